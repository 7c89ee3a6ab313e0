"""Between a table's rows and fits of their own order, from which a result is made."""

import dataclasses
import math

import numpy as np

from lpvjax.annotations import Tensor
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection.blended import price
from lpvjax.estimation.selection.options import OrderEvidence, Start
from lpvjax.estimation.selection.table import STARTS, Table
from lpvjax.estimation.selection.task import Task
from lpvjax.estimation.state_space.coordinates import start_from
from lpvjax.estimation.state_space.fits import Fit, with_known_nll
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the start that it came from."""

    start: Start
    fit: Fit


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """The chosen fit on all the data, and how it came about."""

    fit: Fit
    score: float  # the logarithm of its error, with the price of its size
    best: Candidate
    field: list[Candidate]  # with the best
    reasons: dict[str, str]
    orders: OrderEvidence | None
    rivals: list[Fit]  # for the band: the chosen model's folds, and losers that came close
    expected: Scores
    time_invariant: Scores
    by_likelihood: bool


def candidates(task: Task, table: Table) -> list[Candidate]:
    """Of the rows that did not fail."""
    return [candidate(task, table.take(k)) for k in np.flatnonzero(np.isfinite(table.nll))]


def candidate(task: Task, row: Table) -> Candidate:
    whole, masks = task.problem, task.masks
    nx = int(row.order)
    problem = whole.but(
        nx=nx, ridge=row.strength * whole.ridge, barrier=row.strength * whole.barrier
    )
    held = masks.free & ~row.free & (masks.least_order <= nx)
    if held.any() and not (row.free & ~masks.is_constant).any():
        problem = problem.but(pull=math.inf)
    elif held.any():
        own = {name: rule for name, rule in whole.structure.items() if rule != "varying"}
        problem = problem.but(structure=dict.fromkeys("ABCDb", "constant") | own)
    m, x0 = whole.unscaled(Point(row.theta, row.x0[task.is_record]))
    point = problem.point(m.cropped(nx), x0[:, :nx])
    return Candidate(
        STARTS[row.start],
        with_known_nll(problem, point, row.nll, row.damping, row.steps, row.status),
    )


def row_from(task: Task, start: Start, m: Matrices, x0: Tensor | None = None) -> Table:
    """A table with one model in the user's units, of any order up to the task's."""
    nx = m.A.shape[-1]
    x0 = None if x0 is None else np.pad(x0, [(0, 0), (0, task.nx - nx)])
    point = start_from(task.problem, m.padded(task.problem.zeros), x0)
    table = Table.of(task, start, point.theta[None], [nx])
    return table._replace(x0=task.chunks.padded(point.x0)[None])


def price_of(problem: Problem) -> float:
    is_scheduled = problem.recording.terms > 1 and problem.pull < math.inf
    return float(price(problem.values, problem.parameters, problem.nx, is_scheduled))
