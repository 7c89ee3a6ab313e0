"""Candidates as the rows of arrays, which `fit_many` fits side by side.

Under a trace the arrays are JAX's. Otherwise they are NumPy's: picking rows then compiles nothing.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.core.annotations import SameLibrary, Scalar, Tensor
from lpvjax.core.checks import is_tracing, namespace
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.panels import Columns
from lpvjax.estimation.pem.sensitivity import Trajectory, probe, trajectory
from lpvjax.estimation.pem.solver import Row, fit_many
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.state_space.problem import PULL, Problem, least_gain, stabilise
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.models.linear import Matrices
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.levenberg import FIRST_DAMPING, Point, Status
from lpvjax.numerics.trees import for_each, pack
from lpvjax.records.chunks import Chunks
from lpvjax.records.recording import FOLDS, Recording, fold_of_samples

# What a model cannot describe does not average out. However long the record, its errors weigh
# against the ridge and the barrier as about this many independent samples would.
EFFECTIVE_SAMPLES = 200


def predicting_problem(recording: Recording, nx: int, options: Options) -> Problem:
    """The fit of the one-step errors. Fixed entries are left to the last fit."""
    must_predict = options.focus == "prediction" or not recording.nu
    return Problem(
        recording,
        nx,
        without_entries(options.structure),
        ridge=WEAK_RIDGE if options.ridge is None else options.ridge,
        pull=(options.pull or 0.0) if must_predict else 0.0,
        shared_order=nx,
    )


def blended_problem(predicting: Problem, options: Options) -> Problem:
    """The fit of the free run and the one-step errors together, for a model that is stable."""
    recording = predicting.recording
    weight = max(len(recording) / EFFECTIVE_SAMPLES, 1.0)
    is_bound = options.stable is not False and not has_entries(predicting.structure)
    pull = PULL if options.pull is None else options.pull
    if options.window:
        recording = recording.in_windows(len(recording) / options.window)
    return predicting.but(
        recording=recording,
        focus=options.focus or "both",
        ridge=weight if options.ridge is None else options.ridge,
        pull=pull if recording.terms > 1 else math.inf,
        ridge_grows=options.ridge is None,
        is_rough=True,
        barrier=weight * is_bound,
    )


class Masks(NamedTuple):
    """Of the entries of θ."""

    free: Bool[np.ndarray, " n"]
    least_order: Int[Tensor, " n"]  # of a model that has the entry
    is_constant: Bool[Tensor, " n"]  # in p
    is_output_offset: Bool[np.ndarray, " n"]
    is_gain: Bool[np.ndarray, " n"]  # K
    is_feedback: Bool[np.ndarray, " n"]  # A or K

    @classmethod
    def of(cls, problem: Problem) -> "Masks":
        row = np.arange(1, problem.nx + 1)[:, None]
        orders = Matrices(np.maximum(row, row.T), row, row.T, 0, row, row, 0)  # type: ignore[arg-type]
        term = np.arange(problem.recording.terms)[:, None, None]
        pairs = zip(orders, problem.zeros, strict=True)
        return cls(
            free=problem.free,
            least_order=pack([np.broadcast_to(order, M.shape) for order, M in pairs]),
            is_constant=pack([np.broadcast_to(term == 0, M.shape) for M in problem.zeros]),
            is_output_offset=problem.is_in("d"),
            is_gain=problem.is_in("K"),
            is_feedback=problem.is_in("A", "K"),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem at the highest order of its table. Lower orders hold the spare states at zero."""

    problem: Problem
    starts: Starts

    @cached_property
    def objective(self) -> Objective:
        return self.problem.objective()

    @cached_property
    def masks(self) -> Masks:
        return Masks.of(self.problem)

    @cached_property
    def weights(self) -> Float[Tensor, "folds chunk time ny"]:
        """Of the samples in each fold, and last of all the samples."""
        recording = self.problem.recording
        fold = fold_of_samples(recording)[:, None]
        counts = [recording.seen & (fold != k) for k in range(FOLDS + 1)]
        return namespace(fold).stack([self.chunks.lay_out(1.0 * seen, 0.0) for seen in counts])

    @cached_property
    def is_record(self) -> Bool[Tensor, " records"]:
        """As against a spare one."""
        return self.chunks.padded(np.ones(len(self.problem.recording.lengths), dtype=bool))

    @property
    def chunks(self) -> Chunks:
        return self.objective.chunks

    @property
    def nx(self) -> int:
        return self.problem.nx

    @cached_property
    def values(self) -> Scalar:
        """How many outputs were measured."""
        return 1.0 * self.problem.recording.seen.sum()


