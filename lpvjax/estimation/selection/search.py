"""The design of `identify`, from the best one-step predictor to one fit and the reasons for it.

1. If the predictor's errors are white, the plant seems to be in the model class, and the likelihood
   decides the rest. So it does where a free run says nothing: without an input, or if unstable.
2. If not, the likelihood cannot be trusted. A table of candidates is then fitted to the free run
   and the one-step errors together, and its finalists to three folds.
3. White errors can be an overfit. So the table also decides if a model without p beats the
   likelihood's on held-out samples.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import FitError, LPVError
from lpvjax.data.excitation import still_signals
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection import blended, predictors
from lpvjax.estimation.selection.blended import Field, Final
from lpvjax.estimation.selection.candidates import (
    Candidate,
    Selection,
    candidate,
    candidates,
    on_everything,
    row_from,
)
from lpvjax.estimation.selection.likelihood import by_likelihood
from lpvjax.estimation.selection.options import LOW_ORDERS, MOST_STATES, OrderEvidence, Start
from lpvjax.estimation.selection.subspace import HIGHEST_ORDER
from lpvjax.estimation.selection.survey import Survey, make_survey, own_start
from lpvjax.estimation.selection.table import (
    CandidateTable,
    Task,
    blended_task,
    join_tables,
    predicting_task,
    start_table,
)
from lpvjax.estimation.selection.wider import by_subspace, is_open, knots, promising_order, wider
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.refits import runs_of
from lpvjax.models.bases import PiecewiseLinear
from lpvjax.models.lpvss import LPVSS
from lpvjax.records.recording import FOLDS, Holdout

REASONS = dict.fromkeys(
    ("nx", "start", "pull", "structure", "offsets"), "the least error for the model's size"
) | {
    "focus": "the errors are more than noise",
    "stable": "imposed where the errors are more than noise",
}


def select(survey: Survey) -> Selection:
    options = survey.options
    progress.stage("choosing the model", 2)
    if not survey.recording.nu:
        return by_likelihood(survey, "there is no input to simulate from")
    if options.focus == "prediction":
        return by_likelihood(survey, "given")
    if options.window or options.pull or options.start is Start.UNREFINED:
        return by_blended_loss(survey)
    rival = functools.cache(lambda: by_blended_loss(survey))
    why = _why_likelihood(survey, rival)
    if why is None:
        return rival()
    chosen = by_likelihood(survey, why)
    return rival() if _loses_to_time_invariant(chosen) else chosen


def _why_likelihood(survey: Survey, rival: Callable[[], Selection]) -> str | None:
    """None if the blended loss decides."""
    options = survey.options
    task = survey.task
    found = survey.predictors
    is_white = bool(found.errors.is_white)
    if not is_white and (options.focus or options.stable):
        return None
    is_trusted = (is_white and options.stable is not None) or predictors.is_trusted(task, found)
    if not (is_trusted or predictors.likelihood_wins(task, found, rival().best.fit.unexplained)):
        return None
    if predictors.is_unstable(task, found.best):
        return "the plant is unstable"
    if is_trusted:
        return "only noise is left"
    if is_white:
        return "only noise is left, and a stable model fits far worse"
    return "little but noise is left"


@np.errstate(all="ignore")
def _loses_to_time_invariant(chosen: Selection) -> bool:
    """Clearly, in free runs on held-out samples."""
    loss = np.log(chosen.expected.rmse / chosen.time_invariant.rmse).mean()
    return chosen.expected.kind == "simulation" and bool(loss > blended.PRICE)


def by_blended_loss(survey: Survey) -> Selection:
    options = survey.options
    if options.start is Start.UNREFINED:
        return by_subspace(survey, options.nx or options.max_nx or MOST_STATES, REASONS, None)
    fields = [_first_field(survey)]
    if survey.orders and options.start is None:
        if survey.orders.best > LOW_ORDERS:
            fields.append(_high_field(survey, survey.orders.best))
        task, field = min(fields, key=_least_score)
        best = candidate(task, field.ends.take(field.scores.argmin()))
        may_be_unrefined = blended.may_drop_p(task, options) and not options.window
        most = options.max_nx or (HIGHEST_ORDER if may_be_unrefined else MOST_STATES)
        nx = promising_order(task, best.fit, most if may_be_unrefined else min(most, MOST_STATES))
        if nx and nx > MOST_STATES:
            return by_subspace(survey, nx, REASONS, _evidence(fields))
        if nx and nx != survey.orders.best:
            fields.append(_high_field(survey, nx))
    task, field = min(fields, key=_least_score)
    if not np.isfinite(field.scores.min()):
        raise FitError("No start led to a stable simulation. Try another nx, start or structure.")
    progress.stage("the finalists' folds")
    final = blended.final(task, field, options, blended.FINALISTS if field is fields[0][1] else 1)
    if options.effort == "thorough" and options.start is None and blended.has_p(task):
        task, final = wider(survey, task, final)
    return _selection(survey, task, final, fields)


def _least_score(pair: tuple[Task, Field]) -> float:
    """In the user's units, which tables with other scales share."""
    task, field = pair
    return field.scores.min() + task.problem.log_unit


