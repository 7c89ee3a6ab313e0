"""`design_controller`: a scheduled controller, with a certificate."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.control import tuning
from lpvjax.control.certificate import (
    Certificate,
    growth,
    is_stable_alone,
    linear_law,
    linear_plant,
    paths_in,
)
from lpvjax.control.controller import Controller
from lpvjax.control.law import no_limits
from lpvjax.control.lmi import solver
from lpvjax.control.synthesis import DesignProblem, lyapunov_matrix, pose, without_inputs
from lpvjax.control.tuning import Design
from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import as_number, as_real, is_tracing, point_by_name
from lpvjax.core.errors import DataError, LPVError, warn
from lpvjax.core.threads import single_threaded_blas
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box
from lpvjax.models.self_scheduled import SelfScheduled

# The solver's time grows with about the fifth power of the number of states.
_MOST_STATES = 64

# Beyond this peak, a model error of a fifth can make the loop unstable. Textbooks aim for 2.
_FRAGILE = 5.0

_GENTLER = "A larger input_weight or a longer settling time"


def design_controller(
    model: LPVSS | LPVIO | Any,
    *,
    input_weight: float | None = None,
    settling_time: float | None = None,
    disturbances: str | Sequence[str] = (),
    u_limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    low: Corner = None,
    high: Corner = None,
) -> Controller:
    """Gain-scheduled output feedback with integral action, and a proof of its decay rate.

    It minimises the outputs' squared errors plus `input_weight` times the inputs' squared effort,
    each in units of its size in the model's data. The gains come from linear matrix inequalities,
    and the proof is checked in NumPy. It holds for the model however fast p moves within the box,
    and does not cover saturation or model error.

    Args:
        model: an `LPVSS` or an `LPVIO`, or the result of a fit. If it was fitted, the loop is
            also tested with each of its rivals.
        input_weight: a smaller one gives a quicker loop and larger inputs. By default it is 1, or
            another power of ten if that brings the peak sensitivity under 2.
        settling_time: a further demand: the dead time, and then four time constants of the loop's
            slowest mode. It is in the unit of the model's `dt`, or in samples if it has none.
        disturbances: the names of inputs that are measured and cannot be set. They are fed forward.
        u_limits: the least and the greatest of the inputs that it sets, each one value for all or
            one an input. None is no limit.
        low: the least value of each scheduling signal. By default from the model's `p_range`.
        high: likewise the greatest.

    Returns:
        The controller, with its `certificate`.

    Raises:
        DataError: if the model is of another kind or has fewer inputs to set than outputs, or an
            option is not usable.
        FitError: if no loop can be certified, or none as fast. It then gives the fastest time.
        LPVError: if cvxpy is not installed.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.8]], [[0.1]]], B=[[1]], C=[[1]], p_range=[[-1], [1]], dt=0.1)
        >>> lpv.design_controller(model, settling_time=2.0, u_limits=(0, 5)).certificate
        certified: The loop decays at the rate 0.818731 a sample, which is a settling time of 2, ...
    """
    plant = _as_plant(getattr(model, "model", model))
    fed_forward = _places_of(disturbances, plant)
    controlled = without_inputs(plant, fed_forward)
    _check_size(controlled)
    weight = _as_positive("input_weight", input_weight)
    time = _as_positive("settling_time", settling_time)
    if time and time > tuning.SLOWEST * (plant.dt or 1.0):
        raise DataError(
            f"settling_time is over {tuning.SLOWEST:.0f} samples. Use a longer sample time."
        )
    box = as_box(plant, low, high)
    limits = _as_limits(controlled, u_limits)
    solver()
    for message in plant._extrapolation(box):
        warn(message)
    problem = pose(plant, fed_forward, box, limits)
    with single_threaded_blas():
        design = tuning.find_design(problem, weight, time)
        certificate = _certificate(problem, design, time)
    _warn_of_doubts(certificate)
    return Controller(certificate, design.law)


def _as_positive(name: str, value: float | None) -> float | None:
    return None if value is None else float(as_number(name, value, positive=True))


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
    return _without_noise_states(model)


def _places_of(disturbances: str | Sequence[str], model: LPVSS) -> tuple[int, ...]:
    names = list(disturbances) if isinstance(disturbances, list | tuple) else [disturbances]
    for name in names:
        if not isinstance(name, str) or name not in model.u_names:
            raise DataError(
                f"disturbances takes names of the model's inputs, {list(model.u_names)}, and "
                f"{name!r} is none of them."
            )
        if names.count(name) > 1:
            raise DataError(f"disturbances has {name!r} twice.")
    return tuple(model.u_names.index(name) for name in names)


def _check_size(model: LPVSS) -> None:
    if model.nu < model.ny:
        raise DataError(
            f"To hold {list(model.y_names)} at their references takes as many inputs, but it can "
            f"set only {list(model.u_names)}. Use a model of just the outputs to be controlled, or "
            "name fewer disturbances."
        )
    if len(model._rest) > _MOST_STATES:
        raise DataError(
            f"The model has {len(model._rest)} states with its dead time, and the limit of a "
            f"design is {_MOST_STATES}. Use reduce, or identify it at a longer sample time."
        )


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
    limits = no_limits(model.nu)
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


def _certificate(problem: DesignProblem, design: Design, time: float | None) -> Certificate:
    gains = design.gains
    if time is None:
        gains, time = tuning.prove_settling_time(problem, gains)
    rate = tuning.rate_of(problem.model, time)
    paths = paths_in(problem.box)
    law = linear_law(design.law, paths)
    rivals = [without_inputs(rival, problem.fed_forward) for rival in _rivals_of(problem.whole)]
    growths = [growth(linear_plant(rival, paths), law) for rival in rivals]
    return Certificate(
        rate=rate,
        settling_time=time,
        low=problem.box[0],
        high=problem.box[1],
        P=lyapunov_matrix(problem, gains, rate),
        peak_sensitivity=design.peak,
        stable_with_rivals=tuple(growth < 1 for growth in growths),
        is_stable_alone=is_stable_alone(law),
        _p_names=problem.model.p_names,
    )


def _warn_of_doubts(certificate: Certificate) -> None:
    if certificate.peak_sensitivity > _FRAGILE:
        warn(
            f"The loop amplifies some disturbances {certificate.peak_sensitivity:.3g} times, so a "
            f"small error of the model can make it unstable. {_GENTLER} helps, unless the plant is "
            "itself unstable."
        )
    if not certificate.is_stable_alone:
        warn(
            "The controller is unstable by itself, so u runs away if the sensor freezes or the "
            f"actuator is cut off. {_GENTLER} helps, unless the plant needs this."
        )
    unstable = certificate.stable_with_rivals.count(False)
    if unstable:
        warn(
            f"The loop is unstable with {unstable} of the {len(certificate.stable_with_rivals)} "
            f"rival models as the plant. {_GENTLER} helps, or else more data."
        )
