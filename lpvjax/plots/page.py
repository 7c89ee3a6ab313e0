"""The report: one HTML file that needs nothing else to be read."""

import base64
import functools
import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lpvjax.analysis.response import resting_outputs, steady_gains
from lpvjax.analysis.runs import run
from lpvjax.analysis.validation import Validation
from lpvjax.core import progress as bar
from lpvjax.core.errors import DataError, FitError, ignoring_library_warnings
from lpvjax.core.files import PathLike, check_output, write_atomically
from lpvjax.core.threads import concurrently, single_threaded_blas
from lpvjax.core.version import __version__
from lpvjax.data.scores import Scores, score
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.self_scheduled.result import SelfScheduledFit
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.plots import fit, frozen, responses, timeline
from lpvjax.plots.canvas import Figure, check_kind
from lpvjax.plots.responses import (
    are_negative,
    cautions,
    inverse_responses,
    resting_input,
    time_constants,
)
from lpvjax.plots.timeline import Timeline

Images = dict[str, list[str]]

STAGES = 10

_STYLE: dict = {
    "svg.fonttype": "none",  # the browser's fonts draw any script that matplotlib's lack
    "axes.titley": 1.0,  # or each title is placed by measuring all the ticks
    "path.simplify_threshold": 0.3,  # points, by which a trace is thinned
}


def pictures(
    validation: Validation, line: Timeline, identification: Identification | None
) -> Images:
    """Data URLs by section, but for the Bode diagrams. A section that does not apply has none."""
    model = _model_to_draw(validation)
    records = () if identification is None else identification._experiment.records
    training = np.concat([np.zeros((0, len(line.p_names))), *(record.p for record in records)])
    orders = identification is not None and identification.orders is not None
    has_steps = isinstance(model, LPVSS) and model.nu
    regions = [
        {"signal": signal, "training": values}
        for signal, values in enumerate(training.T)
        if np.isfinite(line.p[:, signal]).any()
    ]
    sections: dict[str, tuple[Callable[..., Figure], object, list]] = {
        "outputs": (fit.outputs, validation, [{}]),
        "inputs": (timeline.inputs, line, [{}] if line.u_names or line.p_names else []),
        "close_up": (timeline.close_up, line, [{}]),
        "regions": (timeline.errors_against_p, line, regions),
        "residuals": (fit.residuals, validation, [{}] if validation.residuals else []),
        "gains": (responses.gains, model, _sweeps(validation) if isinstance(model, LPVSS) else []),
        "steps": (responses.steps, model, (_sweeps(validation) or [{}]) if has_steps else []),
        "poles": (frozen.poles, model, _frozen_sweeps(validation, line)),
        "orders": (fit.orders, identification, [{}] if orders else []),
    }
    images = {}
    for done, (name, (plot, subject, options)) in enumerate(sections.items()):
        bar.stage(name.replace("_", " "), done)
        images[name] = [_image(plot, subject, one) for one in options]
    return images


def bode_pictures(
    validation: Validation, line: Timeline, uncertainty: Uncertainty | None
) -> Images:
    bar.stage("bode", STAGES - 1)
    model = _model_to_draw(validation)
    band = {"uncertainty": uncertainty}
    sweeps = _frozen_sweeps(validation, line) if model.nu else []
    return {"bode": [_image(frozen.bode, model, sweep | band) for sweep in sweeps]}


def _model_to_draw(validation: Validation) -> AbstractStateSpace:
    model = validation.model
    return as_lpvss(model) if isinstance(model, LPVIO) else model


def _sweeps(validation: Validation) -> list[dict]:
    box = validation.stability
    return [{"along": name, "low": box.low, "high": box.high} for name in validation.model.p_names]


def _frozen_sweeps(validation: Validation, line: Timeline) -> list[dict]:
    if isinstance(validation.model, SelfScheduled):
        data = [run.record for run in validation.runs]
        return [{"along": name, "data": data} for name in _varying(line)]
    return (_sweeps(validation) or [{}]) if isinstance(validation.model, LPVSS | LPVIO) else []


def _varying(line: Timeline) -> list[str]:
    """The scheduling signals that move; or the first, if none does."""
    moves = (line.p != line.p[:1]).any(axis=0)
    return [name for name, it in zip(line.p_names, moves, strict=True) if it] or [line.p_names[0]]


def _image(plot: Callable[..., Figure], subject: object, options: dict) -> str:
    import matplotlib.figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    file = io.BytesIO()
    with matplotlib.rc_context(_STYLE), ignoring_library_warnings():
        figure = plot(subject, figure=matplotlib.figure.Figure(), **options)
        # With a layout still to do, savefig would draw everything twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(file, format="svg", dpi=160)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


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
    model = validation.model
    line = Timeline.of(validation)
    notes = [*more, *validation.warnings]
    model = as_lpvss(model) if isinstance(model, LPVIO) else model
    described = identification
    if isinstance(identification, SelfScheduledFit):
        if not (
            isinstance(model, SelfScheduled)
            and np.array_equal(identification.model.lpvss.A, model.lpvss.A)
        ):
            raise DataError(_DIFFERENT)
        notes = [*notes, *identification.warnings]
        identification = None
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
    with single_threaded_blas(), bar.show("report", STAGES, progress):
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
    if result is None:
        return []
    text = result._summary() if isinstance(result, Identification) else str(result)
    return re.sub(r"\n {13}", " ", text).splitlines()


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
    terms = {
        letter: [(name, term) for name, term in zip(["", *names], M, strict=True) if term.any()]
        for letter, M in arrays.items()
    }
    lags = () if model.error_filter is None else np.asarray(model.error_filter)
    return terms | {f"F{lag}": [("", F)] for lag, F in enumerate(lags, 1)}


def _constants(model: LPVSS) -> dict[str, str]:
    """The gains and time constants of a model that has no p to draw them against."""
    p = np.zeros((1, 0))
    unit = "s" if model.dt else "samples"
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
