"""Whether a grey box's errors come from an input that is not held between its samples."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lpvjax.data.record import Data
from lpvjax.errors import LPVError
from lpvjax.estimation.grey_box.fits import GreyBoxFit, Task
from lpvjax.records.experiment import Experiment
from lpvjax.records.timing import CLEAR_GAIN

# A measured signal has a new value at more than this share of its samples.
_MOVING = 0.8


def smooth_inputs(task: Task, fit: GreyBoxFit, experiment: Experiment) -> list[str]:
    """A fit can hide half a sample of timing in its parameters, and still leave white errors."""
    model, values = task.model, int(np.isfinite(fit.y).sum())
    is_open = model.continuous and model.between is None and task.steps and fit.error > 1e-6
    if not (is_open and _has_smooth_input(experiment.records)):
        return []
    try:
        linear = dataclasses.replace(task, model=model.replace(between="linear"))
        gain = -np.expm1(
            (linear.fitted(experiment, fit).stop.end.cost - fit.stop.end.cost) / values
        )
    except LPVError:
        return []
    if not gain > min(CLEAR_GAIN, 10 / values):
        return []
    return [
        "An input is smooth, but the model holds it between the samples, which biases its time "
        f'constants. Give the GreyBox between="linear": in a trial that took {100 * gain:.2g} % '
        'off the error. If the input is held, say between="held".'
    ]


def _has_smooth_input(records: Sequence[Data]) -> bool:
    """One that moves at nearly every sample, and mostly goes on as it went."""
    steps = np.diff(max(records, key=len).u, axis=0)
    if len(steps) < 3:
        return False
    goes_on = (steps[1:] * steps[:-1]).sum(axis=0) > 0
    return bool((goes_on & ((steps != 0).mean(axis=0) > _MOVING)).any())
