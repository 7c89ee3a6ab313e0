"""Take out of the records what is not the plant's, before any model of it is chosen.

In turn: dead time, an initial state that is known, faulty samples and drift. Each is checked
against the best predictor so far, and where one is found, that is sought anew.
"""

import dataclasses
import functools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpvjax import progress
from lpvjax.data.dead_time import dead_times
from lpvjax.estimation.selection import timing
from lpvjax.estimation.selection.drift import without_drift
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.survey import Predictors, Survey
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import fitted, started
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.bases import Basis
from lpvjax.numerics.levenberg import Point
from lpvjax.records.experiment import Experiment
from lpvjax.records.robust import without_faults
from lpvjax.records.timing import Lags, warned_of_delays
from lpvjax.records.trials import Fitter

# A record that seems to begin at rest does not, if a free initial state leaves this share of the
# error. What a model lacks alone would make a plain significance test say so.
_NOT_AT_REST = 0.75

_MISLED = 0.1  # a share of the error, beyond which faults may have hidden others
_LEAST_DELAY = 2  # a shorter one is no cause for a warning


@dataclasses.dataclass(frozen=True, eq=False)
class Preparation:
    """The experiment as it stands, and its survey."""

    experiment: Experiment
    options: Options
    basis: Basis | None
    parallel: bool | None
    earlier: Predictors | None = None  # see `Survey`

    @cached_property
    def survey(self) -> Survey:
        recording = self.experiment.recording(self.basis, parallel=self.parallel)
        return Survey(recording, self.options, self.earlier)

    def on(self, experiment: Experiment, earlier: Predictors | None = None) -> "Preparation":
        """The survey stays if only the report differs."""
        other = dataclasses.replace(self, experiment=experiment, earlier=earlier)
        if "survey" in vars(self) and experiment.fits_as(self.experiment):
            vars(other)["survey"] = self.survey
        return other

    def delayed(self, lags: Lags) -> "Preparation":
        return self.on(self.experiment.delayed(lags))


def prepared(state: Preparation) -> Preparation:
    options = state.options
    if options.delay in (None, "auto"):
        state = _with_dead_time(state)
    if options.x0 is None and state.survey.problem.recording.rests:
        state = _with_rest_confirmed(state)
    if options.robust is not False:
        state = _without_faults(state)
    if options.drift is False:
        return state
    return state.on(without_drift(state.experiment, state.survey, forced=bool(options.drift)))


def _with_dead_time(state: Preparation) -> Preparation:
    """Delayed if that is asked for and helps; or else with a warning that it would."""
    is_auto, delays = state.options.delay == "auto", dead_times(state.experiment.records)
    if max(delays, default=0) < (1 if is_auto else _LEAST_DELAY):
        return state
    progress.stage("checking for dead time")
    if is_auto:
        return _tuned(state, delays)
    plain = state.survey.best.fit
    gain = timing.clear_gain(timing.raced(state.delayed(delays).survey, plain.problem.nx), plain)
    return state.on(warned_of_delays(delays, state.experiment, gain)) if gain else state


def _tuned(state: Preparation, delays: Lags) -> Preparation:
    """With these delays or better ones near them, if that clearly helps."""
    delayed = functools.cache(state.delayed)

    @functools.cache
    def helps(lags: Lags) -> bool:
        fit = delayed(lags).survey.best.fit
        return bool(timing.clear_gain(fit, timing.raced(state.survey, fit.problem.nx)))

    best = delayed(delays).survey.best
    if not (best.is_white or helps(delays)):
        return state
    fewer = not state.options.nx
    delays = timing.best_near(
        delays, best.fit, lambda lags: state.delayed(lags).survey, fewer=fewer
    )
    return delayed(delays) if helps(delays) else state


def _with_rest_confirmed(state: Preparation) -> Preparation:
    fit = state.survey.best.fit
    loose = fit.problem.but(recording=fit.problem.recording.not_at_rest())
    if fitted(loose, fit.point, 20).nll - fit.nll > loose.values * np.log(_NOT_AT_REST):
        return state
    return state.on(state.experiment.but(rests=[None] * len(state.experiment.rests)))


def _without_faults(state: Preparation) -> Preparation:
    """Faults can ruin the fit by which they are found, so the next survey's has a second look."""
    given = state.experiment
    for _ in range(2):
        fitter = Fitter(functools.partial(_refitted, state.survey), _Refit.outputs)
        trial = without_faults(fitter.tried(given), eager=bool(state.options.robust))
        is_new = not trial.experiment.fits_as(state.experiment)
        state = state.on(
            trial.experiment, None if trial.fit.was_misled else state.survey.predictors
        )
        if not (is_new and trial.fit.was_misled):
            break
    return state


class _Refit(NamedTuple):
    """The best predictor, on all the data."""

    problem: Problem
    point: Point
    was_misled: bool = False

    def outputs(self) -> np.ndarray:
        return self.problem.outputs(self.point)


def _refitted(survey: Survey, experiment: Experiment, before: _Refit | None) -> _Refit:
    best, recording = survey.best.fit, survey.recording
    if before is None:
        problem = best.problem.but(recording=recording)
        is_whole = best.problem.recording is recording
        return _Refit(problem, best.point if is_whole else started(problem, best.unscaled[0]))
    progress.stage("checking for faulty samples")
    problem = before.problem.but(recording=recording.with_outputs(experiment.y[experiment.kept]))
    fit = fit_from(problem, *before.problem.unscaled(before.point), steps=20)
    return _Refit(problem, fit.point, best.log_error - fit.log_error > _MISLED)
