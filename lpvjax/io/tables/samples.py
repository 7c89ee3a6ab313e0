"""Which rows under the header are samples: not comments, outer levels or a footer."""

import collections
import re
from collections.abc import Iterable, Iterator
from typing import TypeVar

from lpvjax.errors import DataError, warn
from lpvjax.io.tables.cells import sort_of
from lpvjax.io.tables.layout import Layout, Row

SUMMARY = r"(?i:(?:grand )?(?:totals?|sum|mean|average))"
_LONGEST_FOOTER = 10  # rows

Sure = TypeVar("Sure")


def samples(
    layout: Layout, items: Iterable[Row | Sure], *, spaced: bool = False
) -> Iterator[Row | Sure]:
    """Rows with one cell a name. An item that is no `Row` is known to be samples, and passes.

    `spaced` rows cannot have empty cells, so one that lacks a cell may have shifted columns.
    """
    source, width, least = layout.source, len(layout.names), layout.least
    short = []
    for row in _without_footer(layout, items):
        if not isinstance(row, Row):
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
        yield Row(row.number, row.cells[:width] + [""] * (width - count))
    if short:
        warn(
            f"{source}: {len(short)} rows end early, first row {short[0]}. "
            "Their last cells were read as missing."
        )


def _without_footer(layout: Layout, items: Iterable[Row | Sure]) -> Iterator[Row | Sure]:
    held = collections.deque[Row]()
    begun = False
    for row in items:
        if isinstance(row, Row):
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


def _is_footer(row: Row, layout: Layout) -> bool:
    """Totals, or a remark that does not have the shape of a sample with a faulty cell."""
    if re.fullmatch(rf"{SUMMARY}\W*", str(row.cells[0])):
        return True
    if sort_of(row.cells[0]) != "text" or "value" in map(sort_of, row.cells):
        return False
    stands_alone = len(layout.numeric) > 1 and layout.numeric[0] == 0 and not any(row.cells[1:])
    return stands_alone or len(row.cells) < layout.least
