"""From the chosen fit to the result: its noise model, its scores and the choices made."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lpvjax import progress
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.doubts import doubts, notes
from lpvjax.estimation.selection.options import Attempt, Choice, Options, Start
from lpvjax.estimation.selection.preparation import Preparation
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.noise import (
    Predictor,
    plants,
    with_noise_model,
    with_stable_predictor,
)
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import OFFSETS, PUBLIC_NAMES, has_entries, is_zero
from lpvjax.lazy import Once
from lpvjax.models.bases import FunctionBasis
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.vectors import packed
from lpvjax.records.experiment import Experiment


def delivered(selection: Selection, state: Preparation) -> tuple[Identification, list[str]]:
    """The result, and the warnings to raise: those about the data, and the model's own."""
    progress.stage("the noise model", 3)
    options, experiment = state.options, state.experiment
    fit = selection.fit
    if is_given := isinstance(options.x0, np.ndarray) and options.x0.any():
        fit = coordinates.starting_at(fit, options.x0)
    predictor = _with_noise(fit, selection, options)
    predictor = predictor if is_given else _from_first_state(predictor)
    model = predictor.model(experiment)

    problem, recording = predictor.problem, predictor.problem.recording
    errors = predictor.errors
    prediction = recording.scores(errors, "prediction", ~np.isnan(errors))
    simulation = recording.scores(fit.free_run.errors, "simulation")
    is_white = predictor.is_white
    raised = [*experiment.warnings, *doubts(selection, predictor, simulation, prediction)]
    losers = [c.fit for c in selection.field if c is not selection.best and np.isfinite(c.fit.nll)]
    # Where only noise is left, the losers are simply wrong.
    doubted = [] if is_white or selection.by_likelihood else losers
    rivals = functools.partial(_band_rivals, selection.folds, doubted, experiment)
    model = with_provenance(
        model, experiment.measured, fit.problem.focus, rivals, is_white=is_white
    )
    result = Identification(
        model=model,
        x0=np.asarray(experiment.initial_states(model, problem.unscaled(predictor.point)[1])),
        choices=_choices(selection, problem, model, state),
        set_aside=experiment.set_aside,
        baselines=experiment.baselines,
        attempts=_attempts(selection),
        orders=selection.orders,
        simulation=simulation,
        prediction=prediction,
        explains=is_white,
        warnings=(*raised, *notes(selection, None if is_white else errors)),
        _experiment=experiment,
        _expected=selection.expected,
        _time_invariant=selection.time_invariant,
        _rivals=Once(_predictors, losers, experiment),
    )
    return result, raised


def _with_noise(fit: Fit, selection: Selection, options: Options) -> Predictor:
    """With K held at zero by the user, the model is one of output errors, and has no filter."""
    lags = options.error_lags
    if lags is None and is_zero(options.structure, "K"):
        lags = 0
    if selection.best.start == Start.UNREFINED:  # K would need a descent
        fit = dataclasses.replace(fit, problem=fit.problem.holding(K="zero"))
    is_held = "K" in options.structure and not np.isnan(fit.problem.held.K[0]).all()
    if fit.problem.focus == "prediction" and not is_held:
        fit = with_stable_predictor(fit)
    field = [] if selection.by_likelihood else [candidate.fit for candidate in selection.field]
    return with_noise_model(fit, lags, field=field)


def _from_first_state(predictor: Predictor) -> Predictor:
    """Where the offsets allow it, the zero state is that in which the first record began."""
    problem, point = predictor.problem, predictor.point
    if not problem.shifts:
        return predictor
    m, x0 = coordinates.shifted(problem.matrices(point), point.x0, point.x0[0])
    return dataclasses.replace(predictor, point=Point(packed(m), x0))


def _predictors(fits: list[Fit], experiment: Experiment) -> tuple[LPVSS, ...]:
    predictors = (Predictor(fit.problem, fit.point, lags=None) for fit in fits)
    return tuple(_from_first_state(predictor).model(experiment) for predictor in predictors)


def _band_rivals(
    folds: Callable[[], list[Fit]], losers: list[Fit], experiment: Experiment
) -> list[LPVSS]:
    return plants(folds() + losers, experiment)


def _attempts(selection: Selection) -> tuple[Attempt, ...]:
    def attempt(start: str, fit: Fit) -> Attempt:
        error = math.exp(min(fit.log_error - selection.best.fit.log_error, 50))
        return Attempt(start, fit.problem.focus, int(fit.end.steps), error)

    return tuple(attempt(candidate.start.value, candidate.fit) for candidate in selection.field)


def _choices(
    selection: Selection, delivered: Problem, model: LPVSS, state: Preparation
) -> dict[str, Choice]:
    """With values that `identify` takes."""
    problem, options = selection.fit.problem, state.options
    offsets, structure = _structure(delivered)
    # A basis of the user's own is kept stable where p was, which certifies nothing.
    stable = None if isinstance(model.basis, FunctionBasis) else True
    is_at_rest = any(rest is not None for rest in state.experiment.rests)
    values = {
        "nx": problem.nx,
        "start": selection.best.start.value,
        "focus": problem.focus,
        "window": options.window or 0,
        "basis": model.basis,
        "pull": problem.pull,
        "stable": stable if problem.barrier else bool(options.stable),
        "offsets": offsets,
        "structure": structure,
        "ridge": options.ridge,
        "delay": model.input_delay,
        "p_lags": model.p_lags,
        "x0": options.x0 if options.x0 is not None else "rest" if is_at_rest else "free",
        "robust": bool(state.experiment.set_aside) if options.robust is None else options.robust,
        "drift": state.experiment.baseline is not None if options.drift is None else options.drift,
        "error_lags": 0 if model.error_filter is None else len(model.error_filter),
    }
    reasons = dict.fromkeys(("x0", "robust", "drift"), "as the records show")
    reasons |= {"error_lags": "by BIC"} | selection.reasons
    reasons |= {name: "given" for name in values if getattr(options, name, None) is not None}
    reasons["structure"] = selection.reasons.get("structure", "the default")
    reasons |= {"offsets": "given"} if options.structure.keys() & {"b", "d"} else {}
    reasons |= {"delay": "by the one-step errors"} if options.delay == "auto" else {}
    return {name: Choice(value, reasons.get(name, "the default")) for name, value in values.items()}


def _structure(problem: Problem) -> tuple[str, dict[str, Any]]:
    """The values of `offsets` and `structure`."""
    rules = problem.structure
    unruled = "varying" if problem.recording.terms > 1 and problem.pull < math.inf else "constant"
    structure: dict[str, Any] = {name: rules.get(name, unruled) for name in "ABCDK"}
    own = {name: rules.get(name, "varying") for name in "bd"}
    if not has_entries(own) and own in OFFSETS.values():
        return next(level for level, same in OFFSETS.items() if own == same), structure
    for name, rule in own.items():
        structure[PUBLIC_NAMES[name]] = rule if isinstance(rule, str) else rule[..., 0]
    return "some", structure
