"""`estimate`: the parameters of a user's equations, with their standard deviations."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lpvjax.core import progress as bar
from lpvjax.core.annotations import ArrayLike, Focus
from lpvjax.core.checks import as_count, check_choice, is_tracing
from lpvjax.core.devices import preferring_cpu
from lpvjax.core.errors import DataError
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.record import Data
from lpvjax.data.scores import score
from lpvjax.estimation.grey_box.fits import GreyBoxFit, GreyBoxTask, initial_states, smooth_inputs
from lpvjax.estimation.grey_box.parameters import Limits, Parameters
from lpvjax.estimation.grey_box.result import Estimate, indistinguishable, precision, sentences
from lpvjax.estimation.grey_box.search import Stop
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.reliability import poor_fits, with_provenance
from lpvjax.estimation.pem.solver import differentiable, run_along
from lpvjax.models.delays import Delays
from lpvjax.models.grey_box import GreyBox
from lpvjax.numerics.derivatives import stop_tracers
from lpvjax.numerics.implicit import without_derivative
from lpvjax.numerics.levenberg import Bounds, Point, Status
from lpvjax.records.checks import Checks, Delay
from lpvjax.records.experiment import Beginning, Experiment, screen_records
from lpvjax.records.trials import Fitter

_DRAWS = 12  # of the parameters, as rivals for the band


def estimate(
    model: GreyBox,
    data: Data | Sequence[Data],
    *,
    bounds: Limits | None = None,
    held: str | Iterable[str] = (),
    x0: Beginning | ArrayLike | None = None,
    focus: Focus | None = None,
    window: int | None = None,
    robust: bool | None = None,
    max_steps: int = 100,
    progress: bool | None = None,
    drift: bool | None = None,
    delay: Delay = None,
) -> Estimate:
    """Fit a grey box's parameters and each record's initial state by maximum likelihood.

    It works under `jit`, `vmap` and `grad`. There a failure is a `status`, the records are not
    checked, the focus is by default "simulation", and that fits no K.

    Args:
        model: the equations, whose arrays are the start. They may be of any size.
        data: a record, or a list of them. Those of a continuous model may differ in `dt`.
        bounds: (low, high) by name, as {"R": (0, None), "ocv[0]": (3, 4)}. None is no bound.
        held: the names of parameters that keep their values.
        x0: the initial state where it is known, for all records or for each. NaN is fitted.
            "rest" is the equilibrium for the first u and p, in which integrators are still fitted.
        focus: the errors of a free run, "simulation", or of one step with a gain K, "prediction".
            By default the first, unless only the second explains the data.
        window: the length of the free runs of a simulation loss. By default whole records.
        robust: whether outliers and the samples of a stuck or clipped sensor are set aside. By
            default they are where that matters.
        max_steps: the most steps of each descent. With 0, the start is only judged.
        progress: whether to show a bar. By default a long fit does, on a terminal.
        drift: whether the outputs' zeros may drift, and differ from record to record.
        delay: the inputs' dead time in samples, or "auto". By default it is the model's own.

    Returns:
        The fitted model, the deviations and correlations, and what the data cannot tell apart.

    Raises:
        DataError: if the records or an option do not fit the model, or the equations return the
            wrong shapes or NaN.
        FitError: if the start diverges and nothing better is found.

    Example:
        >>> import equinox as eqx
        >>> class Decay(eqx.Module):
        ...     a: np.ndarray
        ...     def __call__(self, x, u, p):
        ...         return self.a * x, x
        >>> start = lpv.GreyBox(Decay(np.array(0.9)), nx=1)
        >>> fit = lpv.estimate(start, lpv.Data(y=0.5 ** np.arange(9)), bounds={"a": (0, 1)})
        >>> round(float(fit.model.equations.a), 6)
        0.5
    """
    if not isinstance(model, GreyBox):
        raise DataError(
            f"estimate takes a GreyBox, not a {type(model).__name__}. Wrap your equations as "
            "GreyBox(equations, nx=...); refine fits an LPVSS."
        )
    check_choice("focus", focus, (None, "prediction", "simulation"))
    window = 0 if window is None else as_count("window", window, least=0)
    if window and focus == "prediction":
        raise DataError('A window is for free runs: leave it out with focus="prediction".')
    traced = is_tracing(model, data, x0)
    checks = Checks.of(robust, drift, delay, traced=traced)
    model = model._bound_to(data)
    given = model._records(data)
    experiment = screen_records(given, robust=checks.robust, is_form_known=True)
    experiment = checks.with_delay(experiment, Delays(model.input_delay))
    if isinstance(x0, str):
        experiment = experiment.beginning(checks.beginning(x0))
    elif x0 is not None:
        experiment = experiment.after_inputs([record.u[0] for record in experiment.logged])
    parameters = Parameters(model.equations, held)
    task = GreyBoxTask(
        model=model.replace(input_delay=None),
        parameters=parameters,
        bounds=parameters.bounds(bounds),
        x0=initial_states(None if isinstance(x0, str) else x0, len(given), model.nx),
        at_rest=isinstance(x0, str) and x0 == "rest",
        window=window,
        focus="simulation" if window else focus,
        steps=as_count("max_steps", max_steps, least=0),
        traced=traced,
    )
    if traced:
        return _make_result(task, task.fitted(experiment), experiment)

    with preferring_cpu(), single_threaded_blas(), bar.show("estimate", 1, progress):
        trial = checks.examine(experiment, Fitter(task.fitted, GreyBoxFit.outputs))
        fit = trial.fit
        experiment = trial.experiment
        result = _make_result(task, fit, experiment)
        doubts = [*smooth_inputs(task, fit, experiment), *_doubts(task, fit, result)]
    rivals = functools.partial(_draw_rivals, result, parameters, task.bounds)
    is_white = bool(fit.stop.is_white)
    model = with_provenance(result.model, experiment.measured, fit.focus, rivals, is_white=is_white)
    return experiment.with_warnings(*doubts).reported(dataclasses.replace(result, model=model))


def _draw_rivals(result: Estimate, parameters: Parameters, bounds: Bounds) -> list[GreyBox]:
    """Models whose parameters scatter as those of fits to two thirds of the data would."""
    deviations = np.where(np.isfinite(result.deviations), result.deviations, 0.0)
    power, axes = np.linalg.eigh(np.nan_to_num(result.correlation))
    root = (axes * np.sqrt(abs(power))).T * deviations / np.sqrt(2)
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(root))) @ root
    return [
        result.model.replace(equations=_on_device(parameters.fill(values)))
        for values in (result.values + draws).clip(*bounds)
    ]


def _make_result(task: GreyBoxTask, fit: GreyBoxFit, experiment: Experiment) -> Estimate:
    """The fit in the user's units, with its precision, its K and its derivatives."""
    search, stop, focus, runs = fit
    parameters = task.parameters
    xp = search.xp
    y = fit.y
    n = len(parameters.names)
    seen = ~xp.isnan(y)
    predicts = focus == "prediction"
    unknowns = n + search.free_x0.sum() + predicts * task.model.nx * task.model.ny
    still = dataclasses.replace(search, chunks=stop_tracers(search.chunks))
    spare = xp.maximum(seen.sum() - unknowns, 1) / seen.sum()
    found = precision(still, stop, predicts=predicts, spare=spare)
    values, x0, stop = _differentiable(task, fit)
    if task.traced:
        found = without_derivative(found, values)
    y_hat = y - stop.run.errors * stop.predictor.y_size[None]

    observer = stop
    K = values[n:].reshape(task.model.nx, -1) if predicts else None
    if not (predicts or task.traced or stop.is_white) and task.steps:
        gained = search.with_gain(stop)
        if gained.end.cost < stop.end.cost:
            observer = gained
            K = gained.predictor.values[n:].reshape(task.model.nx, -1)
    equations = parameters.fill(values[:n])
    deviation = parameters.spread(found.deviation)
    model = task.model.replace(
        equations=_on_device(equations),
        K=K,
        input_delay=experiment.delays.input_delay,
        **_statistics(observer, seen),
    )
    return Estimate(
        model=model,
        deviation=_on_device(deviation),
        names=parameters.names,
        values=values[:n],
        deviations=found.deviation,
        correlation=found.correlation,
        x0=experiment.initial_states(model, x0[runs.begins]),
        focus=focus,
        scores=score(y, y_hat, kind=focus, names=task.model.y_names),
        steps=stop.end.steps,
        status=stop.end.status,
        indistinguishable=()
        if task.traced
        else indistinguishable(parameters.names, values[:n], found),
    )


