"""Whether a Kalman filter or a controller survives C's float, by a run in both precisions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lpvjax.control import tracking
from lpvjax.control.closed_loop import Scenario, closed_loop
from lpvjax.control.controller import Controller
from lpvjax.control.tracker import Tracker
from lpvjax.errors import DataError
from lpvjax.models.predictor import Sample
from lpvjax.threads import enable_x64

# The most that float may move an estimate, in its own deviations.
_FILTER_TOLERANCE = 0.1

# The most that it may move an output of the loop, as a share of that output's span.
_LOOP_TOLERANCE = 1e-3

_JUMPS = 8
_LONGEST_HOLD = 20_000


def float_error(tracker: Tracker) -> float:
    """Along a part of the training data. A filter from a file has that figure in their place."""
    if not isinstance(tracker._example, Sample):
        return float(tracker._example)
    arguments = tracker._filter, tracker._fresh, tracker._example, False
    (_, exact), (_, rounded) = _in_both(tracking.tracked, *arguments)
    tracked = list(tracker._dynamics.tracked)
    errors = np.c_[rounded.y_hat - exact.y_hat, (rounded.p - exact.p)[:, tracked]]
    error = abs(errors / np.c_[exact.y_deviation, exact.p_deviation[:, tracked]]).max()
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def check_tracker(tracker: Tracker) -> None:
    error = float_error(tracker)
    if error > _FILTER_TOLERANCE:
        raise DataError(
            f"In float, this filter is off by {error:.2g} of its own deviations in a test run. "
            "Export it in double."
        )


def check_controller(controller: Controller) -> None:
    """In a loop with the model, while p and the reference jump."""
    model, certificate = controller.model, controller.certificate
    rng = np.random.default_rng(0)
    p = rng.uniform(certificate.low, certificate.high, (_JUMPS, model.np))
    C, d = (np.tensordot(np.asarray(model.mu(p)), M, 1) for M in (model.C, model.output_offset))
    x = controller._law.sizes[: model.nx] * rng.normal(size=(_JUMPS, model.nx))
    reference = d + np.einsum("tyx,tx->ty", C, x)
    hold = min(int(2 * certificate.settling_time / (model.dt or 1)), _LONGEST_HOLD)
    held = (
        np.tile(controller._law.usual_d, (_JUMPS, 1)),
        np.zeros((_JUMPS, len(controller.u_names))),
    )
    scenario = Scenario(*(np.repeat(signal, hold, axis=0) for signal in (reference, p, *held)))
    # The limits could keep an unstable plant from these references.
    unlimited = controller._law.without_limits()
    (_, exact), (_, rounded) = _in_both(closed_loop, unlimited, model, scenario)
    error = (abs(rounded - exact).max(axis=0) / np.ptp(exact, axis=0)).max()
    if not error <= _LOOP_TOLERANCE:
        raise DataError(
            f"In float, this controller's loop is off by {np.nan_to_num(error, nan=np.inf):.2g} of "
            "the output's span in a test run. Export it in double."
        )


def _in_both(run: Callable, *arguments: Any) -> list[Any]:
    """The result in double, and then in float."""
    results = []
    for real in (np.float64, np.float32):
        arrays, rest = eqx.partition(arguments, eqx.is_inexact_array)
        arrays = jax.tree.map(lambda array, real=real: np.asarray(array, real), arrays)
        with enable_x64(real is np.float64):
            results.append(jax.device_get(eqx.filter_jit(run)(*eqx.combine(arrays, rest))))
    return results
