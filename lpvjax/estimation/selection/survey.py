"""A recording's best one-step predictor at each order, from which later choices set out."""

import dataclasses
import itertools
import math
from collections.abc import Hashable
from functools import cached_property

import jax
import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import DataError, FitError
from lpvjax.core.threads import concurrently
from lpvjax.estimation.selection.blended import PRICE
from lpvjax.estimation.selection.candidates import Candidate, candidate, candidates, row_from
from lpvjax.estimation.selection.options import LOW_ORDERS, MOST_STATES, Options, Start
from lpvjax.estimation.selection.predictors import (
    RACE_STEPS,
    STEPS,
    Predictors,
    best_predictors,
    race,
    usual_starts,
    whiteness_of,
    with_detours,
)
from lpvjax.estimation.selection.starts import Starts, max_lags
from lpvjax.estimation.selection.table import (
    CandidateTable,
    Task,
    fit_table,
    join_tables,
    made_stable,
    parameters,
    predicting_problem,
    predicting_task,
    start_table,
)
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.drift import disturbance
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.numerics.compiled import signature
from lpvjax.records.checks import Disturbance
from lpvjax.records.recording import Recording

# A plant in the class gains fast until its errors are white: this share in two states.
_FAST_GAIN = 0.15


class Orders:
    """Ever more states until they stop paying, and then back down by truncation.

    Unless told to `persist`, it gives up where white errors are out of reach. For each order it has
    the rows, the best first, and the task of the table that they were in.
    """

    def __init__(self, recording: Recording, options: Options, *, persist: bool) -> None:
        self.tasks: dict[int, Task] = {}
        self.tables: dict[int, CandidateTable] = {}
        most = options.max_nx or MOST_STATES

        def is_affordable(nx: int) -> bool:
            problem = predicting_problem(recording, nx, options)
            return nx == 1 or (nx <= most and problem.values >= 2 * problem.parameters)

        for top in itertools.count(min(LOW_ORDERS, max(most, 2)), 2):
            new = list(filter(is_affordable, range(len(self.tables) + 1, top + 1)))
            if not new:
                break
            self._add(predicting_task(recording, top, options), new)
            if not self._may_need_more(persist=persist):
                break
        if persist or self.errors.is_white:
            self._truncate()

    @property
    def criteria(self) -> dict[int, float]:
        """Hannan and Quinn's. Where no order explains the record, each state has a price too."""
        values = self.tasks[1].values
        per_state = 0.0 if self.errors.is_white else PRICE * values
        per_parameter = math.log(math.log(max(values, 16)))

        def criterion(nx: int) -> float:
            unknowns = parameters(self.tasks[nx], self.tables[nx])[0]
            return self._nll(nx) + float(max(per_parameter * unknowns, per_state * nx))

        return {nx: criterion(nx) for nx in self.tables}

    @property
    def best(self) -> int:
        return min(self.tables, key=self.criteria.__getitem__)

    def _nll(self, nx: int) -> float:
        return float(self.tables[nx].nll[0])

    def _add(self, task: Task, orders: list[int]) -> None:
        progress.stage(f"a first model with up to {orders[-1]} states")
        _compile_side_by_side(task)
        table = race(task, usual_starts(task, orders))
        for nx in orders:
            self.tasks[nx] = task
            self.tables[nx] = table.take(table.order == nx).rank()
        lowest = min(self.tables, key=self._nll)
        self.errors = whiteness_of(self.tasks[lowest], self.tables[lowest].take(0))

    def _may_need_more(self, *, persist: bool) -> bool:
        highest = len(self.tables)
        # The next state may be half of a resonance, which shows only with its twin.
        if highest - self.best >= (1 if self.errors.is_white else 2) or highest < LOW_ORDERS:
            return False
        if persist or self.errors.is_white:
            return True
        gain = (self._nll(highest - 2) - self._nll(highest)) / self.tasks[1].values
        return bool(gain > _FAST_GAIN and not self.errors.has_heavy_tails)

    def _truncate(self) -> None:
        """Give the best order, and the one below it, a start from the order above."""
        for nx in reversed(range(1, len(self.tables))):
            if not (self.best - 1 <= nx <= self.best and np.isfinite(self._nll(nx + 1))):
                continue
            task = self.tasks[nx]
            above = candidate(self.tasks[nx + 1], self.tables[nx + 1].take(0)).fit
            start = row_from(task, Start.TRUNCATED, *coordinates.balance_states(above, nx))
            table = join_tables(self.tables[nx], made_stable(task, start))
            goes_on = np.isin(np.arange(table.size), [0, table.size - 1])
            self.tables[nx] = fit_table(task, table, STEPS * goes_on).rank()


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
            is_white=bool(self.predictors.errors.is_white),
            forced=forced,
        )


