"""The best one-step predictor of one order: a race of starts, and more of them while in doubt."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from lpvjax.estimation.selection.candidates import Candidate, chance, lowest
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.starts import Starts, redrawn
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Status
from lpvjax.threads import concurrently

_FIRST_FLOPS = 5e8  # small problems can afford more steps from every start
_EASY_STEPS = 8  # a longer way to a minimum hints at other minima
_SAME_MINIMUM = 5.0  # nats
_SAME_ERROR = 0.01  # a share, for errors that are not white, whose minima are reached more slowly
_SLOW = 10  # samples of correlation time
_DRAWS = 4  # of which each leaves a wrong minimum about every other time

Job = tuple[Start, Callable[[], Fit | None]]


def race(problem: Problem, models: Mapping[Start, Matrices], steps: int = 40) -> list[Candidate]:
    """A few steps from each start; then the leader to the end; then the rest, if there is doubt."""
    flops = problem.values * len(problem.free) ** 2
    first = int(np.clip(_FIRST_FLOPS / flops, 3, min(steps, 12)))
    field = _run(
        [
            (start, functools.partial(fit_from, problem, m, steps=first))
            for start, m in models.items()
        ]
    )
    leader = lowest(field)
    winner = Candidate(leader.start, leader.fit.continued(steps))
    field[field.index(leader)] = winner
    if _is_settled(field) or _is_out_of_reach(winner):
        return field
    return _run(
        [(c.start, functools.partial(c.fit.continued, 0 if c is winner else steps)) for c in field]
    )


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
    free_runs: list[Fit] = []

    def from_start(start: Start) -> Fit | None:
        m = source.get(start, problem.nx)
        return None if m is None else fit_from(problem, m)

    def by_free_run(m: Matrices, steps: int) -> Fit:
        focus = "simulation" if problem.recording.nu else "prediction"
        first = fit_from(problem.but(focus=focus), m, steps=steps)
        free_runs.append(first)
        return fit_from(problem, *first.unscaled)

    def jobs(turn: int, best: Fit) -> list[Job]:
        if turn == 0:
            runs = [
                (Start.FREE_RUN, functools.partial(by_free_run, m, 15)) for m in models.values()
            ]
            return [(Start.LONG, functools.partial(from_start, Start.LONG)), *runs]
        seeds = range((turn - 1) * _DRAWS, turn * _DRAWS) if np.isfinite(best.nll) else []
        draws: list[Job] = [
            (Start.REDRAWN, functools.partial(by_free_run, redrawn(best, seed), 25))
            for seed in seeds
        ]
        # The MAX start has a program of its own to compile, and so comes late.
        return draws + [(Start.MAX, functools.partial(from_start, Start.MAX))] * (turn == 2)

    field = race(problem, models)
    for turn in range(rounds):
        before = lowest(field)
        if _is_settled(field) or ((turn or not persist) and _is_out_of_reach(before)):
            break
        field += _run(jobs(turn, before.fit))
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


def _run(jobs: list[Job]) -> list[Candidate]:
    fits = concurrently(job for _, job in jobs)
    return [Candidate(start, fit) for (start, _), fit in zip(jobs, fits, strict=True) if fit]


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
