"""A state-space model in the forms that controller design takes."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.errors import DataError, LPVError
from lpvjax.files import PathLike, write_atomically
from lpvjax.io.models.matlab import mat_bytes
from lpvjax.models.filters import plant
from lpvjax.models.lpvss import LPVSS, check_state_space, from_matrices, matrices
from lpvjax.models.polytope import as_box, enclosure

__all__ = ["Vertex", "to_mat", "to_nlsys", "to_statespace", "vertices"]


class Vertex(NamedTuple):
    """A time-invariant `model`, Σᵢ μᵢ Mᵢ with the weights `mu`, and the `p` it belongs to."""

    p: Float[np.ndarray, " np"]
    mu: Float[np.ndarray, " basis"]
    model: LPVSS


def to_statespace(model: LPVSS, p: Any = (), *, offset_input: bool = False) -> Any:
    """The model frozen at `p`, as a python-control `StateSpace`.

    That is linear, so it describes deviations from an operating point. With `offset_input`, the
    offsets enter through a last input, "one"; hold it at 1 to get the signals themselves.
    """
    control = _import_control()
    A, B, C, D, _, b, d = (np.asarray(M)[0] for M in matrices(check_state_space(model).frozen(p)))
    inputs = model.u_names
    if offset_input:
        B, D, inputs = np.hstack([B, b]), np.hstack([D, d]), (*inputs, "one")
    if not inputs:
        raise DataError("The model has no inputs. Pass offset_input=True to give it one.")
    names = {"inputs": _labels(inputs), "outputs": _labels(model.y_names)}
    return control.ss(A, B, C, D, model.dt or True, **names)


def to_nlsys(model: LPVSS) -> Any:
    """The whole noise-free model as a python-control nonlinear system with the inputs [u; p]."""
    control = _import_control()
    terms = np.asarray(plant(matrices(check_state_space(model))))

    def evaluate(rows: slice, t: float, x: np.ndarray, inputs: np.ndarray, params: Any) -> Any:
        u, p = np.split(np.asarray(inputs, dtype=float), [model.nu])
        functions = p if model.basis is None else np.asarray(model.basis(p[None]))[0]
        return np.r_[1.0, functions] @ (terms[:, rows] @ np.r_[x, u, 1.0])

    return control.nlsys(
        functools.partial(evaluate, slice(model.nx)),
        functools.partial(evaluate, slice(model.nx, None)),
        inputs=_labels((*model.u_names, *model.p_names)),
        outputs=_labels(model.y_names),
        states=model.nx,
        dt=model.dt or True,
    )


def vertices(model: LPVSS, *, low: Any = None, high: Any = None) -> list[Vertex]:
    """Time-invariant models whose convex hull holds the model at every p in a box.

    The box is the model's `p_range` unless given. The vertices are the box's corners for an affine
    model, and also the knots inside it for a piecewise-linear basis. A polynomial bulges out of
    the hull of its corners, so its vertices are its Bernstein control points.
    """
    grid, mu = enclosure(model, as_box(check_state_space(model), low, high))
    terms = {name: np.asarray(M) for name, M in from_matrices(matrices(model)).items()}

    def combined(weights: np.ndarray) -> LPVSS:
        arrays = {name: np.tensordot(weights, M, axes=1) for name, M in terms.items()}
        return model.replace(**arrays, basis=None, p_range=None, p_names=())

    return [Vertex(p, weights, combined(weights)) for p, weights in zip(grid, mu, strict=True)]


def to_mat(model: LPVSS, path: PathLike) -> None:
    """Write the model as a .mat file for MATLAB's lpvss, LPVcore or the PBSID toolbox."""
    write_atomically(path, mat_bytes(check_state_space(model)))


def _labels(names: Iterable[str]) -> list[str]:
    """Names as python-control takes them: distinct, and without the dot of "system.signal"."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in labels:
            label += "_"
        labels.append(label)
    return labels


def _import_control() -> Any:
    try:
        import control
    except ImportError as error:
        raise LPVError(
            "This export needs python-control: pip install 'lpvjax[control]'."
        ) from error
    return control
