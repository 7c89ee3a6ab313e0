"""The report's figures as images."""

import base64
import io
from collections.abc import Callable

import numpy as np

from lpvjax import progress as bar
from lpvjax.analysis.validation import Validation
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.muffling import muffled
from lpvjax.plots import evidence, failures, fit, frozen, gains
from lpvjax.plots.canvas import Figure
from lpvjax.plots.timeline import Timeline


def pictures(
    validation: Validation,
    line: Timeline,
    identification: Identification | None,
    uncertainty: Uncertainty | None,
    progress: bool | None,
) -> dict[str, list[str]]:
    """Data URLs, by section. One that does not apply has none."""
    model, box = validation.model, validation.stability
    model = as_lpvss(model) if isinstance(model, LPVIO) else model
    records = () if identification is None else identification._experiment.records
    training = np.concat([np.zeros((0, len(line.p_names))), *(record.p for record in records)])
    is_linear = isinstance(model, LPVSS)
    sweeps = [{"along": name, "low": box.low, "high": box.high} for name in model.p_names]
    frozen_sweeps: list[dict] = (sweeps or [{}]) if is_linear else []
    if isinstance(model, SelfScheduled):
        data = [run.record for run in validation.runs]
        frozen_sweeps = [{"along": name, "data": data} for name in _varying(line)]
    orders = identification is not None and identification.orders is not None
    regions = [
        {"signal": signal, "training": values}
        for signal, values in enumerate(training.T)
        if np.isfinite(line.p[:, signal]).any()
    ]

    banded = {"uncertainty": uncertainty}
    sections: dict[str, tuple[Callable[..., Figure], object, list]] = {
        "outputs": (fit.outputs, validation, [{}]),
        "inputs": (failures.inputs, line, [{}] if line.u_names or line.p_names else []),
        "close_up": (failures.close_up, line, [{}]),
        "regions": (failures.errors_against_p, line, regions),
        "residuals": (fit.residuals, validation, [{}] if validation.residuals else []),
        "gains": (gains.gains, model, sweeps if is_linear else []),
        "bode": (frozen.bode, model, [one | banded for one in frozen_sweeps if model.nu]),
        "poles": (frozen.poles, model, frozen_sweeps),
        "orders": (evidence.orders, identification, [{}] if orders else []),
    }
    images = {}
    with bar.shown("report", len(sections), progress):
        for done, (name, (plot, subject, options)) in enumerate(sections.items()):
            bar.stage(name.replace("_", " "), done)
            images[name] = [_image(plot, subject, one) for one in options]
    return images


def _varying(line: Timeline) -> list[str]:
    """The scheduling signals that move; or the first, if none does."""
    moves = (line.p != line.p[:1]).any(axis=0)
    return [name for name, it in zip(line.p_names, moves, strict=True) if it] or [line.p_names[0]]


def _image(plot: Callable[..., Figure], subject: object, options: dict) -> str:
    """Its labels stay text, so the browser's fonts draw any script that matplotlib's lack."""
    import matplotlib.figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), muffled():
        figure = plot(subject, figure=matplotlib.figure.Figure(), **options)
        # With a layout still to do, savefig would draw everything twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(file, format="svg", dpi=160)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
