"""When the errors are more than noise: choose among the ladder's fits."""

import functools
import math

import numpy as np

from lpvjax.data.scores import Scores
from lpvjax.errors import FitError
from lpvjax.estimation.selection.candidates import PRICE, log_rms, price
from lpvjax.estimation.selection.chosen import Selection, on_everything
from lpvjax.estimation.selection.high_orders import promising_order
from lpvjax.estimation.selection.ladder import Ladder, Rung, Terms
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.orders import LOW_ORDERS, MOST_STATES, OrderEvidence
from lpvjax.estimation.selection.subspace import HIGHEST_ORDER
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.holdout import runs_of
from lpvjax.lazy import Once
from lpvjax.records.folds import FOLDS

# A fit to fewer values than this can flatter a model much, and folds of it cost little.
SHORT = 3000

# The weight of what a model loses on held-out samples. They are too few to decide alone.
_TRUST_IN_FOLDS = 0.25

_REASONS = dict.fromkeys(
    ("nx", "start", "pull", "structure", "offsets"), "the least error for the model's size"
) | {
    "focus": "the errors are more than noise",
    "stable": "imposed where the errors are more than noise",
}


def by_blended_loss(survey: Survey) -> Selection:
    ladder = Ladder(survey)
    options = survey.options
    scores = _scores(ladder, _first_rungs(ladder))
    scores |= _scores(ladder, _further_rungs(ladder, scores))
    ranking = sorted(scores, key=scores.__getitem__)
    best = ranking[0]
    if not np.isfinite(scores[best]):
        raise FitError("No start led to a stable simulation. Try another nx, start or structure.")
    least = {rung.nx: float(ladder.problem.values * scores[rung]) for rung in reversed(ranking)}
    has_p = best.terms in (Terms.OFFSET, Terms.ALL) and ladder.problem.pull < math.inf
    return Selection(
        fit=on_everything(ladder.fit(best), survey.recording, options),
        score=scores[best],
        best=ladder.fit(best),
        field=[ladder.fit(rung) for rung in ranking],
        reasons=_REASONS,
        orders=None if options.nx else OrderEvidence.of(dict(sorted(least.items())), survey.source),
        folds=functools.partial(_folds, ladder, best),
        expected=Once(_expected, ladder, best),
        time_invariant=Once(_expected, ladder, Rung(best.nx, Terms.NONE) if has_p else best),
        by_likelihood=False,
    )


def _scores(ladder: Ladder, rungs: list[Rung]) -> dict[Rung, float]:
    ladder.fit_all(rungs, [None, *range(FOLDS)] if ladder.problem.values < SHORT else [None])
    return {rung: score(ladder, rung) for rung in rungs}


def score(ladder: Ladder, rung: Rung) -> float:
    """The logarithm of the blended error, with the price of the model's size."""
    candidate = ladder.fit(rung)
    total = candidate.fit.log_error + price(candidate.fit.problem)
    if ladder.problem.values >= SHORT or not np.isfinite(total):
        return total
    loss = log_rms(ladder.survey.holdout.errors(_held_out_runs(ladder, rung))) - log_rms(
        candidate.errors
    )
    return total + _TRUST_IN_FOLDS * max(loss, 0.0)


def _first_rungs(ladder: Ladder) -> list[Rung]:
    """The low orders and that of the best predictor, as far as the options and the data allow."""
    survey, problem = ladder.survey, ladder.problem
    nx = survey.options.nx
    if survey.options.start is Start.UNREFINED:
        return [Rung(nx or survey.most, Terms.SUBSPACE)]
    if survey.has_sole_start:
        return [Rung(survey.best.nx, Terms.ALL)]
    orders = [nx] if nx else [n for n in range(1, LOW_ORDERS + 1) if n == 1 or _is_open(ladder, n)]
    if not nx and survey.most > LOW_ORDERS and survey.best.nx > LOW_ORDERS:
        orders.append(survey.best.nx)
    kinds = (
        [Terms.OFFSET, Terms.ALL]
        if _may_drop_p(ladder) and problem.pull < math.inf
        else [Terms.ALL]
    )
    return [Rung(nx, terms) for nx in orders for terms in kinds]


def _further_rungs(ladder: Ladder, scores: dict[Rung, float]) -> list[Rung]:
    """The best without any p, and whichever higher order the subspace models point to."""
    survey = ladder.survey
    best = min(scores, key=scores.__getitem__)
    if survey.options.start is not None:
        return []
    offset = Rung(best.nx, Terms.OFFSET)
    needs_p = offset not in scores or scores[offset] > scores[best] + PRICE
    rungs = [] if needs_p else [Rung(best.nx, Terms.NONE)]
    if survey.options.nx:
        return rungs
    may_be_unrefined = _may_drop_p(ladder) and not survey.options.window
    most = HIGHEST_ORDER if may_be_unrefined else survey.most
    orders = [nx for nx in range(LOW_ORDERS + 2, most + 1, 2) if _is_open(ladder, nx)]
    if nx := promising_order(survey.source, ladder.fit(best), orders):
        is_refined = nx <= MOST_STATES or not may_be_unrefined
        rungs.append(Rung(nx, Terms.ALL if is_refined else Terms.SUBSPACE))
    return rungs


def _may_drop_p(ladder: Ladder) -> bool:
    """Whether the user has asked for no dependence on p that a simpler model would lack."""
    is_asked = any(str(rule) == "varying" for rule in ladder.problem.structure.values())
    return ladder.survey.options.pull in (None, math.inf) and not is_asked


def _is_open(ladder: Ladder, nx: int) -> bool:
    """Whether the user allows this order, and a fold has two values for each of its parameters."""
    problem = ladder.problem.but(nx=nx)
    most = ladder.survey.options.max_nx or HIGHEST_ORDER
    return nx <= most and problem.values >= 3 * problem.parameters


def _folds(ladder: Ladder, rung: Rung) -> list[Fit]:
    ladder.fit_all([rung], range(FOLDS))
    return [ladder.fit(rung, fold).fit for fold in range(FOLDS)]


def _held_out_runs(ladder: Ladder, rung: Rung) -> list[np.ndarray]:
    return runs_of(ladder.survey.holdout, _folds(ladder, rung), "simulation")


def _expected(ladder: Ladder, rung: Rung) -> Scores:
    return ladder.survey.holdout.scores(_held_out_runs(ladder, rung), "simulation")
