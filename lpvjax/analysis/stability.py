"""Quadratic stability over a box of scheduling values."""

import dataclasses
import itertools
import textwrap
from typing import Literal

import numpy as np
from jaxtyping import Float

from lpvjax.analysis import lyapunov
from lpvjax.analysis.response import points_of
from lpvjax.core.errors import DataError
from lpvjax.models.bases import Polynomial
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box, model_enclosure

Finding = Literal["certified", "not certified", "unstable"]

_POINTS = 1000
_MOST_CUTS = 16
_MOST_PAIRED = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """Whether x⁺ = A(p) x is stable over a box of p.

    Attributes:
        status: "certified" however fast p moves; "unstable" if a frozen pole is outside the unit
            circle; and otherwise "not certified", which proves nothing.
        reason: a sentence on why.
        low: the least value of each scheduling signal in the box.
        high: likewise the greatest.
        radius: that of the largest frozen pole found.
        p: where that pole is.
        P: the certificate, if any: √(xᵀ P x) shrinks at every step.
        rate: with a certificate, the most that one step leaves of √(xᵀ P x), as a share.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> found = lpv.stability(model, low=-1, high=3)
        >>> found.status, round(found.radius, 3), found.p
        ('unstable', 1.1, array([3.]))
    """

    status: Finding
    reason: str
    low: Float[np.ndarray, " np"]
    high: Float[np.ndarray, " np"]
    radius: float
    p: Float[np.ndarray, " np"]
    P: Float[np.ndarray, "nx nx"] | None = None
    rate: float | None = None

    def __repr__(self) -> str:
        return textwrap.fill(f"{self.status}: {self.reason}", 98, subsequent_indent="  ")


def stability(model: LPVSS | LPVIO, *, low: Corner = None, high: Corner = None) -> Stability:
    """Look for a proof that the model is stable, or unstable, over a box of p.

    Easy cases need no solver; the others need cvxpy, and are "not certified" without it.

    Args:
        model: a state-space model.
        low: the least value of each scheduling signal. By default from the model's `p_range`.
        high: likewise the greatest.

    Returns:
        The finding, with its reason and any certificate.

    Raises:
        DataError: if the model has no matrices, or the box is missing or malformed.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.stability(model, low=-1, high=1)
        certified: The model is stable for p1 in [-1, 1], however fast p moves.
    """
    model = as_lpvss(model)
    box = as_box(model, low, high)
    terms = np.asarray(model.A)
    try:
        cells = _cells(model, np.tile(box, len(model.p_lags)))
        parts = [model_enclosure(model, cell) for cell in cells]
        corners, mu = map(np.concat, zip(*parts, strict=True))
        corners = corners[:, : model.np]
        obstacle = ""
    except DataError as error:
        corners = box
        obstacle = str(error)
    inside = np.random.default_rng(0).uniform(box[0], box[1], (_POINTS, model.np))
    points = np.concat([corners, inside])
    frozen = np.tensordot(points_of(model, points), terms, axes=1)
    radii = lyapunov.radius(frozen)
    radius = float(radii.max())
    worst = points[radii.argmax()]

    def result(
        status: Finding, reason: str, P: np.ndarray | None = None, rate: float | None = None
    ) -> Stability:
        return Stability(status, reason, box[0], box[1], radius, worst, P, rate)

    where = f" at {_describe_point(model, worst)}" if model.np else ""
    if radius > 1 + lyapunov.ROUNDING:
        return result("unstable", f"A pole has radius {radius:.8g}{where}.")
    if radius > 1 - lyapunov.ROUNDING:
        return result("not certified", f"A pole is on the unit circle{where}.")
    if len(model.p_lags) == 1:
        obstacle = obstacle or _divergent_pair(model, corners, frozen[: len(corners)])
    if not obstacle:
        try:
            P, rate = lyapunov.common(np.tensordot(mu, terms, axes=1))
        except lyapunov.NotFound as error:
            obstacle = str(error)
        else:
            return result("certified", _promise(model, box), P=P, rate=rate)
    return result("not certified", f"The frozen poles tried are all stable. {obstacle}")


def _cells(model: LPVSS, box: np.ndarray) -> list[np.ndarray]:
    """The box in parts, since a polynomial's enclosure is loose unless its box is small."""
    if not isinstance(model.basis, Polynomial) or model.basis.degree == 1:
        return [box]
    count = max(1, min(_MOST_CUTS, int(_POINTS ** (1 / len(box.T)) / (model.basis.degree + 1))))
    edges = np.linspace(box[0], box[1], count + 1, axis=1)
    return [np.transpose(cell) for cell in itertools.product(*map(itertools.pairwise, edges))]


def _divergent_pair(model: LPVSS, points: np.ndarray, frozen: np.ndarray) -> str:
    """A sentence on two values of p between which switching diverges, if there are such."""
    some = np.unique(np.linspace(0, len(points) - 1, _MOST_PAIRED).astype(int))
    points = points[some]
    frozen = frozen[some]
    radii = lyapunov.radius(frozen[:, None] @ frozen[None])
    if radii.max() <= 1 + lyapunov.ROUNDING:
        return ""
    first, second = (_describe_point(model, points[i]) for i in divmod(radii.argmax(), len(frozen)))
    return (
        f"The model diverges if p jumps between ({first}) and ({second}) at every sample, so no "
        "certificate exists. It may be stable while p moves slowly."
    )


def _promise(model: LPVSS, box: np.ndarray) -> str:
    if not model.np:
        return "All poles are inside the unit circle."
    ranges = (
        f"{name} in [{low:.4g}, {high:.4g}]"
        for name, low, high in zip(model.p_names, *box, strict=True)
    )
    return f"The model is stable for {' and '.join(ranges)}, however fast p moves."


def _describe_point(model: LPVSS, p: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(model.p_names, p, strict=True))
