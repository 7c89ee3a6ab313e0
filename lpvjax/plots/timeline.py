"""A validation's records end to end, and the figures of where along them the model fails."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lpvjax.analysis.validation import Validation
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.plots.canvas import BLUE, GREY, RED, WIDTH, Axes, Figure, legend, literal, panels, trace

_REGIONS = 12

# A close-up is a twentieth of the samples, but has a shape to see and single samples to tell apart.
_CLOSE_UP_SHARE = 20
_CLOSE_UP_SAMPLES = (40, 200)


class Regions(NamedTuple):
    """Even steps of one scheduling signal, and the error in each. It is NaN without samples."""

    edges: Float[np.ndarray, " regions+1"]
    counts: Int[np.ndarray, " regions"]
    rms: Float[np.ndarray, "regions ny"]
    mean: Float[np.ndarray, "regions ny"]


class Timeline(NamedTuple):
    """`p` includes the signals that a model computes for itself. `kind` is that of `y_hat`."""

    kind: str
    dt: float | None
    starts: Int[np.ndarray, " records+1"]
    u: Float[np.ndarray, "time nu"]
    p: Float[np.ndarray, "time np"]
    y: Float[np.ndarray, "time ny"]
    y_hat: Float[np.ndarray, "time ny"]
    u_names: tuple[str, ...]
    p_names: tuple[str, ...]
    y_names: tuple[str, ...]

    @classmethod
    def of(cls, validation: Validation) -> "Timeline":
        model = validation.model
        runs = validation.runs
        kind = shown_kind(validation)
        u, p, y = (np.concat([getattr(run.record, name) for run in runs]) for name in "upy")
        p_names = model.p_names
        if isinstance(model, SelfScheduled):
            p_names = model.lpvss.p_names
            fed_back = kind == "prediction"
            p = np.concat(
                [model.scheduling(r.u, r.p, r.y if fed_back else None, x0=x0) for r, x0, *_ in runs]
            )
        y_hat = within_reach(np.concat([getattr(run, kind) for run in runs]), y)
        starts = np.cumsum([0, *(len(run.record) for run in runs)])
        dt = model.dt or runs[0].record.dt
        return cls(kind, dt, starts, u, p, y, y_hat, model.u_names, p_names, model.y_names)

    @property
    def time(self) -> Float[np.ndarray, " time"]:
        return np.arange(len(self.y)) * (self.dt or 1.0)

    def worst_stretch(self) -> slice:
        """The samples of one record with the most squared error, each output against its spread."""
        length = int(np.clip(len(self.y) // _CLOSE_UP_SHARE, *_CLOSE_UP_SAMPLES))
        squares = np.nansum(((self.y - self.y_hat) / np.nanstd(self.y, axis=0)) ** 2, axis=1)
        summed = np.r_[0, squares.cumsum()]
        first = np.arange(len(squares))
        record = np.searchsorted(self.starts, first, side="right") - 1
        last = np.minimum(first + length, self.starts[record + 1])
        first = np.maximum(last - length, self.starts[record])
        worst = (summed[last] - summed[first]).argmax()
        return slice(int(first[worst]), int(last[worst]))

    def regions(self, signal: int, also: np.ndarray) -> Regions:
        """They span this signal's values, and those in `also`."""
        p = self.p[:, signal]
        errors = self.y - self.y_hat
        values = np.r_[p[np.isfinite(p)], also]
        low = values.min()
        high = values.max()
        margin = 0.5 * max(abs(low), 1.0) * np.isclose(low, high, rtol=1e-9, atol=0)
        edges = np.linspace(low - margin, high + margin, _REGIONS + 1)
        region = np.where(np.isfinite(p), np.digitize(p, edges[1:-1]), _REGIONS)

        def totals(weights: np.ndarray) -> np.ndarray:
            return np.transpose([np.bincount(region, w, _REGIONS)[:_REGIONS] for w in weights.T])

        known = totals(1.0 * ~np.isnan(errors))
        errors = np.nan_to_num(errors)
        known[known == 0] = np.nan
        rms = np.sqrt(totals(errors**2) / known)
        mean = totals(errors) / known
        return Regions(edges, np.histogram(p, edges)[0], rms, mean)


def shown_kind(validation: Validation) -> str:
    """A model that has no input, or whose simulation diverges, is shown by its prediction."""
    return (
        "simulation" if validation.model.nu and validation.verdict != "unstable" else "prediction"
    )


def time_label(dt: float | None) -> str:
    return "time (s)" if dt else "sample"


def within_reach(y_hat: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Far off the axes, a run that diverges would overflow the drawing."""
    low = np.nanmin(y, axis=0)
    high = np.nanmax(y, axis=0)
    return y_hat.clip(low - 100 * (high - low), high + 100 * (high - low))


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
    stretch = line.worst_stretch()
    ny = len(line.y_names)
    heights = [2.0] * ny + [1.0] * len(line.u_names + line.p_names)
    size = (WIDTH, 0.9 + sum(heights))
    figure, grid = panels(figure, len(heights), 1, size, sharex=True, height_ratios=heights)
    time = line.time[stretch]
    entries = {}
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
    regions = line.regions(signal, training)
    ny = len(line.y_names)
    heights = [1.7] * ny + [1.2]
    size = (WIDTH, 1.0 + sum(heights))
    figure, grid = panels(figure, ny + 1, 1, size, sharex=True, height_ratios=heights)
    edges = regions.edges
    entries = {}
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
