"""What any fit should say of itself."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from lpvjax.analysis.verdict import LIMITS
from lpvjax.data.scores import Scores


def is_poor(scores: Scores) -> Bool[np.ndarray, " ny"]:
    return np.asarray(scores.fit) < LIMITS[scores.kind][0]


def poor_fits(scores: Scores, advice: str) -> Iterator[str]:
    for name, fit, poor in zip(scores.names, scores.fit, is_poor(scores), strict=True):
        if poor:
            yield (
                f"Poor fit: the {scores.kind} of {name} reaches only {fit:.0f} % on the training "
                f"data. {advice}"
            )
