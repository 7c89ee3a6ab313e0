"""`identify`: from records to the best model, with every choice made from the data."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array

from lpvjax import progress as bar
from lpvjax.analysis.stability import stability
from lpvjax.annotations import ArrayLike, Focus
from lpvjax.data.checks import as_count, as_number, check_choice, is_traced
from lpvjax.data.record import Data
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, FitError, warn
from lpvjax.estimation.selection.basis import select_with_basis
from lpvjax.estimation.selection.candidates import leaves_noise
from lpvjax.estimation.selection.chain import STAGES, select
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.doubts import doubts, notes
from lpvjax.estimation.selection.options import BUDGETS, GIVEN, Choice, Effort, Options
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.selection.routes import ROUTES
from lpvjax.estimation.selection.search import as_start
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.gain import with_gain, with_stable_predictor
from lpvjax.estimation.state_space.problem import FOCUSES, Problem, scores_of
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.refine import merged_labels
from lpvjax.estimation.state_space.structure import (
    OFFSETS,
    PUBLIC_NAMES,
    Offsets,
    Rules,
    as_structure,
    has_entries,
)
from lpvjax.models.bases import Basis, as_basis
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import enclosure
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.recursion import use_parallel
from lpvjax.numerics.vectors import packed
from lpvjax.threads import single_threaded_blas

# What is reported for a ridge that is not one number. Passed back, each stands for the default.
TunedRidge = Literal["a weight for each term", "a weight for each loss"]
_BY_TERM, _BY_LOSS = "a weight for each term", "a weight for each loss"


def identify(
    data: Data | Sequence[Data],
    nx: int | None = None,
    *,
    max_nx: int = 10,
    basis: Basis | Callable[[Array], ArrayLike] | Literal["auto"] | None = None,
    focus: Focus | None = None,
    structure: Rules | None = None,
    offsets: bool | Offsets | None = None,
    ridge: float | TunedRidge | None = None,
    start: LPVSS | str | None = None,
    parallel: bool | None = None,
    progress: bool | None = None,
    effort: Effort = "normal",
    stable: bool | None = None,
    pull: float | None = None,
    window: int | None = None,
) -> Identification:
    """The best LPV state-space model of a record, or of a list of records.

    Whatever is left at `None` is chosen from the data. The result's `choices` say how, and each of
    their values can be passed back as the argument of the same name.

    Args:
        data: a record, or a list of them.
        nx: the number of states.
        max_nx: the most states to try, if `nx` is chosen.
        basis: `Polynomial`, `PiecewiseLinear` or a function of p, in which the model is affine.
            "auto" chooses one for each signal, and drops the signals that do not help.
        focus: the loss, "prediction" or "simulation".
        structure: for any of "A", "B", "C", "D", "K", "state_offset" and "output_offset", one of
            "varying", "constant" and "zero", or an array of its values with NaN where it is free.
        offsets: whether the model has all its offsets, or none; or "output" for a constant on y.
        ridge: the weight of the squared parameters, in scaled units.
        start: "max", "lti" or "lpv" to use only that start, or a model of your own.
        parallel: whether recursions are parallel in time. By default they are on an accelerator.
        progress: whether to show a bar. By default a long fit does, on a terminal.
        effort: how wide the search is. "thorough" also chooses the basis, unless one is given.
        stable: true for a model that is certified over the range of p; false to impose nothing.
        pull: a further ridge on the dependence on p, in multiples of the first. Infinity gives a
            time-invariant model.
        window: the length of the free runs of a simulation loss, or 0 for whole records.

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
    if is_traced(data, jax.device_put(0)):
        raise DataError("identify chooses as it goes and cannot be traced. Use Chain or refine.")
    records, found = screen(start._records(data) if isinstance(start, LPVSS) else data)
    nx = None if nx is None else as_count("nx", nx, least=1)
    check_choice("focus", focus, (None, *FOCUSES))
    check_choice("effort", effort, BUDGETS)
    check_choice("stable", stable, (None, True, False))
    is_auto = basis == "auto" if isinstance(basis, str) else basis is None and effort == "thorough"
    given = None if is_auto else as_basis(basis)  # type: ignore[arg-type]
    if isinstance(start, LPVSS):
        if (
            nx not in (None, start.nx)
            or (basis is not None and given != start.basis)
            or (is_auto and basis)
        ):
            raise DataError(
                f"The start sets nx = {start.nx} and the basis. Leave nx and basis out."
            )
        nx, given, is_auto = start.nx, start.basis, False
    elif given is not None:
        if not records[0].np:
            raise DataError(
                "A scheduling basis needs a scheduling signal, but the record has no p."
            )
        given = given.placed(np.concat([record.p for record in records]))
    is_tuned = ridge is None or (isinstance(ridge, str) and ridge in (_BY_TERM, _BY_LOSS))
    options = Options(
        nx=nx,
        max_nx=as_count("max_nx", max_nx, least=1),
        effort=effort,
        focus=focus,
        window=None if window is None else as_count("window", window, least=0),
        structure=as_structure(structure, offsets),
        ridge=None if is_tuned else float(as_number("ridge", ridge)),  # type: ignore[arg-type]
        pull=pull if pull in (None, math.inf) else float(as_number("pull", pull)),  # type: ignore[arg-type]
        stable=stable,
        start=start if isinstance(start, LPVSS | None) or str(start) in ROUTES else as_start(start),
    )
    if options.window and focus == "prediction":
        raise DataError(
            'A window is for the simulation loss: leave it out with focus="prediction".'
        )
    recording = Recording(records, given, parallel=use_parallel(parallel))
    if stable:
        _check_certifiable(recording)
    is_auto = is_auto and bool(records[0].np) and not has_entries(options.structure)
    with single_threaded_blas(), bar.shown("identify", STAGES, progress):
        selection = (select_with_basis if is_auto else select)(recording, options)
        bar.stage("noise model", 2)
        result, raised = delivered(selection, options, found)
    if stable and (proof := stability(result.model)).status != "certified":
        raise FitError(f"The entries that are held allow no certificate. {proof.reason}")
    for doubt in raised:
        warn(doubt)
    return result


