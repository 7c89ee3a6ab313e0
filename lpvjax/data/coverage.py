"""Summaries of a fit's records: where they went in u and p, and how large its errors were there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.data.record import Data

_MOST_CELLS = 128
_SAMPLES_A_CELL = 16  # on average; each has at least half as many
_BINS = 12
_MEAN_OVER = 64  # samples

# A fresh draw of the same signal overshoots a little. These shares of its range are not outside.
P_SLACK = 0.05
_U_SLACK = 0.1

# Along a mix of several signals it overshoots more. A run warns of an input that goes as far.
_FAR = 0.5

# A bin of p was not excited if an input's deviation in it is below this share of its usual one.
_STILL = 0.05

_MOST_COMPARED = 20_000


class Coverage(NamedTuple):
    """The samples are grouped into cells of like p, and the range of each p into even bins."""

    samples: int  # with an output
    share: Float[np.ndarray, " cells"]  # of the samples
    p: Float[np.ndarray, "cells np"]  # the mean in each
    u_mean: Float[np.ndarray, "cells nu"]
    u_deviation: Float[np.ndarray, "cells nu"]
    u_correlation: Float[np.ndarray, " nu"]  # of neighbouring samples, about those means
    p_correlation: Float[np.ndarray, " np"]
    u_range: Float[np.ndarray, "2 3 nu"]  # of u, its steps and its running mean
    p_range: Float[np.ndarray, "2 np"]
    p_axes: Float[np.ndarray, "np np"]  # each column weighs p into one of its principal components
    p_extent: Float[np.ndarray, "2 np"]  # the range of each of those
    reach: float  # the farthest that p was from the cells' means, in shares of its range
    excitation: Float[np.ndarray, "np bins nu"]  # the deviation of u, over its usual one
    y_deviation: Float[np.ndarray, " ny"]  # zero if it is not known

    @classmethod
    def of(cls, records: Sequence[Data]) -> "Coverage":
        u = np.concat([record.u for record in records])
        p = np.concat([record.p for record in records])
        y = np.concat([record.y for record in records])
        p_range = _range(p)
        some = np.arange(len(p))
        if len(p) > _MOST_COMPARED:
            some = np.random.default_rng(0).integers(len(p), size=_MOST_COMPARED)
        cells = [some[own] for own in cells_of(p[some], p_range, _SAMPLES_A_CELL)]
        centres = np.array([p[own].mean(axis=0) for own in cells])
        now = np.concat([u[own] - u[own].mean(axis=0) for own in cells])
        before = np.concat([u[np.maximum(own - 1, 0)] - u[own].mean(axis=0) for own in cells])
        centred = p - p.mean(axis=0)
        axes = principal_axes(p[some], p_range)
        return cls(
            samples=sum(int(np.isfinite(record.y).any(axis=1).sum()) for record in records),
            share=np.array([len(own) / len(some) for own in cells]),
            p=centres,
            u_mean=np.array([u[own].mean(axis=0) for own in cells]),
            u_deviation=np.array([u[own].std(axis=0) for own in cells]),
            u_correlation=_correlation(now, before),
            p_correlation=_correlation(centred[1:], centred[:-1]),
            u_range=_range(np.concat([_views(np.asarray(record.u)) for record in records])),
            p_range=p_range,
            p_axes=axes,
            p_extent=_range(p @ axes),
            reach=float(_nearest(p[some], centres, p_range)[0].max()),
            excitation=_excitation(u, p, p_range),
            y_deviation=np.ma.masked_invalid(y[some]).std(axis=0).filled(0.0),
        )

    @property
    def usual_u(self) -> Float[np.ndarray, " nu"]:
        return self.share @ self.u_mean

    @property
    def u_variance(self) -> Float[np.ndarray, " nu"]:
        return self.share @ ((self.u_mean - self.usual_u) ** 2 + self.u_deviation**2)

    def nearest_visited(self, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and p, held within their ranges and those of p's mixes, with some slack."""
        p = p.clip(*_widen(self.p_range, P_SLACK))
        beyond = self._beyond_extent(p)
        if beyond.any():
            p = p - beyond @ np.linalg.inv(self.p_axes)
        return u.clip(*_widen(self.u_range[:, 0], _U_SLACK)), p

    def nearest_cells(self, p: np.ndarray) -> Int[np.ndarray, " time"]:
        return _nearest(p, self.p, self.p_range)[1]

    def strays(
        self, u: np.ndarray, p: np.ndarray, u_names: Sequence[str], p_names: Sequence[str]
    ) -> list[str]:
        """A sentence on each input that goes far beyond its range, and on a new mix of p."""
        ranges = self.u_range[:, 0]
        is_far = (_range(u) != _range(u).clip(*_widen(ranges, _FAR))).any(axis=0)
        sentences = [
            f"{u_names[k]} spans [{u[:, k].min():.4g}, {u[:, k].max():.4g}], far outside the range "
            f"[{ranges[0, k]:.4g}, {ranges[1, k]:.4g}] that the model was fitted on."
            for k in np.flatnonzero(is_far).tolist()
        ]
        if len(p_names) < 2:
            return sentences
        distances = np.abs(self._beyond_extent(p.clip(*self.p_range))).max(axis=1)
        if distances.any():
            values = zip(p_names, p[distances.argmax()], strict=True)
            where = " and ".join(f"{name} = {value:.4g}" for name, value in values)
            sentences.append(
                f"The model was never fitted near {where} together, so it can be far off there."
            )
        return sentences

    def narrow_mixes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The weights and the range of each mix of p that rules out a part of p's box."""
        corners = self.p_range[:, :, None] * self.p_axes[None]
        of_box = np.array([corners.min(axis=0).sum(axis=0), corners.max(axis=0).sum(axis=0)])
        is_narrow = (of_box != of_box.clip(*self._allowed_extent)).any(axis=0)
        return [(self.p_axes[:, k], self.p_extent[:, k]) for k in np.flatnonzero(is_narrow)]

    @property
    def _allowed_extent(self) -> Float[np.ndarray, "2 np"]:
        slack = np.maximum(_FAR * np.ptp(self.p_extent, axis=0), 2 * P_SLACK)
        return self.p_extent + np.array([[-1], [1]]) * slack

    def _beyond_extent(self, p: np.ndarray) -> Float[np.ndarray, "time np"]:
        mixes = p @ self.p_axes
        return mixes - mixes.clip(*self._allowed_extent)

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
        return is_beyond | (_nearest(p, self.p, self.p_range)[0] > 1.25 * self.reach + P_SLACK)

    def unexcited_stretches(self, signal: int, channel: int) -> list[tuple[float, float]]:
        """The stretches of one p in which one input hardly moved, or which p never visited."""
        first, last = self.p_range[:, signal]
        edges = np.linspace(first, last, self.excitation.shape[1] + 1)
        is_still = self.excitation[signal, :, channel] < _STILL
        ends = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2)
        return [(low, high) for low, high in edges[ends].tolist() if low < high]


