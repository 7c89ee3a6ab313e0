"""From a table's rows to fits of their own order, and to the one that is delivered."""

import dataclasses
import math

import numpy as np

from lpvjax.core.annotations import Tensor
from lpvjax.core.errors import FitError
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection.blended import price
from lpvjax.estimation.selection.options import Options, OrderEvidence, Start
from lpvjax.estimation.selection.table import STARTS, CandidateTable, Task
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from, start_from
from lpvjax.estimation.state_space.fits import Fit, fit_at, starting_point, with_known_nll
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.records.recording import Recording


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


def candidates(task: Task, table: CandidateTable) -> list[Candidate]:
    """Of the rows that did not fail."""
    return [candidate(task, table.take(k)) for k in np.flatnonzero(np.isfinite(table.nll))]


def candidate(task: Task, row: CandidateTable) -> Candidate:
    whole = task.problem
    masks = task.masks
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
    point = problem.point(m.crop(nx), x0[:, :nx])
    return Candidate(
        STARTS[row.start],
        with_known_nll(problem, point, row.nll, row.damping, row.steps, row.status),
    )


def row_from(task: Task, start: Start, m: Matrices, x0: Tensor | None = None) -> CandidateTable:
    """A table with one model in the user's units, of any order up to the task's."""
    nx = m.A.shape[-1]
    x0 = None if x0 is None else np.pad(x0, [(0, 0), (0, task.nx - nx)])
    point = start_from(task.problem, m.padded(task.problem.zeros), x0)
    table = CandidateTable.of(task, start, point.theta[None], [nx])
    return table._replace(x0=task.chunks.padded(point.x0)[None])


def price_of(problem: Problem) -> float:
    is_scheduled = problem.recording.terms > 1 and problem.pull < math.inf
    return float(price(problem.values, problem.parameters, problem.nx, is_scheduled))


def on_everything(best: Candidate, recording: Recording, options: Options) -> Fit:
    """From the portion that was searched, and the structure that was, to the user's."""
    fit = best.fit
    problem = best.fit.problem
    if problem.recording.lengths != recording.lengths:
        # Under the blended loss, the priors keep their weight against the data.
        growth = len(recording) / len(problem.recording)
        whole = problem.but(
            recording=recording,
            ridge=problem.ridge * (growth if problem.ridge_grows else 1.0),
            barrier=problem.barrier * growth,
        )
        m = fit.unscaled[0] if problem.barrier else coordinates.balance_states(fit)[0]
        if best.start == Start.UNREFINED:
            fit = fit_at(whole, whole.point(m))
        elif options.window:
            fit = fit_from(whole, m, steps=0).continued_in_windows(40, options.window)
            if not np.isfinite(fit.nll):
                raise FitError(
                    "The model that fits the windows diverges over a whole record. Leave stable "
                    "out to rule that out; or for an unstable plant, leave window out."
                )
        else:
            fit = fit_from(whole, *whole.unscaled(starting_point(whole, m)), near=True)
    elif problem.is_rough and best.start != Start.UNREFINED:
        fit = fit.resume(options.budget.last_steps)
    if has_entries(options.structure) and not has_entries(problem.structure):
        problem = fit.problem.but(structure=options.structure, barrier=0.0, pull=0.0)
        m, x0 = coordinates.matching_entries(problem, *coordinates.balance_states(fit))
        fit = fit_from(coordinates.scale_states(problem, m, x0), m, x0, steps=100)
    if not np.isfinite(fit.nll):
        raise FitError("No stable model has this structure. Hold less, or give a start.")
    return fit
