"""Long tables, in which a row has a time, the tag of a signal and its value."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from lpvjax.errors import DataError, warn
from lpvjax.io.tables.cells import sort_of
from lpvjax.io.tables.stamps import holds_stamps
from lpvjax.io.tables.table import Column, Request, Table, as_text, bare, matches
from lpvjax.spelling import either

_WIDEST = 40  # columns; a table with more has one for each signal
_MOST_LISTED = 20  # tags
_MOST_NOTES = 1000  # more texts that seldom repeat are no tags, and slow to tidy
_VALUE = re.compile(r"value|val|reading")
_TAG = re.compile(
    r"(tag|signal|channel|sensor|variable|parameter|metric|field|item|point|device)(name|id)?"
    r"|name|pid|key|topic|host"
)
_UNIT = re.compile(r"units?")


class _Tags:
    """A column's distinct texts, and which of them each row has: -1 for none."""

    def __init__(self, column: Column) -> None:
        import pandas as pd

        self.column = column
        try:
            self.codes, distinct = pd.factorize(column.cells)
        except TypeError:  # A frame's cells may be lists.
            self.codes, distinct = pd.factorize(pd.Series(column.cells).map(str))
        if len(distinct) > max(_MOST_NOTES, len(self.codes) / 2):
            self.codes, distinct = np.full_like(self.codes, -1), []
        spelt = np.array([_spelling(cell) for cell in distinct], object)
        merged, names = pd.factorize(spelt)  # " a" and "a" are one tag
        self.codes = np.append(merged, -1)[self.codes]
        self.names: list[str] = list(names)

    def mixes(self, *, is_likely: bool) -> bool:
        """Whether the tags take turns, or follow one another in a column that `is_likely` tags."""
        count = len(self.names)
        if not 1 < count <= len(self.codes) / 2:
            return False
        changes = np.count_nonzero(np.diff(self.codes))
        is_named = bool(_TAG.fullmatch(bare(self.column.name)))
        return bool(changes > len(self.codes) / 3 or is_named or (is_likely and changes < count))

    def __str__(self) -> str:
        listed = ", ".join(repr(name[:60]) for name in self.names[:_MOST_LISTED])
        rest = len(self.names) - _MOST_LISTED
        return listed + (f" and {rest} more" if rest > 0 else "")


def arranged(table: Table, request: Request) -> Table:
    """A column for each tag if the wanted signals are tags, and otherwise the table as it is."""
    if table.is_by_tag:
        return table
    if request.by_tag:
        return _by_given_columns(table, request)
    if not table.texts or len(table.names) > _WIDEST:
        return table
    if any(table.has(key) for key in request.signals):
        return _watched(table, request)
    return _by_found_columns(table, request)


def _by_given_columns(table: Table, request: Request) -> Table:
    positions = [table.find(key)[0] for key in request.by_tag]
    tag, value, *time = table.unparsed([*positions, *_time_position(table, request)])
    return _split(table, _Tags(tag), value, time[0] if time else None, [])


def _by_found_columns(table: Table, request: Request) -> Table:
    columns = dict(enumerate(table.unparsed(range(len(table.names)))))
    texts = {at: _Tags(columns[at]) for at in table.texts}
    texts = {at: tags for at, tags in texts.items() if len(tags.names) <= len(tags.codes) / 2}

    def found(at: int) -> int:
        return sum(bool(matches(str(key), texts[at].names)) for key in request.signals)

    best = max(texts, key=found, default=None)
    if best is None or not found(best):
        mixed = [tags for tags in texts.values() if tags.mixes(is_likely=False)]
        notes = [f"The tags in {tags.column.name!r} are {tags}." for tags in mixed[:2]]
        return dataclasses.replace(table, note=" ".join([*notes, table.note]))
    rivals = [at for at in texts if found(at) == found(best)]
    if any(not np.array_equal(texts[at].codes, texts[best].codes) for at in rivals):
        names = [table.names[at] for at in rivals]
        raise DataError(f"{table.source}: the tags may be those in any of {names}. {_how()}")
    tags = texts.pop(best)
    del columns[best]
    time = next((columns.pop(at) for at in _time_position(table, request)), None)
    value = _value_column(table, tags, columns)
    others = [other for other in texts.values() if other.column is not value]
    return _split(table, tags, value, time, others)


