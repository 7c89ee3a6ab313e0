"""Dates and clock times as seconds."""

import datetime
import re

import numpy as np
from jaxtyping import Float

from lpvjax.io.tables.cells import is_stamp, sort_of
from lpvjax.io.tables.table import Column

_DAY = 86400.0

_PARTS = re.compile(
    r"(?:(?P<days>\d+) DAYS?)?(?P<date>.*?)[,\sT]*"
    r"(?:(?:(?P<hours>\d+):)?(?P<minutes>\d\d?):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_DATES = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
)
_HOW = "Set date_format, as in '%d/%m/%Y %H:%M:%S'."


def holds_stamps(column: Column) -> bool:
    if column.cells.dtype.kind in "Mm":
        return True
    return is_stamp(next((cell for cell in column.cells if sort_of(cell) != "missing"), None))


def elapsed(column: Column, date_format: str | None) -> Float[np.ndarray, " time"]:
    """Seconds since the first stamp."""
    if column.cells.dtype.kind in "Mm":
        return (column.cells - column.cells[0]) / np.timedelta64(1, "s")
    texts = [_text(column, index, date_format) for index in range(len(column.cells))]
    dates, seconds = zip(*(_split(column, *item) for item in enumerate(texts)), strict=True)
    clock = np.array(seconds)
    # A clock without a date starts again at midnight.
    midnights = np.cumsum(np.diff(clock, prepend=clock[0]) < -_DAY / 2)
    days = _days(column, dates) if any(dates) else midnights
    return np.round(_DAY * days + (clock - clock[0]), 9)


def _text(column: Column, index: int, date_format: str | None) -> str:
    cell = column.cells[index]
    if date_format and not isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        try:
            cell = datetime.datetime.strptime(str(cell), date_format)
        except (ValueError, re.error):
            column.refuse(index, f"does not fit date_format {date_format!r}.")
    return str(cell).strip().upper()


def _split(column: Column, index: int, text: str) -> tuple[str, float]:
    """The date, still as text, and the seconds since its midnight in UTC."""
    parts = _PARTS.fullmatch(text)
    if parts is None or not is_stamp(text):
        column.refuse(index, f"is not a date or a time. {_HOW}")
    days, hours, minutes, seconds, zone, zone_minutes = (
        float((parts[name] or "0").replace(",", "."))
        for name in ("days", "hours", "minutes", "seconds", "zone", "zone_minutes")
    )
    # Of two fields, 12:30 is taken as a time of day and 12:30.5 as minutes and seconds.
    if parts["hours"] is None and (parts["seconds"] or "").isdecimal():
        hours, minutes, seconds = minutes, seconds, 0.0
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"] == "PM")
    ahead = (60 * zone + zone_minutes) * (-1 if parts["sign"] == "-" else 1)
    return parts["date"], _DAY * days + 60 * (60 * hours + minutes - ahead) + seconds


def _days(column: Column, dates: tuple[str, ...]) -> np.ndarray:
    """Days since the first date, on which all formats that fit every date must agree."""
    distinct = list(dict.fromkeys(dates))
    attempts = [_ordinals(distinct, date_format) for date_format in _DATES]
    readings = {
        tuple(np.subtract(days, days[0])) for days in attempts if len(days) == len(distinct)
    }
    if not readings:
        column.refuse(dates.index(distinct[max(map(len, attempts))]), f"is not a date. {_HOW}")
    # A reading in which time runs backwards is no rival to one in which it does not.
    readings = {days for days in readings if list(days) == sorted(days)} or {readings.pop()}
    if len(readings) > 1:
        column.refuse(
            dates.index(distinct[1]), f"is ambiguous: the day or the month may come first. {_HOW}"
        )
    day = dict(zip(distinct, readings.pop(), strict=True))
    return np.array([day[date] for date in dates])


def _ordinals(dates: list[str], date_format: str) -> list[int]:
    """The numbers of the days, up to the first date that does not fit the format."""
    days = []
    for date in dates:
        try:
            moment = datetime.datetime.strptime(re.sub(r"[-/., ]+", " ", date), date_format)
        except ValueError:
            break
        days.append(moment.toordinal())
    return days
