"""A box of scheduling values, and the polytope that encloses μ over it."""

import functools
import math

import numpy as np
from jaxtyping import Float

from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import as_real, point_by_name
from lpvjax.core.errors import DataError
from lpvjax.models.bases import Basis, PiecewiseLinear, Polynomial, with_constant
from lpvjax.models.lpvss import LPVSS

# The least or the greatest value of each scheduling signal. None is that of the model's `p_range`.
Corner = ArrayLike | None

_MOST_VERTICES = 4096


def as_box(model: LPVSS, low: Corner, high: Corner) -> Float[np.ndarray, "2 np"]:
    """The lowest and the highest p. An end that is `None` comes from the model's `p_range`."""
    fitted = np.zeros((2, 0)) if model.np == 0 else model.p_range
    ends = []
    for row, (name, end) in enumerate({"low": low, "high": high}.items()):
        if end is None:
            if fitted is None:
                raise DataError("The model has no p_range. Give the box as low and high.")
            end = fitted[row]
        end = np.ravel(as_real(name, point_by_name(name, end, model.p_names)))
        if len(end) != model.np or not np.isfinite(end).all():
            raise DataError(f"{name} needs one finite value for each of {list(model.p_names)}.")
        ends.append(end)
    if (ends[0] > ends[1]).any():
        raise DataError(f"low = {ends[0].tolist()} is above high = {ends[1].tolist()}.")
    return np.array(ends)


def enclosure(
    basis: Basis | None, box: Float[np.ndarray, "2 np"]
) -> tuple[Float[np.ndarray, "vertices np"], Float[np.ndarray, "vertices basis"]]:
    """Points of the box, and for each a vertex of a polytope that holds μ(p) throughout the box.

    A vertex is μ at its point, except for a polynomial, where it is a Bernstein control point.
    """
    axes = [_axis(basis, signal, *ends) for signal, ends in enumerate(box.T)]
    shape = tuple(map(len, axes))
    if math.prod(shape) > _MOST_VERTICES:
        raise DataError(
            f"The box has {math.prod(shape)} vertices; the limit is {_MOST_VERTICES}. "
            "Fix some signals by giving them equal low and high."
        )
    grid = np.array(
        [[axis[i] for axis, i in zip(axes, at, strict=True)] for at in np.ndindex(shape)]
    )
    mu = with_constant(grid if basis is None else np.asarray(basis(grid)))
    if isinstance(basis, Polynomial):
        mu = np.linalg.solve(functools.reduce(np.kron, map(_bernstein, shape)), mu)
    return grid, mu


def model_enclosure(
    model: LPVSS, box: Float[np.ndarray, "2 lagged"]
) -> tuple[Float[np.ndarray, "vertices lagged"], Float[np.ndarray, "vertices basis"]]:
    """The `enclosure` of a model's μ, for a box of p at each of its lags."""
    return enclosure(model.basis, np.asarray(model._held(box)))


def sweep(
    box: Float[np.ndarray, "2 np"], signal: int, points: int
) -> Float[np.ndarray, "points np"]:
    """Even steps of one signal across the box, with the others at its middle."""
    p = np.tile(box.mean(axis=0), (points, 1))
    p[:, signal] = np.linspace(box[0, signal], box[1, signal], points)
    return p


def _axis(basis: Basis | None, signal: int, low: float, high: float) -> np.ndarray:
    """The values that one scheduling signal takes at the vertices."""
    match basis:
        case None:
            return np.unique([low, high])
        case Polynomial(degree=degree, centre=centre, scale=scale):
            if basis._bounds:  # it is level beyond these
                z = np.array(basis._bounds) * abs(scale[signal] if scale else 1.0)
                low, high = np.clip([low, high], *(z + (centre[signal] if centre else 0.0)))
            return np.unique(np.linspace(low, high, degree + 1))
        case PiecewiseLinear(knots=tuple(knots)):
            return np.unique(np.clip([low, *knots[signal], high], low, high))
    raise DataError(
        "The values of your own basis function cannot be bounded from a box of p. Bound them "
        "yourself, and take the vertices of model.replace(basis=None, p_names=None, p_range=None) "
        "with those bounds as low and high."
    )


def _bernstein(count: int) -> Float[np.ndarray, "point polynomial"]:
    """The `count` Bernstein polynomials at as many evenly spaced points of [0, 1]."""
    s = np.linspace(0, 1, count)[:, None]
    k = np.arange(count)
    return np.array([math.comb(count - 1, i) for i in k]) * s**k * (1 - s) ** k[::-1]
