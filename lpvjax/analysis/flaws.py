"""What is wrong with the records that a model is judged on, as far as its runs show."""

from collections.abc import Sequence

import numpy as np

from lpvjax.analysis.runs import Run, run
from lpvjax.data.dead_time import dead_times
from lpvjax.data.record import Data
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.records.experiment import Experiment
from lpvjax.records.robust import without_faults
from lpvjax.records.timing import lagging
from lpvjax.records.trials import Fitter, Trial
from lpvjax.spelling import option

Runs = tuple[Run, ...]


def examined(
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

    trial = Fitter(runs_along, outputs_of).tried(Experiment.of(given, robust=robust))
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
