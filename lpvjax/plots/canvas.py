"""What the figures share: their frame, their colours and their way with names."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lpvjax.core.errors import DataError

if TYPE_CHECKING:
    import matplotlib.artist
    import matplotlib.axes
    import matplotlib.figure

Artist: TypeAlias = "matplotlib.artist.Artist"
Axes: TypeAlias = "matplotlib.axes.Axes"
Figure: TypeAlias = "matplotlib.figure.Figure"

GREY, BLUE, RED = "#8a8f98", "#0b62a4", "#c8401e"
WIDTH = 9.0  # inches

# matplotlib thins a line for a vector file, but not across gaps. With more, it is kept as pixels.
_MOST_GAPS = 1000


def panels(
    figure: "Figure | None", rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """The figure, and a two-dimensional array of axes that fills it."""
    if figure is None:
        import matplotlib.pyplot

        figure = matplotlib.pyplot.figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(size)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, grid


def trace(axes: Axes, time: np.ndarray, signal: np.ndarray, colour: str, width: float) -> Artist:
    """A line, with a dot for each sample that has no neighbour to be joined to."""
    missing = np.pad(np.isnan(signal), 1, constant_values=True)
    alone = missing[:-2] & missing[2:]
    style = {"color": colour, "rasterized": missing.sum() > _MOST_GAPS}
    axes.plot(time[alone], signal[alone], ".", markersize=3, **style)
    return axes.plot(time, signal, linewidth=width, **style)[0]


def literal(name: str) -> str:
    """A name that matplotlib draws as it is, and never as a formula."""
    return "".join(c if c.isprintable() else " " for c in name).replace("$", r"\$")


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    labels = list(map(literal, entries))
    columns = min(len(entries), 4)
    figure.legend(
        entries.values(), labels, loc="outside upper center", ncols=columns, frameon=False
    )


def check_kind(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise DataError(f"Expected the result of {source}, not a {type(value).__name__}.")
