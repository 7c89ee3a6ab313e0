"""The candidates that are judged on held-out samples.

A route is a series of stages, each of which starts where the one before ended, and each of which is
a candidate. A route is taken once on all the data and once on each fold, from its very start, so
that a held-out error also shows how much the result depends on the path to it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvjax.analysis.scores import Scores
from lpvjax.annotations import Focus
from lpvjax.estimation.selection.candidates import Candidate
from lpvjax.estimation.selection.holdout import FOLDS, STRETCHES, Holdout
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.search import LTI, Starts
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.equilibrium import fit_as_asked
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.linear import Matrices
from lpvjax.threads import concurrently

# What a model cannot describe does not average out. However long the record, the errors of a free
# run weigh against the priors as about this many independent samples would.
EFFECTIVE_SAMPLES = 100

# Among near ties the simpler and steadier wins. These are shares of the held-out error.
PRICE_OF_A_STATE = 0.06
PRICE_OF_SCHEDULING = 0.02
PRICE_OF_OFFSETS = 0.04  # which, varying with p, are a way to fit the path that p took
PRICE_OF_INSTABILITY = 0.25

# A stage ends when a step lowers its error by less than this share.
TOLERANCE = 3e-4

# Pulls, as multiples of the ridge.
STRONG, WEAK = 300.0, 10.0


class Stage(NamedTuple):
    focus: Focus
    windows: int  # how many the records are cut into, each with its own initial state; or 0
    pull: float  # towards a time-invariant model, which it is if this is infinite
    stable: bool = True


WITHOUT_P, BY_HORIZON = FROM_LTI = f"{LTI}, without p", f"{LTI}, by longer horizons"
ONE_EQUILIBRIUM = ", about one equilibrium"  # after the name of a route
UNBOUND, OWN = "the best predictor", "your model"
ROUTES = {
    WITHOUT_P: [
        Stage("prediction", 0, math.inf),
        Stage("simulation", STRETCHES, math.inf),
        Stage("simulation", 0, math.inf),
    ],
    BY_HORIZON: [
        Stage("prediction", 0, STRONG),
        Stage("simulation", 4 * STRETCHES, WEAK),
        Stage("simulation", STRETCHES, WEAK),
        Stage("simulation", 0, WEAK),
    ],
    UNBOUND: [
        Stage("prediction", 0, 0.0, stable=False),
        Stage("simulation", 0, 0.0, stable=False),
        Stage("simulation", 0, WEAK),
    ],
}


class Start(NamedTuple):
    """Where a route begins on all the data, and where on a fold."""

    whole: Matrices
    fold: Matrices


@dataclasses.dataclass(eq=False)
class Entry:
    """One stage of one route at one order. Its fits are made when they are first needed."""

    route: str
    stage: Stage
    window: int
    problem: Problem
    steps: int
    holdout: Holdout
    before: "Entry | Start"
    _fits: dict[int | None, Fit] = dataclasses.field(default_factory=dict)

    def fit(self, fold: int | None = None) -> Fit:
        """On all the data, or on one fold."""
        if fold not in self._fits:
            recording = self.holdout.cut(fold, self.window)
            if isinstance(self.before, Entry):
                last = self.before.fit(fold)
                states = np.nan_to_num(last.run.states[recording.starts])
                start = last.unscaled[0], states * last.problem.frame.x.size
            else:
                start = self.before.whole if fold is None else self.before.fold, None
            problem = self.problem.but(recording=recording)
            tolerance = TOLERANCE * problem.values
            self._fits[fold] = fit_as_asked(problem, *start, steps=self.steps, tolerance=tolerance)
        return self._fits[fold]

    @functools.cached_property
    def folds(self) -> list[Fit]:
        return list(concurrently(functools.partial(self.fit, fold) for fold in range(FOLDS)))

    @functools.cached_property
    def training_error(self) -> float:
        failed = not np.isfinite(self.fit().nll)
        return np.inf if failed else self.holdout.error([self.fit()])

    @functools.cached_property
    def error(self) -> float:
        """On held-out samples. The fit on all the data may be a poorer minimum than the folds'."""
        return max(self.holdout.error(self.folds), self.training_error)

    def about_equilibrium(self) -> "Entry":
        """One stage more, in which the plant has one equilibrium whatever p is."""
        problem = self.problem.but(one_equilibrium=True)
        return dataclasses.replace(self, problem=problem, before=self, _fits={})

    def is_outdone_by(self, other: "Entry") -> bool:
        """Whether it contains a smaller model that fits even the training data better."""
        own, theirs = (np.array([e.problem.nx, e.stage.pull < math.inf]) for e in (self, other))
        is_smaller = (theirs <= own).all() and (theirs < own).any()
        is_bound = other.stage.pull >= self.stage.pull and other.stage.stable >= self.stage.stable
        return bool(is_smaller and is_bound and other.training_error < self.training_error)

    def expected(self) -> Scores:
        return self.holdout.scores(self.folds)

    @property
    def price(self) -> float:
        scheduled = self.stage.pull < math.inf and self.problem.recording.terms > 1
        shares = PRICE_OF_A_STATE * self.problem.nx + PRICE_OF_SCHEDULING * scheduled
        shares += PRICE_OF_OFFSETS * (not self.problem.one_equilibrium)
        return math.exp(shares + PRICE_OF_INSTABILITY * (not self.stage.stable))

    @property
    def score(self) -> float:
        return self.error * self.price


