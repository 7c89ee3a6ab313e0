"""Fits that compete, and what decides between them."""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from lpvjax.analysis.residuals import Residuals
from lpvjax.annotations import Tensor
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.state_space.coordinates import rebalanced
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.numerics.levenberg import Status

JUDGED_SAMPLES = 50_000


def leaves_noise(problem: Problem, errors: Tensor) -> bool:
    """Whether only noise is left, so that the plant seems to be in the model class."""
    return bool(np.mean(errors**2) < 1e4 * NOISE_FLOOR) or _residuals(problem, errors).are_white()


def leaves_pattern(problem: Problem, errors: Tensor) -> bool:
    """Whether a test of `validate` fails. Errors of uneven size, as from rounding, pass those."""
    r = problem.recording
    names = r.records[0].y_names, r.records[0].u_names, ["μ"] * (r.terms - 1)
    return not all(test.passed for test in _residuals(problem, errors).tests(*names).values())


def _residuals(problem: Problem, errors: Tensor) -> Residuals:
    r, head = problem.recording, slice(JUDGED_SAMPLES)
    signals = np.where(r.seen, errors, np.nan)[head], r.u[head], r.functions[head]
    return Residuals(*signals, r.lengths)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the start that it came from."""

    start: str
    fit: Fit

    @cached_property
    def is_white(self) -> bool:
        return bool(np.isfinite(self.fit.nll)) and leaves_noise(
            self.fit.problem, self.fit.run.errors
        )

    @cached_property
    def improbability(self) -> float:
        """Laplace's negative log-evidence, by which a broad minimum beats a sharp one as deep."""
        found = rebalanced(self.fit).information()
        volume = np.linalg.slogdet(found.hessian)[1] + np.linalg.slogdet(found.x0_hessian)[1].sum()
        return self.fit.nll + volume / 2

    def error_ratio(self, other: "Candidate") -> float:
        """This fit's error over another's, as a geometric mean over the outputs."""
        return float(np.exp(min((self.fit.nll - other.fit.nll) / self.fit.problem.values, 50)))


def lowest(candidates: Iterable[Candidate]) -> Candidate:
    """The best fit. Of fits that are as good as equal, the first."""
    candidates = list(candidates)
    least = min(candidate.fit.nll for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.fit.nll <= least + 0.1)


def preferred(candidates: Sequence[Candidate]) -> Candidate:
    """The most probable fit if the best leaves only noise, and else the best."""
    best = lowest(candidates)
    if not np.isfinite(best.fit.nll):
        return best
    if best.is_white:
        # Chance alone can make one minimum this much lower than another.
        chance = best.fit.problem.parameters / 2
        ended = [c for c in candidates if c.fit.end.status == Status.CONVERGED]
        rivals = [c for c in ended if 1 < c.fit.nll - best.fit.nll < chance]
        return min([best, *rivals], key=lambda c: c.improbability) if rivals else best
    return best
