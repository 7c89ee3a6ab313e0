"""What `fit_self_scheduled` returns, made from the last iterate."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.analysis.verdict import LIMITS
from lpvjax.core.annotations import FOCUSES, Focus, Tensor
from lpvjax.core.errors import FitError
from lpvjax.data.faults import Fault
from lpvjax.data.scaling import inverse
from lpvjax.data.scores import Scores, is_uncorrelated
from lpvjax.estimation.pem.reliability import is_poor, poor_fits, with_provenance
from lpvjax.estimation.selection.result import format_summary
from lpvjax.estimation.self_scheduled import routes
from lpvjax.estimation.self_scheduled.starts import signal_names
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData
from lpvjax.estimation.state_space.problem import statistics
from lpvjax.models.forecast import Forecasts
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import ScheduledPredictor
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.records.experiment import Experiment

_OVERFIT = 3.0  # the ratio of held-out to training RMSE


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SelfScheduledFit(Forecasts):
    """What `fit_self_scheduled` returns. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's initial state.
        simulation, prediction: its scores on the training records.
        expected: the scores to expect on new data: those on samples that the fit did not see.
        held_out: the scores on the last fifth of each record, of the model as it was before it was
            fitted to those samples.
        tried: the held-out fit in percent of each size that was tried, the chosen one first. It is
            empty unless a network was grown.
        warnings: reasons to doubt the model.
        set_aside, baselines: as for `Identification`.

    Example:
        >>> u = np.random.default_rng(0).normal(size=300)
        >>> lpvss = lpv.LPVSS(A=[[[0.5]], [[0.3]]], B=[[1]], C=[[1]])
        >>> true = lpv.SelfScheduled(lpvss, lambda x, u: x / (1 + abs(x)))
        >>> fit = lpv.fit_self_scheduled(lpv.Data(u=u, y=true.simulate(u)), start=true)
        >>> fit.held_out.fit.round().tolist()
        [100.0]
    """

    model: SelfScheduled
    x0: np.ndarray
    simulation: Scores
    prediction: Scores
    held_out: Scores
    warnings: tuple[str, ...]
    expected: Scores
    tried: Mapping[str, float]
    _: dataclasses.KW_ONLY
    set_aside: tuple[Fault, ...] = ()
    baselines: tuple[np.ndarray, ...] | None = None

    def __repr__(self) -> str:
        source = f"its outputs up to lag {self.model.lags}" if self.model.lags else "its state"
        sections = {
            "To expect on new data": [f"held-out {row}" for row in str(self.expected).splitlines()],
            "Fit to the training data": f"{self.simulation}\n{self.prediction}".splitlines(),
            "Tried (held-out fit, the chosen one first)": [
                f"{fit:6.2f} %  {size}" for size, fit in self.tried.items()
            ],
            "Warnings": list(self.warnings),
        }
        return format_summary(f"nx = {self.model.nx}, scheduled by {source}", sections)


def doubts_of(result: SelfScheduledFit, focus: Focus) -> Iterator[str]:
    fitted = getattr(result, focus)
    expected = result.expected
    yield from poor_fits(fitted, "It is mostly noise, or it needs another schedule or more states.")
    for output in np.flatnonzero(~is_poor(fitted)):
        name = fitted.names[output]
        ratio = expected.rmse[output] / fitted.rmse[output]
        if not expected.fit[output] >= LIMITS[focus][0]:
            yield (
                f"Poor fit: the {focus} of {name} reaches {fitted.fit[output]:.0f} % on the "
                f"training data, but only {expected.fit[output]:.0f} % on held-out samples. Use a "
                "longer record that goes over its range more often."
            )
        elif ratio > _OVERFIT and expected.fit[output] < 99:
            yield (
                f"The error in {name} was {ratio:.1f} times larger on held-out samples: the model "
                "may not carry over to new data. Use a longer record or a smaller model."
            )


def model_of(
    training: TrainingData, iterate: Iterate, experiment: Experiment, start: SelfScheduled | None
) -> SelfScheduled:
    """In the user's units, with what its run over the records shows."""
    units = training.units
    predictor = iterate.predictor
    first = training.records[0]
    states, errors, _ = training.run(iterate, "prediction")
    p, outputs = map(np.asarray, _signals(predictor, states, Sample(training.u, training.p)))
    p = inverse(units.frame.p).apply(p)
    if not (abs(np.c_[states, p, errors]) < 1e100).all():
        raise FitError(
            "Every start diverged once it was scheduled by its own signals. "
            "Try a bounded schedule, or another nx."
        )
    lpvss, schedule = units.unscaled(predictor)
    names = signal_names(first, lpvss.np - first.np) if start is None else start.lpvss.p_names
    labels = experiment.labels | {"p_names": names, "input_delay": experiment.delays.input_delay}
    seen = statistics(units.frame, states[:, : lpvss.nx], errors, training.seen, p)
    return SelfScheduled(
        lpvss.replace(**labels, **seen),
        schedule,
        lags=units.lags,
        measured=units.measured,
        rest_output=inverse(units.frame.y).apply(outputs[:1])[0],
    )


def _rivals(
    outcome: routes.SearchOutcome, experiment: Experiment, start: SelfScheduled | None
) -> Iterator[SelfScheduled]:
    for training, iterate in outcome.rivals:
        with contextlib.suppress(FitError):
            yield model_of(training, iterate, experiment, start)


def make_result(
    outcome: routes.SearchOutcome, experiment: Experiment, start: SelfScheduled | None
) -> SelfScheduledFit:
    training = outcome.training
    iterate = outcome.iterate
    errors = {kind: training.run(iterate, kind).errors for kind in FOCUSES}
    model = with_provenance(
        model_of(training, iterate, experiment, start),
        experiment.measured,
        training.focus,
        functools.partial(_rivals, outcome, experiment, start),
        is_white=bool(is_uncorrelated(errors["prediction"])),
    )

    def label(scores: Scores) -> Scores:
        return dataclasses.replace(scores, names=model.y_names)

    x0 = np.asarray(inverse(training.units.state).apply(iterate.x0))
    return SelfScheduledFit(
        model=model,
        x0=np.asarray(experiment.initial_states(model, x0)),
        simulation=label(training.recording.scores(errors["simulation"], "simulation")),
        prediction=label(training.recording.scores(errors["prediction"], "prediction")),
        held_out=label(outcome.held_out),
        warnings=(),
        expected=label(outcome.expected),
        tried=outcome.tried,
    )


@eqx.filter_jit
def _signals(predictor: ScheduledPredictor, states: Tensor, samples: Sample) -> tuple[Array, Array]:
    """The scheduling signals and the outputs at these states."""
    at = jnp.asarray(states), samples
    return jax.vmap(predictor.scheduling)(*at), jax.vmap(predictor.step)(*at)[1]
