"""The evidence for an order, and the spread of a Monte Carlo study."""

import numpy as np

from lpvjax.errors import DataError
from lpvjax.estimation.selection.result import Identification
from lpvjax.plots.canvas import BLUE, GREY, RED, WIDTH, Artist, Figure, check_kind, legend, panels
from lpvjax.studies.study import Study

_MOST_VALUES = 20


def orders(identification: Identification, *, figure: "Figure | None" = None) -> Figure:
    """The criterion at each order that `identify` tried, and the subspace singular values.

    Args:
        identification: the result of `identify` without `nx`.
        figure: an empty figure to draw in. By default a new pyplot figure.

    Returns:
        The figure.

    Raises:
        DataError: if `nx` was given, so that no orders were compared.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> result = lpv.identify(lpv.studies.experiment(true, 0, snr_db=20), max_nx=2)
        >>> lpv.plots.orders(result).savefig("orders.png")
    """
    check_kind(identification, Identification, "lpvjax.identify")
    evidence, nx = identification.orders, identification.model.nx
    if evidence is None:
        raise DataError("nx was given, so no orders were compared. Call identify without nx.")
    figure, ((left, right),) = panels(figure, 1, 2, (WIDTH, 3.3))
    left.plot(evidence.nx, evidence.criterion, "o-", color=BLUE, clip_on=False)
    left.set_yscale("symlog", linthresh=1, linscale=0.5)
    left.set(xlabel="nx", ylabel="criterion above the best (nats)", xticks=evidence.nx)
    left.set_ylim(0, 2 * max([1.0, *filter(np.isfinite, evidence.criterion)]))

    values = np.array(evidence.singular_values[:_MOST_VALUES])
    index = np.arange(1, len(values) + 1)
    right.scatter(index, values, color=np.where(index <= nx, BLUE, GREY), zorder=3)
    right.set(xlabel="index", ylabel="subspace singular value", yscale="log")
    right.locator_params(axis="x", integer=True)
    for axes in (left, right):
        chosen = axes.axvline(nx, color=RED, linewidth=1, linestyle="--")
    legend(figure, {f"chosen: nx = {nx}": chosen})
    return figure


def monte_carlo(study: Study, *, figure: "Figure | None" = None) -> Figure:
    """Box plots of the best fit rates, one panel a noise level. Failed runs are included.

    Args:
        study: the result of `lpvjax.monte_carlo`.
        figure: an empty figure to draw in. By default a new pyplot figure.

    Returns:
        The figure.

    Raises:
        DataError: if `study` is anything else.

    Example:
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> study = lpv.monte_carlo(lpv.studies.benchmark_system(), chain, seeds=3, snr_db=20)
        >>> lpv.plots.monte_carlo(study).savefig("study.png")
    """
    check_kind(study, Study, "lpvjax.monte_carlo")
    levels = len(study.snr_db)
    figure, grid = panels(figure, 1, levels, (max(WIDTH, 2.0 * levels), 4.0))
    entries: dict[str, Artist] = {}
    for level, (axes, snr) in enumerate(zip(grid[0], study.snr_db, strict=True)):
        for place, (label, values) in enumerate(study.values.items()):
            entries[label] = axes.boxplot(
                values[level],
                positions=[place],
                widths=0.65,
                patch_artist=True,
                boxprops={"facecolor": f"C{place}"},
                medianprops={"color": "black"},
                flierprops={"marker": ".", "markeredgecolor": f"C{place}"},
            )["boxes"][0]
        runs, failed = len(study.seeds), study.failed[level]
        axes.set(xticks=[], xlabel=f"{runs} runs" + f", {failed} failed" * bool(failed))
        axes.set_title(f"{snr:g} dB" if np.isfinite(snr) else "no noise", fontsize="medium")
        axes.ticklabel_format(axis="y", useOffset=False)
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, high - 0.1), max(high, low + 0.005))
    grid[0, 0].set_ylabel("best fit rate (%)")
    legend(figure, entries)
    return figure