def _time_position(table: Table, request: Request) -> list[int]:
    positions = [at for key in request.times for at in table.find(key)]
    if len(positions) > 1:
        raise DataError(f"{table.source} is read by tag, so time must be one column.")
    return positions


def _value_column(table: Table, tags: _Tags, columns: dict[int, Column]) -> Column:
    """The column that is called the value, or else the only numbers that vary within a tag."""
    named = [column for column in columns.values() if _VALUE.fullmatch(bare(column.name))]
    if len(named) == 1:
        return named[0]
    numbers = [
        column
        for at, column in columns.items()
        if at not in table.texts and not holds_stamps(column) and _varies(column, tags)
    ]
    if len(numbers) > 1:
        numbers = [column for column in numbers if not _orders_rows(column)] or numbers
    if len(numbers) == 1:
        return numbers[0]
    names = [column.name for column in numbers or columns.values()]
    raise DataError(
        f"{table.source} has its tags in {tags.column.name!r}, but their values may be in any of "
        f"{names}. {_how()}"
    )


def _varies(column: Column, tags: _Tags) -> bool:
    import pandas as pd

    return bool(pd.Series(column.cells).groupby(tags.codes).nunique().max() > 1)


def _orders_rows(column: Column) -> bool:
    """Whether it is a frame's index, or only rises, as a time or a row number does."""
    if column.name == "index":
        return True
    return column.cells.dtype.kind in "iuf" and bool((column.cells[1:] >= column.cells[:-1]).all())


def _split(
    table: Table, tags: _Tags, value: Column, time: Column | None, others: list[_Tags]
) -> Table:
    """`others` are further columns of text, which may give a tag's unit or divide its rows."""
    clocks: list[Column] = []

    def clock_of(stamps: Column) -> Column:
        """Tags with the same stamps share them, so that they are parsed and doubted once."""
        clocks.append(stamps)
        return next((one for one in clocks if np.array_equal(one.cells, stamps.cells)), stamps)

    def channel(code: int) -> Column:
        name = tags.names[code]
        rows = np.flatnonzero(tags.codes == code)
        unit = value.unit
        for other in others:
            own = _Tags(other.column.part(rows))
            if _UNIT.fullmatch(bare(own.column.name)) and len(own.names) == 1:
                unit = own.names[0]
            elif own.mixes(is_likely=False):
                warn(
                    f"{table.source}: the rows of {name!r} may be several signals, as "
                    f"{own.column.name!r} has {own}. If so, keep the rows of one."
                )
        clock = clock_of(time.part(rows)) if time else None
        part = value.part(rows)
        return dataclasses.replace(part, name=name, unit=unit, clock=clock, may_be_integers=True)

    return dataclasses.replace(
        table,
        names=tags.names,
        fetch=lambda positions: list(map(channel, positions)),
        note=f"The tags in {tags.column.name!r} are {tags}.",
        is_by_tag=True,
    )


def _watched(table: Table, request: Request) -> Table:
    """The table, with a warning if the one wanted signal is the values of several tags."""
    wanted = {at for key in request.signals if table.has(key) for at in table.find(key)}
    texts = [at for at in table.texts if at not in wanted]
    if len(wanted) > 1:
        return table
    name = table.names[min(wanted)]
    is_value = bool(_VALUE.fullmatch(bare(name)))
    # Beside the text there may be a time, the value, and a row number or an index.
    if not (is_value or len(table.names) - len(texts) <= 3):
        return table

    def fetch(positions: Sequence[int]) -> list[Column]:
        others = [at for at in texts if at not in positions]
        columns = table.unparsed([*positions, *others])
        found = (_Tags(column) for column in columns[len(positions) :] if not holds_stamps(column))
        mixed = [tags for tags in found if tags.mixes(is_likely=is_value)]
        if mixed:
            tags = max(mixed, key=lambda tags: bool(_TAG.fullmatch(bare(tags.column.name))))
            warn(
                f"{table.source}: {name!r} seems to mix the signals that {tags.column.name!r} "
                f"names: {tags}. To read them apart, give those names in place of {name!r}."
            )
        return columns[: len(positions)]

    return dataclasses.replace(table, fetch=fetch, texts=())


def _spelling(cell: object) -> str | None:
    """A tag that is a number reads as 101, though a column with an empty cell holds 101.0."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return None if sort_of(cell) == "missing" else " ".join(as_text(cell).split())


def _how() -> str:
    option = either("by_tag=(tags, values)", "--by-tag TAGS VALUES")
    return f"Name the two columns with {option}."
