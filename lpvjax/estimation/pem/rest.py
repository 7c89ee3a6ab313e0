"""Records that begin at rest: their x0 is no unknown, but the model's own equilibrium."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import Tensor
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.batched import inverse_root
from lpvjax.numerics.levenberg import Quadratic


class Rest(eqx.Module):
    """What drove each record before it began, and whether it had settled. The step is affine."""

    before: Sample
    holds: Bool[Tensor, " records"]

    def states(self, predictor: AbstractPredictor, x0: Array) -> Float[Array, "records nx"]:
        forcing = jax.vmap(predictor.step)(0 * x0, self.before)[0]
        settled = (self._static_gain(predictor, x0) @ forcing[..., None])[..., 0]
        return jnp.where(self.holds[:, None], settled, x0)

    def tied(self, quadratic: Quadratic, predictor: AbstractPredictor, x0: Array) -> Quadratic:
        """The model along δx0 = G δθ, with a border whose best δx0 is just that."""

        def step(theta: Array) -> Array:
            return jax.vmap(predictor.at(theta).step)(x0, self.before)[0]

        n, holds = len(predictor.theta), self.holds[:, None, None]
        G = holds * (self._static_gain(predictor, x0) @ jax.jacfwd(step)(predictor.theta))
        cross, own, gradient = jnp.split(quadratic.border, [n, n + x0.shape[1]], axis=2)
        weight = (1 + jnp.trace(own, axis1=1, axis2=2))[:, None, None]
        half = jnp.einsum("rxn,rxm->nm", G, cross + (own @ G + weight * G) / 2)
        eye = jnp.broadcast_to(jnp.eye(x0.shape[1]), own.shape)
        return Quadratic(
            quadratic.hessian + half + half.T,
            quadratic.gradient + jnp.einsum("rxn,rx->n", G, gradient[..., 0]),
            jnp.where(
                holds, weight * jnp.concatenate([-G, eye, 0 * gradient], 2), quadratic.border
            ),
        )

    def _static_gain(
        self, predictor: AbstractPredictor, x0: Array
    ) -> Float[Array, "records nx nx"]:
        """(I − A)⁻¹, which stays finite for an integrator."""
        eye = jnp.eye(x0.shape[1])[None]
        M = eye - jax.vmap(jax.jacfwd(predictor.step))(x0, self.before)[0]
        root = inverse_root(M.mT @ M + 1e-15 * eye)
        return root.mT @ root @ M.mT
