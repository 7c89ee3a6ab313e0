"""Samples with uneven stamps, moved to the places on an even grid that their stamps say."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Over a longer gap, in steps, u and p are unknown.
LONGEST_BRIDGE = 50

Signals = Float[np.ndarray, "_time channels"]


class Grid(NamedTuple):
    """Where each row is, in steps from the first. A long gap is cut to one just too long."""

    places: Float[np.ndarray, " time"]

    @classmethod
    def of(cls, time: Float[np.ndarray, " time"], dt: float) -> "Grid":
        """Stamps that only jitter about a grid, with or without lost rows, give whole places."""
        steps = np.diff(time) / dt
        is_pause = steps > LONGEST_BRIDGE + 1
        steps[is_pause] = LONGEST_BRIDGE + 2
        exact = np.r_[0.0, steps.cumsum()]
        whole = np.r_[0.0, np.maximum(steps.round(), 1).cumsum()]
        if _is_in_step(exact, np.arange(len(time)), 1.0) and not (steps >= 2).any():
            return cls(np.arange(len(time), dtype=float))
        return cls(whole if _is_in_step(exact, whole, 0.5) else exact.round(6))

    @property
    def nearest(self) -> Int[np.ndarray, " time"]:
        """Each row's sample on the grid."""
        return self.places.round().astype(int)

    @property
    def is_unchanged(self) -> bool:
        return bool((self.places == np.arange(len(self.places))).all())

    @property
    def lost(self) -> int:
        """How many samples have no row."""
        return int(self.nearest[-1] + 1 - len(np.unique(self.nearest)))

    def outputs(self, y: Signals) -> Signals:
        """Missing at the samples that have no row."""
        values = self._between(y, np.ones(y.shape[1]))
        has_row = np.isin(np.arange(len(values)), self.nearest)
        return np.where(has_row[:, None], values, np.nan)

    def inputs(self, signals: Signals) -> Signals:
        """With the most likely values between the rows, by how alike neighbouring rows are."""
        is_next = np.diff(self.places) < 1.5
        centred = np.nan_to_num(signals - _mean(signals))
        products = (centred[1:] * centred[:-1])[is_next].sum(axis=0)
        squares = (centred[1:] ** 2 + centred[:-1] ** 2)[is_next].sum(axis=0) / 2
        return self._between(signals, products / (squares + 1e-300))

    def _between(self, signals: Signals, correlation: np.ndarray) -> Signals:
        """The mean of a first-order process, given the rows on both sides. Between equal ones it
        is their value, and with a correlation of 1 it is the straight line.
        """
        samples = np.arange(self.nearest[-1] + 1).clip(max=self.places[-1])
        before = np.searchsorted(self.places, samples, side="right") - 1
        after = np.minimum(before + 1, len(self.places) - 1)
        since = (samples - self.places[before])[:, None]
        gap = np.maximum(self.places[after] - self.places[before], 1e-9)[:, None]
        rate = -np.log(correlation.clip(0.01, 1 - 1e-9))[None]
        mean = _mean(signals)
        left = (signals[before] - mean) * np.sinh(rate * (gap - since))
        right = (signals[after] - mean) * np.sinh(rate * since)
        values = mean + (left + right) / np.sinh(rate * gap)
        values = np.where(signals[before] == signals[after], signals[before], values)
        values = np.where(gap > LONGEST_BRIDGE + 1, np.nan, values)
        return np.where(since == 0, signals[before], values)


def _is_in_step(exact: np.ndarray, places: np.ndarray, slack: float) -> bool:
    """Whether a line through the places stays within so many steps of the stamps."""
    line = np.polynomial.Polynomial.fit(places, exact, 1)
    return bool(np.abs(line(places) - exact).max() < slack and abs(line(1) - line(0) - 1) < 0.05)


def _mean(signals: Signals) -> Float[np.ndarray, "1 channels"]:
    return np.nansum(signals, axis=0)[None] / np.isfinite(signals).sum(axis=0).clip(1)[None]
