"""The report's figures as images."""

import base64
import io
from collections.abc import Callable

import numpy as np

from lpvjax import progress as bar
from lpvjax.analysis.validation import Validation
from lpvjax.errors import ignoring_library_warnings
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.plots import evidence, failures, fit, frozen, gains, responses
from lpvjax.plots.canvas import Figure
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
    model = _drawn(validation)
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
        "inputs": (failures.inputs, line, [{}] if line.u_names or line.p_names else []),
        "close_up": (failures.close_up, line, [{}]),
        "regions": (failures.errors_against_p, line, regions),
        "residuals": (fit.residuals, validation, [{}] if validation.residuals else []),
        "gains": (gains.gains, model, _sweeps(validation) if isinstance(model, LPVSS) else []),
        "steps": (responses.steps, model, (_sweeps(validation) or [{}]) if has_steps else []),
        "poles": (frozen.poles, model, _frozen_sweeps(validation, line)),
        "orders": (evidence.orders, identification, [{}] if orders else []),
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
    model, band = _drawn(validation), {"uncertainty": uncertainty}
    sweeps = _frozen_sweeps(validation, line) if model.nu else []
    return {"bode": [_image(frozen.bode, model, sweep | band) for sweep in sweeps]}


def _drawn(validation: Validation) -> AbstractStateSpace:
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
