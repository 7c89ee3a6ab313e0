"""Run the compiled descent on a problem, and keep where it ended."""

import dataclasses
from typing import Any

import jax
import numpy as np

from lpvjax import progress
from lpvjax.data.checks import is_traced
from lpvjax.estimation.pem.descent import Prior, descend
from lpvjax.estimation.state_space.problem import Problem, undifferentiated
from lpvjax.models.filters import Matrices
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Status

# A descent returns to Python after about this much arithmetic, to show progress and hear Ctrl-C.
_FLOPS_A_CALL = 3e11


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The `end` of a descent, whose cost and derivatives include the prior."""

    problem: Problem
    prior: Prior
    end: Minimum

    @property
    def theta(self) -> Any:
        return self.end.point

    @property
    def misfit(self) -> float:
        """The negative log-likelihood alone; infinite if the fit failed."""
        if self.end.status == Status.FAILED:
            return np.inf
        return float(self.end.cost - self.prior.cost(self.theta))

    @property
    def unscaled(self) -> tuple[Matrices, Any]:
        return self.problem.unscaled(self.theta)

    def with_end(self, **changes: Any) -> "Fit":
        return Fit(self.problem, self.prior, self.end._replace(**changes))

    def continued(self, steps: int) -> "Fit":
        """Up to `steps` more steps, if it was stopped short."""
        if self.end.status != Status.MAX_STEPS or not steps:
            return self
        more = fitted(self.problem, self.theta, steps, damping=self.end.damping, prior=self.prior)
        return more.with_end(steps=self.end.steps + more.end.steps)


def fitted(
    problem: Problem,
    theta: Any,
    steps: int,
    *,
    tolerance: Any = None,
    damping: Any = FIRST_DAMPING,
    prior: Prior | None = None,
    free: np.ndarray | None = None,
) -> Fit:
    """Descend from `theta`. The tolerance, the prior and what is free default to the problem's."""
    tolerance = np.float64(1) * (problem.tolerance if tolerance is None else tolerance)
    prior, free = prior or problem.prior(), problem.free if free is None else free
    at_once = max(8, int(_FLOPS_A_CALL / problem.flops)) if problem.recording.spare else steps
    taken = 0
    while True:
        limits = {
            "max_steps": np.int64(min(at_once, steps - taken)),
            "tolerance": tolerance,
            "damping": np.float64(damping),
        }
        arguments = undifferentiated(theta, problem.chunks, free, prior, limits)
        end = jax.device_get(descend(*arguments, problem.layout, problem.recording.parallel))
        theta, damping, taken = end.point, end.damping, taken + end.steps
        progress.tick()
        if is_traced(end) or end.status != Status.MAX_STEPS or taken >= steps:
            return Fit(problem, prior, end._replace(steps=taken))


def with_initial_states(problem: Problem, theta: Any) -> Fit:
    """The errors are affine in the initial states, so one undamped step finds them."""
    initial_states = np.arange(problem.layout.size) >= problem.layout.model_size
    return fitted(problem, theta, 1, damping=1e-9, free=initial_states)


def gain_problem(simulation: Problem, theta: Any) -> tuple[Problem, Any, np.ndarray]:
    """For finding a simulation fit's K: the prediction problem, its start, and K's free entries."""
    problem = simulation.but(focus="prediction", ridge=1.0)
    return problem, problem.theta(*problem.unscaled(theta)), problem.free & ~simulation.free
