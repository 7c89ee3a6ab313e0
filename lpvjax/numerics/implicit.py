"""Derivatives of a minimiser, without differentiating the iterations that found it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from lpvjax.numerics.levenberg import Point, Quadratic, minimise

Cost = Callable[[Array, PyTree], Float[Array, ""]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(
    cost: Cost, point: Float[Array, " n"], free: Bool[Array, " n"], args: PyTree
) -> Float[Array, " n"]:
    """`point`, declared to minimise `cost(·, args)` over its `free` coordinates.

    The gradient stays zero as `args` and the other coordinates move, which gives the derivative.
    Along directions that leave the cost unchanged, the derivative is arbitrary but finite.
    """
    return point


@minimiser.defjvp
def _minimiser_jvp(cost: Cost, values: tuple, tangents: tuple) -> tuple[Array, Array]:
    point, free, args = values
    held = jnp.where(free, 0.0, tangents[0])
    push = jax.jvp(jax.grad(cost), (point, args), (held, tangents[2]))[1]
    hessian = jnp.where(free[:, None] & free[None, :], jax.hessian(cost)(point, args), 0.0)
    curvature = jnp.abs(jnp.diag(hessian))
    hessian += jnp.diag(jnp.where(free & (curvature > 0), 1e-11 * curvature, 1.0))
    return minimiser(cost, *values), held - jnp.linalg.solve(hessian, jnp.where(free, push, 0.0))


def least_squares(
    residuals: Callable[[Array, Array], Array], start: Float[Array, " n"], stages: Array
) -> Float[Array, " n"]:
    """The z that minimises |residuals(z, stage)|² at the last stage, by way of the earlier ones.

    It has a derivative by whatever `residuals` closes over, which is traced only if it is needed.
    """
    program = jax.make_jaxpr(residuals)(start, stages[-1])
    free = jnp.ones(len(start), dtype=bool)
    fixed = lax.stop_gradient(program.consts)

    def at(z: Array, stage: Array, values: list) -> Array:
        return jax.core.eval_jaxpr(program.jaxpr, values, z, stage)[0]

    def descend(z: Array, stage: Array) -> tuple[Array, None]:
        def evaluate(z: Point) -> tuple[Array, Array]:
            r = at(z.theta, stage, fixed)
            return r @ r / 2, r

        def linearise(z: Point, r: Array) -> Quadratic:
            J = jax.jacfwd(at)(z.theta, stage, fixed)
            return Quadratic(J.T @ J, J.T @ r)

        end = minimise(
            evaluate, linearise, Point(z), free=Point(free), max_steps=50, tolerance=1e-14
        )
        return end.point.theta, None

    def cost(z: Array, arguments: tuple) -> Array:
        return jnp.sum(at(z, *arguments) ** 2)

    return minimiser(cost, lax.scan(descend, start, stages)[0], free, (stages[-1], program.consts))
