"""A start that takes no poles from the data: a bank of real ones, from fast to slow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.numerics.recursion import linear_scan
from lpvjax.numerics.ridge import solve_definite
from lpvjax.records.chunks import Chunks

# The time constants are log-spaced from so many samples to this share of a record.
_FASTEST, _SLOWEST = 1.5, 1 / 20

# On the regression's diagonal. Neighbouring poles would otherwise cancel with large gains.
_RIDGE = 1e-3


def pole_banks(chunks: Chunks, orders: tuple[int, ...], nx: int, length: Scalar) -> Matrices:
    """One model for each order, padded to nx, for records of about this length.

    Each pole filters every input, and y is regressed on all of those. A pole then keeps the best
    single direction of its gains. The chunks are centred, with their missing outputs filled in.
    """
    places = np.zeros((len(orders), nx))
    for row, order in zip(places, orders, strict=True):
        row[:order] = np.linspace(0, 1, order) if order > 1 else 0.5
    span = jnp.maximum(_SLOWEST * length / _FASTEST, 2.0)
    poles = jnp.exp(-1 / (_FASTEST * span**places))
    is_used = np.arange(nx)[None] < np.array(orders)[:, None]
    grams = _grams(chunks, poles, is_used)
    return lax.map(lambda bank: _model(chunks, *bank), (grams, poles * is_used))


def _grams(chunks: Chunks, poles: Float[Array, "banks nx"], is_used: np.ndarray) -> Array:
    """For each bank, that of [the filtered inputs, u, μ, y]."""
    banks, nx = poles.shape
    nu = chunks.samples.u.shape[2]
    pole = poles.reshape(-1, 1)
    gain = (1 - pole) * is_used.reshape(-1, 1)

    def step(x: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        u, begins = sample
        x = jnp.where(begins, 0.0, x)
        return pole * x + gain * u[None], x

    def add(_: Array, chunk: Chunks, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, grams = carry
        u = chunk.samples.u[0]
        x, filtered = linear_scan(step, x, (u, chunk.age[0] <= 0), parallel=chunks.parallel)
        known = jnp.concatenate([u, with_constant(chunk.samples.p[0]), chunk.y[0]], axis=1)
        counts = chunk.weight[0].max(axis=1, keepdims=True) > 0

        def gram(own: Array) -> Array:
            rows = jnp.where(counts, jnp.concatenate([own, known], axis=1), 0.0)
            return rows.T @ rows

        return x, grams + jax.vmap(gram, 1)(filtered.reshape(len(u), banks, nx * nu))

    size = (nx + 1) * nu + 1 + chunks.samples.p.shape[2] + chunks.y.shape[2]
    return chunks.fold(add, (jnp.zeros((banks * nx, nu)), jnp.zeros((banks, size, size))))[1]


def _model(chunks: Chunks, gram: Array, poles: Float[Array, " nx"]) -> Matrices:
    nx = len(poles)
    nu, n_p, ny = (signal.shape[2] for signal in (*chunks.samples[:2], chunks.y))
    own = gram[:-ny, :-ny]
    weights = solve_definite(own + jnp.diag(_RIDGE * own.diagonal() + 1e-9), gram[:-ny, -ny:])
    gains, D, d = jnp.split(weights, [nx * nu, (nx + 1) * nu])
    gains = gains.reshape(nx, nu, ny) * (1 - poles)[:, None, None]
    direction = jnp.linalg.eigh(gains.mT @ gains)[1][..., -1]
    direction *= jnp.where(direction.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    B = jnp.einsum("xuy,xy->xu", gains, direction)
    # B and C are alike in size, as the ridge would have them.
    size = jnp.sqrt(jnp.linalg.norm(B, axis=1, keepdims=True) + 1e-12)
    constant_term = np.eye(1 + n_p)[0, :, None, None]
    return Matrices.zeros(1 + n_p, nx, nu, ny)._replace(
        A=constant_term * jnp.diag(poles)[None],
        B=constant_term * (B / size)[None],
        C=constant_term * (direction * size * (poles > 0)[:, None]).T[None],
        D=constant_term * D.T[None],
        d=d[..., None],
    )
