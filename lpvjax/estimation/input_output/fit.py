"""`fit_io`: an input-output model of given orders, from starts of its own."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Array, Float

from lpvjax.core import progress as bar
from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import as_count, check_choice, is_tracing
from lpvjax.core.errors import DataError, LPVError
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.faults import Fault
from lpvjax.data.record import Data, as_records
from lpvjax.data.scaling import inverse
from lpvjax.data.scores import Scores, correlation_time, is_uncorrelated, score
from lpvjax.estimation.input_output.problem import (
    PolynomialFit,
    PolynomialProblem,
    search_starts,
    with_stable_noise_model,
)
from lpvjax.estimation.pem.information import deviations
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.reliability import poor_fits, with_provenance
from lpvjax.estimation.selection.options import LOW_ORDERS, Options
from lpvjax.estimation.selection.survey import make_survey
from lpvjax.models.bases import Basis, as_basis
from lpvjax.models.delays import Counts, Delays
from lpvjax.models.forecast import Forecasts
from lpvjax.models.input_output import LPVIO, Coefficients, Lags
from lpvjax.models.words import check_memory
from lpvjax.numerics.levenberg import Status
from lpvjax.records.checks import Checks, slow_poles, without_disturbance
from lpvjax.records.experiment import Beginning, Experiment, screen_records
from lpvjax.records.recording import Holdout
from lpvjax.records.trials import Fitter, Trial


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class IOFit(Forecasts):
    """What `fit_io` returns. Print it for a summary.

    Attributes:
        model: the input-output model.
        deviation: the standard deviations of its `a`, `b`, `c`, `d`, `f` and `offset`.
        x0: the initial state of each record, or of each stretch between gaps.
        simulation, prediction: the scores on the training data, running free and one step ahead.
        steps: how many steps lead from the start to the model.
        status: how the descent ended.
        warnings: the reasons to doubt the result.
        set_aside: the faulty samples, which were not fitted.
        baselines: for each record, the drift that was taken off its outputs; or None.

    Example:
        >>> u, e = np.random.default_rng(0).normal(size=(2, 500))
        >>> y = lpv.LPVIO(b=[0, 1], f=[-0.5]).simulate(u, e=0.01 * e)
        >>> lpv.fit_io(lpv.Data(u=u, y=y), kind="oe", nb=1, nf=1).deviation.f.round(4).item()
        0.0003
    """

    model: LPVIO
    deviation: Coefficients
    x0: Float[np.ndarray, "records states"]
    simulation: Scores
    prediction: Scores
    steps: int
    status: Status
    warnings: tuple[str, ...]
    set_aside: tuple[Fault, ...] = ()
    _: dataclasses.KW_ONLY
    baselines: tuple[np.ndarray, ...] | None = None

    def __repr__(self) -> str:
        lags = {name: getattr(self.model, name).shape[1] - (name == "b") for name in "abcdf"}
        orders = ", ".join(f"n{name} = {last}" for name, last in lags.items() if last)
        doubts = (textwrap.fill(doubt, 98, subsequent_indent="  ") for doubt in self.warnings)
        return "\n".join(
            [f"LPVIO with {orders}", str(self.simulation), str(self.prediction), *doubts]
        )


def make_result(fit: PolynomialFit, experiment: Experiment) -> IOFit:
    r = fit.problem.recording
    model = _model(fit, experiment)
    simulation = score(r.y, fit.outputs(fed=False), names=model.y_names)
    prediction = r.scores(fit.run.errors, "prediction")
    is_white = bool(is_uncorrelated(fit.run.errors))
    rivals = functools.partial(_fold_models, fit, experiment)
    status = Status(int(fit.end.status))
    return IOFit(
        model=with_provenance(model, experiment.measured, "prediction", rivals, is_white=is_white),
        deviation=_deviation(fit, white=is_white),
        x0=np.asarray(experiment.initial_states(model.lpvss, fit.x0)),
        simulation=simulation,
        prediction=prediction,
        steps=int(fit.end.steps),
        status=status,
        warnings=tuple(_doubts(simulation if r.nu else prediction, status)),
    )


def _model(fit: PolynomialFit, experiment: Experiment) -> LPVIO:
    problem = fit.problem
    (states, errors, _) = fit.run
    r = problem.recording
    labels = experiment.labels
    x = inverse(problem.state_scale).apply(states)
    size = problem.scales[2].size
    scaled = errors * size / np.sqrt(r.seen.sum(axis=0))
    p = r.p[:, : len(labels["p_names"])]
    return LPVIO(
        **problem.lags.coefficients(problem.unscaled(fit.G))._asdict(),
        noise_covariance=scaled.T @ scaled + NOISE_FLOOR * np.diag(size**2),
        state_covariance=x.T @ x / len(x),
        p_range=np.array([p.min(axis=0), p.max(axis=0)]),
        basis=r.basis,
        **labels,
        **experiment.delays._asdict(),
    )


def _fold_models(fit: PolynomialFit, experiment: Experiment) -> list[LPVIO]:
    """The fit again, each time without a third of the data."""
    folds = Holdout(fit.problem.recording).folds
    fits = [fit.moved(fit.problem.but(recording=fold), 10) for fold in folds]
    return [_model(each, experiment) for each in fits if each.end.status != Status.FAILED]


def _deviation(fit: PolynomialFit, *, white: bool) -> Coefficients:
    problem = fit.problem
    free = fit.problem.free.ravel()
    changes, _ = deviations(problem.objective, fit.end, free, np.zeros((0, len(free))), white=white)
    # The units change by an affine map, so each change of the weights has its own image.
    images = np.array([problem.unscaled(change) for change in changes.reshape(-1, *fit.G.shape)])
    spread = np.linalg.norm(images - problem.unscaled(0 * fit.G), axis=0)
    return Coefficients(*map(np.abs, problem.lags.coefficients(spread)))


def _doubts(scores: Scores, status: Status) -> Iterator[str]:
    yield from poor_fits(
        scores,
        "It is mostly noise, the orders or the dead time are wrong, or the plant is unstable.",
    )
    if status == Status.MAX_STEPS:
        yield "The fit was still improving after max_steps. Lower orders converge sooner."
    if status == Status.STALLED:
        yield (
            "The fit stalled where every better model has an unstable predictor, so its standard "
            "deviations "
            'are unreliable. Lower the orders; for an unstable plant use "arx" or "armax".'
        )


Kind = Literal["arx", "armax", "oe", "bj"]
_POLYNOMIALS = {"arx": "ab", "armax": "abc", "oe": "bf", "bj": "bcdf"}

_USUAL_ORDER = 2
_TRIAL_STEPS = 20  # for the fit without a part that may not be needed


def fit_io(
    data: Data | Sequence[Data],
    kind: Kind = "arx",
    *,
    na: int | None = None,
    nb: int | None = None,
    nc: int | None = None,
    nd: int | None = None,
    nf: int | None = None,
    basis: Basis | Callable[[Array], ArrayLike] | None = None,
    delay: Counts | Literal["auto"] | None = None,
    p_lags: Counts | None = None,
    structure: Mapping[str, Literal["varying", "constant"]] | None = None,
    feedthrough: bool | None = None,
    offsets: bool | None = None,
    robust: bool | None = None,
    max_steps: int = 100,
    progress: bool | None = None,
    drift: bool | None = None,
    x0: Beginning = "free",
) -> IOFit:
    """Fit an `LPVIO` by maximum likelihood. It needs no start.

    Args:
        data: a record, or a list of them.
        kind: "arx" for A y = B u + e, "armax" for A y = B u + C e, "oe" for y = B / F u + e, or
            "bj" for y = B / F u + C / D e.
        na, nb, nc, nd, nf: the last lag of each polynomial that the kind has, by default 2. B
            begins at lag 0, after the delay.
        basis: `Polynomial`, `PiecewiseLinear` or a function of p, in which the model is affine.
        delay: the inputs' dead time in samples: one number, one for each input, or "auto".
        p_lags: the lags at which p acts, as (0, 2); or n for all up to n. By default only 0.
        structure: "constant" for any of "a", "b", "c", "d" and "f" that does not depend on p.
        feedthrough: whether B has its lag 0. By default it does if the data show that. Data from
            a closed loop can seem to, so pass False.
        offsets: whether the model has an offset. By default it does if the data show one.
        robust: whether outliers and the samples of a stuck or clipped sensor are set aside.
        max_steps: the most steps of each descent.
        progress: whether to show a bar. By default a long fit does, on a terminal.
        drift: whether the outputs' zeros may drift, and differ from record to record.
        x0: "rest" if each record begins in a steady state.

    Returns:
        The model, the deviations of its coefficients, its scores and any warnings.

    Raises:
        DataError: if the records cannot give a model, or an option is not usable.
        FitError: if no start has a stable predictor.

    Example:
        >>> u, e = np.random.default_rng(0).normal(size=(2, 500))
        >>> y = lpv.LPVIO(b=[0, 1], f=[-0.5]).simulate(u, e=0.01 * e)
        >>> model = lpv.fit_io(lpv.Data(u=u, y=y), kind="oe", nb=1, nf=1).model
        >>> np.round(model.b.ravel().tolist(), 2).tolist(), round(model.f.item(), 2)
        ([0.0, 1.0], -0.5)
    """
    if is_tracing(data):
        raise DataError("fit_io chooses as it goes and cannot be traced. Use estimate or train.")
    kind = kind.lower() if isinstance(kind, str) else kind  # type: ignore[assignment]
    check_choice("kind", kind, _POLYNOMIALS)
    for name, value in {"feedthrough": feedthrough, "offsets": offsets}.items():
        check_choice(name, value, (None, True, False))
    steps = as_count("max_steps", max_steps, least=1)
    checks = Checks.of(robust, drift, delay)
    experiment = screen_records(as_records(data), robust=robust).beginning(x0)
    records = experiment.records
    lags = _lags(kind, {"a": na, "b": nb, "c": nc, "d": nd, "f": nf}, records[0])
    delays = Delays.from_options(None, p_lags, lags.nu)
    functions = as_basis(basis)
    if (functions or any(delays.p_lags)) and not records[0].np:
        raise DataError("basis and p_lags need a scheduling signal, but the record has no p.")
    functions = functions and functions.placed(np.concat([delays.at_lags(r.p) for r in records]))
    parts = {"now": feedthrough if lags.nb else True, "offset": offsets}
    zero = tuple(name for name, wanted in parts.items() if wanted is False)
    constant = _constant(structure, kind)

    def fit_to(experiment: Experiment, _: PolynomialFit | None) -> PolynomialFit:
        problem = PolynomialProblem(experiment.recording(functions), lags, zero, constant)
        _check(problem)
        return search_starts(problem, steps)

    with single_threaded_blas(), bar.show("fit_io", 1, progress):
        trial = checks.examine(
            checks.with_delay(experiment, delays), Fitter(fit_to, _steadiest_outputs)
        )
        if drift is not False and trial.experiment.baseline is None:
            trial = _without_hidden_drift(trial)
        fit = trial.fit
        for name in (name for name, wanted in parts.items() if wanted is None):
            fit = _simplest(fit, name, steps)
        result = make_result(with_stable_noise_model(fit), trial.experiment)
    return trial.experiment.with_warnings(*result.warnings).reported(result)


def _without_hidden_drift(trial: Trial[PolynomialFit]) -> Trial[PolynomialFit]:
    """A spare pole near 1 takes up a drift and leaves no trend. A model with fewer shows it."""
    problem = trial.fit.problem
    if not (problem.lags.nu and _slow_poles(trial.fit)):
        return trial
    bar.stage("checking for drift")
    try:
        survey = make_survey(problem.recording, Options(nx=None, max_nx=LOW_ORDERS))
        found = survey.disturbance(forced=False)
    except LPVError:
        return trial
    experiment = without_disturbance(trial.experiment, found, forced=False)
    return trial if experiment.baseline is None else trial.on(experiment)


def _slow_poles(fit: PolynomialFit) -> int:
    """Those of the plant, without the noise model."""
    lags = fit.problem.lags
    A = lags.matrices(fit.G * ~lags.mask("c", "d")[None, None]).A[0]
    return slow_poles(A, fit.problem.recording.lengths)


def _lags(kind: str, given: dict[str, int | None], record: Data) -> Lags:
    own = _POLYNOMIALS[kind]
    orders = []
    for name, order in given.items():
        usual = _USUAL_ORDER * (name in own)
        orders.append(usual if order is None else as_count(f"n{name}", order, least=0))
        if orders[-1] and name not in own:
            takes = ", ".join(f"n{each}" for each in own)
            raise DataError(f"The kind {kind!r} has no n{name}: it takes {takes}.")
    lags = Lags._make((*orders, record.nu, record.ny))
    if "f" in own and not record.nu:
        raise DataError(f'The kind {kind!r} needs an input. Without one, use "arx" or "armax".')
    if not lags.nx:
        raise DataError("All the orders are 0, so there are no dynamics to fit.")
    return lags


def _constant(structure: Mapping[str, str] | None, kind: str) -> tuple[str, ...]:
    if not isinstance(structure, Mapping | None):
        raise DataError(f'structure must be like {{"c": "constant"}}, not {structure!r}.')
    for name, rule in (structure or {}).items():
        check_choice("A key of structure", name, tuple(_POLYNOMIALS[kind]))
        check_choice(f"structure[{name!r}]", rule, ("varying", "constant"))
    names = tuple(name for name, rule in (structure or {}).items() if rule == "constant")
    return names + ("now",) * ("b" in names)


def _check(problem: PolynomialProblem) -> None:
    r = problem.recording
    lags = problem.lags
    cause = f"{lags.nx} past values with {r.terms - 1} scheduling functions"
    weights = r.terms * lags.ny * (lags.nx + lags.nu + 1)
    check_memory(12 * weights**2, cause, "Lower the orders, or schedule by less.")
    unknowns = problem.free.sum() + lags.ny * max(lags[:5]) * len(r.lengths)
    if r.seen.sum() <= unknowns:
        raise DataError(
            f"y has too few samples: {r.seen.sum()} values for {unknowns} coefficients and initial "
            "conditions. Measure for longer, or lower the orders."
        )


def _steadiest_outputs(fit: PolynomialFit) -> np.ndarray:
    """Those of the free run, in which one fault is one error; or the predictions if it strays."""
    r = fit.problem.recording
    free = fit.outputs(fed=False)
    is_near = r.nu and (abs(free - r.scales[2].centre) < 100 * r.scales[2].size).all()
    return free if is_near else fit.outputs(fed=True)


def _simplest(fit: PolynomialFit, part: str, steps: int) -> PolynomialFit:
    """Without this part, unless it is worth its parameters by Schwarz's criterion."""
    problem = fit.problem.without(part)
    saved = fit.problem.free.sum() - problem.free.sum()
    values = problem.recording.seen.sum()
    if not saved:
        return fit
    trial = fit.moved(problem, min(steps, _TRIAL_STEPS))
    price = saved * np.log(values) / 2 * correlation_time(fit.run.errors)
    if not trial.end.cost < fit.end.cost + price:
        return fit
    simpler = trial.moved(problem, steps)
    # A spare pole can move to 1 and hold an offset as its x0. That ruins the static gain.
    return fit if _slow_poles(simpler) > _slow_poles(fit) else simpler
