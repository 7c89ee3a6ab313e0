"""An input-output model to fit to a recording, in scaled units, and a fit of it."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from lpvjax.annotations import Scalar
from lpvjax.data.scaling import Scale, basis_change, inverse
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, Objective, Prior
from lpvjax.estimation.pem.rest import Rest
from lpvjax.estimation.pem.sensitivity import Trajectory
from lpvjax.estimation.pem.solver import outputs_along, run_along, solve
from lpvjax.models.lags import LagPredictor, Lags, Weights
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status
from lpvjax.records.recording import Recording

# The past before a record is more than its outputs can show. This picks the smallest that serves.
_X0_WEIGHT = 1e-6

# Lags are a poor basis: with slow poles, a change of them swells this much more before it decays.
_SWELL = np.log(100)

# A descent ends when a step gains less than this in nats.
_TOLERANCE = 1e-3

# It also ends when it creeps: when so many steps gain less than this.
_ROUND, _NOTHING = 20, 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class PolynomialProblem:
    """The columns of the weights that are `zero` or `constant` in p are named as in `Lags`."""

    recording: Recording
    lags: Lags
    zero: tuple[str, ...]
    constant: tuple[str, ...]

    def but(self, **changes: Any) -> "PolynomialProblem":
        return dataclasses.replace(self, **changes)

    def without(self, *names: str) -> "PolynomialProblem":
        return self.but(zero=self.zero + names)

    @cached_property
    def free(self) -> np.ndarray:
        varies = np.arange(self.recording.terms)[:, None, None] > 0
        held = self.lags.mask(*self.zero) | (varies & self.lags.mask(*self.constant))
        return ~held.repeat(self.lags.ny, axis=1)

    @property
    def scales(self) -> list[Scale]:
        """Of u, p and y."""
        return self.recording.units(self._centred)

    @property
    def _centred(self) -> str:
        """Only an offset can take up the means of u and y."""
        return "p" if "offset" in self.zero else "upy"

    @cached_property
    def state_scale(self) -> Scale:
        (u, _, y), lags = self.scales, self.lags
        noise = Scale(0 * y.centre, y.size)
        pairs = list(zip((y, u, noise, noise, y), lags[:5], strict=True))
        return Scale(*(np.concat([np.tile(scale[k], n) for scale, n in pairs]) for k in (0, 1)))

    @cached_property
    def objective(self) -> Objective:
        prior = Prior.ridge(_X0_WEIGHT, np.zeros(self.free.size))
        limit = GROWTH_LIMIT + (0.0 if self.lags.nc else _SWELL)
        chunks = self.recording.laid_out(self._centred)
        rest = Rest.of(self.recording, self._centred)
        return Objective(self.predictor(0.0 * self.free), chunks, prior, None, limit, rest)

    def predictor(self, G: Weights) -> LagPredictor:
        return LagPredictor(G, self.lags)

    def fitted(
        self, G: Weights, steps: int, x0: np.ndarray | None = None, damping: Scalar = FIRST_DAMPING
    ) -> "PolynomialFit":
        """From scaled weights, and from initial states in the user's units."""
        rest = np.zeros((len(self.recording.lengths), self.lags.nx))
        start = Point((G * self.free).ravel(), rest if x0 is None else self.state_scale.apply(x0))
        limits: dict[str, Any] = {"steps": steps, "tolerance": _TOLERANCE, "damping": damping}
        end = solve(self.objective, start, self.free.ravel(), **limits)
        return PolynomialFit(self, end)

    def unscaled(self, G: Weights) -> Weights:
        (u, p, y), x = self.scales, self.state_scale
        G = np.tensordot(basis_change(inverse(p)), G, axes=(0, 0))
        G = G * y.size[:, None] / np.r_[x.size, u.size, 1]
        G[..., -1] -= G[..., :-1] @ np.r_[x.centre, u.centre]
        G[0, :, -1] += y.centre
        return G


@dataclasses.dataclass(frozen=True, eq=False)
class PolynomialFit:
    problem: PolynomialProblem
    end: Minimum

    @property
    def G(self) -> Weights:
        return self.end.point.theta.reshape(self.problem.free.shape)

    @property
    def x0(self) -> np.ndarray:
        return inverse(self.problem.state_scale).apply(self.end.point.x0)

    def moved(self, problem: PolynomialProblem, steps: int) -> "PolynomialFit":
        """On from here, as a fit of this problem."""
        fit, taken = self, 0
        while True:
            # With slow poles, a damped step gains less than rounding, which would pass for the end.
            damping = min(fit.end.damping, FIRST_DAMPING)
            end = problem.fitted(fit.G, min(_ROUND, steps - taken), fit.x0, damping).end
            is_idle = taken > 0 and end.steps == _ROUND and fit.end.cost - end.cost < _NOTHING
            taken += end.steps
            status = Status.CONVERGED.value if is_idle else end.status
            fit = PolynomialFit(problem, end._replace(steps=self.end.steps + taken, status=status))
            if status != Status.MAX_STEPS or taken >= steps:
                return fit

    @cached_property
    def run(self) -> Trajectory:
        problem = self.problem
        return run_along(problem.predictor(self.G), self.end.point.x0, problem.objective.chunks)

    @np.errstate(all="ignore")
    def outputs(self, *, fed: bool) -> np.ndarray:
        """In the user's units. A free run starts without the noise that came before it."""
        problem, y = self.problem, self.problem.scales[2]
        x0 = self.end.point.x0 * (fed | ~problem.lags.mask("c", "d")[: problem.lags.nx])
        scaled = outputs_along(problem.predictor(self.G), x0, problem.objective.chunks, fed=fed)[1]
        return scaled * y.size + y.centre
