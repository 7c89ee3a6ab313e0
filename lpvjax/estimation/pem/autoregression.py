"""The error filter that suits a run's errors, by least squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.data.checks import as_count, is_traced, namespace
from lpvjax.data.record import Data
from lpvjax.errors import DataError
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.models.error_filter import Filter, companion

_MOST_LAGS = 16  # of a chosen filter
_MOST_WEIGHTS = 256  # of an output, in a given one

# A chosen filter has this many windows without a gap for each weight of an output.
_WINDOWS_A_WEIGHT = 8

_MOST_WINDOWS = 50_000


class Errors(NamedTuple):
    """Scaled errors of records end to end, which are zero where they were not seen."""

    values: Float[Tensor, "time ny"]
    seen: Bool[Tensor, "time ny"]
    lengths: Sequence[int]

    def ages(self, time: np.ndarray) -> np.ndarray:
        """Each sample's index within its record."""
        starts = np.cumsum([0, *self.lengths[:-1]])
        return time - starts[np.searchsorted(starts, time, side="right") - 1]


def as_lags(value: int | None, records: Sequence[Data]) -> int | None:
    """The option `error_lags`, checked before any work is done."""
    if value is None:
        return None
    lags = as_count("error_lags", value, least=0)
    ny = records[0].ny
    windows = sum(max(len(record) - lags, 0) for record in records)
    if lags * ny > _MOST_WEIGHTS:
        raise DataError(
            f"A filter of {lags} lags is over the limit of {_MOST_WEIGHTS // ny}. Lower error_lags."
        )
    if lags and windows <= lags * ny:
        raise DataError(_too_few(lags, windows))
    return lags


def _too_few(lags: int, windows: int) -> str:
    return (
        f"A filter of {lags} lags needs stretches of {lags + 1} samples with every output, and "
        f"there are {windows}. Lower error_lags."
    )


def best_lags(errors: Errors, offset: float = 0.0) -> int:
    """By BIC, which gives white errors none. With an offset no length is the true one: by AIC."""
    ny = errors.values.shape[1]
    if not 1e4 * NOISE_FLOOR < np.mean(errors.values**2) < np.inf:
        return 0
    for most in range(_MOST_LAGS, 0, -1):
        gram, count = _moments(errors, most, offset)
        if count >= _WINDOWS_A_WEIGHT * most * ny:
            price = ny**2 * (2.0 if offset else np.log(count))
            left = [_regression(gram, lags, ny)[1] for lags in range(most + 1)]
            return int(np.argmin(count * np.linalg.slogdet(left)[1] + price * np.arange(most + 1)))
    return 0


def autoregression(errors: Errors, lags: int, offset: float = 0.0) -> Filter:
    """The best filter if a constant, with `offset` times their variance, is added to the errors.

    Outside a trace, a filter that would not forget is made to.
    """
    samples, ny = errors.values.shape
    gram, count = _moments(errors, lags, offset)
    F = _regression(gram, lags, ny)[0].reshape(lags, ny, ny).mT
    if is_traced(F):
        return F
    if count <= lags * ny:
        raise DataError(_too_few(lags, count))
    radius = np.abs(np.linalg.eigvals(companion(F))).max()
    shrinkage = min(1.0, (1 - 1 / samples) / max(radius, 1e-9))
    return F * shrinkage ** np.arange(1, lags + 1)[:, None, None]


def innovations(errors: Errors, F: Filter) -> tuple[Float[Tensor, "time ny"], Tensor]:
    """What the filter leaves of the errors, and where that counts: not just after a gap."""
    v, seen, _ = errors
    xp = namespace(v, seen, F)
    age = errors.ages(np.arange(len(v)))[:, None]
    is_whole = seen.all(axis=1, keepdims=True)
    left, counts = v, seen
    for lag, weights in enumerate(F, start=1):
        left = left - xp.roll(v, lag, axis=0) @ weights.T * (age >= lag)
        counts = counts & (xp.roll(is_whole, lag, axis=0) | (age < lag))
    return left * counts, counts


def _moments(errors: Errors, lags: int, offset: float) -> tuple[Float[Tensor, "n n"], SameLibrary]:
    """The mean products of [v(t), v(t − 1), …] over the windows without a gap, and their count."""
    v, seen, _ = errors
    xp, ny = namespace(v, seen), v.shape[1]
    time = np.arange(0, len(v), 1 + len(v) // _MOST_WINDOWS)
    windows = time[errors.ages(time) >= lags, None] - np.arange(lags + 1)
    is_complete = xp.asarray(seen)[windows].all(axis=(1, 2))
    rows = xp.asarray(v)[windows].reshape(len(windows), (lags + 1) * ny) * is_complete[:, None]
    count = is_complete.sum()
    gram = rows.T @ rows / xp.maximum(count, 1)
    constant = xp.tile(xp.diag(gram.diagonal()[:ny]), (lags + 1, lags + 1))
    return gram + offset * constant, count


def _regression(gram: Tensor, lags: int, ny: int) -> tuple[Tensor, Float[Tensor, "ny ny"]]:
    """The weights on the first lags, and the covariance of what they leave."""
    xp = namespace(gram)
    gram = gram + xp.diag(1e-12 * gram.diagonal() + NOISE_FLOOR)
    past = slice(ny, (lags + 1) * ny)
    weights = xp.linalg.solve(gram[past, past], gram[past, :ny])
    return weights, gram[:ny, :ny] - gram[:ny, past] @ weights
