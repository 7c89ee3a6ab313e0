"""The number of states that a one-step predictor needs."""

import dataclasses
import math

import numpy as np

from lpvjax import progress
from lpvjax.estimation.selection.candidates import Candidate, lowest
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.predictors import race
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.problem import Problem

# Orders up to this share one compiled program, and no fit goes beyond the other unless asked to.
LOW_ORDERS, MOST_STATES = 4, 10

# Where no order explains the record, every state still helps a little. It must then gain this
# share of the error.
_LEAST_GAIN = 0.03

# A plant in the class gains fast until its errors are white: this share in two states.
_FAST_GAIN = 0.15


@dataclasses.dataclass(frozen=True)
class OrderEvidence:
    """The orders tried, each one's `criterion` above the best, and the subspace singular values.

    The criterion is in nats. After white errors it is Hannan and Quinn's: the negative
    log-likelihood, plus ln ln N for each parameter. Otherwise it is the priced blended loss.
    """

    nx: tuple[int, ...]
    criterion: tuple[float, ...]
    singular_values: tuple[float, ...]

    @classmethod
    def of(cls, criteria: dict[int, float], source: Starts) -> "OrderEvidence":
        values = source.subspace(source.usual[-1]).singular_values
        above_best = tuple(criterion - min(criteria.values()) for criterion in criteria.values())
        return cls(tuple(criteria), above_best, tuple(values.tolist()))

    @property
    def best(self) -> int:
        return self.nx[int(np.argmin(self.criterion))]


def choose_order(
    problem: Problem, source: Starts, most: int, *, persist: bool
) -> tuple[dict[int, Candidate], OrderEvidence]:
    """Fit ever more states until they stop paying, then come back down by truncation.

    Unless told to `persist`, it gives up where white errors are out of reach.
    """
    fits: dict[int, Candidate] = {}
    for nx in range(1, most + 1):
        larger = problem.but(nx=nx)
        if fits and larger.values < 2 * larger.parameters:
            break
        progress.stage(f"a first model with nx = {nx}")
        fits[nx] = lowest(race(larger, source.models(larger, source.usual), steps=12))
        if nx > 1 and fits[nx - 1].fit.nll < fits[nx].fit.nll:  # it contains the lower order
            start = coordinates.extended(*coordinates.balanced(fits[nx - 1].fit), larger)
            extended = Candidate(Start.EXTENDED, fit_from(larger, *start, steps=12))
            fits[nx] = lowest([fits[nx], extended])
        best = fits[_best(fits)]
        # The next state may be half of a resonance, which shows only with its twin.
        if nx - best.nx >= (1 if best.is_white else 2):
            break
        if not (persist or best.is_white) and _is_hopeless(fits):
            break

    # Where the blended loss will decide, a lower order is not worth a second start.
    is_final = persist or lowest(fits.values()).is_white
    for nx in reversed(range(1, len(fits) * is_final)):
        if nx < _best(fits) - 1 or not np.isfinite(fits[nx + 1].fit.nll):
            break
        start = coordinates.balanced(fits[nx + 1].fit, nx)
        truncated = Candidate(Start.TRUNCATED, fit_from(problem.but(nx=nx), *start, steps=20))
        better = lowest([fits[nx], truncated])
        fits[nx] = Candidate(better.start, better.fit.continued(20))
    return fits, OrderEvidence.of(_criteria(fits), source)


def _is_hopeless(fits: dict[int, Candidate]) -> bool:
    """Asked at even orders only, since a resonance takes two states."""
    nx = len(fits)
    if nx < LOW_ORDERS or nx % 2:
        return False
    gain = fits[nx - 2].fit.log_error - fits[nx].fit.log_error
    return gain < _FAST_GAIN or fits[nx].has_heavy_tails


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
