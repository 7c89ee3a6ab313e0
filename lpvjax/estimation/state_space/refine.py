"""`refine`: Levenberg-Marquardt from a given state-space model."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from lpvjax.core import progress as bar
from lpvjax.core.annotations import LOSSES, Loss, SameLibrary, Scalar, Tensor
from lpvjax.core.checks import as_count, as_number, check_choice, is_traced, is_tracing
from lpvjax.core.errors import DataError, FitError, either, option, option_name
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.faults import Fault
from lpvjax.data.record import Data
from lpvjax.estimation.pem.losses import LAGS, as_lags
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.estimation.pem.solver import differentiable
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, descend_from, starting_point
from lpvjax.estimation.state_space.noise import (
    Predictor,
    gain_problem,
    with_noise_model,
    with_stable_predictor,
)
from lpvjax.estimation.state_space.penalties import OwnPenalty, Penalty, in_best_basis
from lpvjax.estimation.state_space.problem import PULL, Problem
from lpvjax.estimation.state_space.refits import choose_offsets, fold_models
from lpvjax.estimation.state_space.structure import (
    OFFSETS,
    Rules,
    Structure,
    as_structure,
    has_entries,
    is_zero,
    structure_of,
)
from lpvjax.models.forecast import Forecasts
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.models.stateful import Restraint
from lpvjax.numerics.derivatives import stop_tracers
from lpvjax.numerics.levenberg import Point, Status
from lpvjax.records.checks import Checks, Delay
from lpvjax.records.experiment import Beginning, Experiment, screen_records
from lpvjax.records.trials import Fitter

# New data that span less than this share of a start's range of p make a fit forget too much.
_LEAST_OVERLAP = 0.5


class Refinement(eqx.Module, Forecasts):
    """What `refine` returns.

    Attributes:
        model: the refined model.
        x0: each record's initial state.
        loss: the mean squared error in the units of y: of one step if the focus is "prediction",
            before any filter, and else of the free run.
        steps: how many steps lead from the start to the model, without those for its noise.
        status: how the descent ended, as a `Status`.
        warnings, set_aside, baselines: as for `Identification`.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> lpv.refine(true, lpv.studies.experiment(true, 0, snr_db=20)).x0.shape
        (1, 2)
    """

    model: LPVSS
    x0: Float[Tensor, "*batch records nx"]
    loss: Scalar
    steps: Int[SameLibrary, "*batch"]
    status: Int[SameLibrary, "*batch"]
    _: dataclasses.KW_ONLY
    warnings: tuple[str, ...] = eqx.field(static=True, default=())
    set_aside: tuple[Fault, ...] = ()
    baselines: tuple[np.ndarray, ...] | None = None


def refine(
    model: LPVSS,
    data: Data | Sequence[Data],
    *,
    focus: Loss | None = None,
    structure: Rules | None = None,
    offsets: bool | None = None,
    ridge: Scalar | None = None,
    stable: bool | None = None,
    penalty: Penalty | None = None,
    max_steps: int = 100,
    tolerance: Scalar = 0.01,
    parallel: bool | None = None,
    progress: bool | None = None,
    x0: Beginning | None = None,
    error_lags: int | None = None,
    robust: bool | None = None,
    drift: bool | None = None,
    delay: Delay = None,
) -> Refinement:
    """Fit a model's matrices and each record's x(0) by maximum likelihood, starting from the model.

    A fitted model goes on under the loss, the ridge and the stability of its fit. For any other,
    the defaults are the one-step loss, no ridge, and nothing imposed.

    It works under `jit` and `vmap`, where a failure is a `status`. Its derivatives by the data, the
    ridge and whatever the penalty closes over are those of the minimum, at any order. They are NaN
    unless the status is `CONVERGED`.

    Args:
        model: the start. If it has `p_limits`, the result has them around the p of these data.
        data: a record, or a list of them.
        focus: the loss. "prediction" is that of one step, "simulation" that of a free run, and
            "both" blends the two. After the last two the noise model is fitted.
        structure: what is held, as for `identify`.
        offsets: whether the model has all its offsets, or none. By default those stay that the
            data show, if steps are left to test that; under `jit`, all if the model has some.
        ridge: the weight of the squared parameters, in scaled units.
        stable: whether the model is kept stable over the range of p, however fast p moves. Its
            state basis may then change.
        penalty: a function of the model, written with `jax.numpy`, whose value in nats is added to
            the negative log-likelihood.
        max_steps: the most steps. With 0, a stable model comes back as it is.
        tolerance: it stops when a step gains less than this in log-likelihood.
        parallel: whether recursions are parallel in time. By default they are on an accelerator.
        progress: whether to show a bar. By default a long fit does, on a terminal.
        x0: whether the records begin at "rest" or "free". By default, as their signals show; under
            `jit` they are always free.
        error_lags: the length of the `error_filter`. By default BIC chooses it, unless the start
            has none and the focus is "prediction". Under `jit` it is that of the start, or else 6
            for "both".
        robust, drift: as for `identify`. Under `jit` every sample is taken as it is.
        delay: the inputs' dead time in samples, or "auto". By default it is that of the start.

    Returns:
        The model, the initial states and how the descent ended.

    Raises:
        DataError: if the records or an option do not fit the model.
        FitError: if the entries that are held keep the predictor unstable.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(true, 0, snr_db=20)
        >>> lpv.Status(lpv.refine(true.replace(A=true.A / 2), data).status).name
        'CONVERGED'
    """
    if not isinstance(model, LPVSS):
        raise DataError("refine takes an LPVSS. Realize a MAX model with ho_kalman first.")
    check_choice("focus", focus, (None, *LOSSES))
    check_choice("stable", stable, (None, True, False))
    known = model._provenance
    loss = focus or (known.loss if known else "prediction")
    restraint = known.restraint if known else Restraint()
    given = model._records(data)
    error_lags = as_lags(error_lags, given)
    ridge = None if ridge is None else as_number("ridge", ridge)
    tolerance = as_number("tolerance", tolerance)
    max_steps = as_count("max_steps", max_steps, least=0)
    own = None if penalty is None else OwnPenalty.of(penalty, model)
    traced = is_tracing(model, given, ridge, own)
    if own is not None and not traced and not np.isfinite(own.at(matrices(model))):
        raise DataError("The penalty is not finite at the start.")
    checks = Checks.of(robust, drift, delay, traced=traced)
    experiment = screen_records(given, robust=checks.robust).labelled_as(model)
    experiment = checks.with_delay(experiment, model._delays).beginning(checks.beginning(x0))
    rules = as_structure(structure, offsets)
    if stable and has_entries(rules):
        raise DataError("stable=True needs a free state basis, which fixed entries tie down.")
    if restraint.samples:
        rules = {**_dependence_on_p(model, restraint), **rules}
    offsets_open = not restraint.samples and not rules.keys() & {"b", "d"}
    if traced and offsets_open:
        both = model.state_offset, model.output_offset
        has_offsets = not is_traced(both) and any(np.any(np.asarray(offset)) for offset in both)
        rules = {**rules, **OFFSETS["all" if has_offsets else "none"]}
        offsets_open = False
    doubts = [] if traced else forgetting(model, experiment.records)

    def fit_to(experiment: Experiment, before: Fit | None) -> Fit:
        recording = experiment.recording(model.basis, parallel=parallel, spare=not traced)
        if before is not None:
            problem = before.problem.but(recording=recording)
            start = problem.stabilise(starting_point(problem, before.unscaled[0]))
            return descend_from(problem, start, max_steps, tolerance=tolerance)
        problem = Problem(recording, model.nx, rules, loss, penalty=own)
        problem = _with_restraint(problem, restraint, ridge, stable)
        problem.check()
        has_filter = _lags(error_lags, model, problem, traced) != 0
        problem = problem.but(is_filtered=loss == "prediction" and has_filter and not traced)
        m = matrices(jax.device_get(model))
        # The barrier and an earlier fit's ridge are for the states in their own units.
        if not (problem.barrier or restraint.samples):
            problem = coordinates.scale_states(problem, m)
        start = coordinates.within_barrier(problem, problem.point(m))
        unstable = not traced and not problem.run(start).growth < GROWTH_LIMIT
        if unstable:
            doubts.append(f"The start's {loss} is unstable, so its A and K were shrunk first.")
        start = problem.stabilise(start) if max_steps or unstable else start
        if restraint.samples and not traced:
            start = starting_point(problem, problem.unscaled(start)[0])
        fit = descend_from(problem, start, max_steps, tolerance=tolerance)
        if not traced and fit.end.status == Status.FAILED:
            raise FitError(f"The {loss} is unstable, and the entries held keep it so.")
        return fit

    with single_threaded_blas(), bar.show("refine", 1, False if traced else progress):
        trial = checks.examine(experiment, Fitter(fit_to, Fit.outputs))
        fit = trial.fit
        experiment = trial.experiment
        if offsets_open and (left := max_steps - fit.end.steps):
            simpler, level = choose_offsets(fit, min(left, 38))
            if level != "all":
                simpler = simpler.with_end(steps=fit.end.steps + simpler.end.steps)
                fit = simpler.resume(max_steps - simpler.end.steps, tolerance)
        if max_steps and not traced and _may_repair_gain(fit.problem):
            fit = with_stable_predictor(fit)
        lags = _lags(error_lags, model, fit.problem, traced)
        result = _make_result(fit, model, experiment, lags, max_steps, tolerance)
    if not is_traced(result.status):
        endings = {
            Status.MAX_STEPS: [f"The fit was still improving after max_steps = {max_steps}."],
            Status.STALLED: [stall_message()],
        }
        doubts += endings.get(Status(int(result.status)), [])
    return experiment.with_warnings(*doubts).reported(result)


def _may_repair_gain(problem: Problem) -> bool:
    """With fast p, a predictor can be right whose frozen poles are unstable."""
    is_free = str(problem.structure.get("K", "varying")) in ("varying", "constant")
    return problem.focus == "prediction" and is_free and problem.recording.may_freeze_p


def _dependence_on_p(model: LPVSS, restraint: Restraint) -> Structure:
    """That which the search chose for the plant. The noise model is fitted anew."""
    own = structure_of(matrices(jax.device_get(model)))
    is_free = restraint.pull == np.inf
    return {
        name: rule
        for name, rule in own.items()
        if name != "K" and rule != "varying" and not is_free
    }


def _with_restraint(
    problem: Problem, restraint: Restraint, ridge: Scalar | None, stable: bool | None
) -> Problem:
    """As the start's own fit was, but for what the user says."""
    problem = problem.with_restraint(restraint)
    if ridge is not None:
        problem = problem.but(ridge=ridge, ridge_grows=False)
    if "varying" in map(str, problem.structure.values()):
        problem = problem.but(pull=min(problem.pull, PULL))
    if stable is False or has_entries(problem.structure):
        return problem.but(barrier=0.0)
    return problem.but(barrier=problem.barrier or 1.0) if stable else problem


