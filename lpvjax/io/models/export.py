"""A model, its filter or its controller in the forms that other tools take."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.control.certificate import frozen_law
from lpvjax.control.controller import Controller
from lpvjax.control.tracker import Tracker
from lpvjax.core.annotations import ArrayLike
from lpvjax.core.errors import DataError, optional_import
from lpvjax.core.files import PathLike, write_atomically
from lpvjax.io.models.c_code import controller_texts, model_texts, tracker_texts
from lpvjax.io.models.c_text import check_options, write_sources
from lpvjax.io.models.equations import casadi_function, equations_of, mat_bytes
from lpvjax.io.models.fmu import write_fmu
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear import plant
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.models.polytope import Corner, as_box, model_enclosure
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.stepping import one_sample

if TYPE_CHECKING:
    import casadi
    import control

__all__ = [
    "Vertex",
    "to_c",
    "to_casadi",
    "to_fmu",
    "to_mat",
    "to_nlsys",
    "to_statespace",
    "vertices",
]


class Vertex(NamedTuple):
    """One vertex of a polytope of models.

    Attributes:
        p: the scheduling value that it belongs to; with `p_lags`, at each lag in turn.
        mu: its weights on the terms of each matrix.
        model: the time-invariant model Σᵢ μᵢ Mᵢ.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> p, mu, frozen = lpv.export.vertices(model, low=-1, high=1)[0]
        >>> p, mu, frozen.np
        (array([-1.]), array([ 1., -1.]), 0)
    """

    p: Float[np.ndarray, " np"]
    mu: Float[np.ndarray, " basis"]
    model: LPVSS


def to_statespace(
    model: LPVSS | LPVIO | Controller, p: ArrayLike = (), *, offset_input: bool = False
) -> "control.StateSpace":
    """The model or the controller frozen at `p`, for python-control.

    A controller's inputs are the references, the outputs and its measured disturbances, and its
    outputs are the inputs that it sets. Its limits are left out.

    Args:
        model: a state-space model, or a controller.
        p: one value for each scheduling signal.
        offset_input: let the offsets enter through a last input, "one". Hold it at 1 to get the
            signals themselves, in place of deviations from an operating point.

    Returns:
        A discrete-time `StateSpace` with the model's names. Dead time becomes further states.

    Raises:
        DataError: if `p` does not suit the model, or the system would have no input.
        LPVError: if python-control is not installed.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.export.to_statespace(model, [1.0]).A
        array([[0.7]])
    """
    control = optional_import("control", "control", "This export needs python-control")
    if isinstance(model, Controller):
        A, B, C, D, b, d = _frozen_controller(model, p)
        y_names = model.model.y_names
        inputs = (*(f"{name}_reference" for name in y_names), *y_names, *model.disturbances)
        outputs = model.u_names
        dt = model.model.dt
    else:
        at_p = as_lpvss(model).frozen(p)._with_delay_states()
        A, B, C, D, _, b, d = (np.asarray(M)[0] for M in matrices(at_p))
        inputs = model.u_names
        outputs = model.y_names
        dt = model.dt
    if offset_input:
        B = np.hstack([B, b])
        D = np.hstack([D, d])
        inputs = (*inputs, "one")
    if not inputs:
        raise DataError("The model has no inputs. Pass offset_input=True to give it one.")
    return control.ss(A, B, C, D, dt or True, inputs=_labels(inputs), outputs=_labels(outputs))


def _frozen_controller(controller: Controller, p: ArrayLike) -> tuple[np.ndarray, ...]:
    """A, B, C, D and the two offsets. The last input is a state only if the model has a D."""
    model = controller.model
    A, B, b = frozen_law(controller._law, np.asarray(one_sample("p", p, model.p_names)))
    nu = len(controller.u_names)
    n = len(A) if A[:, -nu:].any() else len(A) - nu
    return A[:n, :n], B[:n], A[-nu:, :n], B[-nu:], b[:n, None], b[-nu:, None]


def to_nlsys(model: LPVSS | LPVIO) -> "control.NonlinearIOSystem":
    """The whole noise-free model, for python-control.

    Args:
        model: a state-space model.

    Returns:
        A discrete-time nonlinear system with the inputs [u; p]. Dead time becomes further states,
        and after those comes p at each lag from 1 on, if the model has `p_lags`.

    Raises:
        DataError: if the model is not an `LPVSS` or an `LPVIO`.
        LPVError: if python-control is not installed.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.export.to_nlsys(model).input_labels
        ['u1', 'p1']
    """
    control = optional_import("control", "control", "This export needs python-control")
    model = as_lpvss(model)._with_delay_states()
    undelayed = model._without_delays()
    terms = np.asarray(plant(matrices(model)))
    past = max(model.p_lags) * model.np

    def evaluate(
        rows: slice, t: float, state: np.ndarray, inputs: np.ndarray, params: object
    ) -> np.ndarray:
        u, p = np.split(np.asarray(inputs, dtype=float), [model.nu])
        x = state[: model.nx]
        history = np.r_[p, state[model.nx :]]
        p = history.reshape(max(model.p_lags) + 1, model.np)[list(model.p_lags)].ravel()
        functions = np.asarray(undelayed._functions(p[None]))[0]
        x, y = np.split(np.r_[1.0, functions] @ (terms @ np.r_[x, u, 1.0]), [model.nx])
        return np.r_[x, history[:past], y][rows]

    return control.nlsys(
        functools.partial(evaluate, slice(model.nx + past)),
        functools.partial(evaluate, slice(model.nx + past, None)),
        inputs=_labels((*model.u_names, *model.p_names)),
        outputs=_labels(model.y_names),
        states=model.nx + past,
        dt=model.dt or True,
    )


def vertices(model: LPVSS | LPVIO, *, low: Corner = None, high: Corner = None) -> list[Vertex]:
    """Time-invariant models whose convex hull holds the model at every p in a box.

    Beware of a false guarantee. Gains that are designed at the vertices and then interpolated are
    covered only if B is the same at all of them, and for an observer C. Otherwise the loop holds
    the products of one vertex's B with another's gain, which need inequalities of their own: it
    can be slower than at every vertex, or unstable. `design_controller` includes them.

    Args:
        model: a state-space model.
        low: the least value of each scheduling signal. By default from the model's `p_range`.
        high: likewise the greatest.

    Returns:
        The box's corners for an affine model, and also the knots inside it for a piecewise-linear
        basis. A polynomial bulges out of the hull of its corners, so its vertices are its
        Bernstein control points.

    Raises:
        DataError: if the box is missing or has too many vertices, or the basis is your own.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> [vertex.model.A.item() for vertex in lpv.export.vertices(model, low=-1, high=1)]
        [0.3, 0.7]
    """
    model = as_lpvss(model)
    box = np.tile(as_box(model, low, high), len(model.p_lags))
    grid, mu = model_enclosure(model, box)
    terms = {name: np.asarray(M) for name, M in from_matrices(matrices(model)).items()}

    def combine(weights: np.ndarray) -> LPVSS:
        arrays = {name: np.tensordot(weights, M, axes=1) for name, M in terms.items()}
        return model.replace(**arrays, basis=None, p_range=None, p_names=(), p_lags=None)

    return [Vertex(p, weights, combine(weights)) for p, weights in zip(grid, mu, strict=True)]


def to_mat(model: LPVSS | LPVIO, path: PathLike) -> None:
    """Write the model as a .mat file for MATLAB's lpvss, LPVcore or the PBSID toolbox.

    Dead time and an error filter become further states, in that order.

    Args:
        model: a state-space model.
        path: the file to write.

    Raises:
        DataError: if the model is not an `LPVSS` or an `LPVIO`, or the file cannot be written.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.export.to_mat(model, "model.mat")
    """
    write_atomically(path, mat_bytes(as_lpvss(model)))


def to_casadi(model: LPVSS | LPVIO | SelfScheduled) -> "casadi.Function":
    """One noise-free step of the model, for CasADi.

    Args:
        model: a state-space model.

    Returns:
        The symbolic function (x, u, p) → (x_next, y). Its x is laid out as the model's `x0` is,
        and after that comes p at each lag from 1 on, if the model has `p_lags`.

    Raises:
        DataError: if the model's basis or schedule is your own function.
        LPVError: if CasADi is not installed.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.25]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.export.to_casadi(model)(4, 1, 1)
        (DM(4), DM(4))
    """
    equations = equations_of(model)
    casadi = optional_import("casadi", "casadi", "This export needs CasADi")
    return casadi_function(equations, casadi)


def to_c(
    model: LPVSS | LPVIO | SelfScheduled | Tracker | Controller,
    folder: PathLike,
    *,
    name: str = "plant",
    precision: Literal["double", "float"] = "double",
) -> None:
    """Write `reset` and `step` as C99 that allocates nothing.

    Args:
        model: a state-space model, a Kalman filter or a controller.
        folder: where to write the header and the source. It is made if it is missing.
        name: that of the two files, and the prefix of all that they declare.
        precision: the C type of every number.

    Raises:
        DataError: if a function of your own cannot be written as C, float is too coarse, `name` is
            no C identifier, or a file cannot be written or is there and is no earlier export.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.export.to_c(model, "firmware", name="motor")  # motor.h and motor.c
    """
    check_options(name, precision)
    if isinstance(model, Tracker):
        texts = tracker_texts(model, name, precision)
    elif isinstance(model, Controller):
        texts = controller_texts(model, name, precision)
    else:
        texts = model_texts(equations_of(model), name, precision)
    write_sources(texts, folder)


def to_fmu(model: LPVSS | LPVIO | SelfScheduled, path: PathLike) -> None:
    """Write the noise-free model as an FMI 2.0 unit for co-simulation.

    Its variables have the signals' names. It holds its C sources, and a binary for this platform
    if there is a compiler: the one in the environment variable CC, or else cc, gcc or clang.
    Without any, it warns.

    Args:
        model: a state-space model.
        path: the file to write, as "plant.fmu".

    Raises:
        DataError: if the model is of another kind, its basis or schedule is your own function, or
            the file cannot be written or is there already and is no earlier export.
        LPVError: if CC names no compiler, or the compiler fails.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]], dt=0.1)
        >>> lpv.export.to_fmu(model, "plant.fmu")
    """
    if isinstance(model, Tracker | Controller):
        raise DataError(f"An FMU holds a model, not a {type(model).__name__}. Use to_c for that.")
    write_fmu(equations_of(model), path)


def _labels(names: Iterable[str]) -> list[str]:
    """Names as python-control takes them: distinct, and without the dot of "system.signal"."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in labels:
            label += "_"
        labels.append(label)
    return labels
