"""A spare state that is held at zero, so that two orders share their compiled programs."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from lpvjax.annotations import Tensor
from lpvjax.estimation.pem import solver
from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.pem.objective import Objective, Prior
from lpvjax.estimation.pem.sensitivity import Trajectory, probe
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.numerics.levenberg import Minimum, Point, Quadratic
from lpvjax.numerics.vectors import packed, unpacked

# With more added arithmetic in a step, the steps of a search take longer than a compilation.
_SPARE_FLOPS = 2.5e8


def size(terms: int, nx: int, nu: int, ny: int) -> int:
    """That of θ, or a little more."""
    return terms * (nx + ny) * (nx + nu + ny + 1)


def room_for(zeros: Matrices, values: int) -> "Room | None":
    """The next even order, if this one is odd and a fit to so many values would hardly notice."""
    (terms, nx, nu), ny = zeros.B.shape, zeros.C.shape[1]
    added = values * (size(terms, nx + 1, nu, ny) ** 2 - size(terms, nx, nu, ny) ** 2)
    is_cheap = nx % 2 and added < _SPARE_FLOPS
    return Room(zeros, Matrices.zeros(terms, nx + 1, nu, ny)) if is_cheap else None


@dataclasses.dataclass(frozen=True, eq=False)
class Room:
    """The solver's `solve` and `run_along` for the `own` order, by the programs of a `larger`."""

    own: Matrices
    larger: Matrices

    def solve(
        self, objective: Objective, start: Point, free: np.ndarray, *, free_x0: bool, **limits: Any
    ) -> Minimum:
        nx, prior = start.x0.shape[1], objective.prior
        gauge = np.pad(self._widened(prior.gauge), [(0, 2 * (nx + 1)), (0, 0)])
        precision = self._widened(self._widened(prior.precision).T)
        objective = dataclasses.replace(
            objective,
            predictor=LinearPredictor(self.larger),
            prior=Prior(precision, prior.x0_weight, gauge, self._widened(prior.anchor)),
            growth_limit=objective.growth_limit + self._lost_growth,
        )
        movable = (np.arange(nx + 1) < nx) & free_x0
        end = solver.solve(
            objective, self._padded(start), self._widened(free), free_x0=movable, **limits
        )
        (hessian, gradient, border), own = end.quadratic, self._places
        columns = np.r_[own, len(gradient) + np.arange(nx), -1]
        return end._replace(
            point=Point(end.point.theta[own], end.point.x0[:, :nx]),
            quadratic=Quadratic(hessian[np.ix_(own, own)], gradient[own], border[:, :nx, columns]),
        )

    def run_along(self, point: Point, chunks: Chunks) -> Trajectory:
        theta, x0 = self._padded(point)
        run = solver.run_along(LinearPredictor(unpacked(self.larger, theta)), x0, chunks)
        return Trajectory(run.states[:, :-1], run.errors, run.growth - self._lost_growth)

    @cached_property
    def _places(self) -> Tensor:
        """Of the own θ in the larger."""
        places = unpacked(self.larger, np.arange(len(packed(self.larger))))
        return packed(
            [M[tuple(map(slice, m.shape))] for M, m in zip(places, self.own, strict=True)]
        )

    @cached_property
    def _lost_growth(self) -> float:
        """The probe's part in the spare state is gone after one sample."""
        return float(np.log(np.linalg.norm(probe(self.larger.A.shape[-1])[:-1])))

    def _padded(self, point: Point) -> Point:
        return Point(self._widened(point.theta), np.pad(point.x0, [(0, 0), (0, 1)]))

    def _widened(self, array: Any) -> np.ndarray:
        """Along its last axis, which is θ's."""
        wide = np.zeros((*array.shape[:-1], sum(M.size for M in self.larger)), array.dtype)
        wide[..., self._places] = array
        return wide
