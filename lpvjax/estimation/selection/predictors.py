"""The best one-step predictor of one order: a race of starts, and more of them while in doubt."""

from collections.abc import Mapping

import numpy as np

from lpvjax.estimation.selection.candidates import Candidate, chance, lowest
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.starts import Starts, redrawn
from lpvjax.estimation.state_space.coordinates import descent_from
from lpvjax.estimation.state_space.fits import Fit, continued_together, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Status

_FIRST_FLOPS = 5e8  # small problems can afford more steps from every start
_EASY_STEPS = 8  # a longer way to a minimum hints at other minima
_SAME_MINIMUM = 5.0  # nats
_SAME_ERROR = 0.01  # a share, for errors that are not white, whose minima are reached more slowly
_SLOW = 10  # samples of correlation time
_DRAWS = 4  # of which each leaves a wrong minimum about every other time


def race(problem: Problem, models: Mapping[Start, Matrices], steps: int = 40) -> list[Candidate]:
    """A few steps from each start; then the leader to the end; then the rest, if there is doubt."""
    flops = problem.values * len(problem.free) ** 2
    first = int(np.clip(_FIRST_FLOPS / flops, 3, min(steps, 12)))
    fits = fit_all([descent_from(problem, m, steps=first) for m in models.values()])
    field = list(map(Candidate, models, fits))
    leader = field.index(lowest(field))
    winner = Candidate(field[leader].start, fits[leader].continued(steps))
    field[leader] = winner
    if _is_settled(field) or _is_out_of_reach(winner):
        return field
    others = iter(continued_together(fits[:leader] + fits[leader + 1 :], steps))
    return [c if c is winner else Candidate(c.start, next(others)) for c in field]


def with_detours(
    problem: Problem,
    source: Starts,
    models: Mapping[Start, Matrices],
    rounds: int,
    *,
    persist: bool,
) -> list[Candidate]:
    """The race, and then up to so many rounds of other starts.

    A local minimum usually spends a state on the wrong thing. A fit of the free run has none to
    spend on the noise, and random gains forget which input reached which state.
    Where white errors are out of reach, there is one round if it is to `persist`, and else none.
    """
    free_run = problem.but(focus="simulation" if problem.recording.nu else "prediction")
    free_runs: list[Fit] = []

    def detours(turn: int, best: Fit) -> list[Candidate]:
        if turn == 0:
            firsts = [descent_from(free_run, m, steps=15) for m in models.values()]
        else:
            seeds = range((turn - 1) * _DRAWS, turn * _DRAWS) if np.isfinite(best.nll) else []
            firsts = [descent_from(free_run, redrawn(best, seed), steps=25) for seed in seeds]
        fits = fit_all(firsts)
        free_runs.extend(fits)
        # The MAX start has a program of its own to compile, and so comes late.
        direct = source.models(problem, {0: [Start.LONG], 2: [Start.MAX]}.get(turn, []))
        starts = [*direct, *[Start.REDRAWN if turn else Start.FREE_RUN] * len(fits)]
        descents = [descent_from(problem, m) for m in direct.values()]
        descents += [descent_from(problem, *fit.unscaled) for fit in fits]
        return list(map(Candidate, starts, fit_all(descents)))

    field = race(problem, models)
    for turn in range(rounds):
        before = lowest(field)
        if _is_settled(field) or ((turn or not persist) and _is_out_of_reach(before)):
            break
        field += detours(turn, before.fit)
        if lowest(field).fit.nll < before.fit.nll - chance(before.fit):
            continue
        # With slow p, all but random starts can share a wrong minimum. Free runs then creep.
        is_telling = turn > 0 or problem.recording.p_memory <= _SLOW
        is_easy = any(fit.end.status == Status.CONVERGED for fit in free_runs)
        if before.is_white and (is_telling or is_easy):
            break
        if is_telling and _is_reached_twice(field):
            break
    return field


def _is_reached_twice(field: list[Candidate]) -> bool:
    best = lowest(field)
    margin = _SAME_MINIMUM + (0 if best.is_white else _SAME_ERROR * best.fit.problem.values)
    return sum(c.fit.nll < best.fit.nll + margin for c in field) > 1


def _is_out_of_reach(best: Candidate) -> bool:
    """Whether white errors are. The blended loss then decides, and needs no better predictor."""
    return bool(np.isfinite(best.fit.nll)) and not best.is_white and best.has_heavy_tails


def _is_settled(field: list[Candidate]) -> bool:
    """Whether the best fit leaves only noise, and was easy to reach or was reached twice."""
    best = lowest(field)
    if not best.is_white or best.fit.end.steps <= _EASY_STEPS:
        return best.is_white
    return _is_reached_twice(field) and best.fit.problem.recording.p_memory <= _SLOW
