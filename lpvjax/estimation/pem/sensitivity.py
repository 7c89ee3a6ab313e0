"""A predictor's errors along the records, their derivatives, and JᵀJ, chunk by chunk."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lpvjax.core.annotations import SameLibrary, Scalar, Tensor
from lpvjax.estimation.pem.losses import LAGS, Weights, is_complete, since
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.levenberg import Quadratic
from lpvjax.numerics.recursion import BLOCK, sensitivity_scan, times
from lpvjax.numerics.trees import Tree
from lpvjax.records.chunks import FEW_RECORDS, Carry, Chunks


class Trajectory(NamedTuple):
    """A predictor along the records. The errors are zero where they have no weight.

    `growth` is the logarithm of the most that a change of x0 has grown by its record's end.
    """

    states: Float[SameLibrary, "*time nx"]
    errors: Float[SameLibrary, "*time ny"]
    growth: Float[SameLibrary, ""]


def probe(nx: int) -> Float[np.ndarray, " nx"]:
    """A unit vector in no special direction."""
    return np.cos(np.arange(1.0, nx + 1)) / np.linalg.norm(np.cos(np.arange(1.0, nx + 1)))


@compiled
def trajectory(
    predictor: AbstractPredictor, x0: Float[Tensor, "records nx"], chunks: Chunks
) -> Trajectory:
    # The state's second column is a probe: a small change of x0, carried along to first order.
    nx = x0.shape[1]

    def step(columns: Array, inputs: tuple) -> tuple[Array, Array]:
        sample, begins, first = inputs
        x, change = jnp.where(begins, jnp.stack([first, probe(nx)]), columns.T)
        (x_next, y_hat), (change, _) = jax.jvp(lambda x: predictor.step(x, sample), [x], [change])
        change = change if predictor.is_probed else jnp.zeros(nx)
        return jnp.stack([x_next, change], axis=1), jnp.concatenate([x, change, y_hat])

    def advance(c: Array, chunk: Chunks, carry: tuple) -> tuple:
        columns, largest, states, errors = carry
        inputs = chunk.samples, chunk.age <= 0, jnp.repeat(x0[chunk.record], BLOCK, axis=1)
        columns, run = predictor.scan(step, columns, _only(inputs), chunks.parallel)
        x, change, y_hat = jnp.split(run, [nx, 2 * nx], axis=1)
        largest = jnp.maximum(largest, jnp.where(chunk.ends[0], (change**2).sum(axis=1), 0).max())
        error = jnp.where(chunk.weight[0] > 0, chunk.y[0] - y_hat, 0.0)
        return columns, largest, states.at[c].set(x), errors.at[c].set(error)

    start = jnp.zeros((nx, 2)), 0.0, jnp.zeros((*chunks.age.shape, nx)), jnp.zeros(chunks.y.shape)
    _, largest, states, errors = chunks.fold(advance, start)
    growth = jnp.log(lax.stop_gradient(largest)) / 2
    return Trajectory(states, errors, jnp.where(jnp.isnan(growth), jnp.inf, growth))


class Rows(NamedTuple):
    """∂ε/∂[θ, x0] and ε along one chunk, for the weighted and whitened errors ε.

    x0 is that of each sample's own record. If the loss has a filter, the rows that it needs of the
    chunk before come first, and `counts` says where the filtered error does.
    """

    J: Float[Array, "longer ny columns"]
    errors: Float[Array, "longer ny"]
    taps: Float[Array, "window ny"] | None = None
    counts: Bool[Array, "time ny"] | None = None

    def plain(self, signal: Array) -> Array:
        return signal if self.taps is None else signal[LAGS:]

    def filtered(self, signal: Float[Array, "longer ny n"]) -> Float[Array, "time ny n"]:
        assert self.taps is not None and self.counts is not None
        time = len(self.counts)
        total = sum(tap[None, :, None] * signal[k : k + time] for k, tap in enumerate(self.taps))
        return jnp.where(self.counts[..., None], total, 0.0)

    def loss_gradient(self) -> Float[Array, "longer ny"]:
        """The derivative of the loss by each error."""

        def both(errors: Array) -> tuple[Array, Array]:
            return self.plain(errors), self.filtered(errors[..., None])

        if self.taps is None:
            return self.errors
        return jax.linear_transpose(both, self.errors)(both(self.errors))[0]


class Memory(NamedTuple):
    """What some columns take from one chunk to the next: ∂x/∂[θ, x0], and the last rows of J."""

    X: Float[Array, "*panels nx columns"]
    J: Float[Array, "*panels lags ny columns"]

    @classmethod
    def empty(cls, nx: int, ny: int, columns: int) -> "Memory":
        return cls(jnp.zeros((nx, columns)), jnp.zeros((LAGS, ny, columns)))


def rows_of_chunk(
    c: Array, predictor: AbstractPredictor, run: Trajectory, chunks: Chunks, weights: Weights
) -> Callable[[Memory, Int[Tensor, " columns"]], tuple[Memory, Rows]]:
    """A function that gives them in any columns. What all columns share is computed once."""
    samples, age = jax.tree.map(lambda a: jnp.asarray(a)[c], (chunks.samples, chunks.age))
    W = weights.whitener[None] * jnp.sqrt(jnp.asarray(chunks.weight)[c])[:, None, :]
    recursion = predictor.sensitivity(run.states[c], samples, -W)
    of_x0 = len(predictor.theta) + np.arange(run.states.shape[-1])
    if weights.taps is None:
        errors = run.errors[c] * jnp.sqrt(jnp.asarray(chunks.weight)[c])
        counts = None
    else:
        errors = since(run.errors, c) * jnp.sqrt(since(chunks.weight, c))
        counts = is_complete(chunks, c)
    errors = times(errors, weights.whitener.T)

    def in_columns(memory: Memory, columns: Int[Tensor, " columns"]) -> tuple[Memory, Rows]:
        step, along = recursion(columns)
        fresh = jnp.where(of_x0[:, None] == columns[None], 1.0, 0.0)
        X, J = sensitivity_scan(step, memory.X, fresh, along, age <= 0, parallel=chunks.parallel)
        longer = J if weights.taps is None else jnp.concatenate([memory.J, J])
        return Memory(X, J[-LAGS:]), Rows(longer, errors, weights.taps, counts)

    return in_columns


def fold_rows(
    add: Callable[[Array, Chunks, Rows, Carry], Carry],
    start: Carry,
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
) -> Carry:
    """Go through the Jacobian, of which only one chunk exists at a time."""

    nx = run.states.shape[-1]
    ny = run.errors.shape[-1]
    columns = np.arange(len(predictor.theta) + nx)

    def advance(c: Array, chunk: Chunks, carry: tuple) -> tuple:
        memory, total = carry
        memory, rows = rows_of_chunk(c, predictor, run, chunks, weights)(memory, columns)
        return memory, add(c, chunk, rows, total)

    return chunks.fold(advance, (Memory.empty(nx, ny, len(columns)), start))[1]


def _only(tree: Tree) -> Tree:
    """The arrays of a single chunk, without their first axis."""
    return jax.tree.map(lambda array: array[0], tree)


# A sketch of J adds up so many of its rows, and as many filtered ones, each with a random sign.
SUMMED = 4

_ROWS_A_COLUMN = 8  # the least in a sketch
_SIGNS = 4096  # samples, after which the signs repeat


def can_sketch(values: Scalar, columns: int) -> bool:
    return bool(values >= SUMMED * _ROWS_A_COLUMN * columns)


def normal_equations(
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
    records: int,
    *,
    is_sketched: bool = False,
) -> Quadratic:
    """By one product for each chunk, which suits an accelerator or a trace, and has derivatives."""
    nx = run.states.shape[-1]
    columns = len(predictor.theta) + nx
    blocks = chunks.record.shape[1]

    def add(c: Array, chunk: Chunks, rows: Rows, sums: tuple) -> tuple:
        hessian, border, gradient = sums
        own = jnp.zeros((blocks, nx, columns))
        if is_sketched:
            parts = [sketch(rows, c)]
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
    slopes = rows.loss_gradient()
    own = jnp.concatenate([own, _by_block(rows.J[..., -nx:] * slopes[..., None], blocks)], axis=2)
    gradient += slopes.ravel() @ rows.J.reshape(-1, columns)
    return _added_by_record(border, own, chunk.record[0]), gradient


def sketch(rows: Rows, c: Array) -> Float[Array, "blocks rows ny columns"]:
    """Fewer rows, whose JᵀJ is right on average, and in every direction to √(columns / rows).

    Jᵀε is always exact, so a descent has the same minima. Only rows of one block are added, which
    share their x0. Neighbours stay apart, since just the first few show the x0 of a fast mode.
    """
    time, ny, columns = rows.plain(rows.J).shape
    period = np.random.default_rng(0).choice([-1.0, 1.0], (2, _SIGNS, 1, 1))
    signs = jnp.asarray(period)[:, (c * time + jnp.arange(time)) % _SIGNS]

    def sum_rows(J: Array) -> Array:
        parts = J.reshape(-1, SUMMED, BLOCK // SUMMED, ny, columns)
        return sum((parts[:, k] for k in range(1, SUMMED)), parts[:, 0])

    def plain() -> Array:
        return sum_rows(signs[0] * rows.plain(rows.J))

    def both() -> Array:
        return sum_rows(signs[0] * rows.plain(rows.J) + signs[1] * rows.filtered(rows.J))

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