def _first_field(survey: Survey) -> tuple[Task, Field]:
    """The low orders, or the one that was given."""
    options = survey.options
    if options.start is not None:
        task = blended_task(survey.task, options)
        starts = _from_predictor(survey, task)
        if isinstance(options.start, LPVSS):
            own = own_start(survey.task.problem, options.start, options)[1]
            starts = join_tables(row_from(task, Start.OWN, own), starts)
    elif survey.orders:
        task = blended_task(survey.orders.tasks[1], options)
        most = min(options.max_nx or LOW_ORDERS, LOW_ORDERS)
        orders = [nx for nx in range(1, most + 1) if nx == 1 or is_open(task.problem, nx)]
        starts = blended.usual_starts(task, orders, options)
    else:
        task = blended_task(survey.task, options)
        starts = blended.usual_starts(task, [survey.best.fit.problem.nx], options)
        if task.nx > LOW_ORDERS:
            starts = join_tables(starts, _from_predictor(survey, task))
    progress.stage("a table of candidates")
    return task, blended.field_from(task, starts, options)


def _high_field(survey: Survey, nx: int) -> tuple[Task, Field]:
    progress.stage(f"a model with nx = {nx}")
    options = survey.options
    is_surveyed = nx == survey.best.fit.problem.nx
    predicting = survey.task
    if not is_surveyed:
        predicting = predicting_task(survey.task.problem.recording, nx, options)
    task = blended_task(predicting, options)
    starts = start_table(task, Start.LONG, [nx])
    if is_surveyed:
        starts = join_tables(starts, _from_predictor(survey, task))
    return task, blended.field_from(task, starts, options)


def _from_predictor(survey: Survey, task: Task) -> CandidateTable:
    return row_from(task, Start.PREDICTOR, coordinates.balance_states(survey.best.fit)[0])


def _evidence(fields: list[tuple[Task, Field]]) -> OrderEvidence:
    criteria: dict[int, float] = {}
    for task, field in fields:
        for nx, score in zip(field.ends.order.tolist(), field.scores, strict=True):
            criteria[nx] = min(criteria.get(nx, math.inf), task.values * score)
    return OrderEvidence.of(criteria, fields[0][0].starts.singular_values)


def _selection(
    survey: Survey, task: Task, final: Final, fields: list[tuple[Task, Field]]
) -> Selection:
    winner = int(final.scores.argmin())
    best = candidate(task, final.winner)
    holdout = Holdout(task.problem.recording)

    def folds_of(number: int) -> list[Fit]:
        return [candidate(task, final.folds.take(FOLDS * number + k)).fit for k in range(FOLDS)]

    def expected(number: int) -> Scores:
        return holdout.scores(runs_of(holdout, folds_of(number), "simulation"), "simulation")

    def losers(own: Task, rows: CandidateTable) -> list[Candidate]:
        return candidates(own, rows.take(rows.nll != final.winner.nll))

    others = []
    rivals = folds_of(winner)
    for own, (_, ends, scores) in fields:
        others += losers(own, ends.take(np.argsort(scores, kind="stable")))
        hopeful = ends.take(blended.leaders(own, ends, scores, blended.HOPEFUL))
        rivals += [each.fit for each in losers(own, hopeful)]
    recording = survey.recording
    basis = task.problem.recording.basis
    recording = recording if basis is recording.basis else recording.with_basis(basis)
    return Selection(
        fit=on_everything(best, recording, survey.options),
        score=float(final.scores[winner] + task.problem.log_unit),
        best=best,
        field=[best, *others],
        reasons=REASONS,
        orders=_evidence(fields) if survey.orders else None,
        rivals=rivals,
        expected=expected(winner),
        time_invariant=expected(final.rows.size - 1 if blended.has_p(task) else winner),
        by_likelihood=False,
    )


# Where errors are not white, knots are a way to fit the path that p took. Each scheduling function
# must then take this share off the error.
_PRICE_OF_A_FUNCTION = 0.1

_KNOTS = (2, 3, 5)


def select_with_basis(survey: Survey) -> Selection:
    """Every basis that is tried is piecewise linear, and so stays level outside the range of p."""
    first = select(survey)
    if first.best.start == Start.UNREFINED:
        return first
    p = np.asarray(survey.recording.p)
    options = survey.options.but(max_nx=min(survey.options.max_nx or LOW_ORDERS, LOW_ORDERS))
    if first.by_likelihood or first.fit.problem.nx > LOW_ORDERS:
        options = options.but(nx=first.fit.problem.nx)
    choose = select if first.by_likelihood else by_blended_loss

    def select_for(counts: np.ndarray) -> Selection | None:
        progress.stage(f"a basis with {' and '.join(map(str, counts))} knots")
        basis = PiecewiseLinear([knots(*pair) for pair in zip(p.T, counts, strict=True)])
        try:
            return choose(make_survey(survey.recording.with_basis(basis), options))
        except LPVError:  # too many parameters for the data
            return None

    def score(selection: Selection) -> float:
        terms = selection.fit.problem.recording.terms
        return selection.score + _PRICE_OF_A_FUNCTION * terms * (not first.by_likelihood)

    moves = np.ptp(p, axis=0) > 0
    most = max(_KNOTS) * moves
    # With a knot at each of its levels, nothing would tie the states of one to those of the next.
    most[still_signals(survey.recording.records)] = max(len(survey.recording.records) - 1, 2)
    best = first
    counts = 2 * moves
    for count in _KNOTS if moves.any() else ():
        more = np.minimum(count, most)
        if count > 2 and (more == counts).all():
            break
        found = select_for(more)
        if found and score(found) < score(best):
            best = found
            counts = more
        elif count > 2:
            break
    for signal in np.flatnonzero(moves):
        fewer = counts * (np.arange(len(counts)) != signal)
        if fewer.any() and (found := select_for(fewer)) and found.score < best.score:
            best = found
            counts = fewer
    reasons = best.reasons | {"nx": first.reasons["nx"], "basis": "the least error for its size"}
    return dataclasses.replace(best, reasons=reasons, orders=best.orders or first.orders)