def _lags(given: int | None, start: LPVSS, problem: Problem, traced: bool) -> int | None:
    """The length of the error filter, or None if it is to be chosen."""
    if given is not None:
        return given
    if start.error_filter is not None:
        return len(start.error_filter) if traced else None
    if problem.focus == "both":
        return LAGS if traced else None
    is_open = problem.focus == "simulation" and not is_zero(problem.structure, "K")
    return None if is_open and not traced else 0


def _make_result(
    fit: Fit,
    start: LPVSS,
    experiment: Experiment,
    lags: int | None,
    max_steps: int,
    tolerance: Scalar,
) -> Refinement:
    """The fit in the user's units, with its noise model and its derivatives."""
    problem = fit.problem
    point = _differentiable(fit, max_steps) if is_traced(fit.point) else fit.point
    errors = problem.run(point).errors
    variances = (errors.T @ errors).diagonal() / problem.recording.seen.sum(axis=0)
    loss = variances @ problem.frame.y.size**2
    predictor = Predictor(problem, point, lags)
    if not max_steps:
        predictor = _with_noise_of(start, predictor)
    elif not is_traced(point):
        predictor = with_noise_model(fit, lags, max_steps)
    elif problem.focus == "simulation":
        problem, point, free = gain_problem(problem, point)
        gain = descend_from(
            problem, point, max_steps, tolerance=tolerance, free=free, free_x0=False
        )
        point = differentiable(gain.objective, gain.end, Point(free, False), point)
        predictor = Predictor(problem, point, lags)
    model = predictor.model(experiment)
    if not max_steps:
        model = model.replace(error_filter=start.error_filter, p_limits=start.p_limits)
    elif start.p_limits is not None:
        model = model._with_limits()
    x0 = experiment.initial_states(model, predictor.problem.unscaled(predictor.point)[1])
    if not is_traced(model):
        rivals = functools.partial(fold_models, fit, experiment)
        is_white = predictor.is_white
        model = with_provenance(
            model,
            experiment.measured,
            problem.focus,
            rivals,
            is_white=is_white,
            restraint=fit.problem.restraint,
        )
    return Refinement(model, x0, loss, fit.end.steps, fit.end.status)


