"""Excel workbooks."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lpvjax.errors import DataError
from lpvjax.files import check_size, parsing
from lpvjax.io.tables.layout import COMMENT, Row, table_from_rows
from lpvjax.io.tables.table import Key, Table


def workbook_table(
    path: Path, *, wanted: Sequence[Key], sheet: Key | None, header: int | None, limit: int
) -> Table:
    """The table on `sheet`, or on the only sheet that has the wanted columns."""
    import openpyxl

    with _reading(path):
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    pages = book.worksheets
    titles = [page.title for page in pages]

    def table(page: Any) -> Table:
        source = f"{path}, sheet {page.title!r}"
        note = f"The sheets are {titles}." if len(titles) > 1 else ""
        rows = _rows(path, page, limit)
        found = table_from_rows(source, rows, wanted=wanted, header=header, note=note)
        for key in wanted:
            found.find(key)
        return found

    if sheet is not None:
        if sheet in titles:
            return table(book[sheet])
        if str(sheet).isdecimal() and int(sheet) < len(pages):
            return table(pages[int(sheet)])
        raise DataError(f"{path} has no sheet {sheet!r}. Its sheets are {titles}.")
    tables, failures = {}, []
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


def _rows(path: Path, page: Any, limit: int) -> list[Row]:
    # The size that a sheet states for itself is often wrong.
    page.reset_dimensions()
    rows: list[Row] = []
    width = 0
    with _reading(path):
        for number, values in enumerate(page.iter_rows(values_only=True), start=1):
            cells = [_cell(value) for value in values]
            width = max(width, len(cells))
            check_size(path, 8 * width * len(rows), limit)
            if cells and (comment := COMMENT.match(str(cells[0]))):
                rows.append(Row(number, [cells[0][comment.end() :], *cells[1:]], True))
            elif cells:
                rows.append(Row(number, cells))
    # A sheet does not store the empty cells at the end of a row.
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


def _cell(value: object) -> Any:
    return "" if value is None else value.strip() if isinstance(value, str) else value


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    with parsing(path, "an .xlsx workbook"), warnings.catch_warnings():
        # These are about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        yield
