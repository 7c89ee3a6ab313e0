"""The size of a free run's error, as it follows p and the recent activity of u."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.data.record import Data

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
            weights.append(_fitted(features[used], error[used] ** 2, len(seen) / samples))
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


def _fitted(features: np.ndarray, squares: np.ndarray, independent: float) -> np.ndarray:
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
