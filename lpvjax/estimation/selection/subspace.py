"""Starting models by predictor-based subspace identification.

It is linear algebra on a portion of the data, done once: NumPy has it over before XLA has compiled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.words import kron
from lpvjax.numerics import ridge
from lpvjax.records.chunks import Chunks

# Modes whose frequencies are Δω apart show as two only in a window of some 2π / Δω samples.
_WINDOW, _LONG_WINDOW = 20, 128
MOST_REGRESSORS, TUNING_ROUNDS = 600, 3

_LEAST_STATES, HIGHEST_ORDER = 12, 40
_ROWS = 1024  # of regressors at a time


class Subspace(NamedTuple):
    """A state sequence, reduced to its moments.

    The states are ordered by importance, so one `Subspace` gives a start of any order up to
    `len(singular_values)`.
    """

    gram: Float[np.ndarray, "n n"]  # of μ ⊗ [x; u; 1; e], x⁺ and y
    singular_values: Float[np.ndarray, " states"]

    def start(self, zeros: Matrices) -> Matrices:
        """Least squares on as many states as `zeros` has. Terms that μ lacks stay at zero."""
        (terms, nx, nu), ny, states = zeros.B.shape, zeros.C.shape[1], len(self.singular_values)
        targets = len(self.gram) - states - ny
        places = np.arange(targets).reshape(-1, states + nu + 1 + ny)
        places = np.delete(places, np.s_[nx:states], axis=1)

        def regress(regressors: np.ndarray, outputs: np.ndarray) -> np.ndarray:
            used = regressors.ravel()
            gram = self.gram[np.ix_(used, used)]
            gram = gram + np.diag(1e-6 * gram.diagonal() + 1e-12)
            weights = np.zeros((terms * regressors.shape[1], len(outputs)))
            weights[: len(used)] = np.linalg.solve(gram, self.gram[np.ix_(used, outputs)])
            return weights.reshape(terms, -1, len(outputs)).mT

        A, B, b, K = np.split(regress(places, targets + np.arange(nx)), [nx, nx + nu, -ny], axis=2)
        C, D, d = np.split(regress(places[:, :-ny], np.arange(-ny, 0)), [nx, -1], axis=2)
        return Matrices(A, B, C, D, K, b, d)


def subspace(chunks: Chunks, nx: int, *, scheduled: bool, long: bool = False) -> Subspace:
    """The states that a long ARX predictor implies: time-invariant, or on past μ ⊗ [u; y]."""
    u, p, y, weight, age, ends = map(
        chunks.joined,
        (chunks.samples.u, chunks.samples.p, chunks.y, chunks.weight, chunks.age, chunks.ends),
    )
    mu = with_constant(p if scheduled else p[:, :0])
    nu, ny = u.shape[1], y.shape[1]
    z, present = (kron(mu, np.c_[signals, mu[:, :1]]) for signals in (np.c_[u, y], u))
    width, counts = z.shape[1], weight.max(axis=1) > 0
    longest = min(_LONG_WINDOW, MOST_REGRESSORS // width) * long
    states = max(_LEAST_STATES, nx, min(HIGHEST_ORDER, longest * ny // 2))
    window = max(_WINDOW, longest, -(-2 * states // ny))
    pasts, lags, z = window * width, np.arange(1, window + 1), np.r_[z, 0 * z[:1]]

    def blocks(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times, and the past of each. What lies before its record is the last row of z."""
        for t in np.split(rows, range(_ROWS, len(rows), _ROWS)):
            times = np.where(lags <= age[t, None], t[:, None] - lags, -1)
            yield t, z.take(times, axis=0).reshape(-1, pasts)

    regressors = (np.c_[past, present[t], y[t]] for t, past in blocks(np.flatnonzero(counts)))
    joint, samples = np.add.reduce([rows.T @ rows for rows in regressors]), counts.sum()
    lag = np.r_[np.repeat(np.arange(window), width), np.zeros(present.shape[1])]
    is_p_term = np.r_[np.arange(pasts) % width > nu + ny, np.arange(present.shape[1]) > nu]
    moments, features = ridge.Moments.of(joint, ny, samples), np.stack([lag, is_p_term])
    h = ridge.tune(moments, features, rounds=TUNING_ROUNDS)
    weights = ridge.solve(moments, np.exp(h[0] + h[1:] @ features))

    # Row i predicts the output i steps ahead from the same past: the ARX weights, shifted by i.
    padded = np.pad(weights[:pasts].T, [(0, 0), (0, pasts)])
    ahead = np.concat([padded[:, i * width : i * width + pasts] for i in range(window)])
    mean = joint[:pasts, pasts + nu] / samples
    covariance = joint[:pasts, :pasts] / samples - np.outer(mean, mean)
    power, directions = np.linalg.eigh(ahead @ covariance @ ahead.T)
    values = np.sqrt(np.maximum(power[::-1][:states], 1e-14 * power[-1] + 1e-30))
    to_state = ahead.T @ directions[:, ::-1][:, :states] / values

    maps = np.c_[to_state, weights[:pasts]]
    of_past = np.concat([past @ maps for _, past in blocks(np.arange(len(y)))])
    x, e = (
        of_past[:, :states] - mean @ to_state,
        y - of_past[:, states:] - present @ weights[pasts:],
    )
    t = np.flatnonzero(counts & ~ends)
    rows = np.c_[kron(mu, np.c_[x, u, mu[:, :1], e])[t], x[t + 1], y[t]]
    return Subspace(rows.T @ rows, values)
