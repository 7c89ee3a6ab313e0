"""Numbers as people and spreadsheets write them."""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
from jaxtyping import Float

from lpvjax.io.tables.table import Column, as_text

DASHES = ("-", "\N{EN DASH}", "\N{EM DASH}")
_WORDS = dict.fromkeys(("", "nan", "-nan", "nat", "na", "n/a", "#n/a", "null", "none"), math.nan)
_WORDS |= dict.fromkeys((*DASHES, "unavailable", "unknown"), math.nan)
_WORDS |= {"on": 1.0, "off": 0.0}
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
STAMP = re.compile(
    r"""\s* (?=\S)
    (?: (?P<date> \d{1,4} [-/.\ ] (?:\d\d?|[a-z]{3,9}) [-/.\ ] \d{1,4}
                | [a-z]{3,9} \.?\ \d\d? ,?\ \d{4}
                | (?: \d\d? [-/] | [a-z]{3} \ + ) \d\d? (?= \ + \d+ : ) )  # with no year
        (?: ,? [\ t]+ (?=\d) | [-/_] (?=\d+:) | (?=\s*$) )
      | (?P<days>-?\d+) (?: \ ? d (?:ays?)? ,? \ +\+? (?=\d) | \. (?=\d+:\d\d:) ) )?
    (?: (?: (?P<hours>\d+) : )? (?P<minutes>\d+) : (?P<seconds> \d\d | (?(hours)\d|(?!)) )
        (?: [.,] (?P<fraction>\d+) )? \ * (?P<half>[ap]m)? \ * (?:z|utc|gmt)?
        (?: (?P<sign>[+-]) (?P<zone>\d\d) :? (?P<zone_minutes>\d\d)? )?
        (?P<unknown> [a-z]{2,5} | :\d+ )? )? \s*""",
    re.IGNORECASE | re.VERBOSE,
)
LONGEST_STAMP = 64  # characters

_VOTERS = 1000  # cells that are asked for the decimal mark
_CORRECT = "Correct it, or leave it empty."
_FORMULA = "is a formula with no saved value. Open the file in a spreadsheet, and save it again."


def number(cell: object, decimal: str) -> float | None:
    """The cell's value: NaN if it is missing, and None if it is not a number."""
    if not isinstance(cell, str):
        if isinstance(cell, numbers.Real | np.bool_):
            return float(cell)
        return math.nan if cell is None else number(as_text(cell), ".")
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
    if isinstance(cell, str | bytes):
        return len(cell) <= LONGEST_STAMP and bool(STAMP.fullmatch(as_text(cell)))
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The mark that most of the telling cells use. 1.5 and 1.234,5 tell; 15 and 1,234 do not."""
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    opinions = ((number(cell, ",") is None) - (number(cell, ".") is None) for cell in marked)
    votes = sum(itertools.islice(filter(None, opinions), _VOTERS))
    return "." if votes > 0 else "," if votes < 0 else None


def as_numbers(
    column: Column, *, decimal: str | None, seen: str | None
) -> Float[np.ndarray, " time"]:
    """The column's values. `decimal` is the user's word, and `seen` the rest of the table's."""
    if column.cells.dtype.kind in "Mmc":
        column.refuse(0, "is not a real number.")
    if column.cells.dtype.kind in "biuf":
        values = column.cells.astype(float, copy=False)
    else:
        mark = decimal or decimal_mark(column.cells) or _undecided_mark(column, seen)
        parsed = [number(cell, mark) for cell in column.cells]
        if None in parsed:
            index = parsed.index(None)
            is_formula = as_text(column.cells[index]).startswith("=")
            column.refuse(index, _FORMULA if is_formula else f"is not a number. {_CORRECT}")
        values = np.array(parsed, dtype=float)
    if np.isinf(values).any():
        column.refuse(np.isinf(values).argmax(), f"is infinite. {_CORRECT}")
    return values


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
