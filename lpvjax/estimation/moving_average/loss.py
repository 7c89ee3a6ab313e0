"""The regularised prediction-error loss of a MAX model, and its ridge weights."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar
from lpvjax.models import words
from lpvjax.models.lpvmax import invert, noise_filter
from lpvjax.numerics import ridge
from lpvjax.numerics.gram import gram

# Longer lags than this many regressors reach get their weights by the growth found on the rest.
_MOST_TUNED = 1000


class Ridge(eqx.Module):
    """The penalty on a squared sub-Markov parameter: weight × lag_growthᵐ × p_growthᵏ.

    m is the word's lag, and k the number of its letters that are not the constant.

    Attributes:
        weight: the penalty at lag 0 on the constant term.
        lag_growth: the factor for each lag.
        p_growth: the factor for each letter that is not the constant.

    Example:
        >>> chain = lpv.Chain(nx=2, process_ridge=lpv.Ridge(0.1, lag_growth=2.0))
        >>> chain.process_ridge.p_growth
        1.0
    """

    weight: Scalar
    lag_growth: Scalar = eqx.field(default=1.0, kw_only=True)
    p_growth: Scalar = eqx.field(default=1.0, kw_only=True)


def penalties(
    weights: Ridge, letters: int, lags: range, channels: int
) -> Float[Array, " regressors"]:
    lag, degree = (jnp.asarray(row, dtype=float) for row in words.lag_and_degree(letters, lags))
    return jnp.repeat(weights.weight * weights.lag_growth**lag * weights.p_growth**degree, channels)


class MAXProblem(NamedTuple):
    """Signals in which only the samples where `seen` is 1 count; y is zero at the others."""

    mu: Float[Array, "time letters"]
    u: Float[Array, "time nu"]
    y: Float[Array, "time ny"]
    seen: Float[Array, "time 1"]

    def regressors(self, signal: Array, lags: range) -> Float[Array, "time regressors"]:
        return words.regressors(self.mu, signal, lags) * self.seen

    def whiten(self, noise: Array, signal: Array, nc: int, parallel: bool) -> Array:
        """Γ applied to each column of `signal`, (time, ny, columns), for the noise weights."""
        C = noise_filter(
            as_parameters(noise, self.y.shape[1], self.mu.shape[1], range(1, nc + 1)), self.mu, nc
        )
        seen = jnp.broadcast_to(self.seen, self.y.shape)
        return invert(C, signal, seen, parallel=parallel) * seen[:, :, None]

    def errors(self, noise: Array, disturbance: Array, nc: int, parallel: bool) -> Array:
        """ε = Γ (y − B u), from the disturbance y − B u."""
        return self.whiten(noise, disturbance[:, :, None], nc, parallel)[:, :, 0]

    def tuned(self, signal: Array, target: Array, lags: range) -> Ridge:
        """The weights under which the regression of `target` on `signal` is most likely."""
        letters, channels = self.mu.shape[1], signal.shape[1]
        if channels * len(lags) == 0:
            return Ridge(1.0)
        while len(lags) > 1 and channels * words.count(letters, lags) > _MOST_TUNED:
            lags = lags[:-1]
        both = jnp.concatenate([self.regressors(signal, lags), target], axis=1)
        moments = ridge.Moments.of(gram(both), target.shape[1], self.seen.sum())
        features = np.repeat(words.lag_and_degree(letters, lags), channels, axis=1)
        weight, lag_growth, p_growth = jnp.exp(ridge.tune(moments, jnp.asarray(features), rounds=6))
        return Ridge(weight, lag_growth=lag_growth, p_growth=p_growth)


class MAXWeights(NamedTuple):
    """The regression weights of both parts, one column an output."""

    process: Float[Array, "process_regressors ny"]
    noise: Float[Array, "noise_regressors ny"]


def as_parameters(
    weights: Array, ny: int, letters: int, lags: range
) -> Float[Array, "words ny channels"]:
    """Regression weights as sub-Markov parameters."""
    count = words.count(letters, lags)
    return weights.reshape(count, len(weights) // count if count else ny, ny).mT