def _differentiable(task: GreyBoxTask, fit: GreyBoxFit) -> tuple[Any, Any, Stop]:
    """The values, each x0 and the run, which under a trace follow the data and what is held."""
    search = fit.search
    predictor = fit.stop.predictor
    point = fit.stop.end.point
    xp = search.xp
    (low, high) = predictor.limits(search.bounds)
    moved = (np.arange(len(low)) < len(task.parameters.names)) | (fit.focus == "prediction")
    free = Point(moved & (low < point.theta) & (point.theta < high), search.free_x0)
    objective = search.objective(dataclasses.replace(predictor, parameters=task.parameters))
    held = point._replace(x0=xp.nan_to_num(fit.runs.known) / predictor.x_size[None])
    theta, x0 = differentiable(objective, fit.stop.end, free, held)
    values = xp.where(theta <= low, search.bounds.low, predictor.at(theta).values)
    values = xp.where(theta >= high, search.bounds.high, values)
    stop = fit.stop
    if task.traced:
        stop = stop._replace(run=run_along(objective.predictor.at(theta), x0, objective.chunks))
    return values, xp.where(search.free_x0, x0 * predictor.x_size[None], fit.runs.known), stop


def _statistics(stop: Stop, seen: Any) -> dict[str, Any]:
    x = stop.run.states * stop.predictor.x_size[None]
    y_size = stop.predictor.y_size
    errors = stop.run.errors * (y_size / seen.sum(axis=0) ** 0.5)[None]
    return {
        "noise_covariance": errors.T @ errors
        + NOISE_FLOOR * y_size[None] ** 2 * np.eye(len(y_size)),
        "state_mean": x.mean(axis=0),
        "state_covariance": x.T @ x / len(x),
    }


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


def _doubts(task: GreyBoxTask, fit: GreyBoxFit, result: Estimate) -> Iterator[str]:
    yield from sentences(result.indistinguishable)
    for name, value, *ends in zip(result.names, result.values, *task.bounds, strict=True):
        if value in ends:
            yield f"{name} ended on its bound of {value:g}, so its standard deviation is void."
    yield from poor_fits(result.scores, "Check the equations, their start and the signals' units.")
    if fit.is_unstable:
        yield (
            f"The {fit.focus} is unstable along the data, so the standard deviations are "
            "unreliable. For an "
            'unstable plant use focus="prediction", or a window.'
        )
    if result.status == Status.MAX_STEPS and task.steps:
        yield f"The fit was still improving after max_steps = {task.steps}."
    if result.status == Status.STALLED:
        yield (
            "The fit stalled where every better model gives NaN or has an unstable predictor, so "
            "its standard deviations are unreliable. Bound the parameters to where the equations "
            "hold."
        )
