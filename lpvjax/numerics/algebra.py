"""Linear algebra that JAX lacks, or does too slowly for many small problems.

On the CPU, JAX hands a large batch of LAPACK calls to its thread pool and blocks until they are
done. Two fits that do so at the same time can hold every thread of that pool, and wait for ever.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int, Real

from lpvjax.core.annotations import Scalar, Tensor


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


# The matrix library works on this many columns at once, and narrower tiles would waste some.
_LANES = 16
_TILE = 64
_MOST_TILES = 4


def gram(J: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """JᵀJ, from the tiles on and below its diagonal."""
    n = J.shape[1]
    count = int(np.clip(round(n / _TILE), 1, _MOST_TILES))
    edges = [_LANES * round(k * n / count / _LANES) for k in range(1, count)]
    bands = lax.optimization_barrier([band.T for band in jnp.split(J, edges, axis=1)])
    tiles = [[band @ other.T for other in bands[: k + 1]] for k, band in enumerate(bands)]
    rows = [row + [below[k].T for below in tiles[k + 1 :]] for k, row in enumerate(tiles)]
    return jnp.block(rows)


def steady_gain(
    A: Float[np.ndarray, "nx nx"], C: Float[np.ndarray, "ny nx"], ratio: float
) -> Float[np.ndarray, "nx ny"]:
    """If the noise on each state has `ratio` times the variance of that on each output.

    It is zero if an unstable pole does not show in the outputs.
    """
    eye = np.eye(len(C))
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, ratio * np.eye(len(A)), eye)
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros(C.T.shape)
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + eye)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def dominant(H: Float[Array, "m n"], rank: int) -> tuple[Array, Array, Array]:
    """The first `rank` left singular vectors, all singular values, and the first right vectors.

    The derivative is that of the two subspaces, not of the vectors within them. It needs only a
    gap after the last kept singular value, where the SVD's own is infinite if any two coincide.
    """
    U, s, Vt = jnp.linalg.svd(H, full_matrices=False)
    return U[:, :rank], s, Vt[:rank].T


@dominant.defjvp
def _dominant_jvp(rank: int, values: tuple, tangents: tuple) -> tuple:
    (H,) = values
    (dH,) = tangents
    U, s, Vt = jnp.linalg.svd(H, full_matrices=False)
    kept = s[None, :rank]
    dropped = s[rank:, None]

    def turn(left: Array, right: Array, dH: Array) -> Array:
        inner = left.T @ dH @ right
        towards_dropped = (inner[rank:, :rank] * kept + inner.T[rank:, :rank] * dropped) / (
            kept**2 - dropped**2
        )
        outside = dH @ right[:, :rank] - left @ inner[:, :rank]
        return left[:, rank:] @ towards_dropped + outside / kept

    ds = jnp.einsum("mk,mn,kn->k", U, dH, Vt)
    return (U[:, :rank], s, Vt[:rank].T), (turn(U, Vt.T, dH), ds, turn(Vt.T, U, dH.T))


def spanning_rows(M: Float[Array, "m n"], rank: int, count: int) -> Int[Array, " count"]:
    """`count` rows of M, each adding the most volume within its dominant `rank` directions."""
    U, s, _ = jnp.linalg.svd(M, full_matrices=False)
    # Directions that M does not have are damped out, or rounding errors would pick the rows.
    rows = U[:, :rank] * (s / (s + 1e-9 * s[0] + 1e-300))[None, :rank]

    def pick(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        uncovered, taken = carry
        gain = jnp.sum(rows @ uncovered * rows, axis=1)
        best = jnp.argmax(jnp.where(taken, -1.0, gain))
        covered = uncovered @ rows[best]
        uncovered -= jnp.outer(covered, covered) / (1e-6 + gain[best])
        return (uncovered, taken.at[best].set(True)), best

    nothing = jnp.eye(rows.shape[1]), jnp.zeros(len(M), dtype=bool)
    return jnp.sort(lax.scan(pick, nothing, length=count)[1])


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
