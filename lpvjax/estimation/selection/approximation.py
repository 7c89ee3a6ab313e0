"""When the errors are more than noise: the tables that are fitted, and the winner of them all."""

import math

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import FitError
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection import blended
from lpvjax.estimation.selection.blended import Field, Final
from lpvjax.estimation.selection.candidates import (
    Candidate,
    Selection,
    candidate,
    candidates,
    on_everything,
    row_from,
)
from lpvjax.estimation.selection.high_orders import by_subspace, is_open, promising_order
from lpvjax.estimation.selection.options import LOW_ORDERS, MOST_STATES, OrderEvidence, Start
from lpvjax.estimation.selection.subspace import HIGHEST_ORDER
from lpvjax.estimation.selection.survey import Survey, own_start
from lpvjax.estimation.selection.table import (
    CandidateTable,
    Task,
    blended_task,
    join_tables,
    predicting_task,
    start_table,
)
from lpvjax.estimation.selection.thorough import wider
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.refits import runs_of
from lpvjax.models.lpvss import LPVSS
from lpvjax.records.recording import FOLDS, Holdout

REASONS = dict.fromkeys(
    ("nx", "start", "pull", "structure", "offsets"), "the least error for the model's size"
) | {
    "focus": "the errors are more than noise",
    "stable": "imposed where the errors are more than noise",
}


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
