"""Drop what the data do not support: feedthrough, and dependence on p."""

import numpy as np

from lpvjax.estimation.pem.information import inverse
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import Structure


def choose_structure(fit: Fit, inflation: float) -> Fit:
    """The fit without the parts that an information criterion rejects.

    Wald's test proposes, on the quadratic model of the loss. A refit then has to confirm.
    """
    problem, free = fit.problem, fit.problem.free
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
        now, before = problem.but(structure=structure), statistic(structure)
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
        simpler_fit = _constrained(fit, problem.but(structure=structure), estimate, covariance)
        dropped = problem.parameters - simpler_fit.problem.parameters
        allowed = 2 * dropped + _threshold(0) * len(structure)
        if 2 * (simpler_fit.nll - fit.nll) / inflation < allowed:
            return simpler_fit
    return fit


def _threshold(parameters: int) -> float:
    """Akaike's 2 a parameter, and a margin that keeps small groups from passing by chance."""
    return 2.0 * parameters + 4.0


def _constrained(fit: Fit, simpler: Problem, estimate: np.ndarray, covariance: np.ndarray) -> Fit:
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
