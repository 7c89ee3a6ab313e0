"""Which rows under the header are samples: not comments, outer levels, headers or a footer."""

import collections
import re
from collections.abc import Iterable, Iterator
from typing import TypeVar

from lpvjax.core.errors import DataError, warn
from lpvjax.io.tables.cells import sort_of
from lpvjax.io.tables.layout import HEAD, Layout, TextRow, two_tables

SUMMARY = r"(?i:(?:grand )?(?:totals?|sum|mean|average))"
_LONGEST_FOOTER = 10  # rows

Sure = TypeVar("Sure")


def samples(
    layout: Layout, items: Iterable[TextRow | Sure], *, spaced: bool = False
) -> Iterator[TextRow | Sure]:
    """Rows with one cell a name. An item that is no `TextRow` is known to be samples, and passes.

    `spaced` rows cannot have empty cells, so one that lacks a cell may have shifted columns.
    """
    source = layout.source
    width = len(layout.names)
    least = layout.least
    short = []
    for row in _without_footer(layout, _of_one_table(layout, items)):
        if not isinstance(row, TextRow):
            yield row
            continue
        count = len(row.cells)
        if (spaced and count != width) or any(cell != "" for cell in row.cells[width:]):
            raise DataError(
                f"{source}, row {row.number} has {count} cells, but the table has {width} columns. "
                "Look for a stray separator, a missing one or a decimal comma, "
                "or set delimiter or header."
            )
        if count < least:
            short.append(row.number)
        yield TextRow(row.number, row.cells[:width] + [""] * (width - count))
    if short:
        warn(
            f"{source}: {len(short)} rows end early, first row {short[0]}. "
            "Their last cells were read as missing."
        )


def _of_one_table(layout: Layout, items: Iterable[TextRow | Sure]) -> Iterator[TextRow | Sure]:
    """A header may come again, under titles of its own. Other names begin another table."""
    heading = [_filled_cells(row) for row in layout.heading]
    titles: list[TextRow] = []
    for row in items:
        if isinstance(row, TextRow) and heading:
            if _filled_cells(row) in heading:
                titles.clear()
                continue
            is_title = layout.begins_with_a_value and _is_worded(row)
            if (is_title or (titles and row.is_blank)) and len(titles) < HEAD:
                titles.append(row)
                continue
        names = [title for title in titles if _may_be_names(title, layout)]
        if names:
            numbers = layout.heading[0].number, names[0].number
            if not layout.is_header_given:
                raise DataError(two_tables(layout.source, *numbers))
            warn(f"{layout.source}: another table begins at row {numbers[1]}, and was left out.")
            return
        yield from titles
        titles.clear()
        yield row
    yield from titles


def _filled_cells(row: TextRow) -> list[str]:
    return [str(cell) for cell in row.cells if cell != ""]


def _is_worded(row: TextRow) -> bool:
    return not row.is_blank and sort_of(row.cells[row.indent]) == "text"


def _may_be_names(row: TextRow, layout: Layout) -> bool:
    """A faulty sample repeats one word, and an outer level is indented less."""
    cells = _filled_cells(row)
    is_level = not row.is_comment and row.indent == layout.heading[0].indent
    return is_level and row.is_labels and len(set(cells)) == len(cells)


def _without_footer(layout: Layout, items: Iterable[TextRow | Sure]) -> Iterator[TextRow | Sure]:
    held = collections.deque[TextRow]()
    begun = False
    for row in items:
        if isinstance(row, TextRow):
            if row.is_comment or row.is_blank or row.indent < layout.indent:
                continue
            if begun and _is_footer(row, layout):
                held.append(row)
                if len(held) > _LONGEST_FOOTER:
                    yield held.popleft()
                continue
        yield from held
        yield row
        held.clear()
        begun = True
    if held:
        where = f"row {held[0].number} ({held[0].cells[0]!r})"
        warn(f"{layout.source}: what follows from {where} was left out as a footer.")


def _is_footer(row: TextRow, layout: Layout) -> bool:
    """Totals, or a remark that does not have the shape of a sample with a faulty cell."""
    if re.fullmatch(rf"{SUMMARY}\W*", str(row.cells[0])):
        return True
    if sort_of(row.cells[0]) != "text" or "value" in map(sort_of, row.cells):
        return False
    stands_alone = len(layout.numeric) > 1 and layout.numeric[0] == 0 and not any(row.cells[1:])
    return stands_alone or len(row.cells) < layout.least
