"""Fits of the free run and the one-step errors together, each order from the one below it."""

import enum
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from lpvjax import progress
from lpvjax.estimation.selection.candidates import Candidate, lowest
from lpvjax.estimation.selection.high_orders import unrefined
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.orders import LOW_ORDERS
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.threads import concurrently

# What a model cannot describe does not average out. However long the record, its errors weigh
# against the ridge and the barrier as about this many independent samples would.
EFFECTIVE_SAMPLES = 200

# The ridge on the terms in p, as a multiple of that on the others.
PULL = 30.0

# The model with p in its output offset alone is mostly a start, and gets only so many steps.
_FIRST_STEPS = 7


class Terms(enum.Enum):
    """Which terms in p a model has."""

    SUBSPACE = enum.auto()  # none, and it is not refined
    NONE = enum.auto()
    OFFSET = enum.auto()
    ALL = enum.auto()


class Rung(NamedTuple):
    nx: int
    terms: Terms


class Ladder:
    """Its fits are made when they are first needed: to all the data, or anew to one fold."""

    def __init__(self, survey: Survey) -> None:
        options = survey.options
        base = survey.problem if survey.own is None else survey.own[0]
        weight = max(len(base.recording) / EFFECTIVE_SAMPLES, 1.0)
        is_bound = options.stable is not False and not has_entries(base.structure)
        pull = PULL if options.pull is None else options.pull
        self.problem = base.but(
            focus=options.focus or "both",
            ridge=weight if options.ridge is None else options.ridge,
            pull=pull if base.recording.terms > 1 else math.inf,
            ridge_grows=options.ridge is None,
            is_rough=True,
            barrier=weight * is_bound,
        )
        self.survey = survey
        self._fits: dict[tuple[Rung, int | None], Candidate] = {}

    def fit(self, rung: Rung, fold: int | None = None) -> Candidate:
        if (rung, fold) not in self._fits:
            self._fits[rung, fold] = self._fitted(rung, fold)
        return self._fits[rung, fold]

    def fit_all(self, rungs: Sequence[Rung], folds: Sequence[int | None]) -> None:
        """Side by side, but a rung with all terms waits for those before it, which it builds on."""
        stages: list[list[Rung]] = [[]]
        for rung in rungs:
            if rung.terms == Terms.ALL:
                stages.append([])
            stages[-1].append(rung)
        for stage in stages:
            missing = (key for key in itertools.product(stage, folds) if key not in self._fits)
            list(concurrently(functools.partial(self.fit, *key) for key in missing))

    def _fitted(self, rung: Rung, fold: int | None) -> Candidate:
        problem = self._problem(rung, fold)
        if rung.terms == Terms.SUBSPACE:
            return unrefined(problem)
        starts = self._starts(rung, fold)
        progress.stage(f"a model with nx = {rung.nx}")
        options = self.survey.options
        steps = options.budget.given_steps if rung.nx == options.nx else options.budget.steps
        steps = _FIRST_STEPS if rung.terms == Terms.OFFSET else steps
        if len(starts) == 1 and not options.window:
            ((start, m),) = starts.items()
            return Candidate(start, fit_from(problem, *m, steps=steps))
        best = lowest(Candidate(s, fit_from(problem, *m, steps=0)) for s, m in starts.items())
        return Candidate(best.start, best.fit.continued_in_windows(steps, options.window))

    def _problem(self, rung: Rung, fold: int | None) -> Problem:
        recording = self.problem.recording if fold is None else self.survey.holdout.folds[fold]
        problem = self.problem.but(nx=rung.nx, recording=recording)
        if rung.terms == Terms.OFFSET:
            held = {name: rule for name, rule in problem.structure.items() if rule != "varying"}
            return problem.but(structure=dict.fromkeys("ABCDb", "constant") | held)
        return problem if rung.terms == Terms.ALL else problem.but(pull=math.inf)

    def _starts(self, rung: Rung, fold: int | None) -> dict[Start, tuple]:
        """Models in the user's units, with their initial states where those are known."""
        survey, problem = self.survey, self._problem(rung, fold)
        subspace = Start.LTI if rung.nx <= LOW_ORDERS else Start.LONG
        if rung.terms != Terms.ALL:
            return {subspace: (survey.source.get(subspace, rung.nx) or problem.zeros, None)}
        if survey.has_sole_start:
            given = {} if survey.own is None else {Start.OWN: (survey.own[1], None)}
            return given | {Start.PREDICTOR: coordinates.balanced(survey.best.fit)}
        starts = {subspace: self.fit(Rung(rung.nx, Terms.OFFSET), fold).fit.unscaled}
        if rung.nx > 1:
            below = self.fit(Rung(min(rung.nx - 1, LOW_ORDERS), Terms.ALL), fold)
            starts[Start.EXTENDED] = coordinates.extended(*below.fit.unscaled, problem)
        if rung.nx > LOW_ORDERS and rung.nx == survey.best.nx:
            starts[Start.PREDICTOR] = coordinates.balanced(survey.best.fit)
        return starts
