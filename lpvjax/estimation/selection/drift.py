"""A sensor's moving zero: a disturbance w⁺ = w + c + k e on each output, which u does not drive.

Each record has a w(0) of its own, so this also covers a sensor that was zeroed anew. Left to
itself, a fit spends a pole near 1 on either, and lets u drive it a little. That ruins the gain.
"""

import math

import numpy as np
from jaxtyping import Float

from lpvjax import progress
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.vectors import packed
from lpvjax.records.drift import PLAINLY, SUSPECT, share, shows, slow_poles, trend, warned_of_drift
from lpvjax.records.experiment import Experiment

Baseline = Float[np.ndarray, "time ny"]


def without_drift(experiment: Experiment, survey: Survey, *, forced: bool) -> Experiment:
    """The survey is of the experiment's recording."""
    w = _baseline(survey, forced=forced)
    if w is None:
        return experiment
    kept = experiment.kept
    nearest = np.minimum(np.cumsum(kept) - kept, len(w) - 1)
    experiment = experiment.but(baseline=w[nearest])
    return experiment if forced else warned_of_drift(experiment)


def _baseline(survey: Survey, *, forced: bool) -> Baseline | None:
    """What to take off the outputs, with a mean of zero; or None if the data do not show any."""
    best, recording = survey.best.fit, survey.recording
    r = best.problem.recording
    slow = slow_poles(best.problem.matrices(best.point).A[0], r.lengths)
    if not r.nu or not (forced or slow or (survey.options.nx and _errors_drift(best))):
        return None
    progress.stage("checking for drift")
    nx = survey.options.nx or max(best.problem.nx - min(slow, r.ny), 1)
    plant = Problem(r, nx, {}, ridge=best.problem.ridge, shared_order=best.problem.shared_order)
    lines = trend(r.y - r.scales[2].centre, r.lengths, 1)
    source = Starts(r.with_outputs(r.y - lines), survey.task.nx)
    starts = [source.get(name, nx) for name in source.usual]
    starts.append(coordinates.balanced(best, nx)[0])
    fit = min((_with_drift(plant, m) for m in starts), key=lambda fit: fit.nll)
    price = math.log(plant.values) / 2
    spare = r.ny * (len(r.lengths) + 2) + plant.parameters - best.problem.parameters
    # A slow pole is drift unless u clearly drives it. A further state has to earn its place.
    allowed = best.chance - spare / 2 if best.problem.nx > nx else -price * spare
    allowed += best.chance * (best.run.growth > 0)  # a predictor that does not forget fits noise
    if not (np.isfinite(fit.nll) and (forced or fit.nll - best.nll < allowed)):
        return None
    is_white = whiteness_of(plant.chunks, r.where_seen(fit.run.errors)).is_white
    if r is not recording:
        fit = _with_drift(plant.but(recording=recording), _plant_of(fit, nx))
    w = fit.run.states[:, nx:]
    if not is_white:
        errors = fit.free_run.errors + fit.free_run.states[:, nx:] * recording.seen
        errors -= errors.sum(axis=0) / recording.seen.sum(axis=0) * recording.seen
        w = trend(recording.where_seen(errors), recording.lengths, 1)
        w = w * (forced | (share(errors, w * recording.seen) > PLAINLY))
    w = w - w.mean(axis=0)
    w = w * (forced | shows(w, fit.run.errors, recording.functions))
    return w * fit.problem.frame.y.size if w.any() else None


def _with_drift(plant: Problem, m: Matrices) -> Fit:
    """The fit from `m` with a w for each output, as the last states."""
    nx, ny, start = plant.nx, plant.recording.ny, plant.stabilised(plant.point(m))
    problem = plant.but(nx=nx + ny, recording=plant.recording.not_at_rest())
    m, free = Matrices(*map(np.copy, problem.zeros)), Matrices(*(M > 0 for M in problem.zeros))
    for M, is_free, part in zip(m, free, plant.matrices(start), strict=True):
        _, rows, columns = part.shape
        M[:, :rows, :columns], is_free[:, :rows, :columns] = part, True
    m.A[0, nx:, nx:], m.C[0, :, nx:], m.K[0, nx:] = np.eye(ny), np.eye(ny), 0.1 * np.eye(ny)
    m.K[:, :nx] = 0.0
    free.K[0, nx:], free.b[0, nx:] = np.eye(ny), True
    point = Point(packed(m), np.zeros((len(plant.recording.lengths), nx + ny)))
    return fitted(problem, point, 40, free=np.asarray(packed(free), bool))


def _plant_of(fit: Fit, nx: int) -> Matrices:
    first = np.eye(nx, fit.problem.nx)
    return coordinates.transformed(*fit.unscaled, first, first.T)[0]


def _errors_drift(fit: Fit) -> bool:
    r, errors = fit.problem.recording, fit.free_run.errors
    cubic = trend(r.where_seen(errors), r.lengths, 3)
    return bool(np.isfinite(errors).all() and (share(errors, cubic) > SUSPECT).any())
