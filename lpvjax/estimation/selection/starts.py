"""The models from which the rows of a table set out, in the units of its problem."""

import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import namespace
from lpvjax.estimation.selection import subspace
from lpvjax.estimation.selection.max_start import max_start
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.pole_bank import pole_banks
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.loops import for_each
from lpvjax.records.chunks import Chunks
from lpvjax.records.recording import Recording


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
            return models.cropped(self.nx).padded(self._centred.zeros)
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
        return m.cropped(nx)

    def _finite(self, start: Start, orders: Sequence[int]) -> Matrices:
        """Zeros stand in for a start that has failed."""
        models = self.models(start, orders)
        xp = namespace(models)
        return jax.tree.map(lambda M: xp.nan_to_num(M, posinf=0.0, neginf=0.0), models)

    @cached_property
    def _chunks(self) -> Chunks:
        return self.recording.laid_out("upy")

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
    found = subspace.subspaces(chunks.interpolated(), nx)
    every_order = functools.partial(_of_orders, chunks, nx)
    return lax.map(every_order, found), found.singular_values


@unoptimised
def _long_models(chunks: Chunks, nx: int) -> Matrices:
    return _of_orders(chunks, nx, subspace.long_subspace(chunks.interpolated(), nx))


def _of_orders(chunks: Chunks, nx: int, found: subspace.Subspace) -> Matrices:
    nu, ny = chunks.samples.u.shape[2], chunks.y.shape[2]
    return lax.map(lambda order: subspace.model_of(found, order, nx, nu, ny), jnp.arange(1, nx + 1))


@unoptimised
def _pole_banks(chunks: Chunks, orders: tuple[int, ...], nx: int, length: Scalar) -> Matrices:
    return pole_banks(chunks.interpolated(), orders, nx, length)
