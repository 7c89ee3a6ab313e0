"""Where a self-scheduled fit begins, and the units in which it works."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.data.record import Data
from lpvjax.data.scaling import Scale, inverse, scale_of
from lpvjax.errors import DataError
from lpvjax.estimation.selection.chain import select
from lpvjax.estimation.selection.delivery import delivered
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.preparation import Preparation
from lpvjax.estimation.state_space.experiment import Experiment
from lpvjax.estimation.state_space.frame import Frame
from lpvjax.estimation.state_space.recording import filled
from lpvjax.models.delays import Delays
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.models.network import Network
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import Schedule, ScheduledPredictor, evaluated
from lpvjax.models.self_scheduled import SelfScheduled, along_run, count_functions
from lpvjax.numerics.recursion import use_parallel

_DRAWS = 3


class Start(NamedTuple):
    """A model with each record's first state, and the scales of the signals that drive it."""

    model: SelfScheduled
    x0: np.ndarray
    frame: Frame

    def predictor(self) -> ScheduledPredictor:
        """In scaled units."""
        model, (inputs, outputs) = self.model, self._schedule_scales
        schedule: Schedule = (
            model.schedule.scaled(inputs, outputs)
            if isinstance(model.schedule, Network)
            else _ScaledSchedule(model.schedule, inputs, outputs)
        )
        linear = LinearPredictor(self.frame.scaled(matrices(model.lpvss)))
        return ScheduledPredictor(linear, schedule, model.lags)

    def unscaled(self, predictor: ScheduledPredictor) -> tuple[Matrices, Schedule]:
        schedule = predictor.schedule
        return (
            self.frame.unscaled(predictor.linear.matrices),
            schedule.scaled(*map(inverse, self._schedule_scales))
            if isinstance(schedule, Network)
            else self.model.schedule,
        )

    @property
    def state_scale(self) -> Scale:
        return _joined(self.frame.x, *[self.frame.y] * self.model.lags)

    @property
    def measured_scale(self) -> Scale:
        return Scale(*(part[: self.model.np] for part in self.frame.p))

    @property
    def _schedule_scales(self) -> tuple[Scale, Scale]:
        source = [self.frame.y] * self.model.lags or [self.frame.x]
        outputs = Scale(*(part[self.model.np :] for part in self.frame.p))
        return _joined(*source, self.frame.u), outputs


class _ScaledSchedule(eqx.Module):
    """The user's schedule, as it acts on scaled values."""

    schedule: Schedule
    inputs: Scale
    outputs: Scale

    def __call__(self, source: Array, u: Array) -> Array:
        raw = self.inputs.centre + self.inputs.size * jnp.concatenate([source.ravel(), u])
        p = evaluated(self.schedule, raw[: source.size].reshape(source.shape), raw[source.size :])
        return (p - self.outputs.centre) / self.outputs.size


def from_model(model: SelfScheduled, records: list[Data]) -> Iterator[Start]:
    """The user's own start."""
    x0 = np.stack([model.initial_state(record) for record in records])
    runs = [
        along_run(model._predictor, first, Sample(r.u, r.p, r.y))
        for r, first in zip(records, x0, strict=True)
    ]
    p, states, _ = map(np.concat, zip(*runs, strict=True))
    x = states[:, : model.nx]
    if not (abs(np.c_[x, p]) < 1e100).all():
        raise DataError("The start's prediction diverges on this record. Give it a stabilising K.")
    yield Start(model, x0, _frame(records, x, p))


