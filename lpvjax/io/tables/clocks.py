"""The time of a record: which column times which signal, and in what unit."""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np

from lpvjax.data.record import SECONDS
from lpvjax.errors import DataError, warn
from lpvjax.io.tables import sampling, stamps
from lpvjax.io.tables.sampling import Series
from lpvjax.io.tables.table import Column, parents
from lpvjax.spelling import named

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
        seconds = stamps.elapsed(dates, None)[1]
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
            f"confirm the unit with {named('time_unit')}."
        )


def _clock(
    column: Column, numbers: Callable[[Column], Series], date_format: str | None, unit: str | None
) -> Clock:
    is_dated = date_format or stamps.holds_stamps(column)
    origin, instants = stamps.elapsed(column, date_format) if is_dated else (0.0, numbers(column))
    dt = sampling.sample_time(instants, column)
    where = f"{column.source}: {column.name!r}"
    if is_dated and unit not in (None, "s"):
        raise DataError(f"{where} holds dates, which give seconds. Leave out {named('time_unit')}.")
    if unit := "s" if is_dated else unit or stated_unit(column):
        return Clock(column, origin, instants, dt, unit)
    if sampling.counts_days(instants, dt):
        warn(
            f"{where} looks like a spreadsheet's dates, so dt = {dt:.4g} "
            f"is in days, which is {86400 * dt:.4g} s. Set {named('time_unit')} to confirm or to "
            "change that."
        )
        return Clock(column, origin, instants, dt, "d")
    if sampling.may_count_days(instants) and dt in _STEPS_OF_DAYS:
        warn(f"{where} may be a spreadsheet's dates, which count days. {_as_seconds()}")
    if unit := _unit_since_1970(instants[0]):
        # A smaller count may also be nanoseconds since a computer started.
        if unit != "ns":
            warn(
                f"{where} states no unit, and was taken as {unit} since 1970. "
                f"Set {named('time_unit')} to confirm or to change that."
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
    return f"The time was taken as seconds. If it is not, set {named('time_unit')}."


def unit_of(column: Column) -> str:
    """The unit of a column of time or of a sample time: seconds, unless the file says otherwise."""
    if unit := stated_unit(column):
        return unit
    other = column.unit.strip("()[] ") or "".join(re.findall(r"[(\[](.+)[)\]]$", column.name))
    if not _NO_UNIT.fullmatch(other):
        warn(f"{column.source}: {other!r} is no unit of time that lpvjax knows. {_as_seconds()}")
    return "s"


def check_own_units(columns: Sequence[Column]) -> None:
    """The user has not seen the time that a channel brings, so a missing unit is pointed out."""
    for column in columns:
        if not (column.unit or stated_unit(column) or stamps.holds_stamps(column)):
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
        theirs, ours = parents(time.name), parents(signal.name)
        shared = sum(theirs[:depth] == ours[:depth] for depth in range(1, len(ours) + 1))
        is_own = signal.clock is not None and signal.clock.name == time.name
        return len(time.cells) == len(signal.cells), is_own, shared, -len(theirs)

    best = max(times, key=nearness)
    if len(rivals := [time.name for time in times if nearness(time) == nearness(best)]) > 1:
        raise DataError(f"time must be one column for {signal.name!r}, but it fits {rivals}.")
    return best
