"""Stability by construction: ‖A(v)‖₂ < 1 at the vertices v of a polytope of μ.

The state basis is free, so this is quadratic stability, with the identity as Lyapunov matrix.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Tensor
from lpvjax.estimation.pem.objective import AbstractPenalty
from lpvjax.models.linear import LinearPredictor, frozen
from lpvjax.numerics.batched import inverse_root

# A step is cut short to one of these shares, so that it goes at most so far towards the boundary.
_SHARES, _TO_THE_BOUNDARY = 2.0 ** -np.arange(10), 0.8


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


def barrier_cost(vertices: np.ndarray, A: np.ndarray) -> float:
    """For a unit weight, without a compiled program; infinite outside the barrier."""
    sizes = np.linalg.svd(np.tensordot(vertices, A, axes=1), compute_uv=False)
    return float(-np.log1p(-(sizes**2)).sum(axis=1).mean()) if sizes.max() < 1 else np.inf
