"""`identify`: from records to the best model, with every choice made from the data.

    records → screened → a first model → checks → the choice → the result

The first model is the best one-step predictor, and its errors say how to choose:

1. If they are white, the plant seems to be in the model class, and the likelihood decides. So it
   does where a free run says nothing: without an input, or if the plant is unstable.
2. If not, the likelihood cannot be trusted. A table of candidates is then fitted to the free run
   and the one-step errors together, and its finalists to three folds.
3. White errors can be an overfit. So the table also decides if a model without p beats the
   likelihood's on held-out samples.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Array

from lpvjax.analysis.stability import stability
from lpvjax.core import progress as bar
from lpvjax.core.annotations import ArrayLike, Loss
from lpvjax.core.checks import as_count, as_number, is_tracing
from lpvjax.core.errors import DataError, FitError, option, warn
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.record import Data, as_records
from lpvjax.estimation.pem.losses import as_lags
from lpvjax.estimation.selection import arguments, blended, predictors
from lpvjax.estimation.selection.approximation import by_blended_loss
from lpvjax.estimation.selection.basis import select_with_basis
from lpvjax.estimation.selection.candidates import Selection
from lpvjax.estimation.selection.delivery import make_result
from lpvjax.estimation.selection.likelihood import by_likelihood
from lpvjax.estimation.selection.options import Effort, Options, Start
from lpvjax.estimation.selection.preparation import Surveys, prepare
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.refine import forgetting
from lpvjax.estimation.state_space.structure import (
    Offsets,
    Rules,
    as_structure,
)
from lpvjax.models.bases import Basis
from lpvjax.models.delays import Counts
from lpvjax.models.lpvss import LPVSS
from lpvjax.records.checks import Checks
from lpvjax.records.experiment import Beginning, screen_records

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
    experiment = screen_records(given, robust=Checks.of(robust, drift, delay).robust)
    records = experiment.records
    nx = None if nx is None else as_count("nx", nx, least=1)
    if isinstance(start, LPVSS):
        nx, basis, delay, p_lags = arguments.set_by(start, nx, basis, delay, p_lags)
        experiment = experiment.labelled_as(start).with_warnings(*forgetting(start, records))
    delays = arguments.as_delays(delay, p_lags, records[0])
    options = Options(
        nx=nx,
        max_nx=None if max_nx is None else as_count("max_nx", max_nx, least=1),
        effort=effort,
        focus=focus,
        window=None if window is None else as_count("window", window, least=0),
        structure=as_structure(structure, offsets),
        ridge=None if ridge is None else float(as_number("ridge", ridge)),
        pull=pull if pull in (None, math.inf) else float(as_number("pull", pull)),  # type: ignore[arg-type]
        stable=stable,
        start=arguments.as_start(start),
        delay=delay if isinstance(delay, str | None) else delays.input_delay,
        p_lags=None if p_lags is None else delays.p_lags,
        robust=robust,
        drift=drift,
        error_lags=as_lags(error_lags, records),
    )
    experiment, options = arguments.with_beginning(experiment.but(delays=delays), options, x0)
    surveys = Surveys(options, arguments.first_basis(basis, experiment, options), parallel)

    with single_threaded_blas(), bar.show("identify", _STAGES, progress):
        experiment = prepare(experiment, surveys)
        survey = surveys.of(experiment)
        if arguments.is_auto(basis):
            selection = select_with_basis(survey, select)
        else:
            selection = select(survey)
        result = make_result(selection, experiment, options)

    if stable:
        _check_certified(result.model)
    for doubt in result._raised:
        warn(doubt)
    return result


def select(survey: Survey) -> Selection:
    options = survey.options
    bar.stage("choosing the model", 2)
    if not survey.recording.nu:
        return by_likelihood(survey, "there is no input to simulate from")
    if options.focus == "prediction":
        return by_likelihood(survey, "given")
    if options.window or options.pull or options.start is Start.UNREFINED:
        return by_blended_loss(survey)
    rival = functools.cache(lambda: by_blended_loss(survey))
    why = _why_likelihood(survey, rival)
    if why is None:
        return rival()
    chosen = by_likelihood(survey, why)
    return rival() if _loses_to_time_invariant(chosen) else chosen


def _why_likelihood(survey: Survey, rival: Callable[[], Selection]) -> str | None:
    """None if the blended loss decides."""
    options = survey.options
    task = survey.task
    found = survey.predictors
    is_white = bool(found.errors.is_white)
    if not is_white and (options.focus or options.stable):
        return None
    is_trusted = (is_white and options.stable is not None) or predictors.is_trusted(task, found)
    if not (is_trusted or predictors.likelihood_wins(task, found, rival().best.fit.unexplained)):
        return None
    if predictors.is_unstable(task, found.best):
        return "the plant is unstable"
    if is_trusted:
        return "only noise is left"
    if is_white:
        return "only noise is left, and a stable model fits far worse"
    return "little but noise is left"


@np.errstate(all="ignore")
def _loses_to_time_invariant(chosen: Selection) -> bool:
    """Clearly, in free runs on held-out samples."""
    loss = np.log(chosen.expected.rmse / chosen.time_invariant.rmse).mean()
    return chosen.expected.kind == "simulation" and bool(loss > blended.PRICE)


def _check_certified(model: LPVSS) -> None:
    proof = stability(model)
    if proof.status != "certified":
        raise FitError(
            f"The best model has no certificate. {proof.reason} Entries that are held, or a plant "
            f"that integrates, can rule one out: leave {option('stable', True)} out."
        )