def predicting_task(recording: Recording, nx: int, options: Options) -> Task:
    return Task(predicting_problem(recording, nx, options), Starts(recording, nx))


def blended_task(predicting: Task, options: Options) -> Task:
    return Task(blended_problem(predicting.problem, options), predicting.starts)


STARTS = list(Start)


class CandidateTable(NamedTuple):
    """Each array has a first axis of rows. Without that axis, it is a single row."""

    start: Int[SameLibrary, "*rows"]  # its place in `STARTS`
    order: Int[SameLibrary, "*rows"]
    free: Bool[SameLibrary, "*rows n"]
    strength: Float[SameLibrary, "*rows"]  # a factor on the task's ridge and barrier
    fold: Int[SameLibrary, "*rows"]  # the one that it leaves out; `FOLDS` is none
    theta: Float[SameLibrary, "*rows n"]
    x0: Float[SameLibrary, "*rows records nx"]
    nll: Float[SameLibrary, "*rows"]  # infinite until it is fitted, or if that failed
    damping: Float[SameLibrary, "*rows"]
    steps: Int[SameLibrary, "*rows"]
    status: Int[SameLibrary, "*rows"]

    @classmethod
    def of(cls, task: Task, start: Start, theta: Tensor, orders: Sequence[Any]) -> "CandidateTable":
        """Rows that are yet to be fitted, one for each θ and its order."""
        xp = namespace(theta, orders)
        order = xp.asarray(orders, dtype=int)
        count = len(order)
        return cls(
            start=np.full(count, STARTS.index(start)),
            order=order,
            free=task.masks.free[None] & (task.masks.least_order[None] <= order[:, None]),
            strength=np.ones(count),
            fold=np.full(count, FOLDS),
            theta=xp.asarray(theta),
            x0=np.zeros((count, len(task.is_record), task.nx)),
            nll=np.full(count, np.inf),
            damping=np.full(count, FIRST_DAMPING),
            steps=np.zeros(count, dtype=int),
            status=np.full(count, Status.MAX_STEPS.value),
        )

    @property
    def size(self) -> int:
        return len(self.order)

    def take(self, rows: Any) -> "CandidateTable":
        """Those at these places, or the single one at a number."""
        xp = namespace(self, rows)
        return jax.tree.map(lambda array: xp.asarray(array)[rows], self)

    def rank(self) -> "CandidateTable":
        """The lowest first. Rounding, which differs between devices, does not decide."""
        xp = namespace(self)
        return self.take(xp.argsort(xp.maximum(self.nll, self.nll.min() + 0.1), stable=True))

    def limited_to(self, free: Tensor) -> "CandidateTable":
        """With the other entries that were free held at zero."""
        return self._replace(theta=self.theta * (free | ~self.free), free=free)

    def reopen(self, free: Tensor) -> "CandidateTable":
        """To go on from where they are, with other entries free."""
        status = np.full(self.size, Status.MAX_STEPS.value)
        return self._replace(free=free, damping=np.full(self.size, FIRST_DAMPING), status=status)


def start_table(task: Task, start: Start, orders: Sequence[int]) -> CandidateTable:
    return CandidateTable.of(task, start, task.starts.thetas(task.problem, start, orders), orders)


def join_tables(*tables: CandidateTable) -> CandidateTable:
    return jax.tree.map(lambda *arrays: namespace(arrays).concat(arrays), *tables)


