"""Levenberg-Marquardt on normal equations that the caller accumulates."""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int, Shaped

from lpvjax.core.annotations import SameLibrary, Scalar, Tensor
from lpvjax.core.checks import namespace
from lpvjax.numerics.algebra import gram, inverse_root

FIRST_DAMPING = 1e-3
NEAR_DAMPING = 1e-6

# The least is rounding. The curvatures of a polynomial with several slow poles span that much.
_LEAST_DAMPING = 1e-16
_MOST_DAMPING = 1e8

# A step that promised so many times the tolerance, and gained less than it, went past the minimum.
_OVERSHOOT = 10

Reusable = TypeVar("Reusable")


class Status(enum.IntEnum):
    """How a fit ended. Under `jit` it is an integer array that compares equal to these.

    Attributes:
        CONVERGED: no step gains enough to matter.
        MAX_STEPS: it was still improving.
        FAILED: there is no usable model.
        STALLED: every better model nearby has an unstable predictor. The model is usable, but it
            is not a minimum, so its gradients and its covariance are not to be trusted.

    Example:
        >>> lpv.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    FAILED = 2
    STALLED = 3


class Point(NamedTuple):
    """The unknowns: θ, which all records share, and each record's own x0, if there are any."""

    theta: Shaped[SameLibrary, " n"]
    x0: Shaped[SameLibrary, "records nx"] = np.zeros((0, 0))


class Quadratic(NamedTuple):
    """The Gauss-Newton model of a cost: its Hessian and gradient in θ, and their `border`.

    The border has each record's rows of the normal equations, [∂²/∂x0∂θ, ∂²/∂x0², ∂/∂x0]. The x0 of
    two records never meet, so nothing more is needed.
    """

    hessian: Float[SameLibrary, "n n"]
    gradient: Float[SameLibrary, " n"]
    border: Float[SameLibrary, "records nx columns"] = np.zeros((0, 0, 0))

    @property
    def x0_hessian(self) -> Float[Tensor, "records nx nx"]:
        return self.border[..., len(self.gradient) : -1]

    def eliminate_x0(
        self, ridge: Float[Tensor, "records nx"], free: Bool[Tensor, "records nx"]
    ) -> tuple["Quadratic", Float[Tensor, "records nx columns"]]:
        """The model in θ alone with every free x0 at its best (a Schur complement), and that x0.

        The best change of x0 is linear in [the change of θ; 1], with the second result's gains.
        """
        xp = namespace(self)
        n = len(self.gradient)
        own = xp.where(free[..., None] & free[:, None], self.x0_hessian, 0.0)
        own += xp.where(free, ridge, 1.0)[..., None] * xp.eye(free.shape[1])[None]
        rest = xp.concat([self.border[..., :n], self.border[..., -1:]], axis=2) * free[..., None]
        whitener = np.linalg.inv(np.linalg.cholesky(own)) if xp is np else inverse_root(own)
        half = whitener @ rest
        rows = half.reshape(-1, n + 1)
        loss = rows.T @ rows if xp is np else gram(rows)
        reduced = Quadratic(self.hessian - loss[:n, :n], self.gradient - loss[n, :n])
        return reduced, -whitener.mT @ half


class Minimum(NamedTuple):
    """The best point found, with the quadratic model of the cost there."""

    point: Point
    cost: Scalar
    quadratic: Quadratic
    damping: Scalar
    steps: Int[SameLibrary, ""]
    status: Int[SameLibrary, ""]


class Bounds(NamedTuple):
    """The least and the greatest value of each entry of θ, which may be infinite."""

    low: Float[SameLibrary, " n"]
    high: Float[SameLibrary, " n"]

    def block(self, theta: Array, way: Array) -> Bool[Array, " n"]:
        return ((theta <= self.low) & (way < 0)) | ((theta >= self.high) & (way > 0))


