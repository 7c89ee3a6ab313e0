"""When the errors are more than noise: race the routes, one order after another."""

import math
from collections.abc import Sequence

import numpy as np

from lpvjax import progress
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.selection.candidates import Candidate
from lpvjax.estimation.selection.chosen import Once, Selection, on_everything
from lpvjax.estimation.selection.holdout import Holdout
from lpvjax.estimation.selection.options import Attempt, Options
from lpvjax.estimation.selection.orders import OrderEvidence
from lpvjax.estimation.selection.routes import (
    EFFECTIVE_SAMPLES,
    ONE_EQUILIBRIUM,
    ROUTES,
    UNBOUND,
    WITHOUT_P,
    Entry,
    allowed,
    described,
    route,
    start_of,
)
from lpvjax.estimation.selection.search import START_NAMES, Starts
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.models.lpvss import LPVSS
from lpvjax.threads import concurrently

# The route from a predictor is not taken if its free run has this many times the others' error.
OUTRUN = 1.25

# The factor by which two states must have lowered the score for a search to exceed its budget.
_LARGE_GAIN = 1.5

# A fold has two thirds of the data, and so this many values for each parameter leave it two.
_LEAST_VALUES = 3

_REASONS = dict.fromkeys(
    ("nx", "start", "focus", "window", "pull", "stable", "offsets"),
    "by the error on held-out samples",
) | dict.fromkeys(("structure", "ridge"), "the default where errors are not white")


def by_holdout(
    recording: Recording,
    problem: Problem,
    source: Starts,
    predictors: dict[int, Candidate],
    options: Options,
) -> Selection:
    """The entry with the least score, as it was judged: an early stop may be what made it hold."""
    holdout, problem = Holdout(problem.recording), problem.but(pull=0.0)
    is_own = isinstance(options.start, LPVSS) or options.start in START_NAMES
    names = [UNBOUND] if is_own else [name for name in ROUTES if options.start in (None, name)]
    entered, judged, least = list[Entry](), list[Entry](), dict[int, float]()

    def taken(name: str, nx: int) -> list[Entry]:
        sized = problem.but(nx=nx)
        start = start_of(name, source, sized, predictors.get(nx))
        return allowed(list(route(name, sized, holdout, start, options)), options)

    for nx in [problem.nx] if options.nx or is_own else range(1, options.max_nx + 1):
        sized = problem.but(nx=nx)
        if judged and sized.values < _LEAST_VALUES * sized.parameters:
            break
        progress.stage(f"candidates of order {nx}")
        entries = _fitted([e for name in names if name != UNBOUND for e in taken(name, nx)])
        if UNBOUND in names and nx in predictors:
            lead = min((entry.training_error for entry in entries), default=math.inf)
            if not entries or holdout.error([predictors[nx].fit]) < OUTRUN * lead:
                entries += taken(UNBOUND, nx)
        if entries:
            entered += entries
            least[nx] = _race(entries, judged, options.budget.gap, entered)
        if not judged:
            raise DataError("No candidate has this focus, window, pull and stable together.")
        best = min(judged, key=_score)
        # A second state may be half of a resonance, which shows only with its twin.
        if nx - best.problem.nx >= options.budget.patience + (best.problem.nx == 1):
            break
        if nx >= options.budget.orders and least.get(nx - 2, 0) < _LARGE_GAIN * best.score:
            break
    if not np.isfinite(best.training_error):
        raise FitError("No start led to a stable simulation. Try another nx, start or structure.")

    if options.one_equilibrium and best.problem.shifts:
        judged.append(best := best.about_equilibrium())
    elif not problem.structure.keys() & {"b", "d"} and best.stage.pull < math.inf:
        _race([best.about_equilibrium()], judged, gap=1.0)
        best = min(judged, key=_score)

    sized = problem.but(nx=best.problem.nx)
    *_, plain = route(WITHOUT_P, sized, holdout, start_of(WITHOUT_P, source, sized), Options(None))
    nats = {nx: EFFECTIVE_SAMPLES * math.log(score) for nx, score in least.items()}
    return Selection(
        fit=on_everything(best.fit(), recording, options, best.window),
        start=best.route + ONE_EQUILIBRIUM * best.problem.one_equilibrium,
        window=best.window,
        reasons=_REASONS,
        attempts=tuple(
            Attempt(described(e), e.stage.focus, int(e.fit().end.steps), e.error / best.error)
            for e in sorted(judged, key=_score)
        ),
        orders=None if options.nx else OrderEvidence.of(nats, source),
        expected=Once(best.expected),
        time_invariant=Once((best if best.stage.pull == math.inf else plain).expected),
        by_holdout=True,
    )


def _fitted(entries: list[Entry]) -> list[Entry]:
    """With their fits to all the data made, the routes side by side."""
    lasts = {entry.route: entry for entry in entries}
    for _ in concurrently(entry.fit for entry in lasts.values()):
        progress.tick()
    return entries


def _race(
    entries: list[Entry], judged: list[Entry], gap: float, rivals: Sequence[Entry] = ()
) -> float:
    """Add to `judged` those entries that may win, and give their least score or a bound on it.

    Folds are most of the work, and the others' are never fitted. From its own samples to held-out
    ones, the error of a rival that is pulled no harder is taken to grow by the leader's factor, or
    by `gap` if that is less. One that a smaller rival outdoes is at a poor minimum, and is out.
    """
    scores = []
    for entry in sorted(entries, key=lambda entry: entry.training_error * entry.price):
        bound, leader = entry.training_error * entry.price, min(judged, key=_score, default=None)
        if leader and np.isfinite(leader.score) and entry.stage.pull <= leader.stage.pull:
            bound *= min(leader.error / leader.training_error, gap)
        is_out = any(map(entry.is_outdone_by, rivals))
        if may_win := not is_out and (not leader or bound < leader.score):
            judged.append(entry)
        scores.append(entry.score if may_win else max(bound, leader.score if leader else bound))
    return min(scores)


def _score(entry: Entry) -> float:
    return entry.score
