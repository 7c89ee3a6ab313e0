"""The report: one HTML file that needs nothing else to be read."""

import base64
import io
import warnings
from collections.abc import Callable

import numpy as np

from lpvjax._version import __version__
from lpvjax.analysis.validation import Validation
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.files import PathLike, check_output, write_atomically
from lpvjax.models.lpvss import check_state_space
from lpvjax.plots import evidence, fit, frozen
from lpvjax.plots.canvas import Figure, check_kind


def report(
    validation: Validation, path: PathLike, *, identification: Identification | None = None
) -> None:
    """Write the verdict, the fits, the tests and the figures as one HTML file.

    Args:
        validation: the result of `validate`.
        path: the file to write.
        identification: the result that the model came from. It adds confidence bands, what was
            chosen and why, and the evidence for the order.

    Raises:
        DataError: if the two results are of different models, or the file cannot be written.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> validation = lpv.validate(true, lpv.studies.experiment(true, 0, snr_db=20))
        >>> lpv.plots.report(validation, "report.html")
    """
    import jinja2

    check_kind(validation, Validation, "lpvjax.validate")
    check_output(path)
    model, notes = check_state_space(validation.model), list(validation.warnings)
    uncertainty = None
    if identification is not None:
        check_kind(identification, Identification, "lpvjax.identify")
        if not np.array_equal(identification.model.A, model.A):
            raise DataError("The identification and the validation are of different models.")
        notes += [note for note in identification.warnings if note not in notes]
        if _shares_samples(validation, identification):
            notes.insert(0, "The model was fitted to these data. Fresh data are a harder test.")
        try:
            uncertainty = identification.uncertainty()
        except FitError as error:
            notes.append(f"There are no confidence bands. {error}")

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("lpvjax.plots", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("report.html").render(
        validation=validation,
        model=model,
        identification=identification,
        samples=sum(len(run.record) for run in validation.runs),
        notes=notes,
        banded=uncertainty is not None,
        pictures=_pictures(validation, identification, uncertainty),
        version=__version__,
    )
    write_atomically(path, page)


def _shares_samples(validation: Validation, identification: Identification) -> bool:
    records = identification._experiment.records
    baselines = identification.baselines or [np.zeros(1)] * len(records)
    return any(
        # The fit's outputs may have lost their drift and their faults.
        run.record.y.shape == record.y.shape
        and np.isclose(run.record.y, record.y + baseline, rtol=1e-9, atol=0).mean()
        > np.isfinite(record.y).mean() / 2
        for run in validation.runs
        for record, baseline in zip(records, baselines, strict=True)
    )


def _pictures(
    validation: Validation, identification: Identification | None, uncertainty: Uncertainty | None
) -> dict[str, object]:
    model, box = validation.model, validation.stability
    sweeps = [{"along": name, "low": box.low, "high": box.high} for name in model.p_names] or [{}]
    chose_order = identification is not None and identification.orders is not None
    return {
        "outputs": _picture(fit.outputs, validation, uncertainty=uncertainty),
        "residuals": validation.residuals and _picture(fit.residuals, validation),
        "poles": [_picture(frozen.poles, model, **sweep) for sweep in sweeps],
        "bode": [
            _picture(frozen.bode, model, uncertainty=uncertainty, **sweep)
            for sweep in (sweeps if model.nu else ())
        ],
        "orders": chose_order and _picture(evidence.orders, identification),
    }


def _picture(plot: Callable[..., Figure], subject: object, **options: object) -> str:
    """A figure as a data URL. Its labels stay text, so the browser's fonts draw any script."""
    import matplotlib.figure

    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = plot(subject, figure=matplotlib.figure.Figure(), **options)
        figure.savefig(file, format="svg", dpi=160)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
