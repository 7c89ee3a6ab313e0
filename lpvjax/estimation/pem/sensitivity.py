"""A predictor's errors along the records, and their normal equations, chunk by chunk."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.estimation.pem.losses import LAGS, Weights, filtered
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.gram import mirrored, no_tiles, with_rows
from lpvjax.numerics.levenberg import Quadratic
from lpvjax.numerics.recursion import times
from lpvjax.numerics.vectors import Tree
from lpvjax.records.chunks import BLOCK, Carry, Chunks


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


def fold_rows(
    add: Callable[[Array, Chunks, Array, Carry], Carry],
    start: Carry,
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
) -> Carry:
    """Go through [J_θ, J_x0, ε], (time, ny, columns), for the weighted and whitened errors ε.

    J is ∂ε, and x0 that of each sample's own record. Only one chunk of it exists at a time. If the
    loss also has the filtered errors, each chunk comes a second time, filtered.
    """

    def advance(c: Array, chunk: Chunks, carry: tuple) -> tuple:
        X, before, total = carry
        samples, age, weight = _only((chunk.samples, chunk.age, chunk.weight))
        W = weights.whitener[None] * jnp.sqrt(weight)[:, None, :]
        X, J = predictor.jacobian(X, run.states[c], samples, age <= 0, -W, chunks.parallel)
        rows = jnp.concatenate([J, times(W, run.errors[c][:, :, None])], axis=2)
        total = add(c, chunk, rows, total)
        if (taps := weights.taps) is None:
            return X, before, total

        def add_filtered() -> Carry:
            return add(c, chunk, filtered(taps, before, rows, chunks, c), total)

        return X, rows[-LAGS:], lax.cond(taps.any(), add_filtered, lambda: total)

    nx, ny = run.states.shape[-1], run.errors.shape[-1]
    X = jnp.zeros((nx, len(predictor.theta) + nx))
    before = jnp.zeros((LAGS, ny, X.shape[1] + 1))
    return chunks.fold(advance, (X, before, start))[2]


def normal_equations(
    predictor: AbstractPredictor, run: Trajectory, chunks: Chunks, weights: Weights, records: int
) -> Quadratic:
    """JᵀJ and Jᵀε, at a cost that is linear in the number of records."""
    n, nx = len(predictor.theta), run.states.shape[-1]
    columns, width = n + nx + 1, chunks.record.shape[1]

    def add(_: Array, chunk: Chunks, rows: Array, sums: tuple) -> tuple:
        blocks, first = rows.reshape(width, -1, columns), chunk.record[0, 0]
        # A chunk's records are neighbours, so their sums are one slice, which needs no scatter.
        is_own = first + np.arange(width)[:, None] == chunk.record
        own = jnp.tensordot(1.0 * is_own, blocks[..., n:-1].mT @ blocks, axes=1)
        own += lax.dynamic_slice_in_dim(sums[1], first, width)
        border = lax.dynamic_update_slice_in_dim(sums[1], own, first, axis=0)
        return with_rows(sums[0], rows.reshape(-1, columns)), border

    zeros = no_tiles(columns), jnp.zeros((records + width, nx, columns))
    tiles, border = fold_rows(add, zeros, predictor, run, chunks, weights)
    gram = mirrored(tiles)
    return Quadratic(gram[:n, :n], gram[-1, :n], border[:records])


def _only(tree: Tree) -> Tree:
    """The arrays of a single chunk, without their first axis."""
    return jax.tree.map(lambda array: array[0], tree)
