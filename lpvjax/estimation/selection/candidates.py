"""Fits that compete, and the tests of their errors."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.state_space.coordinates import rebalanced
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.noise import are_white, have_heavy_tails
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.numerics.levenberg import Status

# Where errors are not white, every term helps a little. Each state must take this share off them,
# and so must a dependence on p.
PRICE = 0.03


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the start that it came from."""

    start: Start
    fit: Fit

    @property
    def nx(self) -> int:
        return self.fit.problem.nx

    @cached_property
    def is_white(self) -> bool:
        recording = self.fit.problem.recording
        return bool(np.isfinite(self.fit.nll)) and are_white(recording, self.errors)

    @property
    def has_heavy_tails(self) -> bool:
        return have_heavy_tails(self.errors)

    @property
    def errors(self) -> np.ndarray:
        return self.fit.problem.recording.where_seen(self.fit.run.errors)


def price(problem: Problem) -> float:
    """The share of the error that its size must be worth: by BIC, and for each state and p."""
    bic = math.log(problem.values) * problem.parameters / problem.values / 2
    has_p = problem.recording.terms > 1 and problem.pull < math.inf
    return bic + PRICE * (problem.nx + has_p)


def chance(fit: Fit) -> float:
    """The nats by which the noise alone can set apart two fits that are both right."""
    return (5 + fit.problem.parameters / 4) * fit.inflation


def log_rms(errors: np.ndarray) -> float:
    """The mean over the outputs. NaN is left out."""
    with np.errstate(all="ignore"):
        return float(np.log(np.nanmean(errors**2, axis=0) + NOISE_FLOOR).mean() / 2)


def lowest(candidates: Iterable[Candidate]) -> Candidate:
    """The best fit. Of fits that are as good as equal, the first."""
    candidates = list(candidates)
    least = min(candidate.fit.nll for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.fit.nll <= least + 0.1)


def most_probable(candidates: Sequence[Candidate]) -> Candidate:
    """The best fit; or after white errors, the most probable of those that it beats by chance."""
    best = lowest(candidates)
    if not best.is_white:
        return best
    margin = best.fit.problem.parameters / 2
    ended = [c for c in candidates if c.fit.end.status == Status.CONVERGED]
    rivals = [c for c in ended if 1 < c.fit.nll - best.fit.nll < margin]
    return min([best, *rivals], key=_negative_log_evidence) if rivals else best


def _negative_log_evidence(candidate: Candidate) -> float:
    """Laplace's, by which a broad minimum beats a sharp one that is as deep."""
    found = rebalanced(candidate.fit).information()
    volume = np.linalg.slogdet(found.hessian)[1] + np.linalg.slogdet(found.x0_hessian)[1].sum()
    return candidate.fit.nll + volume / 2
