"""Results in pictures: a validation, the evidence for an order, and a Monte Carlo study."""

import numpy as np

from lpvjax.analysis.runs import Run
from lpvjax.analysis.validation import Validation
from lpvjax.core.errors import DataError, quietly
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.state_space.uncertainty import Uncertainty
from lpvjax.models.forecast import Band
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.plots.canvas import (
    BLUE,
    GREY,
    RED,
    WIDTH,
    Artist,
    Figure,
    check_kind,
    legend,
    literal,
    panels,
    trace,
)
from lpvjax.plots.timeline import shown_kind, time_label, within_reach
from lpvjax.studies.study import Study

# Each band is compiled anew, so a record in many pieces gets them for its longest only.
_MOST_BANDS = 10

_SHADE = {"color": BLUE, "linewidth": 0, "rasterized": True}


def outputs(
    validation: Validation,
    *,
    uncertainty: Uncertainty | None = None,
    figure: "Figure | None" = None,
) -> Figure:
    """Each measured output against the simulated one, with the error below. Records follow in turn.

    A model that has no input, or whose simulation diverges, is shown by its one-step prediction.
    The simulation of a fitted model has its 95 % band for the measured output.

    Args:
        validation: the result of `validate`.
        uncertainty: adds the narrower band that noise alone gives the model's own output.
        figure: an empty figure to draw in. By default a new pyplot figure.

    Returns:
        The figure.

    Raises:
        DataError: if `validation` is anything else, or `uncertainty` is that of another model.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> validation = lpv.validate(true, lpv.studies.experiment(true, 0, snr_db=20))
        >>> lpv.plots.outputs(validation).savefig("outputs.png")
    """
    check_kind(validation, Validation, "lpvjax.validate")
    model = validation.model
    runs = validation.runs
    check_uncertainty(uncertainty, model)
    kind = shown_kind(validation)
    check = validation.band if kind == "simulation" else None
    bands = {"95 % band": (dict(enumerate(check.bands)), 0.18)} if check else {}
    if uncertainty and kind == "simulation":
        bands["95 % band of the model"] = _bands(runs, uncertainty), 0.3
    size = (WIDTH, 0.6 + 3.1 * model.ny)
    heights = [2.2, 1] * model.ny
    figure, grid = panels(figure, 2 * model.ny, 1, size, sharex=True, height_ratios=heights)
    starts = np.cumsum([0, *(len(run.record) for run in runs)])
    dt = model.dt or runs[0].record.dt
    times = np.split(np.arange(starts[-1]) * (dt or 1), starts[1:-1])
    entries = {}
    for channel, (top, bottom) in enumerate(grid.reshape(-1, 2)):
        y = np.concat([run.record.y[:, channel] for run in runs])
        low = np.nanmin(y)
        high = np.nanmax(y)
        span = np.nanmax(y) - np.nanmin(y)
        for number, (run, time) in enumerate(zip(runs, times, strict=True)):
            measured = np.asarray(run.record.y)[:, channel]
            modelled = within_reach(getattr(run, kind)[:, channel], y)
            entries["measured"] = trace(top, time, measured, GREY, 1.4)
            entries[kind] = trace(top, time, modelled, BLUE, 0.8)
            entries["error"] = trace(bottom, time, measured - modelled, RED, 0.7)
            for axes in (top, bottom) if number else ():
                axes.axvline(time[0], color="black", linewidth=0.6, linestyle=":")
        # The limits are fixed before the bands, which can be far wider at the start of a record.
        top.set_ylim(np.clip(top.get_ylim(), low - span, high + span))
        usual = np.concat([b.high - b.centre for b in check.bands])[:, channel] if check else 0
        reach = min(1.15 * np.quantile(np.nan_to_num(usual, nan=span, posinf=span), 0.9), span)
        bottom.set_ylim(min(bottom.get_ylim()[0], -reach), max(bottom.get_ylim()[1], reach))
        for label, (parts, alpha) in bands.items():
            for number, band in parts.items():
                edges = within_reach(np.array([band.low, band.high])[..., channel], y)
                errors = edges - within_reach(band.centre[:, channel], y)
                entries[label] = top.fill_between(times[number], *edges, alpha=alpha, **_SHADE)
                bottom.fill_between(times[number], *errors, alpha=alpha, zorder=3, **_SHADE)
        top.set_ylabel(literal(model.y_names[channel]))
        fit = getattr(validation, kind).fit[channel]
        held = f", band holds {check.held[channel]:.1f} %" if check else ""
        top.set_title(f"{kind} fit {fit:.1f} %{held}", loc="right", fontsize="medium")
        bottom.set_ylabel("error")
    grid[-1, 0].set(xlabel=time_label(dt), xlim=(0, starts[-1] * (dt or 1)))
    legend(figure, entries)
    return figure


