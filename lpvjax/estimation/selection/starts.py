"""The models from which rows set out: the paper's, a bank of poles, or a subspace model."""

import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.core.checks import namespace
from lpvjax.core.errors import DataError
from lpvjax.estimation.moving_average.ho_kalman import ho_kalman, pools
from lpvjax.estimation.selection import subspace
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.subspace import MOST_REGRESSORS, TUNING_ROUNDS
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models import words
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import matrices
from lpvjax.numerics import algebra
from lpvjax.numerics.algebra import solve_definite
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.recursion import linear_scan
from lpvjax.numerics.trees import for_each
from lpvjax.records.chunks import Chunks, flat
from lpvjax.records.recording import Recording

# The time constants are log-spaced from so many samples to this share of a record.
_FASTEST = 1.5
_SLOWEST = 1 / 20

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
    signals = jnp.concatenate([chunks.samples.u, chunks.samples.p, chunks.interpolate().y], axis=2)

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
    moments = algebra.Moments.of(joint, ny, (chunks.weight.max(axis=2) > 0).sum())
    h = algebra.tune(moments, features, rounds=TUNING_ROUNDS)
    process = algebra.solve(moments, jnp.exp(h[0] + h[1:] @ features)).reshape(-1, nu, ny).mT
    return matrices(ho_kalman(LPVMAX(process=process, np=letters - 1, nb=nb), nx).model)


class Starts:
    """Those of one recording, for each order up to nx. Each kind is made when first needed."""

    def __init__(self, recording: Recording, nx: int) -> None:
        self.recording = recording
        self.nx = nx
        self.usual = [Start.LTI, Start.LPV] if recording.terms > 1 else [Start.LTI]
        self._centred = Problem(recording, nx, {})

    @property
    def singular_values(self) -> Tensor:
        return self._subspaces[1][-1]

    def models(self, start: Start, orders: Sequence[int]) -> Matrices:
        """Scaled, centred and padded to nx, along a first axis. One that does not exist is NaN."""
        rows = np.array(orders) - 1
        if start == Start.POLES:
            length = np.float64(len(self.recording) / len(self.recording.lengths))
            return jax.device_get(_pole_banks(self._chunks, tuple(orders), self.nx, length))
        if start == Start.MAX:
            found = [max_start(self._chunks, nx).padded(self._centred.zeros) for nx in orders]
            return jax.tree.map(lambda *arrays: namespace(arrays).stack(arrays), *found)
        if start == Start.LONG:
            models = Matrices(*(M[rows] for M in self.long))
            return models.crop(self.nx).padded(self._centred.zeros)
        kind = min(start == Start.LPV, len(self.usual) - 1)
        return jax.tree.map(lambda array: array[int(kind), rows], self._subspaces[0])

    def thetas(self, problem: Problem, start: Start, orders: Sequence[int]) -> Float[Any, "rows n"]:
        """The same as points of a problem of the order nx."""

        def theta(m: Matrices) -> Tensor:
            return coordinates.start_from(problem, self._centred.frame.unscaled(m)).theta

        return for_each(theta, self._finite(start, orders))

    def get(self, start: Start, nx: int) -> Matrices:
        """One model in the user's units, without the padding."""
        m = self._centred.frame.unscaled(Matrices(*(M[0] for M in self._finite(start, [nx]))))
        return m.crop(nx)

    def _finite(self, start: Start, orders: Sequence[int]) -> Matrices:
        """Zeros stand in for a start that has failed."""
        models = self.models(start, orders)
        xp = namespace(models)
        return jax.tree.map(lambda M: xp.nan_to_num(M, posinf=0.0, neginf=0.0), models)

    @cached_property
    def _chunks(self) -> Chunks:
        return self.recording.lay_out("upy")

    @cached_property
    def _subspaces(self) -> tuple[Matrices, Tensor]:
        return jax.device_get(_subspace_models(self._chunks, self.nx))

    @cached_property
    def long(self) -> Matrices:
        """Time-invariant models with a single term, from a long past, of every order it shows.

        One program thus serves the tables of all orders.
        """
        highest = max(subspace.highest_order(self._chunks), self.nx)
        return jax.device_get(_long_models(self._chunks, highest))


@unoptimised
def _subspace_models(chunks: Chunks, nx: int) -> tuple[Matrices, Array]:
    """Of each kind and each order; and each kind's singular values."""
    found = subspace.subspaces(chunks.interpolate(), nx)
    every_order = functools.partial(_of_orders, chunks, nx)
    return lax.map(every_order, found), found.singular_values


@unoptimised
def _long_models(chunks: Chunks, nx: int) -> Matrices:
    return _of_orders(chunks, nx, subspace.long_subspace(chunks.interpolate(), nx))


def _of_orders(chunks: Chunks, nx: int, found: subspace.Subspace) -> Matrices:
    nu = chunks.samples.u.shape[2]
    ny = chunks.y.shape[2]
    return lax.map(lambda order: subspace.model_of(found, order, nx, nu, ny), jnp.arange(1, nx + 1))


@unoptimised
def _pole_banks(chunks: Chunks, orders: tuple[int, ...], nx: int, length: Scalar) -> Matrices:
    return pole_banks(chunks.interpolate(), orders, nx, length)
