"""Gram matrices at little more than half the cost. XLA has no symmetric product of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Tiles = list[list[Float[Array, "_ _"]]]

# The matrix library works on this many columns at once, and narrower tiles would waste some.
_LANES, _TILE, _MOST_TILES = 16, 64, 4


def lower_tiles(J: Float[Array, "rows n"]) -> Tiles:
    """JᵀJ on and below the diagonal. A sum over many J is kept in this form, to save copies."""
    n = J.shape[1]
    count = int(np.clip(round(n / _TILE), 1, _MOST_TILES))
    edges = [_LANES * round(k * n / count / _LANES) for k in range(1, count)]
    bands = lax.optimization_barrier([band.T for band in jnp.split(J, edges, axis=1)])
    return [[band @ other.T for other in bands[: k + 1]] for k, band in enumerate(bands)]


def no_tiles(n: int) -> Tiles:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: lower_tiles(jnp.zeros((1, n)))))


def with_rows(tiles: Tiles, J: Float[Array, "rows n"]) -> Tiles:
    return jax.tree.map(jnp.add, tiles, lower_tiles(J))


def mirrored(tiles: Tiles) -> Float[Array, "n n"]:
    """The symmetric matrix that has these tiles."""
    rows = [row + [below[k].T for below in tiles[k + 1 :]] for k, row in enumerate(tiles)]
    return jnp.block(rows)


def gram(J: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    return mirrored(lower_tiles(J))
