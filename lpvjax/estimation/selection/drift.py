"""A sensor's moving zero: a disturbance w⁺ = w + c + k e on each output, which u does not drive.

Each record has a w(0) of its own, so this also covers a sensor that was zeroed anew. Left to
itself, a fit spends a pole near 1 on either, and lets u drive it a little. That ruins the gain.
"""

import math

import numpy as np
from jaxtyping import Float

from lpvjax import progress
from lpvjax.estimation.selection.likelihood import chance
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.noise import are_white
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.vectors import packed

Baseline = Float[np.ndarray, "time ny"]

# A pole may be drift if the data are shorter than this many of its time constants.
_SLOW = 20

# Where the errors are not white, drift must be a line in each record, which explains this share of
# the free run's errors. Anything less may be what the model lacks.
_PLAINLY = 0.9

# What a smooth function of p explains to this share is taken to be the plant's.
_OF_P = 0.8


def baseline(survey: Survey, *, forced: bool) -> Baseline | None:
    """What to take off the outputs, with a mean of zero; or None if the data do not show any."""
    best, recording = survey.best.fit, survey.recording
    r, slow = best.problem.recording, _slow_poles(best)
    if not r.nu or not (forced or slow or (survey.options.nx and _errors_drift(best))):
        return None
    progress.stage("checking for drift")
    nx = survey.options.nx or max(best.problem.nx - min(slow, r.ny), 1)
    plant = Problem(r, nx, {}, ridge=best.problem.ridge, shared_order=best.problem.shared_order)
    y = np.nan_to_num(r.y - r.scales[2].centre)
    source = Starts(r.with_outputs(r.y - _trend(y, r, 1)), nx)
    starts = [source.get(name, nx) for name in source.usual]
    starts.append(coordinates.balanced(best, nx)[0])
    fit = min((_with_drift(plant, m) for m in starts if m is not None), key=lambda fit: fit.nll)
    price = math.log(plant.values) / 2
    spare = r.ny * (len(r.lengths) + 2) + plant.parameters - best.problem.parameters
    # A slow pole is drift unless u clearly drives it. A further state has to earn its place.
    allowed = chance(best) - spare / 2 if best.problem.nx > nx else -price * spare
    if not (np.isfinite(fit.nll) and (forced or fit.nll - best.nll < allowed)):
        return None
    is_white = are_white(r, r.where_seen(fit.run.errors))
    if r is not recording:
        fit = _with_drift(plant.but(recording=recording), _plant_of(fit, nx))
    w = fit.run.states[:, nx:]
    if not is_white:
        errors = fit.free_run.errors + fit.free_run.states[:, nx:] * recording.seen
        errors -= errors.sum(axis=0) / recording.seen.sum(axis=0) * recording.seen
        w = _trend(errors, recording, 1)
        w = w * (forced | (_share(errors, w * recording.seen) > _PLAINLY))
    w = w - w.mean(axis=0)
    shows = w.std(axis=0) > fit.run.errors.std(axis=0) / 2
    w = w * (forced | (shows & (_share(w, _of_p(w, recording)) < _OF_P)))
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


def _slow_poles(fit: Fit) -> int:
    poles = np.linalg.eigvals(fit.problem.matrices(fit.point).A[0])
    return int(np.sum(np.abs(1 - poles) < _SLOW / max(fit.problem.recording.lengths)))


def _errors_drift(fit: Fit) -> bool:
    errors = fit.free_run.errors
    return bool(
        np.isfinite(errors).all()
        and (_share(errors, _trend(errors, fit.problem.recording, 3)) > 0.25).any()
    )


def _trend(signal: np.ndarray, recording: Recording, degree: int) -> np.ndarray:
    """The nearest polynomial in time to the samples that were seen, record by record."""
    trend = np.zeros(signal.shape)
    for start, length in zip(recording.starts, recording.lengths, strict=True):
        own, powers = (
            slice(start, start + length),
            np.vander(np.linspace(-1, 1, length), degree + 1),
        )
        for channel, seen in enumerate(recording.seen[own].T):
            trend[own, channel] = (
                powers @ np.linalg.lstsq(powers[seen], signal[own][seen, channel])[0]
            )
    return trend


def _of_p(signal: np.ndarray, recording: Recording) -> np.ndarray:
    z = recording.scales[1].apply(recording.functions)
    powers = np.c_[np.ones(len(z)), z, z**2, z**3, z**4]
    return powers @ np.linalg.lstsq(powers, signal)[0]


@np.errstate(all="ignore")
def _share(signal: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Of each channel's sum of squares, how much the part accounts for."""
    return 1 - ((signal - part) ** 2).sum(axis=0) / (signal**2).sum(axis=0)
