"""Generated records that stand in for those that a model was fitted to."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.data.coverage import Coverage
from lpvjax.data.error_level import ErrorLevel
from lpvjax.data.record import Data
from lpvjax.models.lpvss import LPVSS

_LONGEST = 2**17

# The outputs are measured and missing in turn, for so many samples.
_BLOCK = 64

# A model that has no record of its data is taken to have seen this many times the new ones.
_ASSUMED_SHARE = 4

# An input is idle if it moves by less than this share of what it used to.
_IDLE = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Rehearsal:
    """An experiment like the old ones. Its record has noise like theirs, and nothing else, as y."""

    noise: Data

    @classmethod
    def of(cls, model: LPVSS, coverage: Coverage, level: ErrorLevel | None) -> "Rehearsal":
        time = np.arange(np.clip(coverage.samples, 4 * _BLOCK, _LONGEST))
        cells = _path(coverage, len(time))
        swings = _first_order_noise(coverage.u_correlation, len(time))
        u = coverage.u_mean[cells] + coverage.u_deviation[cells] * swings
        u = u.clip(*coverage.u_range[:, 0])
        p = coverage.p[cells]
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


def idle_swings(old: Coverage, records: Sequence[Data]) -> list[Float[np.ndarray, "time nu"]]:
    """For each record, swings like the old ones in each mix of the inputs that hardly moves.

    There are none if every mix does move.
    """
    size = np.sqrt(old.u_variance)
    u = np.concat([record.u - record.u.mean(axis=0) for record in records])
    u = np.divide(u, size, out=np.zeros_like(u), where=size > 0)
    variances, mixes = np.linalg.eigh(u.T @ u / len(u))
    idle = mixes[:, variances < _IDLE**2]
    swings = _first_order_noise(old.u_correlation, len(u)) @ idle @ idle.T * size
    ends = np.cumsum([len(record) for record in records])
    return np.split(swings, ends[:-1]) if swings.any() else []


def with_answer_to(swing: np.ndarray, model: LPVSS, record: Data) -> Data:
    """With the swing added to u, and the model's answer to y. Along one path of p that is exact."""
    moved = record.with_signals(u=record.u + swing)
    rest = np.asarray(model._rest)
    answer = model._free_run(moved, rest) - model._free_run(record, rest)
    return moved.with_signals(y=record.y + answer)


def assumed_coverage(model: LPVSS, records: Sequence[Data]) -> Coverage:
    """The new records' inputs, while p goes all over the model's range."""
    u = np.concat([record.u for record in records])
    seen = Coverage.of(records)
    p_range = seen.p_range if model.p_range is None else np.asarray(model.p_range)
    # Each signal sweeps its range at a rate of its own.
    phases = np.outer(np.linspace(0, np.pi, len(u)), np.sqrt(1 + np.arange(model.np)) ** 3)
    p = p_range[0] + np.ptp(p_range, axis=0) * np.arccos(np.cos(phases)) / np.pi
    swept = Coverage.of([Data(u=u, p=p, y=np.zeros(len(u)))])
    return swept._replace(samples=_ASSUMED_SHARE * seen.samples)


def _first_order_noise(correlation: np.ndarray, samples: int) -> Float[np.ndarray, "time n"]:
    """With a variance of 1."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(samples, len(correlation)))
    for channel, pole in enumerate(correlation):
        noise[:, channel] = lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise[:, channel])
    return noise


def _path(coverage: Coverage, samples: int) -> Int[np.ndarray, " time"]:
    """The cell at each sample. Each p sweeps to and fro over its values, as fast as it moved."""
    rng = np.random.default_rng(1)
    p = np.zeros((samples, len(coverage.p_correlation)))
    for signal, correlation in enumerate(coverage.p_correlation):
        stride = max(np.sqrt((1 - correlation) / 6), (2 + signal) / samples)
        phase = np.pi * stride * (1 + rng.normal(size=samples) / 2).cumsum()
        shares = (np.cos(phase).argsort().argsort() + 0.5) / samples
        order = coverage.p[:, signal].argsort()
        p[:, signal] = np.interp(shares, coverage.share[order].cumsum(), coverage.p[order, signal])
    return coverage.nearest_cells(p)
