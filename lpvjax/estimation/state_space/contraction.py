"""Stability by construction: ‖A(v)‖₂ < 1 at the vertices v of a polytope of μ.

The state basis is free, so this is quadratic stability, with the identity as Lyapunov matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar, Tensor
from lpvjax.estimation.pem.objective import AbstractPenalty
from lpvjax.models.linear import LinearPredictor, Matrices, frozen
from lpvjax.numerics.batched import inverse_root
from lpvjax.numerics.compiled import unoptimised

# A step is cut short to one of these shares, so that it goes at most so far towards the boundary.
_SHARES, _TO_THE_BOUNDARY = 2.0 ** -np.arange(10), 0.8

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
        nx, size, mu = x0.shape[1], predictor.matrices.A.size, self.vertices

        def of_A() -> tuple[Array, Array]:
            root = inverse_root(self._pencil(predictor))
            inverse = root.mT @ root
            P, R, Q = inverse[:, :nx, :nx], inverse[:, :nx, nx:], inverse[:, nx:, nx:]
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
