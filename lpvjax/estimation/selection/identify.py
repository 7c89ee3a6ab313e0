"""`identify`: from records to the best model, with every choice made from the data."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from lpvjax import progress as bar
from lpvjax.analysis.scores import Scores
from lpvjax.annotations import ArrayLike, Focus
from lpvjax.data.checks import as_count, as_number, check_choice, is_traced
from lpvjax.data.record import Data
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, warn
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.selection.candidates import leaves_noise, radius
from lpvjax.estimation.selection.chain import Selection
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.selection.search import START_NAMES, StartName
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, fitted, gain_problem
from lpvjax.estimation.state_space.problem import FOCUSES, Problem, scores_of
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.refine import STALLED, merged_labels
from lpvjax.estimation.state_space.structure import Rules, as_structure
from lpvjax.models.bases import Basis, as_basis
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Point, Status
from lpvjax.numerics.recursion import use_parallel
from lpvjax.numerics.vectors import packed
from lpvjax.threads import single_threaded_blas

_POOR_FIT = 40.0  # percent
_FEW_VALUES = 5  # for each parameter


def identify(
    data: Data | Sequence[Data],
    nx: int | None = None,
    *,
    max_nx: int = 10,
    basis: Basis | Callable[[Array], ArrayLike] | None = None,
    focus: Focus | None = None,
    structure: Rules | None = None,
    offsets: bool | None = None,
    ridge: float | None = None,
    start: LPVSS | StartName | None = None,
    parallel: bool | None = None,
    progress: bool | None = None,
) -> Identification:
    """The best LPV state-space model of a record, or of a list of records.

    Whatever is left at `None` is chosen from the data, and the result says how.

    Args:
        data: a record, or a list of them.
        nx: the number of states.
        max_nx: the most states to try, if `nx` is chosen.
        basis: `Polynomial`, `PiecewiseLinear` or a function of p, in which the model is affine.
        focus: the loss, "prediction" or "simulation".
        structure: for any of "A", "B", "C", "D", "K", "state_offset" and "output_offset", one of
            "varying", "constant" and "zero", or an array of its values with NaN where it is free.
        offsets: whether the model has all its offsets, or none.
        ridge: the weight of the squared parameters, in scaled units.
        start: "max", "lti" or "lpv" to use only that start, or a model of your own.
        parallel: whether recursions are parallel in time. By default they are on an accelerator.
        progress: whether to show a bar. By default a long fit does, on a terminal.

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
    result, doubts = identified(
        data, nx, max_nx, basis, focus, structure, offsets, ridge, start, parallel, progress
    )
    for doubt in doubts:
        warn(doubt)
    return result


def identified(
    data: Data | Sequence[Data],
    nx: int | None,
    max_nx: int = 10,
    basis: Basis | Callable[[Array], ArrayLike] | None = None,
    focus: Focus | None = None,
    structure: Rules | None = None,
    offsets: bool | None = None,
    ridge: float | None = None,
    start: LPVSS | StartName | None = None,
    parallel: bool | None = None,
    progress: bool | None = False,
) -> tuple[Identification, list[str]]:
    """The result of `identify`, and the warnings that it raises."""
    if is_traced(data, jax.device_put(0)):
        raise DataError("identify chooses as it goes and cannot be traced. Use Chain or refine.")
    records, doubts = screen(data)
    first = records[0]
    nx = None if nx is None else as_count("nx", nx, least=1)
    check_choice("focus", focus, (None, *FOCUSES))
    basis, labels = as_basis(basis), first.labels
    if isinstance(start, LPVSS):
        start._check_record(first)
        if nx not in (None, start.nx) or (basis is not None and basis != start.basis):
            raise DataError(
                f"The start sets nx = {start.nx} and the basis. Leave nx and basis out."
            )
        nx, basis, labels = start.nx, start.basis, merged_labels(start, first)
    else:
        check_choice("start", start, (None, *START_NAMES))
    if basis is not None and not isinstance(start, LPVSS):
        if not first.np:
            raise DataError(
                "A scheduling basis needs a scheduling signal, but the record has no p."
            )
        basis = basis.placed(np.concat([record.p for record in records]))

    recording = Recording(records, basis, parallel=use_parallel(parallel))
    selection = Selection(
        recording,
        as_structure(structure, offsets),
        ridge=None if ridge is None else float(as_number("ridge", ridge)),
    )
    with single_threaded_blas(), bar.shown("identify", Selection.STAGES, progress):
        fit = selection.run(nx, as_count("max_nx", max_nx, least=1), focus, start)
        problem, point = _for_delivery(fit)
        errors, free_run = problem.run(point).errors, problem.run(problem.without_gain(point))
        simulation = scores_of(
            recording.y, free_run.errors, problem.frame, "simulation", labels["y_names"]
        )
        prediction = scores_of(recording.y, errors, problem.frame, "prediction", labels["y_names"])
        model, is_white = problem.model(point, labels), leaves_noise(problem, errors)
        doubts += _doubts(fit, free_run.growth >= GROWTH_LIMIT, simulation, prediction)

    # These are usual with measured data, so they are reported but not raised.
    notes = []
    if not is_white:
        notes.append(
            "The errors are more than noise: a higher nx, a basis or another scheduling signal "
            "may do better."
        )
    if fit.end.status == Status.MAX_STEPS:
        notes.append("The fit was still improving slowly when it was stopped; refine can go on.")
    if fit.end.status == Status.STALLED:
        notes.append(STALLED)
    return Identification(
        model=model,
        x0=np.asarray(problem.unscaled(point)[1]),
        choices=selection.choices,
        attempts=tuple(selection.attempts),
        orders=selection.orders,
        simulation=simulation,
        prediction=prediction,
        explains=is_white,
        warnings=(*doubts, *notes),
        _records=records,
        _structure=structure,
    ), doubts


def _for_delivery(fit: Fit) -> tuple[Problem, Point]:
    """The fit with its K, and with the zero state where the first record began if offsets allow."""
    problem, point = fit.problem, fit.point
    if problem.focus == "simulation":
        problem, point, gain_only = gain_problem(problem, point)
        point = fitted(problem, point, 20, free=gain_only, free_x0=False).point
    if problem.shifts:
        m, x0 = coordinates.shifted(problem.matrices(point), point.x0, point.x0[0])
        point = Point(packed(m), x0)
    return problem, point


def _doubts(fit: Fit, diverges: bool, simulation: Scores, prediction: Scores) -> list[str]:
    problem, largest = fit.problem, radius(fit.problem, fit.point)
    if diverges:
        doubts = [
            "The model is unstable along the recorded scheduling signal: it can predict, but its "
            "simulation diverges. That is right only for an unstable plant measured in closed loop."
        ]
    elif np.log(largest + 1e-300) * len(problem.recording) > GROWTH_LIMIT:
        doubts = [
            f"With p held still, the model has poles up to {largest:.4g} in size within the "
            "range seen. A simulation that dwells there diverges."
        ]
    else:
        doubts = []
    if problem.values < _FEW_VALUES * problem.parameters:
        doubts.append(
            f"There are only {problem.values:.0f} values for {problem.parameters} parameters, so "
            "the fit to the training data flatters the model."
        )
    judged = simulation if problem.recording.nu and not diverges else prediction
    return doubts + [
        f"Poor fit: the {judged.kind} of {name} reaches only {fit:.0f} % on the training data. "
        "It is mostly noise, or an input, a scheduling signal or states are missing."
        for name, fit in zip(judged.names, judged.fit, strict=True)
        if fit < (_POOR_FIT if judged is simulation else _POOR_FIT / 4)
    ]