def minimise(
    evaluate: Callable[[Point], tuple[Float[Array, ""], Reusable]],
    linearise: Callable[[Point, Reusable], Quadratic],
    start: Point,
    *,
    free: Point,
    max_steps: Scalar,
    tolerance: Scalar,
    damping: Scalar = FIRST_DAMPING,
    reach: Callable[[Point, Point], Scalar] = lambda point, step: 1.0,
    bounds: Bounds | None = None,
    needs_quadratic: Scalar = True,
) -> Minimum:
    """Descend from `start` in the `free` coordinates until a step gains less than `tolerance`.

    `evaluate` gives the cost, infinite or NaN where a point is forbidden, and whatever `linearise`
    can reuse. The start is treated as the first trial step, so that each is compiled only once.
    `reach` is the share of a step that a barrier allows. A step is cut off at the `bounds`.
    Unless the caller `needs_quadratic`, the end is rough: its quadratic may be a step old, and it
    may be across the minimum from the point before.
    """

    def iterate(state: tuple[Minimum, Point, Array]) -> tuple[Minimum, Point, Array]:
        best, step, promised = state
        share = reach(best.point, step)
        trial = jax.tree.map(lambda here, way: here + share * way, best.point, step)
        whole = share == 1
        if bounds is not None:
            inside = jnp.clip(trial.theta, *bounds)
            whole = whole & (inside == trial.theta).all()
            trial = trial._replace(theta=inside)
        cost, reusable = evaluate(trial)
        gain = best.cost - cost
        first = best.steps < 0
        allowed = jnp.isfinite(cost)
        accepted = allowed & (gain > 0)
        quality = gain / (promised * share * (2 - share))
        # A small gain proves nothing if the damping held the step back, or if it far overshot.
        is_near = (promised < _OVERSHOOT * tolerance) | jnp.logical_not(needs_quadratic)
        is_telling = (quality < 0.75) & is_near & whole & ~first
        at_the_limit = is_telling & accepted & (gain < tolerance)
        is_last = at_the_limit | (best.steps + 1 >= max_steps)
        is_skipped = accepted & is_last & jnp.logical_not(needs_quadratic)
        point = jax.tree.map(lambda *pair: jnp.where(accepted, *pair), trial, best.point)
        quadratic = lax.cond(
            accepted & ~is_skipped, lambda: linearise(trial, reusable), lambda: best.quadratic
        )
        factor = jnp.where(accepted, jnp.clip(1 - (2 * quality - 1) ** 3, 0.1, 2.0), 5.0)
        factor = jnp.where(share < 1, jnp.maximum(factor, share**-0.5), factor)
        damping = jnp.maximum(best.damping * jnp.where(first, 1.0, factor), _LEAST_DAMPING)

        step, promise = _bounded_step(quadratic, damping, free, point.theta, bounds)

        undamped = (damping <= NEAR_DAMPING) | ~accepted
        promises_little = undamped & (promise < tolerance / 2) & ~is_skipped
        done = at_the_limit | promises_little | (damping > _MOST_DAMPING)
        outcomes = {
            Status.FAILED: (first & ~accepted) | ~jnp.isfinite(quadratic.gradient).all(),
            Status.STALLED: done & ~allowed & jnp.isfinite(promised),
            Status.CONVERGED: done,
        }
        status = jnp.asarray(Status.MAX_STEPS.value)
        for outcome, holds in reversed(outcomes.items()):
            status = jnp.where(holds, outcome.value, status)
        cost = jnp.where(accepted, cost, best.cost)
        return Minimum(point, cost, quadratic, damping, best.steps + 1, status), step, promise

    def is_unfinished(state: tuple[Minimum, Point, Array]) -> Array:
        return (state[0].status == Status.MAX_STEPS.value) & (state[0].steps < max_steps)

    n = len(start.theta)
    (records, nx) = start.x0.shape
    border = jnp.zeros((records, nx, n + nx + 1 if records else 0))
    flat = Quadratic(jnp.zeros((n, n)), jnp.zeros(n), border)
    unvisited = Minimum(start, jnp.inf, flat, damping, -1, Status.MAX_STEPS.value)
    state = jax.tree.map(jnp.asarray, (unvisited, jax.tree.map(jnp.zeros_like, start), 1.0))
    return lax.while_loop(is_unfinished, iterate, state)[0]


def _bounded_step(
    quadratic: Quadratic, damping: Array, free: Point, theta: Array, bounds: Bounds | None
) -> tuple[Point, Array]:
    """An entry on a bound is held if the gradient, or else the step, would take it across."""
    if bounds is not None:
        free = free._replace(theta=free.theta & ~bounds.block(theta, -quadratic.gradient))
        way = _damped_step(quadratic, damping, free)[0].theta
        free = free._replace(theta=free.theta & ~bounds.block(theta, way))
    return _damped_step(quadratic, damping, free)


def _damped_step(quadratic: Quadratic, damping: Array, free: Point) -> tuple[Point, Array]:
    """The step, and the gain that the quadratic model promises for it."""
    own = quadratic.x0_hessian.diagonal(axis1=1, axis2=2) * free.x0
    shared = quadratic.hessian.diagonal() * free.theta
    # Marquardt's scaling alone would let the parameters that the data barely see run away.
    floor = (shared.sum() + own.sum()) / (free.theta.sum() + free.x0[:1].sum() + 1) / 1000
    ridge = Point(damping * (shared + floor), damping * (own + floor))
    reduced, gains = quadratic.eliminate_x0(ridge.x0, free.x0) if own.size else (quadratic, None)
    matrix = jnp.where(free.theta[:, None] & free.theta[None, :], reduced.hessian, 0.0)
    matrix += jnp.diag(jnp.where(free.theta, ridge.theta, 1.0))
    theta = -cho_solve(cho_factor(matrix, lower=True), jnp.where(free.theta, reduced.gradient, 0.0))
    promise = jnp.vdot(theta, ridge.theta * theta - quadratic.gradient) / 2
    if gains is None:
        return Point(theta), promise
    x0 = gains[..., :-1] @ theta + gains[..., -1]
    return Point(theta, x0), promise + jnp.vdot(x0, ridge.x0 * x0 - quadratic.border[..., -1]) / 2
