"""Long tables, in which a row has a time, the tag of a signal and its value."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from lpvjax.core.errors import DataError, either, warn
from lpvjax.io.tables.cells import sort_of
from lpvjax.io.tables.clocks import holds_stamps
from lpvjax.io.tables.table import Column, Request, Table, as_text, bare, matches

_WIDEST = 40  # columns; a table with more has one for each signal
_MOST_LISTED = 20  # tags
_MOST_NOTES = 1000  # more texts that seldom repeat are no tags, and slow to tidy
_IN_TURN = 0.45  # of the rows, at which a label changes
_VALUE = re.compile(r"value|val|reading")
_TAG = re.compile(
    r"(tag|signal|channel|sensor|variable|parameter|metric|field|item|point|device)(name|id)?"
    r"|name|pid|key|topic|host"
)
_SOURCE = re.compile(r"(device|host|sensor|node|station|location|position|room)(name|id)?")
_UNIT = re.compile(r"units?|uom|unitofmeasure(ment)?")
_QUALITY = re.compile(r"(data|opc)?(quality|qual|status|validity)(code|flag)?")
_BAD = re.compile(r"bad|invalid", re.IGNORECASE)
_OPC_GOOD = "192"  # beside this code, those below 64 are bad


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
            self.codes = np.full_like(self.codes, -1)
            distinct = []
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

    def takes_turns(self) -> bool:
        """Whether a few tags come round and round. Numbers do so only if they name a source."""
        is_label = self.column.cells.dtype.kind not in "biuf" or _SOURCE.fullmatch(
            bare(self.column.name)
        )
        is_few = 1 < len(self.names) <= min(len(self.codes) / 4, _MOST_LISTED)
        return bool(is_label and is_few and np.mean(np.diff(self.codes) != 0) > _IN_TURN)

    def restarts(self, clock: Column | None) -> bool:
        """Whether the tags come in blocks, and stamps of one block come again in another."""
        import pandas as pd

        changes = np.count_nonzero(np.diff(self.codes))
        if clock is None or not 0 < changes == len(self.names) - 1 < len(self.codes) / 4:
            return False
        first = pd.Series(clock.cells[self.codes == self.codes[0]])
        return bool(first.isin(clock.cells[self.codes != self.codes[0]]).mean() > 0.5)

    def are_bad(self) -> np.ndarray:
        """For each row, if these are qualities: as words, or as OPC's codes."""
        is_opc = _OPC_GOOD in self.names
        verdicts = [
            bool(_BAD.match(name)) or (is_opc and name.isdecimal() and int(name) < 64)
            for name in self.names
        ]
        return np.array([*verdicts, False])[self.codes]

    def __str__(self) -> str:
        listed = ", ".join(repr(name[:60]) for name in self.names[:_MOST_LISTED])
        rest = len(self.names) - _MOST_LISTED
        return listed + (f" and {rest} more" if rest > 0 else "")


def arrange_by_tag(table: Table, request: Request) -> Table:
    """A column for each tag if the wanted signals are tags, and otherwise the table as it is."""
    if table.is_by_tag:
        return table
    if request.by_tag:
        return _by_given_columns(table, request)
    if len(table.names) > _WIDEST:
        return table
    if any(table.has(key) for key in request.signals):
        return _warn_if_mixed(_with_row_labels(table, request), request)
    if not table.texts:
        return table
    return _by_found_columns(table, request)


def _by_given_columns(table: Table, request: Request) -> Table:
    positions = [table.find(key)[0] for key in request.by_tag]
    positions += _time_position(table, request)
    others = [at for at in range(min(len(table.names), _WIDEST)) if at not in positions]
    tag, value, *rest = table.unparsed([*positions, *others])
    time = rest.pop(0) if request.times else None
    return _split(table, _Tags(tag), value, time, rest)


