"""When the errors are white: simplify the best predictor by what the likelihood says."""

import math

import numpy as np

from lpvjax import progress
from lpvjax.data.scores import Scores
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.candidates import Candidate, chance, price
from lpvjax.estimation.selection.chosen import Selection, on_everything
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.pruning import choose_structure
from lpvjax.estimation.selection.shrinkage import shrunk
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.holdout import refitted, runs_of
from lpvjax.estimation.state_space.offsets import choose_offsets
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.lazy import Once


def by_likelihood(survey: Survey, why: str) -> Selection:
    best, options = survey.best, survey.options
    fit = best.fit
    if options.focus not in (None, "prediction"):
        fit = fit_from(fit.problem.but(focus=options.focus), *coordinates.balanced(fit))
    fit = on_everything(Candidate(best.start, fit), survey.recording, options)
    fit, reasons = _simplified(fit, options)
    reasons |= {"focus": why, "start": "the best fit", "nx": "by the Hannan-Quinn criterion"}
    folds = Once(_folds, fit, survey)
    return Selection(
        fit=fit,
        score=fit.log_error + price(fit.problem),
        best=best,
        field=survey.predictors.field,
        reasons=reasons,
        orders=survey.predictors.orders,
        folds=folds,
        expected=Once(_expected, fit, survey, folds),
        time_invariant=Once(_time_invariant, fit, survey),
        by_likelihood=True,
    )


def _folds(fit: Fit, survey: Survey) -> list[Fit]:
    return refitted(survey.holdout, fit)


def _expected(fit: Fit, survey: Survey, folds: Once[list[Fit]]) -> Scores:
    kind = "simulation" if _runs_freely(fit) else "prediction"
    return survey.holdout.scores(runs_of(survey.holdout, folds(), kind), kind)


def _time_invariant(fit: Fit, survey: Survey) -> Scores:
    recording, nx, plain = survey.source.recording, fit.problem.nx, fit
    if recording.terms > 1:
        structure = without_entries(survey.options.structure)
        problem = Problem(recording, nx, structure, ridge=WEAK_RIDGE, pull=math.inf)
        problem = problem.but(focus="simulation") if _runs_freely(fit) else problem
        plain = fit_from(problem, survey.source.get(Start.LTI, nx) or problem.zeros)
    return _expected(fit, survey, Once(_folds, plain, survey))


def _runs_freely(fit: Fit) -> bool:
    return bool(fit.problem.recording.nu) and not fit.diverges


def _simplified(fit: Fit, options: Options) -> tuple[Fit, dict[str, str]]:
    """The fit with fewer offsets and terms, stable, and shrunk; and why, for each of these.

    Each step rests on a quadratic model of the loss or on a refit, and either can go astray. So a
    step that loses the fit is undone.
    """
    fit = fit if "K" in options.structure else _without_spurious_gain(fit)
    inflation = fit.inflation
    allowed = inflation * fit.problem.parameters * math.log(fit.problem.values) / 2
    is_free = not has_entries(fit.problem.structure)
    reasons = {}

    def take(name: str, simpler: Fit, why: str) -> Fit:
        progress.stage(f"simplifying the {name}")
        holds = simpler.nll < fit.nll + allowed and not _free_run_collapses(simpler, fit)
        reasons[name] = why if holds else "the simpler model lost too much of the fit"
        return simpler if holds else fit

    if not options.structure.keys() & {"b", "d"}:
        fit = take("offsets", choose_offsets(fit)[0], "those that the data show, by BIC")
    simpler = choose_structure(coordinates.rebalanced(fit), inflation)
    fit = take("structure", simpler, "what the data show, by AIC")
    if is_free and options.stable is not False:
        fit, reasons["stable"] = _stable(fit, forced=bool(options.stable))
    if is_free and options.ridge is None and not 0 < fit.problem.pull < math.inf:
        return take(
            "ridge", shrunk(fit, inflation), "for each term, by marginal likelihood"
        ), reasons
    return fit.continued(40), reasons


def _without_spurious_gain(fit: Fit) -> Fit:
    """A predictor that does not forget lets each x0 fit the noise. That is no evidence for a K."""
    problem = fit.problem
    if fit.run.growth <= 0 or fit.diverges:
        return fit
    plain = fit_from(problem.holding(K="zero"), *fit.unscaled)
    flattery = len(problem.recording.lengths) * (1 + fit.run.growth) + chance(fit)
    return plain if plain.nll - fit.nll < flattery else fit


def _stable(fit: Fit, *, forced: bool) -> tuple[Fit, str]:
    """The best fit that is stable over the box of p, if that is asked for or costs nothing."""
    if not forced and has_stable_corners(fit):
        return fit, "not imposed, since the frozen poles are stable without it"
    # A true constraint on A costs at most about half a nat for each of its entries.
    allowed = min(chance(fit), (3 + fit.problem.zeros.A.size / 2) * fit.inflation)
    needed = math.inf if forced else fit.nll + allowed
    bound = fit_from(fit.problem.but(barrier=fit.inflation), *fit.unscaled, steps=20)
    for rounds_left in reversed(range(4)):
        before, bound = bound, bound.continued(10)
        if bound.nll - rounds_left * (before.nll - bound.nll) > needed:
            break
    if forced or bound.nll < needed:
        return bound, "it costs next to nothing"
    return fit, "the data contradict it"


def has_stable_corners(fit: Fit) -> bool:
    """Whether the frozen poles are stable at the vertices of the widened box of p."""
    A = np.tensordot(fit.problem.vertices, fit.problem.matrices(fit.point).A, axes=1)
    return bool(np.abs(np.linalg.eigvals(A)).max() < 1)


def _free_run_collapses(fit: Fit, reference: Fit) -> bool:
    """K can keep a predictor good whose plant is lost. This is if half its variance is."""
    return reference.unexplained < 0.5 and not 1 - fit.unexplained > (1 - reference.unexplained) / 2
