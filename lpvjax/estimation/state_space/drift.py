"""A state-space fit with a disturbance on each output, which shows a sensor's drift.

A disturbance is w⁺ = w + c + k e, with a w(0) for each record. Left to itself, a fit spends a pole
near 1 on it, and lets u drive that a little. This ruins the gain, and leaves the errors no trend.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from lpvjax.core import progress
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Descent, Fit, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.trees import pack
from lpvjax.records.checks import Disturbance, bends, slow_poles, trend
from lpvjax.records.recording import Recording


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


@np.errstate(all="ignore")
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
