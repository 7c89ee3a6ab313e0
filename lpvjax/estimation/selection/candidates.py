"""Fits that compete, and what decides between them."""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from lpvjax.analysis.correlation import looks_like_noise
from lpvjax.estimation.pem.descent import GROWTH_LIMIT, NOISE_FLOOR
from lpvjax.estimation.pem.information import information
from lpvjax.estimation.state_space.coordinates import rebalanced
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.numerics.levenberg import Status

# When no model explains the record, a stable one may have this much more error and still win.
_PRICE_OF_STABILITY = 1.25

_JUDGED_SAMPLES = 50_000


def radius(problem: Problem, theta: np.ndarray) -> float:
    """The largest frozen pole over the scheduling values seen."""
    A = np.tensordot(problem.landmarks, problem.layout.unpack(theta)[0].A, axes=1)
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the start that it came from."""

    start: str
    fit: Fit

    @cached_property
    def errors(self) -> np.ndarray:
        return self.fit.problem.run(self.fit.theta)[1]

    @cached_property
    def explains(self) -> bool:
        """Whether only noise is left, so that the plant seems to be in the model class."""
        if not np.isfinite(self.fit.misfit):
            return False
        signals = self.errors, *map(self.fit.problem.signal, ("seen", "mu", "u"))
        exact = np.mean(self.errors**2) < 1e4 * NOISE_FLOOR
        return bool(exact) or looks_like_noise(*(signal[:_JUDGED_SAMPLES] for signal in signals))

    @cached_property
    def radius(self) -> float:
        return radius(self.fit.problem, self.fit.theta)

    @cached_property
    def growth(self) -> float:
        """The logarithm of how much an initial error grows in a free run along the records."""
        problem = self.fit.problem
        growth = problem.run(problem.without_gain(self.fit.theta))[2]
        return np.inf if np.isnan(growth) else float(growth)

    @property
    def diverges(self) -> bool:
        return self.growth >= GROWTH_LIMIT

    def error_ratio(self, other: "Candidate") -> float:
        """This fit's error over another's, as a geometric mean over the outputs."""
        return float(
            np.exp(min((self.fit.misfit - other.fit.misfit) / self.fit.problem.values, 50))
        )


def lowest(candidates: Iterable[Candidate]) -> Candidate:
    """The best fit. Of fits that are as good as equal, the first."""
    candidates = list(candidates)
    least = min(candidate.fit.misfit for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.fit.misfit <= least + 0.1)


def _improbability(candidate: Candidate) -> float:
    """Laplace's negative log-evidence, by which a broad minimum beats a sharp one as deep."""
    hessian = information(rebalanced(candidate.fit)).hessian
    return candidate.fit.misfit + np.linalg.slogdet(hessian)[1] / 2


def preferred(candidates: Sequence[Candidate]) -> Candidate:
    """The most probable fit if the best explains the record; else the best that is stable."""
    best = lowest(candidates)
    if not np.isfinite(best.fit.misfit):
        return best
    if best.explains:
        # Chance alone can make one minimum this much lower than another.
        chance = best.fit.problem.parameters / 2
        ended = [c for c in candidates if c.fit.end.status == Status.CONVERGED]
        rivals = [c for c in ended if 1 < c.fit.misfit - best.fit.misfit < chance]
        return min([best, *rivals], key=_improbability) if rivals else best
    close = [c for c in candidates if c.error_ratio(best) < _PRICE_OF_STABILITY]
    if stable := [c for c in close if c.radius < 1]:
        return lowest(stable)
    return min(close, key=lambda c: (c.diverges, c.error_ratio(best) * c.radius))
