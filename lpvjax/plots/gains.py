"""What the model is, in an engineer's terms: its gains and time constants with p held still."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from lpvjax.analysis.response import SETTLES, frozen_poles, resting_outputs, steady_gains
from lpvjax.data.coverage import Coverage
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box, sweep
from lpvjax.plots.canvas import BLUE, GREY, RED, WIDTH, Figure, legend, literal, panels

_POINTS = 61

# A pole this near 0 has no time constant to see.
_INSTANT = 1e-6

Stretches = list[tuple[float, float]]


def time_constants(model: LPVSS, p: np.ndarray) -> Float[np.ndarray, "points nx"]:
    """The time in which each mode decays by a factor e, slowest first; NaN if it has none."""
    radius = abs(frozen_poles(model, p))
    decays = (radius > _INSTANT) & (radius < SETTLES)
    return -(model.dt or 1.0) / np.log(np.where(decays, radius, np.nan))


def are_negative(model: LPVSS, p: np.ndarray) -> Bool[np.ndarray, "points nx"]:
    """Which of the same modes change sign at every sample."""
    poles = frozen_poles(model, p)
    return (poles.imag == 0) & (poles.real < -_INSTANT)


def resting_input(model: LPVSS) -> Float[np.ndarray, " nu"]:
    """Zero; or the mean, for an input that kept away from zero in the training data."""
    if (coverage := _coverage(model)) is None:
        return np.zeros(model.nu)
    low, high = coverage.u_range[:, 0]
    return np.where(abs(np.clip(0, low, high)) > (high - low) / 10, coverage.usual_u, 0)


def cautions(model: LPVSS, box: Float[np.ndarray, "2 np"]) -> Iterator[str]:
    """A sentence on each stretch of p in which the gains or the time constants mislead."""
    negative = (
        "has a negative pole: that mode changes sign at every sample, as no continuous-time lag "
        "does. It may stand for a fraction of a dead time, or for noise."
    )
    if not model.np and are_negative(model, box[:1]).any():
        yield f"The model {negative}"
    for signal, name in enumerate(model.p_names):
        p = sweep(box, signal, _POINTS)
        if (values := p[are_negative(model, p).any(axis=1), signal]).size:
            yield f"For {name} from {values.min():.4g} to {values.max():.4g} the model {negative}"
        for channel, u_name in enumerate(model.u_names):
            if stretches := _unexcited(model, signal, channel):
                where = " and ".join(f"from {low:.4g} to {high:.4g}" for low, high in stretches)
                yield (
                    f"For {name} {where} the training data never excited {u_name}. The response "
                    "there is carried over from other values, and was not measured."
                )


def gains(model: LPVSS, *, along: str, low: Corner, high: Corner, figure: Figure) -> Figure:
    """They and the resting outputs against one scheduling signal, with the others mid-range."""
    signal = model.p_names.index(along)
    p = sweep(as_box(model, low, high), signal, _POINTS)
    values = p[:, signal]
    beyond = _beyond(model, signal, values)
    still = [_unexcited(model, signal, channel) for channel in range(model.nu)]
    G = steady_gains(model, p)
    curves = [
        (f"gain, {u} → {y}", G[:, i, j], beyond + still[j])
        for i, y in enumerate(model.y_names)
        for j, u in enumerate(model.u_names)
    ]
    resting = resting_outputs(model, p, resting_input(model))
    curves += [(f"{y} at rest", resting[:, i], beyond) for i, y in enumerate(model.y_names)]
    times, is_negative = time_constants(model, p), are_negative(model, p)
    title = f"time constants ({'s' if model.dt else 'samples'})"
    curves.append((title, np.where(is_negative, np.nan, times), sum(still, beyond)))

    columns = min(len(curves), 2 if len(curves) in (2, 4) else 3)
    rows = math.ceil(len(curves) / columns)
    figure, grid = panels(figure, rows, columns, (WIDTH, 0.3 + 2.5 * rows))
    entries = {}
    for axes, (title, curve, unknown) in zip(grid.flat, curves, strict=False):
        axes.plot(values, curve, color=BLUE)
        axes.set_title(literal(title), fontsize="medium")
        axes.set_xlabel(literal(along))
        for stretch in unknown:
            entries["never excited"] = axes.axvspan(*stretch, color=GREY, alpha=0.25, linewidth=0)
        if np.isnan(times if curve.ndim == 2 else curve).all():
            axes.text(0.5, 0.5, "none in this range", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
    last = grid.flat[len(curves) - 1]
    if is_negative.any():
        marks = last.plot(values, np.where(is_negative, times, np.nan), ":", color=RED)
        entries["negative pole"] = marks[0]
    if np.isfinite(times).any() and np.nanmax(times) > 10 * np.nanmin(times):
        last.set_yscale("log")
    for axes in grid.flat[len(curves) :]:
        axes.remove()
    if entries:
        legend(figure, entries)
    return figure


def _coverage(model: LPVSS) -> Coverage | None:
    return model._provenance.coverage() if model._provenance else None


def _unexcited(model: LPVSS, signal: int, channel: int) -> Stretches:
    coverage = _coverage(model)
    return [] if coverage is None else coverage.unexcited(signal, channel)


def _beyond(model: LPVSS, signal: int, values: np.ndarray) -> Stretches:
    """The parts of these values outside the range that the model was fitted on."""
    if model.p_range is None:
        return []
    low, high = np.asarray(model.p_range)[:, signal].tolist()
    ends = [(values.min(), low), (high, values.max())]
    return [(first, last) for first, last in ends if last - first > (high - low) / 100]
