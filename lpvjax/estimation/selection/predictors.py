"""The best one-step predictor: a race of starts, and more of them while there is doubt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.annotations import Tensor
from lpvjax.data.checks import is_tracing, namespace
from lpvjax.estimation.selection.max_start import max_lags
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.table import (
    STARTS,
    Table,
    fitted,
    joined,
    made_stable,
    parameters,
    run,
    started,
)
from lpvjax.estimation.selection.task import Task
from lpvjax.estimation.state_space.whiteness import Whiteness, whiteness
from lpvjax.numerics.levenberg import Status
from lpvjax.numerics.loops import when, while_loop

RACE_STEPS, STEPS = 12, 40
_FREE_RUN_STEPS = 25
_EASY_STEPS = 8  # a longer way to a minimum hints at other minima
_SAME_MINIMUM = 5.0  # nats
_SAME_ERROR = 0.01  # a share, for errors that are not white, whose minima are reached more slowly
_SLOW = 10  # samples of correlation time
_DRAWS = 4  # in a round, of which each leaves a wrong minimum about every other time
_KEPT = 8


class Predictors(NamedTuple):
    """Rows of one order, the best first, and what its errors are like."""

    table: Table
    errors: Whiteness

    @classmethod
    def of(cls, task: Task, table: Table) -> "Predictors":
        table = _best_rows(table)
        return cls(table, judged(task, table.take(0)))

    def with_rows(self, task: Task, table: Table) -> "Predictors":
        """These in place of its own. The errors are judged again if the best has changed."""
        table = _best_rows(table)
        has_changed = table.nll[0] != self.best.nll
        errors = when(has_changed, lambda _: judged(task, table.take(0)), self.errors)
        return Predictors(table, errors)

    @property
    def best(self) -> Table:
        return self.table.take(0)

    @property
    def are_hopeless(self) -> Any:
        """Whether no start is likely to leave white errors."""
        return (self.best.nll < np.inf) & ~self.errors.is_white & self.errors.has_heavy_tails


def _best_rows(table: Table) -> Table:
    """Failed rows fill them up to one size, which a traced loop needs."""
    filler = table.take(np.zeros(_KEPT, dtype=int))
    filler = filler._replace(nll=np.full(_KEPT, np.inf), status=np.full(_KEPT, Status.FAILED))
    return joined(table, filler).ranked().take(np.arange(_KEPT))


def judged(task: Task, row: Table) -> Whiteness:
    xp = namespace(task.chunks, row)
    errors = xp.nan_to_num(run(task, row).errors, nan=np.inf)
    return jax.device_get(whiteness(task.chunks, xp.where(task.weights[-1] > 0, errors, np.nan)))


def race(task: Task, starts: Table) -> Table:
    return fitted(task, made_stable(task, starts), RACE_STEPS)


def usual_starts(task: Task, orders: Sequence[int]) -> Table:
    return joined(*(started(task, start, orders) for start in task.starts.usual))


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
            table = joined(table, made_stable(task, started(task, Start.MAX, [nx])))
            steps = steps + RACE_STEPS * (np.arange(table.size) == _KEPT)
        found = found.with_rows(task, fitted(task, table, steps))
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
    firsts = joined(usual_starts(task, [nx]), started(task, Start.LONG, [nx]))
    firsts = firsts._replace(start=np.full(firsts.size, STARTS.index(Start.FREE_RUN)))
    has_input = bool(task.problem.recording.nu)

    def one_round(state: tuple[Any, Predictors, Any]) -> tuple[Any, Predictors, Any]:
        turn, before, _ = state
        xp = namespace(state)
        places = np.arange(_DRAWS) + firsts.size * (turn > 0)
        table = joined(firsts, _redrawn(task, before.best, turn, rounds)).take(places)
        free_run = table._replace(
            theta=table.theta * ~(task.masks.is_gain & has_input)[None],
            free=table.free & ~(task.masks.is_gain & has_input)[None],
        )
        free_run = fitted(task, made_stable(task, free_run), _FREE_RUN_STEPS)
        table = fitted(task, free_run.reopened(table.free), STEPS)
        found = before.with_rows(task, joined(before.table, table))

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


def _redrawn(task: Task, best: Table, turn: Any, rounds: int) -> Table:
    """The mean A of a fit, with B and C drawn anew; every other time with a constant C.

    Slow p shows only the products of a mode's gains in B and in C. A descent cannot hand a factor
    that changes sign from the one to the other.
    """
    problem, masks = task.problem, task.masks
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
    return Table.of(task, Start.REDRAWN, theta, [best.order] * _DRAWS)


def _has_fast_p(task: Task) -> Any:
    return np.True_ & (task.problem.recording.p_memory <= _SLOW)


def _agree(task: Task, found: Predictors) -> Any:
    """Whether the best minimum was reached twice."""
    margin = _SAME_MINIMUM + _SAME_ERROR * task.values * ~found.errors.is_white
    return found.table.nll[1] < found.table.nll[0] + margin


def _is_settled(task: Task, found: Predictors) -> Any:
    """Whether the best fit leaves only noise, and was easy to reach or was reached twice."""
    has_ended = found.best.status != Status.MAX_STEPS.value
    is_easy = found.best.steps <= _EASY_STEPS
    return found.errors.is_white & has_ended & (is_easy | (_agree(task, found) & _has_fast_p(task)))