def fit_table(task: Task, table: CandidateTable, steps: Any) -> CandidateTable:
    """After up to so many more steps, for each row that was still improving."""
    traced = is_tracing(task.chunks, table)
    xp = jnp if traced else np
    table = jax.tree.map(xp.asarray, table)
    steps = xp.where(table.status == Status.MAX_STEPS.value, steps, 0)
    # Under a trace the idle rows are not known, and take no step.
    numbers = [k for k in range(table.size) if traced or steps[k]]
    if not numbers:
        return table
    rows = [_row(task, table.take(k), steps[k]) for k in numbers]
    ends = jax.tree.map(lambda *arrays: xp.stack(arrays), *fit_many(rows))
    busy = table.take(np.array(numbers))
    moved = busy._replace(
        theta=ends.point.theta,
        x0=ends.point.x0,
        nll=ends.cost,
        damping=ends.damping,
        steps=busy.steps + ends.steps,
        status=ends.status,
    )
    nll = moved.nll - for_each(lambda row: _penalties_of(task, row), moved)
    failed = ~xp.isfinite(nll) | (moved.status == Status.FAILED.value)
    moved = moved._replace(nll=xp.where(failed, np.inf, nll))
    places = np.arange(table.size)
    places[numbers] = table.size + np.arange(len(numbers))
    return join_tables(table, moved).take(xp.where(steps > 0, places, np.arange(table.size)))


def parameters(task: Task, table: CandidateTable) -> Float[SameLibrary, "*rows"]:
    """How many of the unknowns are more than a choice of state basis."""
    basis = table.order * (table.order + task.problem.shifts)
    return 1.0 * table.free.sum(axis=-1) + table.order * task.is_record.sum() - basis


def run(task: Task, row: CandidateTable) -> Trajectory:
    """Of one row, along all the samples."""
    found = trajectory(task.objective.predictor.at(row.theta), row.x0, task.chunks)
    states, errors, growth = jax.device_get(found)
    return Trajectory(states, errors, growth - _lost_growth(task, row))


def free_run(task: Task, row: CandidateTable) -> Trajectory:
    return run(task, row._replace(theta=row.theta * ~task.masks.is_gain))


def made_stable(task: Task, table: CandidateTable) -> CandidateTable:
    """With A and K shrunk where the predictor needs that."""

    def theta(row: CandidateTable) -> Tensor:
        def run_from(point: Point) -> Trajectory:
            return run(task, row._replace(theta=point.theta))

        is_shrinkable = task.masks.is_feedback & row.free
        return stabilise(run_from, Point(row.theta, row.x0), is_shrinkable, task.chunks).theta

    return table._replace(theta=for_each(theta, table))


def _row(task: Task, row: CandidateTable, steps: Any) -> Row:
    xp = namespace(task.chunks, row)
    whole = task.objective
    prior = whole.prior._replace(
        precision=row.strength * whole.prior.precision,
        x0_weight=row.strength * whole.prior.x0_weight,
    )
    barrier: Any = whole.penalty
    objective = dataclasses.replace(
        whole,
        chunks=dataclasses.replace(whole.chunks, weight=xp.asarray(task.weights)[row.fold]),
        prior=prior,
        penalty=barrier and dataclasses.replace(barrier, weight=row.strength * barrier.weight),
        growth_limit=GROWTH_LIMIT + _lost_growth(task, row),
        columns=whole.columns and Columns.of(row.free),
    )
    has_state = task.is_record[:, None] & (np.arange(task.nx) < row.order)[None]
    least = least_gain(parameters(task, row), task.values)
    start = Point(row.theta, row.x0)
    free = Point(row.free, has_state)
    return Row(objective, start, free, steps, least, row.damping, needs_quadratic=False)


def _penalties_of(task: Task, row: CandidateTable) -> Tensor:
    objective = task.objective
    point = Point(row.theta, row.x0)
    unit = _penalties(objective.predictor, objective.prior, objective.penalty, point)
    return row.strength * jax.device_get(unit)


@unoptimised
def _penalties(
    predictor: AbstractPredictor, prior: Prior, barrier: AbstractPenalty | None, point: Point
) -> Scalar:
    return prior.cost(point) + (barrier.cost(predictor.at(point.theta), point.x0) if barrier else 0)


def _lost_growth(task: Task, row: CandidateTable) -> Any:
    """The probe's part in the spare states is gone after one sample."""
    kept = (np.arange(task.nx) < row.order) @ probe(task.nx) ** 2
    return namespace(kept).log(kept) / 2