def _range(signal: np.ndarray) -> np.ndarray:
    return np.array([signal.min(axis=0), signal.max(axis=0)])


def _widen(ranges: np.ndarray, share: float) -> np.ndarray:
    """By rounding too, for a signal that was constant."""
    slack = share * np.ptp(ranges, axis=0) + 1e-9 * np.abs(ranges).max(axis=0)
    return ranges + np.array([[-1], [1]]) * slack


def _spans(p_range: np.ndarray) -> np.ndarray:
    return np.where(p_range[0] < p_range[1], p_range[1] - p_range[0], 1.0)


def principal_axes(p: np.ndarray, p_range: np.ndarray) -> Float[np.ndarray, "np np"]:
    """Of p in shares of its range."""
    centred = (p - p.mean(axis=0)) / _spans(p_range)
    return np.linalg.eigh(centred.T @ centred)[1] / _spans(p_range)[:, None]


def cells_of(p: np.ndarray, p_range: np.ndarray, samples: int) -> list[Int[np.ndarray, " _"]]:
    """The samples in each, so many on average. The widest cell is halved, again and again."""
    scaled = p / _spans(p_range)

    def halves(cell: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Its width, which is zero if it cannot be halved; and those halves."""
        if len(cell) < max(samples, 2) or not p.shape[1]:
            return 0.0, []
        signal = scaled[cell, np.ptp(scaled[cell], axis=0).argmax()]
        least = max(samples // 2, 1)
        cut = np.sum(signal <= (signal.min() + signal.max()) / 2).clip(least, len(cell) - least)
        return float(np.ptp(signal)), np.split(cell[signal.argsort(kind="stable")], [cut])

    cells = [np.arange(len(p))]
    splits = [halves(cells[0])]
    for _ in range(min(len(p) // samples, _MOST_CELLS) - 1):
        widest = int(np.argmax([width for width, _ in splits]))
        width, parts = splits[widest]
        if not width:
            break
        cells[widest : widest + 1] = parts
        splits[widest : widest + 1] = map(halves, parts)
    return cells


def _views(u: np.ndarray) -> Float[np.ndarray, "time 3 nu"]:
    """u, its steps, and its mean over the last samples."""
    window = min(_MEAN_OVER, len(u))
    sums = np.pad(u, [(1, 0), (0, 0)]).cumsum(axis=0)
    means = np.pad((sums[window:] - sums[:-window]) / window, [(window - 1, 0), (0, 0)], "edge")
    return np.stack([u, np.diff(u, axis=0, prepend=u[:1]), means], axis=1)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = (first**2 + second**2).sum(axis=0) / 2
    return (first * second).sum(axis=0) / (squares + 1e-300)


def _nearest(
    p: np.ndarray, points: np.ndarray, p_range: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest point, in shares of the range; and that point's place."""
    from scipy.spatial import KDTree

    span = np.ptp(p_range, axis=0)
    moves = span > 0
    if not moves.any():
        return np.zeros(len(p)), np.zeros(len(p), dtype=int)
    return KDTree(points[:, moves] / span[moves]).query(p[:, moves] / span[moves])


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


_FADING = 0.9 ** np.arange(40)  # the weights of the past in an activity
_QUIET = 0.3  # in deviations: less activity than this makes little difference

# The prior that the level is constant weighs as much as this many independent samples.
_RIDGE = 30.0

# It stays constant unless each effective weight gains so many nats. By chance one gains a half.
_PRICE = 1.5

_STEPS = 30
_MOST_SAMPLES = 20_000


class ErrorLevel(NamedTuple):
    """The logarithm of each output's error variance is linear in some features of u and p."""

    centre: Float[np.ndarray, " signals"]  # of u, its steps and p
    size: Float[np.ndarray, " signals"]
    feature_range: Float[np.ndarray, "2 features"]  # beyond which the level stays as it is
    weights: Float[np.ndarray, "features ny"]
    memory: Float[np.ndarray, " ny"]  # the errors' correlation time in samples

    @classmethod
    def of(cls, records: Sequence[Data], errors: np.ndarray, memory: np.ndarray) -> "ErrorLevel":
        """From the errors of the records end to end, which are NaN where there is none."""
        signals = [_signals(record) for record in records]
        centre = np.concat(signals).mean(axis=0)
        size = np.concat(signals).std(axis=0)
        size[size == 0] = 1.0
        features = np.concat([_features((own - centre) / size, records[0].nu) for own in signals])
        weights = []
        for error, samples in zip(errors.T, memory, strict=True):
            seen = np.flatnonzero(~np.isnan(error))
            used = seen[:: 1 + len(seen) // _MOST_SAMPLES]
            weights.append(_fit_weights(features[used], error[used] ** 2, len(seen) / samples))
        feature_range = np.array([features.min(axis=0), features.max(axis=0)])
        return cls(centre, size, feature_range, np.transpose(weights), memory)

    def along(self, record: Data) -> Float[np.ndarray, "time ny"]:
        """The errors' deviation at each sample."""
        features = _features((_signals(record) - self.centre) / self.size, record.nu)
        return np.exp(features.clip(*self.feature_range) @ self.weights / 2)


def _signals(record: Data) -> np.ndarray:
    u = np.asarray(record.u)
    return np.c_[u, np.diff(u, axis=0, prepend=u[:1]), record.p]


def _features(scaled: np.ndarray, nu: int) -> Float[np.ndarray, "time features"]:
    """1, p, p², and how large u and its steps have lately been."""
    p = scaled[:, 2 * nu :]
    total = np.convolve(np.ones(len(p)), _FADING)[: len(p)]
    activity = [np.convolve(abs(s), _FADING)[: len(p)] / total for s in scaled.T[: 2 * nu]]
    return np.column_stack([np.ones(len(p)), p, p**2, *(np.log(_QUIET + a) for a in activity)])


def _fit_weights(features: np.ndarray, squares: np.ndarray, independent: float) -> np.ndarray:
    """The most likely weights for so many independent Gaussian errors, by cautious Newton steps."""
    variance = squares.mean() + 1e-300
    mean = features[:, 1:].mean(axis=0)
    size = features[:, 1:].std(axis=0) + 1e-6
    X = np.c_[features[:, 0], (features[:, 1:] - mean) / size]
    prior = _RIDGE / independent * np.diag(np.arange(X.shape[1]) > 0)
    w = np.zeros(X.shape[1])
    for _ in range(_STEPS):
        ratio = squares / variance * np.exp(-X @ w)
        gradient = X.T @ (1 - ratio) / len(X) / 2 + prior @ w
        hessian = (X.T * np.maximum(ratio, 1)) @ X / len(X) / 2 + prior
        w -= np.linalg.solve(hessian, gradient)
    gain = independent * np.mean(1 - squares / variance * np.exp(-X @ w) - X @ w) / 2
    information = X.T @ X / len(X) / 2
    effective = np.trace(np.linalg.solve(information + prior, information)) - 1
    w *= gain > _PRICE * effective
    slopes = w[1:] / size
    return np.r_[np.log(variance) + w[0] - mean @ slopes, slopes]
