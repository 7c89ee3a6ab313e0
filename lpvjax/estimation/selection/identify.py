"""`identify`: from records to the best model, with every choice made from the data."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array

from lpvjax.analysis.stability import stability
from lpvjax.core import progress as bar
from lpvjax.core.annotations import LOSSES, ArrayLike, Loss
from lpvjax.core.checks import as_count, as_number, as_real, check_choice, is_tracing
from lpvjax.core.errors import DataError, FitError, option, warn
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.record import Data, as_records
from lpvjax.estimation.pem.losses import as_lags
from lpvjax.estimation.selection.candidates import candidate, row_from
from lpvjax.estimation.selection.delivery import make_result
from lpvjax.estimation.selection.options import BUDGETS, SOLE_STARTS, Effort, Options, Start
from lpvjax.estimation.selection.predictors import race, usual_starts
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.selection.search import select, select_with_basis
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.survey import Survey, make_survey
from lpvjax.estimation.selection.table import Task, join_tables
from lpvjax.estimation.state_space.fits import Fit, descend_from, starting_point
from lpvjax.estimation.state_space.refine import forgetting
from lpvjax.estimation.state_space.structure import (
    Offsets,
    Rules,
    as_structure,
    has_entries,
    is_zero,
)
from lpvjax.models.bases import Basis, as_basis
from lpvjax.models.delays import Counts, Delays
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import enclosure
from lpvjax.records.checks import Checks, Delay, without_disturbance
from lpvjax.records.experiment import Beginning, Experiment, screen_records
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


_NO_STATE_OFFSET = (
    "x0 is zero, which is rest with u at zero, so the state offset is held at zero too. For all "
    'offsets, pass x0="rest".'
)

_STAGES = 4  # of the progress bar: a first model, the checks, the choice and the noise model


def identify(
    data: Data | Sequence[Data],
    nx: int | None = None,
    *,
    max_nx: int | None = None,
    basis: Basis | Callable[[Array], ArrayLike] | Literal["auto"] | None = None,
    focus: Loss | None = None,
    structure: Rules | None = None,
    offsets: bool | Offsets | None = None,
    ridge: float | None = None,
    start: LPVSS | str | None = None,
    parallel: bool | None = None,
    progress: bool | None = None,
    effort: Effort = "normal",
    stable: bool | None = None,
    pull: float | None = None,
    window: int | None = None,
    delay: Counts | Literal["auto"] | None = None,
    p_lags: Counts | None = None,
    x0: Beginning | ArrayLike | None = None,
    robust: bool | None = None,
    drift: bool | None = None,
    error_lags: int | None = None,
) -> Identification:
    """The best LPV state-space model of a record, or of a list of records.

    Whatever is left at `None` is chosen from the data. The result's `choices` say how, and each of
    their values can be passed back as the argument of the same name.

    Args:
        data: a record, or a list of them.
        nx: the number of states.
        max_nx: the most states to try, if `nx` is chosen. By default 10, and 40 for a
            time-invariant model with many modes.
        basis: `Polynomial`, `PiecewiseLinear` or a function of p, in which the model is affine.
            "auto" chooses one for each signal, and drops the signals that do not help.
        focus: the loss: "prediction" for one step, "simulation" for the free run, or "both".
        structure: for any of "A", "B", "C", "D", "K", "state_offset" and "output_offset", one of
            "varying", "constant" and "zero", or an array of its values with NaN where it is free.
        offsets: whether the model has all its offsets, or none; or "output" for a constant on y.
        ridge: the weight of the squared parameters, in scaled units.
        start: "max", "lti" or "lpv" to use only that start, or a model of your own.
        parallel: whether recursions are parallel in time. By default they are on an accelerator.
        progress: whether to show a bar. By default a long fit does, on a terminal.
        effort: how wide the search is. "thorough" also tries a basis, and takes a clear dead time.
        stable: true for a model that is certified over the range of p; false to impose nothing.
        pull: a further ridge on the dependence on p, in multiples of the first. Infinity gives a
            time-invariant model.
        window: the length of the free runs that are fitted, or 0 for whole records.
        delay: the inputs' dead time in samples: one number, one for each input, or "auto". By
            default there is none, and a warning says if one would help.
        p_lags: the lags at which p acts, as (0, 2); or n for all up to n. By default only 0.
        x0: "rest" if each record begins in a steady state, "free" if not, or the initial state:
            one, or one for each record. Zeros are rest with u at zero.
        robust: whether outliers and the samples of a stuck or clipped sensor are set aside.
        drift: whether the outputs' zeros may drift, and differ from record to record.
        error_lags: the length of the model's `error_filter`, or 0 for none.

    Returns:
        The model, what was chosen and why, its scores and any warnings.

    Raises:
        DataError: if the records cannot give a model, or an option is not usable.
        FitError: if no start leads to a stable predictor.

    Example:
        >>> data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0, snr_db=20)
        >>> lpv.identify(data, nx=2).model.A.shape
        (3, 2, 2)
    """
    if is_tracing(data):
        raise DataError("identify chooses as it goes and cannot be traced. Use Search or refine.")
    given = start._records(data) if isinstance(start, LPVSS) else as_records(data)
    check_choice("focus", focus, (None, *LOSSES))
    check_choice("effort", effort, BUDGETS)
    check_choice("stable", stable, (None, True, False))
    experiment = screen_records(given, robust=Checks.of(robust, drift, delay).robust)
    records = experiment.records
    nx = None if nx is None else as_count("nx", nx, least=1)
    if isinstance(start, LPVSS):
        nx, basis, delay, p_lags = _set_by(start, nx, basis, delay, p_lags)
        experiment = experiment.labelled_as(start).with_warnings(*forgetting(start, records))
    delays = _delays(delay, p_lags, records[0])
    rules = as_structure(structure, offsets)
    if not isinstance(x0, str | None):
        x0 = _initial_states(x0, nx, len(records), delays)
        nx = x0.shape[1]
        if not x0.any():
            if not is_zero({"b": "zero", **rules}, "b"):
                experiment = experiment.with_warnings(_NO_STATE_OFFSET)
            rules = {**rules, "b": "zero"}
    options = Options(
        nx=nx,
        max_nx=None if max_nx is None else as_count("max_nx", max_nx, least=1),
        effort=effort,
        focus=focus,
        window=None if window is None else as_count("window", window, least=0),
        structure=rules,
        ridge=None if ridge is None else float(as_number("ridge", ridge)),
        pull=pull if pull in (None, math.inf) else float(as_number("pull", pull)),  # type: ignore[arg-type]
        stable=stable,
        start=_start(start),
        delay=delay if isinstance(delay, str | None) else delays.input_delay,
        p_lags=None if p_lags is None else delays.p_lags,
        x0=x0,
        robust=robust,
        drift=drift,
        error_lags=as_lags(error_lags, records),
    )
    if options.window and focus == "prediction":
        raise DataError(
            f"A window is for the simulation loss: leave it out with {option('focus', focus)}."
        )
    experiment = experiment.but(delays=delays)
    if isinstance(x0, str | None):
        experiment = experiment.beginning(x0)
    elif not np.any(x0):
        experiment = experiment.after_inputs([np.zeros(record.nu) for record in records])
    is_auto = isinstance(basis, str) and basis == "auto"
    if isinstance(start, LPVSS):
        placed = start.basis
    else:
        placed = _place_basis(None if is_auto else basis, experiment)
    if stable:
        _check_certifiable(experiment.recording(placed))
    is_auto = is_auto and bool(records[0].np) and not has_entries(options.structure)
    with single_threaded_blas(), bar.show("identify", _STAGES, progress):
        surveys = Surveys(options, placed, parallel)
        experiment = prepare(experiment, surveys)
        selection = (select_with_basis if is_auto else select)(surveys.of(experiment))
        result = make_result(selection, experiment, options)
    if stable and (proof := stability(result.model)).status != "certified":
        raise FitError(f"The entries that are held allow no certificate. {proof.reason}")
    for doubt in result._raised:
        warn(doubt)
    return result


def _start(start: LPVSS | str | None) -> LPVSS | Start | None:
    """The only start to use, or None for all. A start that a result reports stands for all."""
    if isinstance(start, LPVSS | None):
        return start
    if not (isinstance(start, str) and start in tuple(Start)):
        check_choice("start", start, ("max", "lti", "lpv"))
    return SOLE_STARTS.get(start)


def _set_by(
    start: LPVSS, nx: int | None, basis: object, delay: Delay, p_lags: Counts | None
) -> tuple[int, Basis | None, Delay, Counts]:
    """The options that come with a start of the user's own."""
    if (
        nx not in (None, start.nx)
        or (basis is not None and (isinstance(basis, str) or as_basis(basis) != start.basis))  # type: ignore[arg-type]
        or (p_lags is not None and Delays.from_options(None, p_lags, 0).p_lags != start.p_lags)
    ):
        raise DataError(
            f"The start sets nx = {start.nx}, the basis and p_lags. Leave nx, basis and p_lags out."
        )
    own = start.input_delay if any(start.input_delay) else None
    return start.nx, start.basis, own if delay is None else delay, start.p_lags


