"""Ridge weights for a state-space model, chosen by the evidence for them."""

import numpy as np

from lpvjax.estimation.pem.information import WEAK_RIDGE, inverse
from lpvjax.estimation.pem.objective import Prior
from lpvjax.estimation.state_space.coordinates import rebalanced
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.numerics.levenberg import NEAR_DAMPING

_ROUNDS = 8

# The weights are tuned on a quadratic model. A fit that then takes more steps has left it behind.
_FEW_STEPS = 3


def shrunk(fit: Fit, inflation: float) -> Fit:
    """The fit again under the tuned prior."""
    tolerance = 2 * fit.problem.tolerance * inflation**0.5

    def refitted(fit: Fit) -> Fit:
        prior = _tuned_prior(fit, inflation)
        return fitted(
            fit.problem, fit.point, 25, tolerance=tolerance, damping=NEAR_DAMPING, prior=prior
        )

    first = refitted(fit)
    if first.end.steps <= _FEW_STEPS or not np.isfinite(first.nll):
        return first
    return refitted(rebalanced(first))


def _tuned_prior(fit: Fit, inflation: float) -> Prior:
    """One weight for each term of each matrix.

    The weights maximise the marginal likelihood of the loss's quadratic model, by MacKay's fixed
    point. A term that the data barely show is thus pulled to zero, and a clear one is left alone.
    The fit should be in a basis of white states, where the entries of a term are alike in size.
    """
    problem, free = fit.problem, fit.problem.free
    hessian, gradient, *_ = fit.information(inflation)
    lengths = [term.size for M in problem.places for term in M]
    group = np.repeat(np.arange(len(lengths)), lengths)
    group, theta = group[free], fit.point.theta[free]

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
