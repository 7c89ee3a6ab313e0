"""A user's penalty on a model, as the solver takes it; and the basis that penalties choose."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar
from lpvjax.errors import DataError
from lpvjax.estimation.pem.objective import AbstractPenalty, Objective
from lpvjax.estimation.state_space.frame import Frame
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.numerics.derivatives import finite
from lpvjax.numerics.levenberg import Point, Quadratic, minimise
from lpvjax.numerics.vectors import packed

Penalty = Callable[[LPVSS], Scalar]

_BASIS_STEPS = 100


class OwnPenalty(AbstractPenalty):
    """A function of the model in the user's units. What it closes over is among the leaves."""

    program: Any = eqx.field(static=True)
    constants: list[Array]
    frame: Frame | None = None

    @classmethod
    def of(cls, function: Penalty, start: LPVSS) -> "OwnPenalty":
        if not callable(function):
            raise DataError(f"penalty is a function of the model, not {function!r}.")

        def cost(m: Matrices) -> Array:
            value = function(start.replace(**from_matrices(m)))
            if np.shape(value) or jnp.iscomplexobj(value):
                raise DataError(f"The penalty must give one real number, not {value!r}.")
            return jnp.asarray(value, dtype=float)

        try:
            traced = jax.make_jaxpr(cost)(matrices(start))
        except jax.errors.JAXTypeError as error:
            raise DataError(
                "The penalty must be written with jax.numpy, not numpy or math, and must choose "
                "with jnp.where, not with if."
            ) from error
        return cls(traced.jaxpr, list(traced.consts))

    def at(self, m: Matrices) -> Float[Array, ""]:
        return jax.core.eval_jaxpr(self.program, self.constants, *m)[0]

    def cost(self, predictor: LinearPredictor, x0: Array) -> Float[Array, ""]:
        assert self.frame is not None
        return self.at(self.frame.unscaled(predictor.matrices.cropped(len(self.frame.x.size))))

    def derivatives(self, predictor: LinearPredictor, x0: Array) -> tuple[Array, Array]:
        """Where it curves downwards, a step takes it to curve up as much."""
        hessian, gradient = map(finite, super().derivatives(predictor, x0))
        curvatures, axes = jnp.linalg.eigh(hessian)
        return (axes * jnp.abs(curvatures)[None]) @ axes.T, gradient


class Both(AbstractPenalty):
    barrier: AbstractPenalty
    own: OwnPenalty

    def cost(self, predictor: LinearPredictor, x0: Array) -> Float[Array, ""]:
        return self.barrier.cost(predictor, x0) + self.own.cost(predictor, x0)

    def derivatives(self, predictor: LinearPredictor, x0: Array) -> tuple[Array, Array]:
        parts = (penalty.derivatives(predictor, x0) for penalty in (self.barrier, self.own))
        return jax.tree.map(jnp.add, *parts)

    def reach(self, predictor: LinearPredictor, moved: LinearPredictor) -> Scalar:
        return self.barrier.reach(predictor, moved)


def combined(
    barrier: AbstractPenalty | None, own: OwnPenalty | None, frame: Frame
) -> AbstractPenalty | None:
    if own is None:
        return barrier
    own = dataclasses.replace(own, frame=frame)
    return own if barrier is None else Both(barrier, own)


def in_best_basis(objective: Objective, point: Point, *, shifts: bool) -> Point:
    """The same model, in the state basis in which its prior and penalties cost least.

    The errors do not depend on the basis, so it is a narrow and curved valley of the whole cost,
    along which a descent only creeps. If the state `shifts`, its origin is chosen too.
    """
    m: Matrices = objective.predictor.at(point.theta).matrices  # type: ignore[attr-defined]
    nx = point.x0.shape[1]

    def moved(change: Array) -> Point:
        left = jnp.eye(nx) + change[: nx * nx].reshape(nx, nx)
        origin = change[nx * nx :]
        other = m.about(origin).in_basis(left, jnp.linalg.inv(left))
        return Point(packed(other), (point.x0 - origin[None]) @ left.T)

    def cost(change: Array) -> Array:
        other = moved(change)
        total = objective.prior.cost(other)
        if objective.penalty is None:
            return jnp.asarray(total)
        return objective.penalty.cost(objective.predictor.at(other.theta), other.x0) + total

    def linearise(change: Point, _: None) -> Quadratic:
        curvatures, axes = jnp.linalg.eigh(finite(jax.hessian(cost)(change.theta)))
        hessian = (axes * (jnp.abs(curvatures) + 1e-12)[None]) @ axes.T
        return Quadratic(hessian, jax.grad(cost)(change.theta))

    end = minimise(
        lambda change: (cost(change.theta), None),
        linearise,
        Point(jnp.zeros(nx * nx + nx)),
        free=Point(np.r_[np.ones(nx * nx, dtype=bool), np.full(nx, shifts)]),
        max_steps=_BASIS_STEPS,
        tolerance=1e-12,
    )
    return moved(end.point.theta)
