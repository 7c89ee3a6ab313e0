"""Ridge regression, with penalties tuned by the marginal likelihood."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Real

from lpvjax.annotations import SameLibrary, Scalar, Tensor
from lpvjax.data.checks import namespace
from lpvjax.numerics.loops import repeated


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


def solve(moments: Moments, penalty: Float[Tensor, " n"]) -> Float[SameLibrary, "n outputs"]:
    """The W that minimises |Y − Φ W|² + Σⱼ penaltyⱼ |Wⱼ|²."""
    inverse_root = _inverse_root(moments, penalty)
    return inverse_root.T @ (inverse_root @ moments.cross)


def tune(
    moments: Moments, features: Real[Tensor, "k n"], *, rounds: int
) -> Float[SameLibrary, " k+1"]:
    """The h for which the penalties exp(h₀ + h₁ features₁ + …) make the data most likely.

    This is MacKay's fixed point, taken within that family: a weight's effective number of
    parameters should equal its penalty term in units of the noise. The slopes h₁… stay at or
    above zero.
    """
    xp = namespace(moments)
    design = xp.concat([xp.ones((1, features.shape[1])), features])
    size, first = moments.gram.diagonal().max() + 1e-100, np.arange(len(design)) == 0
    least, most = first * xp.log(1e-8 * size), xp.where(first, xp.log(1e6 * size), 8.0)

    def update(h: Tensor) -> Tensor:
        penalty = xp.exp(h @ design)
        inverse_root = _inverse_root(moments, penalty)
        weights = inverse_root.T @ (inverse_root @ moments.cross)
        leftover = moments.energy - xp.sum(weights * moments.cross, axis=0)
        noise = xp.maximum(leftover, 1e-12 * moments.energy + 1e-200) / moments.samples
        effective = xp.maximum(1 - penalty * xp.sum(inverse_root**2, axis=0), 1e-12)
        spent = penalty * xp.mean(weights**2 / noise[None], axis=1) + 1e-12

        def newton(new: Tensor) -> Tensor:
            now = spent * xp.exp((new - h) @ design)
            level = xp.log(effective.sum() / now.sum())
            now = now * xp.exp(level)
            slope = design @ (effective - now)
            moves = (new > least) | (slope > 0) | first
            curvature = (design * now[None]) @ design.T * xp.outer(moves, moves)
            step = xp.linalg.solve(curvature + 1e-3 * xp.eye(len(h)), slope * moves)
            step /= xp.maximum(1.0, xp.abs(step @ design).max() / 3)
            return xp.clip(new + first * level + step, least, most)

        return repeated(newton, h, 8)

    return repeated(update, first * xp.log(size / moments.samples), rounds)


def _inverse_root(moments: Moments, penalty: Tensor) -> Float[SameLibrary, "n n"]:
    from scipy.linalg.lapack import dtrtri

    xp = namespace(moments, penalty)
    root = xp.linalg.cholesky(moments.gram + xp.diag(penalty))
    if xp is np:
        return dtrtri(root, lower=True)[0]
    return jax.scipy.linalg.solve_triangular(root, xp.eye(len(root)), lower=True)
