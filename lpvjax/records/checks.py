"""The care that every fitter takes, and the drift of a sensor's zero."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lpvjax.core import progress
from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import check_choice
from lpvjax.core.errors import DataError, LPVError, option
from lpvjax.data.record import end_to_end
from lpvjax.data.scaling import scale_of
from lpvjax.models.delays import Counts, Delays
from lpvjax.records.experiment import Experiment
from lpvjax.records.trials import (
    CLEAR_GAIN,
    Fitted,
    Fitter,
    Trial,
    with_best_delays,
    with_dead_time_named,
    without_faults,
)

# NaN where there is none.
Outputs = Float[Tensor, "time ny"]

# Shares of a free run's squared errors. A trend with the first raises the question. Unless it
# leaves white errors, a line needs the second: anything less may be what the model lacks.
_SUSPECT = 0.25
_PLAINLY = 0.9

# What a smooth function of p explains to this share is taken to be the plant's.
_OF_P = 0.8

# A pole may be drift if the data are shorter than this many of its time constants.
SLOW = 20

_ROUNDS = 12
_LEAST_GAIN = 0.005  # of the error, in a round


class Disturbance(NamedTuple):
    """Of a fit with a free disturbance on each output, along the aligned records."""

    w: Outputs
    innovations: Outputs  # zero where y is missing
    errors: Outputs  # of its free run without w
    is_white: bool
    integrates: Bool[np.ndarray, " ny"]  # then an offset of u gives a ramp, and noise in u a walk


def without_disturbance(
    experiment: Experiment, found: Disturbance | None, *, forced: bool
) -> Experiment:
    """With the part taken off that is a sensor's drift. Only white errors show that it wanders."""
    if found is None:
        return experiment
    kept = experiment.kept
    w = found.w
    if not found.is_white:
        errors = _centre(found.errors)
        w = trend(errors, [len(record) for record in experiment.aligned[0]], 1)
        w = w * (forced | _is_plain(w, errors))
    w = w - w.mean(axis=0)
    p = end_to_end(experiment.logged, "p")[kept]
    w = w * (forced | (_shows(w, found.innovations, p) & ~found.integrates))
    if not w.any():
        return experiment
    nearest = np.minimum(np.cumsum(kept) - kept, len(w) - 1)
    experiment = experiment.but(baseline=w[nearest])
    return experiment if forced else _warned_of_drift(experiment)


def without_drift(trial: Trial[Fitted], *, forced: bool) -> Trial[Fitted]:
    """Fit the model and a line in each record by turns, which any kind of model allows."""
    given = trial.experiment
    lengths = trial.experiment.lengths
    if not (forced or (given.logged[0].nu and trial.leaves_a_pattern)):
        return trial
    of_errors = _has_trend(trial.errors, lengths)
    # A fit can take up the levels of several records in a slow mode, whose x0 are free.
    of_levels = _has_trend(given.y, lengths) if lengths[1:] else np.zeros_like(of_errors)
    drifts = forced | of_errors | of_levels
    if not drifts.any():
        return trial
    progress.stage("checking for drift")
    start = _fit_at_one_level(trial, of_levels) if of_levels.any() else trial
    found = _by_turns(given, start, drifts)
    w = found.experiment.baseline
    if forced or w is None:
        return found
    is_line = _is_plain(_centre(w), _centre(found.errors + w))
    p = np.asarray(end_to_end(given.logged, "p"))
    holds = (is_line | (not found.leaves_a_pattern)) & _shows(_centre(w), found.errors, p)
    if not ((holds & drifts).any() and found.gain_over(trial) > CLEAR_GAIN):
        return trial
    found = found if holds[drifts].all() else _by_turns(given, start, holds & drifts)
    return found.noting(_warned_of_drift(found.experiment))


def _has_trend(signal: Outputs, lengths: Sequence[int]) -> Bool[np.ndarray, " ny"]:
    signal = _centre(signal)
    by_chance = 2 * len(lengths) * np.log(len(signal)) / np.isfinite(signal).sum(axis=0).clip(1)
    return _share(signal, trend(signal, lengths, 1)) > np.maximum(_SUSPECT, by_chance)


def bends(errors: Outputs, lengths: Sequence[int]) -> bool:
    """Whether a cubic in each record explains enough of some output's errors to suspect a drift."""
    if np.isinf(errors).any():
        return False
    return bool((_share(errors, trend(errors, lengths, 3)) > _SUSPECT).any())


def _is_plain(line: Outputs, errors: Outputs) -> Bool[np.ndarray, " ny"]:
    return _share(errors, line) > _PLAINLY


def _fit_at_one_level(trial: Trial[Fitted], outputs: Bool[np.ndarray, " ny"]) -> Trial[Fitted]:
    """A fresh fit with these outputs at one level in all records, if that is better."""
    given = trial.experiment
    levels = trend(_centre(given.y), given.lengths, 0) * outputs
    try:
        other = trial.fitter.try_fit(given.but(baseline=levels))
    except LPVError:
        return trial
    return other if other.gain_over(trial) > 0 else trial


