"""When the errors are white: simplify the best predictor by what the likelihood says."""

import math

import numpy as np

from lpvjax.core import progress
from lpvjax.estimation.pem.information import WEAK_RIDGE, inverse
from lpvjax.estimation.pem.objective import Prior
from lpvjax.estimation.selection.candidates import Candidate, Selection, on_everything, price_of
from lpvjax.estimation.selection.options import Options, OrderEvidence, Start
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import descent_from, fit_from, rebalance
from lpvjax.estimation.state_space.fits import Fit, descend_from, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.refits import choose_offsets, refit_folds, runs_of
from lpvjax.estimation.state_space.structure import Structure, has_entries, without_entries
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.numerics.levenberg import NEAR_DAMPING, Status
from lpvjax.records.recording import Holdout


def choose_structure(fit: Fit, inflation: float) -> Fit:
    """The fit without the parts that an information criterion rejects.

    Wald's test proposes, on the quadratic model of the loss. A refit then has to confirm.
    """
    problem = fit.problem
    free = fit.problem.free
    hessian, gradient, *_ = fit.information(inflation)
    covariance = inverse(hessian)
    estimate = fit.point.theta[free] - covariance @ gradient

    def statistic(structure: Structure) -> float:
        held = ~problem.but(structure=structure).free[free]
        return estimate[held] @ inverse(covariance[np.ix_(held, held)]) @ estimate[held]

    structure = dict(problem.structure)
    accepted = []
    open_steps = {name: ["constant", "zero"] if name in "DK" else ["constant"] for name in "ABCDK"}
    if problem.recording.terms == 1:
        open_steps = {"D": ["zero"], "K": ["zero"]}
    for name, held in problem.held._asdict().items():
        if name in structure or not np.isnan(held).any():
            open_steps.pop(name, None)
    while open_steps:
        now = problem.but(structure=structure)
        before = statistic(structure)
        strength = {}
        for name, (rule, *_) in open_steps.items():
            simpler = {**structure, name: rule}
            dropped = now.parameters - problem.but(structure=simpler).parameters
            strength[name] = (statistic(simpler) - before) / _threshold(dropped)
        name = min(strength, key=strength.__getitem__)
        if strength[name] >= 1:
            break
        structure[name] = open_steps[name].pop(0)
        accepted.append(dict(structure))
        open_steps = {name: rules for name, rules in open_steps.items() if rules}

    for structure in reversed(accepted):
        simpler_fit = _fit_simpler(fit, problem.but(structure=structure), estimate, covariance)
        dropped = problem.parameters - simpler_fit.problem.parameters
        allowed = 2 * dropped + _threshold(0) * len(structure)
        if 2 * (simpler_fit.nll - fit.nll) / inflation < allowed:
            return simpler_fit
    return fit


def _threshold(parameters: int) -> float:
    """Akaike's 2 a parameter, and a margin that keeps small groups from passing by chance."""
    return 2.0 * parameters + 4.0


def _fit_simpler(fit: Fit, simpler: Problem, estimate: np.ndarray, covariance: np.ndarray) -> Fit:
    """The simpler problem's fit, from the quadratic model's best point or from plain zeros."""
    free = fit.problem.free
    held = ~simpler.free[free]
    moved = fit.point.theta.copy()
    pull = inverse(covariance[np.ix_(held, held)]) @ estimate[held]
    moved[free] = estimate - covariance[:, held] @ pull
    thetas = (np.where(simpler.free | ~free, theta, 0.0) for theta in (moved, fit.point.theta))
    starts = [fit.point._replace(theta=theta) for theta in thetas]
    with np.errstate(all="ignore"):
        errors = [np.nan_to_num(np.sum(simpler.run(s).errors ** 2), nan=np.inf) for s in starts]
    return fit_from(simpler, *simpler.unscaled(starts[int(np.argmin(errors))]), steps=10, near=True)


_ROUNDS = 8

# The weights are tuned on a quadratic model. A fit that then takes more steps has left it behind.
_FEW_STEPS = 3


def shrink(fit: Fit, inflation: float) -> Fit:
    """The fit again under the tuned prior."""
    tolerance = 2 * fit.problem.tolerance * inflation**0.5

    def refit(fit: Fit) -> Fit:
        prior = _tuned_prior(fit, inflation)
        return descend_from(
            fit.problem, fit.point, 25, tolerance=tolerance, damping=NEAR_DAMPING, prior=prior
        )

    first = refit(fit)
    if first.end.steps <= _FEW_STEPS or not np.isfinite(first.nll):
        return first
    return refit(rebalance(first))


def _tuned_prior(fit: Fit, inflation: float) -> Prior:
    """One weight for each term of each matrix.

    The weights maximise the marginal likelihood of the loss's quadratic model, by MacKay's fixed
    point. A term that the data barely show is thus pulled to zero, and a clear one is left alone.
    The fit should be in a basis of white states, where the entries of a term are alike in size.
    """
    problem = fit.problem
    free = fit.problem.free
    hessian, gradient, *_ = fit.information(inflation)
    lengths = [term.size for M in problem.places for term in M]
    group = np.repeat(np.arange(len(lengths)), lengths)
    group = group[free]
    theta = fit.point.theta[free]

    def per_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values)[group]

    sizes = per_group(np.ones(len(theta)))
    weights = sizes / (per_group(theta**2) + 1e-12 * sizes)
    # The quadratic model holds only nearby, so no term's penalty may pull harder than this.
    heaviest = 20 * weights
    for _ in range(_ROUNDS):
        covariance = inverse(hessian + np.diag(weights))
        estimate = theta - covariance @ (gradient + weights * theta)
        effective = np.clip(1 - weights * covariance.diagonal(), 1e-9, 1)
        weights = per_group(effective) / (per_group(estimate**2) + 1e-24)
        weights = np.minimum(weights, heaviest)

    everywhere = np.zeros(len(free))
    everywhere[free] = weights * inflation
    # Without a gauge, a change of state basis could dodge the penalty.
    theta = fit.point.theta
    stiffness = 100 * (everywhere @ theta**2) / (theta @ theta)
    gauge = problem.gauge(fit.point) * np.sqrt(stiffness)
    return Prior(np.diag(everywhere), np.asarray(WEAK_RIDGE * inflation), gauge, theta, 0 * theta)


