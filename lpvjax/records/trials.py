"""Faulty samples and dead time, found from a fit of any kind by its outputs alone."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from lpvjax.core import progress
from lpvjax.core.errors import LPVError, option
from lpvjax.data import faults
from lpvjax.data.dead_time import dead_times
from lpvjax.data.record import end_to_end
from lpvjax.data.scores import is_uncorrelated
from lpvjax.records.experiment import Experiment

Fitted = TypeVar("Fitted")

# Errors below this share of an output's deviation are rounding, whose pattern means nothing.
_EXACT = 1e-6


class Fitter(NamedTuple, Generic[Fitted]):
    """`fit` may go on from the fit before it, if there is one.

    `outputs` gives a fit's own along the aligned records, also where y is missing: those of the
    free run, in which one fault is one error, or the predictions if that diverges.
    """

    fit: Callable[[Experiment, Fitted | None], Fitted]
    outputs: Callable[[Fitted], np.ndarray]

    def try_fit(self, experiment: Experiment, before: Fitted | None = None) -> "Trial[Fitted]":
        return Trial(self, experiment, self.fit(experiment, before))


@dataclasses.dataclass(eq=False)
class Trial(Generic[Fitted]):
    fitter: Fitter[Fitted]
    experiment: Experiment
    fit: Fitted

    def on(self, experiment: Experiment) -> "Trial[Fitted]":
        """This trial itself, if the other gives no fit."""
        try:
            return self.fitter.try_fit(experiment, self.fit)
        except LPVError:
            return self

    @cached_property
    def again(self) -> "Trial[Fitted]":
        """A fair rival for one that went on from here, and so has had more steps."""
        return self.on(self.experiment)

    def noting(self, experiment: Experiment) -> "Trial[Fitted]":
        """With an experiment that differs only in what it reports."""
        other = copy.copy(self)
        other.experiment = experiment
        return other

    @cached_property
    def outputs(self) -> Float[np.ndarray, "time ny"]:
        """NaN at the samples that a delay leaves out."""
        own = self.fitter.outputs(self.fit)
        kept = self.experiment.kept
        if kept.all():
            return own
        outputs = np.full((len(kept), own.shape[1]), np.nan)
        outputs[kept] = own
        return outputs

    @property
    def errors(self) -> Float[np.ndarray, "time ny"]:
        return self.experiment.y - self.outputs

    @cached_property
    @np.errstate(all="ignore")
    def leaves_a_pattern(self) -> bool:
        errors = np.nan_to_num(self.errors, posinf=np.nan, neginf=np.nan)
        is_rounding = (errors.std(axis=0) < _EXACT * np.nanstd(self.experiment.y, axis=0)).all()
        return bool(np.isfinite(errors).all() and not is_rounding and not is_uncorrelated(errors))

    @np.errstate(all="ignore")
    def gain_over(self, other: "Trial") -> float:
        """The share that it takes off the other's error, on the samples that both have."""
        both = self.experiment.kept & other.experiment.kept
        seen = both[:, None] & ~np.isnan(self.experiment.y)
        ours, theirs = (np.linalg.norm(np.where(seen, t.errors, 0), axis=0) for t in (self, other))
        return float(np.nan_to_num(1 - np.exp(np.log(ours / theirs).mean())))


_ROUNDS = 5  # of setting samples aside and fitting the rest

# With less than this share of an output left, there is too little to judge the rest by.
_LEAST_LEFT = 0.1


def without_faults(trial: Trial[Fitted], *, eager: bool = False) -> Trial[Fitted]:
    """Set samples aside and fit the rest, by turns, until the same ones are found again."""
    given = trial.experiment
    first = trial.outputs
    y = np.asarray(end_to_end(given.logged, "y"))
    suspects = found = [*given.suspects, *faults.plateaus(given.y, end_to_end(given.logged, "u"))]
    for turn in range(_ROUNDS):
        other = given.but(suspects=found)
        left = np.isfinite(other.y)
        if (left == np.isfinite(trial.experiment.y)).all():
            if turn:
                break
        elif (left.sum(axis=0) > _LEAST_LEFT * np.isfinite(y).sum(axis=0)).all():
            trial = trial.on(other)
        found = faults.confirm(suspects, y, trial.outputs, first_y_hat=first, eager=eager)
        found = _without_guesses(found, trial.experiment)
    experiment = trial.experiment
    names = given.logged[0].y_names
    listed, sentences = faults.describe_faults(
        experiment.suspects, y, trial.outputs, names, given.origins
    )
    return trial.noting(
        experiment.with_warnings(*sentences).but(set_aside=(*given.set_aside, *listed))
    )