def _delays(delay: Delay, p_lags: Counts | None, record: Data) -> Delays:
    delays = Delays.from_options(None if isinstance(delay, str) else delay, p_lags, record.nu)
    if any(delays.p_lags) and not record.np:
        raise DataError("p_lags needs a scheduling signal, but the record has no p.")
    return delays


def _initial_states(x0: ArrayLike, nx: int | None, records: int, delays: Delays) -> np.ndarray:
    states = np.atleast_2d(as_real("x0", x0))
    if states.shape not in [(rows, nx or states.shape[1]) for rows in (1, records)]:
        raise DataError(
            f"x0 has shape {np.shape(x0)}, not ({nx or 'nx'},) or ({records}, {nx or 'nx'}). Each "
            "stretch between gaps counts as a record."
        )
    if not np.isfinite(states).all():
        raise DataError("x0 holds NaN or infinite values.")
    if delays.longest and states.any():
        raise DataError('With a delay, x0 can only be "rest", "free" or zeros.')
    return np.array(np.broadcast_to(states, (records, states.shape[1])))


def _place_basis(basis: Any, experiment: Experiment) -> Basis | None:
    given = as_basis(basis)
    if given is None:
        return None
    if not experiment.records[0].np:
        raise DataError("A scheduling basis needs a scheduling signal, but the record has no p.")
    return given.placed(np.concat([experiment.delays.at_lags(r.p) for r in experiment.records]))


def _check_certifiable(recording: Recording) -> None:
    try:
        enclosure(recording.basis, np.array([recording.p.min(axis=0), recording.p.max(axis=0)]))
    except DataError as error:
        raise DataError(
            f"{option('stable', True)} needs a model that can be certified. {error}"
        ) from error
