"""Spare states that are held at zero, so that several orders share their compiled programs."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from lpvjax.annotations import Tensor
from lpvjax.estimation.pem import solver
from lpvjax.estimation.pem.objective import Prior
from lpvjax.estimation.pem.rows import Row
from lpvjax.estimation.pem.sensitivity import Trajectory, probe
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.numerics.levenberg import Minimum, Point, Quadratic
from lpvjax.numerics.vectors import packed, unpacked
from lpvjax.records.chunks import Chunks

# With more added arithmetic in a step, the steps of a search take longer than a compilation.
_SPARE_FLOPS = 6e8


def size(terms: int, nx: int, nu: int, ny: int) -> int:
    """That of θ, or a little more."""
    return terms * (nx + ny) * (nx + nu + ny + 1)


def padding_for(zeros: Matrices, values: int, wished: int = 0) -> "Padding | None":
    """The `wished` order or else the next even one, if a fit to so many values hardly notices."""
    (terms, nx, nu), ny = zeros.B.shape, zeros.C.shape[1]

    def flops(order: int) -> int:
        return values * size(terms, order, nu, ny) ** 2

    even = nx + nx % 2
    if wished >= nx and flops(wished) - flops(even) < _SPARE_FLOPS:
        order = wished
    else:
        order = even if flops(even) - flops(nx) < _SPARE_FLOPS else nx
    return Padding(zeros, Matrices.zeros(terms, order, nu, ny)) if order > nx else None


@dataclasses.dataclass(frozen=True, eq=False)
class Padding:
    """Fits and runs of the `own` order, by the programs of a `larger`."""

    own: Matrices
    larger: Matrices

    def padded(self, row: Row) -> Row:
        objective = row.objective
        (nx, states), prior = self._orders, objective.prior
        directions = max(states * (states + 1) - len(prior.gauge), 0)
        gauge = np.pad(self.widened(prior.gauge), [(0, directions), (0, 0)])
        precision = self.widened(self.widened(prior.precision).T)
        anchor, centre = self.widened(prior.anchor), self.widened(prior.centre)
        objective = dataclasses.replace(
            objective,
            predictor=LinearPredictor(self.larger),
            prior=Prior(precision, prior.x0_weight, gauge, anchor, centre),
            growth_limit=objective.growth_limit + self._lost_growth,
        )
        free = Point(self.widened(row.free.theta), (np.arange(states) < nx) & row.free.x0)
        return row._replace(objective=objective, start=self._padded(row.start), free=free)

    def cropped(self, end: Minimum) -> Minimum:
        nx = self._orders[0]
        (hessian, gradient, border), own = end.quadratic, self._places
        columns = np.r_[own, len(gradient) + np.arange(nx), -1]
        return end._replace(
            point=Point(end.point.theta[own], end.point.x0[:, :nx]),
            quadratic=Quadratic(hessian[np.ix_(own, own)], gradient[own], border[:, :nx, columns]),
        )

    def run_along(self, point: Point, chunks: Chunks) -> Trajectory:
        theta, x0 = self._padded(point)
        run = solver.run_along(LinearPredictor(unpacked(self.larger, theta)), x0, chunks)
        states = run.states[:, : self._orders[0]]
        return Trajectory(states, run.errors, run.growth - self._lost_growth)

    @property
    def _orders(self) -> tuple[int, int]:
        return self.own.A.shape[-1], self.larger.A.shape[-1]

    @cached_property
    def _places(self) -> Tensor:
        """Of the own θ in the larger."""
        places = unpacked(self.larger, np.arange(len(packed(self.larger))))
        return packed(
            [M[tuple(map(slice, m.shape))] for M, m in zip(places, self.own, strict=True)]
        )

    @cached_property
    def _lost_growth(self) -> float:
        """The probe's part in the spare states is gone after one sample."""
        nx, states = self._orders
        return float(np.log(np.linalg.norm(probe(states)[:nx])))

    def _padded(self, point: Point) -> Point:
        nx, states = self._orders
        return Point(self.widened(point.theta), np.pad(point.x0, [(0, 0), (0, states - nx)]))

    def widened(self, array: Any) -> np.ndarray:
        """Along its last axis, which is θ's."""
        wide = np.zeros((*array.shape[:-1], sum(M.size for M in self.larger)), array.dtype)
        wide[..., self._places] = array
        return wide
