"""LPV predictor-based subspace identification, with which Cox and Tóth compare their method.

It follows van Wingerden and Verhaegen, Automatica 45 (2009), and lets C and D depend on p too. The
predictor x⁺ = Ã(p) x + B̃(p) u + K(p) y is taken to be affine in p, which is exact if K is
constant, or if C and D are, and to forget its state within the window.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.data.record import Data, as_records
from lpvjax.data.scaling import scale_of
from lpvjax.errors import DataError
from lpvjax.models import words
from lpvjax.models.bases import with_constant
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics import ridge
from lpvjax.numerics.gram import gram
from lpvjax.numerics.subspaces import dominant
from lpvjax.records.screening import screened

_TUNING_ROUNDS = 6


def pbsid(data: Data | Sequence[Data], nx: int, window: int) -> LPVSS:
    """A model from past and future windows of this length. It is pure, and NaN if it fails."""
    records = screened(as_records(data)).records
    first = records[0]
    _check_sizes(records, nx, window)
    u, p, y = (jnp.concatenate([getattr(r, name) for r in records]) for name in "upy")
    seen = ~jnp.isnan(y).any(axis=1, keepdims=True)
    y = jnp.where(seen, y, 0.0)
    age = np.concat([np.arange(len(record)) for record in records])[:, None]
    # A sample counts if it and its whole window were measured, in one record.
    counts = jnp.stack([jnp.roll(seen, lag, axis=0) for lag in range(window + 1)]).all(axis=0)
    counts &= age >= window

    x, mu = _states(u, p, y, counts, nx, window), with_constant(p)
    (C, D), e = _regress(mu, [x, u], y, counts)
    following = jnp.roll(x, -1, axis=0), counts & jnp.roll(counts, -1, axis=0)
    (A, B, K), _ = _regress(mu, [x, u, e], *following)
    covariance = e.T @ e / counts.sum()
    return LPVSS(A=A, B=B, C=C, D=D, K=K, noise_covariance=covariance, **first.labels)


def _check_sizes(records: Sequence[Data], nx: int, window: int) -> None:
    first, samples = records[0], sum(map(len, records))
    if nx > window * first.ny:
        raise DataError(f"PBSID needs a window of nb = {-(-nx // first.ny)} to show nx = {nx}.")
    if samples - len(records) * (window + 1) <= (1 + first.np) * (nx + first.nu + first.ny):
        raise DataError(f"y has too few samples ({samples}) for nx = {nx} and nb = {window}.")
    size = (first.nu + first.ny) * words.count(1 + first.np, range(window + 1))
    cause = f"On {samples:,} samples, PBSID with a window of nb = {window}"
    words.check_memory(3 * size * (samples + size), cause, "Lower nb.")


def _states(
    u: Array, p: Array, y: Array, counts: Array, nx: int, window: int
) -> Float[Array, "time nx"]:
    """The dominant directions of what the past predicts of the future, with p at its mean there."""
    u, p, y = (scale_of(signal, centred=signal is p).apply(signal) for signal in (u, p, y))
    mu, z = with_constant(p), jnp.c_[u, y]
    pasts = [words.delayed(words.regressors(mu, z, range(m, m + 1)), 1) for m in range(window)]

    # An LPV-ARX model, whose weights at lag m are the products Cᵢ Ãⱼ … [B̃ K]ₗ of m + 1 letters.
    blocks = [words.kron(mu, signal) for signal in (u, *pasts)]
    moments = ridge.Moments.of(gram(jnp.c_[*blocks, y] * counts), y.shape[1], counts.sum())
    size = len(moments.gram)
    level = ridge.tune(moments, jnp.zeros((0, size)), rounds=_TUNING_ROUNDS)  # one weight for all
    weights = ridge.solve(moments, jnp.full(size, jnp.exp(level[0])))
    _, *by_lag = jnp.split(weights, np.cumsum([block.shape[1] for block in blocks[:-1]]))

    # C₀ Ã₀ᵏ x, from the words that begin with k + 1 zeros, which come first in each lag.
    ahead = [
        sum(past @ W[: past.shape[1]] for past, W in zip(pasts, by_lag[k:], strict=False))
        for k in range(window)
    ]
    future = jnp.c_[*ahead] * counts
    return future @ dominant(future, nx)[2]


def _regress(
    mu: Array, signals: list[Array], target: Array, counts: Array
) -> tuple[list[Array], Float[Array, "time targets"]]:
    """The affine matrices for which Σ M(p) signal is nearest the target, and what they leave."""
    regressors, target = words.kron(mu, jnp.c_[*signals]) * counts, target * counts
    moments = ridge.Moments.of(gram(jnp.c_[regressors, target]), target.shape[1], counts.sum())
    squares = moments.gram.diagonal()
    weights = ridge.solve(moments, jnp.where(squares > 0, 1e-12 * squares, 1.0))
    edges = list(itertools.accumulate(signal.shape[1] for signal in signals[:-1]))
    matrices = jnp.split(weights.reshape(mu.shape[1], -1, target.shape[1]).mT, edges, axis=2)
    return matrices, target - regressors @ weights
