"""Starting models, from the scaled records alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import Tensor
from lpvjax.errors import DataError
from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.models import words
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import matrices
from lpvjax.models.words import kron
from lpvjax.numerics import ridge
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.gram import lower_gram, mirrored
from lpvjax.realization.ho_kalman import ho_kalman

# Modes whose frequencies are Δω apart show as two only in a window of some 2π / Δω samples.
_WINDOW, _LONG_WINDOW = 20, 128
_MOST_REGRESSORS = 600
_ROUNDS = 3

Columns = Callable[[Array, Array, Array, Array], list[Array]]


def _gram(
    chunks: Chunks, history: int, columns: Columns, *, to_the_end: bool = True
) -> tuple[Array, Array]:
    """The Gram matrix of `columns(μ, u, y, age)` over the samples that count, and their number.

    `columns` gets a chunk's signals with `history` earlier samples before them, and returns the
    chunk's rows. Lags beyond a sample's age lie in another record.
    """

    def rows(c: Array) -> tuple[Array, Array]:
        p, u, y = (
            jnp.concatenate([signal[c - 1, -history:], signal[c]])
            for signal in (chunks.samples.p, chunks.samples.u, chunks.y)
        )
        counts = chunks.weight[c].max(axis=1) * (to_the_end | ~chunks.ends[c])
        block = jnp.concatenate(columns(with_constant(p), u, y, chunks.age[c]), axis=1)
        return block * counts[:, None], counts.sum()

    def add_chunk(c: Array, _: Chunks, sums: tuple) -> tuple[Array, Array]:
        block, count = rows(c)
        return sums[0] + lower_gram(block), sums[1] + count

    width = jax.eval_shape(rows, 0)[0].shape[1]
    lower, samples = chunks.fold(add_chunk, (jnp.zeros((width, width)), jnp.zeros(())))
    return mirrored(lower), samples


def _sizes(chunks: Chunks) -> tuple[int, int, int]:
    """Those of μ, u and y."""
    return 1 + chunks.samples.p.shape[2], chunks.samples.u.shape[2], chunks.y.shape[2]


def max_start(chunks: Chunks, nx: int) -> Matrices | None:
    """A short MAX model, realized by Ho-Kalman; None if a short one cannot show nx states."""
    letters, nu, _ = _sizes(chunks)
    sizes = {nb: nu * words.count(letters, range(nb + 1)) for nb in range(2, 2 * nx + 3)}
    nb = max((nb for nb, size in sizes.items() if 0 < size <= _MOST_REGRESSORS), default=0)
    try:
        return jax.device_get(_realized_max(chunks, nx, nb)) if nb else None
    except DataError:
        return None


@compiled
def _realized_max(chunks: Chunks, nx: int, nb: int) -> Matrices:
    letters, nu, ny = _sizes(chunks)
    lags = range(nb + 1)
    features = np.repeat(words.lag_and_degree(letters, lags), nu, axis=1)

    def columns(mu: Array, u: Array, y: Array, age: Array) -> list[Array]:
        return [words.regressors(mu, u, lags)[nb:] * (age[:, None] >= features[:1]), y[nb:]]

    joint, samples = _gram(chunks, nb, columns)
    moments = ridge.Moments.of(joint, ny, samples)
    h = ridge.tune(moments, jnp.asarray(features), rounds=_ROUNDS)
    process = ridge.solve(moments, jnp.exp(h[0] + h[1:] @ features)).reshape(-1, nu, ny).mT
    return matrices(ho_kalman(LPVMAX(process=process, np=letters - 1, nb=nb), nx).model)


class Subspace(NamedTuple):
    """A state sequence by predictor-based subspace identification, reduced to its moments.

    The states are ordered by importance, so one `Subspace` gives a start of any order up to
    `len(singular_values)`.
    """

    gram: Float[np.ndarray, "n n"]  # of μ ⊗ [x; u; 1; e], x⁺ and y
    singular_values: Float[np.ndarray, " states"]

    def start(self, nx: int, nu: int, ny: int, *, scheduled: bool) -> Matrices:
        """Least squares on the first nx states. Unless `scheduled`, the p terms stay at zero."""
        states = len(self.singular_values)
        targets = len(self.gram) - states - ny
        places = np.arange(targets).reshape(-1, states + nu + 1 + ny)
        places = np.delete(places, np.s_[nx:states], axis=1)

        def regress(regressors: np.ndarray, outputs: np.ndarray) -> np.ndarray:
            used = regressors[: None if scheduled else 1].ravel()
            gram = self.gram[np.ix_(used, used)]
            gram = gram + np.diag(1e-6 * gram.diagonal() + 1e-12)
            weights = np.zeros((regressors.size, len(outputs)))
            weights[: len(used)] = np.linalg.solve(gram, self.gram[np.ix_(used, outputs)])
            return weights.reshape(*regressors.shape, -1).mT

        A, B, b, K = np.split(regress(places, targets + np.arange(nx)), [nx, nx + nu, -ny], axis=2)
        C, D, d = np.split(regress(places[:, :-ny], np.arange(-ny, 0)), [nx, -1], axis=2)
        return Matrices(A, B, C, D, K, b, d)


def subspace(chunks: Chunks, nx: int, *, scheduled: bool, long: bool = False) -> Subspace:
    """The states that a long ARX predictor implies: time-invariant, or on past μ ⊗ [u; y]."""
    states = max(12, nx)  # orders up to 12 share one program
    letters, nu, ny = _sizes(chunks)
    longest = min(_LONG_WINDOW, _MOST_REGRESSORS // (letters * (nu + ny + 1))) * long
    window = min(max(_WINDOW, longest, -(-2 * states // ny)), chunks.y.shape[1] - 1)
    return Subspace(*jax.device_get(_subspace(chunks, np.asarray(scheduled), states, window)))


@compiled
def _subspace(chunks: Chunks, scheduled: Tensor, states: int, window: int) -> tuple[Array, Array]:
    length, (letters, nu, ny) = chunks.y.shape[1], _sizes(chunks)
    width = letters * (nu + ny + 1)  # of one lag
    pasts = window * width

    def split(mu: Array, u: Array, y: Array, age: Array) -> tuple[Array, Array]:
        """The past of each sample and of the one after the chunk; and each sample's present."""
        z = kron(mu, jnp.concatenate([u, y, mu[:, :1]], axis=1))
        past = z[np.arange(length + 1)[:, None] + np.arange(window)[None, ::-1]]
        past *= (jnp.append(age, age[-1] + 1)[:, None] > np.arange(window)[None])[..., None]
        return past.reshape(-1, pasts), kron(mu, jnp.concatenate([u, mu[:, :1]], axis=1))[window:]

    def arx(mu: Array, u: Array, y: Array, age: Array) -> list[Array]:
        past, present = split(mu, u, y, age)
        return [past[:-1], present, y[window:]]

    joint, samples = _gram(chunks, window, arx)
    lag = np.r_[np.repeat(np.arange(window), width), np.zeros(letters * (nu + 1))]
    is_p_term = np.r_[np.arange(pasts) % width > nu + ny, np.arange(letters * (nu + 1)) > nu]
    used = jnp.append(scheduled | ~is_p_term, jnp.ones(ny))
    moments = ridge.Moments.of(joint * jnp.outer(used, used), ny, samples)
    features = jnp.stack([lag, is_p_term])
    h = ridge.tune(moments, features, rounds=_ROUNDS)
    weights = ridge.solve(moments, jnp.exp(h[0] + h[1:] @ features))

    # Row i predicts the output i steps ahead from the same past: the ARX weights, shifted by i.
    padded = jnp.pad(weights[:pasts].T, [(0, 0), (0, pasts)])
    ahead = jnp.concatenate([padded[:, i * width : i * width + pasts] for i in range(window)])
    mean = joint[:pasts, pasts + nu] / samples
    covariance = joint[:pasts, :pasts] / samples - jnp.outer(mean, mean)
    power, directions = jnp.linalg.eigh(ahead @ covariance @ ahead.T)
    values = jnp.sqrt(jnp.maximum(power[::-1][:states], 1e-14 * power[-1] + 1e-30))
    to_state = ahead.T @ directions[:, ::-1][:, :states] / values[None]

    def state_space(mu: Array, u: Array, y: Array, age: Array) -> list[Array]:
        past, present = split(mu, u, y, age)
        x = past @ to_state - (mean @ to_state)[None]
        mu, u, y = mu[window:], u[window:], y[window:]
        e = y - past[:-1] @ weights[:pasts] - present @ weights[pasts:]
        return [kron(mu, jnp.concatenate([x[:-1], u, mu[:, :1], e], axis=1)), x[1:], y]

    return _gram(chunks, window, state_space, to_the_end=False)[0], values
