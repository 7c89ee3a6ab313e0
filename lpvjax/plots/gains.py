"""What the model is, in an engineer's terms: its gains and time constants with p held still."""

import math

import numpy as np
from jaxtyping import Float

from lpvjax.analysis.response import frozen_poles, points_of
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.models.polytope import Corner, as_box, sweep
from lpvjax.plots.canvas import BLUE, WIDTH, Figure, is_narrow, literal, panels

_POINTS = 61

# A pole this near the unit circle never settles, and one this near 0 has no time constant to see.
_SETTLES, _INSTANT = 1 - 1e-12, 1e-6


def steady_gains(model: LPVSS, p: np.ndarray) -> Float[np.ndarray, "points ny nu"]:
    """C (I − A)⁻¹ B + D, or NaN where the model does not settle."""
    mu = np.asarray(points_of(model, p))
    A, B, C, D = (np.tensordot(mu, np.asarray(M), axes=1) for M in matrices(model)[:4])
    settles = abs(frozen_poles(model, p)[:, :1, None]) < _SETTLES
    return np.where(settles, C @ np.linalg.solve(np.eye(model.nx) - settles * A, B) + D, np.nan)


def time_constants(model: LPVSS, p: np.ndarray) -> Float[np.ndarray, "points nx"]:
    """The time in which each mode decays by a factor e, slowest first; NaN if it has none."""
    radius = abs(frozen_poles(model, p))
    decays = (radius > _INSTANT) & (radius < _SETTLES)
    return -(model.dt or 1.0) / np.log(np.where(decays, radius, np.nan))


def gains(model: LPVSS, *, along: str, low: Corner, high: Corner, figure: Figure) -> Figure:
    """Both against one scheduling signal, with the others mid-range."""
    signal = model.p_names.index(along)
    p = sweep(as_box(model, low, high), signal, _POINTS)
    titles = [f"gain, {u} → {y}" for y in model.y_names for u in model.u_names]
    curves = [*steady_gains(model, p).reshape(_POINTS, -1).T, time_constants(model, p)]
    titles.append(f"time constants ({'s' if model.dt else 'samples'})")
    columns = 1 if is_narrow(figure) else min(len(titles), 2 if len(titles) in (2, 4) else 3)
    rows = math.ceil(len(titles) / columns)
    figure, grid = panels(figure, rows, columns, (WIDTH, 2.5 * rows))
    for axes, curve, title in zip(grid.flat, curves, titles, strict=False):
        axes.plot(p[:, signal], curve, color=BLUE)
        axes.set_title(literal(title), fontsize="medium")
        axes.set_xlabel(literal(along))
        if np.isnan(curve).all():
            axes.text(0.5, 0.5, "none in this range", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
        elif curve.ndim == 2 and np.nanmax(curve) > 10 * np.nanmin(curve):
            axes.set_yscale("log")
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    return figure
