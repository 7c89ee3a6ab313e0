"""Starting models by predictor-based subspace identification.

A long ARX model predicts the next outputs from the past. The directions of the past that matter
most to those predictions are the states, and the matrices follow from them by least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import SameLibrary
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.words import kron
from lpvjax.numerics import ridge
from lpvjax.records.chunks import Chunks, flat

# Modes whose frequencies are Δω apart show as two only in a window of some 2π / Δω samples.
_WINDOW, _LONG_WINDOW = 20, 128
MOST_REGRESSORS, TUNING_ROUNDS = 600, 3

_LEAST_STATES, HIGHEST_ORDER = 12, 40


class Subspace(NamedTuple):
    """A state sequence, reduced to its moments. The states are ordered by importance."""

    gram: Float[SameLibrary, "n n"]  # of μ ⊗ [x; u; 1; e], x⁺ and y
    singular_values: Float[SameLibrary, " states"]


def subspaces(chunks: Chunks, nx: int) -> Subspace:
    """Along a first axis: from the past of u and y alone; and with p, from that of μ ⊗ [u; y].

    Here and below, the chunks are centred and have their missing outputs filled in.
    """
    terms = 1 + chunks.samples.p.shape[2]
    uses = np.array([np.arange(terms) == 0, np.ones(terms, dtype=bool)])[:terms]
    return _subspaces(chunks, uses, nx, _WINDOW)


def long_subspace(chunks: Chunks, nx: int) -> Subspace:
    """Without p, from as long a past as is affordable."""
    found = _subspaces(chunks, np.ones((1, 1), dtype=bool), nx, _long_window(chunks))
    return jax.tree.map(lambda array: array[0], found)


def highest_order(chunks: Chunks) -> int:
    """That which the long past can show."""
    return min(HIGHEST_ORDER, _long_window(chunks) * chunks.y.shape[2] // 2)


def _long_window(chunks: Chunks) -> int:
    width = chunks.samples.u.shape[2] + chunks.y.shape[2] + 1
    return max(_WINDOW, min(_LONG_WINDOW, MOST_REGRESSORS // width))


def model_of(subspace: Subspace, order: Array, nx: int, nu: int, ny: int) -> Matrices:
    """Least squares on the first states. Those beyond the `order`, up to nx, stay at zero."""
    columns = nx + nu + 1 + ny
    inputs = len(subspace.gram) - nx - ny
    is_state = jnp.arange(nx) < order
    to_state = jnp.concatenate([is_state, np.ones(nu + 1 + ny, dtype=bool)])
    to_output = to_state & (np.arange(columns) < columns - ny)

    def regressed(is_used: Array) -> Array:
        is_used = jnp.tile(is_used, inputs // columns)
        gram = jnp.where(is_used[:, None], subspace.gram[:inputs], 0.0)
        own = jnp.where(is_used[None], gram[:, :inputs], 0.0)
        own += jnp.diag(1e-6 * own.diagonal() + 1e-12)
        return ridge.solve_definite(own, gram[:, inputs:]).reshape(-1, columns, nx + ny).mT

    of_state, of_output = lax.map(regressed, jnp.stack([to_state, to_output]))
    ends = [nx, nx + nu, nx + nu + 1]
    A, B, b, K = jnp.split(of_state[:, :nx] * is_state[None, :, None], ends, axis=2)
    C, D, d, _ = jnp.split(of_output[:, nx:], ends, axis=2)
    return Matrices(A, B, C, D, K, b, d)


def _subspaces(chunks: Chunks, uses: np.ndarray, nx: int, window: int) -> Subspace:
    """One for each row of `uses`, which says what terms of μ its regressions have."""
    shape = chunks.age.shape
    u, p, y = map(flat, (chunks.samples.u, chunks.samples.p, chunks.y))
    nu, ny, terms = u.shape[1], y.shape[1], uses.shape[1]
    mu = with_constant(p)[:, :terms]
    z = kron(mu, jnp.concatenate([u, y, mu[:, :1]], axis=1)).reshape(*shape, -1)
    present = kron(mu, jnp.concatenate([u, mu[:, :1]], axis=1))
    latest = jnp.concatenate([present, y], axis=1).reshape(*shape, -1)
    states = max(_LEAST_STATES, nx)
    window = max(window, -(-2 * states // ny))
    width = z.shape[2]
    pasts = window * width
    counts = chunks.weight.max(axis=2) > 0
    samples = counts.sum()

    def regressors(c: Array) -> Array:
        past = chunks.past(z, c, range(1, window + 1)).reshape(shape[1], pasts)
        return jnp.concatenate([past, latest[c]], axis=1)

    def add(c: Array, _: Chunks, joint: Array) -> Array:
        rows = jnp.where(counts[c][:, None], regressors(c), 0.0)
        return joint + rows.T @ rows

    size = pasts + latest.shape[2]
    whole = chunks.fold(add, jnp.zeros((size, size)))
    lag = np.r_[np.arange(window).repeat(width), np.zeros(present.shape[1])]
    term = np.r_[np.arange(pasts) % width // (nu + ny + 1), np.arange(terms).repeat(nu + 1)]
    features = np.stack([lag, term > 0])

    def one(is_used: Array) -> Subspace:
        is_regressor = jnp.concatenate([is_used[term], np.ones(ny, dtype=bool)])
        joint = jnp.where(is_regressor[:, None] & is_regressor[None], whole, 0.0)
        moments = ridge.Moments.of(joint, ny, samples)
        h = ridge.tune(moments, features, rounds=TUNING_ROUNDS)
        weights = ridge.solve(moments, jnp.exp(h[0] + h[1:] @ features))
        mean = joint[:pasts, pasts + nu] / samples
        covariance = joint[:pasts, :pasts] / samples - jnp.outer(mean, mean)
        to_state, values = _state_map(weights[:pasts], covariance, width, states)
        to_state = to_state[:, :nx]
        to_error = jnp.concatenate([-weights, np.eye(ny)])

        def add(c: Array, chunk: Chunks, gram: Array) -> Array:
            past = chunks.past(z, c, range(window + 1)).reshape(shape[1], -1)
            x, following = ((past[:, k : k + pasts] - mean[None]) @ to_state for k in (width, 0))
            e = jnp.concatenate([past[:, width:], latest[c]], axis=1) @ to_error
            mu = with_constant(chunk.samples.p[0])[:, :terms] * is_used[None]
            known = jnp.concatenate([x, chunk.samples.u[0], mu[:, :1], e], axis=1)
            rows = jnp.concatenate([kron(mu, known), following, latest[c][:, -ny:]], axis=1)
            rows = jnp.where(counts[c][:, None], rows, 0.0)
            return gram + rows.T @ rows

        columns = terms * (nx + nu + 1 + ny) + nx + ny
        return Subspace(chunks.fold(add, jnp.zeros((columns, columns))), values)

    return lax.map(one, jnp.asarray(uses))


def _state_map(weights: Array, covariance: Array, width: int, states: int) -> tuple[Array, Array]:
    """From the past to white states; and how much each adds to the predictions."""
    pasts = len(weights)
    # Row i predicts the output i steps ahead from the same past: the ARX weights, shifted by i.
    shifts = np.arange(0, pasts, width)[:, None] + np.arange(pasts)
    ahead = jnp.pad(weights, [(0, pasts), (0, 0)])[shifts].mT.reshape(-1, pasts)
    power, directions = jnp.linalg.eigh(ahead @ covariance @ ahead.T)
    values = jnp.sqrt(jnp.maximum(power[::-1][:states], 1e-14 * power[-1] + 1e-30))
    directions = directions[:, ::-1][:, :states]
    # Each library picks the signs of eigenvectors in its own way.
    signs = jnp.sign(np.cos(np.arange(len(power))) @ directions)
    return ahead.T @ directions * (signs / values)[None], values
