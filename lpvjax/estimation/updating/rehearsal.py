"""Generated records that stand in for those that a model was fitted to."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from lpvjax.data.coverage import Coverage
from lpvjax.data.error_level import ErrorLevel
from lpvjax.data.record import Data
from lpvjax.models.lpvss import LPVSS

_LONGEST = 2**17

# The outputs are measured and missing in turn, for so many samples.
_BLOCK = 64

# A model that has no record of its data is taken to have seen this many times the new ones.
_ASSUMED_SHARE = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Rehearsal:
    """An experiment like the old ones. Its record has noise like theirs, and nothing else, as y."""

    noise: Data

    @classmethod
    def of(cls, model: LPVSS, coverage: Coverage, level: ErrorLevel | None) -> "Rehearsal":
        time = np.arange(np.clip(coverage.samples, 4 * _BLOCK, _LONGEST))
        u = _inputs(coverage, time)
        p = _path(coverage, time)
        noise = np.asarray(model.simulate(u, p, key=jax.random.key(0)) - model.simulate(u, p))
        if level is not None:
            size = level.along(Data(u=u, p=p, y=noise))
            noise = noise * size / (np.sqrt(np.mean(noise**2, axis=0)) + 1e-300)
        return cls(Data(u=u, p=p, y=noise, **model.labels))

    def without(self, samples: Bool[np.ndarray, " time"]) -> "Rehearsal":
        return Rehearsal(
            self.noise.with_signals(y=np.where(samples[:, None], np.nan, self.noise.y))
        )

    def measured_on(self, model: LPVSS) -> Data:
        y = model._free_run(self.noise, np.asarray(model._rest))
        return self.noise.with_signals(y=y + self.noise.y)

    def answered_by(self, model: LPVSS) -> list[Data]:
        """Twice, with the noise added and taken off, so that it moves no parameter of the plant.

        Each has half of the outputs. Together they weigh as much as the old records did.
        """
        half = self.without(np.arange(len(self.noise)) // _BLOCK % 2 == 1)
        if np.isnan(half.noise.y).all():
            return []
        added = half.measured_on(model)
        return [added, added.with_signals(y=added.y - 2 * half.noise.y)]


def assumed_coverage(model: LPVSS, records: Sequence[Data]) -> Coverage:
    """The new records' inputs, while p goes all over the model's range."""
    seen = Coverage.of(records)
    p_range = seen.p_range if model.p_range is None else np.asarray(model.p_range)
    # Each signal sweeps its range at a rate of its own.
    phases = np.outer(np.linspace(0, np.pi, len(seen.p)), np.sqrt(1 + np.arange(model.np)) ** 3)
    p = p_range[0] + np.ptp(p_range, axis=0) * np.arccos(np.cos(phases)) / np.pi
    return seen._replace(samples=_ASSUMED_SHARE * seen.samples, p=p, p_range=p_range)


def _inputs(coverage: Coverage, time: np.ndarray) -> Float[np.ndarray, "time nu"]:
    from scipy.signal import lfilter

    stretch = time * len(coverage.p) // len(time)
    u = np.random.default_rng(0).normal(size=(len(time), len(coverage.u_correlation)))
    for channel, pole in enumerate(coverage.u_correlation):
        u[:, channel] = lfilter([np.sqrt(1 - pole**2)], [1, -pole], u[:, channel])
    u = coverage.u_mean[stretch] + coverage.u_deviation[stretch] * u
    return u.clip(*coverage.u_range[:, 0])


def _path(coverage: Coverage, time: np.ndarray) -> Float[np.ndarray, "time np"]:
    """Through the values that were kept: once if a signal was slow, and else as fast as it was."""
    count = len(coverage.p)
    memory = 1 / np.maximum(1 - coverage.p_correlation, 1e-12)
    p = np.zeros((len(time), len(memory)))
    for signal, hold in enumerate(np.clip(memory, 1, len(time) / count)):
        place = (time / hold) % count - 0.5 * (hold > 2)
        p[:, signal] = np.interp(place, np.arange(count), coverage.p[:, signal])
    return p
