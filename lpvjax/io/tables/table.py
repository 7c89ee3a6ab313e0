"""What every format is read into, and how its columns are found by name or number."""

import dataclasses
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, SupportsIndex

import numpy as np

from lpvjax.errors import DataError

Key = str | int

_MOST_LISTED = 60


@dataclasses.dataclass(frozen=True)
class Column:
    """Cells as the file has them, and for each the row number that its owner would look for."""

    source: str
    name: str
    cells: np.ndarray
    rows: Sequence[int]

    def refuse(self, index: SupportsIndex, problem: str) -> NoReturn:
        where = f"{self.source}, row {self.rows[int(index)]}, column {self.name!r}"
        raise DataError(f"{where}: {str(self.cells[int(index)])[:60]!r} {problem}")


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns. `fetch` takes their positions and is called once, as it may read a stream.

    `decimal` is the mark that the table's text is seen to use. `note` helps when a name is wrong.
    """

    source: str
    names: Sequence[str]
    fetch: Callable[[Sequence[int]], list[Column]]
    decimal: str | None = None
    note: str = ""

    def find(self, key: Key) -> list[int]:
        """The position of a column, or those of all the columns of a matrix."""
        if isinstance(key, str):
            found = matches(key, self.names)
            if len(found) > 1:
                raise DataError(
                    f"{key!r} is ambiguous in {self.source}: it fits the columns "
                    f"{self._listing(found)}. Give the full name or the number."
                )
            stems = [re.sub(r"\[\d+\]$", "", name) for name in self.names]
            found = found or matches(key, stems)
            if len({stems[position] for position in found}) == 1:
                return found
        if re.fullmatch(r"\d{1,9}", str(key)) and int(key) < len(self.names):
            return [int(key)]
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
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


def matches(key: str, names: Sequence[str]) -> list[int]:
    """The names that `key` spells, under the strictest reading that any of them meets."""
    loose = fold(key)
    readings: list[Callable[[str], bool]] = [
        lambda name: name == key,
        lambda name: fold(name) == loose,
        lambda name: fold(re.sub(r"\(.*\)$|\[(?!\d+\]).*\]$", "", name)) == loose,
        lambda name: fold(name).endswith(f".{loose}") and not loose.isdecimal(),
    ]
    for fits in readings:
        if found := [position for position, name in enumerate(names) if fits(name)]:
            return found
    return []


def fold(text: str) -> str:
    """Text without what people vary when they retype a name: case, spacing, Unicode forms."""
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", text).casefold())


def unnamed(position: int) -> str:
    return f"column{position}"
