"""What every format is read into, and how its columns are found by name or number."""

import dataclasses
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, SupportsIndex

import numpy as np

from lpvjax.core.errors import DataError

Key = str | int


class Typed(str):
    """A key from a command line, where digits that are no column's name are its number."""


_MOST_LISTED = 60
_NUMBER = re.compile(r"0|[1-9]\d{0,8}")
_UNIT = re.compile(r"[(（].{0,80}[)）]$|\[(?!\d+\]).{0,80}\]$")


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asks of a file. `wanted` is every key, and `dated` those of `date_format`."""

    wanted: Sequence[Key]
    signals: Sequence[Key]
    times: Sequence[Key]
    by_tag: Sequence[Key]
    dated: Sequence[Key]
    sheet: Key | None
    header: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    limit: int

    @property
    def names(self) -> list[str]:
        texts = [key for key in self.wanted if isinstance(key, str)]
        return [key for key in texts if not (isinstance(key, Typed) and _NUMBER.fullmatch(key))]


@dataclasses.dataclass(frozen=True)
class Column:
    """Cells as the file has them, and for each the row number that its owner would look for.

    `unit` is what the file states apart from the name. `clock` is the channel's own time, in
    formats that keep one, and `settings` are its own. With `may_be_integers`, the type of the cells
    is not the file's, so only their values can tell. `dated_beside` has its first cells, and those
    of a column of dates in the same rows.
    """

    source: str
    name: str
    cells: np.ndarray
    rows: Sequence[int] | np.ndarray
    unit: str = ""
    clock: "Column | None" = None
    settings: "Sequence[Column]" = ()
    may_be_integers: bool = False
    dated_beside: "tuple[Column, Column] | None" = None

    @classmethod
    def with_row_numbers(
        cls, source: object, name: str, cells: np.ndarray, **more: Any
    ) -> "Column":
        return cls(str(source), name, cells, range(1, len(cells) + 1), **more)

    def part(self, rows: slice | np.ndarray) -> "Column":
        return dataclasses.replace(self, cells=self.cells[rows], rows=np.asarray(self.rows)[rows])

    def place(self, index: SupportsIndex) -> str:
        return f"{self.source}, row {self.rows[int(index)]}, column {self.name!r}"

    def refuse(self, index: SupportsIndex, problem: str) -> NoReturn:
        cell = as_text(self.cells[int(index)])[:60]
        raise DataError(f"{self.place(index)}: {cell!r} {problem}")


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns. `fetch` takes their positions and is called once, as it may read a stream.

    `decimal` is the mark that the table's text is seen to use. `note` helps when a name is wrong.
    `settings` are the named values that the file keeps beside its samples. `texts` are the
    columns that may hold tags. If `fetch` refuses text, `fetch_unparsed` stands in for it.
    """

    source: str
    names: Sequence[str]
    fetch: Callable[[Sequence[int]], list[Column]]
    decimal: str | None = None
    note: str = ""
    settings: Sequence[Column] = ()
    texts: Sequence[int] = ()
    fetch_unparsed: Callable[[Sequence[int]], list[Column]] | None = None
    is_by_tag: bool = False

    @classmethod
    def of(cls, path: object, columns: Sequence[Column], note: str = "", **more: Any) -> "Table":
        """The table of columns that are in memory already."""
        if not columns:
            raise DataError(f"{path} holds no vectors or matrices. {note}".strip())
        names = [column.name for column in columns]
        return cls(str(path), names, lambda at: [columns[i] for i in at], note=note, **more)

    def setting(self, key: Key) -> list[Column]:
        return columns_named(key, self.settings)

    def unparsed(self, positions: Sequence[int]) -> list[Column]:
        return (self.fetch_unparsed or self.fetch)(positions)

    def has(self, key: Key) -> bool:
        try:
            return bool(self.find(key, several=True))
        except DataError:
            return False

    def find(self, key: Key, *, several: bool = False) -> list[int]:
        """The position of a column, or those of all the columns of a matrix.

        With `several`, the key may fit a column in each of several groups or structs.
        """
        # A tag may be a number, and has no place to count by.
        key = str(key) if self.is_by_tag else key
        if isinstance(key, str):
            found = matches(key, self.names)
            if several and len({parents(self.names[at]) for at in found}) == len(found) > 1:
                return found
            if len(found) > 1:
                raise DataError(
                    f"{key!r} is ambiguous in {self.source}: it fits the columns "
                    f"{self._listing(found)}. Give the full name or the number."
                )
            stems = [re.sub(r"\[\d+\]$", "", name) for name in self.names]
            found = found or matches(key, stems)
            if len({stems[position] for position in found}) == 1:
                return found
        is_place = isinstance(key, int | Typed) and _NUMBER.fullmatch(str(key))
        if is_place and int(key) < len(self.names):
            return [int(key)]
        if self.is_by_tag:
            raise DataError(f"{self.source} has no tag {key!r}. {self.note}")
        raise DataError(
            f"{self.source} has no column {key!r}. Its columns are "
            f"{self._listing(range(len(self.names)))}. {self.note}".strip()
        )

    def _listing(self, positions: Sequence[int]) -> str:
        listed = [f"{at}: {self.names[at][:60]!r}" for at in positions[:_MOST_LISTED]]
        rest = len(positions) - len(listed)
        return ", ".join(listed) + (f" and {rest} more" if rest else "")


def as_keys(role: str, keys: Any) -> list[Key]:
    """None, one name or number, or several, as a list."""
    if keys is None:
        return []
    keys = list(keys) if np.iterable(keys) and not isinstance(keys, str) else [keys]
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise DataError(f"{role} takes the names or numbers of columns, not {key!r}.")
    return [key if isinstance(key, Typed) else _plain(key) for key in keys]


def _plain(key: Any) -> Key:
    return str(key) if isinstance(key, str) else int(key)


def matches(key: str, names: Sequence[str]) -> list[int]:
    """The names that `key` spells, under the strictest reading that any of them meets."""
    loose = fold(key)
    is_word = not loose.isdecimal()
    readings: list[Callable[[str], bool]] = [
        lambda name: name == key,
        lambda name: fold(name) == loose,
        lambda name: bare(name) == loose,
        lambda name: is_word and fold(name).endswith(f".{loose}"),
        lambda name: is_word and _path(name).endswith(_path(key)),
        lambda name: is_word and "/" in name and _path(key) in _path(name),
    ]
    for fits in readings:
        found = [position for position, name in enumerate(names) if fits(name)]
        if found:
            return found
    return []


def columns_named(key: Key, columns: Sequence[Column]) -> list[Column]:
    return [columns[at] for at in matches(str(key), [column.name for column in columns])]


def bare(name: str) -> str:
    """A name without its unit, and folded."""
    return fold(_UNIT.sub("", name))


def parents(name: str) -> tuple[str, ...]:
    """The structs or groups that hold the column of this name."""
    return tuple(re.split(r"[./]", name)[:-1])


def _path(name: str) -> str:
    return f"/{fold(name).replace('.', '/').strip('/')}/"


def as_text(cell: object) -> str:
    return cell.decode(errors="replace").strip() if isinstance(cell, bytes) else str(cell)


def fold(text: str) -> str:
    """Text without what people vary when they retype a name: case, spacing, Unicode forms."""
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", text).casefold())


def default_name(position: int) -> str:
    return f"column{position}"
