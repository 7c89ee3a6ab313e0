"""Whether a model, a filter or a controller survives C's float, by a run in both precisions."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from lpvjax.control import tracking
from lpvjax.control.controller import Controller, Scenario, closed_loop
from lpvjax.control.tracker import Tracker
from lpvjax.core.errors import DataError, quietly, warn
from lpvjax.core.threads import enable_x64
from lpvjax.estimation.state_space.coordinates import change_basis
from lpvjax.io.models.equations import Equations
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import from_matrices, matrices
from lpvjax.models.predictor import Sample
from lpvjax.models.self_scheduled import SelfScheduled

# The most that float may stray from double, as a share of an output's peak.
_TOLERANCE = 1e-3

_SAMPLES = 4096
_HOLDS = 4 ** np.arange(6)  # of the steps that add up to the test input
_P_VALUES = 20

_INTEGRATOR = 1e-13  # a pole this near the unit circle is on it, and has no steady state


def for_float(equations: Equations) -> Equations:
    """The same equations, or the same model with other states. It is refused if neither holds."""
    lpvss = equations.lpvss
    u, mu = _experiment(equations)
    m = Matrices(*map(np.asarray, matrices(lpvss)))
    error = _rounding(m, u, mu)
    if not error > _TOLERANCE:  # it is NaN for a run that diverges in double too
        return equations
    if equations.network is None:
        m = _with_white_states(m, u, mu)
        better = _rounding(m, u, mu)
        if better <= _TOLERANCE:
            warn(
                f"In float, the model's own states would be off by {error:.2g} of the output's "
                "peak. The C code has others, so it begins from its reset, and takes no x0."
            )
            other = lpvss.replace(**from_matrices(m), state_covariance=None)
            return equations._replace(model=other, lpvss=other, has_own_states=False)
        error = min(error, better)
    raise DataError(
        f"In float, this model is off by {error:.2g} of the output's peak. Export it "
        "in double, or identify it at a longer sample time."
    )


def _experiment(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """u and μ: steps of every length, within the ranges that the model was fitted on."""
    model = equations.model
    lpvss = equations.lpvss
    rng = np.random.default_rng(0)
    time = np.arange(_SAMPLES)
    shares = np.mean([rng.uniform(size=(_SAMPLES, model.nu))[time // hold] for hold in _HOLDS], 0)
    low = np.full(model.nu, -1.0)
    high = np.ones(model.nu)
    if model._provenance:
        low, high = model._provenance.coverage().u_range[:, 0]
    u = low + (high - low) * shares
    low, high = np.zeros((2, lpvss.np)) if lpvss.p_range is None else np.asarray(lpvss.p_range)
    p = rng.uniform(low, high, (_P_VALUES, lpvss.np))[time * _P_VALUES // _SAMPLES]
    if isinstance(model, SelfScheduled):
        with quietly():
            p = np.nan_to_num(model.scheduling(u, p[:, : model.np]), posinf=0.0, neginf=0.0)
    return u, np.asarray(lpvss.mu(p))


@np.errstate(all="ignore")
def _rounding(m: Matrices, u: np.ndarray, mu: np.ndarray) -> float:
    exact = _run(m, u, mu, np.float64)[1]
    if not (abs(exact) < 1e30).all():
        return np.nan
    rounded = np.nan_to_num(_run(m, u, mu, np.float32)[1], nan=np.inf, posinf=np.inf)
    in_the_run = (abs(rounded - exact).max(axis=0) / (abs(exact).max(axis=0) + 1e-300)).max()
    points = np.unique(mu[:: len(mu) // _P_VALUES], axis=0)
    return float(max(in_the_run, *(_in_slow_modes(m, u, point) for point in points)))


def _in_slow_modes(m: Matrices, u: np.ndarray, mu: np.ndarray) -> float:
    """The same for the modes that outlast a test run, in the steady state at their frequency.

    Each sample rounds a state by up to half of its last digit, and a slow mode sums that up.
    """
    A, B, C, D, _, b, d = (np.tensordot(mu, M, axes=1) for M in m)
    size = abs(u).max(axis=0)
    poles = np.linalg.eigvals(A)
    rates = 1 - abs(poles)
    worst = 0.0
    for pole in poles[(rates > _INTEGRATOR) & (rates < 4 / _SAMPLES)]:
        with contextlib.suppress(np.linalg.LinAlgError):  # an integrator stands beside it
            response = np.linalg.inv(pole / abs(pole) * np.eye(len(A)) - A)
            x = response @ np.c_[B * size, b]
            rounding = np.finfo(np.float32).eps / 2 * abs(x).sum(axis=1)
            peak = abs(C @ x + np.c_[D * size, d]).sum(axis=1) + 1e-300
            worst = max(worst, (abs(C @ response) @ rounding / peak).max())
    return worst


def _run(
    m: Matrices, u: np.ndarray, mu: np.ndarray, real: type
) -> tuple[Float[np.ndarray, "time nx"], Float[np.ndarray, "time ny"]]:
    """Term by term, as the C code does."""
    nx = m.A.shape[-1]
    plant: np.ndarray = np.block([[m.A, m.B, m.b], [m.C, m.D, m.d]]).astype(real)
    known = np.c_[np.zeros((len(u), nx)), u, np.ones(len(u))].astype(real)
    rows: np.ndarray = np.zeros((len(u), plant.shape[1]), dtype=real)
    for t, weights in enumerate(mu.astype(real)):
        known[t, :nx] = rows[t - 1, :nx]
        rows[t] = weights @ (plant @ known[t])
    return known[:, :nx], rows[:, nx:]


def _with_white_states(m: Matrices, u: np.ndarray, mu: np.ndarray) -> Matrices:
    """Slow poles make past outputs nearly equal. Uncorrelated states keep their differences."""
    _, sizes, axes = np.linalg.svd(_run(m, u, mu, np.float64)[0], full_matrices=False)
    sizes = np.maximum(sizes, 1e-10 * sizes[0]) / len(u) ** 0.5
    return change_basis(m, sizes, axes / sizes[:, None], axes.T * sizes)[0]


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
    (_, exact), (_, rounded) = _in_both(tracking.run_tracker, *arguments)
    tracked = list(tracker._dynamics.tracked)
    errors = np.c_[rounded.y_hat - exact.y_hat, (rounded.p - exact.p)[:, tracked]]
    error = abs(errors / np.c_[exact.y_deviation, exact.p_deviation[:, tracked]]).max()
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def check_tracker(tracker: Tracker) -> None:
    error = float_error(tracker)
    if error > _FILTER_TOLERANCE:
        raise DataError(
            f"In float, this filter is off by {error:.2g} standard deviations in a test run. "
            "Export it in double."
        )


def check_controller(controller: Controller) -> None:
    """In a loop with the model, while p and the reference jump."""
    model = controller.model
    certificate = controller.certificate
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
