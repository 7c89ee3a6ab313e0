"""The choice of the number of states."""

import dataclasses
import math

import numpy as np

from lpvjax import progress
from lpvjax.estimation.selection.candidates import Candidate, lowest
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.search import EXTENDED, TRUNCATED, Starts, finished, race
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.problem import Problem

# Where no order explains the record, every state still helps a little. It must then gain this
# share of the error.
_LEAST_GAIN = 0.03

# A plant in the class gains fast until its errors are white. At a high order, errors that two
# states have lowered by less than this share will not get there, and held-out samples decide.
_FAST_GAIN = 0.15


@dataclasses.dataclass(frozen=True)
class OrderEvidence:
    """The orders tried, each one's `criterion` above the best, and the subspace singular values.

    The criterion is Hannan and Quinn's, in nats: the negative log-likelihood of the prediction
    errors, plus ln ln N for each parameter. Where held-out samples decide, it is the logarithm of
    the best score in percent, or of a bound on it.
    """

    nx: tuple[int, ...]
    criterion: tuple[float, ...]
    singular_values: tuple[float, ...]

    @classmethod
    def of(cls, criteria: dict[int, float], source: Starts) -> "OrderEvidence":
        values = source.subspace(source.subspace_names[-1]).singular_values
        above_best = tuple(criterion - min(criteria.values()) for criterion in criteria.values())
        return cls(tuple(criteria), above_best, tuple(values.tolist()))

    @property
    def best(self) -> int:
        return self.nx[int(np.argmin(self.criterion))]


def choose_order(
    problem: Problem, source: Starts, options: Options
) -> tuple[dict[int, Candidate], OrderEvidence]:
    """Fit ever more states until they stop paying, then come back down by truncation."""
    fits: dict[int, Candidate] = {}
    for nx in range(1, options.max_nx + 1):
        larger = problem.but(nx=nx)
        if fits and larger.values < 2 * larger.parameters:
            break
        progress.stage(f"order {nx}")
        # Nearly every search gets to the third order, whose program can compile beside the first's.
        later = [problem.but(nx=3)] if nx == 1 and options.max_nx > 2 else []
        models = source.models(larger, source.subspace_names, *later)
        fits[nx] = lowest(race(larger, models, steps=12))
        if nx > 1 and fits[nx - 1].fit.nll < fits[nx].fit.nll:  # it contains the lower order
            start = coordinates.extended(*coordinates.balanced(fits[nx - 1].fit), larger)
            fits[nx] = lowest([fits[nx], Candidate(EXTENDED, fit_from(larger, *start, steps=12))])
        best = _best(fits)
        # The next state may be half of a resonance, which shows only with its twin.
        if nx - best >= (1 if fits[best].is_white else 2):
            break
        if _is_over_budget(fits, options) and problem.recording.nu and not fits[best].is_white:
            break

    for nx in reversed(range(1, len(fits))):
        if nx < _best(fits) - 1 or not np.isfinite(fits[nx + 1].fit.nll):
            break
        truncated = fit_from(
            problem.but(nx=nx), *coordinates.balanced(fits[nx + 1].fit, nx), steps=20
        )
        fits[nx] = finished(lowest([fits[nx], Candidate(TRUNCATED, truncated)]), 20)

    return fits, OrderEvidence.of(_criteria(fits), source)


def _is_over_budget(fits: dict[int, Candidate], options: Options) -> bool:
    nx, budget = len(fits), options.budget
    # An odd order has compiled the next one's program, so little is saved by stopping there.
    must_gain = nx >= budget.slow_orders and nx % 2 == 0 and options.focus != "prediction"
    is_slow = must_gain and fits[nx].error_ratio(fits[nx - 2]) > 1 - _FAST_GAIN
    return is_slow or nx >= budget.orders


def _criteria(fits: dict[int, Candidate]) -> dict[int, float]:
    values = fits[1].fit.problem.values
    per_state = 0.0 if lowest(fits.values()).is_white else _LEAST_GAIN * values
    per_parameter = math.log(math.log(max(values, 16)))
    return {
        nx: c.fit.nll + max(per_parameter * c.fit.problem.parameters, per_state * nx)
        for nx, c in fits.items()
    }


def _best(fits: dict[int, Candidate]) -> int:
    criteria = _criteria(fits)
    return min(criteria, key=criteria.__getitem__)
