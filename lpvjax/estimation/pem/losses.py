"""The cost of a run's errors, with whatever describes their noise at its best value.

Each loss also gives the weights under which a Gauss-Newton step sees it as a sum of squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import Scalar
from lpvjax.numerics.batched import inverse_root
from lpvjax.records.chunks import Chunks

# A scaled output is never trusted beyond this variance, which keeps noise-free data finite.
NOISE_FLOOR = 1e-18

# The order of the autoregression that whitens a free run's errors within the blended loss.
LAGS = 6

# With fewer complete windows than this, the autoregression would fit their noise.
LEAST_WINDOWS = 8 * LAGS

Errors = Float[Array, "chunk time ny"]


class Weights(NamedTuple):
    """A loss's rows are `whitener` @ error, and those rows filtered by `taps`, oldest first."""

    whitener: Float[Array, "ny ny"]
    taps: Float[Array, "window ny"] | None = None


def negative_log_likelihood(errors: Errors, chunks: Chunks) -> tuple[Float[Array, ""], Weights]:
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


def blended(errors: Errors, chunks: Chunks, share: Scalar) -> tuple[Float[Array, ""], Weights]:
    """N/2 ((1 − share) log var v + share log var ε), summed over the outputs.

    v is the error, and ε what its best autoregression leaves of it. An ε counts only where its
    whole window was measured.
    """
    ny = errors.shape[-1]

    def add(c: Array, chunk: Chunks, sums: tuple) -> tuple:
        squares, samples, gram, windows = sums
        weight = lax.stop_gradient(_since(chunks.weight, c))
        v = _since(errors, c) * jnp.sqrt(weight)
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


def loss(errors: Errors, chunks: Chunks, share: Scalar | None) -> tuple[Float[Array, ""], Weights]:
    """`blended` if the share is above zero. With None, no program has code for that."""
    if share is None:
        return negative_log_likelihood(errors, chunks)

    def plain() -> tuple[Array, Weights]:
        cost, weights = negative_log_likelihood(errors, chunks)
        return cost, weights._replace(taps=jnp.zeros((LAGS + 1, errors.shape[-1])))

    return lax.cond(share > 0, lambda: blended(errors, chunks, share), plain)


def _since(signal: Float[Array, "chunk time ny"], c: Array) -> Float[Array, "longer ny"]:
    """Chunk c, after the last samples of the one before it."""
    signal = jnp.asarray(signal)
    return jnp.concatenate([signal[c - 1, -LAGS:], signal[c]])


def _windows(signal: Float[Array, "longer ny"]) -> Float[Array, "window time ny"]:
    return jnp.stack([signal[k : len(signal) - LAGS + k] for k in range(LAGS + 1)])


def is_complete(chunks: Chunks, c: Array) -> Bool[Array, "time ny"]:
    """Whether a sample and the `LAGS` before it in its record all count."""
    is_old = jnp.asarray(chunks.age)[c] >= LAGS
    return (_windows(_since(chunks.weight, c)) > 0).all(axis=0) & is_old[:, None]
