"""The time of a record: dates and clock times as seconds, and which column times which signal.

A column's stamps have few shapes, such as 0000-00-00 00:00:00. Each shape is matched once, and
then says where the digits are in all the stamps that have it.
"""

import dataclasses
import datetime
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from lpvjax.core.errors import DataError, option_name, warn
from lpvjax.data.record import SECONDS
from lpvjax.io.tables import sampling
from lpvjax.io.tables.cells import LONGEST_STAMP, STAMP, is_stamp, sort_of
from lpvjax.io.tables.sampling import Series
from lpvjax.io.tables.table import Column, as_text, parents

_DAY = 86400.0
_LEAP_DAY = 59  # days after 1 January
_NEW_YEAR = 335  # days; a date that falls back by more has gone from December to January
_BATCH = 1 << 14  # stamps that are taken apart at a time
_DATES = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
    *("%m %d", "%d %m", "%b %d"),
)
_SEPARATOR = re.compile(r"[-/., ]+")
_HOW = "Correct it, or set date_format to the strptime format of the stamps."


def holds_stamps(column: Column) -> bool:
    if column.cells.dtype.kind in "Mmf":
        return column.cells.dtype.kind != "f"
    return is_stamp(next((cell for cell in column.cells if sort_of(cell) != "missing"), None))


def elapsed_seconds(
    column: Column, date_format: str | None
) -> tuple[float, Float[np.ndarray, " time"]]:
    """The first stamp in seconds, since 1970 if it has a date, and the seconds since that one."""
    cells = column.cells
    has_clock = re.search("%[HIMSTXc]", date_format or "")
    if date_format and cells.dtype.kind not in "Mm" and (has_clock or not holds_stamps(column)):
        cells = _parse_by_format(column, date_format)
    if cells.dtype.kind in "Mm":
        second = np.timedelta64(1, "s")
        zero = np.zeros((), cells.dtype)
        return (cells[0] - zero) / second, (cells - cells[0]) / second
    if cells.dtype.kind != "S":
        texts = [as_text(cell)[: LONGEST_STAMP + 1].encode(errors="replace") for cell in cells]
        column = dataclasses.replace(column, cells=np.array(texts))
    dates: dict[str, int] = {}
    batches = (_split(column, start, dates) for start in range(0, len(cells), _BATCH))
    firsts, clock = map(np.concatenate, zip(*batches, strict=True))
    if any(dates):
        days = _days(column, dates, firsts, clock, date_format)
    else:
        # A clock without a date starts again at midnight.
        days = np.cumsum(np.diff(clock, prepend=clock[0]) < -_DAY / 2)
    return _DAY * days[0] + clock[0], np.round(_DAY * (days - days[0]) + (clock - clock[0]), 9)


def _parse_by_format(column: Column, date_format: str) -> np.ndarray:
    import pandas as pd

    # A workbook's own dates and times need no format.
    if isinstance(column.cells[0], datetime.date | datetime.time | datetime.timedelta):
        return column.cells
    parts = []
    for start in range(0, len(column.cells), _BATCH):
        texts = list(map(as_text, column.cells[start : start + _BATCH].tolist()))
        try:
            parts.append(pd.to_datetime(texts, format=date_format, errors="coerce", utc=True))
        except (ValueError, re.error) as error:
            column.refuse(start, f"does not fit date_format {date_format!r}: {error}.")
        if parts[-1].hasnans:
            first = start + parts[-1].isna().argmax()
            column.refuse(first, f"does not fit date_format {date_format!r}.")
    return np.concatenate([part.tz_localize(None).to_numpy() for part in parts])


