"""Parts of the training records, all of one length, along which a filter is tried at once."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.control.filtering import Filter, TrackerState, Tracking, from_an_output
from lpvjax.control.tracker import Tracker
from lpvjax.data.record import Data
from lpvjax.models.predictor import Sample


def windows_of(
    records: Sequence[Data], *, longest: int, budget: int, overlap: int = 1
) -> list[Data]:
    """Spread evenly, with about `budget` samples in all and each sample in at most `overlap`.

    Each begins with a measured output. They are short enough to fit into the records that hold
    half of the samples.
    """
    measured = [np.flatnonzero(~np.isnan(record.y).all(axis=1)) for record in records]
    records = [r[seen[0] :] for r, seen in zip(records, measured, strict=True) if len(seen)]
    lengths = np.sort([len(record) for record in records])
    median = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    length = int(min(longest, median))
    usable = [record for record in records if len(record) >= length]
    firsts = [
        (record, first)
        for record in usable
        for first in np.flatnonzero(~np.isnan(record.y[: len(record) - length + 1]).all(axis=1))
    ]
    count = math.ceil(min(budget, overlap * sum(map(len, usable))) / length)
    chosen = np.linspace(0, len(firsts) - 1, count).round().astype(int)
    return [record[first : first + length] for record, first in (firsts[k] for k in chosen)]


def stacked(tracker: Tracker, windows: Sequence[Data]) -> Sample:
    """Their samples as the tracker takes them, with a leading axis of windows."""
    return jax.tree.map(lambda *signals: np.stack(signals), *map(tracker._samples_of, windows))


def along(
    tracker: Tracker, samples: Sample
) -> tuple[Tracking, Float[np.ndarray, "windows time size"]]:
    """The estimates and all of z, from a fresh start in each window."""
    return jax.device_get(_along(tracker._filter, tracker._fresh, samples))


@eqx.filter_jit
def _along(f: Filter, state: TrackerState, samples: Sample) -> tuple[Tracking, Array]:
    return jax.vmap(lambda window: from_an_output(f, state, window))(samples)
