"""Many small factorizations at once, without LAPACK.

On the CPU, JAX hands a large batch of LAPACK calls to its thread pool and blocks until they are
done. Two fits that do so at the same time can hold every thread of that pool, and wait for ever.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def inverse_root(M: Float[Array, "batch n n"]) -> Float[Array, "batch n n"]:
    """L⁻¹ for each M = L Lᵀ, by Gaussian elimination; with NaN unless M is positive definite."""
    n = M.shape[-1]

    def eliminate(k: Array, both: Array) -> Array:
        row = both[:, k] / both[:, k, k, None]
        below = jnp.where(jnp.arange(n)[None] > k, both[:, :, k], 0.0)
        return both - below[:, :, None] * row[:, None, :]

    both = jnp.concatenate([M, jnp.broadcast_to(jnp.eye(n), M.shape)], axis=2)
    both = lax.fori_loop(0, n, eliminate, both)
    return both[..., n:] / jnp.sqrt(both.diagonal(axis1=1, axis2=2))[..., None]
