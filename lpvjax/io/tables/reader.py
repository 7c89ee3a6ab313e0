"""A record from a file or a frame."""

import functools
import inspect
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from pathlib import Path, PurePath
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from lpvjax.core import progress
from lpvjax.core.checks import as_count, as_sample_time, check_choice
from lpvjax.core.errors import DataError, warn
from lpvjax.core.files import SIZE_LIMIT, PathLike, check_input, check_size, parsing
from lpvjax.data.record import SECONDS, Data
from lpvjax.io.tables import clocks, grids, sampling, tags
from lpvjax.io.tables.arrays import frame_table, hdf5_table, npz_table, parquet_table
from lpvjax.io.tables.cells import as_numbers
from lpvjax.io.tables.channels import mdf_table, tdms_table
from lpvjax.io.tables.matlab import mat_table
from lpvjax.io.tables.table import Column, Key, Request, Table, as_keys, columns_named, matches
from lpvjax.io.tables.text import text_table
from lpvjax.io.tables.workbook import workbook_table

if TYPE_CHECKING:
    import pandas
    import polars

Source: TypeAlias = "PathLike | pandas.DataFrame | polars.DataFrame | polars.LazyFrame"

# Patterns for the start of a file. Each goes on to a byte that a text table cannot have there.
_READ: dict[bytes, Callable[[Path, Request], Table]] = {
    rb"MATLAB.{118}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)": mat_table,
    rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n": hdf5_table,
    rb"PAR1[\x00-\x08\x15\x16]": parquet_table,
    rb"(MDF     |UnFinMF )\d\.\d.{0,60}\x00": mdf_table,
    rb"TDSm.\x00": tdms_table,
}
_AS_CSV = "Export it as CSV"
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook or one with a password. Save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": f"an OpenDocument file. {_AS_CSV}",
    rb"\x93NUMPY": "a single NumPy array. Save it with numpy.savez",
    rb"# Created by Octave": "in Octave's own format. Save it with -v7",
    rb"\x80([\x02\x03][c}\]]|[\x04\x05]\x95)": f"a pickle, which is never loaded. {_AS_CSV}",
    rb"ARROW1\x00": "an Arrow or Feather file. Open it with pandas or polars, and pass the frame",
    rb"SQLite format 3\x00": "an SQLite database. Query it with pandas, and pass the frame",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file. Save it as netCDF-4, which is HDF5",
    rb"TDSh.\x00": "the index of a TDMS file. Give the .tdms file beside it",
    rb"RIFF.{4}WAVE": "a WAV file. Open it with scipy.io.wavfile, and pass the arrays to Data",
    rb"LOGG\x90\x00": "a BLF log of raw bus frames. Decode it to MDF or CSV",
    rb"#ROSBAG V": f"a ROS bag. {_AS_CSV}",
    rb"\x89MCAP": f"an MCAP recording. {_AS_CSV}",
    rb"ULog\x01": f"a ULog flight log. {_AS_CSV}",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard. Unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "a 7z, RAR or tar archive. Unpack it",
    rb"%PDF-\d": "a PDF document, not a table",
    rb"\x89PNG|\xff\xd8\xff": "a picture, not a table",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table[ >])": f"XML or HTML. {_AS_CSV}",
}
_JSON = "JSON. Open it with pandas.read_json, and pass the frame"


def open_table(source: Source, request: Request) -> Table:
    table = frame_table(source)
    table = table or _file_table(check_input(cast(PathLike, source), request.limit), request)
    return tags.arrange_by_tag(table, request)


