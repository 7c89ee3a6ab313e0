"""From the text of flags to the library's arguments, and from files to records."""

import itertools
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lpvjax.core.errors import DataError, warn
from lpvjax.data.record import Data, lacks_unit
from lpvjax.estimation.selection.options import SOLE_STARTS, Start
from lpvjax.io.models.saving import load
from lpvjax.io.tables.reader import Signals, read_signals
from lpvjax.io.tables.table import Typed, as_keys
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import Basis, PiecewiseLinear, Polynomial
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.self_scheduled import SelfScheduled

Model = LPVSS | SelfScheduled


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were set, so that the library's defaults stay the only ones."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def reading(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "time", "dt", "resample", "sheet", "header", "max_bytes")
    options |= given(arguments, "delimiter", "decimal", "encoding", "date_format")
    options |= given(arguments, "time_unit", "by_tag", "unwrap")
    if options.get("delimiter") == r"\t":
        options["delimiter"] = "\t"
    return options


def columns(arguments: Namespace, model: Model, roles: str) -> dict[str, Any]:
    """The columns that were named, and the model's own names for the rest of these roles."""
    return {role: getattr(model, f"{role}_names") for role in roles} | given(arguments, *"upy")


def fitting(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `identify`, or those of `fit_self_scheduled`."""
    shared = given(arguments, "nx", "focus", "effort", "robust", "drift")
    shared |= {name: _counts(text) for name, text in given(arguments, "delay").items()}
    plain = given(arguments, "max_nx", "offsets", "ridge", "stable", "pull", "window", "x0")
    plain |= given(arguments, "error_lags")
    parsers: dict[str, Callable] = {"basis": _basis, "structure": _structure, "p_lags": _counts}
    texts = given(arguments, *parsers)
    learning = given(arguments, "functions", "width", "output_lags", "seed")
    start = given(arguments, "start")
    if given(arguments, "self_scheduled"):
        refuse(plain | texts, "does not go with --self-scheduled")
        start = {name: _self_scheduled(path) for name, path in start.items()}
        return shared | start | {n.removeprefix("output_"): value for n, value in learning.items()}
    refuse(learning, "needs --self-scheduled")
    parsed = {name: parsers.get(name, _start)(text) for name, text in (texts | start).items()}
    return shared | plain | parsed


def refuse(flags: dict[str, Any], why: str) -> None:
    if flags:
        raise DataError(f"--{next(iter(flags)).replace('_', '-')} {why}.")


def model_in(path: str) -> AbstractModel:
    saved = load(path)
    if not isinstance(saved, AbstractModel):
        raise DataError(f"{path} holds a {type(saved).__name__}, and not a model.")
    return saved


def saved_model(path: str) -> Model:
    model = model_in(path)
    return model if isinstance(model, SelfScheduled) else as_lpvss(model)


def _basis(text: str) -> Basis | str:
    if text == "auto":
        return text
    kind, _, detail = text.partition(":")
    try:
        if kind == "poly":
            return Polynomial(int(detail))
        if kind == "knots" and detail.isdecimal():
            return PiecewiseLinear(int(detail))
        if kind == "knots":
            return PiecewiseLinear([list(map(float, row.split(","))) for row in detail.split(":")])
    except DataError as error:
        raise DataError(f"--basis {text}: {error}") from error
    except ValueError:
        pass
    raise DataError(f"--basis is auto, or like poly:3, knots:5 or knots:0,0.2,1, not {text!r}.")


def _counts(text: str) -> str | int | list[int]:
    if text == "auto":
        return text
    if not all(word.strip().isdecimal() for word in text.split(",")):
        raise DataError(f"--delay and --p-lags are whole numbers like 25 or 25,0, not {text!r}.")
    return [int(word) for word in text.split(",")] if "," in text else int(text)


def _structure(flags: list[str]) -> dict[str, str]:
    rules = [[word.strip() for word in rule.split("=")] for rule in ",".join(flags).split(",")]
    if any(len(rule) != 2 for rule in rules):
        raise DataError(f"--structure is like C=constant,D=zero, not {','.join(flags)!r}.")
    return dict(rules)


def _start(text: str) -> LPVSS | str:
    if text in SOLE_STARTS or text in tuple(Start):
        return text
    if not Path(text).expanduser().exists():
        raise DataError(f"--start is max, lti, lpv or a model file, not {text!r}.")
    model = model_in(text)
    if isinstance(model, SelfScheduled):
        raise DataError(f"{text} holds a self-scheduled model. Add --self-scheduled.")
    return as_lpvss(model)


def _self_scheduled(path: str) -> SelfScheduled:
    model = model_in(path)
    if not isinstance(model, SelfScheduled):
        raise DataError(
            f"With --self-scheduled, --start must be a SelfScheduled model. {path} holds an "
            f"{type(model).__name__}."
        )
    return model


class Log(NamedTuple):
    """A file's signals, the records between its pauses, and a sentence if it has any pause."""

    signals: Signals
    records: list[Data]
    notes: list[str]


def read_log(arguments: Namespace, path: str, columns: dict[str, Any], *, ny: int = 0) -> Log:
    """If `columns` names no output, the records have `ny` that are missing."""
    given = columns | reading(arguments)
    for name in given.keys() & {"u", "p", "y", "time", "by_tag"}:
        given[name] = [Typed(key) for key in as_keys(name, given[name])]
    signals = read_signals(path, quiet=arguments.quiet, find_pauses=True, **given)
    length = len(next(iter(signals.values.values())))
    whole = signals.record(y=np.full((length, ny), np.nan))
    edges = [0, *signals.pauses, length]
    pauses = list(signals.pauses.values())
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


def in_seconds(model: Model, log: Log) -> Model:
    """The model, with `dt` corrected if that is the file's step in a unit such as milliseconds."""
    if isinstance(model, SelfScheduled):
        timed = eqx.tree_at(lambda model: model.lpvss, model, in_seconds(model.lpvss, log))
        return timed._with_provenance(model._provenance)
    record = log.records[0]
    if not lacks_unit(model.dt, record):
        return model
    warn(f"The model's dt = {model.dt:g} was taken to be in {record.time_unit}, as the file's is.")
    return model.replace(dt=record.labels["dt"])
