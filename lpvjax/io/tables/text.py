"""Text tables: from bytes to rows of cells, whatever the encoding and the separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence

from lpvjax.errors import DataError
from lpvjax.io.tables.cells import sort_of
from lpvjax.io.tables.layout import COMMENT, HEAD, Row, latter_half, table_from_rows
from lpvjax.io.tables.table import Key, Table, fold

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# UTF-8 is among these for a file that is UTF-8 but for a stray byte.
_GUESSES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "mac_roman"),
)

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")

# Spaces part cells, except in quotes, between a date and its time, and before a name's unit.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?|[^\s(\[]+ (?:\([^)]*\)|\[[^\]]*\])|\S+)'
)


def text_table(
    source: str,
    content: bytes,
    *,
    wanted: Sequence[Key],
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
) -> Table:
    text, note = _decode(source, content, encoding, wanted)
    # Some loggers fill their last block with NUL, and DOS programs end with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if len(_CONTROL.findall(text[:4096])) > len(text[:4096]) / 20:
        raise DataError(f"{source} is not a text table, nor an .xlsx, .npz or .mat file.")
    delimiter = {r"\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter) or _delimiter(text)
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    rows = _rows(source, io.StringIO(text, newline=None), delimiter)
    spaced = delimiter == " "
    return table_from_rows(source, rows, wanted=wanted, header=header, spaced=spaced, note=note)


def _decode(
    source: str, content: bytes, encoding: str | None, wanted: Sequence[Key]
) -> tuple[str, str]:
    """The text, and a note if its encoding was a guess."""
    if encoding := encoding or _marked_encoding(content):
        try:
            return content.decode(encoding), ""
        except (LookupError, UnicodeError) as error:
            raise DataError(f"{source} cannot be read as {encoding}: {error}.") from error
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode(), ""
    # Digits are alike in every code page, so only names are at stake. A few letters are too
    # little for a statistical detector, but the names that were asked for settle it.
    names = [fold(key) for key in wanted if isinstance(key, str)]

    def names_found(page: str) -> int:
        head = fold(content[:65536].decode(page, errors="replace"))
        return sum(name in head for name in names)

    page = max(_GUESSES, key=names_found)
    note = f"It is not valid UTF-8 and was read as {page}; if the names look wrong, set encoding."
    return content.decode(page, errors="replace"), note


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if abs(even - odd) > min(len(content), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _delimiter(text: str) -> str:
    """A tab, semicolon or bar that parts values wins, since a comma may be a decimal mark."""
    lines = (line for line in io.StringIO(text, newline=None) if line.strip())
    samples = (line for line in lines if not COMMENT.match(line))
    typical = latter_half(list(itertools.islice(samples, HEAD)))

    def share_of_values(delimiter: str) -> float:
        try:
            rows = [row.cells for row in _rows("", typical, delimiter)]
        except DataError:
            return 0.0
        if not rows or statistics.median_high(map(len, rows)) < 2:
            return 0.0
        # The small constant ranks a split into text above no split at all.
        return 1e-9 + statistics.mean(sort_of(cell) == "value" for row in rows for cell in row)

    shares = {delimiter: share_of_values(delimiter) for delimiter in "\t;|, "}
    for delimiter in "\t;|":
        if shares[delimiter] > 1e-6:
            return delimiter
    words = (cell for row in _rows("", typical, " ") for cell in row.cells)
    if shares[","] and any("," in word and sort_of(word) == "text" for word in words):
        return ","
    return max(",\t;| ", key=shares.__getitem__)


def _rows(source: str, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Rows are numbered by the line on which they start."""
    lines = iter(lines)
    number = 0
    for line in lines:
        number += 1
        if comment := COMMENT.match(line):
            line = line[comment.end() :]
        extra = 0
        if delimiter == " ":
            cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
        elif '"' not in line:
            cells = line.split(delimiter)
        else:
            # A quoted cell may go on over the following lines.
            onward = [line] if comment else itertools.chain([line], lines)
            reader = csv.reader(onward, delimiter=delimiter, skipinitialspace=True)
            try:
                cells = next(reader)
            except csv.Error as error:
                raise DataError(f"{source}, row {number}: a quote is never closed.") from error
            extra = reader.line_num - 1
            if any(_holds_samples(cell, delimiter) for cell in cells if "\n" in cell):
                raise DataError(f"{source}, row {number}: a quote is not closed on its row.")
        yield Row(number, list(map(str.strip, cells)), bool(comment))
        number += extra


def _holds_samples(cell: str, delimiter: str) -> bool:
    """Whether a stray quote has swallowed the rows after it."""
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(sum(sort_of(part) == "value" for part in parts) > 1 for parts in later)
