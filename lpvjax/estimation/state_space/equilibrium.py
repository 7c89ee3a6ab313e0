"""A plant that has one equilibrium whatever p is, as a car does that goes straight at any speed.

Offsets that vary freely with p are a way to fit the path that p took. This is the model without
them, about a zero of u that is fitted, since the sensor's own zero may be anywhere.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from lpvjax.annotations import Tensor
from lpvjax.estimation.pem.information import information, inverse
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import OFFSETS
from lpvjax.models.linear import Matrices
from lpvjax.numerics.vectors import packed

# The model and the zero of u are improved by turns.
_TURNS = 3


def fit_as_asked(
    problem: Problem, m: Matrices, x0: Tensor | None, *, steps: int = 40, **options: Any
) -> Fit:
    """`fit_from`, and about one equilibrium if the problem asks for that."""
    if not problem.one_equilibrium:
        return fit_from(problem, m, x0, steps=steps, **options)
    structure, scale = {**problem.structure, **OFFSETS["output"]}, problem.frame.u
    zero, taken = np.asarray(scale.centre), 0
    for turn in range(_TURNS):
        about = problem.but(recording=problem.recording.about(zero), structure=structure)
        limits = {**options, "steps": steps // _TURNS + 1, "near": turn > 0}
        fit = fit_from(about, _about(m, zero), x0, **limits)
        if not np.isfinite(fit.nll):
            return Fit(problem, problem.prior, fit.end)
        m, x0, taken = _about(fit.unscaled[0], -zero), fit.unscaled[1], taken + fit.end.steps
        zero = zero + np.asarray(scale.size) * _newton_step(fit)
    return fitted(problem, problem.point(m, x0), 0).with_end(status=fit.end.status, steps=taken)


def _about(m: Matrices, zero: np.ndarray) -> Matrices:
    """The model whose input is u − zero."""
    return m._replace(b=m.b + m.B @ zero[:, None], d=m.d + m.D @ zero[:, None])


def _newton_step(fit: Fit) -> Float[np.ndarray, " nu"]:
    """For the scaled zero of u, if the rest of the model follows; at most one deviation."""
    problem, free, nu = fit.problem, fit.problem.free, fit.problem.recording.nu
    m, prior = problem.matrices(fit.point), fit.prior
    found = information(fit.end, prior, np.ones_like(free), np.zeros((0, len(free))))
    moves = [packed(_about(m, -unit)) - fit.point.theta for unit in np.eye(nu)]
    directions = np.concat([moves, np.eye(len(free))[free]])
    hessian = directions @ (found.hessian + prior.precision) @ directions.T
    gradient = directions @ (found.gradient + prior.precision @ fit.point.theta)
    hessian[:nu, :nu] += problem.ridge * np.eye(nu)
    return np.clip(-inverse(hessian)[:nu] @ gradient, -1, 1)
