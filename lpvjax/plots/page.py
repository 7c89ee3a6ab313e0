"""The report: one HTML file that needs nothing else to be read."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lpvjax import progress as bar
from lpvjax._version import __version__
from lpvjax.analysis.response import resting_outputs, steady_gains
from lpvjax.analysis.runs import run
from lpvjax.analysis.validation import Validation
from lpvjax.data.scores import Scores, score
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.self_scheduled.result import SelfScheduledFit
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.files import PathLike, check_output, write_atomically
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.plots.canvas import check_kind
from lpvjax.plots.gains import are_negative, cautions, resting_input, time_constants
from lpvjax.plots.pictures import STAGES, bode_pictures, pictures
from lpvjax.plots.responses import inverse_responses
from lpvjax.plots.timeline import Timeline
from lpvjax.threads import concurrently, single_threaded_blas

_DIFFERENT = "The identification and the validation are of different models."


def report(
    validation: Validation,
    path: PathLike,
    *,
    identification: Identification | SelfScheduledFit | None = None,
    source: Mapping[str, object] | None = None,
    warnings: Sequence[str] = (),
    progress: bool | None = None,
) -> None:
    """Write as one HTML file how well the model fits, where it fails and what it is.

    Args:
        validation: the result of `validate`.
        path: the file to write.
        identification: the result that the model came from. It adds confidence bands, what was
            chosen and why, the evidence for the order, and the fit of a time-invariant model. That
            of `fit_self_scheduled` adds its warnings, the fit to expect and the sizes tried.
        source: labelled facts on where the data came from, such as the files.
        warnings: more for the report's list, such as those that reading the files gave.
        progress: whether to show a bar. By default there is one on a terminal.

    Raises:
        DataError: if the two results are of different models, or the file cannot be written.

    Example:
        >>> model, u = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]]), np.sin(np.arange(200) ** 2)
        >>> validation = lpv.validate(model, lpv.Data(u=u, y=model.simulate(u)))
        >>> lpv.plots.report(validation, "report.html", source={"Rig": "bench 2"})
    """
    import jinja2

    check_kind(validation, Validation, "lpvjax.validate")
    check_output(path)
    if not isinstance(source, Mapping | None):
        raise DataError(f'source must be like {{"Judged on": "test.csv"}}, not {source!r}.')
    more = [warnings] if isinstance(warnings, str) else list(map(str, warnings))
    model, line, notes = validation.model, Timeline.of(validation), [*more, *validation.warnings]
    model = as_lpvss(model) if isinstance(model, LPVIO) else model
    described = identification
    if isinstance(identification, SelfScheduledFit):
        if not (
            isinstance(model, SelfScheduled)
            and np.array_equal(identification.model.lpvss.A, model.lpvss.A)
        ):
            raise DataError(_DIFFERENT)
        notes, identification = [*notes, *identification.warnings], None
    if identification is not None:
        check_kind(identification, Identification, "lpvjax.identify")
        if not (isinstance(model, LPVSS) and np.array_equal(identification.model.A, model.A)):
            raise DataError(_DIFFERENT)
        notes += identification.warnings
        if _shares_samples(validation, identification):
            notes.insert(0, "The model was fitted to these data. Fresh data are a harder test.")

    # Drawing is Python's work and the rest is mostly XLA's, so they run side by side.
    jobs: list[Callable[[], Any]] = [
        functools.partial(_uncertainty, identification),
        functools.partial(_summary, described),
        functools.partial(pictures, validation, line, identification),
    ]
    with single_threaded_blas(), bar.shown("report", STAGES, progress):
        _ = validation.band  # which would fit the same folds as the summary
        (uncertainty, doubts), summary, images = concurrently(jobs)
        images |= bode_pictures(validation, line, uncertainty)

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("lpvjax.plots", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("report.html").render(
        validation=validation,
        model=model,
        identification=identification,
        source=source or {},
        line=line,
        is_linear=isinstance(model, LPVSS),
        notes=list(dict.fromkeys(notes + doubts)),
        banded=uncertainty is not None,
        held=_with_p_held(validation, line) if model.np and identification is None else None,
        largest=_largest_errors(line),
        **_linear_facts(model, validation) if isinstance(model, LPVSS) else {},
        summary=summary,
        pictures=images,
        version=__version__,
    )
    write_atomically(path, page.encode(errors="backslashreplace"))


def _uncertainty(identification: Identification | None) -> tuple[Uncertainty | None, list[str]]:
    """Or else a note on why there is none."""
    if identification is None:
        return None, []
    try:
        return identification.uncertainty(), []
    except FitError as error:
        return None, [f"There are no confidence bands. {error}"]


def _summary(result: Identification | SelfScheduledFit | None) -> list[str]:
    """It is wrapped for a terminal, and the browser wraps it anew."""
    return [] if result is None else re.sub(r"\n {13}", " ", str(result)).splitlines()


def _shares_samples(validation: Validation, identification: Identification) -> bool:
    return any(
        # Either may have lost other faulty samples.
        run.record.y.shape == record.y.shape
        and (run.record.y == record.y).mean() > np.isfinite(record.y).mean() / 2
        for run in validation.runs
        for record in identification._experiment.measured
    )


def _with_p_held(validation: Validation, line: Timeline) -> Scores:
    """The scores of the same model, if every measured p stays at its mean."""
    model = validation.model
    mean = line.p[:, : model.np].mean(axis=0)
    records = (r.with_signals(p=np.tile(mean, (len(r), 1))) for r, *_ in validation.runs)
    y_hat = np.concat([getattr(run(model, record, 1), line.kind) for record in records])
    return score(line.y, y_hat, kind=line.kind, names=model.y_names)


def _largest_errors(line: Timeline) -> dict[str, str]:
    rows = {}
    for name, errors in zip(line.y_names, (line.y - line.y_hat).T, strict=True):
        worst = int(np.nan_to_num(abs(errors), nan=-1).argmax())
        when = f"{line.time[worst]:.6g} s" if line.dt else f"sample {worst}"
        rows[f"Largest error in {name}"] = f"{errors[worst]:.3g}, at {when}"
    return rows


def _linear_facts(model: LPVSS, validation: Validation) -> dict[str, object]:
    box = np.array([validation.stability.low, validation.stability.high])
    at_rest = zip(model.u_names, resting_input(model), strict=True)
    return {
        "constants": None if model.np else _constants(model),
        "cautions": list(cautions(model, box)),
        "inverse_responses": list(inverse_responses(model, box)),
        "at_rest": " and ".join(f"{name} = {value:.4g}" for name, value in at_rest),
        "matrices": _matrices(model),
    }


def _matrices(model: LPVSS) -> dict[str, list[tuple[str, np.ndarray]]]:
    """The terms of each that are not zero, with what they multiply."""
    is_plain = model.basis is None and len(model.A) == 1 + model.np
    names = model.p_names if is_plain else [f"μ{k}" for k in range(1, len(model.A))]
    arrays = dict(zip("ABCDKbd", map(np.asarray, matrices(model)), strict=True))
    return {
        letter: [(name, term) for name, term in zip(["", *names], M, strict=True) if term.any()]
        for letter, M in arrays.items()
    }


def _constants(model: LPVSS) -> dict[str, str]:
    """The gains and time constants of a model that has no p to draw them against."""
    p, unit = np.zeros((1, 0)), "s" if model.dt else "samples"
    rows = {
        f"Gain, {model.u_names[j]} → {model.y_names[i]}": f"{gain:.4g}"
        for (i, j), gain in np.ndenumerate(steady_gains(model, p)[0])
        if np.isfinite(gain)
    }
    resting = zip(model.y_names, resting_outputs(model, p, resting_input(model))[0], strict=True)
    rows |= {f"{name} at rest": f"{y:.4g}" for name, y in resting if np.isfinite(y)}
    modes = zip(time_constants(model, p)[0], are_negative(model, p)[0], strict=True)
    times = [
        f"{time:.3g} {unit}{' (negative pole)' * bool(is_negative)}"
        for time, is_negative in modes
        if np.isfinite(time)
    ]
    return rows | {"Time constants": ", ".join(times) or "none"}
