"""The paper's start: a short MAX model, realized by Ho-Kalman."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.errors import DataError
from lpvjax.estimation.selection.subspace import MOST_REGRESSORS, TUNING_ROUNDS
from lpvjax.models import words
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import matrices
from lpvjax.numerics import ridge
from lpvjax.numerics.compiled import unoptimised
from lpvjax.realization.ho_kalman import ho_kalman, pools
from lpvjax.records.chunks import Chunks, flat

# More lags than the order needs are taken only up to so many regressors. A descent does the rest.
_AMPLE_REGRESSORS = 250


def max_lags(chunks: Chunks, nx: int) -> int | None:
    """The longest lag of u; or None if no affordable MAX model can show nx states."""
    letters, nu, ny = _sizes(chunks)
    found = None
    for nb in range(2, 2 * nx + 3):
        count = words.count(letters, range(nb + 1))
        if not 0 < nu * count <= (_AMPLE_REGRESSORS if found else MOST_REGRESSORS):
            break
        try:
            pools(LPVMAX(process=np.zeros((count, ny, nu)), np=letters - 1, nb=nb), nx, "process")
        except DataError:
            continue
        found = nb
    return found


def max_start(chunks: Chunks, nx: int) -> Matrices:
    """For an order that has `max_lags`."""
    return jax.device_get(_realized_max(chunks, nx, max_lags(chunks, nx) or 0))


def _sizes(chunks: Chunks) -> tuple[int, int, int]:
    """Those of μ, u and y."""
    return 1 + chunks.samples.p.shape[2], chunks.samples.u.shape[2], chunks.y.shape[2]


@unoptimised
def _realized_max(chunks: Chunks, nx: int, nb: int) -> Matrices:
    letters, nu, ny = _sizes(chunks)
    features = np.repeat(words.lag_and_degree(letters, range(nb + 1)), nu, axis=1)
    signals = jnp.concatenate([chunks.samples.u, chunks.samples.p, chunks.interpolated().y], axis=2)

    def add(past: Array, joint: Array) -> Array:
        u, p, y = jnp.split(past, [nu, nu + letters - 1], axis=2)
        products = jnp.ones((len(past), 1))
        blocks = []
        for lag in range(nb + 1):
            products = words.kron(products, with_constant(p[:, lag]))
            blocks.append(words.kron(products, u[:, lag]))
        rows = jnp.concatenate([*blocks, y[:, 0]], axis=1)
        return joint + rows.T @ rows

    width = features.shape[1] + ny
    joint = chunks.fold_past(add, jnp.zeros((width, width)), flat(signals), nb)
    moments = ridge.Moments.of(joint, ny, (chunks.weight.max(axis=2) > 0).sum())
    h = ridge.tune(moments, features, rounds=TUNING_ROUNDS)
    process = ridge.solve(moments, jnp.exp(h[0] + h[1:] @ features)).reshape(-1, nu, ny).mT
    return matrices(ho_kalman(LPVMAX(process=process, np=letters - 1, nb=nb), nx).model)
