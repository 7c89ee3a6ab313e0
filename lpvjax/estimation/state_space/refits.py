"""A state-space fit again: with fewer offsets, with a simpler K, or without a fold."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.core.annotations import Scalar
from lpvjax.estimation.pem.information import information, inverse
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.state_space.coordinates import fit_from, start_from
from lpvjax.estimation.state_space.fits import Descent, Fit, fit_all
from lpvjax.estimation.state_space.noise import PRICE_OF_FORGETTING, plants
from lpvjax.estimation.state_space.penalties import spectral_radius
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import OFFSETS
from lpvjax.models.bases import with_constant
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import NEAR_DAMPING, Point
from lpvjax.numerics.trees import Tree, when
from lpvjax.records.checks import SLOW
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import FOLDS, Holdout

_FIRST_STEPS = 8
_MOST_STEPS = 38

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

    def refit(level: str, start: Fit = fit) -> Fit:
        simpler = problem.holding(**OFFSETS[level])
        found = fit_from(simpler, *start.unscaled, steps=min(steps, _FIRST_STEPS), near=True)
        if 0 < criterion(found) - criterion(fit) < _WORTH_MORE_STEPS * problem.values:
            return found.resume(steps - found.end.steps)
        return found

    none = refit("none")
    fits = {"all": fit, "none": none}
    promising = _gain_from_constants(none) > price * problem.recording.ny / 2
    if promising or criterion(none) > criterion(fit):
        fits["output"] = output = refit("output")
        if criterion(output) < min(criterion(none), criterion(fit)):  # perhaps by a better minimum
            fits["none"] = refit("none", output)
    level = min(fits, key=lambda level: criterion(fits[level]))
    return fits[level], level


def simplest_end(problem: Problem, point: Point) -> tuple[Point, Scalar]:
    """That choice under a trace, with the levels side by side. It gives a point and a status."""
    start = point, jnp.asarray(problem.free)
    forgets_slowly = _predictor_radius(problem, point) > 1 - SLOW / len(problem.recording)
    point, free = when(forgets_slowly, lambda _: _with_simplest_gain(problem, point), start)
    m, x0 = problem.unscaled(point)
    levels = [problem.holding(**rules) for rules in OFFSETS.values()]
    fits = fit_all(
        [
            Descent(level, start_from(level, m, x0), _MOST_STEPS, free=level.free & free)
            for level in levels
        ]
    )
    criteria = [fit.end.cost + _price(problem) * fit.problem.parameters for fit in fits]
    return _least([(problem.point(*fit.unscaled), fit.end.status) for fit in fits], criteria)


def _with_simplest_gain(problem: Problem, point: Point) -> tuple[Point, Array]:
    """The point with K as it is, constant or zero, and what is then free.

    A predictor that forgets slowly can fit the noise, and may then diverge on the next record.
    """
    masks = [problem.holding(K=rule).free for rule in ("varying", "constant", "zero")]
    starts = [point._replace(theta=point.theta * free) for free in masks]
    pairs = zip(starts, masks, strict=True)
    fits = fit_all([Descent(problem, start, _MOST_STEPS, free=free) for start, free in pairs])
    points = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(fit.point for fit in fits))
    radii = jax.vmap(functools.partial(_predictor_radius, problem))(points)
    is_unstable = radii > math.exp(GROWTH_LIMIT / len(problem.recording))
    criteria = jnp.array([fit.end.cost for fit in fits]) + _price(problem) * np.sum(masks, axis=1)
    criteria += is_unstable * problem.values * math.log(PRICE_OF_FORGETTING)
    return _least(
        [(fit.point, jnp.asarray(free)) for fit, free in zip(fits, masks, strict=True)], criteria
    )


def _least(trees: list[Tree], criteria: Any) -> Tree:
    best = jnp.nan_to_num(jnp.asarray(criteria), nan=jnp.inf).argmin()
    return jax.tree.map(lambda *arrays: jnp.stack(arrays)[best], *trees)


def _predictor_radius(problem: Problem, point: Point) -> Scalar:
    """The largest frozen pole of A − K C, at values of p that are spread over the record."""
    functions = problem.frame.p.apply(problem.recording.functions)
    mu = with_constant(functions[np.linspace(0, len(functions) - 1, 128).astype(int)])
    m = problem.matrices(point)
    A, K, C = (jnp.tensordot(mu, M, axes=1) for M in (m.A, m.K, m.C))
    return spectral_radius(A - K @ C).max()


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


def refit_folds(holdout: Holdout, fit: Fit, tolerance: float | None = None) -> list[Fit]:
    """Each fold goes on from the fit to all the data. That suits a minimum beyond doubt."""
    if fit.problem.recording is not holdout.recording:
        fit = fit_from(fit.problem.but(recording=holdout.recording), fit.unscaled[0], near=True)
    descent = Descent(fit.problem, fit.point, 10, tolerance, NEAR_DAMPING, fit.prior)
    if fit.diverges:  # no predictor can then cross a stretch without y
        return fit_all([descent._replace(counts=holdout.fold[:, None] != k) for k in range(FOLDS)])
    problems = [fit.problem.but(recording=fold) for fold in holdout.folds]
    return fit_all([descent._replace(problem=problem) for problem in problems])


def runs_of(holdout: Holdout, folds: Sequence[Fit], kind: str) -> list[np.ndarray]:
    """The errors of each fold's fit on all the data."""
    runs = []
    for fit in folds:
        problem = fit.problem.but(recording=holdout.recording)
        point = problem.without_gain(fit.point) if kind == "simulation" else fit.point
        runs.append(problem.run(point).errors)
    return runs


def fold_models(fit: Fit, experiment: Experiment) -> list[LPVSS]:
    return plants(refit_folds(Holdout(fit.problem.recording.portion()), fit), experiment)
