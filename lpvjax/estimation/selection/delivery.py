"""From the chosen fit to the result: its noise model, its scores and the choices made."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from lpvjax import progress
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.estimation.selection.candidates import Selection
from lpvjax.estimation.selection.doubts import doubts, notes
from lpvjax.estimation.selection.options import Attempt, Choice, Options, Start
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
from lpvjax.records.experiment import Experiment
from lpvjax.records.folds import FOLDS


def delivered(selection: Selection, experiment: Experiment, options: Options) -> Identification:
    progress.stage("the noise model", 3)
    fit = selection.fit
    if is_given := isinstance(options.x0, np.ndarray) and options.x0.any():
        fit = coordinates.starting_at(fit, options.x0)
    predictor = _with_noise(fit, selection, options)
    predictor = predictor if is_given else predictor.from_first_state()
    model = _with_limits(predictor.model(experiment), selection)

    problem, recording = predictor.problem, predictor.problem.recording
    errors = predictor.errors
    prediction = recording.scores(errors, "prediction", ~np.isnan(errors))
    simulation = recording.scores(fit.free_run.errors, "simulation")
    is_white = predictor.is_white
    raised = [*experiment.warnings, *doubts(selection, predictor, simulation, prediction)]
    losers = [c.fit for c in selection.field if c is not selection.best and np.isfinite(c.fit.nll)]
    rivals = selection.rivals[:FOLDS] if is_white else selection.rivals
    rival_models = functools.partial(plants, rivals, experiment)
    model = with_provenance(
        model,
        experiment.measured,
        fit.problem.focus,
        rival_models,
        is_white=is_white,
        restraint=fit.problem.restraint,
    )
    return Identification(
        model=model,
        x0=np.asarray(experiment.initial_states(model, problem.unscaled(predictor.point)[1])),
        choices=_choices(selection, problem, model, experiment, options),
        set_aside=experiment.set_aside,
        baselines=experiment.baselines,
        attempts=_attempts(selection),
        orders=selection.orders,
        simulation=simulation,
        prediction=prediction,
        explains=is_white,
        warnings=(*raised, *notes(selection, None if is_white else errors)),
        _experiment=experiment,
        expected=selection.expected,
        expected_time_invariant=selection.time_invariant,
        _rivals=Once(_predictors, losers, experiment),
        _raised=tuple(raised),
    )


def _with_limits(model: LPVSS, selection: Selection) -> LPVSS:
    """A model that only approximates the plant is not to be trusted far beyond its data."""
    has_p = selection.fit.problem.pull < math.inf
    return model._with_limits() if has_p and not selection.by_likelihood else model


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


def _predictors(fits: list[Fit], experiment: Experiment) -> tuple[LPVSS, ...]:
    predictors = (Predictor(fit.problem, fit.point, lags=None) for fit in fits)
    return tuple(predictor.from_first_state().model(experiment) for predictor in predictors)


def _attempts(selection: Selection) -> tuple[Attempt, ...]:
    def attempt(start: str, fit: Fit) -> Attempt:
        error = math.exp(min(fit.log_error - selection.best.fit.log_error, 50))
        return Attempt(start, fit.problem.focus, int(fit.end.steps), error)

    return tuple(attempt(candidate.start.value, candidate.fit) for candidate in selection.field)


def _choices(
    selection: Selection, delivered: Problem, model: LPVSS, experiment: Experiment, options: Options
) -> dict[str, Choice]:
    """With values that `identify` takes."""
    problem = selection.fit.problem
    offsets, structure = _structure(delivered)
    # A basis of the user's own is kept stable where p was, which certifies nothing.
    stable = None if isinstance(model.basis, FunctionBasis) else True
    is_at_rest = any(rest is not None for rest in experiment.rests)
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
        "robust": bool(experiment.set_aside) if options.robust is None else options.robust,
        "drift": experiment.baseline is not None if options.drift is None else options.drift,
        "error_lags": 0 if model.error_filter is None else len(model.error_filter),
    }
    reasons = dict.fromkeys(("x0", "robust", "drift"), "as the records show")
    reasons |= {"error_lags": "by BIC"} | selection.reasons
    reasons |= {name: "given" for name in values if getattr(options, name, None) is not None}
    reasons["structure"] = selection.reasons.get("structure", "the default")
    reasons |= {"offsets": "given"} if options.structure.keys() & {"b", "d"} else {}
    if options.delay == "auto" or (options.delay is None and any(model.input_delay)):
        reasons["delay"] = "as the records show"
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