# A model without p is only there to be compared with, and its last steps gain next to nothing.
_STEPS_WITHOUT_P = 12
_LEAST_GAIN_WITHOUT_P = 1e-3  # a share of its error


def by_likelihood(survey: Survey, why: str) -> Selection:
    options = survey.options
    best = _most_probable(survey)
    fit = best.fit
    if options.focus not in (None, "prediction"):
        fit = fit_from(fit.problem.but(focus=options.focus), *coordinates.balance_states(fit))
    fit = on_everything(Candidate(best.start, fit), survey.recording, options)
    fit, reasons = _simplify(fit, options)
    reasons |= {"focus": why, "start": "the best fit", "nx": "by the Hannan-Quinn criterion"}

    progress.stage("the folds")
    holdout = Holdout(survey.task.problem.recording)
    kind = "simulation" if _runs_freely(fit) else "prediction"
    folds = [refit_folds(holdout, fit)]
    if survey.recording.terms > 1:
        folds.append(_folds_without_p(survey, fit, holdout))
    scores = [holdout.scores(runs_of(holdout, each, kind), kind) for each in folds]
    evidence = None
    orders = survey.orders
    if orders:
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
    found = rebalance(candidate.fit).information()
    volume = np.linalg.slogdet(found.hessian)[1] + np.linalg.slogdet(found.x0_hessian)[1].sum()
    return candidate.fit.nll + volume / 2


def _folds_without_p(survey: Survey, fit: Fit, holdout: Holdout) -> list[Fit]:
    nx = fit.problem.nx
    starts = survey.task.starts
    structure = without_entries(survey.options.structure)
    problem = Problem(starts.recording, nx, structure, ridge=WEAK_RIDGE, pull=math.inf)
    problem = problem.but(shared_order=survey.task.nx, is_rough=True)
    problem = problem.but(focus="simulation") if _runs_freely(fit) else problem
    tolerance = _LEAST_GAIN_WITHOUT_P * problem.values
    descent = descent_from(problem, starts.get(Start.LTI, nx), steps=_STEPS_WITHOUT_P)
    (whole,) = fit_all([descent._replace(tolerance=tolerance)])
    return refit_folds(holdout, whole, tolerance)


def _runs_freely(fit: Fit) -> bool:
    return bool(fit.problem.recording.nu) and not fit.diverges


def _simplify(fit: Fit, options: Options) -> tuple[Fit, dict[str, str]]:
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
    fit = rebalance(fit)
    fit = take("structure", choose_structure(fit, inflation), "what the data show, by AIC")
    if is_free and options.stable is not False:
        fit, reasons["stable"] = _stable(fit, forced=bool(options.stable))
    if is_free and options.ridge is None and not 0 < fit.problem.pull < math.inf:
        fit = take("ridge", shrink(fit, inflation), "for each term, by marginal likelihood")
    else:
        fit = fit.resume(40)
    return fit, reasons


# A K is in doubt if the free run has at most so many times the variance of the one-step errors.
_LITTLE_WORSE = 1.25


def _without_spurious_gain(fit: Fit) -> Fit:
    """A predictor that forgets slowly lets K and each x0 fit the slow part of white noise.

    That gains more than Wald's test allows for. So if the errors are white without K, it has to be
    worth BIC's price too.
    """
    problem = fit.problem
    growth = max(fit.run.growth, 0.0)
    if fit.diverges or not (growth or _simulates_about_as_well(fit)):
        return fit
    plain = fit_from(problem.holding(K="zero"), *fit.unscaled)
    overfitting_allowance = len(problem.recording.lengths) * (1 + growth) + fit.chance
    if whiteness_of(problem.chunks, problem.recording.where_seen(plain.run.errors)).is_white:
        gains = problem.parameters - plain.problem.parameters
        overfitting_allowance += gains * math.log(problem.values) / 2
    return plain if plain.nll - fit.nll < overfitting_allowance else fit


@np.errstate(all="ignore")
def _simulates_about_as_well(fit: Fit) -> bool:
    free_run, one_step = ((run.errors**2).sum(axis=0) for run in (fit.free_run, fit.run))
    return fit.problem.focus == "prediction" and all(free_run < _LITTLE_WORSE * one_step)


def _stable(fit: Fit, *, forced: bool) -> tuple[Fit, str]:
    """The best fit that is stable over the box of p, if that is asked for or costs nothing."""
    if not forced and _has_stable_corners(fit):
        return fit, "not imposed, since the frozen poles are stable without it"
    # A true constraint on A costs at most about half a nat for each of its entries.
    allowed = min(fit.chance, (3 + fit.problem.zeros.A.size / 2) * fit.inflation)
    needed = math.inf if forced else fit.nll + allowed
    bound = fit_from(fit.problem.but(barrier=fit.inflation), *fit.unscaled, steps=20)
    for rounds_left in reversed(range(4)):
        before = bound
        bound = bound.resume(10)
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
