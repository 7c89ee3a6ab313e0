"""What the figures share: their frame, their colours and their way with names."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lpvjax.errors import DataError

if TYPE_CHECKING:
    import matplotlib.artist
    import matplotlib.axes
    import matplotlib.figure

Artist: TypeAlias = "matplotlib.artist.Artist"
Axes: TypeAlias = "matplotlib.axes.Axes"
Figure: TypeAlias = "matplotlib.figure.Figure"

GREY, BLUE, RED = "#8a8f98", "#0b62a4", "#c8401e"
WIDTH = 9.0  # inches

# A figure with this gid is for a phone, and has its columns one below the other.
NARROW, _NARROW_WIDTH = "lpvjax-narrow", 4.4


def panels(
    figure: "Figure | None", rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """The figure, and a two-dimensional array of axes that fills it."""
    if figure is None:
        import matplotlib.pyplot

        figure = matplotlib.pyplot.figure()
    figure.set_layout_engine("constrained")
    if is_narrow(figure):
        figure.set_size_inches(_NARROW_WIDTH, size[1] * (1 + 0.8 * (columns - 1)))
        grid = figure.subplots(rows * columns, squeeze=False, **options).reshape(columns, rows).T
        for axes in grid[-1]:
            axes.tick_params(labelbottom=True)
        for axes in grid.flat:
            axes.locator_params(axis="x", nbins=5)
    else:
        figure.set_size_inches(size)
        grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, grid


def is_narrow(figure: Figure) -> bool:
    return figure.get_gid() == NARROW


def is_leftmost(axes: Axes) -> bool:
    place = axes.get_subplotspec()
    return place is None or place.is_first_col()


def trace(axes: Axes, time: np.ndarray, signal: np.ndarray, colour: str, width: float) -> Artist:
    """A line, with a dot for each sample that has no neighbour to be joined to."""
    missing = np.pad(np.isnan(signal), 1, constant_values=True)
    alone = missing[:-2] & missing[2:]
    axes.plot(time[alone], signal[alone], ".", color=colour, markersize=3, rasterized=True)
    return axes.plot(time, signal, color=colour, linewidth=width, rasterized=True)[0]


def literal(name: str) -> str:
    """A name that matplotlib draws as it is, and never as a formula."""
    return "".join(c if c.isprintable() else " " for c in name).replace("$", r"\$")


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    labels, columns = list(map(literal, entries)), min(len(entries), 2 if is_narrow(figure) else 4)
    figure.legend(
        entries.values(), labels, loc="outside upper center", ncols=columns, frameon=False
    )


def check_kind(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise DataError(f"Expected the result of {source}, not a {type(value).__name__}.")
