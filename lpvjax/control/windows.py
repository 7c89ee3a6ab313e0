"""Parts of the training records, all of one length, along which a filter is tried at once."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from lpvjax.control.filtering import Estimate, Filter, from_an_output
from lpvjax.control.tracker import Tracker
from lpvjax.control.tracking import TrackerState, delay_lines, with_acting_inputs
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


def settling(tracker: Tracker, samples: Sample) -> int:
    """The first samples of a window, in which the estimate still shows its start."""
    dynamics = tracker._dynamics
    return min(2 * dynamics.own + max(dynamics.delays, default=0), samples.y.shape[1] // 2)


def along(tracker: Tracker, samples: Sample) -> Estimate:
    """From a fresh start in each window."""
    return jax.device_get(_along(tracker._filter, tracker._fresh, samples))


@eqx.filter_jit
def _along(f: Filter, state: TrackerState, samples: Sample) -> Estimate:
    def run(window: Sample) -> Estimate:
        lines = delay_lines(f.dynamics, state.line, window.u)
        u = with_acting_inputs(f.dynamics, lines, window.u)
        return from_an_output(f, state.belief, window._replace(u=u))

    return jax.vmap(run)(samples)
