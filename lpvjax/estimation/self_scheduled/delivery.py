"""From the last iterate to the result, in the user's units."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.annotations import FOCUSES, Tensor
from lpvjax.data.correlation import is_uncorrelated
from lpvjax.data.scaling import inverse
from lpvjax.data.scores import Scores
from lpvjax.errors import FitError
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.estimation.self_scheduled import routes
from lpvjax.estimation.self_scheduled.result import SelfScheduledFit
from lpvjax.estimation.self_scheduled.starts import signal_names
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData
from lpvjax.estimation.state_space.problem import statistics
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import ScheduledPredictor
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.records.experiment import Experiment


def model_of(
    training: TrainingData, iterate: Iterate, experiment: Experiment, start: SelfScheduled | None
) -> SelfScheduled:
    """In the user's units, with what its run over the records shows."""
    units, predictor, first = training.units, iterate.predictor, training.records[0]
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
    outcome: routes.Outcome, experiment: Experiment, start: SelfScheduled | None
) -> Iterator[SelfScheduled]:
    for training, iterate in outcome.rivals:
        with contextlib.suppress(FitError):
            yield model_of(training, iterate, experiment, start)


def delivered(
    outcome: routes.Outcome, experiment: Experiment, start: SelfScheduled | None
) -> SelfScheduledFit:
    training, iterate = outcome.training, outcome.iterate
    errors = {kind: training.run(iterate, kind).errors for kind in FOCUSES}
    model = with_provenance(
        model_of(training, iterate, experiment, start),
        experiment.measured,
        training.focus,
        functools.partial(_rivals, outcome, experiment, start),
        is_white=bool(is_uncorrelated(errors["prediction"])),
    )

    def labelled(scores: Scores) -> Scores:
        return dataclasses.replace(scores, names=model.y_names)

    x0 = np.asarray(inverse(training.units.state).apply(iterate.x0))
    return SelfScheduledFit(
        model=model,
        x0=np.asarray(experiment.initial_states(model, x0)),
        simulation=labelled(training.recording.scores(errors["simulation"], "simulation")),
        prediction=labelled(training.recording.scores(errors["prediction"], "prediction")),
        held_out=labelled(outcome.held_out),
        warnings=(),
        expected=labelled(outcome.expected),
        tried=outcome.tried,
    )


@eqx.filter_jit
def _signals(predictor: ScheduledPredictor, states: Tensor, samples: Sample) -> tuple[Array, Array]:
    """The scheduling signals and the outputs at these states."""
    at = jnp.asarray(states), samples
    return jax.vmap(predictor.scheduling)(*at), jax.vmap(predictor.step)(*at)[1]
