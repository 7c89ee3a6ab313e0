"""Carry a self-scheduled model between the user's units and scaled ones."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax.data.record import Data
from lpvjax.data.scaling import Scale, inverse, scale_of
from lpvjax.estimation.state_space.frame import Frame
from lpvjax.models.linear import LinearPredictor
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.models.network import Network
from lpvjax.models.scheduled import Schedule, ScheduledPredictor, evaluated
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.recording import Recording


class Units(NamedTuple):
    """The p of the `frame` is the `measured` signals, and then the schedule's."""

    frame: Frame
    measured: int
    lags: int

    @classmethod
    def of(cls, records: list[Data], x: np.ndarray, p: np.ndarray, lags: int) -> "Units":
        """From a run along the records: its states, and all its scheduling signals."""
        u, y = (np.concat([getattr(record, name) for record in records]) for name in "uy")
        scales = {n: scale_of(s, centred=True) for n, s in zip("upy", (u, p, y), strict=True)}
        return cls(Frame(**scales, x=scale_of(x, centred=False)), records[0].np, lags)

    def recording(self, records: list[Data]) -> Recording:
        measured = Scale(*(part[: self.measured] for part in self.frame.p))
        scales = self.frame.u, measured, self.frame.y
        return Recording(records, None, parallel=use_parallel(None), scales=scales)

    def scaled(self, model: SelfScheduled) -> ScheduledPredictor:
        schedule: Schedule = (
            model.schedule.scaled(*self._of_schedule)
            if isinstance(model.schedule, Network)
            else _ScaledSchedule(model.schedule, *self._of_schedule)
        )
        linear = LinearPredictor(self.frame.scaled(matrices(model.lpvss)))
        return ScheduledPredictor(linear, schedule, self.lags)

    def unscaled(self, predictor: ScheduledPredictor) -> tuple[LPVSS, Schedule]:
        lpvss = LPVSS(**from_matrices(self.frame.unscaled(predictor.linear.matrices)))
        if isinstance(predictor.schedule, _ScaledSchedule):
            return lpvss, predictor.schedule.schedule
        assert isinstance(predictor.schedule, Network)
        return lpvss, predictor.schedule.scaled(*map(inverse, self._of_schedule))

    @property
    def state(self) -> Scale:
        return joined(self.frame.x, *[self.frame.y] * self.lags)

    @property
    def _of_schedule(self) -> tuple[Scale, Scale]:
        source = [self.frame.y] * self.lags or [self.frame.x]
        outputs = Scale(*(part[self.measured :] for part in self.frame.p))
        return joined(*source, self.frame.u), outputs


class _ScaledSchedule(eqx.Module):
    """The user's schedule, as it acts on scaled values."""

    schedule: Schedule
    inputs: Scale
    outputs: Scale

    def __call__(self, source: Array, u: Array) -> Array:
        raw = self.inputs.centre + self.inputs.size * jnp.concatenate([source.ravel(), u])
        p = evaluated(self.schedule, raw[: source.size].reshape(source.shape), raw[source.size :])
        return (p - self.outputs.centre) / self.outputs.size


def joined(*scales: Scale) -> Scale:
    return Scale(*map(np.concat, zip(*scales, strict=True)))