def _file_table(path: Path, request: Request) -> Table:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, read in _READ.items():
        if re.match(mark, start, re.DOTALL):
            return read(path, request)
    for mark, what in _UNREAD.items():
        if re.match(mark, start, re.DOTALL):
            raise DataError(f"{path} is {what}.")
    # A text table may start with a line of JSON, and version 4 of .mat has no mark at all.
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson") and start.lstrip()[:1] in b"[{":
        raise DataError(f"{path} is {_JSON}.")
    if start.startswith(b"PK\x03\x04"):
        return _archive_table(path, request)
    return (mat_table if path.suffix.lower() == ".mat" else text_table)(path, request)


def _archive_table(path: Path, request: Request) -> Table:
    with parsing(path, "an .xlsx or .npz file"), zipfile.ZipFile(path) as archive:
        # zipfile never unpacks more than a member's stated size, so that size can be trusted.
        check_size(path, sum(member.file_size for member in archive.infolist()), request.limit)
        members = archive.namelist()
    if "xl/workbook.bin" in members:
        raise DataError(f"{path} is a binary .xlsb workbook. Save it as .xlsx or CSV.")
    if any(name.startswith("xl/") for name in members):
        return workbook_table(path, request)
    if all(name.endswith(".npy") for name in members):
        return npz_table(path)
    raise DataError(f"{path} is an archive, but not .xlsx or .npz. Unpack it, or save as CSV.")


Keys = Key | Iterable[Key] | None


class Signals(NamedTuple):
    """Arrays and their channels' names, by role. `time` is in seconds from 0 if it was dates.

    `pauses` describes each long pause by the first sample after it, if they were asked for.
    """

    values: dict[str, Float[np.ndarray, "time channel"]]
    names: dict[str, tuple[str, ...]]
    dt: float | None
    time: Float[np.ndarray, " time"] | None
    time_unit: str
    pauses: dict[int, str]

    def record(self, **more: np.ndarray) -> Data:
        """`more` stands in for the signals that were not read, or gives the stamps."""
        names: dict[str, Any] = {f"{role}_names": names for role, names in self.names.items()}
        return Data(**more | self.values, **names, dt=self.dt, time_unit=self.time_unit)


def read(
    source: Source,
    *,
    u: Keys = None,
    p: Keys = None,
    y: Keys,
    time: Keys = None,
    dt: float | str | None = None,
    resample: bool | float = False,
    sheet: Key | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    max_bytes: int = SIZE_LIMIT,
    time_unit: str | None = None,
    by_tag: Keys = None,
    unwrap: str | Iterable[str] | None = None,
) -> Data:
    """A record from a text table, a workbook, a measurement file or a frame.

    Beside text, the formats are .xlsx, .mat, .npz, HDF5, Parquet, MDF and TDMS. The layout is
    detected, and an error says when it needs one of the options from `sheet` on.

    Args:
        source: a path, or a pandas or polars frame.
        u: the columns of the inputs, by name or by number from 0. In a table with a row for each
            time and tag, their tags.
        p: likewise the scheduling signals.
        y: likewise the outputs.
        time: a column of numbers or dates that gives the sample time. Uneven stamps give a warning.
            Signals at different rates take one such column each, and are moved to one grid.
        dt: in place of `time`, the sample time, or the name of one in the file.
        resample: True moves the signals to an even grid, and a number to one of that step, with
            anti-aliasing.
        sheet: a workbook's sheet, by name or by number from 0.
        header: the row of the names, counted from 1, or 0 if there is none.
        delimiter: what separates the cells.
        decimal: the decimal mark.
        encoding: that of a text file.
        date_format: that of the stamps, or of their dates alone, for `strptime`.
        max_bytes: the limit on the size of the file, unpacked.
        time_unit: that of the stamps or of `dt`, whatever the file says: "ns", "us", "ms", "s",
            "min", "h" or "d".
        by_tag: the column of tags and the column of values, in a table with a row for each time
            and tag.
        unwrap: the names of signals that are angles, whose jumps by a turn of 2π or 360 are taken
            out.

    Returns:
        The record, with the columns' names. Empty cells are missing samples. `dt` is in the unit
        of the time column, and `time_unit` is that unit. Uneven stamps are kept as `time`.

    Raises:
        DataError: if the file is unreadable or too large, a column is missing or ambiguous, a
            cell is not a number, or the turn of an angle to unwrap is unknown.

    Example:
        >>> np.savez("log.npz", t=[0.0, 0.5, 1.0], volts=[1, 0, 0], speed=[0, 2, 1])
        >>> data = lpv.read("log.npz", u="volts", y="speed", time="t")
        >>> len(data), data.dt, data.y_names
        (3, 0.5, ('speed',))
    """
    y = as_keys("y", y)
    if not y:
        raise DataError("y names no column: a record needs an output.")
    signals = read_signals(**locals())
    if signals.time is None or not signals.dt or sampling.is_even(signals.time, signals.dt):
        return signals.record()
    return signals.record(time=signals.time)


def read_signals(
    source: Source, *, quiet: bool = False, find_pauses: bool = False, **given: object
) -> Signals:
    """As `read`, with its keywords and their defaults, for those of u, p and y that are given."""
    call = inspect.signature(read).bind_partial(source, **given)
    call.apply_defaults()
    options = SimpleNamespace(**call.arguments)
    roles = {role: as_keys(role, given[role]) for role in "upy" if role in given}
    dt = _number_or_name(options.dt)
    times = as_keys("time", options.time)
    request = _request(options, roles, times, dt)
    title = f"Reading {PurePath(source).name if isinstance(source, str | PurePath) else 'a frame'}"
    with progress.show(title, 100, False if quiet else None):
        table = open_table(source, request)
        columns, time_columns, dt_columns = _fetch(table, roles, times, dt)
        numbers = functools.partial(_numbers, decimal=options.decimal, seen=table.decimal)
        signals = [column for group in columns.values() for column in group]
        timed_by = _timed_by(signals, time_columns, own=dt is None)
        series = list(map(numbers, signals))
        for at in _to_unwrap(options.unwrap, signals):
            series[at] = sampling.unwrap_column(signals[at], series[at])
        unit = options.time_unit or "s"
        if isinstance(dt, str):
            dt = _only_value(dt, np.concatenate(list(map(numbers, dt_columns))))
            unit = options.time_unit or clocks.unit_of(dt_columns[0])
        if timed_by:
            date_format = options.date_format if times else None
            timers = clocks.clocks_of(timed_by, numbers, date_format, options.time_unit)
            if not (times or options.time_unit):
                clocks.check_own_units(timed_by)
            outputs = len(columns.get("y") or signals)
            grid = grids.from_clocks(
                signals, series, timers, outputs, options.resample, find_pauses, table.is_by_tag
            )
        else:
            grid = grids.from_step(signals, series, dt, unit, options.resample)
    # A warning would be drawn over by the progress bar.
    for doubt in grid.doubts:
        warn(f"{table.source}: {doubt}")
    length = len(grid.series[0])
    rest = iter(grid.series)
    return Signals(
        {role: _matrix([next(rest) for _ in group], length) for role, group in columns.items()},
        {role: tuple(column.name for column in group) for role, group in columns.items()},
        grid.dt,
        grid.time,
        grid.unit,
        grid.pauses,
    )


def _request(
    options: SimpleNamespace, roles: dict[str, list[Key]], times: list[Key], dt: float | str | None
) -> Request:
    """The options, checked before any work is done."""
    resample = options.resample
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_choice("time_unit", options.time_unit, (None, *SECONDS))
    by_tag = as_keys("by_tag", options.by_tag)
    if len(by_tag) not in (0, 2):
        raise DataError(f"by_tag takes two columns, that of tags and that of values, not {by_tag}.")
    if times and dt is not None:
        raise DataError("Give time or dt, not both. To change the sample time, set resample.")
    if resample is not False and not (isinstance(resample, Real) and 0 < float(resample) < np.inf):
        raise DataError(f"resample must be True, False or a positive step, not {resample!r}.")
    wanted = [key for keys in roles.values() for key in keys]
    if not wanted:
        raise DataError(f"Name at least one column for {' or '.join(roles)}.")
    return Request(
        wanted=[*wanted, *([dt] if isinstance(dt, str) else times), *by_tag],
        signals=wanted,
        times=times,
        by_tag=by_tag,
        dated=times if options.date_format else [],
        sheet=options.sheet,
        header=None if options.header is None else as_count("header", options.header, least=0),
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        limit=as_count("max_bytes", options.max_bytes, least=1),
    )


def _fetch(
    table: Table, roles: dict[str, list[Key]], times: list[Key], dt: float | str | None
) -> tuple[dict[str, list[Column]], list[Column], list[Column]]:
    """The columns of each role, of the time, and of a sample time that was given by name."""
    settings = table.setting(dt) if isinstance(dt, str) else []
    step: list[Key] = [dt] if isinstance(dt, str) and not settings else []
    # Each tag brings its own part of the time column.
    keys = {**roles, "time": [] if table.is_by_tag else times, "dt": step}
    positions = {
        role: [at for key in group for at in table.find(key, several=role == "time")]
        for role, group in keys.items()
    }
    fetched = iter(table.fetch([at for group in positions.values() for at in group]))
    columns = {role: [next(fetched) for _ in group] for role, group in positions.items()}
    signals = {role: columns[role] for role in roles}
    if isinstance(dt, str):
        own = [one for group in signals.values() for column in group for one in column.settings]
        settings = columns_named(dt, own) or settings
    return signals, columns["time"], settings or columns["dt"]


def _timed_by(signals: list[Column], times: list[Column], *, own: bool) -> list[Column]:
    """Each signal's column of time: among `times`, or its `own`. Empty if one has none."""
    if times:
        found = [clocks.time_of(signal, times) for signal in signals]
    else:
        found = [signal.clock for signal in signals if own and signal.clock]
    is_timed = len(found) == len(signals)
    groups = [list(pair) for pair in zip(signals, found, strict=True)] if is_timed else [signals]
    for group in groups:
        if len({len(column.cells) for column in group}) > 1:
            lengths = {column.name: len(column.cells) for column in group}
            raise DataError(
                f"{group[0].source}: the columns have unequal lengths: {lengths}. "
                "If their rates differ, each needs its own time, and dt cannot be given."
            )
        if len(group[0].cells) == 0:
            raise DataError(f"{group[0].source} has names but no samples.")
    return found if is_timed else []


def _to_unwrap(keys: Keys, signals: list[Column]) -> Iterator[int]:
    names = [signal.name for signal in signals]
    for key in as_keys("unwrap", keys):
        found = matches(str(key), names)
        if not found:
            raise DataError(f"To be unwrapped, {key!r} must be one of the signals read: {names}.")
        yield from found


def _numbers(column: Column, *, decimal: str | None, seen: str | None) -> np.ndarray:
    values = as_numbers(column, decimal=decimal, seen=seen)
    if np.isnan(values).all():
        raise DataError(f"{column.source}: the column {column.name!r} holds no numbers.")
    return values


def _matrix(series: list[np.ndarray], length: int) -> np.ndarray:
    """A single signal is not copied."""
    return np.reshape(series[0] if len(series) == 1 else series, (len(series), length)).T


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
