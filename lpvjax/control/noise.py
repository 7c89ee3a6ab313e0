"""The noise levels at which a filter's predictions are most likely, with all of p measured."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.control.dynamics import Dynamics
from lpvjax.control.filtering import Calibration, Prior
from lpvjax.control.tracker import Tracker
from lpvjax.control.windows import along, stacked, windows_of
from lpvjax.data.record import Data
from lpvjax.errors import FitError
from lpvjax.models.predictor import Sample
from lpvjax.models.state_space import AbstractStateSpace

# 8000 samples give a variance to under 2 %.
_WINDOW = 1024
_BUDGET = 8192

# Of an output's variance. With less noise, rounding spoils the covariance.
_QUIETEST = 1e-12

# A new record may begin farther out than the training records usually were.
_PRIOR_WIDTH = 2.0

_NUDGE = 1e-4  # the relative step of a finite difference
_MOST_STEPS = 40
_MOST_CHANGE = 30.0  # the factor by which one step may change a variance
_LEAST_GAIN = 0.1  # in log-likelihood, which no test could tell from none

Levels = Float[np.ndarray, " levels"]  # the variances of e, of the sensors and of the states


@np.errstate(all="ignore")
def most_likely(model: AbstractStateSpace, records: Sequence[Data]) -> Tracker:
    """The filter that tracks no signal."""
    windows = windows_of(records, longest=_WINDOW, budget=_BUDGET)
    tracker = _without_noise(model, windows[0])
    samples = stacked(tracker, windows)
    y = np.concat([record.y for record in records])
    spread = np.nanvar(y, axis=0) + _QUIETEST * np.nanmean(y**2, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    state_spread = _state_spread(tracker, samples, spread)

    # The model's own noise level is the first guess, unless the data are plainly quieter.
    changes = [np.mean(np.diff(column[~np.isnan(column)]) ** 2) for column in y.T]
    own = np.diag(model.noise_covariance)
    noise = np.fmax(np.where((own > 0) & (own < spread), own, changes), _QUIETEST * spread)
    process = state_spread[: model.nx] * (noise / spread).min()
    levels = np.r_[noise, noise / 10, process / 100]
    least = _QUIETEST * np.r_[spread, spread, state_spread[: model.nx] / 100]

    tracker = _starting_at(tracker, tracker._fresh.z, np.diag(state_spread))
    tracker = _with_prior(_with_levels(tracker, levels), samples)
    seen = ~np.isnan(samples.y)

    def predictions(levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        found, _ = along(_with_levels(tracker, levels), samples)
        return (samples.y - found.y_hat)[seen], found.y_deviation[seen]

    levels = _scored(predictions, np.fmax(levels, least), least)
    return _with_prior(_with_levels(tracker, levels), samples)


def _without_noise(model: AbstractStateSpace, example: Data) -> Tracker:
    size = Dynamics(model, (), ()).size
    centre = getattr(model, "state_mean", None)
    rest = np.asarray(model._rest if centre is None else centre)
    none = np.zeros(0)
    return Tracker(
        model=model,
        tracked=(),
        noise_covariance=np.zeros((model.ny, model.ny)),
        process_variance=np.zeros(model.nx),
        sensor_variance=np.ones(model.ny),
        drift_variance=none,
        _rules=(),
        _prior=Prior(np.pad(rest, (0, size - len(rest)))[None], np.zeros((1, size, size)), none),
        _calibration=Calibration(np.ones(model.ny), none, none, forgetting=np.zeros(())),
        _example=model._samples_of(example),
    )


def _starting_at(tracker: Tracker, z: np.ndarray, P: np.ndarray) -> Tracker:
    prior = tracker._prior._replace(means=z[None], covariances=P[None])
    return dataclasses.replace(tracker, _prior=prior)


def _with_levels(tracker: Tracker, levels: Levels) -> Tracker:
    """e keeps the correlation that the model gives it."""
    model = tracker.model
    noise, sensor, process = np.split(levels, [model.ny, 2 * model.ny])
    covariance = np.array(model.noise_covariance)
    deviation = np.sqrt(covariance.diagonal())
    correlation = np.nan_to_num(covariance / np.outer(deviation, deviation))
    np.fill_diagonal(correlation, 1.0)
    return dataclasses.replace(
        tracker,
        noise_covariance=correlation * np.sqrt(np.outer(noise, noise)),
        sensor_variance=sensor,
        process_variance=process,
        _calibration=tracker._calibration._replace(sensor_variance=sensor),
    )


def _state_spread(
    quiet: Tracker, samples: Sample, spread: Float[np.ndarray, " ny"]
) -> Float[np.ndarray, " size"]:
    """For each state, the variance at which it alone would move an output as much as it moves.

    That gives the states a scale in any units. One that no output shows gets 1.
    """
    dynamics = quiet._dynamics
    horizon = max(20, 2 * dynamics.own)

    def free_run(z: np.ndarray) -> np.ndarray:
        found, _ = along(_starting_at(quiet, z, quiet._fresh.P), samples)
        return found.y_hat[:, :horizon]

    rest = quiet._fresh.z
    unmoved = free_run(rest)
    variances = np.zeros(dynamics.size)
    for i in range(dynamics.own):
        nudge = _NUDGE * (abs(rest[i]) or 1.0) * np.eye(dynamics.size)[i]
        slopes = (free_run(rest + nudge) - unmoved) / nudge[i]
        effect = np.nan_to_num(slopes**2 / spread, posinf=0.0).max()
        variances[i] = 1 / effect if effect else 1.0
    return variances


def _with_prior(tracker: Tracker, samples: Sample) -> Tracker:
    """A run starts from the mean and the covariance of the states that this filter finds."""
    dynamics = tracker._dynamics
    found, z = along(tracker, samples)
    settled = min(2 * dynamics.own, z.shape[1] // 2)
    z = z[:, settled:, : dynamics.own].reshape(-1, dynamics.own)
    if not (np.isfinite(z).all() and np.isfinite(found.y_deviation).all()):
        raise FitError(
            "The filter diverges on these data. The model is unstable in a way that the outputs "
            "do not show, or its equations fail at the estimated state. Check that it simulates."
        )
    covariance = np.atleast_2d(np.cov(z.T))
    n = dynamics.states
    covariance[:n, :n] += found.covariance[:, settled:].mean(axis=(0, 1))
    past_p = (0, dynamics.size - dynamics.own)
    P = np.pad(_PRIOR_WIDTH**2 * covariance, past_p)
    return _starting_at(tracker, np.pad(z.mean(axis=0), past_p), P)


def _scored(
    predictions: Callable[[Levels], tuple[np.ndarray, np.ndarray]], levels: Levels, least: Levels
) -> Levels:
    """Fisher scoring, from the errors of the predictions and their standard deviations.

    Its slopes are finite differences, so that a filter of any kind needs one compiled program.
    """
    from scipy.optimize import lsq_linear

    errors, deviations = predictions(levels)
    for _ in range(_MOST_STEPS):
        columns = []
        for nudge in _NUDGE * np.eye(len(levels)):
            other_errors, other_deviations = predictions(levels * (1 + nudge))
            of_mean = (errors - other_errors) / deviations
            of_variance = np.sqrt(2) * np.log(other_deviations / deviations)
            columns.append(np.r_[of_mean, of_variance] / _NUDGE)
        z = errors / deviations
        Q, R = np.linalg.qr(np.nan_to_num(np.transpose(columns)))
        target = Q.T @ np.r_[z, (z**2 - 1) / np.sqrt(2)]
        # A slight ridge shares a change between levels that the data cannot tell apart.
        ridged = np.r_[R, 0.01 * np.eye(len(levels))]
        bounds = np.fmax(1 / _MOST_CHANGE, least / levels) - 1, _MOST_CHANGE - 1
        step = lsq_linear(ridged, np.pad(target, (0, len(levels))), bounds, method="bvls").x

        cost = _negative_log_likelihood(errors, deviations)
        for share in (1.0, 0.5, 0.1, 0.01):
            trial = levels * (1 + step) ** share
            errors, deviations = predictions(trial)
            gain = cost - _negative_log_likelihood(errors, deviations)
            if gain > 0:
                levels = trial
                break
        if not gain > _LEAST_GAIN:
            break
    return levels


def _negative_log_likelihood(errors: np.ndarray, deviations: np.ndarray) -> float:
    return float(np.sum((errors / deviations) ** 2 / 2 + np.log(deviations)))
