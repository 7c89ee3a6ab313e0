"""Find the table in a file's first rows: its names, where its samples start, and its settings."""

import collections
import dataclasses
import functools
import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvjax.core.errors import DataError, option_name, warn
from lpvjax.io.tables.cells import DASHES, decimal_mark, is_stamp, sort_of
from lpvjax.io.tables.table import Column, Request, Table, default_name, matches

HEAD = 1000  # rows that the layout is judged from
_TYPICAL = 200  # of those, the most that show what a sample looks like

# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells and not comments.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+$)|%(?= \w))[#\s]*")
_QUANTITY = re.compile(r"(\S*[\d.]) ?([^\W\d]*)")


class TextRow(NamedTuple):
    """A row's number, counted from 1, and its cells. An empty cell is an empty string."""

    number: int
    cells: list[Any]
    is_comment: bool = False
    lines: int = 1  # a quoted cell may have several

    @property
    def indent(self) -> int:
        """The number of empty cells that it starts with."""
        return next((at for at, cell in enumerate(self.cells) if cell != ""), len(self.cells))

    @property
    def is_blank(self) -> bool:
        return self.indent == len(self.cells)

    @property
    def is_labels(self) -> bool:
        has_values = any(sort_of(cell) == "value" for cell in self.cells)
        return not has_values and sum(sort_of(cell) == "text" for cell in self.cells) > 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the first rows say of the rest."""

    source: str
    names: list[str]
    units: list[str]  # the row under the names
    start: int  # the number of the first sample's row
    numeric: list[int]  # the columns of numbers or stamps
    dated: list[int]  # those of stamps
    texts: list[int]  # those of words
    worded: list[int]  # the numbers of the first samples' rows, if they may be settings
    indent: int  # in a nested table, a row that is indented less belongs to an outer level
    decimal: str | None
    settings: list[Column]
    has_header: bool
    heading: list[TextRow]  # the row of the names, and those between it and the samples
    is_header_given: bool
    first_samples: list[TextRow]

    @property
    def least(self) -> int:
        """The number of cells in a row that has all its values."""
        return max(self.numeric, default=0) + 1

    def column(self, position: int, cells: np.ndarray, rows: np.ndarray) -> Column:
        name = self.names[position]
        column = Column(self.source, name, cells, rows, self.units[position], may_be_integers=True)
        if position in self.dated or min(self.dated, default=len(self.names)) >= len(self.names):
            return column
        beside = self._first_cells(position), self._first_cells(self.dated[0])
        return dataclasses.replace(column, dated_beside=beside)

    def _first_cells(self, position: int) -> Column:
        rows = self._dated_samples
        cells = np.array([row.cells[position] for row in rows], dtype=object)
        return Column(self.source, self.names[position], cells, [row.number for row in rows])

    @functools.cached_property
    def _dated_samples(self) -> list[TextRow]:
        whole = (row for row in self.first_samples if len(row.cells) >= len(self.names))
        return [row for row in whole if is_stamp(row.cells[self.dated[0]])]

    @functools.cached_property
    def begins_with_a_value(self) -> bool:
        """Whether the first filled cell of a sample is a number or a stamp."""
        first = min(self.numeric, default=-1)
        return first == 0 or (first > 0 and all(r.indent >= first for r in self.first_samples))

    def positions_needed(self, positions: Sequence[int]) -> list[int]:
        """The columns to read for those that are wanted."""
        return list(positions)

    def complete(self, columns: list[Column], positions: Sequence[int]) -> list[Column]:
        """The wanted columns, from those that were `needed`."""
        return columns

    def table(self, read: Callable[[Sequence[int], bool], list[Column]], note: str) -> Table:
        """`read` takes positions, and whether text among the numbers may stay as it is."""

        def fetch(positions: Sequence[int], unparsed: bool = False) -> list[Column]:
            columns = read(self.positions_needed(positions), unparsed)
            if self.worded and not unparsed:
                warn(
                    f"{self.source}: rows {self.worded[0]} to {self.worded[-1]} have words where "
                    "the others have numbers, and were read as samples. If they are settings, "
                    "start them with #."
                )
            return self.complete(columns, positions)

        note = note if self.has_header else "It has no header, so give the columns by number."
        return Table(
            self.source,
            self.names,
            fetch,
            self.decimal,
            note,
            self.settings,
            self.texts,
            fetch_unparsed=functools.partial(fetch, unparsed=True),
        )


def detect(source: str, rows: Iterator[TextRow], request: Request) -> Layout:
    """The wanted names help to tell the header from a title."""
    header = request.header
    before = collections.deque[TextRow](maxlen=HEAD)
    head: list[TextRow] = []
    for row in rows:
        if not row.is_blank:
            (before if row.number < (header or 0) else head).append(row)
        if len(head) == HEAD:
            break
    head = _first_table(head) if header else head
    samples = [row for row in head if not row.is_comment]
    typical = samples[first_typical(samples) :]
    if not typical:
        raise DataError(f"{source} holds no table.")
    indent = _nested_indent([*before, *head], typical)
    head, typical = ([row for row in rows if row.indent >= indent] for rows in (head, typical))
    columns = list(itertools.zip_longest(*(row.cells for row in typical), fillvalue=""))
    sorts = [collections.Counter(map(sort_of, column)) for column in columns]
    numeric = [at for at, n in enumerate(sorts) if n["value"] >= max(n["text"], n.total() / 10)]
    above = [] if header == 0 else _above_samples(head, numeric, bool(sorts[0]["text"]), header)
    body = head[len(above) :]
    title = above[0] if header else _header(above, numeric, request.names)
    if title is None and header is None:
        _check_first_row(source, body, numeric)
    if title and not header:
        _check_only_table(source, above, title, request.names)
    width = statistics.mode(len(row.cells) for row in typical)
    labels = [_label(cell) for cell in title.cells] if title else [""] * width
    alike = [row for row in above if title and row.is_comment <= title.is_comment]
    below = alike[alike.index(title) + 1 :] if title else []
    units = next((row.cells for row in below if list(map(_label, row.cells)) != labels), [])
    return Layout(
        source,
        names=[label or default_name(position) for position, label in enumerate(labels)],
        units=[*map(_label, units), *[""] * len(labels)],
        start=above[-1].number + above[-1].lines if above else 1,
        numeric=numeric,
        dated=[at for at in numeric if any(map(is_stamp, columns[at]))],
        texts=[at for at, n in enumerate(sorts[: len(labels)]) if n["text"] > n["value"]],
        worded=_rows_with_words(body, numeric),
        indent=indent,
        decimal=decimal_mark(cell for row in typical for cell in row.cells),
        settings=list(_settings(source, [*before, *above], title, labels, numeric)),
        has_header=title is not None,
        heading=[title, *below] if title else [],
        is_header_given=bool(header),
        first_samples=typical,
    )


def first_typical(rows: Sequence[TextRow]) -> int:
    """Where the rows start that show what a sample looks like.

    Titles come first, so this is the latter half, or what is under the last header in that half.
    """

    least = max(len(rows) // 2, len(rows) - _TYPICAL)
    for at in range(len(rows) - 2, least, -1):
        if rows[at - 1].is_labels and _is_values(rows[at]) and _is_values(rows[at + 1]):
            return at
    return least


def _first_table(head: list[TextRow]) -> list[TextRow]:
    """Without any later table under other names, and what leads up to it."""
    values = (at for at, row in enumerate(head[1:], 1) if _is_values(row))
    first = next(values, len(head))
    known = [row.cells for row in head[:first]]
    for at in range(first + 1, len(head) - 2):
        is_names = head[at].is_labels and not head[at].is_comment and head[at].cells not in known
        if is_names and head[at].indent == head[0].indent and _is_values(head[at + 2]):
            lead = sort_of(head[first].cells[0])
            rows = itertools.takewhile(lambda row: sort_of(row.cells[0]) == lead, head[first:at])  # noqa: B023
            return [*head[:first], *rows]
    return head


def _check_only_table(
    source: str, above: list[TextRow], title: TextRow, wanted: Sequence[str]
) -> None:
    """What looks like a preamble may be a narrower table with the wanted columns."""
    for at, row in enumerate(above):
        labels = [_label(cell) for cell in row.cells]
        has_all = bool(wanted) and row.is_labels and all(matches(key, labels) for key in wanted)
        later = itertools.takewhile(lambda row: not row.is_labels, above[at + 2 :])
        if has_all and row.cells != title.cells and sum(map(_is_values, later)) > 2:
            raise DataError(two_tables(source, *sorted([row.number, title.number])))


def two_tables(source: str, first: int, second: int) -> str:
    return (
        f"{source} seems to hold two tables, with their names in the rows {first} and {second}. "
        f"Set {option_name('header')} to the row of the one to read."
    )


def _is_values(row: TextRow) -> bool:
    sorts = collections.Counter(map(sort_of, row.cells))
    return sorts["value"] > max(sorts["text"], 1)


def _nested_indent(rows: list[TextRow], typical: list[TextRow]) -> int:
    """A nested table has a header for each level, each indented more than the one above."""
    indent = statistics.mode(row.indent for row in typical)
    for outer, inner, first in zip(rows, rows[1:], rows[2:], strict=False):
        is_stairs = first.indent <= outer.indent < inner.indent == indent
        if is_stairs and outer.is_labels and inner.is_labels and not first.is_labels:
            return indent
    return 0


def _sorts(row: TextRow, positions: list[int]) -> collections.Counter[str]:
    return collections.Counter(sort_of(row.cells[at]) for at in positions if at < len(row.cells))


def _above_samples(
    head: list[TextRow], numeric: list[int], led_by_text: bool, header: int | None
) -> list[TextRow]:
    """Up to the last row of labels. A row that mixes text and values may be a faulty sample."""
    if not numeric:
        return head[:1]
    end = int(bool(header))
    for index, row in enumerate(head[end:], start=end):
        sorts = _sorts(row, numeric)
        is_setting = not led_by_text and sort_of(row.cells[0]) == "text"
        has_no_units = index == end > 0 and all(cell in ("", *DASHES) for cell in row.cells)
        if (
            row.is_comment
            or has_no_units
            or (index == end > 0 and _numbers_channels(head[index:], numeric))
        ):
            end = index + 1
        elif sorts["value"] and not (sorts["text"] or is_setting) and sorts.total() == len(numeric):
            break
        elif sorts["text"] and not sorts["value"]:
            with_units = all(re.match(r"[+-]?\d(?!/)", str(cell)) for cell in row.cells)
            if with_units and end:
                break
            end = index + 1
    return head[:end]


def _numbers_channels(rows: list[TextRow], numeric: list[int]) -> bool:
    """Whether the first row counts 1, 2, 3, … and shows two more signs of being no sample."""
    filled = [str(cell) for cell in rows[0].cells if cell != ""]
    if len(rows) < 3 or filled != [str(n + 1) for n in range(len(filled))]:
        return False
    row, first, second = rows[:3]
    has_holes = _sorts(row, numeric)["value"] < _sorts(first, numeric)["value"]
    is_set_off = first.number - row.number > second.number - first.number
    return has_holes + is_set_off + (len(filled) > 2) >= 2


def _header(above: list[TextRow], numeric: list[int], wanted: Sequence[str]) -> TextRow | None:
    """The row with the wanted names; or else the first under the settings to label every column."""
    settled = max((row.number for row in above if _sorts(row, numeric)["value"]), default=0)

    def merit(row: TextRow) -> tuple[bool, int, int, bool, bool, bool]:
        labels = [_label(cell) for cell in row.cells]
        # A name may be a number, but so may a setting's value in a short row.
        is_full = len(row.cells) > max(numeric, default=0)
        found = sum(
            bool(matches(key, labels)) for key in wanted if is_full or sort_of(key) == "text"
        )
        units = all(label[0] in "[(" for label in labels if label)
        labelled = _sorts(row, numeric)["text"]
        return bool(labelled), found, labelled, not units, not row.is_comment, row.number >= settled

    best = max(above, key=merit, default=None)
    if best is None or (numeric and not merit(best)[1] and 2 * merit(best)[2] <= len(numeric)):
        return None
    return best


def _check_first_row(source: str, body: list[TextRow], numeric: list[int]) -> None:
    """Names that are numbers, such as 0, 1, 2, look like a sample."""
    if len(body) < 2:
        return
    first, second = body[:2]
    counting = [str(cell) for cell in first.cells] == list(map(str, range(len(first.cells))))
    whole = all(str(cell).lstrip("-").isdecimal() for cell in second.cells[1:])
    if _sorts(first, numeric)["text"] or (counting and not whole):
        raise DataError(
            f"{source}, row {first.number}: {first.cells[:6]} may be names or a sample. Set header "
            "to the number of the row with the names, or to 0 if there is none."
        )


def _rows_with_words(body: list[TextRow], numeric: list[int]) -> list[int]:
    """The first rows, if each has a word of its own among numbers. One may be a faulty sample."""
    rows = list(itertools.takewhile(lambda row: _sorts(row, numeric)["text"], body))
    words = {tuple(cell for cell in row.cells if sort_of(cell) == "text") for row in rows}
    return [row.number for row in rows] if 1 < len(words) == len(rows) else []


def _settings(
    source: str, rows: list[TextRow], title: TextRow | None, labels: list[str], numeric: list[int]
) -> Iterator[Column]:
    """Numbers above the samples: after their name, or under one that heads no samples."""
    for row in rows:
        words = [word for cell in row.cells for word in re.split("[:=]", str(cell)) if word.strip()]
        pairs = [(name, words[at + 1]) for at, name in enumerate(words[:-1][:HEAD])]
        pairs = [pair for pair in pairs if sort_of(pair[0]) == "text" and pair[0] not in labels]
        if title and row.number > title.number:
            under = enumerate(zip(labels, map(str, row.cells), strict=False))
            pairs += [pair for at, pair in under if at not in numeric]
        for name, value in pairs:
            parts = _QUANTITY.fullmatch(value.strip()[:80])
            if parts and sort_of(parts[1]) == "value":
                cells = np.array([parts[1]], dtype=object)
                yield Column(source, _label(name), cells, [row.number], parts[2])


def _label(cell: object) -> str:
    return " ".join(str(cell).split())
