"""Race the starts against each other, and try harder while the errors show that more is there."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from lpvjax.data.checks import check_choice
from lpvjax.estimation.selection.candidates import Candidate, lowest
from lpvjax.estimation.selection.max_start import max_start
from lpvjax.estimation.selection.subspace import Subspace, subspace
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.threads import concurrently

LTI, LPV, MAX = "LTI subspace", "LPV subspace", "MAX and Ho-Kalman"
LONG = f"{LTI}, from a long past"
START_NAMES = {"max": MAX, "lti": LTI, "lpv": LPV}
REDRAWN = "the best poles, with random gains"
OTHER_ORDERS = TRUNCATED, EXTENDED = "truncation of a higher order", "extension of a lower order"

_STEPS = 40
_HEAT_FLOPS = 5e8  # small problems can afford a longer first heat
_EASY_STEPS = 8  # a longer way to a minimum hints at other minima
_SAME_MINIMUM = 5.0  # nats
_SAME_ERROR = 0.01  # a share, for errors that are not white, whose minima are reached more slowly
_SLOW = 10  # samples of correlation time
_SURPLUS_STATES = 2
_DRAWS = 4  # of which each leaves a wrong minimum about every other time

Routes = dict[str, Callable[[], Fit | None]]


def as_start(name: str) -> str | None:
    """A key of `START_NAMES`; or None, which is all of them, for a start that a search reported."""
    is_reported = isinstance(name, str) and name.startswith(
        (*START_NAMES.values(), *OTHER_ORDERS, REDRAWN)
    )
    if not is_reported:
        check_choice("start", name, START_NAMES)
    return None if is_reported else name


class Starts:
    """The starting models of one recording, in the user's units, for any order."""

    def __init__(self, recording: Recording, most_states: int) -> None:
        self.recording, self.chunks = recording, recording.interpolated()
        self.states, self._subspaces = most_states + _SURPLUS_STATES, dict[str, Subspace]()
        self.subspace_names = [LTI, LPV] if recording.terms > 1 else [LTI]

    def subspace(self, name: str) -> Subspace:
        if name not in self._subspaces:
            self._subspaces[name] = subspace(
                self.chunks, self.states, scheduled=name == LPV, long=name == LONG
            )
        return self._subspaces[name]

    def get(self, name: str, nx: int) -> Matrices | None:
        problem = Problem(self.recording, nx, {})
        if name == MAX:
            scaled = max_start(self.chunks, nx)
        else:
            scaled = self.subspace(name).start(problem.zeros)
        if scaled is None or not all(np.isfinite(M).all() for M in scaled):
            return None
        return problem.frame.unscaled(scaled)

    def models(self, problem: Problem, names: list[str], *later: Problem) -> dict[str, Matrices]:
        """The named starts that exist. The programs of these problems are compiled meanwhile."""
        jobs = _compilations(problem, *later)
        jobs += [functools.partial(self.get, name, problem.nx) for name in names]
        found = list(concurrently(jobs))
        named = zip(names, found[-len(names) :], strict=True)
        return {name: m for name, m in named if m is not None}


def _compilations(*problems: Problem) -> list[Callable]:
    """Calls that fail at once, when their programs are ready. The slow ones come first."""
    calls = [(p, Point(np.full(len(p.free), np.nan), p.point(p.zeros).x0)) for p in problems]
    descents: list[Callable] = [
        functools.partial(fitted, problem, nothing, 0) for problem, nothing in calls
    ]
    return descents + [functools.partial(problem.run, nothing) for problem, nothing in calls]


def finished(candidate: Candidate, steps: int = _STEPS) -> Candidate:
    fit = candidate.fit.continued(steps)
    return candidate if fit is candidate.fit else Candidate(candidate.start, fit)


def run_all(routes: Routes) -> list[Candidate]:
    fits = zip(routes, concurrently(routes.values()), strict=True)
    return [Candidate(name, fit) for name, fit in fits if fit is not None]


def _is_reached_twice(field: list[Candidate]) -> bool:
    best = lowest(field)
    margin = _SAME_MINIMUM + (0 if best.is_white else _SAME_ERROR * best.fit.problem.values)
    return sum(c.fit.nll < best.fit.nll + margin for c in field) > 1


def _has_slow_p(problem: Problem) -> bool:
    """If so, all but random starts tend to share one minimum, and twice proves nothing."""
    return problem.recording.p_memory > _SLOW