def route(
    name: str, problem: Problem, holdout: Holdout, start: Start, options: Options
) -> Iterator[Entry]:
    """The candidates along a route, as far as the options allow them."""
    before: Entry | Start = start
    samples, seen = len(problem.recording), set()
    for stage in ROUTES[name]:
        window = samples // stage.windows if stage.windows else 0
        if stage.windows and window < 4 * problem.nx:
            continue  # the initial states would fit most of such a window
        if options.stable is False or has_entries(problem.structure):
            stage = stage._replace(stable=False)
        if problem.recording.terms == 1:
            stage = stage._replace(pull=math.inf)
        if stage in seen:
            continue
        seen.add(stage)
        inflation = 1.0 if stage.focus == "prediction" else max(samples / EFFECTIVE_SAMPLES, 1.0)
        staged = problem.but(
            structure={"K": "constant", **problem.structure},
            focus=stage.focus,
            ridge=inflation if options.ridge is None else options.ridge,
            pull=stage.pull,
            barrier=inflation * stage.stable,
        )
        before = Entry(name, stage, window, staged, options.budget.steps, holdout, before)
        yield before
    if isinstance(before, Entry) and (options.window, options.pull) != (None, None):
        # Values of the user's own are one stage more.
        pull = before.stage.pull if options.pull is None else options.pull
        stage = before.stage._replace(focus=options.focus or "simulation", pull=pull)
        staged = before.problem.but(focus=stage.focus, pull=pull)
        yield dataclasses.replace(
            before, stage=stage, window=options.window or 0, problem=staged, before=before, _fits={}
        )


def allowed(entries: Sequence[Entry], options: Options) -> list[Entry]:
    """Those that agree with the options. Of equal stages of one route, the first."""
    found: dict[tuple, Entry] = {}
    for entry in entries:
        values = entry.stage.focus, entry.window, entry.stage.pull, entry.stage.stable
        wanted = options.focus, options.window, options.pull, options.stable
        if all(wish in (None, value) for wish, value in zip(wanted, values, strict=True)):
            found.setdefault((entry.route, *values), entry)
    return list(found.values())


def described(entry: Entry) -> str:
    stage = entry.stage
    parts = [f"{entry.route}: nx = {entry.problem.nx}", f"pull {stage.pull:g}"]
    parts += [f"windows of {entry.window}"] * bool(entry.window) + ["stable"] * stage.stable
    return ", ".join(parts) + ONE_EQUILIBRIUM * entry.problem.one_equilibrium


def start_of(route: str, source: Starts, problem: Problem, best: Candidate | None = None) -> Start:
    if route == UNBOUND and best is not None:
        # A fold that began at the fit to all the data would have seen its own held-out samples.
        whole, name = coordinates.balanced(best.fit)[0], best.start.partition(",")[0]
        name = name if name in source.subspace_names else source.subspace_names[-1]
        is_own = best.start == OWN
        return Start(whole, whole if is_own else source.get(name, problem.nx) or whole)
    m = source.get(LTI, problem.nx) or problem.zeros
    return Start(m, m)
