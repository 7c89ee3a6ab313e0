"""Text files, packed or not: decoded, and as a stream of lines."""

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

from lpvjax.core import progress
from lpvjax.core.errors import DataError
from lpvjax.core.files import check_size, parsing
from lpvjax.io.tables import bulk
from lpvjax.io.tables.bulk import delimiter_of, rows
from lpvjax.io.tables.pairs import layout_of
from lpvjax.io.tables.table import Column, Request, Table

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# A few names among digits are too little to tell other code pages from these.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_HEAD_BLOCK = 1 << 17
_LONGEST_LINE = 1 << 21  # characters


@dataclasses.dataclass(frozen=True)
class _Text:
    """A file, and its size once unpacked. Digits are alike in every code page."""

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
    text = _open(path, request)
    source = str(path)
    header = request.header or 1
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

    is_ascii = "".join(layout.names).isascii()
    note = f"It was read as {text.encoding}; if the names look wrong, set encoding."
    table = layout.table(fetch, "" if is_ascii else note)
    return table


def _open(path: Path, request: Request) -> _Text:
    import chardet

    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
    with parsing(path, "a text table"), opener(path, "rb") as file:
        start = file.read(65536)
        if opener is open:
            file.seek(0, io.SEEK_END)
        while file.tell() <= request.limit and file.read(1 << 20):
            progress.tick()
        size = file.tell()
    check_size(path, size, request.limit)
    found = chardet.detect(start, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
    encoding = request.encoding or found
    try:
        "".encode(encoding)  # Some codecs, such as hex, are not for text.
        codecs.getincrementaldecoder(encoding)("strict" if request.encoding else "replace").decode(
            start
        )
    except (LookupError, UnicodeError) as error:
        raise DataError(f"{path} cannot be read as {encoding}: {error}.") from error
    return _Text(path, opener, size, encoding)