def _settled(field: list[Candidate]) -> bool:
    """Whether the best fit leaves only noise, and was easy to reach or was reached twice."""
    best = lowest(field)
    if not best.is_white or best.fit.end.steps <= _EASY_STEPS:
        return best.is_white
    return _is_reached_twice(field) and not _has_slow_p(best.fit.problem)


def race(problem: Problem, models: Mapping[str, Matrices], steps: int = _STEPS) -> list[Candidate]:
    """A few steps from each start; then the leader to the end; then the rest, if there is doubt."""
    flops = problem.values * len(problem.free) ** 2
    heat = int(np.clip(_HEAT_FLOPS / flops, 3, min(steps, 12)))
    field = run_all(
        {name: functools.partial(fit_from, problem, m, steps=heat) for name, m in models.items()}
    )
    leader = lowest(field)
    field[field.index(leader)] = winner = finished(leader, steps)
    if _settled(field):
        return field
    return list(
        concurrently(functools.partial(finished, c, 0 if c is winner else steps) for c in field)
    )


def search(
    problem: Problem, source: Starts, models: Mapping[str, Matrices], most: int
) -> list[Candidate]:
    """Every fit tried for the prediction loss.

    A local minimum usually spends a state on the wrong thing. Up to `most` detours get round that:
    fitting the simulation first, where no state can go to the noise; drawing B and C anew; and
    fitting with states to spare. What has a program of its own to compile comes late.
    """
    field = race(problem, models)
    if _settled(field):
        return field

    def from_start(name: str) -> Fit | None:
        m = source.get(name, problem.nx)
        return None if m is None else fit_from(problem, m)

    def by_simulation(name: str) -> Fit:
        first = fit_from(problem.but(focus="simulation"), models[name], steps=15)
        return fit_from(problem, *first.unscaled)

    def by_truncation(name: str) -> Fit | None:
        larger = problem.but(nx=problem.nx + _SURPLUS_STATES)
        start = source.get(name, larger.nx)
        first = None if start is None else fit_from(larger, start, steps=15)
        if first is None or not np.isfinite(first.nll):
            return None
        return fit_from(problem, *coordinates.balanced(first, problem.nx))

    def by_chance(seed: int) -> Fit | None:
        if not np.isfinite((best := lowest(field).fit).nll):
            return None
        m = _redrawn(best, seed)
        if not problem.recording.nu:
            return fit_from(problem, m, steps=2 * _STEPS)
        return fit_from(problem, *fit_from(problem.but(focus="simulation"), m, steps=25).unscaled)

    def draws(turn: int) -> Routes:
        seeds = range(turn * _DRAWS, (turn + 1) * _DRAWS)
        return {f"{REDRAWN} ({k + 1})": functools.partial(by_chance, k) for k in seeds}

    def each(label: str, detour: Callable[[str], Fit | None]) -> Routes:
        return {f"{name}, {label}": functools.partial(detour, name) for name in models}

    rounds = [
        {LONG: functools.partial(from_start, LONG)}
        | (each("via simulation", by_simulation) if problem.recording.nu else {}),
        draws(0),
        {MAX: functools.partial(from_start, MAX)} | each("via a higher order", by_truncation),
        *map(draws, range(1, most)),
    ]
    for turn, routes in enumerate(rounds[:most]):
        field += run_all(routes)
        # Where other ways end alike, the pattern that is left is the plant's.
        agreed = _is_reached_twice(field) and (turn > 0 or not _has_slow_p(problem))
        if lowest(field).is_white or agreed:
            break
    # White errors can hide a better minimum, so the draws go on until they find none.
    for turn in range(most, 2 * most):
        if not (best := lowest(field)).is_white or _settled(field):
            break
        field += run_all(draws(turn))
        if lowest(field).fit.nll > best.fit.nll - _SAME_MINIMUM:
            break
    return field


def _redrawn(fit: Fit, seed: int) -> Matrices:
    """The mean A of a fit, with B and C drawn anew; every other time with a constant C.

    Slow p shows only the products of a mode's gains in B and in C. A descent cannot hand a factor
    that changes sign from the one to the other.
    """
    frame, zeros, rng = fit.problem.frame, fit.problem.zeros, np.random.default_rng(seed)
    m = frame.scaled(coordinates.balanced(fit)[0])
    driven = "B" if m.B.size else "K"
    drive = getattr(m, driven)
    gains = {
        driven: rng.normal(size=drive.shape) * np.sqrt(np.mean(drive[0] ** 2)) / 2,
        "C": rng.normal(size=m.C.shape) / 10,
    }
    gains["C"][1:] *= 1 - seed % 2
    return frame.unscaled(zeros._replace(A=np.concat([m.A[:1], zeros.A[1:]]), **gains))
