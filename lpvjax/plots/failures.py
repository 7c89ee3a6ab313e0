"""The report's figures of what drove the model, and of where it fails."""

import numpy as np

from lpvjax.plots.canvas import BLUE, GREY, RED, WIDTH, Axes, Figure, legend, literal, panels, trace
from lpvjax.plots.timeline import Timeline, time_label


def inputs(line: Timeline, *, figure: Figure) -> Figure:
    """Each input and scheduling signal."""
    rows = len(line.u_names + line.p_names)
    figure, grid = panels(figure, rows, 1, (WIDTH, 0.6 + 1.2 * rows), sharex=True)
    _inputs(grid[:, 0], line, slice(None))
    for axes in grid[:, 0]:
        joints = line.time[line.starts[1:-1]]
        across = axes.get_xaxis_transform()
        axes.vlines(joints, 0, 1, "black", ":", linewidth=0.6, transform=across)
    grid[-1, 0].set_xlabel(time_label(line.dt))
    return figure


def close_up(line: Timeline, *, figure: Figure) -> Figure:
    """The outputs on the worst stretch, above the signals that drove them."""
    stretch, ny = line.worst_stretch(), len(line.y_names)
    heights = [2.0] * ny + [1.0] * len(line.u_names + line.p_names)
    size = (WIDTH, 0.9 + sum(heights))
    figure, grid = panels(figure, len(heights), 1, size, sharex=True, height_ratios=heights)
    time, entries = line.time[stretch], {}
    for channel, (axes, name) in enumerate(zip(grid[:ny, 0], line.y_names, strict=True)):
        entries["measured"] = trace(axes, time, line.y[stretch, channel], GREY, 1.8)
        entries[line.kind] = trace(axes, time, line.y_hat[stretch, channel], BLUE, 1.2)
        axes.margins(x=0)
        _name(axes, name)
    _inputs(grid[ny:, 0], line, stretch)
    grid[-1, 0].set_xlabel(time_label(line.dt))
    legend(figure, entries)
    return figure


def errors_against_p(
    line: Timeline, *, signal: int, training: np.ndarray, figure: Figure
) -> Figure:
    """The error in each region of one scheduling signal, above how many samples each had."""
    regions, ny = line.regions(signal, training), len(line.y_names)
    heights = [1.7] * ny + [1.2]
    size = (WIDTH, 1.0 + sum(heights))
    figure, grid = panels(figure, ny + 1, 1, size, sharex=True, height_ratios=heights)
    edges, entries = regions.edges, {}
    middles = (edges[:-1] + edges[1:]) / 2
    for channel, (axes, name) in enumerate(zip(grid[:ny, 0], line.y_names, strict=True)):
        axes.axhline(0, color=GREY, linewidth=0.8)
        (entries["RMS error"],) = axes.plot(middles, regions.rms[:, channel], "o-", color=RED)
        (entries["mean error"],) = axes.plot(middles, regions.mean[:, channel], ".--", color="k")
        _name(axes, f"error of {name}")
    bottom = grid[-1, 0]
    if len(training):
        fitted = np.histogram(training, edges)[0]
        entries["samples fitted"] = bottom.stairs(fitted, edges, fill=True, color=GREY, alpha=0.5)
    entries["samples judged"] = bottom.stairs(regions.counts, edges, color=BLUE, linewidth=1.5)
    bottom.set_xlabel(literal(line.p_names[signal]))
    _name(bottom, "samples")
    legend(figure, entries)
    return figure


def _inputs(column: np.ndarray, line: Timeline, stretch: slice) -> None:
    signals = np.c_[line.u, line.p][stretch].T
    for axes, signal, name in zip(column, signals, line.u_names + line.p_names, strict=True):
        trace(axes, line.time[stretch], signal, "black", 0.7)
        axes.margins(x=0)
        _name(axes, name)


def _name(axes: Axes, name: str) -> None:
    """Above the panel, since these are too low for a long name at their side."""
    axes.set_title(literal(name), loc="left", fontsize="medium", pad=3)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.yaxis.set_offset_position("right")  # a power of ten would lie under the name
