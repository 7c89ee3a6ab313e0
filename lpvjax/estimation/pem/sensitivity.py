"""A predictor's errors along the records, and their derivatives, chunk by chunk."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.estimation.pem.losses import LAGS, Weights, is_complete
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.blocks import BLOCK
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.recursion import times
from lpvjax.numerics.vectors import Tree
from lpvjax.records.chunks import Carry, Chunks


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

    def pull(self) -> Float[Array, "longer ny"]:
        """The derivative of the loss by each error."""

        def both(errors: Array) -> tuple[Array, Array]:
            return self.plain(errors), self.filtered(errors[..., None])

        if self.taps is None:
            return self.errors
        return jax.linear_transpose(both, self.errors)(both(self.errors))[0]


def fold_rows(
    add: Callable[[Array, Chunks, Rows, Carry], Carry],
    start: Carry,
    predictor: AbstractPredictor,
    run: Trajectory,
    chunks: Chunks,
    weights: Weights,
) -> Carry:
    """Go through the Jacobian, of which only one chunk exists at a time."""

    def advance(c: Array, chunk: Chunks, carry: tuple) -> tuple:
        X, before, total = carry
        samples, age, weight = _only((chunk.samples, chunk.age, chunk.weight))
        W = weights.whitener[None] * jnp.sqrt(weight)[:, None, :]
        X, J = predictor.jacobian(X, run.states[c], samples, age <= 0, -W, chunks.parallel)
        own = J, times(W, run.errors[c][:, :, None])[..., 0]
        if weights.taps is None:
            return X, before, add(c, chunk, Rows(*own), total)
        J, errors = (jnp.concatenate(pair) for pair in zip(before, own, strict=True))
        rows = Rows(J, errors, weights.taps, is_complete(chunks, c))
        return X, tuple(part[-LAGS:] for part in own), add(c, chunk, rows, total)

    nx, ny = run.states.shape[-1], run.errors.shape[-1]
    X = jnp.zeros((nx, len(predictor.theta) + nx))
    before = jnp.zeros((LAGS, ny, X.shape[1])), jnp.zeros((LAGS, ny))
    return chunks.fold(advance, (X, before, start))[2]


def _only(tree: Tree) -> Tree:
    """The arrays of a single chunk, without their first axis."""
    return jax.tree.map(lambda array: array[0], tree)
