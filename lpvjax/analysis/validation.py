"""`validate`: how far a model can be trusted, judged on records."""

import dataclasses
import functools
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Complex, Float

from lpvjax.analysis import verdict
from lpvjax.analysis.residuals import Residuals, ResidualTest
from lpvjax.analysis.response import frequency_response, frozen_poles
from lpvjax.analysis.runs import Run, examine_runs, predictor_diverges, unmodelled_delays
from lpvjax.analysis.stability import Stability, stability
from lpvjax.analysis.verdict import BandCheck, Verdict, check_band
from lpvjax.core.checks import as_count, check_choice, is_traced
from lpvjax.core.errors import DataError
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.excitation import weaknesses
from lpvjax.data.faults import Fault
from lpvjax.data.record import Data
from lpvjax.data.scores import Scores, diverges, score
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, check_state_space
from lpvjax.models.polytope import sweep
from lpvjax.models.predictor import Sample
from lpvjax.models.state_space import AbstractStateSpace

SWEEP_POINTS = 7

# Errors below this share of the output are rounding, whose pattern means nothing.
_ROUNDING = 1e-11

# A predictor has gone astray if its error is this many times that of the free run.
_WORSE = 2.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `validate` found. Print it for a summary.

    Attributes:
        model: the model that was judged.
        verdict: "good", "fair", "poor" or "unstable".
        reason: why.
        simulation, prediction: the scores of the free run and of the one-step prediction.
        k_step, horizon: the scores of the prediction that many samples ahead.
        residuals: the residual tests by name. There are none if the predictor diverges.
        stability: over the p of the records and the model's `p_range` together.
        runs: the signals, one entry for each stretch without gaps.
        warnings: reasons to doubt these figures. Those about the experiment lower the verdict.
        set_aside: the faulty samples, which are left out of the scores and of `runs`.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> list(lpv.validate(true, lpv.studies.experiment(true, 0, snr_db=20)).residuals)
        ['whiteness', 'u', 'mu_u']
    """

    model: AbstractStateSpace
    verdict: Verdict
    reason: str
    simulation: Scores
    prediction: Scores
    k_step: Scores
    horizon: int
    residuals: Mapping[str, ResidualTest]
    stability: Stability
    runs: tuple[Run, ...]
    warnings: tuple[str, ...]
    set_aside: tuple[Fault, ...] = ()

    @functools.cached_property
    def band(self) -> BandCheck | None:
        """How the free run's 95 % band did: `held`, `outside`, `finding`, `reason` and `bands`.

        It is None for a model that has no band: see `LPVSS.forecast`.
        """
        return check_band(self.model, self.runs)

    @functools.cached_property
    def p(self) -> Float[np.ndarray, "points np"]:
        """Where `poles` and `response` are frozen: each signal in turn, the others mid-range."""
        box = np.array([self.stability.low, self.stability.high])
        sweeps = [sweep(box, signal, SWEEP_POINTS) for signal in range(self.model.np)]
        return np.concat(sweeps or [box[:1]])

    @functools.cached_property
    def poles(self) -> Complex[np.ndarray, "points nx"]:
        return frozen_poles(as_lpvss(self.model), self.p)

    @functools.cached_property
    def omega(self) -> Float[np.ndarray, " frequencies"]:
        return frequencies(as_lpvss(self.model), self.poles)

    @functools.cached_property
    def response(self) -> Complex[np.ndarray, "points frequencies ny nu"]:
        return np.asarray(frequency_response(as_lpvss(self.model), self.p, self.omega))

    def __repr__(self) -> str:
        samples = sum(len(run.record) for run in self.runs)
        width = max(map(len, self.model.y_names))
        kinds = ("simulation", "1 step", f"{self.horizon} steps")
        fits = zip(self.simulation.fit, self.prediction.fit, self.k_step.fit, strict=True)
        sections = {
            f"Fit in % on {samples} samples": [
                " " * width + "".join(f"{kind:>12}" for kind in kinds),
                *(
                    f"{name:{width}}" + "".join(f"{fit:12.2f}" for fit in row)
                    for name, row in zip(self.model.y_names, fits, strict=True)
                ),
            ],
            "The band": [self.band.reason] if self.band else [],
            "Residual tests": list(map(repr, self.residuals.values())),
            "Stability": [f"{self.stability.status}: {self.stability.reason}"],
            "Warnings": list(self.warnings),
        }
        fill = functools.partial(textwrap.fill, width=98, subsequent_indent="    ")
        lines = [fill(f"Verdict: {self.verdict}. {self.reason}")]
        for title, rows in sections.items():
            lines += ["", title, *(fill(f"  {row}") for row in rows)] if rows else []
        return "\n".join(lines)


@single_threaded_blas()
def validate(
    model: AbstractStateSpace,
    data: Data | Sequence[Data],
    *,
    horizon: int = 10,
    lags: int = 20,
    robust: bool = True,
) -> Validation:
    """Judge a model on a record, or a list of them, best ones that it was not fitted to.

    Each record starts from `model.initial_state`, and the simulation sees y in no other way.
    Stability is judged over the p of these records and the model's `p_range` together.

    Args:
        model: an `LPVSS`, an `LPVIO`, a `GreyBox` or a `SelfScheduled` model.
        data: a record, or a list of them.
        horizon: how many samples ahead the k-step prediction looks.
        lags: how far back the residual tests look.
        robust: whether outliers and the samples of a stuck or clipped sensor are set aside.

    Returns:
        The fits, the residual tests, the stability and a verdict.

    Raises:
        DataError: if the records do not fit the model, or have no output that varies.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> lpv.validate(true, lpv.studies.experiment(true, 0, snr_db=20)).verdict
        'good'
    """
    if not isinstance(model, AbstractStateSpace):
        check_state_space(model)
    horizon = as_count("horizon", horizon, least=1)
    lags = as_count("lags", lags, least=1)
    check_choice("robust", robust, (True, False))
    model = model._bound_to(data)
    given = model._records(data)
    if is_traced(model, given):
        raise DataError("validate cannot be traced. Under jit, use simulate and score.")
    trial = examine_runs(model, given, horizon, robust=robust)
    runs = trial.fit
    set_aside = trial.experiment.set_aside
    records = [run.record for run in runs]
    y, p = (np.concat([getattr(record, name) for record in records]) for name in "yp")
    for name, signal in zip(model.y_names, y.T, strict=True):
        if len(np.unique(signal[~np.isnan(signal)])) < 2:
            raise DataError(f"The output {name} is constant or missing, so no fit can be measured.")

    def outputs(kind: str) -> np.ndarray:
        return np.concat([getattr(run, kind) for run in runs])

    simulation, prediction, k_step = (
        score(y, outputs(kind), kind=kind.replace("k_", f"{horizon}-"), names=model.y_names)
        for kind in ("simulation", "prediction", "k_step")
    )
    stable = _stability(model, p)
    tests = _residual_tests(model, runs, lags)

    flaws = weaknesses(records)
    if not all(test.passed for test in tests.values()) or (model.nu and simulation.fit.min() < 50):
        flaws += unmodelled_delays(model, records)
    doubts = [*trial.experiment.warnings, *flaws, *model._extrapolation(p)]
    peeked = sum(np.isfinite(record.y[: model._initial_samples]).sum() for record in records)
    share = peeked / np.isfinite(y).sum()
    short = share > 0.5
    if short:
        doubts.append(f"Initial states were fitted to {share:.0%} of y, which flatters the fit.")
    if diverges(y, outputs("simulation")) and stable.status != "certified":
        word, reason = verdict.divergence_verdict(prediction)
    else:
        judged = simulation if model.nu else prediction
        predicts = bool(tests) and not any(predictor_diverges(model, run) for run in runs)
        predicts &= bool(
            (
                prediction.rmse <= _WORSE * simulation.rmse + _ROUNDING * np.nanmax(abs(y), axis=0)
            ).all()
        )
        word, reason = verdict.judge(
            judged, tests, stable, short=short, flawed=bool(flaws or set_aside), predicts=predicts
        )
    return Validation(
        model=model,
        verdict=word,
        reason=reason,
        simulation=simulation,
        prediction=prediction,
        k_step=k_step,
        horizon=horizon,
        residuals=tests,
        stability=stable,
        runs=runs,
        warnings=tuple(doubts),
        set_aside=set_aside,
    )


def frequencies(model: LPVSS, poles: np.ndarray) -> Float[np.ndarray, " frequencies"]:
    """From a decade below the slowest pole to just short of the Nyquist frequency."""
    lowest = np.clip(np.abs(1 - poles).min() / 10, 1e-6, 1e-2)
    return np.geomspace(lowest, 0.999 * np.pi, 300) / (model.dt or 1.0)


def _stability(model: AbstractStateSpace, p: np.ndarray) -> Stability:
    if not isinstance(model, LPVSS | LPVIO):
        reason = "Only a model that is linear in its state can be certified."
        return Stability("not certified", reason, p.min(axis=0), p.max(axis=0), np.inf, p[0])
    seen = p if model.p_range is None else np.concat([p, np.asarray(model.p_range)])
    return stability(model, low=seen.min(axis=0), high=seen.max(axis=0))


def _residual_tests(
    model: AbstractStateSpace, runs: Sequence[Run], lags: int
) -> dict[str, ResidualTest]:
    y, u, p = (np.concat([getattr(run.record, name) for run in runs]) for name in "yup")
    predicted = np.concat([run.prediction for run in runs])
    size = np.nanmax(np.abs(y), axis=0)
    if not (np.abs(predicted) < 1e16 * size).all():
        return {}  # the measurements are lost in the rounding of such predictions
    errors = (y - predicted) * (np.abs(y - predicted) > _ROUNDING * size)
    functions = model._expand(Sample(u, p)).p
    terms = model.p_names if functions is p else [f"μ{i + 1}" for i in range(functions.shape[1])]
    residuals = Residuals(errors, u, np.asarray(functions), [len(r.record) for r in runs], lags)
    return residuals.tests(model.y_names, model.u_names, terms)
