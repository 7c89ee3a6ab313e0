"""Starting models by predictor-based subspace identification.

A long ARX model predicts the next outputs from the past. The directions of the past that matter
most to those predictions are the states, and the matrices follow from them by least squares.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.words import kron
from lpvjax.numerics import algebra
from lpvjax.records.chunks import Chunks, flat

# Modes whose frequencies are Δω apart show as two only in a window of some 2π / Δω samples.
_WINDOW = 20
_LONG_WINDOW = 128
MOST_REGRESSORS = 600
TUNING_ROUNDS = 3

_LEAST_STATES = 12
HIGHEST_ORDER = 40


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

    def regress(is_used: Array) -> Array:
        is_used = jnp.tile(is_used, inputs // columns)
        gram = jnp.where(is_used[:, None], subspace.gram[:inputs], 0.0)
        own = jnp.where(is_used[None], gram[:, :inputs], 0.0)
        own += jnp.diag(1e-6 * own.diagonal() + 1e-12)
        return algebra.solve_definite(own, gram[:, inputs:]).reshape(-1, columns, nx + ny).mT

    of_state, of_output = lax.map(regress, jnp.stack([to_state, to_output]))
    ends = [nx, nx + nu, nx + nu + 1]
    A, B, b, K = jnp.split(of_state[:, :nx] * is_state[None, :, None], ends, axis=2)
    C, D, d, _ = jnp.split(of_output[:, nx:], ends, axis=2)
    return Matrices(A, B, C, D, K, b, d)


def _subspaces(chunks: Chunks, uses: np.ndarray, nx: int, window: int) -> Subspace:
    """One for each row of `uses`, which says what terms of μ its regressions have."""
    u, p, y = map(flat, (chunks.samples.u, chunks.samples.p, chunks.y))
    mu = with_constant(p)[:, : uses.shape[1]]
    z = kron(mu, jnp.concatenate([u, mu[:, :1], y], axis=1))
    window = max(window, -(-2 * max(_LEAST_STATES, nx) // y.shape[1]))
    layout = _Layout(window, uses.shape[1], u.shape[1], y.shape[1])

    def add_lags(past: Array, joint: Array) -> Array:
        rows = past.reshape(len(past), -1)
        return joint + rows.T @ rows

    size = (window + 1) * z.shape[1]
    joint = chunks.fold_past(add_lags, jnp.zeros((size, size)), z, window)
    maps_for = functools.partial(_maps, joint, layout, _has_a_past(chunks), nx)
    maps, values = lax.map(maps_for, jnp.asarray(uses))

    def add_states(past: Array, grams: Array) -> Array:
        present = past[:, 0].reshape(len(past), layout.terms, -1)
        inputs, measured = jnp.split(present[:, 0], [layout.nu + 1], axis=1)

        def gram(estimates: Array, is_used: Tensor) -> Array:
            x, following, e = jnp.split(estimates, [nx, 2 * nx], axis=1)
            mu = present[:, :, layout.nu] * is_used[None]
            known = kron(mu, jnp.concatenate([x, inputs, e], axis=1))
            rows = jnp.concatenate([known, following, measured], axis=1)
            return rows.T @ rows

        estimates = jnp.einsum("tn,kne->kte", past.reshape(len(past), -1), maps)
        return grams + jax.vmap(gram)(estimates, uses)

    columns = layout.terms * (nx + layout.nu + 1 + layout.ny) + nx + layout.ny
    grams = chunks.fold_past(add_states, jnp.zeros((len(uses), columns, columns)), z, window)
    return Subspace(grams, values)


def _has_a_past(chunks: Chunks) -> Bool[Array, " ny"]:
    """Whether an output is mostly measured at neighbouring samples.

    If not, what was filled in before a measurement gives it away, and says nothing of the plant.
    """
    seen = flat(chunks.weight) > 0
    return 2 * (seen[1:] & seen[:-1]).sum(axis=0) > seen.sum(axis=0)


class _Layout(NamedTuple):
    """Of the columns μ ⊗ [u; 1; y] from lag 0 to the window's."""

    window: int
    terms: int
    nu: int
    ny: int


def _maps(
    joint: Array, layout: _Layout, has_past: Array, nx: int, is_used: Array
) -> tuple[Array, Array]:
    """What takes those columns to [x, x⁺, e], from their Gram matrix; and the singular values."""
    window, terms, nu, ny = layout
    lag, term, signal = np.indices((window + 1, terms, nu + 1 + ny)).reshape(3, -1)
    width = terms * (nu + 1 + ny)
    is_past_output = (lag > 0) & has_past[np.maximum(signal - nu - 1, 0)]
    is_regressor = is_used[term] & ((signal <= nu) | is_past_output)
    outputs = slice(nu + 1, nu + 1 + ny)
    samples = joint[nu, nu]
    moments = algebra.Moments(
        gram=jnp.where(is_regressor[:, None] & is_regressor[None], joint, 0.0),
        cross=jnp.where(is_regressor[:, None], joint[:, outputs], 0.0),
        energy=joint.diagonal()[outputs],
        samples=samples,
    )
    features = np.stack([np.maximum(lag - 1, 0), term > 0])
    h = algebra.tune(moments, features, rounds=TUNING_ROUNDS)
    weights = algebra.solve(moments, jnp.exp(h[0] + h[1:] @ features))

    mean = jnp.where(is_regressor, joint[:, nu], 0.0)[width:] / samples
    covariance = moments.gram[width:, width:] / samples - jnp.outer(mean, mean)
    to_state, values = _state_map(weights[width:], covariance, width, max(_LEAST_STATES, nx))
    to_state = to_state[:, :nx]
    centre = jnp.outer(np.arange(len(lag)) == nu, mean @ to_state)
    to_present = jnp.pad(to_state, [(width, 0), (0, 0)]) - centre
    to_following = jnp.pad(to_state, [(0, width), (0, 0)]) - centre
    to_error = np.eye(len(lag), ny, -nu - 1) - weights
    return jnp.concatenate([to_present, to_following, to_error], axis=1), values


def _state_map(weights: Array, covariance: Tensor, width: int, states: int) -> tuple[Array, Array]:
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
