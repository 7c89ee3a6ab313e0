"""`identify`: from records to the best model, with every choice made from the data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lpvjax import progress as bar
from lpvjax.analysis.scores import Scores, score
from lpvjax.data.checks import as_count, as_number, check_choice, is_traced
from lpvjax.data.record import Data
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, warn
from lpvjax.estimation.pem.descent import GROWTH_LIMIT
from lpvjax.estimation.selection.candidates import Candidate
from lpvjax.estimation.selection.chain import Selection
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.selection.search import START_NAMES
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, fitted, gain_problem
from lpvjax.estimation.state_space.problem import FOCUSES, Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.refine import merged_labels
from lpvjax.estimation.state_space.structure import as_structure
from lpvjax.models.bases import Basis, as_basis
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Status
from lpvjax.numerics.recursion import use_parallel
from lpvjax.threads import single_threaded_blas

_POOR_FIT = 40.0  # percent
_FEW_VALUES = 5  # for each parameter


def identify(
    data: Data | Sequence[Data],
    nx: int | None = None,
    *,
    max_nx: int = 10,
    basis: Basis | Callable[[Any], Any] | None = None,
    focus: str | None = None,
    structure: Mapping[str, Any] | None = None,
    offsets: bool | None = None,
    ridge: float | None = None,
    start: LPVSS | str | None = None,
    parallel: bool | None = None,
    progress: bool | None = None,
) -> Identification:
    """The best LPV state-space model of a record, or of a list of records.

    Whatever is left at `None` is chosen from the data, and the result says how.

    Args:
        nx: the number of states. It is chosen up to `max_nx`.
        basis: `Polynomial`, `PiecewiseLinear` or a function of p, in which the model is affine.
        focus: the loss, "prediction" or "simulation".
        structure: for any of "A", "B", "C", "D", "K", "state_offset" and "output_offset", one of
            "varying", "constant" and "zero", or an array of its values with NaN where it is free.
        offsets: whether the model has all its offsets, or none.
        ridge: the weight of the squared parameters, in scaled units.
        start: "max", "lti" or "lpv" to use only that start, or a model of your own.
        parallel: whether recursions are parallel in time. By default they are on an accelerator.
        progress: whether to show a bar. By default a long fit does, on a terminal.
    """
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
    if basis is not None:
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
        problem, theta = _for_delivery(fit)
        free_run = problem.but(focus="simulation")
        simulation = _scores(free_run, free_run.without_gain(theta), labels)
        prediction = _scores(problem, theta, labels)
        model = problem.model(theta, labels)
        doubts += _doubts(Candidate("", fit), simulation, prediction)

    for doubt in doubts:
        warn(doubt)
    # These two are usual with measured data, so they are reported but not raised.
    if not selection.explains:
        doubts.append(
            "The errors are more than noise: a higher nx, a basis or another scheduling signal "
            "may do better."
        )
    if fit.end.status == Status.MAX_STEPS:
        doubts.append("The fit was still improving slowly when it was stopped; refine can go on.")
    return Identification(
        model=model,
        x0=problem.unscaled(theta)[1],
        choices=selection.choices,
        attempts=tuple(selection.attempts),
        orders=selection.orders,
        simulation=simulation,
        prediction=prediction,
        explains=selection.explains,
        warnings=tuple(doubts),
        _records=records,
        _structure=structure,
    )


def _for_delivery(fit: Fit) -> tuple[Problem, np.ndarray]:
    """The fit with its K, and with the zero state where the first record began if offsets allow."""
    problem, theta = fit.problem, fit.theta
    if problem.focus == "simulation":
        problem, theta, gain_only = gain_problem(problem, theta)
        theta = fitted(problem, theta, 20, free=gain_only).theta
    if problem.shifts:
        m, x0 = problem.layout.unpack(theta)
        theta = problem.layout.pack(*coordinates.shifted(m, x0, x0[0]))
    return problem, theta


def _scores(problem: Problem, theta: np.ndarray, labels: dict[str, Any]) -> Scores:
    y = np.concat([record.y for record in problem.recording.records])
    with np.errstate(all="ignore"):
        y_hat = y - problem.run(theta)[1] * problem.frame.y.size
    return score(y, y_hat, kind=problem.focus, names=labels["y_names"])


def _doubts(final: Candidate, simulation: Scores, prediction: Scores) -> list[str]:
    problem = final.fit.problem
    if final.diverges:
        doubts = [
            "The model is unstable along the recorded scheduling signal: it can predict, but its "
            "simulation diverges. That is right only for an unstable plant measured in closed loop."
        ]
    elif np.log(final.radius + 1e-300) * problem.recording.length > GROWTH_LIMIT:
        doubts = [
            f"With p held still, the model has poles up to {final.radius:.4g} in size within the "
            "range seen. A simulation that dwells there diverges."
        ]
    else:
        doubts = []
    if problem.values < _FEW_VALUES * problem.parameters:
        doubts.append(
            f"There are only {problem.values:.0f} values for {problem.parameters} parameters, so "
            "the fit to the training data flatters the model."
        )
    judged = simulation if problem.layout.nu and not final.diverges else prediction
    return doubts + [
        f"Poor fit: the {judged.kind} of {name} reaches only {fit:.0f} % on the training data. "
        "It is mostly noise, or an input, a scheduling signal or states are missing."
        for name, fit in zip(judged.names, judged.fit, strict=True)
        if fit < (_POOR_FIT if judged is simulation else _POOR_FIT / 4)
    ]
