"""A Kalman filter or a controller as C99. The templates get their equations from the JAX code."""

import functools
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
from lpvjax.data.checks import is_traced
from lpvjax.errors import DataError
from lpvjax.io.models.c_text import literal, region_lines, rendered
from lpvjax.io.models.float_trials import check_controller, check_tracker
from lpvjax.io.models.statements import statements
from lpvjax.models.predictor import Sample


def tracker_texts(tracker: Tracker, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
    region = region_lines(tracker.model)
    tracker = _on_host(tracker)
    f = tracker._filter
    dynamics, model = f.dynamics, tracker.model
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
        verdict = filtering.judged(f, ratio[0], widening, y, y_hat, y_variance, is_possible != 0)
        return filtering.variance_growth(ratio[0]), *verdict

    def correct(z: Array, change: Array) -> tuple[Array]:
        return (filtering.corrected(f, z, change),)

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
    return rendered("tracker", fields, name, precision)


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
        after, y = law.screened(before, *signals)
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
        "begin": code(lambda *pair: (law.begun(control, *pair),), y, []),
        "advance": code(lambda *pair: (law.advanced(control, *pair),), y, []),
        "check": code(check, {"last_u": len(fresh.u)}, ["is_finite"]),
    }
    return rendered("controller", fields, name, precision)


def _on_host(tree: Any) -> Any:
    if is_traced(tree):
        raise DataError(f"A {type(tree).__name__} cannot be exported inside jit, grad or vmap.")
    return jax.device_get(tree)