def _without_guesses(found: list[faults.Suspect], fitted: Experiment) -> list[faults.Suspect]:
    """Where a whole stretch was left out the fit only guesses, and cannot show an outlier."""
    stretches = [suspect for suspect in fitted.suspects if suspect.cause != "outlier"]
    is_guess = faults.mask_of(stretches, fitted.y)
    kept = []
    for suspect in found:
        if suspect.cause == "outlier":
            samples = suspect.samples[~is_guess[suspect.samples, suspect.channel]]
            suspect = suspect._replace(samples=samples)
        kept += [suspect] * bool(len(suspect.samples))
    return kept


Lags = tuple[int, ...]
T = TypeVar("T")

# A trial is clearly better if it takes this share off the error of the free run.
CLEAR_GAIN = 0.1

# Two fits with other delays see a sample more or less, which alone moves them by so many nats.
_CHANCE = 4.0

_MOST_MOVES = 12


def with_dead_time_named(trial: Trial[Fitted]) -> Trial[Fitted]:
    """With a warning if longer delays are clearly better."""
    found = clear_dead_time(trial)
    if found is None:
        return trial
    delays, gain = found
    warned = warned_of_delays(delays, trial.experiment, f"{100 * gain:.0f} % off the error")
    return trial.noting(warned)


def clear_dead_time(trial: Trial[Fitted]) -> tuple[Lags, float] | None:
    """Longer delays that are clearly better, and the share that they take off the error."""
    experiment = trial.experiment
    own = experiment.delays.input_delay
    delays = tuple(map(max, dead_times(experiment.records), own)) if trial.leaves_a_pattern else own
    if delays == own:
        return None
    # What more steps alone still gain is also how far two such fits may differ by chance.
    gain = _with(delays, trial).gain_over(trial.again)
    return (delays, gain) if gain > CLEAR_GAIN + abs(trial.again.gain_over(trial)) else None


def with_best_delays(experiment: Experiment, fitter: Fitter[Fitted]) -> Trial[Fitted]:
    """Those that the regression proposes, or better ones near them."""
    delays = dead_times(experiment.records)
    values = int(np.isfinite(experiment.y).sum())

    def gain(trial: Trial, other: Trial) -> float:
        return -values * np.log1p(-min(trial.gain_over(other.again), 1 - 1e-12))

    return tune_delays(delays, fitter.try_fit(experiment.delayed(delays)), _with, gain)[1]


def tune_delays(
    delays: Lags, fit: T, refitted: Callable[[Lags, T], T], gain: Callable[[T, T], float]
) -> tuple[Lags, T]:
    """Move to the best neighbouring delays while that pays. `gain` is in nats."""
    # With feedthrough, every input acts a sample sooner than the regression takes it to.
    moves = np.r_[np.eye(len(delays)), -np.eye(len(delays)), np.ones((1, len(delays)))].astype(int)
    tried = {delays}
    for _ in range(_MOST_MOVES * bool(delays)):
        neighbours = {tuple(lags.tolist()) for lags in delays + moves if lags.min() >= 0} - tried
        tried |= neighbours
        progress.stage(f"dead times near {delays} samples")
        fits = {lags: refitted(lags, fit) for lags in sorted(neighbours)}
        gains = {lags: gain(other, fit) for lags, other in fits.items()}
        if not max(gains.values(), default=0.0) >= _CHANCE:
            break
        delays = max(gains, key=gains.__getitem__)
        fit = fits[delays]
    return delays, fit


def warned_of_delays(delays: Lags, experiment: Experiment, gain: str) -> Experiment:
    return experiment.with_warnings(
        f"{lagging(experiment.logged[0].u_names, delays)}, which biases the time constants. Pass "
        f"{option('delay', delays[0] if len(delays) == 1 else delays)}, or "
        f"{option('delay', 'auto')}: in a trial it took {gain}."
    )


def lagging(names: Sequence[str], delays: Sequence[int]) -> str:
    late = (f"{name} by about {delay}" for name, delay in zip(names, delays, strict=True) if delay)
    return f"The output lags {' and '.join(late)} samples of dead time"


def _with(delays: Lags, trial: Trial[Fitted]) -> Trial[Fitted]:
    return trial.on(trial.experiment.delayed(delays))
