"""Ridge weights for a state-space model, chosen by the evidence for them."""

import numpy as np

from lpvjax.estimation.pem.descent import Prior
from lpvjax.estimation.pem.information import information, inverse
from lpvjax.estimation.selection.candidates import radius
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.numerics.levenberg import NEAR_DAMPING

_ROUNDS = 8


def shrunk(fit: Fit, redundancy: float) -> tuple[Fit, float]:
    """The fit again under the tuned prior, and the effective number of parameters."""
    prior, effective = tuned_prior(fit, redundancy)
    tolerance = 2 * fit.problem.tolerance * redundancy**0.5
    return fitted(
        fit.problem, fit.theta, 25, tolerance=tolerance, damping=NEAR_DAMPING, prior=prior
    ), effective


def tuned_prior(fit: Fit, redundancy: float) -> tuple[Prior, float]:
    """One weight for each term of each matrix, and the effective number of parameters they leave.

    The weights maximise the marginal likelihood of the loss's quadratic model, by MacKay's fixed
    point. A term that the data barely show is thus pulled to zero, and a clear one is left alone.
    The fit should be in a basis of white states, where the entries of a term are alike in size.
    """
    problem, free = fit.problem, fit.problem.free
    hessian, gradient, pins = information(fit, redundancy)
    terms = [term for M in problem.layout.places for term in M]
    group = np.full(problem.layout.size, len(terms))  # the initial states are the last group
    for number, term in enumerate(terms):
        group[term] = number
    group, theta = group[free], fit.theta[free]
    penalised = group < len(terms)

    def per_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values)[group]

    sizes = per_group(np.ones(len(theta)))
    weights = penalised * sizes / (per_group(theta**2) + 1e-12 * sizes)
    # The quadratic model holds only nearby, so no term's penalty may pull harder than this.
    heaviest = 20 * weights
    for _ in range(_ROUNDS):
        covariance = inverse(hessian + np.diag(weights))
        estimate = theta - covariance @ (gradient + weights * theta)
        effective = np.clip(1 - weights * covariance.diagonal(), 1e-9, 1)
        weights = penalised * per_group(effective) / (per_group(estimate**2) + 1e-24)
        weights = np.minimum(weights, heaviest)

    everywhere = np.zeros(problem.layout.size)
    everywhere[free] = np.where(penalised, weights, 0.1) * redundancy
    basis = int(free.sum()) - problem.parameters
    return _pinned(fit, everywhere, pins), float(effective.sum() - basis)


def _pinned(fit: Fit, weights: np.ndarray, pins: np.ndarray) -> Prior:
    """Without pins, a change of state basis could dodge the penalty."""
    stiffness = 100 * (weights @ fit.theta**2) / (fit.theta @ fit.theta)
    return Prior(weights, pins * np.sqrt(stiffness), fit.theta)


def steadied(fit: Fit, redundancy: float) -> Fit | None:
    """If frozen poles are unstable: a fit about as good whose are not, by a ridge on A.

    Such a ridge acts first on what the data leave open, which is where a spurious unstable pole
    lives. The quadratic model of the loss says which weights are worth a refit.
    """
    problem, free = fit.problem, fit.problem.free
    if radius(problem, fit.theta) < 1:
        return None
    allowed = (5 + problem.parameters / 4) * redundancy
    hessian, gradient, pins = information(fit)
    for weight in redundancy * np.geomspace(10, 1e5, 5):
        weights = fit.prior.weights.copy()
        weights[problem.layout.places.A] += weight
        step = -inverse(hessian + np.diag(weights[free])) @ (gradient + (weights * fit.theta)[free])
        if gradient @ step + step @ hessian @ step / 2 > allowed:
            break
        foreseen = fit.theta.copy()
        foreseen[free] += step
        if radius(problem, foreseen) < 1:
            steady = fitted(problem, fit.theta, 25, prior=_pinned(fit, weights, pins))
            if radius(problem, steady.theta) < 1 and steady.misfit - fit.misfit < allowed:
                return steady
    return None
