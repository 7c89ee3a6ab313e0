"""The cost of a run's errors, and the error filter that suits them.

Each loss also gives the weights under which a Gauss-Newton step sees it as a sum of squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import SameLibrary, Scalar, Tensor
from lpvjax.core.checks import as_count, is_traced, namespace
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data
from lpvjax.models.error_filter import Filter, companion
from lpvjax.numerics.algebra import inverse_root
from lpvjax.records.chunks import Chunks

# A scaled output is never trusted beyond this variance, which keeps noise-free data finite.
NOISE_FLOOR = 1e-18

# The order of the autoregression that whitens a free run's errors within the blended loss.
LAGS = 6

# With fewer complete windows than this, the autoregression would fit their noise.
LEAST_WINDOWS = 8 * LAGS

ChunkErrors = Float[Array, "chunk time ny"]


class Weights(NamedTuple):
    """A loss's rows are `whitener` @ error, and those rows filtered by `taps`, oldest first."""

    whitener: Float[Array, "ny ny"]
    taps: Float[Array, "window ny"] | None = None


def negative_log_likelihood(
    errors: ChunkErrors, chunks: Chunks
) -> tuple[Float[Array, ""], Weights]:
    """Its value at the best noise covariance Σ, whose whitener W makes W Σ Wᵀ = I.

    Its unit is the nat: a parameter that is not needed lowers it by about a half. Unless all the
    outputs of each sample have the same weight, Σ is diagonal.
    """

    def add(c: Array, chunk: Chunks, sums: tuple) -> tuple[Array, Array, Array]:
        weight = lax.stop_gradient(chunk.weight[0])
        weighted = errors[c] * jnp.sqrt(weight)
        alike = (weight == weight[:, :1]).all()
        return sums[0] + weighted.T @ weighted, sums[1] + weight.sum(axis=0), sums[2] & alike

    eye = jnp.eye(errors.shape[-1])
    scatter, samples, alike = chunks.fold(add, (0 * eye, 0 * eye[0], jnp.array(True)))
    kept = jnp.maximum(eye, alike * (1 - 1e-10))  # short of 1, in case two outputs are one
    root_samples = jnp.sqrt(jnp.maximum(samples, 1.0))
    covariance = scatter * kept / jnp.outer(root_samples, root_samples) + NOISE_FLOOR * eye
    root = jnp.linalg.cholesky(covariance)
    cost = jnp.vdot(samples, jnp.log(jnp.diag(root)))
    return cost, Weights(solve_triangular(root, eye, lower=True))


def blended_loss(
    errors: ChunkErrors, chunks: Chunks, share: Scalar
) -> tuple[Float[Array, ""], Weights]:
    """N/2 ((1 − share) log var v + share log var ε), summed over the outputs.

    v is the error, and ε what its best autoregression leaves of it. An ε counts only where its
    whole window was measured.
    """
    ny = errors.shape[-1]

    def add(c: Array, chunk: Chunks, sums: tuple) -> tuple:
        squares, samples, gram, windows = sums
        weight = lax.stop_gradient(since(chunks.weight, c))
        v = since(errors, c) * jnp.sqrt(weight)
        counts = is_complete(chunks, c)
        past = (_windows(v) * counts[None]).transpose(2, 0, 1)
        return (
            squares + (v[LAGS:] ** 2).sum(axis=0),
            samples + weight[LAGS:].sum(axis=0),
            gram + past @ past.mT,
            windows + counts.sum(axis=0),
        )

    zeros = jnp.zeros(ny)
    start = zeros, zeros, jnp.zeros((ny, LAGS + 1, LAGS + 1)), zeros
    squares, samples, gram, windows = chunks.fold(add, start)
    variance = squares / jnp.maximum(samples, 1.0) + NOISE_FLOOR
    floor = (1e-13 * variance + NOISE_FLOOR)[:, None, None] * jnp.eye(LAGS + 1)[None]
    # The last row of the inverse root takes a window to its ε, in units of ε's deviation.
    to_innovation = inverse_root(gram / jnp.maximum(windows, 1.0)[:, None, None] + floor)[:, -1]
    is_filtered = windows >= LEAST_WINDOWS
    of_free_run = jnp.vdot(samples, jnp.log(variance)) / 2
    of_one_step = -jnp.vdot(windows * is_filtered, jnp.log(to_innovation[:, -1]))
    whitener = jnp.sqrt((1 - share) / variance)
    taps = to_innovation.T * (jnp.sqrt(share) * is_filtered / whitener)[None]
    return (1 - share) * of_free_run + share * of_one_step, Weights(jnp.diag(whitener), taps)


def loss(
    errors: ChunkErrors, chunks: Chunks, share: Scalar | None
) -> tuple[Float[Array, ""], Weights]:
    """`blended_loss` if the share is above zero. With None, no program has code for that."""
    if share is None:
        return negative_log_likelihood(errors, chunks)

    def plain() -> tuple[Array, Weights]:
        cost, weights = negative_log_likelihood(errors, chunks)
        return cost, weights._replace(taps=jnp.zeros((LAGS + 1, errors.shape[-1])))

    return lax.cond(share > 0, lambda: blended_loss(errors, chunks, share), plain)


def since(signal: Float[Array, "chunk time ny"], c: Array) -> Float[Array, "longer ny"]:
    """Chunk c, after the last samples of the one before it."""
    signal = jnp.asarray(signal)
    return jnp.concatenate([signal[c - 1, -LAGS:], signal[c]])


def _windows(signal: Float[Array, "longer ny"]) -> Float[Array, "window time ny"]:
    return jnp.stack([signal[k : len(signal) - LAGS + k] for k in range(LAGS + 1)])


def is_complete(chunks: Chunks, c: Array) -> Bool[Array, "time ny"]:
    """Whether a sample and the `LAGS` before it in its record all count."""
    is_old = jnp.asarray(chunks.age)[c] >= LAGS
    return (_windows(since(chunks.weight, c)) > 0).all(axis=0) & is_old[:, None]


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
    left = v
    counts = seen
    for lag, weights in enumerate(F, start=1):
        left = left - xp.roll(v, lag, axis=0) @ weights.T * (age >= lag)
        counts = counts & (xp.roll(is_whole, lag, axis=0) | (age < lag))
    return left * counts, counts


def _moments(errors: Errors, lags: int, offset: float) -> tuple[Float[Tensor, "n n"], SameLibrary]:
    """The mean products of [v(t), v(t − 1), …] over the windows without a gap, and their count."""
    v, seen, _ = errors
    xp = namespace(v, seen)
    ny = v.shape[1]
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
