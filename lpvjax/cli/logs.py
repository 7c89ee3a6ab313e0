"""A command's files as records: split at their pauses, and in the unit of time of a model."""

import itertools
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lpvjax.cli import options
from lpvjax.data.record import Data, lacks_unit
from lpvjax.errors import warn
from lpvjax.io.tables.reader import Signals, read_signals
from lpvjax.io.tables.table import Typed, as_keys
from lpvjax.models.self_scheduled import SelfScheduled


class Log(NamedTuple):
    """A file's signals, the records between its pauses, and a sentence if it has any pause."""

    signals: Signals
    records: list[Data]
    notes: list[str]


def read_log(arguments: Namespace, path: str, columns: dict[str, Any], *, ny: int = 0) -> Log:
    """If `columns` names no output, the records have `ny` that are missing."""
    given = columns | options.reading(arguments)
    for name in given.keys() & {"u", "p", "y", "time", "by_tag"}:
        given[name] = [Typed(key) for key in as_keys(name, given[name])]
    signals = read_signals(path, quiet=arguments.quiet, find_pauses=True, **given)
    length = len(next(iter(signals.values.values())))
    whole = signals.record(y=np.full((length, ny), np.nan))
    edges, pauses = [0, *signals.pauses, length], list(signals.pauses.values())
    notes: list[str] = []
    if pauses:
        listed = ", ".join(pauses[:3]) + (f" and {len(pauses) - 3} more" if pauses[3:] else "")
        notes.append(
            f"{path} has {listed}. It was split into {len(pauses) + 1} records, "
            "each with its own initial state."
        )
        warn(notes[0])
    return Log(signals, [whole[start:end] for start, end in itertools.pairwise(edges)], notes)


def records_of(logs: Sequence[Log]) -> list[Data]:
    return [record for log in logs for record in log.records]


def in_seconds(model: options.Model, log: Log) -> options.Model:
    """The model, with `dt` corrected if that is the file's step in a unit such as milliseconds."""
    if isinstance(model, SelfScheduled):
        timed = eqx.tree_at(lambda model: model.lpvss, model, in_seconds(model.lpvss, log))
        return timed._with_provenance(model._provenance)
    record = log.records[0]
    if not lacks_unit(model.dt, record):
        return model
    warn(f"The model's dt = {model.dt:g} was taken to be in {record.time_unit}, as the file's is.")
    return model.replace(dt=record.labels["dt"])
