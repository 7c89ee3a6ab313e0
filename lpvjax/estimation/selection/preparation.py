"""The checks of an experiment, with the best one-step predictor as their model."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lpvjax.estimation.selection.candidates import candidate, row_from
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.predictors import race, usual_starts
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.survey import Survey, make_survey
from lpvjax.estimation.selection.table import Task, join_tables
from lpvjax.estimation.state_space.fits import Fit, descend_from, starting_point
from lpvjax.estimation.state_space.structure import (
    has_entries,
)
from lpvjax.models.bases import Basis
from lpvjax.records.checks import Checks, without_disturbance
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import Recording
from lpvjax.records.trials import CLEAR_GAIN, Fitter, clear_dead_time

# A record that seems to begin at rest does not, if a free initial state leaves this share of the
# error. What a model lacks alone would make a plain significance test say so.
_NOT_AT_REST = 0.75


class _Predictor(NamedTuple):
    """A fit to a portion of the recording."""

    fit: Fit
    task: Task
    recording: Recording
    experiment: Experiment

    def outputs(self) -> np.ndarray:
        if self.fit.problem.recording is self.recording:
            return self.fit.outputs()
        problem = self.fit.problem.but(recording=self.recording)
        return problem.outputs(starting_point(problem, self.fit.unscaled[0]))


@dataclasses.dataclass
class Surveys:
    """Of the forms that one experiment takes as it is checked. None is made twice."""

    options: Options
    basis: Basis | None
    parallel: bool | None
    last: tuple[Experiment, Survey] | None = None

    def of(self, experiment: Experiment) -> Survey:
        if self.last is None or not self.last[0].fits_as(experiment):
            self.last = experiment, make_survey(self._recording(experiment), self.options)
        return self.last[1]

    def predictor(self, experiment: Experiment, before: _Predictor | None) -> _Predictor:
        """The survey's; or one that goes on from that before, and from new starts if it is far."""
        if before is None:
            survey = self.of(experiment)
            return _Predictor(survey.best.fit, survey.task, survey.recording, experiment)
        recording = self._recording(experiment)
        problem = before.task.problem.but(recording=recording.portion())
        task = Task(problem, Starts(problem.recording, problem.nx))
        table = row_from(task, Start.PREDICTOR, before.fit.unscaled[0])
        is_near = (
            experiment.delays == before.experiment.delays
            and experiment.baseline is before.experiment.baseline
        )
        if not (is_near or has_entries(problem.structure)):
            table = join_tables(table, usual_starts(task, [before.fit.problem.nx]))
        best = candidate(task, race(task, table).rank().take(0))
        return _Predictor(best.fit, task, recording, experiment)

    def _recording(self, experiment: Experiment) -> Recording:
        return experiment.recording(self.basis, parallel=self.parallel)


def prepare(experiment: Experiment, surveys: Surveys) -> Experiment:
    """With its dead time, and without a rest that the fit denies, faulty samples and drift."""
    options = surveys.options
    fitter = Fitter(surveys.predictor, _Predictor.outputs)
    if options.x0 is None and any(rest is not None for rest in experiment.rests):
        experiment = _with_rest_confirmed(experiment, surveys.of(experiment))
    checks = Checks.of(options.robust, False, options.delay)
    is_sought = options.delay is None and options.effort == "thorough"
    if is_sought and clear_dead_time(fitter.try_fit(experiment)):
        checks = checks._replace(delay="auto")
    trial = checks.examine(experiment, fitter)
    if checks.is_delay_auto and not surveys.of(trial.experiment).predictors.errors.is_white:
        undelayed = trial.on(trial.experiment.but(delays=experiment.delays))
        if trial.gain_over(undelayed) < CLEAR_GAIN:
            trial = undelayed
    experiment = trial.experiment
    if options.drift is False:
        return experiment
    forced = bool(options.drift)
    found = surveys.of(experiment).disturbance(forced=forced)
    return without_disturbance(experiment, found, forced=forced)


def _with_rest_confirmed(experiment: Experiment, survey: Survey) -> Experiment:
    fit = survey.best.fit
    loose = fit.problem.but(recording=fit.problem.recording.not_at_rest())
    if descend_from(loose, fit.point, 20).nll - fit.nll > loose.values * np.log(_NOT_AT_REST):
        return experiment
    return experiment.but(rests=[None] * len(experiment.rests))
