"""Ridge regression, with penalties tuned by the marginal likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float, Real

from lpvjax.annotations import Scalar


class Moments(NamedTuple):
    """All that the regression of Y on Φ needs."""

    gram: Float[Array, "n n"]  # ΦᵀΦ
    cross: Float[Array, "n outputs"]  # ΦᵀY
    energy: Float[Array, " outputs"]  # the diagonal of YᵀY
    samples: Scalar

    @classmethod
    def of(cls, joint: Float[Array, "joint joint"], outputs: int, samples: Scalar) -> "Moments":
        """From the Gram matrix of [Φ Y]."""
        n = len(joint) - outputs
        return cls(joint[:n, :n], joint[:n, n:], jnp.diag(joint)[n:], samples)


def solve(moments: Moments, penalty: Float[Array, " n"]) -> Float[Array, "n outputs"]:
    """The W that minimises |Y − Φ W|² + Σⱼ penaltyⱼ |Wⱼ|²."""
    return cho_solve(cho_factor(moments.gram + jnp.diag(penalty), lower=True), moments.cross)


def tune(moments: Moments, features: Real[Array, "k n"], *, rounds: int) -> Float[Array, " k+1"]:
    """The h for which the penalties exp(h₀ + h₁ features₁ + …) make the data most likely.

    This is MacKay's fixed point, taken within that family: a weight's effective number of
    parameters should equal its penalty term in units of the noise. The slopes h₁… stay at or
    above zero.
    """
    design = jnp.concatenate([jnp.ones((1, features.shape[1])), features])
    eye = jnp.eye(len(moments.gram))
    size = jnp.diag(moments.gram).max() + 1e-100
    least = jnp.zeros(len(design)).at[0].set(jnp.log(1e-8 * size))
    most = jnp.full(len(design), 8.0).at[0].set(jnp.log(1e6 * size))

    def update(h: Array, _: None) -> tuple[Array, None]:
        penalty = jnp.exp(h @ design)
        root = jnp.linalg.cholesky(moments.gram + jnp.diag(penalty))
        inverse_root = solve_triangular(root, eye, lower=True)
        weights = inverse_root.T @ (inverse_root @ moments.cross)
        leftover = moments.energy - jnp.sum(weights * moments.cross, axis=0)
        noise = jnp.maximum(leftover, 1e-12 * moments.energy + 1e-200) / moments.samples
        effective = jnp.maximum(1 - penalty * jnp.sum(inverse_root**2, axis=0), 1e-12)
        spent = penalty * jnp.mean(weights**2 / noise[None], axis=1) + 1e-12

        def newton(new: Array, _: None) -> tuple[Array, None]:
            now = spent * jnp.exp((new - h) @ design)
            level = jnp.log(effective.sum() / now.sum())
            now = now * jnp.exp(level)
            slope = design @ (effective - now)
            moves = (new > least) | (slope > 0) | (jnp.arange(len(h)) == 0)
            curvature = (design * now[None]) @ design.T * jnp.outer(moves, moves)
            step = jnp.linalg.solve(curvature + 1e-3 * jnp.eye(len(h)), slope * moves)
            step /= jnp.maximum(1.0, jnp.abs(step @ design).max() / 3)
            return jnp.clip(new.at[0].add(level) + step, least, most), None

        return lax.scan(newton, h, length=8)[0], None

    return lax.scan(update, least.at[0].set(jnp.log(size / moments.samples)), length=rounds)[0]