def make_survey(recording: Recording, options: Options) -> Survey:
    _check(recording, options)
    progress.stage("a first model")
    portion = recording.portion()
    start = options.start
    must_predict = options.focus == "prediction" or not recording.nu
    orders = None
    if isinstance(start, LPVSS):
        task, table = _from_own(portion, start, options)
        found = _finish(task, table)
    elif options.nx and start is not Start.UNREFINED:
        task = predicting_task(portion, max(options.nx, 2), options)
        if start:
            found = _finish(task, _sole_start(task, start, options.nx))
        else:
            _compile_side_by_side(task)
            found = best_predictors(task, options.nx, options)
    else:
        orders = Orders(portion, options, persist=must_predict)
        task = orders.tasks[orders.best]
        found = Predictors.of(task, orders.tables[orders.best])
        if start not in (None, Start.UNREFINED):
            found = _finish(task, _sole_start(task, start, orders.best))
        elif must_predict or found.errors.is_nearly_white:  # or else the blended loss decides
            rounds = options.budget.detours
            found = with_detours(task, found, orders.best, rounds, persist=must_predict)
    if not np.isfinite(found.best.nll):
        raise FitError("No start led to a stable prediction. Try another nx, start or structure.")
    progress.stage("checking the records", 1)
    return Survey(recording, options, task, found, orders)


_compiled_shapes: set[Hashable] = set()


def _compile_side_by_side(task: Task) -> None:
    """Each program is needed only after the one before, so they would compile in turn."""
    shapes = signature(task.objective)
    if shapes in _compiled_shapes:
        return
    _compiled_shapes.add(shapes)
    idle = CandidateTable.of(task, Start.LTI, np.zeros((1, len(task.masks.free))), [task.nx])
    jobs = [
        lambda: fit_table(task, idle, 1),
        lambda: whiteness_of(task, usual_starts(task, [task.nx]).take(0)),
    ]
    list(concurrently(jobs))


def _finish(task: Task, table: CandidateTable) -> Predictors:
    return Predictors.of(task, fit_table(task, made_stable(task, table), RACE_STEPS + STEPS))


def own_start(problem: Problem, model: LPVSS, options: Options) -> tuple[Problem, Matrices]:
    """The problem in the state basis of the user's start, and that start."""
    m = jax.device_get(matrices(model))
    problem = coordinates.scale_states(problem.but(structure=options.structure), m)
    if has_entries(options.structure):
        return problem, m
    size = problem.frame.x.size  # the basis is free, so scale the states in it
    m = coordinates.change_basis(m, size, np.diag(1 / size), np.diag(size))[0]
    return problem.but(state_size=None), m


def _check(recording: Recording, options: Options) -> None:
    if options.nx is None and has_entries(options.structure):
        raise DataError("Fixed entries set the sizes of the matrices: give nx as well.")
    Problem(recording, options.nx or 1, options.structure, options.focus or "prediction").check()
    if options.window and not recording.nu:
        raise DataError("Without an input there is nothing to simulate: leave window out.")


def _from_own(recording: Recording, model: LPVSS, options: Options) -> tuple[Task, CandidateTable]:
    problem, m = own_start(predicting_problem(recording, model.nx, options), model, options)
    task = Task(problem, Starts(recording, model.nx))
    return task, row_from(task, Start.OWN, m)


def _sole_start(task: Task, start: Start, nx: int) -> CandidateTable:
    if start == Start.MAX and not max_lags(task.chunks, nx):
        raise FitError(f"That start cannot give nx = {nx} here. Leave start out.")
    return start_table(task, start, [nx])
