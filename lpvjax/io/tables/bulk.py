"""From lines of text to rows of cells, and to columns that pandas parses a block at a time.

One regular expression passes the lines that can only be samples. The few others are split and
judged one by one, and handed on in a plain form if they are samples too.
"""

import collections
import csv
import io
import itertools
import re
import statistics
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from lpvjax.core.errors import DataError
from lpvjax.io.tables.cells import DASHES, LONGEST_STAMP, as_numbers, sort_of
from lpvjax.io.tables.layout import COMMENT, HEAD, Layout, TextRow, first_typical
from lpvjax.io.tables.samples import SUMMARY, samples
from lpvjax.io.tables.table import Column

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

    def split(lines: list[str], delimiter: str) -> list[TextRow]:
        try:
            return list(rows("", lines, delimiter))
        except DataError:
            return []

    text = "".join(head)
    possible = [delimiter for delimiter in ",\t;| " if delimiter in text or delimiter == ","]
    tables = filter(None, (split(head, delimiter) for delimiter in possible))
    typical = head[max((t[first_typical(t)].number - 1 for t in tables), default=0) :]

    def share_of_values(delimiter: str) -> float:
        table = [row.cells for row in split(typical, delimiter)]
        if not table or statistics.median_high(map(len, table)) < 2:
            return 0.0
        # The small constant ranks a split into text above no split at all.
        return 1e-9 + statistics.fmean(sort_of(cell) == "value" for row in table for cell in row)

    shares = {delimiter: share_of_values(delimiter) for delimiter in possible}
    for delimiter in "\t;|":
        if shares.get(delimiter, 0.0) > 1e-6:
            return delimiter
    words = (cell for row in split(typical, " ") for cell in row.cells)
    if shares[","] and any("," in word and sort_of(word) == "text" for word in words):
        return ","
    return max(possible, key=shares.__getitem__)


def rows(source: str, lines: Iterable[str], delimiter: str) -> Iterator[TextRow]:
    """Rows are numbered by the line on which they start."""
    lines = iter(lines)
    number = 1
    for line in lines:
        row, count = next_row(source, number, line, lines, delimiter)
        yield row
        number += count