def _split(column: Column, start: int, dates: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Of each stamp in a batch: the first row with its date, and the seconds since its midnight.

    `dates` gathers those first rows, by the date's text.
    """
    texts = np.ascontiguousarray(column.cells[start : start + _BATCH])
    codes = texts.view(np.uint8).reshape(len(texts), -1)
    zero = np.uint8(ord("0"))
    digits = (codes - zero) * (codes - zero < 10)
    shapes, _, which = _distinct((codes - digits).view(texts.dtype).ravel())
    clock = np.zeros(len(texts))
    day = np.zeros_like(codes)
    for index, shape in enumerate(shapes):
        rows = which == index if len(shapes) > 1 else slice(None)
        parts = STAMP.fullmatch(shape.decode("latin-1"))
        if parts is None or parts["unknown"]:
            clock[rows] = np.nan
            break
        clock[rows] = _seconds(parts, digits[rows])
        day[rows, : len(parts["date"] or "")] = codes[rows, slice(*parts.span("date"))]
    if np.isnan(clock).any():
        column.refuse(start + np.isnan(clock).argmax(), f"is not a date or a time. {_HOW}")
    days, firsts, which = _distinct(day.view(texts.dtype).ravel())
    known = [dates.setdefault(as_text(d), start + at) for d, at in zip(days, firsts, strict=True)]
    return np.array(known, np.int32)[which], clock


def _distinct(texts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct texts, the first place of each, and which one stands in every place."""
    # Neighbours are mostly alike, and comparing them is far quicker than sorting them.
    runs = np.flatnonzero(np.r_[True, texts[1:] != texts[:-1]])
    values, first, which = np.unique(texts[runs], return_index=True, return_inverse=True)
    return values, runs[first], np.repeat(which, np.diff(runs, append=len(texts)))


def _seconds(parts: re.Match[str], digits: np.ndarray) -> np.ndarray:
    """Since midnight in UTC, for the digits of stamps of one shape. NaN if invalid."""

    def field(name: str) -> Any:
        places = digits.T[slice(*parts.span(name))]
        return functools.reduce(lambda value, digit: 10 * value + digit, places, np.float64(0))

    hours = field("hours")
    minutes = field("minutes")
    seconds = field("seconds")
    seconds = np.where(seconds < 60, seconds, np.nan)
    seconds += field("fraction") / 10.0 ** len(parts["fraction"] or "")
    # Of two fields, 12:30 is taken as a time of day and 12:30.5 as minutes and seconds.
    if not (parts["hours"] or parts["fraction"]):
        hours, minutes, seconds = minutes, seconds, hours
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"].lower() == "pm")
    days = field("days") * (-1 if "-" in (parts["days"] or "") else 1)
    ahead = (60 * field("zone") + field("zone_minutes")) * (-1 if parts["sign"] == "-" else 1)
    return np.broadcast_to(_DAY * days + 60 * (60 * hours + minutes - ahead) + seconds, len(digits))


def _days(
    column: Column, dates: dict[str, int], firsts: np.ndarray, clock: np.ndarray, given: str | None
) -> np.ndarray:
    """Days since 1970, on whose steps all the plausible formats must agree."""
    texts = sorted(dates, key=dates.__getitem__)
    rows = np.array([dates[text] for text in texts])
    formats = [_SEPARATOR.sub(" ", given)] if given else _DATES
    attempts = {form: _ordinals(texts, form) for form in formats}
    readings = {form: np.array(days) for form, days in attempts.items() if len(days) == len(texts)}
    if not readings:
        problem = f"does not fit date_format {given!r}." if given else f"is not a date. {_HOW}"
        column.refuse(rows[max(map(len, attempts.values()))], problem)

    def plausibility(form: str) -> tuple[bool, bool]:
        """Time runs forwards, and a log that passes midnight goes on the next day."""
        steps = _DAY * np.diff(readings[form]) + clock[rows[1:]] - clock[rows[1:] - 1]
        forwards = bool((steps >= 0).all())
        return forwards, forwards and bool((steps < _DAY).all())

    best = max(readings, key=plausibility)
    for form, days in readings.items():
        if plausibility(form) == plausibility(best) >= (True,) and np.ptp(days - readings[best]):
            spelt = "{}".join(["", *_SEPARATOR.findall(texts[0]), ""]).format
            column.refuse(
                rows[1],
                "is ambiguous: the day or the month may come first. Set date_format to "
                f"{spelt(*best.split())!r} or {spelt(*form.split())!r}.",
            )
    by_row = np.zeros(len(firsts), np.int32)
    by_row[rows] = readings[best]
    return by_row[firsts]


def _ordinals(dates: list[str], date_format: str) -> list[int]:
    """The numbers of the days, up to the first date that does not fit the format."""
    if not re.search("%[YyGxc]", date_format):
        return _ordinals_without_year(dates, date_format)
    days = []
    for date in dates:
        try:
            moment = datetime.datetime.strptime(_SEPARATOR.sub(" ", date), date_format)
        except (ValueError, re.error):
            break
        days.append((moment - datetime.datetime(1970, 1, 1)).days)
    return days


def _ordinals_without_year(dates: list[str], date_format: str) -> list[int]:
    """January after December starts a year, and only a year with a 29 February is a leap year."""
    in_leap_year = _ordinals([f"{date} 1972" for date in dates], f"{date_format} %Y")
    days = np.array(in_leap_year, int) - 2 * 365  # from 0 on 1 January
    years = np.cumsum(np.diff(days, prepend=days[:1]) < -_NEW_YEAR)
    is_leap = np.isin(np.arange(years.max(initial=0) + 1), years[days == _LEAP_DAY])
    lengths = 365 + is_leap
    starts = np.cumsum(lengths) - lengths
    return (starts[years] + days - ((days > _LEAP_DAY) & ~is_leap[years])).tolist()


_SPELLINGS = {
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "us": "[uµμ]s|[uµμ]secs?|micros|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
# Where a name has its unit: Time (ms), time/ms, time_ms, TimeMS, ms_since_boot, millis.
_PLACES = (
    r"[(（\[]\s*(?:in )?(\w+)(?: since [^)\]]*)?\s*[)）\]]\s*$",
    r"(?<!of)(?<!\d)[/_ ,-]([^\W\d_]+)$",
    r"(?<=[a-z])(?<!Of)([A-Z][A-Za-z]+)$",
    r"(?:^|[./])([^\W\d_]{2,})(?:[_ ](?:since|elapsed).*)?$",
)
_NO_UNIT = re.compile(r"|-|\d+|utc|unix|posix|epoch|rel\w*|abs\w*|elapsed", re.IGNORECASE)
_MOST_SECONDS = 1e11  # over 3000 years, while milliseconds since 1970 passed this in 1973
_STEPS_OF_DAYS = (0.125, 0.25, 0.5, 1.0, 7.0)
_FEWEST_TICKS = 5
_RECENT = (1e9, 4.1e9)  # seconds since 1970, from 2001 to 2099


@dataclasses.dataclass(frozen=True)
class Clock:
    """A column of time: its instants, counted from `origin`, and their usual step."""

    column: Column
    origin: float
    instants: Series
    dt: float
    unit: str


def clocks_of(
    columns: Sequence[Column],
    numbers: Callable[[Column], Series],
    date_format: str | None,
    unit: str | None,
) -> list[Clock]:
    """A column that times several signals is parsed once. `unit` is the user's word."""
    distinct = {id(column): column for column in columns}
    found = {key: _clock(column, numbers, date_format, unit) for key, column in distinct.items()}
    for clock in found.values() if unit is None else ():
        _check_against_dates(clock, numbers)
    return [found[id(column)] for column in columns]


def _check_against_dates(clock: Clock, numbers: Callable[[Column], Series]) -> None:
    """A count of time must keep pace with any dates in the same rows, whatever its name says."""
    if clock.column.dated_beside is None:
        return
    counts, dates = clock.column.dated_beside
    try:
        seconds = elapsed_seconds(dates, None)[1]
        ticks = np.flatnonzero(np.diff(seconds) > 0)
        steps = np.diff(numbers(counts)[ticks + 1]) * SECONDS[clock.unit]
    except (DataError, IndexError):  # dates that were not asked for need not be readable
        return
    if len(steps) < _FEWEST_TICKS:
        return
    pace = np.median(steps / np.diff(seconds[ticks + 1]))
    if abs(np.log(max(pace, 1e-300))) > np.log(3):
        raise DataError(
            f"{counts.source}: its two clocks disagree. In {clock.unit}, {counts.name!r} counts "
            f"{pace:.3g} s for each second of {dates.name!r}. Give that column as the time, or "
            f"confirm the unit with {option_name('time_unit')}."
        )


def _clock(
    column: Column, numbers: Callable[[Column], Series], date_format: str | None, unit: str | None
) -> Clock:
    is_dated = date_format or holds_stamps(column)
    origin, instants = elapsed_seconds(column, date_format) if is_dated else (0.0, numbers(column))
    dt = sampling.sample_time(instants, column)
    where = f"{column.source}: {column.name!r}"
    if is_dated and unit not in (None, "s"):
        raise DataError(
            f"{where} holds dates, which give seconds. Leave out {option_name('time_unit')}."
        )
    unit = "s" if is_dated else unit or stated_unit(column)
    if unit:
        return Clock(column, origin, instants, dt, unit)
    if sampling.counts_days(instants, dt):
        warn(
            f"{where} looks like a spreadsheet's dates, so dt = {dt:.4g} "
            f"is in days, which is {86400 * dt:.4g} s. Set {option_name('time_unit')} to "
            "confirm or to change that."
        )
        return Clock(column, origin, instants, dt, "d")
    if sampling.may_count_days(instants) and dt in _STEPS_OF_DAYS:
        warn(f"{where} may be a spreadsheet's dates, which count days. {_as_seconds()}")
    unit = _unit_since_1970(instants[0])
    if unit:
        # A smaller count may also be nanoseconds since a computer started.
        if unit != "ns":
            warn(
                f"{where} states no unit, and was taken as {unit} since 1970. "
                f"Set {option_name('time_unit')} to confirm or to change that."
            )
        return Clock(column, origin, instants, dt, unit)
    if instants[-1] > _MOST_SECONDS:
        warn(f"{where} counts too high for seconds, but states no other unit. {_as_seconds()}")
    return Clock(column, origin, instants, dt, unit_of(column))


def _unit_since_1970(count: float) -> str | None:
    """The fraction of a second in which this count is a recent date."""
    fitting = (u for u in ("ms", "us", "ns") if _RECENT[0] <= count * SECONDS[u] < _RECENT[1])
    return next(fitting, None)


def _as_seconds() -> str:
    return f"The time was taken as seconds. If it is not, set {option_name('time_unit')}."


def unit_of(column: Column) -> str:
    """The unit of a column of time or of a sample time: seconds, unless the file says otherwise."""
    unit = stated_unit(column)
    if unit:
        return unit
    other = column.unit.strip("()[] ") or "".join(re.findall(r"[(\[](.+)[)\]]$", column.name))
    if not _NO_UNIT.fullmatch(other):
        warn(f"{column.source}: {other!r} is no unit of time that lpvjax knows. {_as_seconds()}")
    return "s"


def check_own_units(columns: Sequence[Column]) -> None:
    """The user has not seen the time that a channel brings, so a missing unit is pointed out."""
    for column in columns:
        if not (column.unit or stated_unit(column) or holds_stamps(column)):
            warn(f"{column.source}: {column.name!r} states no unit. {_as_seconds()}")
            return


def stated_unit(column: Column) -> str | None:
    """The unit of time under or in the column's name."""
    found = (re.search(place, column.name) for place in _PLACES)
    stated = column.unit.strip("()[] ").partition(" since ")[0]
    for word in (stated, *(match[1] for match in found if match)):
        for unit, spelling in _SPELLINGS.items():
            if re.fullmatch(spelling, word, re.IGNORECASE):
                return unit
    return None


def time_of(signal: Column, times: Sequence[Column]) -> Column:
    """Of several columns of time, the one as long as the signal that is stored nearest to it."""

    def nearness(time: Column) -> tuple[bool, bool, int, int]:
        theirs = parents(time.name)
        ours = parents(signal.name)
        shared = sum(theirs[:depth] == ours[:depth] for depth in range(1, len(ours) + 1))
        is_own = signal.clock is not None and signal.clock.name == time.name
        return len(time.cells) == len(signal.cells), is_own, shared, -len(theirs)

    best = max(times, key=nearness)
    rivals = [time.name for time in times if nearness(time) == nearness(best)]
    if len(rivals) > 1:
        raise DataError(f"time must be one column for {signal.name!r}, but it fits {rivals}.")
    return best
