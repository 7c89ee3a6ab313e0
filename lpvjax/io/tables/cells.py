"""Numbers as people and spreadsheets write them."""

import contextlib
import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
from jaxtyping import Float

from lpvjax.io.tables.table import Column

_WORDS = dict.fromkeys(("", "nan", "-nan", "nat", "na", "n/a", "#n/a", "null", "none"), math.nan)
_WORDS |= {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}

_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other}{_SPACERS}]\d{{3}})+|\d+)([{mark}]\d+|\.)?|[{mark}]\d+)"
        r"([ed][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: str.maketrans(f"{mark}d", ".e", other + _SPACERS) for mark, other in (".,", ",.")}
_STAMP = re.compile(
    r"(\d{1,4}[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4})"
    r"(,?[ t]+\d+:\d\d.*)?|(\d+ days?,? )?\d+:\d\d[\d:.,]*( ?[ap]m)?"
)


def number(cell: object, decimal: str) -> float | None:
    """The cell's value: NaN if it is missing, and None if it is not a number."""
    if not isinstance(cell, str):
        if isinstance(cell, numbers.Real | np.bool_):
            return float(cell)
        return math.nan if cell is None else number(str(cell), ".")
    text = cell.strip().lower().replace("\N{MINUS SIGN}", "-")
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    return _WORDS.get(text)


def sort_of(cell: object) -> Literal["missing", "value", "text"]:
    """A value is a number, under either decimal mark, or a time stamp."""
    value = number(cell, ".")
    if value is not None:
        return "missing" if math.isnan(value) else "value"
    return "value" if number(cell, ",") is not None or is_stamp(cell) else "text"


def is_stamp(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_STAMP.fullmatch(cell.strip().lower()))
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The mark that most of the telling cells use. 1.5 and 1.234,5 tell; 15 and 1,234 do not."""
    votes = sum(
        (number(cell, ",") is None) - (number(cell, ".") is None)
        for cell in cells
        if isinstance(cell, str)
    )
    return "." if votes > 0 else "," if votes < 0 else None


def as_numbers(
    column: Column, *, decimal: str | None, seen: str | None
) -> Float[np.ndarray, " time"]:
    """The column's values. `decimal` is the user's word, and `seen` the rest of the table's."""
    if column.cells.dtype.kind in "Mmc":
        column.refuse(0, "is not a real number.")
    values = _plain_numbers(column.cells) if (decimal or seen) != "," else None
    if values is None:
        mark = decimal or decimal_mark(column.cells) or _undecided_mark(column, seen)
        parsed = [number(cell, mark) for cell in column.cells]
        if None in parsed:
            column.refuse(parsed.index(None), "is not a number. Correct it, or leave it empty.")
        values = np.array(parsed, dtype=float)
    if np.isinf(values).any():
        column.refuse(np.isinf(values).argmax(), "is infinite. Correct it, or leave it empty.")
    return values


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The fast way, for a column that is spelt as Python spells numbers."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    with contextlib.suppress(TypeError, ValueError):
        # float() would read 1_2 as twelve.
        if "_" not in "".join(cells):
            return np.array([float(cell or "nan") for cell in cells])
    return None


def _undecided_mark(column: Column, seen: str | None) -> str:
    """A mark in such a column is taken as decimal only if the rest of the table agrees."""
    mark = seen or "."
    other = "," if mark == "." else "."
    for index, cell in enumerate(column.cells):
        if isinstance(cell, str) and other in cell and number(cell, mark) is not None:
            column.refuse(
                index,
                f"is ambiguous: {other!r} may mark decimals or thousands. "
                "Set decimal to ',' or '.'.",
            )
    return mark
