"""What a fit's Hessian says of how well the data determine its parameters."""

from typing import NamedTuple

import numpy as np

from lpvjax.analysis.correlation import correlation_time
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.structure import has_entries


class Information(NamedTuple):
    """The quadratic model of the misfit in the free parameters, made definite by the `pins`."""

    hessian: np.ndarray
    gradient: np.ndarray
    pins: np.ndarray


def information(fit: Fit, redundancy: float = 1.0) -> Information:
    problem, free, prior = fit.problem, fit.problem.free, fit.prior
    hessian = (fit.end.hessian - np.diag(prior.weights) - prior.pins.T @ prior.pins) / redundancy
    gradient = (fit.end.gradient - prior.gradient(fit.theta)) / redundancy
    pins = problem.layout.gauge(fit.theta, shifts=problem.shifts) * free
    if has_entries(problem.structure):
        pins[:] = 0.0
    stiffness = np.mean(hessian.diagonal()[free])
    hessian = (hessian + stiffness * pins.T @ pins)[np.ix_(free, free)]
    # What the data do not excite at all is left with the prior of a scaled parameter: a few units.
    return Information(hessian + np.diag(0.1 + 1e-13 * hessian.diagonal()), gradient[free], pins)


def redundancy_of(fit: Fit) -> float:
    """By how much the fit's likelihood overstates the evidence.

    The errors of a free run are not independent, and on a short record they are overfitted.
    """
    problem = fit.problem
    overfit = problem.values / max(problem.values - 2 * problem.parameters, problem.values / 4)
    if problem.focus == "prediction":
        return overfit
    return overfit * correlation_time(problem.run(fit.theta)[1])


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a definite matrix whose diagonal may span many decades."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    return np.linalg.inv(matrix * np.outer(scale, scale)) * np.outer(scale, scale)
