"""Text files, packed or not: their encoding, and their lines as a stream."""

import bz2
import codecs
import contextlib
import dataclasses
import gzip
import io
import lzma
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from lpvjax import progress
from lpvjax.errors import DataError
from lpvjax.files import check_size, parsing
from lpvjax.io.tables import bulk
from lpvjax.io.tables.lines import delimiter_of, rows
from lpvjax.io.tables.pairs import layout_of
from lpvjax.io.tables.table import Column, Request, Table, fold

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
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
_HEAD_BLOCK, _LONGEST_LINE = 1 << 19, 1 << 21  # characters


@dataclasses.dataclass(frozen=True)
class _Text:
    """A file that is known to decode, and its size once unpacked."""

    path: Path
    opener: Callable[..., Any]
    size: int
    encoding: str

    def blocks(self, size: int, *, shown: bool = False) -> Generator[str]:
        """Whole lines, about `size` characters at a time. With `shown`, they move the bar."""
        with self.opener(self.path, "rt", encoding=self.encoding, errors="replace") as file:
            while block := file.read(size):
                rest = file.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE and rest.strip("\0"):
                    raise DataError(f"{self.path} has a line of over {len(rest)} characters.")
                if shown:
                    progress.stage("", 100 * file.buffer.tell() // self.size)
                # Some loggers fill their last block with NUL, and DOS programs end with Ctrl-Z.
                block = (block + rest).lstrip("\ufeff").rstrip("\0\x1a")
                yield block if block.endswith("\n") else block + "\n"

    def lines(self, most: int) -> Iterator[str]:
        """The first lines, up to the end of the block after the one that holds line `most`."""
        count = 0
        for block in self.blocks(_HEAD_BLOCK):
            yield from io.StringIO(block)
            if count >= most:
                return
            count += block.count("\n")


def text_table(path: Path, request: Request) -> Table:
    text, note = _open(path, request)
    source, header = str(path), request.header or 1
    start = next(text.blocks(4096), "")[:4096]
    if len(_CONTROL.findall(start)) > len(start) / 20:
        raise DataError(f"{path} is not a text table, nor of another format that lpvjax reads.")
    delimiter = {r"\t": "\t", "tab": "\t"}.get(request.delimiter or "", request.delimiter)
    under = (line for number, line in enumerate(text.lines(header), 1) if number >= header)
    delimiter = delimiter or delimiter_of(under)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter must be one character within a row, not {delimiter!r}.")
    layout = layout_of(source, rows(source, text.lines(header), delimiter), request)

    def fetch(positions: Sequence[int], unparsed: bool) -> list[Column]:
        dated = {*layout.dated, *(at for key in request.dated for at in table.find(key))}
        with contextlib.closing(text.blocks(bulk.BLOCK, shown=True)) as blocks:
            return bulk.columns(
                blocks, layout, delimiter, request.decimal, positions, dated, unparsed
            )

    table = layout.table(fetch, note)
    return table


def _open(path: Path, request: Request) -> tuple[_Text, str]:
    """The text, and a note if its encoding was a guess."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
    with parsing(path, "a text table"), opener(path, "rb") as file:
        start = file.read(65536)
        file.seek(0)
        encoding, note = request.encoding or _marked_encoding(start), ""
        try:
            "".encode(encoding or "utf-8")  # Some codecs, such as hex, are not for text.
            for _ in codecs.iterdecode(_chunks(path, file, request.limit), encoding or "utf-8"):
                pass
        except (LookupError, UnicodeError) as error:
            if encoding:
                raise DataError(f"{path} cannot be read as {encoding}: {error}.") from error
            encoding = _code_page(start, request.names)
            note = (
                f"It is not valid UTF-8 and was read as {encoding}; "
                "if the names look wrong, set encoding."
            )
            for _ in _chunks(path, file, request.limit):
                pass
        return _Text(path, opener, file.tell(), encoding or "utf-8"), note


def _chunks(path: Path, file: io.BufferedIOBase, limit: int) -> Iterator[bytes]:
    while chunk := file.read(1 << 20):
        check_size(path, file.tell(), limit)
        progress.tick()
        yield chunk


def _code_page(start: bytes, wanted: Sequence[str]) -> str:
    """Digits are alike in every code page, so only names are at stake.

    A few letters are too little for a statistical detector, but the wanted names settle it.
    """

    def names_found(page: str) -> int:
        head = fold(start.decode(page, errors="replace"))
        return sum(fold(name) in head for name in wanted)

    return max(_GUESSES, key=names_found)


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = (start[at:2000:2].count(0) for at in (0, 1))
    if abs(even - odd) > min(len(start), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
