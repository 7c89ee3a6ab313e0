"""What is wrong with the records that a model is judged on, as far as its runs show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvjax.analysis.runs import Run, run
from lpvjax.data import faults
from lpvjax.data.dead_time import dead_times
from lpvjax.data.record import Data, split_at_gaps, with_outputs
from lpvjax.data.screening import origins_of
from lpvjax.errors import DataError
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.spelling import option


class Examined(NamedTuple):
    runs: tuple[Run, ...]
    set_aside: list[faults.Fault]
    flaws: list[str]  # sentences on the faults
    gaps: list[str]


def examined(
    model: AbstractStateSpace, given: Sequence[Data], horizon: int, *, robust: bool
) -> Examined:
    """The runs along the stretches that can be scored, without their faulty samples."""
    given, set_aside = faults.without_plain_faults(given) if robust else (given, [])
    records = [part for r in given for part in split_at_gaps(r) if not np.isnan(part.y).all()]
    if not records:
        raise DataError("No sample has u, p and an output all known.")
    y, flaws = np.concat([record.y for record in records]), faults.of_plain_faults(set_aside)

    def runs_without(suspects: list[faults.Suspect]) -> tuple[Run, ...]:
        rest = with_outputs(records, np.where(faults.masked(suspects, y), np.nan, y))
        return tuple(run(model, record, horizon) for record in rest)

    wild = faults.wild_outputs(records) if robust else []
    runs = runs_without(wild)
    y_hat = np.concat([run.simulation if model.nu else run.prediction for run in runs])
    if not (np.abs(y_hat) < 1e6 * np.nanmax(np.abs(y))).all():
        y_hat = np.concat([run.prediction for run in runs])
    if robust and (np.abs(y_hat) < 1e6 * np.nanmax(np.abs(y))).all():
        rest = np.concat([run.record.y for run in runs])
        found = faults.confirmed([*wild, *faults.plateaus(rest)], y, y_hat)
        if (faults.masked(found, y) != faults.masked(wild, y)).any():
            runs = runs_without(found)
        listed, sentences = faults.reported(found, y, y_hat, model.y_names, origins_of(given))
        set_aside, flaws = set_aside + listed, flaws + sentences
    elif wild:
        runs = runs_without([])
    lost = sum(map(len, given)) - len(y)
    gaps = (
        f"Gaps leave out {lost} samples, and each stretch between them has its own initial state."
    )
    return Examined(runs, set_aside, flaws, [gaps] * bool(lost))


def unmodelled_delays(model: AbstractStateSpace, records: Sequence[Data]) -> list[str]:
    """A sentence on each dead time that is too long for the model's states to make up."""
    own = getattr(model, "input_delay", (0,) * model.nu)
    advice = f"Fit it with {option('delay', 'auto')}."
    advice = "Shift it in the records." if isinstance(model, GreyBox) else advice
    return [
        f"The output lags {name} by about {found} samples of dead time, and the model has {has}. "
        + advice
        for name, found, has in zip(model.u_names, dead_times(records), own, strict=True)
        if found > has + 2 * model.nx + 2
    ]
