"""Where a fit's records went in u and p. It is a summary of a fixed size, and holds no output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lpvjax.data.record import Data

_STRETCHES, _LEAST_STRETCH = 128, 8
_BINS = 12
_MEAN_OVER = 64  # samples

# A fresh draw of the same signal overshoots a little. These shares of its range are not outside.
P_SLACK, _U_SLACK = 0.05, 0.1

# A bin of p was not excited if an input's deviation in it is below this share of its usual one.
_STILL = 0.05

_MOST_COMPARED = 20_000


class Coverage(NamedTuple):
    """The records are cut into even stretches of time, and the range of each p into even bins."""

    samples: int  # with an output
    p: Float[np.ndarray, "stretches np"]  # in the middle of each
    u_mean: Float[np.ndarray, "stretches nu"]
    u_deviation: Float[np.ndarray, "stretches nu"]
    u_correlation: Float[np.ndarray, " nu"]  # of neighbouring samples, about those means
    p_correlation: Float[np.ndarray, " np"]
    u_range: Float[np.ndarray, "2 3 nu"]  # of u, its steps and its running mean
    p_range: Float[np.ndarray, "2 np"]
    reach: float  # the farthest that p was from those middles, in shares of its range
    excitation: Float[np.ndarray, "np bins nu"]  # the deviation of u, over its usual one

    @classmethod
    def of(cls, records: Sequence[Data]) -> "Coverage":
        u = np.concat([record.u for record in records])
        p = np.concat([record.p for record in records])
        count = int(np.clip(len(u) // _LEAST_STRETCH, 1, _STRETCHES))
        stretches = np.array_split(u, count)
        middles = np.array([part[len(part) // 2] for part in np.array_split(p, count)])
        views = np.concat([_views(np.asarray(record.u)) for record in records])
        p_range = _range(p)
        return cls(
            samples=sum(int(np.isfinite(record.y).any(axis=1).sum()) for record in records),
            p=middles,
            u_mean=np.array([part.mean(axis=0) for part in stretches]),
            u_deviation=np.array([part.std(axis=0) for part in stretches]),
            u_correlation=_correlation(np.concat([part - part.mean(axis=0) for part in stretches])),
            p_correlation=_correlation(p - p.mean(axis=0)),
            u_range=_range(views),
            p_range=p_range,
            reach=float(_distances(p[:: 1 + len(p) // _MOST_COMPARED], middles, p_range).max()),
            excitation=_excitation(u, p, p_range),
        )

    def u_outside(self, u: np.ndarray) -> Bool[np.ndarray, "time nu"]:
        """Where an input is larger or more abrupt than it was, or dwells where it did not."""
        low, high = self.u_range
        slack = _U_SLACK * np.maximum(high - low, high[:1] - low[:1])
        views = _views(u)
        return ((views < low - slack) | (views > high + slack)).any(axis=1)

    def p_outside(self, p: np.ndarray) -> Bool[np.ndarray, " time"]:
        """Where p is beyond its range, or in a part of it that the records kept away from."""
        low, high = self.p_range
        slack = P_SLACK * (high - low)
        is_beyond = ((p < low - slack) | (p > high + slack)).any(axis=1)
        return is_beyond | (_distances(p, self.p, self.p_range) > 1.25 * self.reach + P_SLACK)

    def unexcited(self, signal: int, channel: int) -> list[tuple[float, float]]:
        """The stretches of one p in which one input hardly moved, or which p never visited."""
        first, last = self.p_range[:, signal]
        edges = np.linspace(first, last, self.excitation.shape[1] + 1)
        is_still = self.excitation[signal, :, channel] < _STILL
        ends = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2)
        return [(low, high) for low, high in edges[ends].tolist() if low < high]


def _range(signal: np.ndarray) -> np.ndarray:
    return np.array([signal.min(axis=0), signal.max(axis=0)])


def _views(u: np.ndarray) -> Float[np.ndarray, "time 3 nu"]:
    """u, its steps, and its mean over the last samples."""
    window = min(_MEAN_OVER, len(u))
    sums = np.pad(u, [(1, 0), (0, 0)]).cumsum(axis=0)
    means = np.pad((sums[window:] - sums[:-window]) / window, [(window - 1, 0), (0, 0)], "edge")
    return np.stack([u, np.diff(u, axis=0, prepend=u[:1]), means], axis=1)


def _correlation(centred: np.ndarray) -> np.ndarray:
    return (centred[1:] * centred[:-1]).sum(axis=0) / ((centred**2).sum(axis=0) + 1e-300)


def _distances(p: np.ndarray, points: np.ndarray, p_range: np.ndarray) -> np.ndarray:
    """To the nearest point, in shares of the range."""
    from scipy.spatial import KDTree

    span = np.ptp(p_range, axis=0)
    moves = span > 0
    if not moves.any():
        return np.zeros(len(p))
    return KDTree(points[:, moves] / span[moves]).query(p[:, moves] / span[moves])[0]


def _excitation(u: np.ndarray, p: np.ndarray, p_range: np.ndarray) -> np.ndarray:
    """The bins at the ends hold the extremes of p, which may be single samples."""
    scaled = (u - u.mean(axis=0)) / (u.std(axis=0) + 1e-300)
    deviations = np.zeros((p.shape[1], _BINS, u.shape[1]))
    for signal, (low, high) in enumerate(p_range.T):
        bins = np.digitize(p[:, signal], np.linspace(low, high, _BINS + 1)[1:-1])
        for k in np.unique(bins):
            inside = scaled[bins == k]
            deviations[signal, k] = inside.std(axis=0) if len(inside) > 2 else 1.0
    return deviations
