"""Find the table in rows of cells: its header, where its samples start and where they end."""

import collections
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lpvjax.errors import DataError, warn
from lpvjax.io.tables.cells import decimal_mark, sort_of
from lpvjax.io.tables.table import Column, Key, Table, matches, unnamed

HEAD = 400  # rows that the layout is judged from

# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells and not comments.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+$)|%(?= \w))[#\s]*")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)

Item = TypeVar("Item")


class Row(NamedTuple):
    """A row's number, counted from 1, and its cells. An empty cell is an empty string."""

    number: int
    cells: list[Any]
    is_comment: bool = False


def table_from_rows(
    source: str,
    rows: Iterable[Row],
    *,
    wanted: Sequence[Key],
    header: int | None,
    spaced: bool = False,
    note: str = "",
) -> Table:
    """`wanted` names help to tell the header from a title. `spaced` rows have no empty cells."""
    filled = (row for row in rows if row.cells.count("") < len(row.cells))
    rest = itertools.dropwhile(lambda row: row.number < (header or 0), filled)
    head = list(itertools.islice(rest, HEAD))
    typical = latter_half([row for row in head if not row.is_comment])
    if not typical:
        raise DataError(f"{source} holds no table.")
    numeric = _numeric_columns(typical)
    above = [] if header == 0 else _rows_above_samples(head, numeric, given=bool(header))
    body = head[len(above) :]
    title = above[0] if header else _header(above, numeric, wanted)
    if title is None and header is None:
        _check_first_row(source, body, numeric)
    width = statistics.mode(len(row.cells) for row in typical)
    labels = [_label(cell) for cell in title.cells] if title else [""] * width
    names = [label or unnamed(position) for position, label in enumerate(labels)]
    least = max(numeric, default=0) + 1

    def fetch(positions: Sequence[int]) -> list[Column]:
        samples = (row for row in itertools.chain(body, rest) if not row.is_comment)
        checked = _checked(
            source, _without_footer(source, samples, numeric), len(names), least, spaced
        )
        numbers: list[int] = []
        columns: list[list[object]] = [[] for _ in positions]
        for row in checked:
            numbers.append(row.number)
            for column, position in zip(columns, positions, strict=True):
                column.append(row.cells[position])
        return [
            Column(source, names[position], np.array(column, dtype=object), numbers)
            for position, column in zip(positions, columns, strict=True)
        ]

    seen = decimal_mark(cell for row in typical for cell in row.cells)
    note = note if title else "It has no header, so give the columns by number."
    return Table(source, names, fetch, seen, note)


def latter_half(rows: list[Item]) -> list[Item]:
    """The first rows may be titles, so the later ones show what a sample looks like."""
    return rows[len(rows) // 2 :]


def _numeric_columns(rows: list[Row]) -> list[int]:
    columns = itertools.zip_longest(*(row.cells for row in rows), fillvalue="")
    counts = [collections.Counter(map(sort_of, column)) for column in columns]
    return [
        position
        for position, count in enumerate(counts)
        if count["value"] >= max(count["text"], len(rows) / 10)
    ]


def _sorts(row: Row, positions: list[int]) -> collections.Counter[str]:
    return collections.Counter(sort_of(row.cells[at]) for at in positions if at < len(row.cells))


def _rows_above_samples(head: list[Row], numeric: list[int], *, given: bool) -> list[Row]:
    """Up to the last row of labels. A row that mixes text and values may be a faulty sample."""
    if not numeric:
        return head[:1]
    end = int(given)
    for index, row in enumerate(head[end:], start=end):
        sorts = _sorts(row, numeric)
        if row.is_comment:
            end = index + 1
        elif sorts["value"] and not sorts["text"] and sorts.total() == len(numeric):
            break
        elif sorts["text"] and not sorts["value"]:
            with_units = all(re.match(r"[+-]?\d(?!/)", str(cell)) for cell in row.cells)
            if with_units and end:
                break
            end = index + 1
    return head[:end]


def _header(above: list[Row], numeric: list[int], wanted: Sequence[Key]) -> Row | None:
    """The row with the wanted names; or else the first to label every column of numbers."""

    def merit(row: Row) -> tuple[int, int, bool, bool]:
        labels = [_label(cell) for cell in row.cells]
        named = sum(bool(matches(str(key), labels)) for key in wanted if sort_of(key) == "text")
        units = all(label[0] in "[(" for label in labels if label)
        labelled = _sorts(row, numeric)["text"]
        return named, labelled, not units, not row.is_comment

    best = max(above, key=merit, default=None)
    if best is None or (numeric and not merit(best)[0] and 2 * merit(best)[1] <= len(numeric)):
        return None
    return best


def _check_first_row(source: str, body: list[Row], numeric: list[int]) -> None:
    """Names that are numbers, such as 0, 1, 2, look like a sample."""
    if len(body) < 2:
        return
    first, second = body[:2]
    counting = [str(cell) for cell in first.cells] == list(map(str, range(len(first.cells))))
    whole = all(str(cell).lstrip("-").isdecimal() for cell in second.cells[1:])
    if _sorts(first, numeric)["text"] or (counting and not whole):
        raise DataError(
            f"{source}, row {first.number}: {first.cells[:6]} may be names or a sample. Set header "
            "to the number of the row with the names, or to 0 if there is none."
        )


def _without_footer(source: str, rows: Iterator[Row], numeric: list[int]) -> Iterator[Row]:
    last = collections.deque(itertools.islice(rows, 10))
    for row in rows:
        last.append(row)
        yield last.popleft()
    footer = []
    while len(last) > 1 and _is_footer(last[-1], numeric):
        footer.append(last.pop())
    yield from last
    if footer:
        number, cells, _ = footer[-1]
        message = (
            f"{source}: what follows from row {number} ({cells[0]!r}) was left out as a footer."
        )
        warn(message)


def _is_footer(row: Row, numeric: list[int]) -> bool:
    """Totals, or a remark that does not have the shape of a sample with a faulty cell."""
    if _SUMMARY.fullmatch(str(row.cells[0])):
        return True
    if sort_of(row.cells[0]) != "text" or "value" in map(sort_of, row.cells):
        return False
    stands_alone = len(numeric) > 1 and numeric[0] == 0 and not any(row.cells[1:])
    return stands_alone or len(row.cells) <= max(numeric, default=0)


def _checked(
    source: str, rows: Iterator[Row], width: int, least: int, spaced: bool
) -> Iterator[Row]:
    """Rows of at least `width` cells. With cells to spare or lacking, columns may have shifted."""
    short = []
    for row in rows:
        count = len(row.cells)
        if (spaced and count != width) or any(cell != "" for cell in row.cells[width:]):
            raise DataError(
                f"{source}, row {row.number} has {count} cells, but the table has {width} columns. "
                "Look for a stray separator, a missing one or a decimal comma, "
                "or set delimiter or header."
            )
        if count < least:
            short.append(row.number)
        row.cells.extend([""] * (width - count))
        yield row
    if short:
        warn(
            f"{source}: {len(short)} rows end early, first row {short[0]}. "
            "Their last cells were read as missing."
        )


def _label(cell: object) -> str:
    return " ".join(str(cell).split())
