"""Whether a model's errors are only noise, as one answer that a search can act on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.data.scores import bound
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.models.bases import with_constant
from lpvjax.models.words import kron
from lpvjax.numerics.compiled import unoptimised
from lpvjax.records.chunks import Chunks, flat

_LAGS = 20
_JUDGED_SAMPLES = 2**16

# How often each part of the test may fail noise; and a rate at which noise all but never fails.
_FALSE_ALARMS = (1e-3, 1e-5)

# Gaussian noise has a kurtosis of 3, and missing states or a wrong minimum seldom double that.
_HEAVY_TAILS = 7.0


class Whiteness(NamedTuple):
    """Heavy tails are a sign of a plant that no order describes."""

    is_white: Bool[SameLibrary, ""]
    is_nearly_white: Bool[SameLibrary, ""]
    has_heavy_tails: Bool[SameLibrary, ""]


def whiteness_of(chunks: Chunks, errors: Float[np.ndarray, "time ny"]) -> Whiteness:
    """Of scaled errors along the records end to end, with NaN where they do not count."""
    laid_out = chunks.lay_out(errors, np.nan)
    if chunks.samples_in_use > _JUDGED_SAMPLES:
        laid_out = flat(laid_out)[:_JUDGED_SAMPLES]
        chunks = chunks.head(_JUDGED_SAMPLES)
    return jax.device_get(whiteness(chunks, laid_out.reshape(chunks.y.shape)))


@unoptimised
def whiteness(chunks: Chunks, errors: Float[Tensor, "chunk time ny"]) -> Whiteness:
    """They are white if they are even in size, and unrelated to earlier μ ⊗ e and μ ⊗ u.

    The present input is left out, since in closed loop it follows the noise. Errors that are only
    rounding pass too.
    """
    errors = flat(errors)
    squares = errors**2
    kurtosis = _mean(squares**2) / (_mean(squares) ** 2 + 1e-300)
    is_exact = _mean(squares).mean() < 1e4 * NOISE_FLOOR

    # The largest twentieth is cut down: a few bursts would otherwise swamp every sum.
    limit = jnp.nanquantile(jnp.abs(errors), 0.95, axis=0, keepdims=True)
    errors = jnp.clip(errors, -limit, limit)
    sizes = jnp.nan_to_num(jnp.abs(errors) - _mean(jnp.abs(errors)))
    white, nearly = _are_uncorrelated(chunks, _whiten(jnp.nan_to_num(errors)), sizes) | is_exact
    return Whiteness(white, nearly, has_heavy_tails=kurtosis.mean() > _HEAVY_TAILS)


def _mean(signal: Tensor) -> Float[Array, "1 n"]:
    return jnp.nanmean(signal, axis=0, keepdims=True)


def _whiten(errors: Array) -> Array:
    power, axes = jnp.linalg.eigh(errors.T @ errors)
    return errors @ (axes / jnp.sqrt(jnp.maximum(power, 1e-10 * power[-1] + 1e-300))[None])


def _are_uncorrelated(chunks: Chunks, errors: Array, sizes: Array) -> Bool[Array, " rates"]:
    """By the largest of all the scores, by their sum of squares, and by that of the sizes."""
    ny = errors.shape[1]
    known = flat(jnp.concatenate([chunks.samples.u, chunks.samples.p], axis=2))
    known = jnp.where(chunks.age.reshape(-1, 1) >= 0, known, jnp.nan)
    known = known - _mean(known)
    known = jnp.where(_mean(known**2) > 1e-20, jnp.nan_to_num(known), 0.0)
    u, functions = jnp.split(known, [chunks.samples.u.shape[2]], axis=1)
    signals = kron(with_constant(functions), jnp.concatenate([errors, u], axis=1))
    products, variances = _lagged_sums(chunks, jnp.concatenate([signals, sizes], axis=1))

    # Each is standard normal for noise, even if the noise's variance changes along the record.
    scores = products[1:] / jnp.sqrt(variances[1:] + 1e-300)
    term, channel = np.indices((1 + functions.shape[1], ny + u.shape[1])).reshape(2, -1)
    is_error = channel < ny
    # With slow p, a wrong minimum can leave nothing but products of C(p) and B(p).
    is_tested = is_error[:, None] & ((term == 0)[:, None] | (term == 0) | ~is_error)
    is_summed = np.outer(is_error & (term == 0), np.ones_like(is_error))
    own = scores[:, :-ny, :-ny]
    peak = jnp.abs(jnp.where(is_tested[None], own, 0.0)).max()
    total = (jnp.where(is_summed[None], own, 0.0) ** 2).sum()
    clustering = scores[:, -ny:, -ny:].sum(axis=0).diagonal().max() / _LAGS**0.5

    def bounds(tests: int) -> np.ndarray:
        return np.array([bound(tests, rate) for rate in _FALSE_ALARMS])

    # Scores of similar signals move together, which leaves their sum fewer degrees of freedom.
    count = _LAGS * is_summed.sum()
    spread = 2 * _overlap(products[:_LAGS, :-ny, :-ny]) / (9 * count)
    one_sided = np.array([bound(1, 2 * rate) for rate in _FALSE_ALARMS])
    largest_total = count * (1 - spread + one_sided * jnp.sqrt(spread)) ** 3  # Wilson and Hilferty
    tests = _LAGS * is_tested.sum()
    return (peak < bounds(tests)) & (clustering < bounds(ny)) & (total < largest_total)


def _lagged_sums(chunks: Chunks, signals: Array) -> tuple[Array, Array]:
    """Σ s(t) s(t − lag)ᵀ from lag 0 on, and the same of the squares."""
    n = signals.shape[1]

    def add(past: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        present = past[:, 0]
        past = past.reshape(len(past), -1)
        return sums[0] + past.T @ present, sums[1] + (past**2).T @ present**2

    zeros = jnp.zeros(((_LAGS + 1) * n, n))
    products, variances = chunks.fold_past(add, (zeros, zeros), signals, _LAGS, only_measured=False)
    return products.reshape(-1, n, n).mT, variances.reshape(-1, n, n).mT


def _overlap(products: Float[Array, "lags n n"]) -> Array:
    """Σ of the squared correlations of one delayed signal with all: 1 if they are all unrelated."""
    sizes = products[0].diagonal()
    power = (products**2 / (jnp.outer(sizes, sizes) + 1e-300)[None]).sum(axis=(1, 2))
    pairs = np.r_[1, 2 * (1 - np.arange(1, _LAGS) / _LAGS)]
    return jnp.maximum(pairs @ power / len(sizes), 1.0)
