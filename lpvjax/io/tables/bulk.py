"""The samples of a text table, parsed by pandas a block at a time.

One regular expression passes the lines that can only be samples. The few others are split and
judged one by one, and handed on in a plain form if they are samples too.
"""

import collections
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from lpvjax.io.tables.cells import DASHES, LONGEST_STAMP, as_numbers
from lpvjax.io.tables.layout import Layout, Row
from lpvjax.io.tables.lines import next_row
from lpvjax.io.tables.samples import SUMMARY, samples
from lpvjax.io.tables.table import Column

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
    undated = [at for at in positions if at not in dated]
    kept = {at: [np.empty(0)] for at in undated if unparsed}
    # A bytearray grows in place, where joining pieces would take twice the memory.
    numbers, values = bytearray(), {at: bytearray() for at in undated if not unparsed}
    stamps = {at: [np.empty(0, "S1")] for at in positions if at in dated}
    options = {
        "usecols": [*values, *kept, *stamps],
        "dtype": dict.fromkeys(map(str, stamps), _STAMP),
        "decimal": decimal or layout.decimal or ".",
    }
    items = samples(layout, _items(blocks, layout, delimiter), spaced=delimiter == " ")

    def parse(batch: list[_Run]) -> tuple[np.ndarray, Any]:
        rows = np.concatenate([run.number + np.arange(run.lines, dtype=np.int32) for run in batch])
        text = "".join(run.text for run in batch)
        return rows, _parse(text, delimiter, len(layout.names), **options)

    for rows, frame in _map_ahead(parse, _batches(items, delimiter)):
        numbers += rows.tobytes()
        for at, known in values.items():
            column = layout.column(at, frame[str(at)].to_numpy(), rows)
            known += as_numbers(column, decimal=decimal, seen=layout.decimal).tobytes()
        for at, parts in kept.items():
            parts.append(frame[str(at)].to_numpy())
        for at, parts in stamps.items():
            texts = frame[str(at)].to_numpy().astype(_STAMP, copy=False)
            parts.append(texts.astype(f"S{max(np.strings.str_len(texts).max(), 1)}"))
    cells = {at: np.frombuffer(known) for at, known in values.items()}
    cells |= {at: np.concatenate(parts) for at, parts in (kept | stamps).items()}
    whole = {at: layout.column(at, cells[at], np.frombuffer(numbers, np.int32)) for at in cells}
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
        text, delimiter = text.replace(delimiter, "\x1f"), "\x1f"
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


def _items(blocks: Iterator[str], layout: Layout, delimiter: str) -> Iterator[Row | _Run]:
    """From the first sample on: runs of regular lines, and the rows between them."""
    blank_lines = re.compile(rf"[\s{re.escape(delimiter)}]*\n")
    # `at` is always just behind a line break, from which the search starts.
    block, at, number, irregular = "", 0, 1, _irregular("\n", layout, delimiter)

    def lines() -> Iterator[str]:
        nonlocal block, at, irregular
        while True:
            if at == len(block):
                if (following := next(blocks, None)) is None:
                    return
                block, at = "\n" + following, 1
                irregular = _irregular(following, layout, delimiter)
            start, at = at, block.index("\n", at) + 1
            yield block[start:at]

    later = lines()
    for line in later:
        if number < layout.start:
            number += 1
            continue
        row, count = next_row(layout.source, number, line, later, delimiter)
        yield row
        number += count
        if blanks := blank_lines.match(block, at):
            at, number = blanks.end(), number + blanks[0].count("\n")
        # The end of the block is no regular line, so something is always found.
        if (found := irregular.search(block, at - 1)) and found.end() > at:
            text, at = block[at : found.end()], found.end()
            run = _Run(number, _count_lines(text), text)
            yield run
            number += run.lines


def _count_lines(text: str) -> int:
    """Five times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _irregular(block: str, layout: Layout, delimiter: str) -> re.Pattern[str]:
    """Finds the break before a line of the block that `samples` might drop, refuse or warn of."""
    width, mark = len(layout.names), re.escape(delimiter)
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


def _batches(items: Iterable[Row | _Run], delimiter: str) -> Iterator[list[_Run]]:
    batch: list[_Run] = []
    size = 0
    for item in items:
        if isinstance(item, Row):
            cells = ('"' + cell.replace('"', '""').replace("\n", " ") + '"' for cell in item.cells)
            item = _Run(item.number, 1, delimiter.join(cells) + "\n")
        batch.append(item)
        size += len(item.text)
        if size > BLOCK // 2:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
