"""The error filter that suits a run's errors, by least squares."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from lpvjax.annotations import Tensor
from lpvjax.data.checks import is_traced, namespace
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.models.error_filter import Filter, companion

MOST_LAGS = 16

# Each weight needs this many windows without a gap, and no more than so many are read.
_WINDOWS_A_WEIGHT, _MOST_WINDOWS = 8, 50_000

Errors = Float[Tensor, "time ny"]
Seen = Bool[Tensor, "time ny"]


def best_lags(errors: Errors, seen: Seen, lengths: Sequence[int]) -> int:
    """By the Bayesian information criterion. White errors, or rounding errors, get none."""
    ny = errors.shape[1]
    for most in range(MOST_LAGS, -1, -1):
        gram, count = _moments(errors, seen, lengths, most)
        if count >= _WINDOWS_A_WEIGHT * most * ny:
            break
    if not most or not 1e4 * NOISE_FLOOR < np.mean(errors**2) < np.inf:
        return 0
    criteria = [
        count * np.linalg.slogdet(_regression(gram, lags, ny)[1])[1] + lags * ny**2 * np.log(count)
        for lags in range(most + 1)
    ]
    return int(np.argmin(criteria))


def autoregression(errors: Errors, seen: Seen, lengths: Sequence[int], lags: int) -> Filter:
    """Of scaled errors. Outside a trace, a filter that would not forget is made to."""
    ny = errors.shape[1]
    gram, _ = _moments(errors, seen, lengths, lags)
    F = _regression(gram, lags, ny)[0].reshape(lags, ny, ny).mT
    if is_traced(F):
        return F
    radius = np.abs(np.linalg.eigvals(companion(F))).max()
    shrinkage = min(1.0, (1 - 1 / len(errors)) / max(radius, 1e-9))
    return F * shrinkage ** np.arange(1, lags + 1)[:, None, None]


def _moments(
    errors: Errors, seen: Seen, lengths: Sequence[int], lags: int
) -> tuple[Float[Tensor, "n n"], Tensor]:
    """The mean products of [v(t), v(t − 1), …] over the windows without a gap, and their count."""
    xp = namespace(errors, seen)
    time = np.arange(0, len(errors), 1 + len(errors) // _MOST_WINDOWS)
    starts = np.cumsum([0, *lengths[:-1]])
    age = time - starts[np.searchsorted(starts, time, side="right") - 1]
    windows = time[age >= lags, None] - np.arange(lags + 1)
    is_complete = xp.asarray(seen)[windows].all(axis=(1, 2))
    rows = xp.asarray(errors)[windows].reshape(len(windows), (lags + 1) * errors.shape[1])
    rows = rows * is_complete[:, None]
    count = is_complete.sum()
    return rows.T @ rows / xp.maximum(count, 1), count


def _regression(gram: Tensor, lags: int, ny: int) -> tuple[Tensor, Float[Tensor, "ny ny"]]:
    """The weights on the first lags, and the covariance of what they leave."""
    xp = namespace(gram)
    gram = gram + xp.diag(1e-12 * gram.diagonal() + NOISE_FLOOR)
    past = slice(ny, (lags + 1) * ny)
    weights = xp.linalg.solve(gram[past, past], gram[past, :ny])
    return weights, gram[:ny, :ny] - gram[:ny, past] @ weights