def _differentiable(fit: Fit, max_steps: int) -> Point:
    """A ridge or a penalty chooses the state basis, and the minimum is in that one."""
    problem = fit.problem
    is_restrained = is_traced(problem.ridge) or problem.ridge or problem.barrier or problem.penalty
    rebased = None
    if max_steps and is_restrained and not has_entries(problem.structure):
        rebased = functools.partial(in_best_basis, shifts=problem.shifts)
        fit = fit.with_end(point=rebased(*stop_tracers((fit.objective, fit.point))))
    held = problem.point(*fit.unscaled)
    return differentiable(fit.objective, fit.end, Point(problem.free, True), held, rebased)


def _with_noise_of(start: LPVSS, plant: Predictor) -> Predictor:
    """With the start's K, and with as many lags as its filter has."""
    problem = plant.problem.but(focus="prediction")
    m, x0 = plant.problem.unscaled(plant.point)
    K = m.K if plant.problem.focus == "prediction" else jax.device_get(start.K)
    lags = 0 if start.error_filter is None else len(start.error_filter)
    return Predictor(problem, problem.point(m._replace(K=K), x0), lags)


def stall_message() -> str:
    return (
        "The fit stalled where every better model has an unstable predictor. It is not at a "
        "minimum, so its covariance and gradients are unreliable. If the plant is unstable, let K "
        f"be free and use {option('focus', 'prediction')}; if not, try "
        f"{option('focus', 'simulation')}, a ridge or a lower {option_name('nx')}."
    )


def forgetting(start: LPVSS, records: Sequence[Data]) -> list[str]:
    """A sentence on each scheduling signal of whose range in the start the records miss much."""
    if start.p_range is None:
        return []
    p = np.concat([record.p for record in records])
    sentences = []
    for name, signal, (low, high) in zip(
        start.p_names, p.T, np.asarray(start.p_range).T, strict=True
    ):
        if min(signal.max(), high) - max(signal.min(), low) < _LEAST_OVERLAP * (high - low):
            sentences.append(
                f"These data cover {name} from {signal.min():.4g} to {signal.max():.4g} only, and "
                f"the start knew it from {low:.4g} to {high:.4g}. The fit forgets the rest: to "
                f"keep it, use {either('lpvjax.update', 'lpvjax update')}."
            )
    return sentences
