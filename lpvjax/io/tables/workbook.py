"""Excel workbooks."""

import contextlib
import datetime
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import DataError, ignoring_library_warnings
from lpvjax.core.files import check_size, parsing
from lpvjax.io.tables import tags
from lpvjax.io.tables.layout import COMMENT, TextRow
from lpvjax.io.tables.pairs import layout_of
from lpvjax.io.tables.samples import samples
from lpvjax.io.tables.table import Column, Request, Table

_FIRST_DATE = 1000  # days; a smaller number in the style of a time is a duration


def workbook_table(path: Path, request: Request) -> Table:
    """The table on the sheet that was named, or on the only one that has the wanted columns."""
    book = _book(path, formulas=False)
    sheet = request.sheet
    pages = book.worksheets
    titles = [page.title for page in pages]

    def table(page: Any) -> Table:
        rows = _rows(path, page, request.limit)
        layout = layout_of(f"{path}, sheet {page.title!r}", iter(rows), request)

        def fetch(positions: Sequence[int], _unparsed: bool) -> list[Column]:
            kept: list[TextRow] = list(
                samples(layout, (r for r in rows if r.number >= layout.start))
            )
            numbers = np.array([row.number for row in kept])
            return [
                layout.column(at, np.array([row.cells[at] for row in kept], object), numbers)
                for at in positions
            ]

        found = layout.table(fetch, f"The sheets are {titles}." if len(titles) > 1 else "")
        found = tags.arrange_by_tag(found, request)
        for key in request.signals if found.is_by_tag else request.wanted:
            if not found.setting(key):
                found.find(key, several=True)
        return found

    if sheet is not None:
        if sheet in titles:
            return table(book[sheet])
        if str(sheet).isdecimal() and int(sheet) < len(pages):
            return table(pages[int(sheet)])
        raise DataError(f"{path} has no sheet {sheet!r}. Its sheets are {titles}.")
    tables = {}
    failures = []
    for page in pages:
        try:
            tables[page.title] = table(page)
        except DataError as error:
            failures.append(str(error))
    if len(tables) > 1:
        raise DataError(f"{path} has these columns on the sheets {list(tables)}. Set sheet.")
    if not tables:
        raise DataError(" ".join(failures[:5]) or f"{path} has no sheets.")
    return tables.popitem()[1]


def _book(path: Path, *, formulas: bool) -> Any:
    import openpyxl

    with _reading(path):
        content = io.BytesIO(path.read_bytes())
        book = openpyxl.load_workbook(content, read_only=True, data_only=not formulas)
    # openpyxl would round dates to milliseconds, and turn a duration of over a day into a date.
    book._date_formats = set()
    return book


def _rows(path: Path, page: Any, limit: int) -> list[TextRow]:
    rows: dict[int, TextRow] = {}
    width = 0
    unsaved = set()
    timed = dict[str, bool]()
    with _reading(path):
        for number, cells in _numbered_rows(page):
            width = max(width, len(cells))
            check_size(path, 8 * width * len(rows), limit)
            values = [_value(cell, page.parent.epoch, timed) for cell in cells]
            comment = COMMENT.match(str(values[0]))
            if comment:
                values[0] = values[0][comment.end() :]
            rows[number] = TextRow(number, values, bool(comment))
            if "" in values:
                unsaved |= {(number, at) for at, cell in enumerate(cells) if _is_unsaved(cell)}
        # Such a cell is a formula that was never calculated, or else it has only a style.
        for number, cells in (
            _numbered_rows(_book(path, formulas=True)[page.title]) if unsaved else ()
        ):
            for at, cell in enumerate(cells):
                if cell.data_type == "f" and (number, at) in unsaved:
                    rows[number].cells[at] = cell.value if isinstance(cell.value, str) else "=…"
    # A sheet does not store the empty cells at the end of a row.
    for row in rows.values():
        row.cells.extend([""] * (width - len(row.cells)))
    return list(rows.values())


def _numbered_rows(page: Any) -> Iterator[tuple[int, Sequence[Any]]]:
    # The size that a sheet states for itself is often wrong, so it serves only to show progress.
    stated = page.max_row or 1 << 20
    page.reset_dimensions()
    for number, cells in enumerate(page.iter_rows(), start=1):
        if number % 1000 == 0:
            progress.stage(page.title, min(100 * number // stated, 100))
        if cells:
            yield number, cells


def _is_unsaved(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _value(cell: Any, epoch: datetime.datetime, timed: dict[str, bool]) -> Any:
    """`timed` remembers which number formats are those of dates or times."""
    value = cell.value
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if cell.data_type != "n" or not cell.has_style or abs(value) > 2e6:
        return value
    style = cell.number_format
    if style not in timed:
        from openpyxl.styles.numbers import is_date_format

        timed[style] = is_date_format(style)
    if not timed[style]:
        return value
    if value < _FIRST_DATE or "[h" in style.lower():
        return datetime.timedelta(days=value)
    # A date is saved with 15 digits, of which the last is about 10 µs.
    return epoch + datetime.timedelta(days=value // 1, seconds=round(value % 1 * 86400, 5))


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    # openpyxl warns of styles and extensions, which have no bearing on the values.
    with parsing(path, "an .xlsx workbook"), ignoring_library_warnings():
        yield
