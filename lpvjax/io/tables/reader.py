"""A record from a file or a pandas frame."""

import inspect
from collections.abc import Callable, Iterable
from numbers import Real
from types import SimpleNamespace
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.data.checks import as_count, as_sample_time, check_choice
from lpvjax.data.record import Data
from lpvjax.errors import DataError, warn
from lpvjax.files import SIZE_LIMIT
from lpvjax.io.tables import sampling, stamps
from lpvjax.io.tables.cells import as_numbers
from lpvjax.io.tables.formats import Source, open_table
from lpvjax.io.tables.table import Column, Key, as_keys

Keys = Key | Iterable[Key] | None


class Signals(NamedTuple):
    """Arrays and their channels' names, by role. `time` is in seconds from 0 if it was dates."""

    values: dict[str, Float[np.ndarray, "time channel"]]
    names: dict[str, tuple[str, ...]]
    dt: float | None
    time: Float[np.ndarray, " time"] | None


def read(
    source: Source,
    *,
    u: Keys = None,
    p: Keys = None,
    y: Keys,
    time: Key | None = None,
    dt: float | str | None = None,
    resample: bool | float = False,
    sheet: Key | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    max_bytes: int = SIZE_LIMIT,
) -> Data:
    """A record from a text table, an .xlsx, .npz or .mat file, or a pandas frame.

    The layout is detected, and an error says when it needs one of the options from `sheet` on.

    Args:
        source: a path, or a frame.
        u: the columns of the inputs, by name or by number from 0.
        p: likewise the scheduling signals.
        y: likewise the outputs.
        time: a column of numbers or dates that gives the sample time. Uneven stamps give a warning.
        dt: in place of `time`, the sample time, or the name of one in the file.
        resample: True moves the signals to an even grid, and a number to one of that step, with
            anti-aliasing.
        sheet: a workbook's sheet, by name or by number from 0.
        header: the row of the names, counted from 1, or 0 if there is none.
        delimiter: what separates the cells.
        decimal: the decimal mark.
        encoding: that of a text file.
        date_format: that of the stamps, for `strptime`.
        max_bytes: the limit on the size of the file, unpacked.

    Returns:
        The record, with the columns' names. Empty cells are missing samples.

    Raises:
        DataError: if the file is unreadable or too large, a column is missing or ambiguous, or a
            cell is not a number.

    Example:
        >>> np.savez("log.npz", t=[0.0, 0.5, 1.0], volts=[1, 0, 0], speed=[0, 2, 1])
        >>> data = lpv.read("log.npz", u="volts", y="speed", time="t")
        >>> len(data), data.dt, data.y_names
        (3, 0.5, ('speed',))
    """
    if not (y := as_keys("y", y)):
        raise DataError("y names no column: a record needs an output.")
    signals = read_signals(**locals())
    names = {f"{role}_names": names for role, names in signals.names.items()}
    return Data(**signals.values, **names, dt=signals.dt)


