"""A state-space fit with a disturbance w⁺ = w + c + k e on each output, which u does not drive.

Each record has a w(0) of its own. Left to itself, a fit spends a pole near 1 on such a disturbance,
and lets u drive it a little. That ruins the gain, and leaves no trend in the errors to show it.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from lpvjax import progress
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Descent, Fit, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.vectors import packed
from lpvjax.records.drift import Disturbance, bends, slow_poles, trend
from lpvjax.records.recording import Recording


def disturbance(
    best: Fit,
    recording: Recording,
    first_models: Callable[[Recording, int], Iterable[Matrices]],
    *,
    is_order_given: bool,
    forced: bool,
) -> Disturbance | None:
    """That along the recording; or None if `best`, a predictor for a portion of it, is better.

    `first_models` gives starts of an order, from a recording alone.
    """
    portion = best.problem.recording
    slow = slow_poles(best.problem.matrices(best.point).A[0], portion.lengths)
    if not portion.nu or not (forced or slow or (is_order_given and _errors_bend(best))):
        return None
    progress.stage("checking for drift")
    nx = best.problem.nx if is_order_given else max(best.problem.nx - min(slow, portion.ny), 1)
    plant = Problem(portion, nx, {}, ridge=best.problem.ridge)
    plant = plant.but(shared_order=best.problem.shared_order)
    lines = trend(portion.y - portion.scales[2].centre, portion.lengths, 1)
    starts = [*first_models(portion.with_outputs(portion.y - lines), nx)]
    starts.append(coordinates.balanced(best, nx)[0])
    fit = min(fit_all([_disturbed(plant, m) for m in starts]), key=lambda fit: fit.nll)
    if not (np.isfinite(fit.nll) and (forced or fit.nll - best.nll < _allowance(best, plant))):
        return None
    is_white = whiteness_of(plant.chunks, portion.where_seen(fit.run.errors)).is_white
    if portion is not recording:
        (fit,) = fit_all([_disturbed(plant.but(recording=recording), fit.unscaled[0].cropped(nx))])
    size = fit.problem.frame.y.size
    return Disturbance(
        w=fit.run.states[:, nx:] * size,
        innovations=fit.run.errors * size,
        errors=recording.where_seen(fit.free_run.errors + fit.free_run.states[:, nx:]) * size,
        is_white=bool(is_white),
    )


def _errors_bend(fit: Fit) -> bool:
    recording = fit.problem.recording
    return bends(recording.where_seen(fit.free_run.errors), recording.lengths)


def _allowance(best: Fit, plant: Problem) -> float:
    """The nats that the disturbed plant may lose against the best predictor.

    A slow pole is drift unless u clearly drives it. A further state has to earn its place.
    """
    recording = plant.recording
    added = recording.ny * (len(recording.lengths) + 2) + plant.parameters - best.problem.parameters
    for_noise = best.chance * (best.run.growth > 0)  # which a predictor fits if it does not forget
    if best.problem.nx > plant.nx:
        return for_noise + best.chance - added / 2
    return for_noise - added * math.log(plant.values) / 2


def _disturbed(plant: Problem, start: Matrices) -> Descent:
    """From a plant in the user's units, with a w for each output as the last states."""
    nx = plant.nx
    eye = np.eye(plant.recording.ny)
    problem = plant.but(nx=nx + len(eye), recording=plant.recording.not_at_rest())
    m = plant.matrices(plant.stabilised(plant.point(start))).padded(problem.zeros)
    m.A[0, nx:, nx:] = eye
    m.C[0, :, nx:] = eye
    m.K[:, :nx] = 0.0
    m.K[0, nx:] = 0.1 * eye
    free = Matrices(*map(np.ones_like, plant.zeros)).padded(problem.zeros)
    free.K[0, nx:] = eye
    free.b[0, nx:] = 1.0
    x0 = np.zeros((len(plant.recording.lengths), problem.nx))
    return Descent(problem, Point(packed(m), x0), 40, free=np.asarray(packed(free), bool))
