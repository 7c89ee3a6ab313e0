"""Gains, time constants and step responses at frozen p, of a model and of a control loop."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float

from lpvjax.analysis.response import (
    SETTLES,
    frozen_poles,
    resting_outputs,
    steady_gains,
    step_responses,
)
from lpvjax.analysis.validation import SWEEP_POINTS
from lpvjax.control import certificate
from lpvjax.control.controller import Controller
from lpvjax.control.synthesis import without_inputs
from lpvjax.core.annotations import Tensor
from lpvjax.core.errors import DataError
from lpvjax.data.coverage import Coverage
from lpvjax.models.input_output import LPVIO
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box, sweep
from lpvjax.plots.canvas import (
    BLUE,
    GREY,
    RED,
    WIDTH,
    Axes,
    Figure,
    check_kind,
    legend,
    literal,
    panels,
)
from lpvjax.plots.frozen import colours_of, sweep_of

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
    coverage = _coverage(model)
    if coverage is None:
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
        values = p[are_negative(model, p).any(axis=1), signal]
        if values.size:
            yield f"For {name} from {values.min():.4g} to {values.max():.4g} the model {negative}"
        for channel, u_name in enumerate(model.u_names):
            stretches = _unexcited_stretches(model, signal, channel)
            if stretches:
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
    still = [_unexcited_stretches(model, signal, channel) for channel in range(model.nu)]
    G = steady_gains(model, p)
    curves = [
        (f"gain, {u} → {y}", G[:, i, j], beyond + still[j])
        for i, y in enumerate(model.y_names)
        for j, u in enumerate(model.u_names)
    ]
    resting = resting_outputs(model, p, resting_input(model))
    curves += [(f"{y} at rest", resting[:, i], beyond) for i, y in enumerate(model.y_names)]
    times = time_constants(model, p)
    is_negative = are_negative(model, p)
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


def _unexcited_stretches(model: LPVSS, signal: int, channel: int) -> Stretches:
    coverage = _coverage(model)
    return [] if coverage is None else coverage.unexcited_stretches(signal, channel)


def _beyond(model: LPVSS, signal: int, values: np.ndarray) -> Stretches:
    """The parts of these values outside the range that the model was fitted on."""
    if model.p_range is None:
        return []
    low, high = np.asarray(model.p_range)[:, signal].tolist()
    ends = [(values.min(), low), (high, values.max())]
    return [(first, last) for first, last in ends if last - first > (high - low) / 100]


_MOST_SAMPLES = 20_000
_LEAST_SAMPLES = 12
_SETTLED = 0.02
_INVERSE = 0.05  # of the final change
_SIZEABLE = 0.2  # of the largest response at any p


def steps(
    model: LPVSS | LPVIO,
    *,
    along: str | None = None,
    low: Corner = None,
    high: Corner = None,
    figure: "Figure | None" = None,
) -> Figure:
    """The frozen response of each output to a unit step of each input, coloured by p.

    Args:
        model: a state-space or an input-output model.
        along, low, high, figure: as for `bode`.

    Returns:
        The figure.

    Raises:
        DataError: if the model has no input, or no box.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.plots.steps(model, low=-1, high=1).savefig("steps.png")
    """
    frozen = sweep_of(model, along, (low, high), None, SWEEP_POINTS)
    model = frozen.model
    if not model.nu:
        raise DataError("The model has no input, so it has no step response.")
    responses = step_responses(model, frozen.p, _horizon(model, frozen.p))
    size = (max(WIDTH, 2.6 * model.nu), 0.6 + 2.4 * model.ny)
    figure, grid = panels(figure, model.ny, model.nu, size)
    colours = colours_of(figure, grid, frozen)
    for (i, j), axes in np.ndenumerate(grid):
        title = f"{model.u_names[j]} → {model.y_names[i]}"
        _draw(axes, responses[:, :, i, j], colours, title, model.dt)
    return figure


def loop(
    controller: Controller, *, along: str | None = None, figure: "Figure | None" = None
) -> Figure:
    """A controller's loop with its model, at frozen values of p and without the limits of u.

    For each output it has the response to a unit step of its reference, that of the input which
    moves most in it, the response to a unit load on that input, and the sensitivity.

    Args:
        controller: the result of `design_controller`.
        along: the name of the scheduling signal that crosses the certificate's box, by default the
            first. The others stay at its middle.
        figure: an empty figure to draw in. By default a new pyplot figure.

    Returns:
        The figure.

    Raises:
        DataError: if that is no controller, or the model has no signal named `along`.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.8]], [[0.1]]], B=[[1]], C=[[1]], p_range=[[-1], [1]])
        >>> lpv.plots.loop(lpv.design_controller(model)).savefig("loop.png")
    """
    check_kind(controller, Controller, "lpvjax.design_controller")
    law = controller._law
    model = controller.model
    frozen = sweep_of(model, along, (law.box[0], law.box[1]), None, SWEEP_POINTS)
    u_sizes = law.sizes[model.nx :]
    paths = frozen.p[:, None]
    plant = certificate.linear_plant(without_inputs(model, law.fed_forward), paths)
    rejection = certificate.rejection(
        plant, certificate.linear_law(law, paths), u_sizes, law.y_sizes
    )
    sensitivity = np.linalg.norm(rejection.sensitivity, axis=3)
    u, y = _loop_steps(controller, frozen.p)

    figure, grid = panels(figure, 2 * model.ny, 2, (WIDTH, 0.4 + 4.6 * model.ny))
    colours = colours_of(figure, grid, frozen)
    for i, name in enumerate(model.y_names):
        j = int((abs(u[:, i]) / u_sizes).max(axis=(0, 1)).argmax())
        u_name = controller.u_names[j]
        (tracking, effort), (loaded, peaks) = grid[2 * i : 2 * i + 2]
        _draw(tracking, y[:, i, :, i], colours, f"{name}, after a step of its reference", model.dt)
        _draw(effort, u[:, i, :, j], colours, f"{u_name}, in the same step", model.dt)
        title = f"{name}, after a load on {u_name}"
        _draw(loaded, y[:, model.ny + j, :, i], colours, title, model.dt)
        _draw_sensitivity(peaks, sensitivity[..., i], colours, name, model.dt)
    return figure


def inverse_responses(model: LPVSS, box: Float[np.ndarray, "2 np"]) -> Iterator[str]:
    """A sentence on each output that first goes the wrong way after a step, at some p."""
    if not model.nu:
        return
    lines = [sweep(box, signal, SWEEP_POINTS) for signal in range(model.np)]
    p = np.concat(lines or [box[:1]])
    gains = steady_gains(model, p)
    responses = step_responses(model, p, _horizon(model, p)) * np.sign(gains)[:, None]
    # Beside a gain that is next to nothing, every wiggle would be a large share.
    is_sizeable = abs(gains) > _SIZEABLE * abs(responses).max(axis=(0, 1))
    shares = np.where(is_sizeable, -responses.min(axis=1) / (abs(gains) + 1e-300), 0.0)
    for i, j in np.argwhere(shares.max(axis=0) > _INVERSE).tolist():
        worst = shares[:, i, j].argmax()
        values = zip(model.p_names, p[worst], strict=True)
        where = " and ".join(f"{name} = {value:.4g}" for name, value in values)
        yield (
            f"After a step of {model.u_names[j]}, {model.y_names[i]} goes the wrong way by "
            f"{100 * shares[worst, i, j]:.0f} % of its final change{' at ' * bool(where)}{where}. "
            "Such an inverse response limits how fast a controller can be."
        )


def _horizon(model: LPVSS, p: np.ndarray) -> int:
    """The samples in which the slowest mode settles, or an unstable one grows as much."""
    radius = abs(np.asarray(frozen_poles(model, p))).max().clip(1e-3)
    samples = 5 / max(abs(np.log(radius)), 5 / _MOST_SAMPLES)
    return int(samples) + _LEAST_SAMPLES + max(model.input_delay, default=0)


def _loop_steps(
    controller: Controller, p: Float[np.ndarray, "points np"]
) -> tuple[Float[np.ndarray, "points steps time nu"], Float[np.ndarray, "points steps time ny"]]:
    """What a unit step in each reference, and then in each load, adds to u and y."""
    model = controller.model
    free = Controller(controller.certificate, controller._law.without_limits())
    settling = controller.certificate.settling_time / (model.dt or 1.0)
    samples = min(int(2 * settling) + _LEAST_SAMPLES, _MOST_SAMPLES)
    channels = model.ny + len(controller.u_names)

    def run(p: Tensor, step: Tensor) -> tuple[jax.Array, jax.Array]:
        held = jax.numpy.broadcast_to(step, (samples, channels))
        reference, load = jax.numpy.split(held, [model.ny], axis=1)
        return free.simulate(model, reference, p, controller._law.usual_d, load)

    runs = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(p, np.eye(1 + channels, channels, -1))
    u, y = (np.asarray(signal) for signal in runs)
    return u[:, 1:] - u[:, :1], y[:, 1:] - y[:, :1]


def _draw(
    axes: Axes, curves: np.ndarray, colours: np.ndarray, title: str, dt: float | None
) -> None:
    """Until a little after they have all settled."""
    errors = abs(curves - curves[:, -1:]).max(axis=0)
    last = np.flatnonzero(errors >= _SETTLED * errors.max()).max(initial=0)
    shown = curves[:, : int(1.4 * last) + _LEAST_SAMPLES]
    time = (dt or 1.0) * np.arange(shown.shape[1])
    for curve, colour in zip(shown, colours, strict=True):
        axes.plot(time, curve, color=colour, linewidth=1.2)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_title(literal(title), fontsize="medium")
    axes.set_xlabel(f"time ({'s' if dt else 'samples'})")


def _draw_sensitivity(
    axes: Axes, gains: np.ndarray, colours: np.ndarray, name: str, dt: float | None
) -> None:
    first = (gains.max(axis=0) > 0.01).argmax()
    omega = certificate.FREQUENCIES[first:] / (dt or 1.0)
    for curve, colour in zip(gains[:, first:], colours, strict=True):
        axes.semilogx(omega, 20 * np.log10(curve), color=colour, linewidth=1.2)
    axes.minorticks_off()
    axes.set_title(literal(f"sensitivity of {name}, peak {gains.max():.2f}"), fontsize="medium")
    axes.set(xlabel=f"frequency ({'rad/s' if dt else 'rad/sample'})", ylabel="dB")
