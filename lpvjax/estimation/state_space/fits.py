"""Where the solver ended on a problem, and what follows from that."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.data.scores import correlation_time
from lpvjax.estimation.pem.information import Information, information
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, Objective, Prior
from lpvjax.estimation.pem.sensitivity import Trajectory
from lpvjax.estimation.pem.solver import Row, cost_at, fit_many
from lpvjax.estimation.state_space.penalties import barrier_cost
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.models.stateful import INITIAL_SAMPLES
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Quadratic, Status

_UNKNOWN = Quadratic(np.zeros((0, 0)), np.zeros(0))


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The `end` of a descent, whose cost and derivatives include the prior."""

    problem: Problem
    prior: Prior
    end: Minimum
    _runs: dict[bool, Trajectory] = dataclasses.field(default_factory=dict, init=False)

    @property
    def objective(self) -> Objective:
        return self.problem.objective(self.prior)

    @property
    def point(self) -> Point:
        return self.end.point

    @property
    def unscaled(self) -> tuple[Matrices, Tensor]:
        return self.problem.unscaled(self.point)

    @cached_property
    def nll(self) -> float:
        """The negative log-likelihood alone; infinite if the fit failed."""
        if self.end.status == Status.FAILED:
            return np.inf
        return float(self.end.cost - _penalties(self.problem, self.prior, self.point))

    @property
    def log_error(self) -> float:
        """The logarithm of the outputs' mean error, in the user's units."""
        return self.nll / self.problem.values + self.problem.log_unit

    @property
    def run(self) -> Trajectory:
        return self._run(fed=self.problem.focus == "prediction")

    @property
    def free_run(self) -> Trajectory:
        return self._run(fed=False)

    def _run(self, *, fed: bool) -> Trajectory:
        if fed in self._runs:
            return self._runs[fed]
        problem = self.problem
        run = problem.run(self.point if fed else problem.without_gain(self.point))
        if not problem.recording.is_long:
            self._runs[fed] = run
        return run

    @property
    def unexplained(self) -> float:
        """The share of the outputs' variance that the free run leaves."""
        return self._free_run_figures[0]

    @property
    def diverges(self) -> bool:
        """Whether the free run does."""
        return self._free_run_figures[1] >= GROWTH_LIMIT

    @cached_property
    def _free_run_figures(self) -> tuple[float, float]:
        _, errors, growth = self.free_run
        with np.errstate(all="ignore"):
            return float(np.mean(errors**2 / self.problem.y_variance)), float(growth)

    @cached_property
    def inflation(self) -> float:
        """The number of samples over the effective sample size.

        The errors of a free run are not independent, and on a short record they are overfitted.
        """
        values = self.problem.values
        parameters = self.problem.parameters
        overfit = values / max(values - 2 * parameters, values / 4)
        free_run = self.problem.focus != "prediction"
        return overfit * correlation_time(np.asarray(self.run.errors)) if free_run else overfit

    @property
    def chance(self) -> float:
        """The nats by which the noise alone can set apart two fits that are both right."""
        return (5 + self.problem.parameters / 4) * self.inflation

    def outputs(self) -> np.ndarray:
        return self.problem.outputs(self.point)

    def information(self, inflation: float = 1.0) -> Information:
        gauge = self.problem.gauge(self.point)
        return information(self.end, self.prior, self.problem.free, gauge, inflation)

    def with_end(self, **changes: Any) -> "Fit":
        return Fit(self.problem, self.prior, self.end._replace(**changes))

    def resume(self, steps: int, tolerance: Scalar | None = None) -> "Fit":
        """Up to `steps` more steps, if it was stopped short; or else, to this `tolerance`."""
        if not steps or (self.end.status != Status.MAX_STEPS and tolerance is None):
            return self
        options = {"tolerance": tolerance, "damping": self.end.damping, "prior": self.prior}
        more = descend_from(self.problem, self.point, steps, **options)
        return more.with_end(steps=self.end.steps + more.end.steps)

    def continued_in_windows(self, steps: int, window: int | None) -> "Fit":
        """The same on free runs of this length, if there is one, each from a state of its own."""
        if not window or not np.isfinite(self.nll):
            return self.resume(steps)
        whole = self.problem.recording
        windows = whole.in_windows(len(whole) / window)
        start = self.point._replace(x0=self.run.states[windows.starts])
        end = descend_from(self.problem.but(recording=windows), start, steps).end
        x0 = end.point.x0[np.searchsorted(windows.starts, whole.starts)]
        fit = descend_from(self.problem, end.point._replace(x0=x0), 0)
        return fit.with_end(steps=end.steps, status=end.status) if np.isfinite(fit.nll) else fit


