"""The normal equations on a CPU, from J in panels of a few columns.

Only the panels that a fit needs are computed. Their width fills whole vector registers, and the
product of two is small enough for one core, which leaves the others to other fits.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lpvjax.core.annotations import SameLibrary, Scalar
from lpvjax.estimation.pem.losses import Weights
from lpvjax.estimation.pem.sensitivity import (
    SUMMED,
    Memory,
    Rows,
    Trajectory,
    rows_of_chunk,
    sketch,
)
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.levenberg import Quadratic
from lpvjax.numerics.recursion import BLOCK
from lpvjax.numerics.trees import Tree
from lpvjax.records.chunks import Chunks

_LANES = 8
_WIDTH = 32

Panels = Float[Array, "panels rows width"]
Records = Int[Array, " blocks"]  # the one that each block of a chunk is in


class Columns(NamedTuple):
    """The entries of θ that are needed: the first `count` in this `order`. `place` is its inverse.

    They are values, so one program serves any choice of them.
    """

    order: Int[SameLibrary, " n"]
    place: Int[SameLibrary, " n"]
    count: Int[SameLibrary, ""]

    @classmethod
    def of(cls, is_needed: Bool[np.ndarray, " n"]) -> "Columns":
        order = np.argsort(~is_needed, stable=True)
        return cls(order, np.argsort(order), np.asarray(is_needed.sum()))


class _Part(NamedTuple):
    """Rows whose squares may count. A chunk has so many, which `of` makes from its J."""

    is_used: Scalar
    rows: int
    of: Callable[[Rows, Array], Array]


class _Sums(NamedTuple):
    """JᵀJ on and below its diagonal; and for each record, its rows of JᵀJ for x0, and its Jᵀε."""

    tiles: Float[Array, "panels panels width width"]
    border: Float[Array, "records panels nx width"]
    gradient: Float[Array, "records panels width"]


def normal_equations_in_panels(
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
    records: int,
    is_sketched: Scalar | None = None,
    columns: Columns | None = None,
) -> Quadratic:
    """With `columns`, they are right only in those. The columns of x0 lead the first panel."""
    n = len(predictor.theta)
    nx = run.states.shape[-1]
    _, time, ny = run.errors.shape
    width = _LANES * -(-max(min(nx + n, _WIDTH), nx) // _LANES)
    panels = -(-(nx + n) // width)
    order, place, count = columns or (np.arange(n), np.arange(n), n)
    spare = np.full(panels * width - nx - n, nx + n)
    layout = jnp.concatenate([n + np.arange(nx), order, spare]).reshape(panels, width)
    needed = (nx + count + width - 1) // width
    parts = _parts(weights, is_sketched, time * ny)

    def add_chunk(c: Array, chunk: Chunks, state: tuple) -> tuple:
        in_columns = rows_of_chunk(c, predictor, run, chunks, weights)

        def compute_panel(k: Array, state: tuple) -> tuple:
            sums, memories, kept = state
            memory, rows = in_columns(_get(memories, k), _get(layout, k))

            def keep(part: _Part, J: Panels) -> Panels:
                return _if(part.is_used, lambda J: _put(J, part.of(rows, c), k), J)

            sums = _add_gradient(sums, k, rows, chunk.record[0])
            return sums, _put(memories, memory, k), list(map(keep, parts, kept))

        sums, memories, kept = lax.fori_loop(0, needed, compute_panel, state)
        for part, J in zip(parts, kept, strict=True):
            add = functools.partial(_add_products, J=J, panels=needed, record=chunk.record[0])
            sums = _if(part.is_used, add, sums)
        return sums, memories, kept

    zeros = _Sums(
        tiles=jnp.zeros((panels, panels, width, width)),
        border=jnp.zeros((records, panels, nx, width)),
        gradient=jnp.zeros((records, panels, width)),
    )
    memories = jax.vmap(lambda: Memory.empty(nx, ny, width), axis_size=panels)()
    kept = [jnp.zeros((panels, part.rows, width)) for part in parts]
    return _in_order(chunks.fold(add_chunk, (zeros, memories, kept))[0], nx + place)


def _parts(weights: Weights, is_sketched: Scalar | None, rows: int) -> list[_Part]:
    """A program has code for all that it may use."""
    is_exact = True if is_sketched is None else jnp.logical_not(is_sketched)
    parts = [_Part(is_exact, rows, lambda rows, _: rows.plain(rows.J))]
    if weights.taps is not None:
        is_filtered = weights.taps.any() & is_exact
        parts.append(_Part(is_filtered, rows, lambda rows, _: rows.filtered(rows.J)))
    if is_sketched is not None:
        parts.append(_Part(is_sketched, rows // SUMMED, sketch))
    return parts


def _add_products(sums: _Sums, J: Panels, panels: Scalar, record: Records) -> _Sums:
    """Of the first so many panels."""
    nx = sums.border.shape[2]
    of_x0 = _get(J, 0)[:, :nx].T
    record_of_row = jnp.repeat(record, J.shape[1] // len(record))

    def add_panel(k: Array, sums: _Sums) -> _Sums:
        own = _get(J, k)
        transposed = lax.optimization_barrier(own.T)  # or the product takes a slow path

        def add_tile(j: Array, tiles: Array) -> Array:
            return _add(tiles, transposed @ _get(J, j), k, j)

        def add_border(r: Array, border: Array) -> Array:
            return _add(border, jnp.where(record_of_row[None] == r, of_x0, 0.0) @ own, r, k)

        return sums._replace(
            tiles=lax.fori_loop(0, k + 1, add_tile, sums.tiles),
            border=lax.fori_loop(record[0], record[-1] + 1, add_border, sums.border),
        )

    return lax.fori_loop(0, panels, add_panel, sums)


def _add_gradient(sums: _Sums, k: Array, rows: Rows, record: Records) -> _Sums:
    """Rows from before the chunk count to its first record."""
    slopes = rows.loss_gradient()
    J = rows.J.reshape(slopes.size, -1)
    earlier = len(slopes) - BLOCK * len(record)
    record_of_sample = jnp.pad(jnp.repeat(record, BLOCK), (earlier, 0), mode="edge")

    def add(r: Array, gradient: Array) -> Array:
        own = jnp.where(record_of_sample[:, None] == r, slopes, 0.0)
        return _add(gradient, own.ravel() @ J, r, k)

    return sums._replace(gradient=lax.fori_loop(record[0], record[-1] + 1, add, sums.gradient))


def _in_order(sums: _Sums, place: Int[SameLibrary, " n"]) -> Quadratic:
    """From the panels' columns to θ, whose entries are at these places."""
    records, panels, nx, width = sums.border.shape
    lower = jnp.tril(sums.tiles.swapaxes(1, 2).reshape(panels * width, panels * width))
    hessian = lower + jnp.tril(lower, -1).T
    gradient = sums.gradient.reshape(records, panels * width)
    rows = sums.border.swapaxes(1, 2).reshape(records, nx, panels * width)
    border = jnp.concatenate([rows[..., place], rows[..., :nx], gradient[:, :nx, None]], axis=2)
    return Quadratic(hessian[place][:, place], gradient.sum(axis=0)[place], border)


