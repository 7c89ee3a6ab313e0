"""A state-space fit again: with fewer offsets, without a fold, or with disturbances on y.

A disturbance is w⁺ = w + c + k e, with a w(0) for each record. Left to itself, a fit spends a pole
near 1 on it, and lets u drive that a little. This ruins the gain, and leaves the errors no trend.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.core import progress
from lpvjax.core.annotations import Scalar
from lpvjax.estimation.pem.information import information, inverse
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from, start_from
from lpvjax.estimation.state_space.fits import Descent, Fit, fit_all
from lpvjax.estimation.state_space.noise import PRICE_OF_FORGETTING, plants
from lpvjax.estimation.state_space.penalties import spectral_radius
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import OFFSETS
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import NEAR_DAMPING, Point
from lpvjax.numerics.trees import Tree, pack, when
from lpvjax.records.checks import SLOW, Disturbance, bends, slow_poles, trend
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import FOLDS, Holdout, Recording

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


def disturbance(
    best: Fit,
    recording: Recording,
    first_models: Callable[[Recording, int], Iterable[Matrices]],
    *,
    is_order_given: bool,
    is_white: bool,
    forced: bool,
) -> Disturbance | None:
    """That along the recording; or None if `best`, a predictor for a portion of it, is better.

    `first_models` gives starts of an order, from a recording alone. If the order was chosen, the
    drift may have a state of its own, so a plant with fewer is tried first.
    """
    portion = best.problem.recording
    slow = slow_poles(best.problem.matrices(best.point).A[0], portion.lengths)
    may_be_plant = is_order_given or is_white
    if not portion.nu or not (forced or slow or (may_be_plant and _errors_bend(best))):
        return None
    progress.stage("checking for drift")
    orders = {best.problem.nx} if may_be_plant else set()
    if not is_order_given:
        orders.add(max(best.problem.nx - min(slow, portion.ny), 1))
    lines = trend(portion.y - portion.scales[2].centre, portion.lengths, 1)
    for nx in sorted(orders):
        plant = Problem(portion, nx, {}, ridge=best.problem.ridge)
        plant = plant.but(shared_order=best.problem.shared_order)
        starts = [*first_models(portion.with_outputs(portion.y - lines), nx)]
        starts.append(coordinates.balance_states(best, nx)[0])
        fit = min(fit_all([_with_disturbance(plant, m) for m in starts]), key=lambda fit: fit.nll)
        is_better = fit.nll - best.nll < _allowance(best, plant, fit)
        if is_better:
            break
    if not (is_better or (forced and np.isfinite(fit.nll))):
        return None
    leaves_noise = whiteness_of(plant.chunks, portion.where_seen(fit.run.errors)).is_white
    if portion is not recording:
        (fit,) = fit_all(
            [_with_disturbance(plant.but(recording=recording), fit.unscaled[0].crop(nx))]
        )
    size = fit.problem.frame.y.size
    return Disturbance(
        w=fit.run.states[:, nx:] * size,
        innovations=fit.run.errors * size,
        errors=recording.where_seen(fit.free_run.errors + fit.free_run.states[:, nx:]) * size,
        is_white=bool(leaves_noise),
        integrates=_integrates(fit, nx),
    )


def _integrates(fit: Fit, nx: int) -> np.ndarray:
    """For each output, whether u clearly moves it through a mode that outlasts the records."""
    lengths = fit.problem.recording.lengths
    m = fit.problem.matrices(fit.point).crop(nx)
    poles, modes = np.linalg.eig(m.A[0])
    is_lasting = np.abs(1 - poles) < 1 / max(lengths)
    projection = (modes[:, is_lasting] @ np.linalg.pinv(modes)[is_lasting]).real
    part = fit.free_run.states[:, :nx] @ (m.C[0] @ projection).T
    return (part - trend(part, lengths, 1)).std(axis=0) > fit.run.errors.std(axis=0)


def _errors_bend(fit: Fit) -> bool:
    recording = fit.problem.recording
    return bends(recording.where_seen(fit.free_run.errors), recording.lengths)


def _allowance(best: Fit, plant: Problem, disturbed: Fit) -> float:
    """The nats that the disturbed plant may lose against the best predictor.

    A slow pole is drift unless u clearly drives it. A further state has to earn its place.
    """
    recording = plant.recording
    added = recording.ny * (len(recording.lengths) + 2) + plant.parameters - best.problem.parameters
    for_noise = best.chance * (best.run.growth > 0)  # which a predictor fits if it does not forget
    if best.problem.nx > plant.nx:
        return for_noise + best.chance - added / 2
    for_noise -= best.chance * (disturbed.run.growth > 0)
    return for_noise - added * math.log(plant.values) / 2


def _with_disturbance(plant: Problem, start: Matrices) -> Descent:
    """From a plant in the user's units, with a w for each output as the last states."""
    nx = plant.nx
    eye = np.eye(plant.recording.ny)
    problem = plant.but(nx=nx + len(eye), recording=plant.recording.not_at_rest())
    m = plant.matrices(plant.stabilise(plant.point(start))).padded(problem.zeros)
    m.A[0, nx:, nx:] = eye
    m.C[0, :, nx:] = eye
    m.K[:, :nx] = 0.0
    m.K[0, nx:] = 0.1 * eye
    free = Matrices(*map(np.ones_like, plant.zeros)).padded(problem.zeros)
    free.K[0, nx:] = eye
    free.b[0, nx:] = 1.0
    x0 = np.zeros((len(plant.recording.lengths), problem.nx))
    return Descent(problem, Point(pack(m), x0), 40, free=np.asarray(pack(free), bool))
