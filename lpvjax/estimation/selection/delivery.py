"""From the chosen fit to the result: its noise model, its scores and the choices made."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import either, option
from lpvjax.core.threads import Once
from lpvjax.data.scores import Scores
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.pem.reliability import is_poor, poor_fits, with_provenance
from lpvjax.estimation.selection.candidates import Selection
from lpvjax.estimation.selection.options import Attempt, Choice, Options, Start
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.noise import (
    Predictor,
    plants,
    residuals,
    with_noise_model,
    with_stable_predictor,
)
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.refine import stall_message
from lpvjax.estimation.state_space.structure import OFFSETS, PUBLIC_NAMES, has_entries, is_zero
from lpvjax.models.bases import FunctionBasis
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Status
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import FOLDS

_FEW = 5  # values for each parameter

# A gap between the training and the held-out fit is large from this many points on, if it also
# makes the error half as large again.
_LARGE_GAP = 10.0


def doubts(
    selection: Selection, delivered: Predictor, simulation: Scores, prediction: Scores
) -> Iterator[str]:
    """Those that are raised as warnings."""
    fitted = selection.fit.problem
    problem = delivered.problem
    samples = len(problem.recording)
    diverges = selection.fit.diverges
    poles = problem.radius(delivered.point)
    predictor = problem.radius(delivered.point, predictor=True)
    if diverges:
        yield (
            "The model is unstable along the recorded scheduling signal: it can predict, but its "
            "simulation diverges. That is right only for an unstable plant measured in closed loop."
        )
    elif poles > np.exp(GROWTH_LIMIT / samples):
        yield (
            f"With p held still, the model has poles up to {poles:.4g} in size within the range "
            "seen. A simulation that dwells there diverges; "
            f"{option('stable', True)} rules that out."
        )
    elif predictor > np.exp(GROWTH_LIMIT / samples):
        yield (
            f"With p held still, the predictor has poles up to {predictor:.4g} in size within the "
            "range seen. A prediction that dwells there diverges; "
            f"{option('structure', {'K': 'zero'})} rules that out."
        )
    if fitted.values < _FEW * fitted.parameters:
        yield (
            f"There are only {fitted.values} values for {fitted.parameters} parameters, so the "
            "fit to the training data flatters the model."
        )
    judged = simulation if problem.recording.nu and not diverges else prediction
    yield from poor_fits(
        judged, "It is mostly noise, or an input, a scheduling signal or states are missing."
    )
    yield from _gaps(judged, selection.expected)


def _gaps(training: Scores, expected: Scores) -> Iterator[str]:
    """A sentence on each output that fits well, but only where the fit has seen it."""
    gap = np.asarray(training.fit - expected.fit)
    is_large = (gap > _LARGE_GAP) & (gap > (100 - training.fit) / 2)
    for k in np.flatnonzero(is_large & ~is_poor(training)):
        yield (
            f"The fit of {training.names[k]} is {training.fit[k]:.0f} % on the training data, but "
            f"{expected.fit[k]:.0f} % on samples that the fit did not see. Measure for longer "
            "and along other paths of p."
        )


def notes(selection: Selection, errors: np.ndarray | None) -> Iterator[str]:
    """Those that are usual with measured data, and so are reported but not raised.

    `errors` are the innovations if they are not white. Rounding passes the tests here.
    """
    r = selection.fit.problem.recording
    if errors is not None:
        names = r.records[0].y_names, r.records[0].u_names, ["μ"] * (r.terms - 1)
        if not all(test.passed for test in residuals(r, errors).tests(*names).values()):
            yield "The errors are more than noise, so the model is an approximation."
    status = selection.fit.end.status
    if status == Status.MAX_STEPS and selection.by_likelihood:
        way = either("refine", "--start with its file")
        yield f"The fit was still improving slowly when it was stopped; {way} can go on."
    if status == Status.STALLED and not selection.fit.problem.barrier:
        yield stall_message()


def make_result(selection: Selection, experiment: Experiment, options: Options) -> Identification:
    progress.stage("the noise model", 3)
    fit = selection.fit
    is_given = isinstance(options.x0, np.ndarray) and options.x0.any()
    if is_given:
        fit = coordinates.starting_at(fit, np.asarray(options.x0))
    predictor = _with_noise(fit, selection, options)
    predictor = predictor if is_given else predictor.from_first_state()
    model = _with_limits(predictor.model(experiment), selection)

    problem = predictor.problem
    recording = predictor.problem.recording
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
