"""Keep only the offsets that the data show."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from lpvjax.estimation.pem.information import information, inverse
from lpvjax.estimation.state_space.coordinates import fit_from, start_from
from lpvjax.estimation.state_space.fits import Descent, Fit, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import OFFSETS
from lpvjax.numerics.levenberg import Point

_FIRST_STEPS, _MOST_STEPS = 8, 38

# A simpler fit that is still moving, and within this share of the error, may yet catch up.
_WORTH_MORE_STEPS = 0.2


def choose_offsets(fit: Fit, steps: int = _MOST_STEPS) -> tuple[Fit, str]:
    """The fit with the fewest offsets that BIC allows, and the key in `OFFSETS` for them.

    Each refit takes at most `steps` steps.
    """
    problem = fit.problem
    price = _price(problem) * fit.inflation

    def criterion(fit: Fit) -> float:
        return fit.nll + price * fit.problem.parameters

    def refitted(level: str, start: Fit = fit) -> Fit:
        simpler = problem.holding(**OFFSETS[level])
        found = fit_from(simpler, *start.unscaled, steps=min(steps, _FIRST_STEPS), near=True)
        if 0 < criterion(found) - criterion(fit) < _WORTH_MORE_STEPS * problem.values:
            return found.continued(steps - found.end.steps)
        return found

    fits = {"all": fit, "none": (none := refitted("none"))}
    promising = _gain_from_constants(none) > price * problem.recording.ny / 2
    if promising or criterion(none) > criterion(fit):
        fits["output"] = output = refitted("output")
        if criterion(output) < min(criterion(none), criterion(fit)):  # perhaps by a better minimum
            fits["none"] = refitted("none", output)
    level = min(fits, key=lambda level: criterion(fits[level]))
    return fits[level], level


def with_fewest_offsets(problem: Problem, point: Point) -> Point:
    """That choice under a trace, with the levels side by side. It gives a point of `problem`."""
    m, x0 = problem.unscaled(point)
    levels = [problem.holding(**rules) for rules in OFFSETS.values()]
    starts = [start_from(level, m, x0) for level in levels]
    fits = fit_all([Descent(*pair, _MOST_STEPS) for pair in zip(levels, starts, strict=True)])
    criteria = jnp.array([fit.end.cost + _price(problem) * fit.problem.parameters for fit in fits])
    best = jnp.nan_to_num(criteria, nan=jnp.inf).argmin()
    points = [problem.point(*fit.unscaled) for fit in fits]
    return jax.tree.map(lambda *arrays: jnp.stack(arrays)[best], *points)


def _price(problem: Problem) -> float:
    """Of a parameter, in nats."""
    return math.log(problem.values) / 2


def _gain_from_constants(fit: Fit) -> float:
    """What the quadratic model of the loss promises for a constant on each output."""
    if not np.isfinite(fit.nll):
        return 0.0
    free = fit.problem.free_with_constants
    found = information(fit.end, fit.prior, free, fit.problem.gauge(fit.point))
    return found.gradient @ inverse(found.hessian) @ found.gradient / 2
