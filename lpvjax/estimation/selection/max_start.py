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
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.gram import Tiles, mirrored, no_tiles, with_rows
from lpvjax.realization.ho_kalman import ho_kalman
from lpvjax.records.chunks import Chunks


def _sizes(chunks: Chunks) -> tuple[int, int, int]:
    """Those of μ, u and y."""
    return 1 + chunks.samples.p.shape[2], chunks.samples.u.shape[2], chunks.y.shape[2]


def max_start(chunks: Chunks, nx: int) -> Matrices | None:
    """None if a short MAX model cannot show nx states."""
    letters, nu, _ = _sizes(chunks)
    sizes = {nb: nu * words.count(letters, range(nb + 1)) for nb in range(2, 2 * nx + 3)}
    nb = max((nb for nb, size in sizes.items() if 0 < size <= MOST_REGRESSORS), default=0)
    try:
        return jax.device_get(_realized_max(chunks, nx, nb)) if nb else None
    except DataError:
        return None


@compiled
def _realized_max(chunks: Chunks, nx: int, nb: int) -> Matrices:
    letters, nu, ny = _sizes(chunks)
    lags = range(nb + 1)
    features = np.repeat(words.lag_and_degree(letters, lags), nu, axis=1)

    def add(c: Array, _: Chunks, lower: Tiles) -> Tiles:
        p, u = (
            jnp.concatenate([s[c - 1, -nb:], s[c]]) for s in (chunks.samples.p, chunks.samples.u)
        )
        # Lags beyond a sample's age lie in another record.
        past = words.regressors(with_constant(p), u, lags)[nb:]
        rows = jnp.c_[past * (chunks.age[c][:, None] >= features[:1]), jnp.nan_to_num(chunks.y[c])]
        return with_rows(lower, rows * counts[c][:, None])

    counts, width = chunks.weight.max(axis=2), features.shape[1] + ny
    joint = mirrored(chunks.fold(add, no_tiles(width)))
    moments = ridge.Moments.of(joint, ny, counts.sum())
    h = ridge.tune(moments, jnp.asarray(features), rounds=TUNING_ROUNDS)
    process = ridge.solve(moments, jnp.exp(h[0] + h[1:] @ features)).reshape(-1, nu, ny).mT
    return matrices(ho_kalman(LPVMAX(process=process, np=letters - 1, nb=nb), nx).model)
