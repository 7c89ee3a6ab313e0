"""The regularised prediction-error loss of a MAX model, with its exact derivatives."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import Scalar
from lpvjax.models import words
from lpvjax.models.lpvmax import invert, noise_filter
from lpvjax.numerics import algebra
from lpvjax.numerics.algebra import gram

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
        letters = self.mu.shape[1]
        channels = signal.shape[1]
        if channels * len(lags) == 0:
            return Ridge(1.0)
        while len(lags) > 1 and channels * words.count(letters, lags) > _MOST_TUNED:
            lags = lags[:-1]
        both = jnp.concatenate([self.regressors(signal, lags), target], axis=1)
        moments = algebra.Moments.of(gram(both), target.shape[1], self.seen.sum())
        features = np.repeat(words.lag_and_degree(letters, lags), channels, axis=1)
        weight, lag_growth, p_growth = jnp.exp(
            algebra.tune(moments, jnp.asarray(features), rounds=6)
        )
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


Theta = Float[Array, " n"]

# Γ's impulse responses are followed for this many lags. A longer horizon would admit filters that
# grow over whole stretches of p. This one refuses a stable time-invariant filter only if it has
# repeated zeros within some 2 % of the unit circle.
_HORIZON = 128

# A fit can make Γ stable along the record's p and along no other. That p read backwards, or with
# samples skipped, is new to the filter, and yet has the same range and stays smooth if it was.
_PATHS = 128
_STRIDES = (1, -1, 2, -2, 3, -3)


class MAXObjective(eqx.Module):
    """Σ εᵀε + Σ penalty θ², where θ holds the process weights and then the noise weights."""

    problem: MAXProblem
    penalty: Theta
    process_size: int = eqx.field(static=True)
    nb: int = eqx.field(static=True)
    nc: int = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)

    @property
    def values(self) -> Float[Array, ""]:
        """How many errors count."""
        return self.problem.seen.sum() * self.problem.y.shape[1]

    def weights(self, theta: Theta) -> MAXWeights:
        ny = self.problem.y.shape[1]
        return MAXWeights(*jnp.split(theta.reshape(-1, ny), [self.process_size // ny]))

    def errors(self, theta: Theta) -> Float[Array, "time ny"]:
        problem = self.problem
        (process, noise) = self.weights(theta)
        disturbance = problem.y - problem.regressors(problem.u, range(self.nb + 1)) @ process
        return problem.errors(noise, disturbance, self.nc, self.parallel)

    def loss(self, theta: Theta) -> Float[Array, ""]:
        return jnp.sum(self.errors(theta) ** 2) + jnp.vdot(self.penalty, theta**2)

    def nats(self, loss: Array) -> Float[Array, ""]:
        """The loss as a negative log-likelihood. That of an exact fit is held above rounding."""
        rounding = 1e-24 * jnp.sum(self.problem.y**2) + 1e-300
        return self.values * jnp.log(jnp.maximum(loss, 0.0) + rounding) / 2

    def normal_equations(self, theta: Theta) -> tuple[Float[Array, "n n"], Theta]:
        """The Gauss-Newton Hessian and the gradient of half the loss.

        Differentiating C ε = y − B u gives ∂ε/∂θ = −Γ (I ⊗ regressors): the error filter itself,
        run on the regressors of both parts.
        """
        problem = self.problem
        errors = self.errors(theta)
        length, ny = errors.shape
        parts = [
            problem.regressors(problem.u, range(self.nb + 1)),
            problem.regressors(errors, range(1, self.nc + 1)),
        ]
        direct = jnp.concatenate(parts, axis=1)[:, None, :, None] * jnp.eye(ny)[None, :, None, :]
        direct = direct.reshape(length, ny, -1)
        J = -problem.whiten(self.weights(theta).noise, direct, self.nc, self.parallel)
        J = J.reshape(length * ny, -1)
        return gram(J) + jnp.diag(self.penalty), errors.ravel() @ J + self.penalty * theta

    def is_stable(self, theta: Theta) -> Bool[Array, ""]:
        """Whether Γ's impulse responses die out, along each of many paths like that of p.

        The errors alone cannot show it, since the process weights can cancel a mode that grows.
        """
        mu = self.problem.mu
        (length, ny) = self.problem.y.shape
        nc = self.nc
        noise = as_parameters(self.weights(theta).noise, ny, mu.shape[1], range(1, nc + 1))
        starts = np.arange(_PATHS) * length // _PATHS
        strides = np.resize(_STRIDES, _PATHS)
        paths = (starts[:, None] + np.outer(strides, np.arange(_HORIZON))) % length
        impulse = jnp.zeros((_HORIZON, ny, ny)).at[0].set(jnp.eye(ny))

        def response(mu: Array) -> Array:
            C = noise_filter(noise, mu, nc)
            return invert(C, impulse, jnp.ones((_HORIZON, ny)), parallel=self.parallel)

        early, late = (jax.vmap(response)(mu[paths]) ** 2).reshape(_PATHS, 2, -1).sum(axis=2).T
        return jnp.all(late < early)