def _by_found_columns(table: Table, request: Request) -> Table:
    columns = dict(enumerate(table.unparsed(range(len(table.names)))))
    texts = {at: _Tags(columns[at]) for at in table.texts}
    texts = {at: tags for at, tags in texts.items() if len(tags.names) <= len(tags.codes) / 2}

    def count_matches(at: int) -> int:
        return sum(bool(matches(str(key), texts[at].names)) for key in request.signals)

    best = max(texts, key=count_matches, default=None)
    if best is None or not count_matches(best):
        mixed = [tags for tags in texts.values() if tags.mixes(is_likely=False)]
        notes = [f"The tags in {tags.column.name!r} are {tags}." for tags in mixed[:2]]
        return dataclasses.replace(table, note=" ".join([*notes, table.note]))
    rivals = [at for at in texts if count_matches(at) == count_matches(best)]
    if any(not np.array_equal(texts[at].codes, texts[best].codes) for at in rivals):
        names = [table.names[at] for at in rivals]
        raise DataError(f"{table.source}: the tags may be those in any of {names}. {_how()}")
    tags = texts.pop(best)
    del columns[best]
    time = next((columns.pop(at) for at in _time_position(table, request)), None)
    value = _value_column(table, tags, columns)
    others = [column for column in columns.values() if column is not value]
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
    table: Table, tags: _Tags, value: Column, time: Column | None, others: list[Column]
) -> Table:
    """`others` are further columns, which may give a tag's unit or quality, or divide its rows."""
    clocks: list[Column] = []

    def clock_of(stamps: Column) -> Column:
        """Tags with the same stamps share them, so that they are parsed and doubted once."""
        clocks.append(stamps)
        return next((one for one in clocks if np.array_equal(one.cells, stamps.cells)), stamps)

    def channel(code: int) -> Column:
        name = tags.names[code]
        rows = np.flatnonzero(tags.codes == code)
        clock = clock_of(time.part(rows)) if time else None
        labels = [_Tags(other.part(rows)) for other in others if not holds_stamps(other)]
        _check_one_signal(name, labels, clock)
        part = _with_labels(dataclasses.replace(value.part(rows), name=name), labels)
        return dataclasses.replace(part, clock=clock, may_be_integers=True)

    return dataclasses.replace(
        table,
        names=tags.names,
        fetch=lambda positions: list(map(channel, positions)),
        note=f"The tags in {tags.column.name!r} are {tags}.",
        is_by_tag=True,
    )


def _check_one_signal(name: str, labels: list[_Tags], clock: Column | None) -> None:
    """Its rows are several signals if another column's values take turns, or each has the time."""
    dividers = [own for own in labels if own.takes_turns() or own.restarts(clock)]
    dividers = [own for own in dividers if not _QUALITY.fullmatch(bare(own.column.name))]
    if dividers:
        causes = ", and ".join(f"{own.column.name!r} has {own}" for own in dividers)
        raise DataError(
            f"{dividers[0].column.source}: the rows of {name!r} are several signals, as {causes}. "
            "Keep the rows of one, as in a frame, and read those."
        )
    for own in labels:
        if _TAG.fullmatch(bare(own.column.name)) and own.mixes(is_likely=False):
            warn(
                f"{own.column.source}: the rows of {name!r} may be several signals, as "
                f"{own.column.name!r} has {own}. If so, keep the rows of one."
            )


def _with_labels(signal: Column, labels: list[_Tags]) -> Column:
    """With the unit that its rows state, and missing where their quality is bad."""
    for own in labels:
        kind = bare(own.column.name)
        if _UNIT.fullmatch(kind) and len(own.names) > 1:
            raise DataError(
                f"{signal.source}: {signal.name!r} is not in one unit, as {own.column.name!r} has "
                f"{own}. Convert its values, or keep the rows of one."
            )
        if _UNIT.fullmatch(kind) and own.names:
            signal = dataclasses.replace(signal, unit=own.names[0])
        is_bad = own.are_bad() if _QUALITY.fullmatch(kind) else np.zeros(0)
        if is_bad.any():
            cells = (
                signal.cells if signal.cells.dtype.kind in "iuf" else signal.cells.astype(object)
            )
            signal = dataclasses.replace(signal, cells=np.where(is_bad, np.nan, cells))
    return signal


def _with_row_labels(table: Table, request: Request) -> Table:
    """A table with a column for each signal, in which a row may name its source or its quality."""
    signals = {at for key in request.signals if table.has(key) for at in table.find(key)}
    kinds = [_SOURCE, _QUALITY, _UNIT] if len(signals) == 1 else [_SOURCE, _QUALITY]
    places = [
        at
        for at, name in enumerate(table.names)
        if at not in signals and any(kind.fullmatch(bare(name)) for kind in kinds)
    ]
    if not places:
        return table

    def fetch(positions: Sequence[int]) -> list[Column]:
        columns = table.unparsed([*positions, *places])
        labels = [_Tags(column) for column in columns[len(positions) :]]
        # One signal from several sources is a long table, whose message says how to read it.
        if len(signals) > 1:
            _check_one_signal(
                table.names[min(signals)], [own for own in labels if own.takes_turns()], None
            )
        return [
            _with_labels(column, labels) if at in signals else column
            for at, column in zip(positions, columns, strict=False)
        ]

    return dataclasses.replace(table, fetch=fetch, fetch_unparsed=None)


def _warn_if_mixed(table: Table, request: Request) -> Table:
    """The table, with a warning if the one wanted signal is the values of several tags."""
    wanted = {at for key in request.signals if table.has(key) for at in table.find(key)}
    texts = [at for at in table.texts if at not in wanted]
    if len(wanted) > 1 or not texts:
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
