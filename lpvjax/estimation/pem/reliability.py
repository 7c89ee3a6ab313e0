"""What any fit leaves with its model, and what it should say of itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from lpvjax.analysis.verdict import LIMITS
from lpvjax.core.annotations import Loss
from lpvjax.core.errors import LPVError, warn
from lpvjax.core.threads import Once
from lpvjax.data.coverage import Coverage, ErrorLevel
from lpvjax.data.record import Data
from lpvjax.data.scores import Scores, correlation_time, diverges
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stateful import Provenance, Reliability, Restraint


def is_poor(scores: Scores) -> Bool[np.ndarray, " ny"]:
    return np.asarray(scores.fit) < LIMITS[scores.kind][0]


def poor_fits(scores: Scores, advice: str) -> Iterator[str]:
    for name, fit, poor in zip(scores.names, scores.fit, is_poor(scores), strict=True):
        if poor:
            yield (
                f"Poor fit: the {scores.kind} of {name} reaches only {fit:.0f} % on the training "
                f"data. {advice}"
            )


Model = TypeVar("Model", bound=AbstractStateSpace)
Rivals = Callable[[], Iterable[AbstractStateSpace]]

# The records speak against a rival whose free run has more than this times the model's error.
# If that leaves none, the nearest counts up to the second ratio.
_NEAR = 3.0
_FAR = 10.0

# Of a longer record only so many samples are run.
_LONGEST = 2**20


def with_provenance(
    model: Model,
    records: Sequence[Data],
    loss: Loss,
    rivals: Rivals,
    *,
    is_white: bool,
    restraint: Restraint | None = None,
) -> Model:
    """The records have no gaps, and no faulty samples."""
    coverage = Once(Coverage.of, records)
    reliability = Once(_reliability, model, records, coverage, rivals, is_white)
    return model._with_provenance(Provenance(loss, coverage, reliability, restraint or Restraint()))


def _reliability(
    model: AbstractStateSpace,
    records: Sequence[Data],
    coverage: Once[Coverage],
    rivals: Rivals,
    is_white: bool,
) -> Reliability:
    heads = [record[:_LONGEST] for record in records]
    y = np.concat([record.y for record in heads])
    seen = ~np.isnan(y)

    @np.errstate(all="ignore")
    def errors_of(model: AbstractStateSpace) -> np.ndarray:
        runs = [model._free_run(record, model._first_state(record)) for record in heads]
        return np.where(seen, y - np.concat(runs), 0.0)

    try:
        others = list(rivals())
    except LPVError as error:  # which must not keep the model from being saved
        warn(f"No rival models could be fitted, so the band does not widen anywhere. {error}")
        others = []
    errors = errors_of(model)
    if diverges(y, y - errors):
        return Reliability(coverage(), None, tuple(others), bool(is_white))
    memory = np.array([correlation_time(e[s, None]) for e, s in zip(errors.T, seen.T, strict=True)])
    level = ErrorLevel.of(heads, np.where(seen, errors, np.nan), memory)

    @np.errstate(all="ignore")
    def distance(rival: AbstractStateSpace) -> float:
        ratios = np.linalg.norm(errors_of(rival), axis=0) / np.linalg.norm(errors, axis=0)
        return float(np.nan_to_num(np.exp(np.log(ratios).mean()), nan=np.inf, posinf=np.inf))

    distances = [distance(rival) for rival in others]
    # A model that only approximates the plant is not beyond doubt because it has no close rival.
    limit = _NEAR if is_white else np.clip(min(distances, default=0), _NEAR, _FAR)
    near = tuple(rival for rival, ratio in zip(others, distances, strict=True) if ratio <= limit)
    return Reliability(coverage(), level, near, bool(is_white))
