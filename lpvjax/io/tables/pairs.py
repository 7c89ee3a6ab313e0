"""Tables in which each channel has a column of time, and its settings stand above the two.

Name        drive   Name        speed
Step (ms)   2       Step (ms)   1
0           3.5     0           20.1
"""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from lpvjax.io.tables.cells import decimal_mark, is_stamp, number, sort_of
from lpvjax.io.tables.clocks import stated_unit
from lpvjax.io.tables.layout import HEAD, Layout, TextRow, detect
from lpvjax.io.tables.table import Column, Request, default_name, fold, matches

_NAME = re.compile(r"(channel|signal|symbol|variable)?name|channel|signal")


@dataclasses.dataclass(frozen=True)
class PairedLayout(Layout):
    """`timers` has the position of each column's time, and `own_settings` what is above it."""

    timers: list[int]
    own_settings: list[list[Column]]

    def positions_needed(self, positions: Sequence[int]) -> list[int]:
        return [*positions, *(self.timers[at] for at in positions)]

    def complete(self, columns: list[Column], positions: Sequence[int]) -> list[Column]:
        """Each channel with its time. A slower one has fewer samples, and empty cells below."""
        count = len(positions)
        channels = []
        for at, column, time in zip(positions, columns[:count], columns[count:], strict=True):
            filled = np.flatnonzero(_is_filled(time.cells) | _is_filled(column.cells))
            kept = slice(filled.max(initial=-1) + 1)
            clock = time.part(kept)
            settings = self.own_settings[at]
            channels.append(dataclasses.replace(column.part(kept), clock=clock, settings=settings))
        return channels


def layout_of(source: str, rows: Iterator[TextRow], request: Request) -> Layout:
    """The layout of channels in pairs if the table has it, and otherwise the usual one."""
    head = list(itertools.islice((row for row in rows if not row.is_blank), HEAD))
    filled = [row for row in head if not row.is_comment]
    return _paired_layout(source, filled, request) or detect(
        source, itertools.chain(head, rows), request
    )


def _paired_layout(source: str, rows: list[TextRow], request: Request) -> PairedLayout | None:
    are_samples = (_is_sample(row) and _is_sample(below) for row, below in itertools.pairwise(rows))
    first = next((at for at, found in enumerate(are_samples) if found), 0)
    if first == 0:
        return None
    body = rows[first:]
    starts = _starts(rows[first - 1])
    block = [row for row in rows[:first] if _starts(row) == starts]
    if not starts or not (title := _title(block, starts, body[0], request)):
        return None
    width = max(at for at, cell in enumerate(title.cells) if cell != "") + 1
    width = max(width, starts[-1] + 2)
    timers = [max(start for start in starts if start <= at) for at in range(width)]
    names = [_cell(title, at) or default_name(at) for at in range(width)]
    decimal = decimal_mark(cell for row in body for cell in row.cells)
    settings = [_settings(source, block, timer, at) for at, timer in enumerate(timers)]
    unit_row = next(
        (row for row in block if fold(_cell(row, 0)) in ("unit", "units")), TextRow(0, [])
    )
    units = [_cell(unit_row, at) for at in range(width)]
    for start in starts:
        names[start] = f"time of {names[start + 1]}"
        stamps = [_cell(row, start) for row in body[:2]]
        units[start] = _unit_of_time(stamps, settings[start + 1], request.decimal or decimal or ".")
    # One logger counts all its times in one unit.
    known = {units[start] for start in starts} - {""}
    if len(known) == 1:
        for start in starts:
            units[start] = min(known)
    return PairedLayout(
        source,
        names=names,
        units=units,
        start=body[0].number,
        numeric=list(range(width)),
        dated=[at for at in starts if is_stamp(_cell(body[0], at))],
        texts=[],
        worded=[],
        indent=0,
        decimal=decimal,
        settings=[setting for group in settings for setting in group],
        has_header=True,
        heading=[],
        is_header_given=False,
        first_samples=[],
        timers=timers,
        own_settings=settings,
    )


def _cell(row: TextRow, position: int) -> str:
    return str(row.cells[position]) if position < len(row.cells) else ""


def _is_sample(row: TextRow) -> bool:
    return sort_of(row.cells[0]) == "value" and len(row.cells) > 1


def _starts(row: TextRow) -> list[int]:
    """Where a setting's name stands: first in the row, and again before each further channel."""
    key = row.cells[0]
    if sort_of(key) != "text":
        return []
    starts = [0]
    for at, cell in enumerate(row.cells):
        if cell == key and at > starts[-1] + 1:
            starts.append(at)
    return starts


def _title(
    block: list[TextRow], starts: list[int], sample: TextRow, request: Request
) -> TextRow | None:
    """The row that names the channels, or None if these rows are not their settings."""
    named = [row for row in block if _NAME.fullmatch(fold(_cell(row, 0)))]
    numbers = [row for row in block if sort_of(_cell(row, 1)) == "value"]
    # One such row may be a faulty sample.
    has_settings = len({row.cells[0] for row in numbers}) > 1
    if len(starts) == 1:
        # With one channel nothing repeats, and the last row may be a plain header.
        is_set_off = block[-1] in numbers or sample.number > block[-1].number + 1
        last = [] if block[-1] in numbers else [_cell(block[-1], at) for at in (0, 1)]
        is_header = any(matches(key, last) for key in request.names)
        is_pair = not any(cell != "" for cell in sample.cells[2:])
        if is_header or not (named and has_settings and is_set_off and is_pair):
            return None
        # A title above may have a name too. The channel's is the last before its settings.
        named = [row for row in named if row.cells[0] == named[0].cells[0]][-1:] + named
    elif not (named or has_settings):
        return None
    if request.header is not None:
        return next((row for row in block if row.number == request.header), None)

    def names_found(row: TextRow) -> int:
        names = [str(cell) for at, cell in enumerate(row.cells) if at not in starts]
        return sum(bool(matches(key, names)) for key in request.names if sort_of(key) == "text")

    return max([*named, *block], key=names_found)


def _settings(source: str, block: list[TextRow], timer: int, position: int) -> list[Column]:
    return [
        Column(source, _cell(row, timer), np.array([_cell(row, position)], object), [row.number])
        for row in block
        if sort_of(_cell(row, position)) == "value"
    ]


def _unit_of_time(stamps: list[str], settings: list[Column], decimal: str) -> str:
    """That of a setting in a unit of time whose value is the step between the first stamps."""
    steps = np.diff(np.array([number(stamp, decimal) for stamp in stamps], float))
    for setting in settings:
        unit = stated_unit(setting)
        if unit and np.isclose(steps, number(setting.cells[0], decimal) or np.nan).any():
            return unit
    return ""


def _is_filled(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind == "f":
        return ~np.isnan(cells)
    return np.array([sort_of(cell) != "missing" for cell in cells], bool)