def _check_certifiable(recording: Recording) -> None:
    try:
        enclosure(recording.basis, np.array([recording.p.min(axis=0), recording.p.max(axis=0)]))
    except DataError as error:
        raise DataError(f"stable=True needs a model that can be certified. {error}") from error


def delivered(
    selection: Selection, options: Options, found: Sequence[str] = ()
) -> tuple[Identification, list[str]]:
    """The result, and the warnings to raise: those `found` so far, and the model's own."""
    fit, recording = selection.fit, selection.fit.problem.recording
    if fit.problem.focus == "simulation":
        problem, point = with_gain(fit)
    elif "K" not in options.structure or np.isnan(fit.problem.held.K[0]).all():
        problem, point = with_stable_predictor(fit)
    else:
        problem, point = fit.problem, fit.point
    if problem.shifts:  # the zero state is then where the first record began
        m, x0 = coordinates.shifted(problem.matrices(point), point.x0, point.x0[0])
        point = Point(packed(m), x0)

    first, start = recording.records[0], options.start
    labels = merged_labels(start, first) if isinstance(start, LPVSS) else first.labels
    errors = problem.run(point).errors
    simulation = scores_of(
        recording.y, fit.free_run.errors, problem.frame, "simulation", labels["y_names"]
    )
    prediction = scores_of(recording.y, errors, problem.frame, "prediction", labels["y_names"])
    is_white = leaves_noise(problem, errors)
    raised = [*found, *doubts(selection, problem, point, simulation, prediction)]
    result = Identification(
        model=problem.model(point, labels),
        x0=np.asarray(problem.unscaled(point)[1]),
        choices=_choices(selection, problem, options),
        attempts=selection.attempts,
        orders=selection.orders,
        simulation=simulation,
        prediction=prediction,
        explains=is_white,
        warnings=(*raised, *notes(selection, is_white)),
        _records=recording.records,
        _expected=selection.expected,
        _time_invariant=selection.time_invariant,
    )
    return result, raised


def _choices(selection: Selection, delivered: Problem, options: Options) -> dict[str, Choice]:
    """With values that `identify` takes."""
    problem, rules = selection.fit.problem, delivered.structure
    unruled = "varying" if problem.recording.terms > 1 and problem.pull < math.inf else "constant"
    structure: dict[str, Any] = {name: rules.get(name, unruled) for name in "ABCDK"}
    own = {name: rules.get(name, "varying") for name in "bd"}
    offsets = next((level for level, same in OFFSETS.items() if str(own) == str(same)), "some")
    if offsets == "some":
        structure |= {
            PUBLIC_NAMES[n]: r if isinstance(r, str) else r[..., 0] for n, r in own.items()
        }
    ridge: float | str = _BY_LOSS if selection.by_holdout else _BY_TERM
    values = {
        "nx": problem.nx,
        "start": selection.start,
        "focus": problem.focus,
        "window": selection.window,
        "basis": problem.recording.basis,
        "pull": problem.pull,
        "stable": bool(problem.barrier),
        "offsets": offsets,
        "structure": structure,
        "ridge": ridge if options.ridge is None else options.ridge,
    }
    given = {name for name in values if getattr(options, name, None) is not None} - {"structure"}
    given |= {"offsets"} if options.structure.keys() & {"b", "d"} else set()
    return {
        name: Choice(value, GIVEN if name in given else selection.reasons.get(name, "the default"))
        for name, value in values.items()
    }
