"""Take out of the records what is not the plant's, before any model of it is chosen."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lpvjax.estimation.selection.candidates import candidate, row_from
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.predictors import race, usual_starts
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.survey import Survey, surveyed
from lpvjax.estimation.selection.table import joined
from lpvjax.estimation.selection.task import Task
from lpvjax.estimation.state_space.fits import Fit, fitted, started
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.bases import Basis
from lpvjax.records.checks import Checks
from lpvjax.records.drift import without_disturbance
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import Recording
from lpvjax.records.timing import CLEAR_GAIN, clear_dead_time
from lpvjax.records.trials import Fitter

# A record that seems to begin at rest does not, if a free initial state leaves this share of the
# error. What a model lacks alone would make a plain significance test say so.
_NOT_AT_REST = 0.75


class _Predictor(NamedTuple):
    """A fit to a portion of the recording."""

    fit: Fit
    task: Task
    recording: Recording

    def outputs(self) -> np.ndarray:
        if self.fit.problem.recording is self.recording:
            return self.fit.outputs()
        problem = self.fit.problem.but(recording=self.recording)
        return problem.outputs(started(problem, self.fit.unscaled[0]))


@dataclasses.dataclass
class Surveys:
    """Of the forms that one experiment takes as it is checked. None is made twice."""

    options: Options
    basis: Basis | None
    parallel: bool | None
    last: tuple[Experiment, Survey] | None = None

    def of(self, experiment: Experiment) -> Survey:
        if self.last is None or not self.last[0].fits_as(experiment):
            self.last = experiment, surveyed(self._recording(experiment), self.options)
        return self.last[1]

    def predictor(self, experiment: Experiment, before: _Predictor | None) -> _Predictor:
        """The survey's; or the best at the order of the one before, from it and from new starts."""
        if before is None:
            survey = self.of(experiment)
            return _Predictor(survey.best.fit, survey.task, survey.recording)
        recording = self._recording(experiment)
        problem = before.task.problem.but(recording=recording.portion())
        task = Task(problem, Starts(problem.recording, problem.nx))
        table = row_from(task, Start.PREDICTOR, before.fit.unscaled[0])
        if not has_entries(problem.structure):
            table = joined(table, usual_starts(task, [before.fit.problem.nx]))
        return _Predictor(candidate(task, race(task, table).ranked().take(0)).fit, task, recording)

    def _recording(self, experiment: Experiment) -> Recording:
        return experiment.recording(self.basis, parallel=self.parallel)


def prepared(experiment: Experiment, surveys: Surveys) -> Experiment:
    """With its dead time, and without a rest that the fit denies, faulty samples and drift."""
    options = surveys.options
    fitter = Fitter(surveys.predictor, _Predictor.outputs)
    if options.x0 is None and any(rest is not None for rest in experiment.rests):
        experiment = _with_rest_confirmed(experiment, surveys.of(experiment))
    checks = Checks.of(options.robust, False, options.delay)
    is_sought = options.delay is None and options.effort == "thorough"
    if is_sought and clear_dead_time(fitter.tried(experiment)):
        checks = checks._replace(delay="auto")
    trial = checks.examined(experiment, fitter)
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
    if fitted(loose, fit.point, 20).nll - fit.nll > loose.values * np.log(_NOT_AT_REST):
        return experiment
    return experiment.but(rests=[None] * len(experiment.rests))