def from_function(
    schedule: Schedule, lags: int, nx: int | None, records: list[Data]
) -> Iterator[Start]:
    """The model that is scheduled by the measured outputs, and its mean, which cannot run away."""
    first = records[0]
    names = _names(first, count_functions(schedule, (lags, first.ny), first.nu))
    scheduled = []
    for record in records:
        past = _past_outputs(record, lags)
        own = jax.vmap(lambda past, u: evaluated(schedule, past, u))(past, record.u)
        if not (finite := np.isfinite(own).all(axis=1)).all():
            raise DataError(
                f"The schedule is NaN or infinite at the measured outputs "
                f"{past[finite.argmin()].tolist()}."
            )
        scheduled.append(record.with_signals(p=np.c_[record.p, own], p_names=names))
    lpvss, x0, x = _identified(scheduled, nx)
    frame = _frame(records, x, np.concat([record.p for record in scheduled]))
    measured_only = np.arange(1 + len(names))[:, None, None] <= first.np
    mean = Matrices(*(M * measured_only for M in frame.scaled(matrices(lpvss))))
    for begun in lpvss, lpvss.replace(**from_matrices(frame.unscaled(mean))):
        model = SelfScheduled(begun, schedule, lags=lags, measured=first.np)
        yield Start(model, _extended(x0, records, lags), frame)


def from_networks(
    functions: int, width: int, lags: int, nx: int | None, records: list[Data], seed: int
) -> Iterator[Start]:
    """The best model without self-scheduling, beside random networks that have no effect yet."""
    lpvss, x0, x = _identified(records, nx)
    padded = Matrices(*(np.pad(M, [(0, functions), (0, 0), (0, 0)]) for M in matrices(lpvss)))
    names = _names(records[0], functions)
    lpvss = lpvss.replace(**from_matrices(padded), p_names=names, p_range=None)
    u, p = (np.concat([getattr(record, name) for record in records]) for name in "up")
    past = np.concat([_past_outputs(record, lags) for record in records])
    inputs = np.c_[past.reshape(len(u), -1) if lags else x, u]
    scale, rng = scale_of(inputs, centred=True), np.random.default_rng(seed)
    frame = _frame(records, x, p)
    frame = frame._replace(p=_joined(frame.p, Scale.identity(functions)))
    for _ in range(_DRAWS):
        weight = rng.normal(size=(width, len(scale.size))) / 2 / np.sqrt(len(scale.size))
        network = Network(
            hidden_weight=weight,
            hidden_bias=rng.normal(size=width) / 2,
            output_weight=rng.normal(size=(functions, width)) / np.sqrt(width),
            output_bias=np.zeros(functions),
        ).scaled(inverse(scale), Scale.identity(functions))
        model = SelfScheduled(lpvss, network, lags=lags, measured=records[0].np)
        yield Start(model, _extended(x0, records, lags), frame)


def _identified(records: list[Data], nx: int | None) -> tuple[LPVSS, np.ndarray, np.ndarray]:
    """A model, its first states and all its states. Only the final model's faults are news."""
    experiment = Experiment(records, Delays((0,) * records[0].nu), [None] * len(records))
    state = Preparation(experiment, Options(nx, focus="prediction"), None, use_parallel(None))
    found = delivered(select(state.survey), state)[0]
    pairs = zip(records, found.x0, strict=True)
    x = np.concat([found.model.states(r.u, r.p, r.y, x0=x0) for r, x0 in pairs])
    return found.model, found.x0, x


def _past_outputs(record: Data, lags: int) -> np.ndarray:
    """(time, lags, ny), with missing samples interpolated and the first one held backwards."""
    earlier = np.arange(len(record))[:, None] - np.arange(1, lags + 1)
    return filled(np.asarray(record.y), np.zeros(record.ny))[np.maximum(earlier, 0)]


def _extended(x0: np.ndarray, records: list[Data], lags: int) -> np.ndarray:
    return np.c_[x0, np.stack([_past_outputs(record, lags)[0].ravel() for record in records])]


def _names(record: Data, functions: int) -> tuple[str, ...]:
    return (*record.p_names, *(f"schedule{number + 1}" for number in range(functions)))


def _frame(records: list[Data], x: np.ndarray, p: np.ndarray) -> Frame:
    u, y = (np.concat([getattr(record, name) for record in records]) for name in "uy")
    scales = {name: scale_of(s, centred=True) for name, s in zip("upy", (u, p, y), strict=True)}
    return Frame(**scales, x=scale_of(x, centred=False))


def _joined(*scales: Scale) -> Scale:
    return Scale(*map(np.concat, zip(*scales, strict=True)))
