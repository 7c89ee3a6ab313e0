"""The compiled programs behind every state-space fit: Levenberg-Marquardt on the likelihood."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.pem.sensitivity import Run, normal_equations, run_predictor
from lpvjax.estimation.state_space.layout import Layout
from lpvjax.numerics.levenberg import Minimum, minimise

# A scaled output is never trusted beyond this variance, which keeps noise-free data finite.
NOISE_FLOOR = 1e-18

# A predictor is unstable if an initial error grows more than tenfold over a record. The margin
# admits the integrators of a simulation.
GROWTH_LIMIT = math.log(10)

_SHRINKAGES = (1.0, 0.995, 0.97, 0.9, 0.7, 0.4, 0.0)


class Prior(NamedTuple):
    """The penalty ½ Σ weights θ² + ½ |pins (θ − anchor)|². The pins hold the state basis still."""

    weights: Float[Any, " n"]
    pins: Float[Any, "pins n"]
    anchor: Float[Any, " n"]

    def cost(self, theta: Any) -> Any:
        drift = self.pins @ (theta - self.anchor)
        return (self.weights @ theta**2 + drift @ drift) / 2

    def gradient(self, theta: Any) -> Any:
        return self.weights * theta + (self.pins @ (theta - self.anchor)) @ self.pins


def likelihood(run: Run, chunks: Chunks) -> tuple[Float[Array, ""], Float[Array, "ny ny"]]:
    """The negative log-likelihood at the best noise covariance Σ, and Σ's Cholesky factor.

    Its unit is the nat: a parameter that is not needed lowers it by about a half. Where outputs
    have missing samples, Σ is diagonal.
    """
    ny = run.errors.shape[2]
    scatter = lax.fori_loop(
        0,
        chunks.count,
        lambda c, total: total + run.errors[c].T @ run.errors[c],
        jnp.zeros((ny, ny)),
    )
    eye, root_samples = jnp.eye(ny), jnp.sqrt(jnp.maximum(chunks.samples, 1.0))
    kept = jnp.maximum(
        eye, chunks.complete * (1 - 1e-10)
    )  # short of 1, in case two outputs are one
    root = jnp.linalg.cholesky(
        scatter * kept / jnp.outer(root_samples, root_samples) + NOISE_FLOOR * eye
    )
    return jnp.vdot(chunks.samples, jnp.log(jnp.diag(root))), root


@jax.jit(static_argnames=("layout", "parallel"))
def descend(
    start: Float[Array, " n"],
    chunks: Chunks,
    free: Array,
    prior: Prior,
    limits: dict[str, Any],
    layout: Layout,
    parallel: bool,
) -> Minimum:
    """Minimise the negative log-likelihood plus the prior's cost, among stable predictors.

    The structure, the prior and the limits are values, so changing them compiles nothing. The
    simulation loss is the prediction loss with K held at zero.
    """

    def evaluate(theta: Array) -> tuple[Array, tuple[Run, Array]]:
        run = run_predictor(theta, chunks, layout, parallel)
        cost, root = likelihood(run, chunks)
        return jnp.where(run.growth < GROWTH_LIMIT, cost + prior.cost(theta), jnp.inf), (run, root)

    def linearise(theta: Array, reusable: tuple[Run, Array]) -> tuple[Array, Array]:
        run, root = reusable
        whitener = solve_triangular(root, jnp.eye(layout.ny), lower=True)
        hessian, gradient = normal_equations(theta, run, chunks, whitener, layout, parallel)
        hessian += jnp.diag(prior.weights) + prior.pins.T @ prior.pins
        return hessian, gradient + prior.gradient(theta)

    return minimise(evaluate, linearise, start, free=free, **limits)


@jax.jit(static_argnames=("layout", "parallel"))
def shrinkage(
    theta: Float[Array, " n"], shrinkable: Array, chunks: Chunks, layout: Layout, parallel: bool
) -> Float[Array, " n"]:
    """The factors for θ that shrink A − K C until the predictor is stable and gains no more."""
    factors = jnp.where(shrinkable[None], jnp.array(_SHRINKAGES)[:, None], 1.0)

    def attempt(state: tuple) -> tuple:
        k, best, least, _ = state
        run = run_predictor(theta * factors[k], chunks, layout, parallel)
        error = jnp.sum(run.errors**2)
        better = (run.growth < GROWTH_LIMIT) & (error < 0.9 * least)
        least = jnp.where(better, error, least)
        return k + 1, jnp.where(better, k, best), least, better | jnp.isinf(least)

    state = lax.while_loop(lambda s: s[3] & (s[0] < len(factors)), attempt, (0, 0, jnp.inf, True))
    return factors[state[1]]


predictor = jax.jit(run_predictor, static_argnames=("layout", "parallel"))


@jax.jit(static_argnames=("layout", "parallel"))
def differentiable_predictor(theta: Array, chunks: Chunks, layout: Layout, parallel: bool) -> Run:
    """`predictor` over every chunk. Reverse mode needs a loop of a length known in advance."""
    return run_predictor(theta, chunks._replace(count=len(chunks.mu)), layout, parallel)
