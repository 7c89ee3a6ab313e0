"""The noise levels at which a filter's predictions are most likely, with all of p measured.

The outputs hardly show the noise on some states. Its most likely level is then often zero, with
which the filter would be sure of what it cannot know. So a prior takes each state's level up to
where the data begin to object.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from lpvjax.control.dynamics import Dynamics
from lpvjax.control.filtering import Calibration, Filter, FilterEstimate, StatePrior, from_an_output
from lpvjax.control.tracker import Tracker
from lpvjax.control.tracking import TrackerState, delay_lines, with_acting_inputs
from lpvjax.core.errors import FitError
from lpvjax.data.record import Data, end_to_end
from lpvjax.models.predictor import Sample
from lpvjax.models.state_space import AbstractStateSpace


def windows_of(
    records: Sequence[Data], *, longest: int, budget: int, overlap: int = 1
) -> list[Data]:
    """Spread evenly, with about `budget` samples in all and each sample in at most `overlap`.

    Each begins with a measured output. They are short enough to fit into the records that hold
    half of the samples.
    """
    measured = [np.flatnonzero(~np.isnan(record.y).all(axis=1)) for record in records]
    records = [r[seen[0] :] for r, seen in zip(records, measured, strict=True) if len(seen)]
    lengths = np.sort([len(record) for record in records])
    median = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    length = int(min(longest, median))
    usable = [record for record in records if len(record) >= length]
    firsts = [
        (record, first)
        for record in usable
        for first in np.flatnonzero(~np.isnan(record.y[: len(record) - length + 1]).all(axis=1))
    ]
    count = math.ceil(min(budget, overlap * sum(map(len, usable))) / length)
    chosen = np.linspace(0, len(firsts) - 1, count).round().astype(int)
    return [record[first : first + length] for record, first in (firsts[k] for k in chosen)]


def stack_samples(tracker: Tracker, windows: Sequence[Data]) -> Sample:
    """Their samples as the tracker takes them, with a leading axis of windows."""
    return jax.tree.map(lambda *signals: np.stack(signals), *map(tracker._samples_of, windows))


def settling(tracker: Tracker, samples: Sample) -> int:
    """The first samples of a window, in which the estimate still shows its start."""
    dynamics = tracker._dynamics
    return min(2 * dynamics.own + max(dynamics.delays, default=0), samples.y.shape[1] // 2)


def along(tracker: Tracker, samples: Sample) -> FilterEstimate:
    """From a fresh start in each window."""
    return jax.device_get(_along(tracker._filter, tracker._fresh, samples))


@eqx.filter_jit
def _along(f: Filter, state: TrackerState, samples: Sample) -> FilterEstimate:
    def run(window: Sample) -> FilterEstimate:
        lines = delay_lines(f.dynamics, state.line, window.u)
        u = with_acting_inputs(f.dynamics, lines, window.u)
        return from_an_output(f, state.belief, window._replace(u=u))

    return jax.vmap(run)(samples)


# 8000 samples give a variance to under 2 %.
_WINDOW = 1024
_BUDGET = 8192

# Of an output's variance. With less noise, rounding spoils the covariance.
_QUIETEST = 1e-12

# A new record may begin farther out than the training records usually were.
_PRIOR_WIDTH = 2.0

# A reading is plausible within so many standard deviations, or within so many times the largest
# error in training. What a model lacks gives errors far beyond those of noise.
_LEAST_GATE = 6.0
_GATE_MARGIN = 2.0

# The nats that a state's noise may cost. Two reach about the end of its 95 % interval.
_CAUTION = 2.0

_NUDGE = 1e-4  # the relative step of a finite difference
_MOST_STEPS = 40
_MOST_CHANGE = 30.0  # the factor by which one step may change a variance
_LEAST_GAIN = 0.1  # in log-likelihood, which no test could tell from none

Levels = Float[np.ndarray, " levels"]  # the variances of e, of the sensors and of the states


@np.errstate(all="ignore")
def most_likely(model: AbstractStateSpace, records: Sequence[Data], *, robust: bool) -> Tracker:
    """The filter that tracks no signal."""
    windows = windows_of(records, longest=_WINDOW, budget=_BUDGET)
    tracker = _without_noise(model, windows[0], records)
    samples = stack_samples(tracker, windows)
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

    steps = np.concat([np.diff(record.u, axis=0) for record in records])
    input_variance = np.mean(steps**2, axis=0)[np.flatnonzero(model._input_delay)]
    tracker = dataclasses.replace(tracker, _input_variance=input_variance)
    tracker = _starting_at(tracker, tracker._prior.means[0], np.diag(state_spread))
    tracker = _with_prior(_with_levels(tracker, levels), samples)
    seen = ~np.isnan(samples.y)

    def predictions(levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        found = along(_with_levels(tracker, levels), samples)
        return (samples.y - found.y_hat)[seen], found.y_deviation[seen]

    of_states = tracker._prior.covariances[0].diagonal()[: model.nx] / _PRIOR_WIDTH**2
    levels = _fisher_scoring(predictions, np.fmax(levels, least), least, of_states)
    tracker = _with_prior(_with_levels(tracker, levels), samples)
    return with_gates(tracker, samples, settling(tracker, samples)) if robust else tracker


def with_gates(tracker: Tracker, samples: Sample, first: int) -> Tracker:
    """Wide enough for each output's largest error from this sample of the windows on."""
    found = along(tracker, samples)
    misses = np.nan_to_num(abs(samples.y - found.y_hat) / found.y_deviation)
    gate = np.maximum(_GATE_MARGIN * misses[:, first:].max(axis=(0, 1)), _LEAST_GATE)
    return dataclasses.replace(tracker, _calibration=tracker._calibration._replace(gate=gate))


