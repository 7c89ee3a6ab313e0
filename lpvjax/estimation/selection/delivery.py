"""From the chosen fit to the result: its K, its scores, its warnings and the choices made."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from lpvjax.estimation.selection.candidates import leaves_noise, leaves_pattern
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.doubts import doubts, notes
from lpvjax.estimation.selection.options import GIVEN, Choice, Options
from lpvjax.estimation.selection.preparation import Preparation
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.gain import with_gain, with_stable_predictor
from lpvjax.estimation.state_space.problem import Problem, scores_of
from lpvjax.estimation.state_space.refine import merged_labels
from lpvjax.estimation.state_space.structure import (
    OFFSETS,
    PUBLIC_NAMES,
)
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.vectors import packed

# What is reported for a ridge that is not one number. Passed back, each stands for the default.
TunedRidge = Literal["a weight for each term", "a weight for each loss"]
BY_TERM, BY_LOSS = "a weight for each term", "a weight for each loss"


def delivered(selection: Selection, state: Preparation) -> tuple[Identification, list[str]]:
    """The result, and the warnings to raise: those about the data, and the model's own."""
    options, experiment = state.options, state.experiment
    if is_given := isinstance(options.x0, np.ndarray) and options.x0.any():
        selection = dataclasses.replace(
            selection, fit=coordinates.starting_at(selection.fit, options.x0)
        )
    fit, recording = selection.fit, selection.fit.problem.recording
    if fit.problem.focus == "simulation":
        problem, point = with_gain(fit)
    elif "K" not in options.structure or np.isnan(fit.problem.held.K[0]).all():
        problem, point = with_stable_predictor(fit)
    else:
        problem, point = fit.problem, fit.point
    if problem.shifts and not is_given:  # the zero state is then where the first record began
        m, x0 = coordinates.shifted(problem.matrices(point), point.x0, point.x0[0])
        point = Point(packed(m), x0)

    first, start = experiment.records[0], options.start
    labels = merged_labels(start, first) if isinstance(start, LPVSS) else first.labels
    simulation = scores_of(
        recording.y, fit.free_run.errors, problem.frame, "simulation", labels["y_names"]
    )
    errors = problem.run(point).errors
    prediction = scores_of(recording.y, errors, problem.frame, "prediction", labels["y_names"])
    is_white = leaves_noise(problem, errors)
    raised = [*state.warnings, *doubts(selection, problem, point, simulation, prediction)]
    model = experiment.model(problem, point, labels)
    lengths = np.cumsum([len(record) for record in experiment.records])[:-1]
    result = Identification(
        model=model,
        x0=np.asarray(experiment.initial_states(model, problem.unscaled(point)[1])),
        choices=_choices(selection, problem, options) | _findings(state),
        set_aside=state.set_aside,
        baselines=None if state.baseline is None else tuple(np.split(state.baseline, lengths)),
        attempts=selection.attempts,
        orders=selection.orders,
        simulation=simulation,
        prediction=prediction,
        explains=is_white,
        warnings=(*raised, *notes(selection, not is_white and leaves_pattern(problem, errors))),
        _experiment=experiment,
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
    ridge: float | str = BY_LOSS if selection.by_holdout else BY_TERM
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


def _findings(state: Preparation) -> dict[str, Choice]:
    """The choices that concern the records."""
    options, experiment = state.options, state.experiment
    at_rest = any(rest is not None for rest in experiment.rests)
    found = {
        "delay": Choice(
            experiment.delays.input_delay,
            "the default" if options.delay is None else "by the one-step errors",
        ),
        "p_lags": Choice(experiment.delays.p_lags, "the default"),
        "x0": Choice("rest", "the outputs lie flat before the first of a few steps")
        if at_rest
        else Choice("free", "fitted for each record"),
        "robust": Choice(True, "some samples are faulty")
        if state.set_aside
        else Choice(False, "no sample stands out"),
        "drift": Choice(False, "the data show none")
        if state.baseline is None
        else Choice(True, "the data show it"),
    }
    given = {name: getattr(options, name) for name in found}
    return {
        name: choice
        if given[name] is None or str(given[name]) == "auto"
        else Choice(given[name], GIVEN)
        for name, choice in found.items()
    }
