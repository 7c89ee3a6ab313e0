"""Penalties on a state-space model: the barrier that keeps it stable, and the user's own.

The barrier keeps ‖A‖₂ < 1 at the vertices of a box. The state basis is free, so that is quadratic
stability, with the identity as Lyapunov matrix.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.core.errors import DataError, not_traceable
from lpvjax.estimation.pem.objective import AbstractPenalty, Objective
from lpvjax.estimation.state_space.structure import Frame
from lpvjax.models.linear import LinearPredictor, Matrices, frozen
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.numerics.algebra import inverse_root
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.derivatives import finite
from lpvjax.numerics.levenberg import Point, Quadratic, minimise
from lpvjax.numerics.trees import pack

# A step is cut short to one of these shares, so that it goes at most so far towards the boundary.
_SHARES = 2.0 ** -np.arange(10)
_TO_THE_BOUNDARY = 0.8

_DOUBLINGS = 32  # which reach beyond any record's length


class Contraction(AbstractPenalty):
    """The barrier −weight · mean log det(I − A(v)ᵀ A(v)). With no weight it forbids nothing.

    It is convex in A. It grows with the logarithm of each time constant, so it also keeps a margin,
    and takes a pole that the data leave open away from the unit circle.
    """

    vertices: Float[Tensor, "vertices terms"]
    weight: Float[Tensor, ""]

    def cost(self, predictor: LinearPredictor, x0: Array) -> Float[Array, ""]:
        def barrier() -> Array:
            root = inverse_root(self._pencil(predictor))  # NaN outside the barrier
            return 2 * self.weight * jnp.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1).mean()

        return lax.cond(self.weight > 0, barrier, lambda: 0.0)

    def derivatives(self, predictor: LinearPredictor, x0: Array) -> tuple[Array, Array]:
        nx = x0.shape[1]
        size = predictor.matrices.A.size
        mu = self.vertices

        def of_A() -> tuple[Array, Array]:
            root = inverse_root(self._pencil(predictor))
            inverse = root.mT @ root
            P = inverse[:, :nx, :nx]
            R = inverse[:, :nx, nx:]
            Q = inverse[:, nx:, nx:]
            curvature = jnp.einsum("vik,vjl->vijkl", P, Q) + jnp.einsum("vil,vkj->vijkl", R, R)
            hessian = jnp.einsum("va,vb,vijkl->aijbkl", mu, mu, curvature).reshape(size, size)
            return hessian, -jnp.einsum("va,vij->aij", mu, R).ravel()

        parts = lax.cond(self.weight > 0, of_A, lambda: (jnp.zeros((size, size)), jnp.zeros(size)))
        rest = len(predictor.theta) - size  # A comes first in θ
        hessian, gradient = (jnp.pad(2 * self.weight / len(mu) * part, (0, rest)) for part in parts)
        return hessian, gradient

    def reach(self, predictor: LinearPredictor, moved: LinearPredictor) -> Float[Array, ""]:
        def share() -> Array:
            here = self._pencil(predictor)
            way = (
                _SHARES[:, None, None, None] / _TO_THE_BOUNDARY * (self._pencil(moved) - here)[None]
            )
            roots = inverse_root((here[None] + way).reshape(-1, *here.shape[1:]))
            inside = jnp.isfinite(roots).reshape(len(_SHARES), -1).all(axis=1)
            return jnp.where(inside, _SHARES, _SHARES[-1]).max()

        return lax.cond(self.weight > 0, share, lambda: 1.0)

    def _pencil(self, predictor: LinearPredictor) -> Float[Array, "vertices rows rows"]:
        """[[I, A], [Aᵀ, I]], which has the determinant of I − AᵀA and is linear in A."""
        A = frozen(predictor.matrices.A, jnp.asarray(self.vertices))
        eye = jnp.broadcast_to(np.eye(A.shape[-1]), A.shape)
        return jnp.block([[eye, A], [A.mT, eye]])


@unoptimised
def contractive(
    m: Matrices, vertices: Float[Tensor, "vertices terms"], samples: Scalar
) -> tuple[Matrices, Float[Array, "nx nx"]]:
    """The model inside the barrier, and what takes its old states to its new ones.

    If it is not inside already, it gets a basis that suits the mean A, and A's terms are shrunk.
    """
    nx = m.A.shape[-1]

    def is_inside(A: Array) -> Array:
        at = jnp.tensordot(vertices, A, axes=1)
        return jnp.isfinite(inverse_root(jnp.eye(nx)[None] - at.mT @ at)).all()

    radius = spectral_radius(m.A[:1])[0] + 1e-9
    margin = jnp.maximum(1 - radius, jnp.minimum(3 / samples, 0.1))
    A = m.A * (1 - margin) / radius
    power, axes = jnp.linalg.eigh(_lyapunov(A[0] / (1 - margin / 5)))
    power = jnp.maximum(power, 1.0)
    stretch = (power / jnp.sqrt(power[0] * power[-1]))[None] ** 0.5
    # These are symmetric, and so leave states that are held at zero where they are.
    left = (axes * stretch) @ axes.T
    right = (axes / stretch) @ axes.T
    shrinkage = jnp.where(np.arange(len(A)) == 0, 1 - margin / 100, 0.7)[:, None, None]
    A = lax.while_loop(
        lambda A: ~is_inside(A / (1 - margin / 10)) & jnp.isfinite(A).all(),
        lambda A: shrinkage * A,
        left @ A @ right,
    )
    moved = m.in_basis(left, right)._replace(A=A)
    was_inside = is_inside(jnp.asarray(m.A))
    return jax.tree.map(lambda *pair: jnp.where(was_inside, *pair), (m, np.eye(nx)), (moved, left))


@unoptimised
def spectral_radius(A: Float[Tensor, "batch n n"]) -> Float[Array, " batch"]:
    """‖Aᴺ‖^(1/N) for a large N, since accelerators have no eigenvalues of a general matrix."""

    def square(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, logarithm = state
        size = jnp.abs(power).max(axis=(1, 2)) + 1e-300
        power /= size[:, None, None]
        return power @ power, logarithm + jnp.log(size) * 0.5**turn

    return jnp.exp(lax.fori_loop(0, _DOUBLINGS, square, (A, jnp.zeros(len(A))))[1])


def _lyapunov(A: Array) -> Array:
    """Σ Aᵏᵀ Aᵏ."""

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = state
        return total + power.T @ total @ power, power @ power

    return lax.fori_loop(0, _DOUBLINGS, double, (jnp.eye(len(A)), A))[0]


def barrier_cost(vertices: Tensor, A: Tensor) -> float:
    """For a unit weight, without a compiled program; infinite outside the barrier."""
    sizes = np.linalg.svd(np.tensordot(vertices, A, axes=1), compute_uv=False)
    return float(-np.log1p(-(sizes**2)).sum(axis=1).mean()) if sizes.max() < 1 else np.inf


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
            raise not_traceable("The penalty") from error
        return cls(traced.jaxpr, list(traced.consts))

    def at(self, m: Matrices) -> Float[Array, ""]:
        return jax.core.eval_jaxpr(self.program, self.constants, *m)[0]

    def cost(self, predictor: LinearPredictor, x0: Array) -> Float[Array, ""]:
        assert self.frame is not None
        return self.at(self.frame.unscaled(predictor.matrices.crop(len(self.frame.x.size))))

    def derivatives(self, predictor: LinearPredictor, x0: Array) -> tuple[Array, Array]:
        hessian, gradient = super().derivatives(predictor, x0)
        return _convex(hessian), finite(gradient)


def _convex(hessian: Array, floor: float = 0.0) -> Array:
    """Where a cost curves downwards, a step takes it to curve up as much."""
    curvatures, axes = jnp.linalg.eigh(finite(hessian))
    return (axes * (jnp.abs(curvatures) + floor)[None]) @ axes.T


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


def combine(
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

    def move(change: Array) -> Point:
        left = jnp.eye(nx) + change[: nx * nx].reshape(nx, nx)
        origin = change[nx * nx :]
        other = m.about(origin).in_basis(left, jnp.linalg.inv(left))
        return Point(pack(other), (point.x0 - origin[None]) @ left.T)

    def cost(change: Array) -> Array:
        other = move(change)
        total = objective.prior.cost(other)
        if objective.penalty is None:
            return jnp.asarray(total)
        return objective.penalty.cost(objective.predictor.at(other.theta), other.x0) + total

    def linearise(change: Point, _: None) -> Quadratic:
        hessian = _convex(jax.hessian(cost)(change.theta), floor=1e-12)
        return Quadratic(hessian, jax.grad(cost)(change.theta))

    end = minimise(
        lambda change: (cost(change.theta), None),
        linearise,
        Point(jnp.zeros(nx * nx + nx)),
        free=Point(np.r_[np.ones(nx * nx, dtype=bool), np.full(nx, shifts)]),
        max_steps=_BASIS_STEPS,
        tolerance=1e-12,
    )
    return move(end.point.theta)