def _without_noise(model: AbstractStateSpace, example: Data, records: Sequence[Data]) -> Tracker:
    dynamics = Dynamics(model, (), ())
    centre = getattr(model, "state_mean", None)
    rest = np.asarray(model._own_rest if centre is None else centre)
    u = np.asarray(end_to_end(records, "u")).mean(axis=0)
    p = np.asarray(end_to_end(records, "p")).mean(axis=0)
    z = np.pad(rest, (0, dynamics.size - len(rest)))
    z[dynamics.of_inputs] = u[np.flatnonzero(dynamics.delays)]
    none = np.zeros(0)
    return Tracker(
        model=model,
        tracked=(),
        noise_covariance=np.zeros((model.ny, model.ny)),
        process_variance=np.zeros(model.nx),
        sensor_variance=np.ones(model.ny),
        drift_variance=none,
        _rules=(),
        _prior=StatePrior(z[None], np.zeros((1, len(z), len(z))), none, np.zeros((2, 0))),
        _calibration=Calibration(
            sensor_variance=np.ones(model.ny),
            p_factor=none,
            p_floor=none,
            forgetting=np.zeros(()),
            gate=np.full(model.ny, np.inf),
        ),
        _usual=Sample(u, p),
        _input_variance=0 * z[dynamics.of_inputs],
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
        found = along(_starting_at(quiet, z, quiet._prior.covariances[0]), samples)
        return found.y_hat[:, :horizon]

    rest = quiet._prior.means[0]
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
    found = along(tracker, samples)
    settled = settling(tracker, samples)
    z = found.z[:, settled:, : dynamics.own].reshape(-1, dynamics.own)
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


def _fisher_scoring(
    predictions: Callable[[Levels], tuple[np.ndarray, np.ndarray]],
    levels: Levels,
    least: Levels,
    of_states: Float[np.ndarray, " nx"],
) -> Levels:
    """Fisher scoring, from the errors of the predictions and their standard deviations.

    Its slopes are finite differences, so that a filter of any kind needs one compiled program. The
    last levels have a gamma prior, whose mode is the states' own variance.
    """
    from scipy.optimize import lsq_linear

    has_prior = np.arange(len(levels)) >= len(levels) - len(of_states)
    modes = np.r_[levels[~has_prior], np.fmax(of_states, least[has_prior])]
    caution = _CAUTION * has_prior

    def cost(levels: Levels, errors: np.ndarray, deviations: np.ndarray) -> float:
        of_data = np.sum((errors / deviations) ** 2 / 2 + np.log(deviations))
        return float(of_data + caution @ (levels / modes - np.log(levels)))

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
        # Far below its mode the prior has no curvature in log q, so it may take long steps there.
        # The slight ridge shares a change between levels that the data cannot tell apart.
        root = np.sqrt(caution * np.clip(levels / modes, 0.1, 1.0) + 1e-4)
        target = np.r_[target, caution * (1 - levels / modes) / root]
        bounds = np.fmax(1 / _MOST_CHANGE, least / levels) - 1, _MOST_CHANGE - 1
        step = lsq_linear(np.r_[R, np.diag(root)], target, bounds, method="bvls").x

        before = cost(levels, errors, deviations)
        for share in (1.0, 0.5, 0.1, 0.01):
            trial = levels * (1 + step) ** share
            errors, deviations = predictions(trial)
            gain = before - cost(trial, errors, deviations)
            if gain > 0:
                levels = trial
                break
        if not gain > _LEAST_GAIN:
            break
    return levels
