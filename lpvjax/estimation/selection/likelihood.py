"""When the errors are white: simplify the best predictor by what the likelihood says."""

import math

import numpy as np

from lpvjax import progress
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.candidates import Candidate, Selection, price_of
from lpvjax.estimation.selection.chosen import on_everything
from lpvjax.estimation.selection.options import Options, OrderEvidence, Start
from lpvjax.estimation.selection.pruning import choose_structure
from lpvjax.estimation.selection.shrinkage import shrunk
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.holdout import refitted, runs_of
from lpvjax.estimation.state_space.offsets import choose_offsets
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.numerics.levenberg import Status
from lpvjax.records.folds import Holdout

# A model without p is only there to be compared with, and its last steps gain next to nothing.
_STEPS_WITHOUT_P = 12


def by_likelihood(survey: Survey, why: str) -> Selection:
    options = survey.options
    best = _most_probable(survey)
    fit = best.fit
    if options.focus not in (None, "prediction"):
        fit = fit_from(fit.problem.but(focus=options.focus), *coordinates.balanced(fit))
    fit = on_everything(Candidate(best.start, fit), survey.recording, options)
    fit = _with_hessian(fit) if fit is best.fit else fit
    fit, reasons = _simplified(fit, options)
    reasons |= {"focus": why, "start": "the best fit", "nx": "by the Hannan-Quinn criterion"}

    progress.stage("the folds")
    holdout = Holdout(survey.task.problem.recording)
    kind = "simulation" if _runs_freely(fit) else "prediction"
    fits = [fit, _time_invariant(survey, fit)] if survey.recording.terms > 1 else [fit]
    folds = [refitted(holdout, each) for each in fits]
    scores = [holdout.scores(runs_of(holdout, each, kind), kind) for each in folds]
    evidence = None
    if orders := survey.orders:
        evidence = OrderEvidence.of(orders.criteria, orders.tasks[1].starts.singular_values)
    return Selection(
        fit=fit,
        score=fit.log_error + price_of(fit.problem),
        best=best,
        field=survey.field,
        reasons=reasons,
        orders=evidence,
        rivals=folds[0],  # where only noise is left, the losers are simply wrong
        expected=scores[0],
        time_invariant=scores[-1],
        by_likelihood=True,
    )


def _most_probable(survey: Survey) -> Candidate:
    """The best fit; or after white errors, the most probable of those that it beats by chance."""
    best = survey.best
    if not survey.predictors.errors.is_white:
        return best
    margin = best.fit.problem.parameters / 2
    ended = [each for each in survey.field if each.fit.end.status == Status.CONVERGED]
    rivals = [each for each in ended if 1 < each.fit.nll - best.fit.nll < margin]
    return min([best, *rivals], key=_negative_log_evidence) if rivals else best


def _negative_log_evidence(candidate: Candidate) -> float:
    """Laplace's, by which a broad minimum beats a sharp one that is as deep."""
    found = coordinates.rebalanced(_with_hessian(candidate.fit)).information()
    volume = np.linalg.slogdet(found.hessian)[1] + np.linalg.slogdet(found.x0_hessian)[1].sum()
    return candidate.fit.nll + volume / 2


def _with_hessian(fit: Fit) -> Fit:
    """A table keeps none."""
    again = fitted(fit.problem, fit.point, 0, damping=fit.end.damping)
    return again.with_end(steps=fit.end.steps, status=fit.end.status)


def _time_invariant(survey: Survey, fit: Fit) -> Fit:
    nx, starts = fit.problem.nx, survey.task.starts
    structure = without_entries(survey.options.structure)
    problem = Problem(starts.recording, nx, structure, ridge=WEAK_RIDGE, pull=math.inf)
    problem = problem.but(shared_order=survey.task.nx)
    problem = problem.but(focus="simulation") if _runs_freely(fit) else problem
    return fit_from(problem, starts.get(Start.LTI, nx), steps=_STEPS_WITHOUT_P)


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
    flattery = len(problem.recording.lengths) * (1 + fit.run.growth) + fit.chance
    return plain if plain.nll - fit.nll < flattery else fit


def _stable(fit: Fit, *, forced: bool) -> tuple[Fit, str]:
    """The best fit that is stable over the box of p, if that is asked for or costs nothing."""
    if not forced and _has_stable_corners(fit):
        return fit, "not imposed, since the frozen poles are stable without it"
    # A true constraint on A costs at most about half a nat for each of its entries.
    allowed = min(fit.chance, (3 + fit.problem.zeros.A.size / 2) * fit.inflation)
    needed = math.inf if forced else fit.nll + allowed
    bound = fit_from(fit.problem.but(barrier=fit.inflation), *fit.unscaled, steps=20)
    for rounds_left in reversed(range(4)):
        before, bound = bound, bound.continued(10)
        if bound.nll - rounds_left * (before.nll - bound.nll) > needed:
            break
    if forced or bound.nll < needed:
        return bound, "it costs next to nothing"
    return fit, "the data contradict it"


def _has_stable_corners(fit: Fit) -> bool:
    """Whether the frozen poles are stable at the vertices of the widened box of p."""
    A = np.tensordot(fit.problem.vertices, fit.problem.matrices(fit.point).A, axes=1)
    return bool(np.abs(np.linalg.eigvals(A)).max() < 1)


def _free_run_collapses(fit: Fit, reference: Fit) -> bool:
    """K can keep a predictor good whose plant is lost. This is if half its variance is."""
    return reference.unexplained < 0.5 and not 1 - fit.unexplained > (1 - reference.unexplained) / 2
