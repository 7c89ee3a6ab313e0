"""The prediction errors of a state-space model, and their normal equations, chunk by chunk."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.state_space.layout import Layout
from lpvjax.models.filters import frozen, plant
from lpvjax.models.words import kron
from lpvjax.numerics.gram import lower_gram, mirrored
from lpvjax.numerics.recursion import linear_scan, times


class Run(NamedTuple):
    """The predictor along the records.

    `growth` is the logarithm of the most that a change of x(0) has grown by a record's end.
    """

    states: Float[Array, "chunk time nx"]
    errors: Float[Array, "chunk time ny"]
    growth: Float[Array, ""]


def run_predictor(theta: Array, chunks: Chunks, layout: Layout, parallel: bool) -> Run:
    m, x0 = layout.unpack(theta)
    nx, stacked = layout.nx, plant(m)
    # The state's second column is a probe: it feels no signal, and so measures stability.
    driven = np.array([[1.0, 0.0]])
    probe = np.cos(np.arange(1.0, nx + 1)) / np.linalg.norm(np.cos(np.arange(1.0, nx + 1)))

    def step(x: Array, sample: tuple) -> tuple[Array, Array]:
        mu, u, y, seen = sample
        inputs = jnp.concatenate([u, jnp.ones(1)])[:, None] * driven
        both = times(frozen(stacked, mu), jnp.concatenate([x, inputs]))
        error = seen[:, None] * (y[:, None] * driven - both[nx:])
        held_in_padding = (1 - mu[0]) * x
        x_next = both[:nx] + times(frozen(m.K, mu), error) + held_in_padding
        return x_next, jnp.concatenate([x[:, 0], error[:, 0]])

    def advance(c: Array, carry: tuple) -> tuple:
        x, growth, worst, trajectory = carry
        begins = chunks.begins[c]
        worst = jnp.where(begins, jnp.maximum(worst, growth), worst)
        x = jnp.where(begins, jnp.stack([x0[chunks.record[c]], probe], axis=1), x)
        signals = chunks.mu[c], chunks.u[c], chunks.y[c], chunks.seen[c]
        x, part = linear_scan(step, x, signals, parallel=parallel)
        size = jnp.linalg.norm(lax.stop_gradient(x[:, 1]))
        x = x.at[:, 1].set(jnp.where(size > 0, x[:, 1] / (size + 1e-150), probe))
        growth = jnp.where(begins, 0.0, growth) + jnp.log(size + 1e-150)
        return x, growth, worst, trajectory.at[c].set(part)

    room = jnp.zeros((*chunks.y.shape[:2], nx + layout.ny))
    carry = jnp.zeros((nx, 2)), -jnp.inf, -jnp.inf, room
    _, growth, worst, trajectory = lax.fori_loop(0, chunks.count, advance, carry)
    return Run(trajectory[..., :nx], trajectory[..., nx:], jnp.maximum(worst, growth))


def normal_equations(
    theta: Float[Array, " n"],
    run: Run,
    chunks: Chunks,
    whitener: Float[Array, "ny ny"],
    layout: Layout,
    parallel: bool,
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """JᵀJ and Jᵀε of the whitened errors ε, where J = ∂ε/∂θ.

    The sensitivity X = ∂x/∂θ obeys the predictor's own recursion. With Y = ∂ŷ/∂θ,

        Y = C X + I ⊗ (μ ⊗ [x; u; 1])ᵀ,    X⁺ = A X − K Y + I ⊗ (μ ⊗ [x; u; 1; e])ᵀ,

    where each Kronecker term fills the columns of its own equation's parameters. X also has nx
    columns for the current record's x(0). Only one chunk of J exists at a time.
    """
    m, _ = layout.unpack(theta)
    nx, ny, size = layout.nx, layout.ny, layout.model_size
    widths = [np.prod(layout.state_shape[1:])] * nx + [np.prod(layout.output_shape[1:])] * ny
    owner = np.pad(np.repeat(np.eye(nx + ny), widths, axis=1), [(0, 0), (0, nx)])
    X0 = np.eye(nx, size + nx, size)

    def step(X: Array, sample: tuple) -> tuple[Array, Array]:
        F, K, WC, W, regressor = sample
        forcing = (owner[:nx] - times(K, owner[nx:])) * regressor[None]
        return times(F, X) + forcing, times(WC, X) + times(W, owner[nx:]) * regressor[None]

    def add_chunk(c: Array, carry: tuple) -> tuple:
        X, square, gradient = carry
        mu, seen, e = chunks.mu[c], chunks.seen[c][:, None, :], run.errors[c]
        known = jnp.concatenate([run.states[c], chunks.u[c], mu[:, :1]], axis=1)
        regressors = [kron(mu, jnp.concatenate([known, e], axis=1))] * nx + [kron(mu, known)] * ny
        regressor = jnp.concatenate([*regressors, jnp.zeros((len(mu), nx))], axis=1)
        W = whitener[None] * seen
        C, K = frozen(m.C, mu), frozen(m.K, mu) * seen
        samples = frozen(m.A, mu) - times(K, C), K, times(W, C), W, regressor
        X, Y = linear_scan(step, jnp.where(chunks.begins[c], X0, X), samples, parallel=parallel)
        Y = Y.reshape(-1, size + nx)
        product, slope = lower_gram(Y), -times(W, e[:, :, None]).ravel() @ Y
        at = size + nx * chunks.record[c]
        square = _add(square, product[:size, :size], 0, 0)
        square = _add(_add(square, product[size:, :size], at, 0), product[size:, size:], at, at)
        return X, square, _add(_add(gradient, slope[:size], 0), slope[size:], at)

    carry = jnp.asarray(X0), jnp.zeros((layout.size, layout.size)), jnp.zeros(layout.size)
    _, square, gradient = lax.fori_loop(0, chunks.count, add_chunk, carry)
    return mirrored(square), gradient


def _add(total: Array, block: Array, *corner: Array | int) -> Array:
    corner = tuple(jnp.asarray(index, dtype=int) for index in corner)
    return lax.dynamic_update_slice(
        total, lax.dynamic_slice(total, corner, block.shape) + block, corner
    )
