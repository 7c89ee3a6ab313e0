"""Whether a grey box's errors come from its timing: a dead time, or an input that is not held."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from lpvjax.data.record import Data
from lpvjax.errors import LPVError
from lpvjax.estimation.grey_box.fits import Fit, Task
from lpvjax.estimation.grey_box.records import Records
from lpvjax.estimation.pem import trials
from lpvjax.models.grey_box import GreyBox

# A measured signal has a new value at more than this share of its samples.
_MOVING = 0.8


def timing_doubts(task: Task, fit: Fit, given: Sequence[Data], window: int) -> Iterator[str]:
    """A fit can hide half a sample of timing in its parameters, and still leave white errors."""

    def gain_with(model: GreyBox, records: Sequence[Data]) -> float:
        other = Records(model, records, window)
        if not np.array_equal(other.origins, task.records.origins):  # a gap has moved
            return 0.0
        try:
            trial = dataclasses.replace(task, model=model, records=other).fitted(fit.y, fit)
        except LPVError:
            return 0.0
        return trials.gain(float(fit.stop.end.cost), float(trial.stop.end.cost), values)

    model, values = task.model, int(np.isfinite(fit.y).sum())
    if not task.steps or fit.error < 1e-6:
        return
    if model.continuous and model.between is None and _has_smooth_input(task.records.stretches):
        gain = gain_with(model.replace(between="linear"), given)
        if gain > min(trials.CLEAR_GAIN, 10 / values):
            yield (
                "An input is smooth, but the model holds it between the samples, which biases its "
                f'time constants. Give the GreyBox between="linear": in a trial that took '
                f'{100 * gain:.2g} % off the error. If the input is held, say between="held".'
            )
    if not fit.stop.is_white:
        yield from trials.dead_time(
            task.records.stretches,
            lambda delays: gain_with(model, [trials.delayed(r, delays) for r in given]),
            lambda _: "Delay it in the records.",
        )


def _has_smooth_input(records: Sequence[Data]) -> bool:
    """One that moves at nearly every sample, and mostly goes on as it went."""
    steps = np.diff(max(records, key=len).u, axis=0)
    if len(steps) < 3:
        return False
    goes_on = (steps[1:] * steps[:-1]).sum(axis=0) > 0
    return bool((goes_on & ((steps != 0).mean(axis=0) > _MOVING)).any())