def read_signals(source: Source, **given: object) -> Signals:
    """As `read`, with its keywords and their defaults, for those of u, p and y that are given."""
    call = inspect.signature(read).bind_partial(source, **given)
    call.apply_defaults()
    options = SimpleNamespace(**call.arguments)
    time, dt, resample = options.time, options.dt, options.resample
    roles = {role: given[role] for role in "upy" if role in given}
    check_choice("decimal", options.decimal, (None, ".", ","))
    if time is not None and dt is not None:
        raise DataError("Give time or dt, not both. To change the sample time, set resample.")
    if resample is not False and not (isinstance(resample, Real) and 0 < float(resample) < np.inf):
        raise DataError(f"resample must be True, False or a positive step, not {resample!r}.")
    if resample is not False and time is None and dt is None:
        raise DataError("Resampling needs time or dt.")
    dt = _number_or_name(dt)
    clock = {"dt": dt} if isinstance(dt, str) else {"time": time}
    keys = {role: as_keys(role, named) for role, named in {**roles, **clock}.items()}
    if not any(keys[role] for role in roles):
        raise DataError(f"Name at least one column for {' or '.join(roles)}.")
    table = open_table(
        source,
        wanted=[key for group in keys.values() for key in group],
        sheet=options.sheet,
        header=None if options.header is None else as_count("header", options.header, least=0),
        delimiter=options.delimiter,
        encoding=options.encoding,
        limit=as_count("max_bytes", options.max_bytes, least=1),
    )
    positions = {
        role: [at for key in group for at in table.find(key)] for role, group in keys.items()
    }
    fetched = iter(table.fetch([at for group in positions.values() for at in group]))
    columns = {role: [next(fetched) for _ in group] for role, group in positions.items()}
    length = _common_length([c for role, group in columns.items() if role != "dt" for c in group])

    def numbers(column: Column) -> np.ndarray:
        values = as_numbers(column, decimal=options.decimal, seen=table.decimal)
        if np.isnan(values).all():
            raise DataError(f"{column.source}: the column {column.name!r} holds no numbers.")
        return values

    series = {role: [numbers(column) for column in columns[role]] for role in roles}
    instants = None
    doubts: list[str] = []
    if isinstance(dt, str):
        dt = _only_value(dt, np.concatenate([numbers(column) for column in columns["dt"]]))
    elif time is not None:
        instants, dt, doubts = _clock(columns["time"], numbers, options.date_format)
    if resample is not False and dt is not None:
        step = dt if resample is True else float(resample)
        old = dt * np.arange(length) if instants is None else instants
        series = {
            role: [sampling.resampled(old, values, dt=dt, step=step) for values in group]
            for role, group in series.items()
        }
        length = next(len(values) for group in series.values() for values in group)
        doubts = [doubt for doubt in doubts if doubt.startswith("gaps")]
        instants, dt = old[0] + step * np.arange(length), step
    if doubts:
        outcome = _AS_THEY_ARE.format(dt=dt) if resample is False else _BRIDGED
        message = f"{table.source}: the time has {' and '.join(doubts)}. {outcome}"
        warn(message)
    return Signals(
        {role: np.reshape(group, (len(group), length)).T for role, group in series.items()},
        {role: tuple(column.name for column in columns[role]) for role in roles},
        dt,
        instants,
    )


_AS_THEY_ARE = "The rows were kept as if {dt:.6g} apart; set resample to put them on an even grid."
_BRIDGED = (
    f"Gaps of up to {sampling.LONGEST_BRIDGE} steps were bridged by straight lines, "
    "and longer ones left missing."
)


def _clock(
    columns: list[Column], numbers: Callable[[Column], np.ndarray], date_format: str | None
) -> tuple[Float[np.ndarray, " time"], float, list[str]]:
    """The instants, the sample time, and what is irregular about them."""
    if len(columns) != 1:
        raise DataError(f"time must be one column, not {len(columns)}.")
    (column,) = columns
    is_dated = date_format or stamps.holds_stamps(column)
    instants = stamps.elapsed(column, date_format) if is_dated else numbers(column)
    dt = sampling.sample_time(instants, column)
    if sampling.counts_days(instants, dt):
        warn(
            f"{column.source}: {column.name!r} looks like a spreadsheet's dates, so dt = {dt:.4g} "
            f"is in days. For seconds, give dt = {86400 * dt:.2g} in place of time."
        )
    return instants, dt, sampling.irregularities(instants, dt, column)


def _number_or_name(dt: float | str | None) -> float | str | None:
    try:
        dt = float(dt) if isinstance(dt, str) else dt
    except ValueError:
        return dt
    return as_sample_time(dt)


def _only_value(name: str, values: np.ndarray) -> float | None:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) > 1:
        raise DataError(f"dt = {name!r} holds several values. If they are stamps, give it as time.")
    return as_sample_time(distinct.item())


def _common_length(columns: list[Column]) -> int:
    lengths = {column.name: len(column.cells) for column in columns}
    source, length = columns[0].source, len(columns[0].cells)
    if len(set(lengths.values())) > 1:
        raise DataError(f"{source}: the columns have unequal lengths: {lengths}.")
    if length == 0:
        raise DataError(f"{source} has names but no samples.")
    return length
