"""The best one-step predictor, and whether its likelihood or the blended loss decides."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.analysis.verdict import LIMITS
from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import is_tracing, namespace
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.starts import max_lags
from lpvjax.estimation.selection.table import (
    STARTS,
    CandidateTable,
    Task,
    fit_table,
    free_run,
    join_tables,
    made_stable,
    parameters,
    run,
    start_table,
)
from lpvjax.estimation.state_space.penalties import spectral_radius
from lpvjax.estimation.state_space.whiteness import Whiteness, whiteness
from lpvjax.numerics.levenberg import Point, Status
from lpvjax.numerics.trees import when, while_loop
from lpvjax.records.recording import FAST_P

RACE_STEPS = 12
STEPS = 40
_FREE_RUN_STEPS = 25
_EASY_STEPS = 8  # a longer way to a minimum hints at other minima
_SAME_MINIMUM = 5.0  # nats
_SAME_ERROR = 0.01  # a share, for errors that are not white, whose minima are reached more slowly
_DRAWS = 4  # in a round, of which each leaves a wrong minimum about every other time
_KEPT = 8


class Predictors(NamedTuple):
    """Rows of one order, the best first, and what its errors are like."""

    table: CandidateTable
    errors: Whiteness

    @classmethod
    def of(cls, task: Task, table: CandidateTable) -> "Predictors":
        table = _best_rows(table)
        return cls(table, whiteness_of(task, table.take(0)))

    def with_rows(self, task: Task, table: CandidateTable) -> "Predictors":
        """These in place of its own. The errors are judged again if the best has changed."""
        table = _best_rows(table)
        has_changed = table.nll[0] != self.best.nll
        errors = when(has_changed, lambda _: whiteness_of(task, table.take(0)), self.errors)
        return Predictors(table, errors)

    @property
    def best(self) -> CandidateTable:
        return self.table.take(0)

    @property
    def are_hopeless(self) -> Any:
        """Whether no start is likely to leave white errors."""
        return (self.best.nll < np.inf) & ~self.errors.is_white & self.errors.has_heavy_tails


def _best_rows(table: CandidateTable) -> CandidateTable:
    """Failed rows fill them up to one size, which a traced loop needs."""
    filler = table.take(np.zeros(_KEPT, dtype=int))
    filler = filler._replace(nll=np.full(_KEPT, np.inf), status=np.full(_KEPT, Status.FAILED))
    return join_tables(table, filler).rank().take(np.arange(_KEPT))


def whiteness_of(task: Task, row: CandidateTable) -> Whiteness:
    xp = namespace(task.chunks, row)
    errors = xp.nan_to_num(run(task, row).errors, nan=np.inf)
    return jax.device_get(whiteness(task.chunks, xp.where(task.weights[-1] > 0, errors, np.nan)))


def race(task: Task, starts: CandidateTable) -> CandidateTable:
    return fit_table(task, made_stable(task, starts), RACE_STEPS)


def usual_starts(task: Task, orders: Sequence[int]) -> CandidateTable:
    return join_tables(*(start_table(task, start, orders) for start in task.starts.usual))


def best_predictors(task: Task, nx: int, options: Options) -> Predictors:
    found = Predictors.of(task, race(task, usual_starts(task, [nx])))
    must_predict = options.focus == "prediction" or not task.problem.recording.nu
    return with_detours(task, found, nx, options.budget.detours, persist=must_predict)


def with_detours(
    task: Task, found: Predictors, nx: int, rounds: int, *, persist: bool
) -> Predictors:
    """The race to its end, with the MAX start; and then up to so many rounds of other starts.

    Where white errors are out of reach there are none, unless it is to `persist`.
    """

    def finish(found: Predictors) -> Predictors:
        table = found.table
        steps = STEPS * ~_is_settled(task, found)
        if max_lags(task.chunks, nx):
            table = join_tables(table, made_stable(task, start_table(task, Start.MAX, [nx])))
            steps = steps + RACE_STEPS * (np.arange(table.size) == _KEPT)
        found = found.with_rows(task, fit_table(task, table, steps))
        in_doubt = ~_is_settled(task, found) & (persist | ~found.are_hopeless)
        return (
            when(in_doubt, lambda found: _detours(task, found, nx, rounds), found)
            if rounds
            else found
        )

    return when(persist | ~found.are_hopeless, finish, found)


def _detours(task: Task, found: Predictors, nx: int, rounds: int) -> Predictors:
    """Each start first fits the free run.

    A local minimum usually spends a state on the wrong thing. A fit of the free run has none to
    spend on the noise, and random gains forget which input reached which state.
    """
    firsts = join_tables(usual_starts(task, [nx]), start_table(task, Start.LONG, [nx]))
    firsts = firsts._replace(start=np.full(firsts.size, STARTS.index(Start.FREE_RUN)))
    has_input = bool(task.problem.recording.nu)

    def one_round(state: tuple[Any, Predictors, Any]) -> tuple[Any, Predictors, Any]:
        turn, before, _ = state
        xp = namespace(state)
        places = np.arange(_DRAWS) + firsts.size * (turn > 0)
        table = join_tables(firsts, _redrawn(task, before.best, turn, rounds)).take(places)
        free_run = table._replace(
            theta=table.theta * ~(task.masks.is_gain & has_input)[None],
            free=table.free & ~(task.masks.is_gain & has_input)[None],
        )
        free_run = fit_table(task, made_stable(task, free_run), _FREE_RUN_STEPS)
        table = fit_table(task, free_run.reopen(table.free), STEPS)
        found = before.with_rows(task, join_tables(before.table, table))

        chance = 5 + parameters(task, found.best) / 4
        is_in_vain = ~(found.best.nll < before.best.nll - chance)
        # With slow p, all but random starts can share a wrong minimum. Free runs then creep.
        is_telling = (turn > 0) | _has_fast_p(task)
        is_easy = xp.any(free_run.status[: firsts.size] == Status.CONVERGED.value)
        agree = xp.where(
            found.errors.is_white, is_telling | is_easy, is_telling & _agree(task, found)
        )
        return turn + 1, found, _is_settled(task, found) | found.are_hopeless | (is_in_vain & agree)

    def goes_on(state: tuple[Any, Predictors, Any]) -> Any:
        return ~state[2] & (state[0] < rounds)

    state = np.array(0), found, np.False_
    return while_loop(goes_on, one_round, state, traced=is_tracing(found))[1]


def _redrawn(task: Task, best: CandidateTable, turn: Any, rounds: int) -> CandidateTable:
    """The mean A of a fit, with B and C drawn anew; every other time with a constant C.

    Slow p shows only the products of a mode's gains in B and in C. A descent cannot hand a factor
    that changes sign from the one to the other.
    """
    problem = task.problem
    masks = task.masks
    xp = namespace(best, turn)
    is_drive = problem.is_in("B" if problem.recording.nu else "K")
    is_odd = np.arange(_DRAWS)[:, None] % 2 == 1
    is_sensor = problem.is_in("C")[None] & (masks.is_constant[None] | ~is_odd)
    draws: Tensor = np.random.default_rng(0).normal(size=(rounds, _DRAWS, len(masks.free)))
    own = is_drive & masks.is_constant & best.free
    size = xp.sqrt((best.theta**2 * own).sum() / xp.maximum(own.sum(), 1))
    gains = xp.asarray(draws)[turn] * (is_drive[None] * size / 2 + is_sensor / 10)
    poles = best.theta * (problem.is_in("A") & masks.is_constant)
    theta = xp.nan_to_num(poles[None] + gains) * best.free[None]
    return CandidateTable.of(task, Start.REDRAWN, theta, [best.order] * _DRAWS)


def _has_fast_p(task: Task) -> Any:
    return np.True_ & (task.problem.recording.p_memory <= FAST_P)


def _agree(task: Task, found: Predictors) -> Any:
    """Whether the best minimum was reached twice."""
    margin = _SAME_MINIMUM + _SAME_ERROR * task.values * ~found.errors.is_white
    return found.table.nll[1] < found.table.nll[0] + margin


def _is_settled(task: Task, found: Predictors) -> Any:
    """Whether the best fit leaves only noise, and was easy to reach or was reached twice."""
    has_ended = found.best.status != Status.MAX_STEPS.value
    is_easy = found.best.steps <= _EASY_STEPS
    return found.errors.is_white & has_ended & (is_easy | (_agree(task, found) & _has_fast_p(task)))


# Unmodelled effects can make a slow pole unstable, but only an unstable plant grows by e⁵⁰.
_UNSTABLE_PLANT = 50.0

# With fewer independent values than this, p has followed one path, as in a cell's one discharge.
_FEW_TURNS = 10

# Ratios of the free run's error: one that is as good as equal, and one that is far worse.
_AS_GOOD = 1.02
_FAR_WORSE = 1.25


def is_trusted(task: Task, found: Predictors) -> Any:
    """Whether the likelihood needs no rival."""
    return when(found.errors.is_white, lambda _: ~_follows_the_path(task, found.best), np.False_)


def is_unstable(task: Task, row: CandidateTable) -> Any:
    return free_run(task, row).growth > _UNSTABLE_PLANT


def _follows_the_path(task: Task, row: CandidateTable) -> Any:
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
    own = free_run_share(task, found.best)
    is_far_worse = rival_unexplained > _FAR_WORSE**2 * own
    is_as_good = own < _AS_GOOD**2 * rival_unexplained
    is_poor = rival_unexplained > (1 - LIMITS["simulation"][0] / 100) ** 2
    by_chance = errors.is_nearly_white & ~errors.has_heavy_tails & is_as_good
    for_instability = is_poor & is_unstable(task, found.best)
    return (errors.is_white & is_far_worse) | (~errors.is_white & (by_chance | for_instability))


@np.errstate(all="ignore")
def free_run_share(task: Task, row: CandidateTable) -> Any:
    """The share of the outputs' variance that the free run leaves."""
    squares = (free_run(task, row).errors ** 2).sum(axis=(0, 1))
    return (squares / task.problem.y_variance).sum() / task.values
