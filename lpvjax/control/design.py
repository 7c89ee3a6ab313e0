"""`design_controller`: a scheduled controller for a settling time, with a certificate."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.annotations import ArrayLike
from lpvjax.control import trials
from lpvjax.control.certificate import Certificate
from lpvjax.control.controller import Controller
from lpvjax.control.law import no_limits
from lpvjax.control.lmi import solver
from lpvjax.control.synthesis import Design, Problem, designs, posed
from lpvjax.data.checks import as_number, as_real, is_tracing
from lpvjax.data.names import point_by_name
from lpvjax.errors import DataError, FitError, LPVError, warn
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box
from lpvjax.models.self_scheduled import SelfScheduled

_TIME_CONSTANTS = 4  # in a settling time, after which 1.8 % of a mode is left

_SLOWEST = 1e6  # samples
_RESOLUTION = 1.03  # of the search for the fastest settling time

# The solver's time grows with about the fifth power of the number of states.
_MOST_STATES = 64

# Beyond this peak, a model error of a fifth can make the loop unstable. Textbooks aim for 2.
_FRAGILE = 5.0


def design_controller(
    model: LPVSS | LPVIO | Any,
    *,
    settling_time: float,
    u_limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    low: Corner = None,
    high: Corner = None,
) -> Controller:
    """Gain-scheduled output feedback with integral action, and a proof of its decay rate.

    The gains come from linear matrix inequalities, and are the gentlest that these allow. The
    proof is checked in NumPy. It holds for the model however fast p moves within the box, and does
    not cover saturation or model error.

    Args:
        model: an `LPVSS` or an `LPVIO`, or the result of a fit. If it was fitted, the loop is
            also tested with each of its rivals.
        settling_time: the dead time, and then four time constants of the loop's slowest mode. It
            is in the unit of the model's `dt`, or in samples if it has none.
        u_limits: the least and the greatest input, each one value for all or one an input. None
            is no limit.
        low: the least value of each scheduling signal. By default from the model's `p_range`.
        high: likewise the greatest.

    Returns:
        The controller, with its `certificate`.

    Raises:
        DataError: if the model is of another kind or has fewer inputs than outputs, or an option
            is not usable.
        FitError: if the settling time cannot be certified. It gives the fastest that can.
        LPVError: if cvxpy is not installed.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.8]], [[0.1]]], B=[[1]], C=[[1]], p_range=[[-1], [1]], dt=0.1)
        >>> lpv.design_controller(model, settling_time=2.0, u_limits=(0, 5)).certificate
        certified: The loop decays at the rate 0.818731 a sample, which is a settling time of 2, ...
    """
    plant = _as_plant(getattr(model, "model", model))
    time = float(as_number("settling_time", settling_time, positive=True))
    if time > _SLOWEST * (plant.dt or 1.0):
        raise DataError(f"settling_time is over {_SLOWEST:.0f} samples. Use a longer sample time.")
    box = as_box(plant, low, high)
    limits = _as_limits(plant, u_limits)
    solver()
    for message in plant._extrapolation(box):
        warn(message)
    problem = posed(plant, box, limits)
    found = _designs(problem, time)
    if not found:
        raise FitError(_refusal(problem, time))
    controller = _most_robust(problem, found, time, _rivals_of(plant))
    _warn_of_doubts(controller.certificate)
    return controller


def _as_plant(model: object) -> LPVSS:
    if is_tracing(model):
        raise DataError("A controller cannot be designed inside jit, grad or vmap.")
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise LPVError("The design needs float64. Unset JAX_ENABLE_X64, or set it to 1.")
    if isinstance(model, SelfScheduled):
        raise DataError(
            "A SelfScheduled model makes its own p, which a controller must be given. Design for "
            "model.lpvss, and pass the schedule's values to each step as p."
        )
    plant = _without_noise_states(model)
    if plant.nu < plant.ny:
        raise DataError(
            f"To hold {list(plant.y_names)} at their references takes as many inputs, but the "
            f"model has {list(plant.u_names)}. Use a model of just the outputs to be controlled."
        )
    if len(plant._rest) > _MOST_STATES:
        raise DataError(
            f"The model has {len(plant._rest)} states with its dead time, and the limit of a "
            f"design is {_MOST_STATES}. Use reduce, or identify it at a longer sample time."
        )
    return plant


def _without_noise_states(model: Any) -> LPVSS:
    """No input reaches those of an `LPVIO`. What its fit knew is kept."""
    if not isinstance(model, LPVIO):
        return as_lpvss(model)
    plant = model.replace(c=None, d=None, state_covariance=None)
    return as_lpvss(plant)._with_provenance(model._provenance)


def _rivals_of(model: LPVSS) -> list[LPVSS]:
    rivals = model._provenance.reliability().rivals if model._provenance else ()
    return [_without_noise_states(rival) for rival in rivals]


def _as_limits(model: LPVSS, u_limits: Any) -> Float[np.ndarray, "2 nu"]:
    limits = no_limits(model)
    if u_limits is None:
        return limits
    if not isinstance(u_limits, tuple | list | np.ndarray | jax.Array) or len(u_limits) != 2:
        raise DataError(f"u_limits is a pair (lowest, highest), not {u_limits!r}.")
    for row, end in enumerate(u_limits):
        if end is not None:
            values = as_real("u_limits", point_by_name("u_limits", end, model.u_names))
            if values.shape not in ((), (1,), (model.nu,)):
                raise DataError(
                    f"Each end of u_limits is one value, or one for each of {list(model.u_names)}."
                )
            limits[row] = values
    if not (limits[0] < limits[1]).all():
        lowest, highest = limits.tolist()
        raise DataError(f"In u_limits, the lowest {lowest} must be below the highest {highest}.")
    return limits


def _samples_after_dead_time(model: LPVSS, time: float) -> float:
    return time / (model.dt or 1.0) - max(model.input_delay)


def _rate(model: LPVSS, time: float) -> float:
    return math.exp(-_TIME_CONSTANTS / _samples_after_dead_time(model, time))


def _designs(problem: Problem, time: float) -> list[Design]:
    """Those that are certified, and whose own code is seen to keep the rate despite rounding."""
    model = problem.model
    # Whatever the poles, each input can bring only one state to rest in a sample.
    if _samples_after_dead_time(model, time) < math.ceil(model.nx / model.nu):
        return []
    rate = _rate(model, time)
    paths = trials.paths_in(problem.box)
    plant = trials.linear_plant(model, paths)
    return [
        design
        for design in designs(problem, rate)
        if trials.growth(plant, trials.linear_law(design.law, paths)) <= rate
    ]


def _refusal(problem: Problem, asked: float) -> str:
    """It names a time that was tried just as it is printed."""
    model = problem.model
    dt = model.dt or 1.0
    unit = " s" if model.dt else " samples"
    too_fast = asked
    enough = float(f"{2 * max(too_fast, dt * (1 + max(model.input_delay))):.3g}")
    while not _designs(problem, enough):
        if enough > _SLOWEST * dt:
            return (
                "No settling time can be certified. A mode that does not decay is out of reach of "
                "the inputs or hidden from the outputs, or the model varies too much for a p that "
                "may jump. Narrow the box with low and high, or use a model with fewer states."
            )
        too_fast = enough
        enough = float(f"{8 * enough:.3g}")
    too_fast = max(too_fast, dt / 2)
    while enough > _RESOLUTION * too_fast:
        middle = float(f"{math.sqrt(enough * too_fast):.3g}")
        if _designs(problem, middle):
            enough = middle
        else:
            too_fast = middle
    narrower = " A narrower box, from low and high, may allow less." if model.np else ""
    return (
        f"That settling time cannot be certified. The fastest that can is {enough:g}{unit}. Ask "
        f"for somewhat more, since the gains are large near that limit.{narrower}"
    )


def _most_robust(
    problem: Problem, found: Sequence[Design], time: float, rivals: Sequence[LPVSS]
) -> Controller:
    model = problem.model
    paths = trials.paths_in(problem.box)
    plant = trials.linear_plant(model, paths)
    laws = [trials.linear_law(design.law, paths) for design in found]
    peaks = [trials.peak_sensitivity(plant, law, problem.sizes.y) for law in laws]
    best = int(np.argmin(peaks))
    growths = [trials.growth(trials.linear_plant(rival, paths), laws[best]) for rival in rivals]
    law, root = found[best]
    certificate = Certificate(
        rate=_rate(model, time),
        settling_time=time,
        low=problem.box[0],
        high=problem.box[1],
        P=root.T @ root,
        peak_sensitivity=peaks[best],
        stable_with_rivals=tuple(growth < 1 for growth in growths),
        is_stable_alone=trials.is_stable_alone(laws[best]),
        _p_names=model.p_names,
    )
    return Controller(certificate, law)


def _warn_of_doubts(certificate: Certificate) -> None:
    if certificate.peak_sensitivity > _FRAGILE:
        warn(
            f"The loop amplifies some disturbances {certificate.peak_sensitivity:.3g} times, so a "
            "small error of the model can make it unstable. A longer settling time helps, unless "
            "the plant is itself unstable."
        )
    if not certificate.is_stable_alone:
        warn(
            "The controller is unstable by itself, so u runs away if the sensor freezes or the "
            "actuator is cut off. A longer settling time helps, unless the plant needs this."
        )
    unstable = certificate.stable_with_rivals.count(False)
    if unstable:
        warn(
            f"The loop is unstable with {unstable} of the {len(certificate.stable_with_rivals)} "
            "rival models as the plant. Try a longer settling time, or more data."
        )
