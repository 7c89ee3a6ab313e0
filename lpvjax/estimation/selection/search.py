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
OTHER_ORDERS = TRUNCATED, EXTENDED = "truncation of a higher order", "extension of a lower order"

_STEPS = 40
_HEAT_FLOPS = 5e8  # small problems can afford a longer first heat
_EASY_STEPS = 8  # a longer way to a minimum hints at other minima
_SAME_MINIMUM = 5.0  # nats
_SURPLUS_STATES = 2

Routes = dict[str, Callable[[], Fit | None]]


def as_start(name: str) -> str | None:
    """A key of `START_NAMES`; or None, which is all of them, for a start that a search reported."""
    is_reported = isinstance(name, str) and name.startswith((*START_NAMES.values(), *OTHER_ORDERS))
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

    def models(self, problem: Problem, names: list[str]) -> dict[str, Matrices]:
        """The named starts that exist. The programs of a fit are compiled meanwhile."""
        # From here a descent fails at once.
        nothing = Point(np.full(len(problem.free), np.nan), problem.point(problem.zeros).x0)
        jobs: list[Callable] = [lambda: fitted(problem, nothing, 0), lambda: problem.run(nothing)]
        jobs += [functools.partial(self.get, name, problem.nx) for name in names]
        _, _, *found = concurrently(jobs)
        return {name: m for name, m in zip(names, found, strict=True) if m is not None}


def finished(candidate: Candidate, steps: int = _STEPS) -> Candidate:
    fit = candidate.fit.continued(steps)
    return candidate if fit is candidate.fit else Candidate(candidate.start, fit)


def run_all(routes: Routes) -> list[Candidate]:
    fits = zip(routes, concurrently(routes.values()), strict=True)
    return [Candidate(name, fit) for name, fit in fits if fit is not None]


def _settled(field: list[Candidate]) -> bool:
    """Whether the best fit leaves only noise, and was easy to reach or was reached twice."""
    best = lowest(field)
    twice = sum(c.fit.nll < best.fit.nll + _SAME_MINIMUM for c in field) > 1
    return best.is_white and (twice or best.fit.end.steps <= _EASY_STEPS)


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
    fitting the simulation first, where no state can go to the noise; fitting with states to spare;
    and drawing the least certain states anew. What has a program of its own to compile comes late.
    That several ways agree is no reason to stop: with slow p, five can share one wrong minimum.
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

    def by_chance(seed: int, name: str) -> Fit:
        m = _redrawn(models[name], np.random.default_rng([seed, list(models).index(name)]))
        return fit_from(problem, m, steps=2 * _STEPS)

    def each(label: str, detour: Callable[[str], Fit | None]) -> Routes:
        return {f"{name}, {label}": functools.partial(detour, name) for name in models}

    rounds = [
        {LONG: functools.partial(from_start, LONG)}
        | (each("via simulation", by_simulation) if problem.recording.nu else {}),
        {MAX: functools.partial(from_start, MAX)} | each("via a higher order", by_truncation),
        *(each(f"disturbed ({k + 1})", functools.partial(by_chance, k)) for k in range(most)),
    ]
    for routes in rounds[:most]:
        field += run_all(routes)
        if lowest(field).is_white:
            break
    return field


def _redrawn(m: Matrices, rng: np.random.Generator) -> Matrices:
    """With other dynamics for the last states, which the data fix least."""
    nx = m.A.shape[-1]
    kept, A = nx - min(nx, _SURPLUS_STATES), m.A.copy()
    A[:, kept:] = A[:, :, kept:] = 0.0
    A[0, kept:, kept:] = rng.uniform(0.5, 0.95) * np.linalg.qr(rng.normal(size=(nx - kept,) * 2))[0]
    return m._replace(A=A)
