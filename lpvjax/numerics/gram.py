"""Gram matrices at little more than half the cost. XLA has no symmetric product of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lpvjax.annotations import SameLibrary

Tiles = list[list[Float[Array, "_ _"]]]

# The matrix library works on this many columns at once, and narrower tiles would waste some.
_LANES, _TILE, _MOST_TILES = 16, 64, 4


class Columns(NamedTuple):
    """Those of J that are needed: the first `count` in this `order`. `place` is its inverse.

    They are values, so one program serves any choice of them.
    """

    order: Int[SameLibrary, " n"]
    place: Int[SameLibrary, " n"]
    count: Int[SameLibrary, ""]

    @classmethod
    def of(cls, is_needed: Bool[np.ndarray, " n"]) -> "Columns":
        order = np.argsort(~is_needed, kind="stable")
        return cls(order, np.argsort(order), np.asarray(is_needed.sum()))


def lower_tiles(J: Float[Array, "rows n"]) -> Tiles:
    """JᵀJ on and below the diagonal. A sum over many J is kept in this form, to save copies."""
    bands = lax.optimization_barrier([band.T for band in jnp.split(J, _edges(J.shape[1]), axis=1)])
    return [[band @ other.T for other in bands[: k + 1]] for k, band in enumerate(bands)]


def _edges(n: int) -> list[int]:
    count = int(np.clip(round(n / _TILE), 1, _MOST_TILES))
    return [_LANES * round(k * n / count / _LANES) for k in range(1, count)]


def no_tiles(n: int) -> Tiles:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: lower_tiles(jnp.zeros((1, n)))))


def with_rows(tiles: Tiles, J: Float[Array, "rows n"], columns: Columns | None = None) -> Tiles:
    """With `columns` the tiles are in their order, and those beyond the needed ones are skipped."""
    if columns is None or len(tiles) == 1:
        return jax.tree.map(jnp.add, tiles, lower_tiles(J))
    edges, transposed = _edges(J.shape[1]), lax.optimization_barrier(J.T)
    bands = lax.optimization_barrier([transposed[part] for part in jnp.split(columns.order, edges)])

    def row(k: int) -> list[Array]:
        def added() -> list[Array]:
            return [tile + bands[k] @ bands[j].T for j, tile in enumerate(tiles[k])]

        return lax.cond(columns.count > edges[k - 1], added, lambda: tiles[k]) if k else added()

    return [row(k) for k in range(len(tiles))]


def mirrored(tiles: Tiles, columns: Columns | None = None) -> Float[Array, "n n"]:
    """The symmetric matrix that has these tiles."""
    rows = [row + [below[k].T for below in tiles[k + 1 :]] for k, row in enumerate(tiles)]
    if columns is None or len(tiles) == 1:
        return jnp.block(rows)
    return jnp.block(rows)[columns.place][:, columns.place]


def gram(J: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    return mirrored(lower_tiles(J))
