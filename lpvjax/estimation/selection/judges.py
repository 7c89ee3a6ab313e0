"""Whether the likelihood decides, or the blended loss. It can all be traced."""

from typing import Any

import jax
import numpy as np

from lpvjax.analysis.verdict import LIMITS
from lpvjax.data.checks import namespace
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.selection.predictors import Predictors
from lpvjax.estimation.selection.table import Table, free_run
from lpvjax.estimation.selection.task import Task
from lpvjax.estimation.state_space.contraction import spectral_radius
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.loops import when

# Unmodelled effects can make a slow pole unstable, but only an unstable plant grows by e⁵⁰.
_UNSTABLE_PLANT = 50.0

# With fewer independent values than this, p has followed one path, as in a cell's one discharge.
_FEW_TURNS = 10

# Ratios of the free run's error: one that is as good as equal, and one that is far worse.
_AS_GOOD, _FAR_WORSE = 1.02, 1.25


def is_trusted(task: Task, found: Predictors) -> Any:
    """Whether the likelihood needs no rival."""
    return when(found.errors.is_white, lambda _: ~_follows_the_path(task, found.best), np.False_)


def is_unstable(task: Task, row: Table) -> Any:
    return free_run(task, row).growth > _UNSTABLE_PLANT


def _follows_the_path(task: Task, row: Table) -> Any:
    """Whether it is stable only along the one path that p took, and the data cannot tell."""
    problem = task.problem

    def check(_: Any) -> Any:
        A = problem.matrices(Point(row.theta)).A
        corners = namespace(A, problem.vertices).tensordot(problem.vertices, A, axes=1)
        has_unstable_corner = jax.device_get(spectral_radius(corners)).max() >= 1
        return has_unstable_corner & (free_run(task, row).growth < GROWTH_LIMIT)

    return when(problem.recording.p_memory > len(problem.recording) / _FEW_TURNS, check, np.False_)


def likelihood_wins(task: Task, found: Predictors, rival_unexplained: Any) -> Any:
    """Against the winner of the blended loss.

    It does if its errors are white and that rival is far worse; if they miss being white by a
    little, as they may by chance, and it simulates as well; or if the plant is unstable.
    """
    errors = found.errors
    own = unexplained(task, found.best)
    is_far_worse = rival_unexplained > _FAR_WORSE**2 * own
    is_as_good = own < _AS_GOOD**2 * rival_unexplained
    is_poor = rival_unexplained > (1 - LIMITS["simulation"][0] / 100) ** 2
    by_chance = errors.is_nearly_white & ~errors.has_heavy_tails & is_as_good
    for_instability = is_poor & is_unstable(task, found.best)
    return (errors.is_white & is_far_worse) | (~errors.is_white & (by_chance | for_instability))


@np.errstate(all="ignore")
def unexplained(task: Task, row: Table) -> Any:
    """The share of the outputs' variance that the free run leaves."""
    squares = (free_run(task, row).errors ** 2).sum(axis=(0, 1))
    return (squares / task.problem.y_variance).sum() / task.values
