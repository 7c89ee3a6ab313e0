"""JᵀJ and Jᵀε, at a cost that is linear in the number of records."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar
from lpvjax.estimation.pem.losses import Weights
from lpvjax.estimation.pem.sensitivity import Rows, Trajectory, fold_rows
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.blocks import BLOCK
from lpvjax.numerics.gram import Columns, Tiles, mirrored, no_tiles, with_rows
from lpvjax.numerics.levenberg import Quadratic
from lpvjax.records.chunks import FEW_RECORDS, Chunks

# A sketch of J adds up so many of its rows, and as many filtered ones, each with a random sign.
_SUMMED = 4

_ROWS_A_COLUMN = 8  # the least in a sketch
_SIGNS = 4096  # samples, after which the signs repeat


def can_sketch(values: Scalar, columns: int) -> bool:
    return bool(values >= _SUMMED * _ROWS_A_COLUMN * columns)


def normal_equations(
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
    records: int,
    is_sketched: Scalar | None = None,
    columns: Columns | None = None,
) -> Quadratic:
    """Jᵀε is always exact, so a descent has the same minima with a sketch.

    The JᵀJ of a sketch is right on average, and in every direction to about √(columns / rows).
    With `columns`, it is right only in those. The parallel form has no branch, and takes the same
    sketch unless `is_sketched` is None.
    """
    if chunks.parallel:
        return _in_one_product(predictor, run, chunks, weights, records, is_sketched is not None)
    n, nx = len(predictor.theta), run.states.shape[-1]
    blocks = chunks.record.shape[1]

    def add(c: Array, chunk: Chunks, rows: Rows, sums: tuple) -> tuple:
        tiles, border, gradient = sums

        def of(J: Array, tiles: Tiles, own: Array) -> tuple[Tiles, Array]:
            J = J.reshape(blocks, -1, n + nx)
            tiles = with_rows(tiles, J.reshape(-1, n + nx)[:, :n], columns)
            return tiles, own + J[..., n:].mT @ J

        def of_part(is_filtered: Array, sums: tuple) -> tuple[Tiles, Array]:
            return of(lax.cond(is_filtered, rows.filtered, rows.plain, rows.J), *sums)

        def exactly() -> tuple[Tiles, Array]:
            if rows.taps is None:
                return of(rows.J, tiles, none)
            return lax.fori_loop(0, 1 + rows.taps.any(), of_part, (tiles, none))

        none = jnp.zeros((blocks, nx, n + nx))
        if is_sketched is None:
            tiles, own = exactly()
        else:
            tiles, own = lax.cond(is_sketched, lambda: of(_sketch(rows, c), tiles, none), exactly)
        return tiles, *_with_gradients(border, gradient, own, rows, chunk)

    zeros = no_tiles(n), jnp.zeros((records + blocks, nx, n + nx + 1)), jnp.zeros(n + nx)
    tiles, border, gradient = fold_rows(add, zeros, predictor, run, chunks, weights)
    return Quadratic(mirrored(tiles, columns), gradient[:n], border[:records])


def _in_one_product(
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
    records: int,
    is_sketched: bool,
) -> Quadratic:
    """An accelerator gains nothing from tiles, which would only be more kernels."""
    nx = run.states.shape[-1]
    columns = len(predictor.theta) + nx
    blocks = chunks.record.shape[1]

    def add(c: Array, chunk: Chunks, rows: Rows, sums: tuple) -> tuple:
        hessian, border, gradient = sums
        own = jnp.zeros((blocks, nx, columns))
        if is_sketched:
            parts = [_sketch(rows, c)]
        elif rows.taps is None:
            parts = [rows.J]
        else:
            parts = [rows.plain(rows.J), rows.filtered(rows.J)]
        for part in parts:
            J = part.reshape(blocks, -1, columns)
            hessian += jnp.tensordot(J, J, axes=((0, 1), (0, 1)))
            own += J[..., -nx:].mT @ J
        return hessian, *_with_gradients(border, gradient, own, rows, chunk)

    no_border = jnp.zeros((records + min(blocks, records), nx, columns + 1))
    zeros = jnp.zeros((columns, columns)), no_border, jnp.zeros(columns)
    hessian, border, gradient = fold_rows(add, zeros, predictor, run, chunks, weights)
    return Quadratic(hessian[:-nx, :-nx], gradient[:-nx], border[:records])


def _with_gradients(
    border: Array,
    gradient: Array,
    own: Float[Array, "blocks nx columns"],
    rows: Rows,
    chunk: Chunks,
) -> tuple[Array, Array]:
    """The border and the gradient after a chunk, whose blocks have their `own` rows of JᵀJ."""
    blocks, nx, columns = own.shape
    pull = rows.pull()
    own = jnp.concatenate([own, _by_block(rows.J[..., -nx:] * pull[..., None], blocks)], axis=2)
    gradient += pull.ravel() @ rows.J.reshape(-1, columns)
    return _added_by_record(border, own, chunk.record[0]), gradient


def _sketch(rows: Rows, c: Array) -> Float[Array, "blocks rows ny columns"]:
    """Only rows of one block are added, which share their x0.

    Neighbours stay apart, since just the first few rows show the x0 of a fast mode.
    """
    time, ny, columns = rows.plain(rows.J).shape
    period = np.random.default_rng(0).choice([-1.0, 1.0], (2, _SIGNS, 1, 1))
    signs = jnp.asarray(period)[:, (c * time + jnp.arange(time)) % _SIGNS]

    def summed(J: Array) -> Array:
        parts = J.reshape(-1, _SUMMED, BLOCK // _SUMMED, ny, columns)
        return sum((parts[:, k] for k in range(1, _SUMMED)), parts[:, 0])

    def plain() -> Array:
        return summed(signs[0] * rows.plain(rows.J))

    def both() -> Array:
        return summed(signs[0] * rows.plain(rows.J) + signs[1] * rows.filtered(rows.J))

    return plain() if rows.taps is None else lax.cond(rows.taps.any(), both, plain)


def _by_block(terms: Float[Array, "longer ny nx"], blocks: int) -> Float[Array, "blocks nx 1"]:
    """The sum over each. Rows from before the chunk count to its first."""
    earlier, own = jnp.split(terms, [len(terms) - blocks * BLOCK])
    sums = own.reshape(blocks, -1, terms.shape[-1]).sum(axis=1)
    return (sums + jnp.eye(blocks, 1) * earlier.sum(axis=(0, 1))[None])[..., None]


def _added_by_record(border: Array, of_blocks: Array, record: Array) -> Array:
    """A chunk's records are neighbours, so the sums of a few are one slice and need no scatter.

    The border has room for that slice after its last record.
    """
    span = min(len(record), len(border) // 2)
    if span > FEW_RECORDS:
        return border.at[record].add(of_blocks, indices_are_sorted=True)
    is_own = record[0] + np.arange(span)[:, None] == record[None]
    sums = jnp.tensordot(1.0 * is_own, of_blocks, axes=1)
    sums += lax.dynamic_slice_in_dim(border, record[0], span)
    return lax.dynamic_update_slice_in_dim(border, sums, record[0], axis=0)
