"""Ridge regression, with penalties tuned by the marginal likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Real

from lpvjax.annotations import Scalar, Tensor


class Moments(NamedTuple):
    """All that the regression of Y on Φ needs."""

    gram: Float[Tensor, "n n"]  # ΦᵀΦ
    cross: Float[Tensor, "n outputs"]  # ΦᵀY
    energy: Float[Tensor, " outputs"]  # the diagonal of YᵀY
    samples: Scalar

    @classmethod
    def of(cls, joint: Float[Tensor, "joint joint"], outputs: int, samples: Scalar) -> "Moments":
        """From the Gram matrix of [Φ Y]."""
        n = len(joint) - outputs
        return cls(joint[:n, :n], joint[:n, n:], joint.diagonal()[n:], samples)


def solve(moments: Moments, penalty: Float[Array, " n"]) -> Float[Array, "n outputs"]:
    """The W that minimises |Y − Φ W|² + Σⱼ penaltyⱼ |Wⱼ|²."""
    return cho_solve((_root(moments, penalty), True), moments.cross)


def tune(moments: Moments, features: Real[Tensor, "k n"], *, rounds: int) -> Float[Array, " k+1"]:
    """The h for which the penalties exp(h₀ + h₁ features₁ + …) make the data most likely.

    This is MacKay's fixed point, taken within that family: a weight's effective number of
    parameters should equal its penalty term in units of the noise. The slopes h₁… stay at or
    above zero.
    """
    design = jnp.concatenate([jnp.ones((1, features.shape[1])), features])
    size = moments.gram.diagonal().max() + 1e-100
    first = np.arange(len(design)) == 0
    least = first * jnp.log(1e-8 * size)
    most = jnp.where(first, jnp.log(1e6 * size), 8.0)

    def update(_: Array, h: Array) -> Array:
        penalty = jnp.exp(h @ design)
        inverse_root = solve_triangular(_root(moments, penalty), jnp.eye(len(penalty)), lower=True)
        weights = inverse_root.T @ (inverse_root @ moments.cross)
        leftover = moments.energy - jnp.sum(weights * moments.cross, axis=0)
        noise = jnp.maximum(leftover, 1e-12 * moments.energy + 1e-200) / moments.samples
        effective = jnp.maximum(1 - penalty * jnp.sum(inverse_root**2, axis=0), 1e-12)
        spent = penalty * jnp.mean(weights**2 / noise[None], axis=1) + 1e-12

        def newton(_: Array, new: Array) -> Array:
            now = spent * jnp.exp((new - h) @ design)
            level = jnp.log(effective.sum() / now.sum())
            now = now * jnp.exp(level)
            slope = design @ (effective - now)
            moves = (new > least) | (slope > 0) | first
            curvature = (design * now[None]) @ design.T * jnp.outer(moves, moves)
            step = solve_definite(curvature + 1e-3 * np.eye(len(h)), slope * moves)
            step /= jnp.maximum(1.0, jnp.abs(step @ design).max() / 3)
            return jnp.clip(new + first * level + step, least, most)

        return lax.fori_loop(0, 8, newton, h)

    return lax.fori_loop(0, rounds, update, first * jnp.log(size / moments.samples))


def solve_definite(matrix: Float[Array, "n n"], right: Tensor) -> Array:
    return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)


def _root(moments: Moments, penalty: Array) -> Float[Array, "n n"]:
    return lax.linalg.cholesky(jnp.diag(penalty) + moments.gram, symmetrize_input=False)
