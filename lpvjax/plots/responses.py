"""Step responses with p held still: those of a model, and those of a controller's loop."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.analysis.response import frozen_poles, steady_gains, step_responses
from lpvjax.analysis.validation import SWEEP_POINTS
from lpvjax.annotations import Tensor
from lpvjax.control import trials
from lpvjax.control.controller import Controller
from lpvjax.control.synthesis import without_inputs
from lpvjax.errors import DataError
from lpvjax.models.input_output import LPVIO
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, sweep
from lpvjax.plots.canvas import GREY, WIDTH, Axes, Figure, check_kind, literal, panels
from lpvjax.plots.frozen import colours_of
from lpvjax.plots.sweeps import sweep_of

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
    plant = trials.linear_plant(without_inputs(model, law.fed_forward), paths)
    rejection = trials.rejection(plant, trials.linear_law(law, paths), u_sizes, law.y_sizes)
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
    omega = trials.FREQUENCIES[first:] / (dt or 1.0)
    for curve, colour in zip(gains[:, first:], colours, strict=True):
        axes.semilogx(omega, 20 * np.log10(curve), color=colour, linewidth=1.2)
    axes.minorticks_off()
    axes.set_title(literal(f"sensitivity of {name}, peak {gains.max():.2f}"), fontsize="medium")
    axes.set(xlabel=f"frequency ({'rad/s' if dt else 'rad/sample'})", ylabel="dB")
