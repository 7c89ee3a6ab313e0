"""What `fit_io` returns."""

import dataclasses
import functools
import textwrap
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from lpvjax.data.correlation import is_uncorrelated
from lpvjax.data.faults import Fault
from lpvjax.data.scaling import inverse
from lpvjax.data.scores import Scores, score
from lpvjax.estimation.input_output.problem import PolynomialFit
from lpvjax.estimation.pem.doubts import poor_fits
from lpvjax.estimation.pem.information import deviations
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.models.forecast import Forecasts
from lpvjax.models.input_output import LPVIO
from lpvjax.models.lags import Coefficients
from lpvjax.numerics.levenberg import Status
from lpvjax.records.experiment import Experiment
from lpvjax.records.folds import Holdout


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


def delivered(fit: PolynomialFit, experiment: Experiment) -> IOFit:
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
    problem, (states, errors, _) = fit.problem, fit.run
    r, labels = problem.recording, experiment.labels
    x, size = inverse(problem.state_scale).apply(states), problem.scales[2].size
    scaled, p = errors * size / np.sqrt(r.seen.sum(axis=0)), r.p[:, : len(labels["p_names"])]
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
    problem, free = fit.problem, fit.problem.free.ravel()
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
            "The fit stalled where every better model has an unstable predictor, so its deviations "
            'are unreliable. Lower the orders; for an unstable plant use "arx" or "armax".'
        )