def residuals(validation: Validation, *, figure: "Figure | None" = None) -> Figure:
    """The residual tests, one row an output and one dot a signal and lag, with their bounds.

    Args:
        validation: the result of `validate`.
        figure: an empty figure to draw in. By default a new pyplot figure.

    Returns:
        The figure.

    Raises:
        DataError: if the predictor diverged, so that there are no tests.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> validation = lpv.validate(true, lpv.studies.experiment(true, 0, snr_db=20))
        >>> lpv.plots.residuals(validation).savefig("residuals.png")
    """
    check_kind(validation, Validation, "lpvjax.validate")
    tests = validation.residuals.values()
    names = validation.model.y_names
    if not tests:
        raise DataError("The predictor diverges on these data, so there are no residual tests.")
    figure, grid = panels(figure, len(names), len(tests), (WIDTH, 1 + 2 * len(names)), sharex=True)
    entries = {}
    for column, test in zip(grid.T, tests, strict=True):
        for axes, z in zip(column, test.scores.swapaxes(0, 1), strict=True):
            lags = np.broadcast_to(test.lags[:, None], z.shape)
            outside = np.abs(z) > test.bound
            entries["99 % bound for noise"] = axes.axhspan(
                -test.bound, test.bound, color=BLUE, alpha=0.1, linewidth=0
            )
            axes.axhline(0, color=GREY, linewidth=0.8)
            entries["within"] = axes.scatter(lags[~outside], z[~outside], 9, BLUE)
            entries["outside"] = axes.scatter(lags[outside], z[outside], 18, RED, marker="x")
            axes.set_ylim(np.array([-1.15, 1.15]) * max(test.bound, test.peak))
            axes.locator_params(axis="x", integer=True)
        outcome = "passed" if test.passed else "failed"
        column[0].set_title(f"{test.title}: {outcome}", fontsize="medium")
        column[-1].set_xlabel("lag")
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(f"{literal(name)}\nstandard deviations")
    legend(figure, entries)
    return figure


def check_uncertainty(uncertainty: Uncertainty | None, model: AbstractStateSpace) -> None:
    if uncertainty is not None:
        check_kind(uncertainty, Uncertainty, "lpvjax.uncertainty")
        if not (isinstance(model, LPVSS) and np.array_equal(uncertainty.model.A, model.A)):
            raise DataError("The uncertainty is that of another model.")


def _bands(runs: tuple[Run, ...], uncertainty: Uncertainty) -> dict[int, Band]:
    longest = sorted(enumerate(runs), key=lambda item: -len(item[1].record))[:_MOST_BANDS]
    with quietly():  # the validation has said so already if p leaves the fitted range
        return {
            number: uncertainty.output_band(run.record.u, run.record.p, x0=run.x0)
            for number, run in longest
        }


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
    evidence = identification.orders
    nx = identification.model.nx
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
        runs = len(study.seeds)
        failed = study.failed[level]
        axes.set(xticks=[], xlabel=f"{runs} runs" + f", {failed} failed" * bool(failed))
        axes.set_title(f"{snr:g} dB" if np.isfinite(snr) else "no noise", fontsize="medium")
        axes.ticklabel_format(axis="y", useOffset=False)
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, high - 0.1), max(high, low + 0.005))
    grid[0, 0].set_ylabel("best fit rate (%)")
    legend(figure, entries)
    return figure
