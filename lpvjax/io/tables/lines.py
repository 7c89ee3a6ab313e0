"""From lines of text to rows of cells, whatever the separator."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

from lpvjax.errors import DataError
from lpvjax.io.tables.cells import sort_of
from lpvjax.io.tables.layout import COMMENT, HEAD, Row, first_typical

# Spaces part cells, except in quotes, between a date and its time, and before a name's unit.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?'
    r"|[^\s(\[]+ (?:\([^)]{0,80}\)|\[[^\]]{0,80}\])|\S+)"
)
# Some exports put a tab before a cell, so that a spreadsheet leaves it as text.
_PADDING = re.compile(r'(?<=[,;|])("?)\t')


def delimiter_of(lines: Iterable[str]) -> str:
    """A tab, semicolon or bar that parts values wins, since a comma may be a decimal mark."""
    filled = (line for line in lines if line.strip() and not COMMENT.match(line))
    head = [_PADDING.sub(r"\1", line) for line in itertools.islice(filled, HEAD)]

    def split(lines: list[str], delimiter: str) -> list[Row]:
        try:
            return list(rows("", lines, delimiter))
        except DataError:
            return []

    tables = filter(None, (split(head, delimiter) for delimiter in "\t;|, "))
    typical = head[max((t[first_typical(t)].number - 1 for t in tables), default=0) :]

    def share_of_values(delimiter: str) -> float:
        table = [row.cells for row in split(typical, delimiter)]
        if not table or statistics.median_high(map(len, table)) < 2:
            return 0.0
        # The small constant ranks a split into text above no split at all.
        return 1e-9 + statistics.fmean(sort_of(cell) == "value" for row in table for cell in row)

    shares = {delimiter: share_of_values(delimiter) for delimiter in "\t;|, "}
    for delimiter in "\t;|":
        if shares[delimiter] > 1e-6:
            return delimiter
    words = (cell for row in split(typical, " ") for cell in row.cells)
    if shares[","] and any("," in word and sort_of(word) == "text" for word in words):
        return ","
    return max(",\t;| ", key=shares.__getitem__)


def rows(source: str, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Rows are numbered by the line on which they start."""
    lines, number = iter(lines), 1
    for line in lines:
        row, count = next_row(source, number, line, lines, delimiter)
        yield row
        number += count


def next_row(
    source: str, number: int, line: str, later: Iterable[str], delimiter: str
) -> tuple[Row, int]:
    """The row that starts with `line`, and how many lines it takes: a quote may go on `later`."""
    if comment := COMMENT.match(line):
        line, later = line[comment.end() :], ()
    count = 1
    if delimiter == " ":
        cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    elif '"' not in line:
        cells = line.split(delimiter)
    else:
        onward = itertools.chain([line], later)
        reader = csv.reader(onward, delimiter=delimiter, skipinitialspace=True)
        try:
            cells, count = next(reader), reader.line_num
        except csv.Error as error:
            raise DataError(f"{source}, row {number}: a quote is never closed.") from error
        if count > 1 and any(_holds_samples(cell, delimiter) for cell in cells):
            raise DataError(f"{source}, row {number}: a quote is not closed on its row.")
    return Row(number, list(map(str.strip, cells)), bool(comment), count), count


def _holds_samples(cell: str, delimiter: str) -> bool:
    """Whether a stray quote has swallowed the rows after it."""
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(sum(sort_of(part) == "value" for part in parts) > 1 for parts in later)
