"""A Kalman filter or a controller as C99. The templates get their equations from the JAX code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.control import filtering, law
from lpvjax.control.controller import Controller
from lpvjax.control.dynamics import linearised_output, linearised_step
from lpvjax.control.tracker import Tracker
from lpvjax.data.checks import is_traced
from lpvjax.errors import DataError
from lpvjax.io.models.c_text import rendered
from lpvjax.io.models.float_trials import check_controller, check_tracker
from lpvjax.io.models.statements import statements
from lpvjax.models.predictor import Sample


def tracker_texts(tracker: Tracker, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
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
    n, ny = dynamics.size, model.ny
    known = {"u": model.nu, "p": model.np}
    signals = known | {"y": ny}

    def score(mean: Array, P: Array, *sample: Array) -> tuple[Array]:
        return (filtering.region_score(f, mean, P.reshape(n, n), Sample(*sample)),)

    def first(z: Array, *sample: Array) -> tuple[Array]:
        return (filtering.first_z(f, z, Sample(*sample)),)

    def report(
        ratio: Array, z: Array, z_variance: Array, y_hat: Array, y_variance: Array, *sample: Array
    ) -> tuple[Array, ...]:
        return filtering.reported(f, ratio[0], z, z_variance, y_hat, y_variance, Sample(*sample))

    code = functools.partial(statements, precision=precision)
    output = functools.partial(linearised_output, dynamics)
    step = functools.partial(linearised_step, dynamics)
    moments = {"z": n, "z_variance": n, "y_hat": ny, "y_variance": ny}
    found = ["ratio", "found->y_deviation", "found->p", "found->p_deviation"]
    fields = {
        "model": model,
        "tracked": tracker.tracked,
        "states": dynamics.states,
        "size": n,
        "f": f,
        "output": code(output, {"z": n} | known, ["y_hat", "H"]),
        "transition": code(step, {"z_and_e": n + ny} | known, ["next", "F"]),
        "first": code(first, {"z": n} | signals, ["z"]),
        "report": code(report, {"ratio": 1} | moments | signals, found),
    }
    if tracker.tracked:
        fields["score"] = code(score, {"mean": n, "P": n * n} | signals, ["score"])
    return rendered("tracker", fields, name, precision)


def controller_texts(controller: Controller, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
    controller = _on_host(controller)
    model = controller.model
    if precision == "float":
        check_controller(controller)
    fresh = law.fresh(model, np.zeros(model.nu))
    state = {f"s->{field}": np.size(getattr(fresh, field)) for field in fresh._fields[:-1]}
    inputs = state | {"reference": model.ny, "p": model.np, "y": model.ny}

    def code(equations: Callable[..., law.ControllerState]) -> str:
        def on_vectors(x: Array, w: Array, u: Array, past: Array, *signals: Array) -> tuple:
            past = past.reshape(fresh.p_past.shape)
            before = law.ControllerState(x, w, u, past, jnp.asarray(True))
            return equations(controller._law, before, *signals)[:-1]

        return statements(on_vectors, inputs, list(state), precision)

    fields = {
        "model": model,
        "certificate": controller.certificate,
        "limits": controller._law.limits,
        "states": state["s->x"],
        "past": state["s->p_past"],
        "begin": code(law.begun),
        "advance": code(law.advanced),
    }
    return rendered("controller", fields, name, precision)


def _on_host(tree: Any) -> Any:
    if is_traced(tree):
        raise DataError(f"A {type(tree).__name__} cannot be exported inside jit, grad or vmap.")
    return jax.device_get(tree)
