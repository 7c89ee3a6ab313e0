"""Which samples a stage of the fit sees."""

import numpy as np
from jaxtyping import Bool

from lpvjax.data.record import Data
from lpvjax.models.stateful import INITIAL_SAMPLES
from lpvjax.records import portions
from lpvjax.records.folds import fifths

FOLDS = 5

# Up to this many samples, a single fifth says too little, and each one is held out in turn.
SHORT = 4096

# The most samples that the search sees, and the final fit. Each is three quarters or more of a size
# for which programs are compiled, with room left for the padding between records.
SEARCHED, FITTED = 3 * 4096, 15 * 4096
_STRETCHES = 3  # few, since only a long run shows errors that build up


def fold(records: list[Data], number: int) -> Bool[np.ndarray, "time 1"]:
    """That fifth of each record."""
    return fifths(records) == number


def openings(records: list[Data]) -> Bool[np.ndarray, "time 1"]:
    """The first samples of each record, which say more of its initial state than of the plant."""
    firsts = [np.arange(len(r)) < min(INITIAL_SAMPLES, len(r) // 10) for r in records]
    return np.concat(firsts)[:, None]


def head(record: Data) -> Data:
    """Without the last fifth."""
    return record[: -(-(FOLDS - 1) * len(record) // FOLDS)]


def portion(records: list[Data], samples: int) -> list[Data]:
    """About so many samples. What is not linear shows where the outputs swing furthest."""
    if sum(map(len, records)) <= samples * 16 / 15:
        return records
    return portions.portion(records, samples, samples // _STRETCHES, "y")
