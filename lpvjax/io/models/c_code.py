"""A model, a Kalman filter or a controller as C99, from the templates beside this file."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from lpvjax.control import filtering, law
from lpvjax.control.controller import Controller
from lpvjax.control.dynamics import linearised_output, linearised_step
from lpvjax.control.signals import LARGEST
from lpvjax.control.tracker import Tracker
from lpvjax.core.checks import is_traced
from lpvjax.core.errors import DataError
from lpvjax.io.models.c_text import literal, region_lines, render
from lpvjax.io.models.equations import Equations, Variable
from lpvjax.io.models.single_precision import check_controller, check_tracker, for_float
from lpvjax.io.models.statements import statements
from lpvjax.models.lpvss import matrices
from lpvjax.models.predictor import Sample
from lpvjax.models.stepping import p_memory


def model_texts(equations: Equations, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
    region = region_lines(equations.model)
    if precision == "float":
        equations = for_float(equations)
    model = equations.model
    delays = equations.lpvss.input_delay
    limits = equations.lpvss.p_limits
    F = equations.lpvss.error_filter
    fields = equations._asdict() | {
        "region_lines": region,
        "rest": np.asarray(model._rest),
        "p_memory": p_memory(model),
        "p_range": None if equations.lpvss.p_range is None else np.asarray(equations.lpvss.p_range),
        "lines": list(
            zip(itertools.accumulate(delays, initial=len(model._own_rest)), delays, strict=False)
        ),
        "p_limits": None if limits is None else np.asarray(limits),
        "F": None if F is None else np.asarray(F),
        "matrices": _needed_terms(equations),
        "variables": [_variable(equations, v, precision) for v in equations.functions.variables],
    }
    return render("model", fields, name, precision)


def _needed_terms(equations: Equations) -> dict[str, np.ndarray]:
    """Each matrix up to its last term that is not zero. D and the offsets may be left out whole."""
    needed = {}
    for name, M in matrices(equations.lpvss)._asdict().items():
        M = np.asarray(M)
        if M.size and (M.any() or name in "ABCK"):
            needed[name] = M[: 1 + np.flatnonzero(M.any(axis=(1, 2))).max(initial=0)]
    return needed


def _variable(equations: Equations, variable: Variable, precision: str) -> str:
    """Its expression in the step function."""
    signals = [
        f"s->p_past[{lag - 1}][{channel}]" if lag else f"p[{channel}]"
        for lag in equations.lpvss.p_lags
        for channel in range(equations.model.np)
    ]
    signal, centre, scale = variable
    text = signals[signal] if signal < len(signals) else f"learned[{signal - len(signals)}]"
    if equations.lpvss.p_limits is not None:
        low, high = np.asarray(equations.lpvss.p_limits)[:, signal % equations.lpvss.np]
        text = f"held({text}, {literal(precision, low)}, {literal(precision, high)})"
    if (centre, scale) != (0, 1):
        literal(precision, 1 / scale)  # refuses a scale that would round to zero
        shift = f"{'-' if centre >= 0 else '+'} {literal(precision, abs(centre))}"
        text = f"({text} {shift}) / {literal(precision, scale)}"
    if equations.functions.bounds:
        low, high = equations.functions.bounds
        text = f"held({text}, {literal(precision, low)}, {literal(precision, high)})"
    return text


def tracker_texts(tracker: Tracker, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
    region = region_lines(tracker.model)
    tracker = _on_host(tracker)
    f = tracker._filter
    dynamics = f.dynamics
    model = tracker.model
    if dynamics.is_continuous:
        raise DataError(
            "The integrator of a continuous GreyBox cannot be written as C. Write the equations "
            "in discrete time, or make the filter for model.frozen(p, x=, u=)."
        )
    if precision == "float":
        check_tracker(tracker)
    n = dynamics.size
    ny = model.ny
    known = {"u": model.nu + sum(delay > 0 for delay in dynamics.delays), "p": model.np}
    signals = known | {"y": ny}

    def region_fit(mean: Array, P: Array, *sample: Array) -> tuple[Array, ...]:
        return filtering.region_fit(f, mean, P.reshape(n, n), Sample(*sample))

    def with_guess(z: Array, P: Array, p: Array, deviation: Array) -> tuple[Array, ...]:
        return filtering.with_guess(dynamics, z, P.reshape(n, n), p, deviation)

    def first(z: Array, *sample: Array) -> tuple[Array]:
        return (filtering.first_z(f, z, Sample(*sample)),)

    def judge(ratio: Array, *vectors: Array) -> tuple[Array, ...]:
        widening, y, y_hat, y_variance, is_possible = vectors
        verdict = filtering.judge_readings(
            f, ratio[0], widening, y, y_hat, y_variance, is_possible != 0
        )
        return filtering.variance_growth(ratio[0]), *verdict

    def correct(z: Array, change: Array) -> tuple[Array]:
        return (filtering.apply_correction(f, z, change),)

    def report(growth: Array, z: Array, z_variance: Array, p: Array) -> tuple[Array, ...]:
        return filtering.reported_p(f, growth[0], z, z_variance, p)

    code = functools.partial(statements, precision=precision)
    output = functools.partial(linearised_output, dynamics)
    step = functools.partial(linearised_step, dynamics)
    judged = dict.fromkeys(["s->widening", "y", "found->y_hat", "y_variance", "is_possible"], ny)
    verdict = ["growth", "found->left_out", "found->y_deviation", "ratio", "s->widening"]
    moments = {"growth": 1, "z": n, "z_variance": n, "p": model.np}
    fields = {
        "model": model,
        "region_lines": region,
        "tracked": tracker.tracked,
        "states": len(model._rest),
        "size": n,
        "f": f,
        "waiting": sum(dynamics.delays),
        "lines": [
            (channel, sum(dynamics.delays[:channel]), delay)
            for channel, delay in enumerate(dynamics.delays)
            if delay
        ],
        "usual": tracker._usual._asdict(),
        "largest": literal(precision, LARGEST),
        "lost": literal(precision, filtering.LOST),
        "output": code(output, {"z": n} | known, ["y_hat", "H"]),
        "transition": code(step, {"z_and_e": n + ny} | known, ["next", "F"]),
        "first": code(first, {"z": n} | signals, ["z"]),
        "judge": code(judge, {"ratio": 1} | judged, verdict),
        "correct": code(correct, {"z": n, "change": n + ny}, ["z_and_e"]),
        "report": code(report, moments, ["found->p", "found->p_deviation"]),
    }
    if tracker.tracked:
        gaussian = {"mean": n, "P": n * n}
        guess = {"guessed": model.np, "s->guess_deviation": len(tracker.tracked)}
        fields["guess"] = code(with_guess, {"z": n, "P": n * n} | guess, ["z", "P"])
        fields["region_fit"] = code(
            region_fit, gaussian | signals, ["misses", "costs", "of_guesses"]
        )
    return render("tracker", fields, name, precision)


def controller_texts(controller: Controller, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
    region = region_lines(controller.model)
    controller = _on_host(controller)
    model = controller.model
    if precision == "float":
        check_controller(controller)
    control = controller._law
    fresh = law.fresh(control, np.full(len(control.controlled), np.nan))
    arrays = fresh._fields[:-2]
    state = {f"s->{field}": np.size(getattr(fresh, field)) for field in arrays}

    def code(equations: Callable[..., tuple], signals: dict[str, int], results: list[str]) -> str:
        """Of a function of the state and the signals. It writes the state's arrays first."""

        def on_vectors(*vectors: Array) -> tuple:
            own = dict(zip(arrays, vectors, strict=False))
            own["p_past"] = own["p_past"].reshape(fresh.p_past.shape)
            after, *others = equations(fresh._replace(**own), *vectors[len(arrays) :])
            return *after[: len(arrays)], *others

        return statements(on_vectors, state | signals, [*state, *results], precision)

    def screen(before: law.ControllerState, *signals: Array) -> tuple:
        after, y = law.screen_signals(before, *signals)
        return after, y, after.had_bad_value

    def check(after: law.ControllerState, last_u: Array) -> tuple:
        after = law.if_finite(control, after, after._replace(u=last_u))
        return after, after.started

    y = {"y": model.ny}
    given = {"reference": model.ny, "p": model.np, "y": model.ny, "d": len(fresh.d)}
    fields = {
        "model": model,
        "region_lines": region,
        "certificate": controller.certificate,
        "limits": control.limits,
        "states": state["s->x"],
        "past": state["s->p_past"],
        "set_names": controller.u_names,
        "disturbances": controller.disturbances,
        "middle": [literal(precision, value) for value in fresh.p],
        "usual_d": [literal(precision, value) for value in fresh.d],
        "screen": code(screen, given, ["y", "is_bad"]),
        "begin": code(lambda *pair: (law.begin(control, *pair),), y, []),
        "advance": code(lambda *pair: (law.advance(control, *pair),), y, []),
        "check": code(check, {"last_u": len(fresh.u)}, ["is_finite"]),
    }
    return render("controller", fields, name, precision)


def _on_host(tree: Any) -> Any:
    if is_traced(tree):
        raise DataError(f"A {type(tree).__name__} cannot be exported inside jit, grad or vmap.")
    return jax.device_get(tree)