def next_row(
    source: str, number: int, line: str, later: Iterable[str], delimiter: str
) -> tuple[TextRow, int]:
    """The row that starts with `line`, and how many lines it takes: a quote may go on `later`."""
    comment = COMMENT.match(line)
    if comment:
        line = line[comment.end() :]
        later = ()
    count = 1
    if delimiter == " ":
        cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    elif '"' not in line:
        cells = line.split(delimiter)
    else:
        onward = itertools.chain([line], later)
        reader = csv.reader(onward, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
            count = reader.line_num
        except csv.Error as error:
            raise DataError(f"{source}, row {number}: a quote is never closed.") from error
        if count > 1 and any(_holds_samples(cell, delimiter) for cell in cells):
            raise DataError(f"{source}, row {number}: a quote is not closed on its row.")
    return TextRow(number, list(map(str.strip, cells)), bool(comment), count), count


def _holds_samples(cell: str, delimiter: str) -> bool:
    """Whether a stray quote has swallowed the rows after it."""
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(sum(sort_of(part) == "value" for part in parts) > 1 for parts in later)


BLOCK = 3_000_000  # characters; fewer cost time, and more cost memory

# Other spellings are understood too, but take their block's column off the fast path.
_MISSING = ["", "NaN", "nan", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
_MISSING += DASHES
_PARSERS = 2  # threads
_STAMP = f"S{LONGEST_STAMP}"


class _Run(NamedTuple):
    """Lines that follow one another from row `number`."""

    number: int
    lines: int
    text: str


def columns(
    blocks: Iterator[str],
    layout: Layout,
    delimiter: str,
    decimal: str | None,
    positions: Sequence[int],
    dated: Collection[int],
    unparsed: bool,
) -> list[Column]:
    """The columns at these positions as numbers, and those that are `dated` as bytes.

    With `unparsed`, a column that is not plainly numbers keeps its text.
    """
    numbers = [np.empty(0, np.int32)]
    parts = {at: [np.empty(0, "S1" if at in dated else float)] for at in positions}
    options = {
        "usecols": list(parts),
        "dtype": {str(at): _STAMP for at in parts if at in dated},
        "decimal": decimal or layout.decimal or ".",
    }
    items = samples(layout, _items(blocks, layout, delimiter), spaced=delimiter == " ")

    def parse(batch: list[_Run]) -> tuple[np.ndarray, Any]:
        rows = np.concatenate([run.number + np.arange(run.lines, dtype=np.int32) for run in batch])
        text = "".join(run.text for run in batch)
        return rows, _parse(text, delimiter, len(layout.names), **options)

    def convert(at: int, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if at in dated:
            texts = cells.astype(_STAMP, copy=False)
            return texts.astype(f"S{max(np.strings.str_len(texts).max(), 1)}")
        if unparsed:
            return cells
        return as_numbers(layout.column(at, cells, rows), decimal=decimal, seen=layout.decimal)

    for rows, frame in _map_ahead(parse, _batches(items, delimiter)):
        numbers.append(rows)
        for at, own in parts.items():
            own.append(convert(at, frame[str(at)].to_numpy(), rows))
    rows = np.concatenate(numbers)
    # Each column's parts are let go before the next is joined.
    whole = {at: layout.column(at, np.concatenate(parts.pop(at)), rows) for at in list(parts)}
    return [whole[at] for at in positions]


def _map_ahead(function: Callable, arguments: Iterable) -> Iterator:
    """pandas parses without Python's lock, so the next block is searched meanwhile."""
    with ThreadPoolExecutor(_PARSERS) as pool:
        pending: collections.deque[Future] = collections.deque()
        for argument in arguments:
            pending.append(pool.submit(function, argument))
            if len(pending) > _PARSERS:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _parse(text: str, delimiter: str, width: int, **options: Any) -> Any:
    import pandas as pd

    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"  # the default there may miss the last digit
    # The parser ends a cell at a NUL, and its separator must be one byte.
    text = f"{delimiter.join(map(str, range(width)))}\n{text}".replace("\0", "\ufffd")
    if not delimiter.isascii():
        text = text.replace(delimiter, "\x1f")
        delimiter = "\x1f"
    # Skipping spaces takes time. A quote needs it, and a padded NaN is only quicker with it.
    is_padded = " " in text and ('"' in text or f"{delimiter} " in text[:4096])
    return pd.read_csv(
        io.BytesIO(text.encode()),
        sep=r"\s+" if delimiter == " " else delimiter,
        index_col=False,
        skipinitialspace=is_padded,
        skip_blank_lines=False,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
        **options,
    )


def _items(blocks: Iterator[str], layout: Layout, delimiter: str) -> Iterator[TextRow | _Run]:
    """From the first sample on: runs of regular lines, and the rows between them."""
    blank_lines = re.compile(rf"[\s{re.escape(delimiter)}]*\n")
    # `at` is always just behind a line break, from which the search starts.
    block = ""
    at = 0
    number = 1
    irregular = _irregular("\n", layout, delimiter)

    def lines() -> Iterator[str]:
        nonlocal block, at, irregular
        while True:
            if at == len(block):
                following = next(blocks, None)
                if following is None:
                    return
                block = "\n" + following
                at = 1
                irregular = _irregular(following, layout, delimiter)
            start = at
            at = block.index("\n", at) + 1
            yield block[start:at]

    later = lines()
    for line in later:
        if number < layout.start:
            number += 1
            continue
        row, count = next_row(layout.source, number, line, later, delimiter)
        yield row
        number += count
        blanks = blank_lines.match(block, at)
        if blanks:
            at = blanks.end()
            number = number + blanks[0].count("\n")
        # The end of the block is no regular line, so something is always found.
        found = irregular.search(block, at - 1)
        if found and found.end() > at:
            text = block[at : found.end()]
            at = found.end()
            run = _Run(number, _count_lines(text), text)
            yield run
            number += run.lines


def _count_lines(text: str) -> int:
    """Five times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _irregular(block: str, layout: Layout, delimiter: str) -> re.Pattern[str]:
    """Finds the break before a line of the block that `samples` might drop, refuse or warn of."""
    width = len(layout.names)
    mark = re.escape(delimiter)
    repeats = [re.escape(str(row.cells[row.indent]).partition("\n")[0]) for row in layout.heading]
    word = r"[^\d+\-.,]" if layout.begins_with_a_value else "|".join(["[#%]", SUMMARY, *repeats])
    blank = rf'(?:[^\S\n]|["{mark}])*+\n'
    empty = "" if layout.numeric[:1] == [0] else f"|{mark}"
    unlike = rf'(?![0-9])(?!"[0-9])(?:{blank}|(?:[^\S\n{mark}]|"{empty})*+(?!{mark})(?:{word})|\Z)'
    if not layout.indent and layout.least <= _common_width(block, delimiter) <= width:
        return re.compile(rf"\n(?={unlike})")
    if delimiter == " ":
        # A date and its time are one cell, which pandas would split.
        no_date = r"(?!\d++[-/.]\d++[-/.]\d++ \d++:)" if ":" in block else ""
        cell = rf'{no_date}[^\s"(\[]++'
        cell = rf'(?:"[^"\n]*+"|{cell})' if '"' in block else cell
        line = rf"[ \t]*+{cell}(?:[ \t]++{cell}){{{width - 1}}}[ \t]*+"
    else:
        cell = rf'(?: *+"[^"\n]*+" *+|[^{mark}"\n]*+)' if '"' in block else rf"[^{mark}\n]*+"
        count = f"{{{min(layout.least, width) - 1},{width - 1}}}"
        line = rf"(?={mark}{{{layout.indent}}}){cell}(?:{mark}{cell}){count}(?:{mark} *+)*"
    return re.compile(rf"\n(?!(?!{unlike}){line}\n)")


def _common_width(block: str, delimiter: str) -> int:
    """The number of cells if it is plainly the same in every line, and otherwise 0.

    A regular expression takes longer to count them than pandas takes to parse them.
    """
    if delimiter == " " or not delimiter.isascii():
        return 0
    codes = np.frombuffer(block.encode(), np.uint8)
    is_mark = (codes == ord(delimiter)) | (codes == ord("\n"))
    if '"' in block:
        is_mark |= codes == ord('"')
    marks = codes[np.flatnonzero(is_mark)].tobytes()
    line = marks[: marks.index(b"\n") + 1]
    is_plain = b'"' not in line.replace(b'""', b"") and marks == line * (len(marks) // len(line))
    return line.count(delimiter.encode()) + 1 if is_plain else 0


def _batches(items: Iterable[TextRow | _Run], delimiter: str) -> Iterator[list[_Run]]:
    batch: list[_Run] = []
    size = 0
    for item in items:
        if isinstance(item, TextRow):
            cells = ('"' + cell.replace('"', '""').replace("\n", " ") + '"' for cell in item.cells)
            item = _Run(item.number, 1, delimiter.join(cells) + "\n")
        batch.append(item)
        size += len(item.text)
        if size > BLOCK // 2:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch
