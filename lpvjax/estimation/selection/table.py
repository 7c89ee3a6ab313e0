"""Candidates as the rows of arrays, which `fit_many` fits side by side.

Under a trace the arrays are JAX's. Otherwise they are NumPy's: picking rows then compiles nothing.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.annotations import SameLibrary, Scalar, Tensor
from lpvjax.data.checks import is_tracing, namespace
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.rows import Row, fit_many
from lpvjax.estimation.pem.sensitivity import Trajectory, probe, trajectory
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.task import Task
from lpvjax.estimation.state_space.problem import least_gain, stabilised
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.gram import Columns
from lpvjax.numerics.levenberg import FIRST_DAMPING, Point, Status
from lpvjax.numerics.loops import for_each
from lpvjax.records.folds import FOLDS

STARTS = list(Start)


class Table(NamedTuple):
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
    def of(cls, task: Task, start: Start, theta: Tensor, orders: Sequence[Any]) -> "Table":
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

    def take(self, rows: Any) -> "Table":
        """Those at these places, or the single one at a number."""
        xp = namespace(self, rows)
        return jax.tree.map(lambda array: xp.asarray(array)[rows], self)

    def ranked(self) -> "Table":
        """The lowest first. Rounding, which differs between devices, does not decide."""
        xp = namespace(self)
        return self.take(xp.argsort(xp.maximum(self.nll, self.nll.min() + 0.1), stable=True))

    def limited_to(self, free: Tensor) -> "Table":
        """With the other entries that were free held at zero."""
        return self._replace(theta=self.theta * (free | ~self.free), free=free)

    def reopened(self, free: Tensor) -> "Table":
        """To go on from where they are, with other entries free."""
        status = np.full(self.size, Status.MAX_STEPS.value)
        return self._replace(free=free, damping=np.full(self.size, FIRST_DAMPING), status=status)


def started(task: Task, start: Start, orders: Sequence[int]) -> Table:
    return Table.of(task, start, task.starts.thetas(task.problem, start, orders), orders)


def joined(*tables: Table) -> Table:
    return jax.tree.map(lambda *arrays: namespace(arrays).concat(arrays), *tables)


def fitted(task: Task, table: Table, steps: Any) -> Table:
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
    return joined(table, moved).take(xp.where(steps > 0, places, np.arange(table.size)))


def parameters(task: Task, table: Table) -> Float[SameLibrary, "*rows"]:
    """How many of the unknowns are more than a choice of state basis."""
    basis = table.order * (table.order + task.problem.shifts)
    return 1.0 * table.free.sum(axis=-1) + table.order * task.is_record.sum() - basis


def run(task: Task, row: Table) -> Trajectory:
    """Of one row, along all the samples."""
    found = trajectory(task.objective.predictor.at(row.theta), row.x0, task.chunks)
    states, errors, growth = jax.device_get(found)
    return Trajectory(states, errors, growth - _lost_growth(task, row))


def free_run(task: Task, row: Table) -> Trajectory:
    return run(task, row._replace(theta=row.theta * ~task.masks.is_gain))


def made_stable(task: Task, table: Table) -> Table:
    """With A and K shrunk where the predictor needs that."""

    def theta(row: Table) -> Tensor:
        def run_from(point: Point) -> Trajectory:
            return run(task, row._replace(theta=point.theta))

        is_shrinkable = task.masks.is_feedback & row.free
        return stabilised(run_from, Point(row.theta, row.x0), is_shrinkable, task.chunks).theta

    return table._replace(theta=for_each(theta, table))


def _row(task: Task, row: Table, steps: Any) -> Row:
    xp = namespace(task.chunks, row)
    objective = _strengthened(task.objective, row.strength)
    chunks = dataclasses.replace(objective.chunks, weight=xp.asarray(task.weights)[row.fold])
    limit = GROWTH_LIMIT + _lost_growth(task, row)
    objective = dataclasses.replace(objective, chunks=chunks, growth_limit=limit)
    if objective.columns is not None:
        objective = dataclasses.replace(objective, columns=Columns.of(row.free))
    has_state = task.is_record[:, None] & (np.arange(task.nx) < row.order)[None]
    least = least_gain(parameters(task, row), task.values)
    start = Point(row.theta, row.x0)
    return Row(objective, start, Point(row.free, has_state), steps, least, row.damping)


def _strengthened(objective: Objective, strength: Any) -> Objective:
    prior = objective.prior
    prior = prior._replace(
        precision=strength * prior.precision, x0_weight=strength * prior.x0_weight
    )
    barrier: Any = objective.penalty
    if barrier is not None:
        barrier = dataclasses.replace(barrier, weight=strength * barrier.weight)
    return dataclasses.replace(objective, prior=prior, penalty=barrier)


def _penalties_of(task: Task, row: Table) -> Tensor:
    objective = task.objective
    point = Point(row.theta, row.x0)
    unit = _penalties(objective.predictor, objective.prior, objective.penalty, point)
    return row.strength * jax.device_get(unit)


@unoptimised
def _penalties(
    predictor: AbstractPredictor, prior: Prior, barrier: AbstractPenalty | None, point: Point
) -> Scalar:
    return prior.cost(point) + (barrier.cost(predictor.at(point.theta), point.x0) if barrier else 0)


def _lost_growth(task: Task, row: Table) -> Any:
    """The probe's part in the spare states is gone after one sample."""
    kept = (np.arange(task.nx) < row.order) @ probe(task.nx) ** 2
    return namespace(kept).log(kept) / 2