def _by_turns(
    given: Experiment, trial: Trial[Fitted], drifts: Bool[np.ndarray, " ny"]
) -> Trial[Fitted]:
    for _ in range(_ROUNDS):
        before = trial
        errors = given.y - trial.outputs
        if np.isinf(errors).any():
            break
        trial = trial.on(given.but(baseline=trend(errors, given.lengths, 1) * drifts))
        if trial.gain_over(before) < _LEAST_GAIN:
            break
    return trial


def slow_poles(A: Tensor, lengths: Sequence[int]) -> int:
    """How many of them may be drift."""
    return int(np.sum(np.abs(1 - np.linalg.eigvals(A)) < SLOW / max(lengths)))


def _shows(w: Outputs, errors: Outputs, p: Tensor) -> Bool[np.ndarray, " ny"]:
    """Whether a baseline with a mean of zero counts beside the errors, and does not follow p."""
    z = scale_of(p, centred=True).apply(p)
    powers = np.c_[np.ones(len(z)), z, z**2, z**3, z**4]
    of_p = powers @ np.linalg.lstsq(powers, w)[0]
    return (w.std(axis=0) > np.nan_to_num(errors).std(axis=0) / 2) & (_share(w, of_p) < _OF_P)


def _warned_of_drift(experiment: Experiment) -> Experiment:
    if experiment.baseline is None:
        return experiment
    for name, w in zip(experiment.logged[0].y_names, experiment.baseline.T, strict=True):
        within = max(map(np.ptp, np.split(w, experiment.starts[1:])))
        how = "drifts" if within > np.ptp(w) / 2 else "differs from record to record"
        if w.any():
            experiment = experiment.with_warnings(
                f"The zero of {name} {how}, by {np.ptp(w):.3g} in all. That was taken off for the "
                "fit, and the model does not predict it. Zero the sensor, or pass "
                f"{option('drift', False)} if this is the plant."
            )
    return experiment


def trend(signal: Outputs, lengths: Sequence[int], degree: int) -> Float[np.ndarray, "time ny"]:
    """The nearest polynomial in time, record by record."""
    trends = []
    for part in np.split(signal, np.cumsum(lengths)[:-1]):
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(part)), degree)
        trends.append(np.transpose([_project(channel, powers) for channel in part.T]))
    return np.concat(trends)


def _project(signal: np.ndarray, powers: np.ndarray) -> np.ndarray:
    seen = np.isfinite(signal)
    known = powers if seen.all() else powers[seen]
    return powers @ np.linalg.lstsq(known.T @ known, signal[seen] @ known)[0]


@np.errstate(all="ignore")
def _share(signal: Outputs, part: Outputs) -> Float[np.ndarray, " ny"]:
    """Of each channel's sum of squares, how much the part accounts for."""
    return 1 - np.nansum((signal - part) ** 2, axis=0) / np.nansum(signal**2, axis=0)


@np.errstate(all="ignore")
def _centre(signal: Outputs) -> Outputs:
    return signal - scale_of(signal, centred=True).centre


Delay = Counts | Literal["auto"] | None


class Checks(NamedTuple):
    """The options of these names. What is `None` is left to the data."""

    robust: bool | None
    drift: bool | None
    delay: Delay
    traced: bool

    @classmethod
    def of(
        cls, robust: bool | None, drift: bool | None, delay: Delay, *, traced: bool = False
    ) -> "Checks":
        """Under a trace nothing can be chosen, so nothing is checked."""
        check_choice("robust", robust, (None, True, False))
        check_choice("drift", drift, (None, True, False))
        is_auto = isinstance(delay, str)
        if is_auto:
            check_choice("delay", delay, ("auto",))
        if not traced:
            return cls(robust, drift, delay, traced)
        asked = {"robust=True": robust, "drift=True": drift, 'delay="auto"': is_auto}
        for name in filter(asked.get, asked):
            raise DataError(f"{name} cannot be traced. Leave it out, or fit outside jit.")
        return cls(False, False, delay, traced)

    @property
    def is_delay_auto(self) -> bool:
        return isinstance(self.delay, str)

    def beginning(self, x0: str | None) -> str | None:
        if self.traced and x0 == "rest":
            raise DataError('x0="rest" cannot be traced. Leave it out, or fit outside jit.')
        return "free" if self.traced and x0 is None else x0

    def with_delay(self, experiment: Experiment, own: Delays) -> Experiment:
        """With the delay that was given, or else with the model's `own`."""
        if self.delay is None or isinstance(self.delay, str):
            return experiment.but(delays=own)
        given = Delays.from_options(self.delay, None, experiment.logged[0].nu)
        return experiment.but(delays=own._replace(input_delay=given.input_delay))

    def examine(self, experiment: Experiment, fitter: Fitter[Fitted]) -> Trial[Fitted]:
        """The fit to what is the plant's own in the records. Its experiment says what was not."""
        if self.is_delay_auto:
            trial = with_best_delays(experiment, fitter)
        else:
            trial = fitter.try_fit(experiment)
        if self.robust is not False:
            trial = without_faults(trial, eager=bool(self.robust))
        if self.drift is not False:
            trial = without_drift(trial, forced=bool(self.drift))
        if self.delay is None and not self.traced:
            trial = with_dead_time_named(trial)
        return trial
