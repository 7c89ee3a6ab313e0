"""The best one-step predictor of a recording, from which every later choice sets out."""

import dataclasses
from functools import cached_property

import jax
import numpy as np

from lpvjax import progress
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.selection.candidates import Candidate, candidates, row_from
from lpvjax.estimation.selection.max_start import max_lags
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.orders import Orders
from lpvjax.estimation.selection.predictors import (
    RACE_STEPS,
    STEPS,
    Predictors,
    best_predictors,
    with_detours,
)
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.table import Table, fitted, made_stable, started
from lpvjax.estimation.selection.task import Task, predicting_problem, predicting_task
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.disturbance import disturbance
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.records.drift import Disturbance
from lpvjax.records.recording import Recording


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """The predictors are fitted to a portion of the recording."""

    recording: Recording
    options: Options
    task: Task
    predictors: Predictors
    orders: Orders | None

    @cached_property
    def field(self) -> list[Candidate]:
        return candidates(self.task, self.predictors.table)

    @property
    def best(self) -> Candidate:
        return self.field[0]

    def disturbance(self, *, forced: bool) -> Disturbance | None:
        def subspace_models(recording: Recording, nx: int) -> list[Matrices]:
            starts = Starts(recording, self.task.nx)
            return [starts.get(start, nx) for start in starts.usual]

        return disturbance(
            self.best.fit,
            self.recording,
            subspace_models,
            is_order_given=bool(self.options.nx),
            forced=forced,
        )


def surveyed(recording: Recording, options: Options) -> Survey:
    _check(recording, options)
    progress.stage("a first model")
    portion, start = recording.portion(), options.start
    must_predict = options.focus == "prediction" or not recording.nu
    orders = None
    if isinstance(start, LPVSS):
        task, table = _from_own(portion, start, options)
        found = _finished(task, table)
    elif options.nx and start is not Start.UNREFINED:
        task = predicting_task(portion, max(options.nx, 2), options)
        if start:
            found = _finished(task, _sole_start(task, start, options.nx))
        else:
            found = best_predictors(task, options.nx, options)
    else:
        orders = Orders(portion, options, persist=must_predict)
        task = orders.tasks[orders.best]
        found = Predictors.of(task, orders.tables[orders.best])
        if start not in (None, Start.UNREFINED):
            found = _finished(task, _sole_start(task, start, orders.best))
        elif must_predict or found.errors.is_nearly_white:  # or else the blended loss decides
            rounds = options.budget.detours
            found = with_detours(task, found, orders.best, rounds, persist=must_predict)
    if not np.isfinite(found.best.nll):
        raise FitError("No start led to a stable prediction. Try another nx, start or structure.")
    progress.stage("checking the records", 1)
    return Survey(recording, options, task, found, orders)


def _finished(task: Task, table: Table) -> Predictors:
    return Predictors.of(task, fitted(task, made_stable(task, table), RACE_STEPS + STEPS))


def own_start(problem: Problem, model: LPVSS, options: Options) -> tuple[Problem, Matrices]:
    """The problem in the state basis of the user's start, and that start."""
    m = jax.device_get(matrices(model))
    problem = coordinates.sized(problem.but(structure=options.structure), m)
    if has_entries(options.structure):
        return problem, m
    size = problem.frame.x.size  # the basis is free, so scale the states in it
    m = coordinates.transformed(m, size, np.diag(1 / size), np.diag(size))[0]
    return problem.but(state_size=None), m


def _check(recording: Recording, options: Options) -> None:
    if options.nx is None and has_entries(options.structure):
        raise DataError("Fixed entries set the sizes of the matrices: give nx as well.")
    Problem(recording, options.nx or 1, options.structure, options.focus or "prediction").check()
    if options.window and not recording.nu:
        raise DataError("Without an input there is nothing to simulate: leave window out.")


def _from_own(recording: Recording, model: LPVSS, options: Options) -> tuple[Task, Table]:
    problem, m = own_start(predicting_problem(recording, model.nx, options), model, options)
    task = Task(problem, Starts(recording, model.nx))
    return task, row_from(task, Start.OWN, m)


def _sole_start(task: Task, start: Start, nx: int) -> Table:
    if start == Start.MAX and not max_lags(task.chunks, nx):
        raise FitError(f"That start cannot give nx = {nx} here. Leave start out.")
    return started(task, start, [nx])