class Descent(NamedTuple):
    """A fit that is yet to be made. The tolerance, prior and mask default to the problem's."""

    problem: Problem
    start: Point
    steps: int
    tolerance: Scalar | None = None
    damping: Scalar = FIRST_DAMPING
    prior: Prior | None = None
    free: Tensor | None = None
    free_x0: bool = True
    counts: Tensor | None = None  # whether each sample's error does; all are still fed back


def fit_all(descents: Sequence[Descent]) -> list[Fit]:
    """As one table."""
    rows = [_row(descent) for descent in descents]
    paddings = [descent.problem.padding for descent in descents]
    pairs = zip(paddings, rows, strict=True)
    ends = fit_many([padding.padded(row) if padding else row for padding, row in pairs])
    return [
        Fit(descent.problem, row.objective.prior, padding.crop(end) if padding else end)
        for descent, row, padding, end in zip(descents, rows, paddings, ends, strict=True)
    ]


def _row(descent: Descent) -> Row:
    problem = descent.problem
    free = problem.free if descent.free is None else descent.free
    objective = problem.objective(descent.prior)
    if descent.counts is not None:
        weight = problem.chunks.lay_out(1.0 * (problem.recording.seen & descent.counts), 0.0)
        chunks = dataclasses.replace(objective.chunks, weight=weight)
        objective = dataclasses.replace(objective, chunks=chunks)
    return Row(
        objective=objective,
        start=descent.start,
        free=Point(free, np.asarray(descent.free_x0)),
        steps=descent.steps,
        tolerance=problem.tolerance if descent.tolerance is None else descent.tolerance,
        damping=descent.damping,
        needs_quadratic=not problem.is_rough,
    )


def descend_from(problem: Problem, start: Point, steps: int, **options: Any) -> Fit:
    """One `Descent`."""
    return fit_all([Descent(problem, start, steps, **options)])[0]


def with_initial_states(problem: Problem, start: Point) -> Fit:
    """The errors are affine in the initial states, so one undamped step finds them."""
    return descend_from(problem, start, 1, damping=1e-9, free=np.zeros_like(problem.free))


def starting_point(problem: Problem, m: Matrices) -> Point:
    """A model in the user's units with rough initial states, at no pass over whole records."""
    heads = problem.but(recording=problem.recording.heads(INITIAL_SAMPLES), barrier=0.0, ridge=1e-3)
    return with_initial_states(heads, problem.point(m)).point


def fit_at(problem: Problem, point: Point) -> Fit:
    """A point as it is, without the program of a descent and so without derivatives."""
    cost = cost_at(problem.objective(), point)
    status = Status.CONVERGED if np.isfinite(cost) else Status.FAILED
    return Fit(problem, problem.prior, Minimum(point, cost, _UNKNOWN, FIRST_DAMPING, 0, status))


def with_known_nll(
    problem: Problem, point: Point, nll: float, damping: float, steps: int, status: int
) -> Fit:
    """The end of a descent that was made elsewhere, without its derivatives."""
    prior = problem.prior
    cost = nll + _penalties(problem, prior, point)
    status = status if np.isfinite(cost) else Status.FAILED
    return Fit(problem, prior, Minimum(point, cost, _UNKNOWN, damping, steps, status))


def _penalties(problem: Problem, prior: Prior, point: Point) -> Scalar:
    if not (problem.barrier and np.isfinite(point.theta).all()):
        return prior.cost(point)
    barrier = barrier_cost(np.asarray(problem.vertices), np.asarray(problem.matrices(point).A))
    return prior.cost(point) + problem.barrier * barrier