def _if(holds: Scalar, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """As a loop, which works in place. A `cond` would copy the state."""
    if holds is True:
        return step(state)
    return lax.fori_loop(0, jnp.asarray(holds, int), lambda _, state: step(state), state)


# JAX's own indexing checks its bounds, which takes more kernels than the arithmetic here does.
def _get(arrays: Tree, *index: Scalar) -> Tree:
    def get(array: Array) -> Array:
        shape = array.shape[len(index) :]
        sizes = (1,) * len(index) + shape
        part = lax.dynamic_slice(array, _corner(array, index), sizes, allow_negative_indices=False)
        return part.reshape(shape)

    return jax.tree.map(get, arrays)


def _put(arrays: Tree, values: Tree, *index: Scalar) -> Tree:
    def put(array: Array, value: Array) -> Array:
        value = value.reshape((1,) * len(index) + array.shape[len(index) :])
        corner = _corner(array, index)
        return lax.dynamic_update_slice(array, value, corner, allow_negative_indices=False)

    return jax.tree.map(put, arrays, values)


def _add(array: Array, value: Array, *index: Scalar) -> Array:
    return _put(array, _get(array, *index) + value, *index)


def _corner(array: Array, index: tuple[Scalar, ...]) -> list[Array]:
    return [jnp.asarray(k, int) for k in index + (0,) * (array.ndim - len(index))]
