"""A model run along a record, and the record's faults that this shows."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.core.annotations import Tensor
from lpvjax.core.devices import preferring_cpu
from lpvjax.core.errors import option
from lpvjax.data.dead_time import dead_times
from lpvjax.data.record import Data, pad_record
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stateful import INITIAL_SAMPLES, run_length
from lpvjax.numerics.compiled import program
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.experiment import Experiment
from lpvjax.records.trials import Fitter, Trial, lagging, without_faults

# From the first half of a record to the second, the drift of a double integrator grows twofold.
_GROWTH = 2.2


class Run(NamedTuple):
    """A model's outputs along one record.

    Attributes:
        record: the record, which has no gaps.
        x0: the estimated initial state, from which all three outputs start.
        simulation, prediction, k_step: the free run, and the predictions one and k steps ahead.

    Example:
        >>> model, data = lpv.LPVSS(A=[[0.5]], C=[[1]]), lpv.Data(y=[8, 4, 2])
        >>> lpv.validate(model, data).runs[0].simulation.ravel().round(6).tolist()
        [8.0, 4.0, 2.0]
    """

    record: Data
    x0: Float[np.ndarray, " nx"]
    simulation: Float[np.ndarray, "time ny"]
    prediction: Float[np.ndarray, "time ny"]
    k_step: Float[np.ndarray, "time ny"]


def run(model: AbstractStateSpace, record: Data, horizon: int) -> Run:
    """The three outputs. Those that diverge may hold NaN, and nothing is warned of."""
    x0 = model._first_state(record)
    outputs = _outputs_along(model, record, x0, min(horizon, len(record)))
    return Run(record, x0, *(np.asarray(y)[: len(record)] for y in outputs))


def predictor_diverges(model: AbstractStateSpace, run: Run) -> bool:
    """Whether a change of the initial state grows in the predictions, instead of dying out."""
    moved = run.x0 + 1e-4 * (abs(run.x0) + abs(run.x0).max() + 1e-3) * np.cos(
        np.arange(len(run.x0))
    )
    other = _outputs_along(model, run.record, moved, 1)[1]
    with np.errstate(all="ignore"):
        change = abs(np.asarray(other)[: len(run.record)] - run.prediction)
    half = max(len(change) // 2, INITIAL_SAMPLES)
    rounding = 1e-9 * np.nanmax(np.abs(run.record.y), initial=0)
    return not change[half:].max(initial=0) <= _GROWTH * change[:half].max() + rounding


def _outputs_along(
    model: AbstractStateSpace, record: Data, x0: Tensor, horizon: int
) -> tuple[Array, Array, Array]:
    """They go on beyond the record's end."""
    length = run_length(max(len(record), model._initial_samples))
    samples = model._expand(model._samples_of(pad_record(record, length)))
    predictor, state = model._with_filter(x0)
    with preferring_cpu(not predictor.is_linear):
        return _outputs(predictor, state, samples, np.array(horizon), use_parallel(None))


@program
def _outputs(
    predictor: AbstractPredictor, x0: Tensor, samples: Sample, horizon: Tensor, parallel: bool
) -> tuple[Array, Array, Array]:
    blind = samples._replace(y=None)

    def one_step_on(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Move every state one step on without a measurement."""
        states, outputs = jax.vmap(predictor.step)(carry[0], blind)
        return jnp.concatenate([x0[None], states[:-1]]), outputs

    filtered = predictor.run(x0, samples, parallel)
    k_step = lax.fori_loop(0, horizon, one_step_on, filtered)[1]
    return predictor.run(x0, blind, parallel)[1], filtered[1], k_step


Runs = tuple[Run, ...]


def examine_runs(
    model: AbstractStateSpace, given: Sequence[Data], horizon: int, *, robust: bool
) -> Trial[Runs]:
    """The runs along the stretches that can be scored, without their faulty samples."""

    def runs_along(experiment: Experiment, _: Runs | None) -> Runs:
        return tuple(run(model, record, horizon) for record in experiment.records)

    def outputs_of(runs: Runs) -> np.ndarray:
        y = np.concat([each.record.y for each in runs])
        for kind in ["simulation"] * bool(model.nu) + ["prediction"]:
            y_hat = np.concat([getattr(each, kind) for each in runs])
            if (np.abs(y_hat) < 1e6 * np.nanmax(np.abs(y))).all():
                return y_hat
        return np.full(y.shape, np.nan)

    trial = Fitter(runs_along, outputs_of).try_fit(Experiment.of(given, robust=robust))
    return without_faults(trial) if robust else trial


def unmodelled_delays(model: AbstractStateSpace, records: Sequence[Data]) -> list[str]:
    """A sentence on each dead time that is too long for the model's states to make up."""
    return [
        f"{lagging([name], [found])}, and the model has {has}. Fit it with "
        f"{option('delay', 'auto')}."
        for name, found, has in zip(
            model.u_names, dead_times(records), model._input_delay, strict=True
        )
        if found > has + 2 * model.nx + 2
    ]
