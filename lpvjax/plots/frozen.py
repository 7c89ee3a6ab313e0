"""The model with p held still: Bode diagrams, poles and zeros, coloured by p."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.analysis.response import frequency_response, frozen_poles, frozen_zeros
from lpvjax.analysis.runs import Run, run
from lpvjax.analysis.validation import SWEEP_POINTS, frequencies
from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import check_choice
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data, split_at_gaps
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box, sweep
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.self_scheduled import SelfScheduled, along_run
from lpvjax.plots.canvas import BLUE, GREY, WIDTH, Figure, literal, panels
from lpvjax.plots.fit import check_uncertainty


class Sweep(NamedTuple):
    """The `model` frozen at each `p`, where the signal with this `name` has these `values`."""

    model: LPVSS
    p: Float[np.ndarray, "points np"]
    name: str | None
    values: Float[np.ndarray, " points"]
    title: str = ""


def sweep_of(
    model: LPVSS | LPVIO | SelfScheduled,
    along: str | None,
    corners: tuple[Corner, Corner],
    data: Data | Sequence[Data] | None,
    count: int,
) -> Sweep:
    if data is None:
        if isinstance(model, SelfScheduled):
            title = "With p held still. Pass data= for the local dynamics."
            return _across(model.lpvss, along, corners, count)._replace(title=title)
        return _across(as_lpvss(model), along, corners, count)
    if not isinstance(model, SelfScheduled):
        raise DataError("data is for a self-scheduled model. Give another one low and high.")
    if any(corner is not None for corner in corners):
        raise DataError("The data set the range. Leave out low and high.")
    records = [part for record in model._records(data) for part in split_at_gaps(record)]
    return _sweep_along_runs(model, [run(model, record, 1) for record in records], along, count)


def _across(model: LPVSS, along: str | None, corners: tuple[Corner, Corner], count: int) -> Sweep:
    box = as_box(model, *corners)
    check_choice("along", along, (None, *model.p_names))
    if not model.np:
        return Sweep(model, box[:1], None, np.zeros(1))
    signal = 0 if along is None else model.p_names.index(along)
    p = sweep(box, signal, count)
    return Sweep(model, p, model.p_names[signal], p[:, signal])


def _sweep_along_runs(
    model: SelfScheduled, runs: list[Run], along: str | None, count: int
) -> Sweep:
    """Linearised at the samples of its predictions that come nearest to even steps of a signal."""
    names = (*model.lpvss.p_names, *model.y_names, *model.u_names)
    check_choice("along", along, (None, *names))
    parts = [(r, along_run(model, x0, Sample(r.u, r.p, r.y))) for r, x0, *_ in runs]
    u, measured, p, states, y = map(
        np.concat, zip(*((r.u, r.p, *s) for r, s in parts), strict=True)
    )
    usable = np.flatnonzero((abs(np.c_[p, states, y]) < 1e100).all(axis=1))
    if not usable.size:
        raise DataError("The model diverges on these data from their first sample.")
    name = along or names[0]
    signal = np.c_[p, y, u][usable, names.index(name)]
    steps = np.linspace(signal.min(), signal.max(), count)
    nearest = [abs(signal - value).argmin() for value in steps]
    at = usable[nearest]
    rows = _derivatives(model._predictor, states[at], u[at], measured[at])
    # Each point is a term of its own, which its own p picks out.
    A, B, C, D = (np.pad(M, [(1, 0), (0, 0), (0, 0)]) for row in rows for M in row)
    local = LPVSS(A=A, B=B, C=C, D=D, dt=model.dt, u_names=model.u_names, y_names=model.y_names)
    title = "Linearised where the model goes on these data."
    return Sweep(local, np.eye(count), name if np.ptp(signal) else None, signal[nearest], title)


@eqx.filter_jit
def _derivatives(
    predictor: AbstractPredictor, states: Tensor, u: Tensor, p: Tensor
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    step = jax.jacfwd(lambda x, u, p: predictor.step(x, Sample(u, p)), argnums=(0, 1))
    return jax.vmap(step)(states, u, p)


_POLE_POINTS = 41

# One further out is faster than the sampling, and would shrink the unit circle to a dot.
_FARTHEST_ZERO = 3.0


def bode(
    model: LPVSS | LPVIO | SelfScheduled,
    *,
    along: str | None = None,
    low: Corner = None,
    high: Corner = None,
    uncertainty: Uncertainty | None = None,
    figure: "Figure | None" = None,
    data: Data | Sequence[Data] | None = None,
) -> Figure:
    """The frozen response from each input to each output, coloured by p.

    Args:
        model: a state-space or an input-output model.
        along: the name of the scheduling signal that crosses the box, by default the first. The
            others stay at its middle.
        low: the least value of each scheduling signal. By default from the model's `p_range`.
        high: likewise the greatest.
        uncertainty: adds 95 % bands.
        figure: an empty figure to draw in. By default a new pyplot figure.
        data: records for a self-scheduled model to run on. It is then linearised where it goes, in
            place of a box, and `along` may also name an input or an output.

    Returns:
        The figure.

    Raises:
        DataError: if the model has no input, or no box, or an option does not belong to it.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.plots.bode(model, low=-1, high=1).savefig("bode.png")
    """
    sweep = sweep_of(model, along, (low, high), data, SWEEP_POINTS)
    check_uncertainty(uncertainty, model)
    model = sweep.model
    p = sweep.p
    if not model.nu:
        raise DataError("The model has no input, so it has no frequency response.")
    omega = frequencies(model, frozen_poles(model, p))
    response = np.asarray(frequency_response(model, p, omega))
    curves = [_decibels(np.abs(response)), np.degrees(np.unwrap(np.angle(response), axis=1))]
    edges = []
    if uncertainty is not None:
        gain, phase = uncertainty.frequency_band(p, omega)
        edges = [_decibels(np.array([gain.low, gain.high])), np.degrees([phase.low, phase.high])]

    size = (max(WIDTH, 2.6 * model.nu), 0.6 + 3.4 * model.ny)
    figure, grid = panels(figure, 2 * model.ny, model.nu, size, sharex=True)
    colours = colours_of(figure, grid, sweep)
    for (row, column), axes in np.ndenumerate(grid):
        output, part = divmod(row, 2)
        for curve, colour in zip(curves[part][..., output, column], colours, strict=True):
            axes.semilogx(omega, curve, color=colour, linewidth=1.2)
        axes.minorticks_off()  # they take longer to draw than all the rest
        # A band that reaches zero gain would otherwise flatten the curves.
        axes.set_ylim(axes.get_ylim())
        for point, colour in enumerate(colours if edges else ()):
            band = edges[part][:, point, :, output, column]
            axes.fill_between(omega, *band, color=colour, alpha=0.15, linewidth=0)
        if part == 0:
            title = f"{model.u_names[column]} → {model.y_names[output]}"
            axes.set_title(literal(title), fontsize="medium")
        if column == 0:
            axes.set_ylabel(("gain (dB)", "phase (°)")[part])
    for axes in grid[-1]:
        unit = "rad/s" if model.dt else "rad/sample"
        axes.set(xlabel=f"frequency ({unit})", xlim=omega[[0, -1]])
    return figure


def poles(
    model: LPVSS | LPVIO | SelfScheduled,
    *,
    along: str | None = None,
    low: Corner = None,
    high: Corner = None,
    figure: "Figure | None" = None,
    data: Data | Sequence[Data] | None = None,
) -> Figure:
    """The frozen poles (crosses) and zeros (rings), and the slowest pole close up, coloured by p.

    Args:
        model: a state-space or an input-output model.
        along: the name of the scheduling signal that crosses the box, by default the first. The
            others stay at its middle.
        low: the least value of each scheduling signal. By default from the model's `p_range`.
        high: likewise the greatest.
        figure: an empty figure to draw in. By default a new pyplot figure.
        data: records for a self-scheduled model to run on. It is then linearised where it goes, in
            place of a box, and `along` may also name an input or an output.

    Returns:
        The figure.

    Raises:
        DataError: if the box is missing or malformed, or the model has no signal named `along`.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.plots.poles(model, low=-1, high=1).savefig("poles.png")
    """
    sweep = sweep_of(model, along, (low, high), data, _POLE_POINTS)
    z = frozen_poles(sweep.model, sweep.p)
    figure, grid = panels(figure, 1, 2, (WIDTH, 3.9))
    of_points = colours_of(figure, grid, sweep)
    colours = np.repeat(of_points, sweep.model.nx, axis=0)
    zeros = [each[abs(each) < _FARTHEST_ZERO] for each in frozen_zeros(sweep.model, sweep.p)]
    rings = np.repeat(of_points, list(map(len, zeros)), axis=0)
    places = np.concat(zeros)
    circle = np.exp(1j * np.linspace(-np.pi, np.pi, 721))
    for axes, title in zip(grid[0], ("unit circle", "slowest pole, close up"), strict=True):
        axes.plot(circle.real, circle.imag, color=GREY, linewidth=1)
        axes.scatter(z.real, z.imag, 22, colours, marker="x", linewidths=1.2, zorder=3)
        if places.size:
            axes.scatter(places.real, places.imag, 22, facecolors="none", edgecolors=rings)
        axes.set(xlabel="real part", aspect="equal")
        axes.set_title(title, fontsize="medium")
    grid[0, 0].set_ylabel("imaginary part")
    real = z[:, 0].real
    imaginary = np.abs(z[:, 0].imag)
    reach = np.array([-0.7, 0.7]) * max(np.ptp(real), np.ptp(imaginary), 0.002)
    middle = [(part.min() + part.max()) / 2 for part in (real, imaginary)]
    grid[0, 1].set(xlim=middle[0] + reach, ylim=middle[1] + reach)
    grid[0, 1].locator_params(nbins=5)
    return figure


def colours_of(figure: Figure, grid: np.ndarray, sweep: Sweep) -> np.ndarray:
    """One colour a point, explained by a bar beside the axes and by the sweep's title."""
    from matplotlib import cm, colors, ticker

    if sweep.title:
        figure.suptitle(sweep.title, fontsize="medium")
    if sweep.name is None:
        return colors.to_rgba_array([BLUE] * len(sweep.p))
    scale = cm.ScalarMappable(colors.Normalize(*sweep.values[[0, -1]]), "viridis")
    ticks = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    figure.colorbar(scale, ax=grid, label=literal(sweep.name), ticks=ticks, aspect=30, pad=0.02)
    return scale.to_rgba(sweep.values)


def _decibels(gain: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(gain, 1e-30))
