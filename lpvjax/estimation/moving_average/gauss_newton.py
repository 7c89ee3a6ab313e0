"""Damped Gauss-Newton for a MAX model, with the exact derivatives of its error filter."""

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lpvjax.annotations import Scalar
from lpvjax.estimation.moving_average.loss import MAXProblem, MAXWeights, Ridge, penalties
from lpvjax.numerics.gram import gram
from lpvjax.numerics.implicit import minimiser
from lpvjax.numerics.levenberg import NEAR_DAMPING, Point, Quadratic, minimise


def gauss_newton(
    problem: MAXProblem,
    start: MAXWeights,
    ridges: tuple[Ridge, Ridge],
    nb: int,
    nc: int,
    max_steps: int,
    tolerance: Scalar,
    parallel: bool,
) -> tuple[MAXWeights, Array, Array]:
    """The weights that minimise |ε|² plus the penalties, the number of steps, and the status.

    Differentiating C ε = y − B u gives ∂ε/∂θ = −Γ (I ⊗ regressors): the error filter itself, run
    on the regressors of both parts.
    """
    (length, ny), letters, nu = problem.y.shape, problem.mu.shape[1], problem.u.shape[1]
    process_lags, noise_lags = range(nb + 1), range(1, nc + 1)
    penalty = jnp.concatenate(
        [
            penalties(ridges[0], letters, process_lags, nu),
            penalties(ridges[1], letters, noise_lags, ny),
        ]
    )
    args = problem, jnp.repeat(penalty, ny)
    theta, unravel = ravel_pytree(start)

    def loss(theta: Array, args: tuple[MAXProblem, Array]) -> tuple[Array, Array]:
        (problem, penalty), weights = args, unravel(theta)
        disturbance = problem.y - problem.regressors(problem.u, process_lags) @ weights.process
        errors = problem.errors(weights.noise, disturbance, nc, parallel)
        return jnp.sum(errors**2) + jnp.vdot(penalty, theta**2), errors

    fixed, penalty = lax.stop_gradient(args)
    values = fixed.seen.sum() * ny

    def evaluate(point: Point) -> tuple[Array, tuple[Array, Array]]:
        total, errors = loss(point.theta, (fixed, penalty))
        total += 1e-24 * jnp.sum(fixed.y**2)
        return values * jnp.log(total) / 2, (total, errors)  # in nats, as the tolerance is

    def linearise(point: Point, reusable: tuple[Array, Array]) -> Quadratic:
        theta, (total, errors) = point.theta, reusable
        parts = [fixed.regressors(fixed.u, process_lags), fixed.regressors(errors, noise_lags)]
        direct = jnp.concatenate(parts, axis=1)[:, None, :, None] * jnp.eye(ny)[None, :, None, :]
        J = -fixed.whiten(unravel(theta).noise, direct.reshape(length, ny, -1), nc, parallel)
        J = J.reshape(length * ny, -1)
        hessian, gradient = gram(J) + jnp.diag(penalty), errors.ravel() @ J + penalty * theta
        return Quadratic(hessian * values / total, gradient * values / total)

    free = jnp.ones(len(theta), dtype=bool)
    best = minimise(
        evaluate,
        linearise,
        Point(lax.stop_gradient(theta)),
        free=Point(free),
        max_steps=max_steps,
        tolerance=tolerance,
        damping=NEAR_DAMPING,
    )
    theta = minimiser(lambda theta, args: loss(theta, args)[0], best.point.theta, free, args)
    return unravel(theta), best.steps, best.status
