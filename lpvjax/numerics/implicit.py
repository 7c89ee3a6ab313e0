"""Derivatives of a minimiser, without differentiating the iterations that found it."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from lpvjax.numerics.levenberg import Point, Quadratic, minimise

Cost = Callable[[Array, PyTree], Float[Array, ""]]
Finish = Callable[[Array, Array, PyTree], tuple[Array, Bool[Array, ""]]]

# Newton's steps end a descent that is already near. Then the next must promise less than this.
_NEWTON_STEPS = 3
_STATIONARY = 1e-6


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
    _, free, args = values
    point = minimiser(cost, *values)  # which has a derivative, for those of second order
    held = jnp.where(free, 0.0, tangents[0])
    push = jax.jvp(jax.grad(cost), (point, args), (held, tangents[2]))[1]
    return point, held + _response(cost, point, free, args, push)


def _response(cost: Cost, point: Array, free: Array, args: PyTree, push: Array) -> Array:
    """The move of the free coordinates that makes up for a change `push` in the gradient."""
    hessian = jnp.where(free[:, None] & free[None, :], jax.hessian(cost)(point, args), 0.0)
    curvature = jnp.abs(jnp.diag(hessian))
    hessian += jnp.diag(jnp.where(free & (curvature > 0), 1e-11 * curvature, 1.0))
    return -jnp.linalg.solve(hessian, jnp.where(free, push, 0.0))


def _newton(cost: Cost, point: Array, free: Array, args: PyTree) -> tuple[Array, Array]:
    """A point after a few of Newton's steps, and whether it is stationary: at a kink it is not."""

    def step(point: Array, _: None) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(cost)(point, args)
        move = _response(cost, point, free, args, gradient)
        is_no_worse = cost(point + move, args) <= value + _STATIONARY
        return jnp.where(is_no_worse, point + move, point), jnp.abs(gradient @ move)

    point, gains = lax.scan(step, point, length=_NEWTON_STEPS)
    return point, gains[-1] < _STATIONARY


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def near_minimiser(
    cost: Cost, finish: Finish, point: Float[Array, " n"], free: Bool[Array, " n"], args: PyTree
) -> Float[Array, " n"]:
    """`point`, which is only near the minimum. Where a derivative is taken, it is that minimum.

    `finish` takes the same three arguments. It gives the minimum, and whether it has found one. If
    not, the derivative is NaN.
    """
    return point


@near_minimiser.defjvp
def _near_minimiser_jvp(
    cost: Cost, finish: Finish, values: tuple, tangents: tuple
) -> tuple[Array, Array]:
    point, free, args = values
    start, *fixed = lax.stop_gradient(values)
    minimum, has_converged = finish(start, *fixed)
    minimum, is_stationary = _newton(cost, minimum, *fixed)
    is_found = has_converged & is_stationary

    def follow(point: Array, args: PyTree) -> Array:
        return minimiser(cost, jnp.where(free & is_found, minimum, point), free, args)

    value, change = jax.jvp(follow, (point, args), (tangents[0], tangents[2]))
    return value, change * jnp.where(is_found, 1.0, jnp.nan)


def without_derivative(value: PyTree, source: Array) -> PyTree:
    """A value that depends on the source in a way that is not differentiated: by NaN, not zero."""

    @jax.custom_jvp
    def tie(leaf: Array, source: Array) -> Array:
        return leaf

    tie.defjvps(None, lambda change, leaf, *_: jnp.nan * change.sum() * jnp.ones_like(leaf))
    return jax.tree.map(lambda a: tie(a, source) if eqx.is_inexact_array(a) else a, value)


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
