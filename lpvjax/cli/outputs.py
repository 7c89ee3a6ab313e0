"""The files that a command writes: their checks, and the formats of a simulated table."""

import csv
import io
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from lpvjax.cli.options import given
from lpvjax.errors import DataError, warn
from lpvjax.files import check_output

# A name with one of these endings promises a format. Any other name takes a file's usual one.
_FORMATS = {
    *(".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".feather", ".arrow"),
    *(".mat", ".npz", ".npy", ".h5", ".hdf5", ".nc", ".mf4", ".mdf", ".tdms", ".pkl", ".pickle"),
    *(".json", ".xml", ".html", ".htm", ".pdf", ".docx", ".png", ".jpg", ".svg", ".c", ".h", ".m"),
    *(".zip", ".gz", ".bz2", ".xz", ".zst", ".fmu"),
}
_MODEL, _REPORT = (".json",), (".html", ".htm")
_OUTPUTS = {"simulate": (".csv", ".tsv", ".xlsx"), "export": (".mat", ".c", ".fmu")}

_SHEET_ROWS = 1_048_576


def check(arguments: Namespace) -> None:
    """Refuse, before any work, an output that is misnamed, unwritable or another of the files."""
    single = given(arguments, "model", "file", "start").values()
    lists = given(arguments, "files", "validate").values()
    taken = [*single, *(path for paths in lists for path in paths)]
    for flag, path in given(arguments, "output", "report").items():
        taken.append(check_output(path, keep=taken))
        is_chosen = arguments.command in _OUTPUTS  # whether the name chooses the format
        endings = _REPORT if flag == "report" else _OUTPUTS.get(arguments.command, _MODEL)
        misleads = ending(path) in _FORMATS or arguments.command == "export"
        if misleads and ending(path) not in endings:
            advice = f"in the format that its name suggests. End it in {' or '.join(endings)}."
            if is_chosen:
                raise DataError(f"Cannot write {path} {advice}")
            warn(f"{path} will not be {advice}")


def ending(path: str) -> str:
    return Path(path).suffix.lower()


def table(path: str, names: Sequence[str], values: np.ndarray) -> str | bytes:
    """The contents of a file of this name."""
    if ending(path) == ".xlsx":
        return _workbook(names, values)
    return as_text(names, values, "\t" if ending(path) == ".tsv" else ",")


def as_text(names: Sequence[str], values: np.ndarray, delimiter: str = ",") -> str:
    return delimited([as_cells(names), *values.tolist()], delimiter)


def as_cells(row: Iterable[object]) -> list[object]:
    """A spreadsheet runs a text that starts like a formula, unless an apostrophe comes first."""
    return [
        "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell
        for cell in row
    ]


def delimited(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return file.getvalue()


def _workbook(names: Sequence[str], values: np.ndarray) -> bytes:
    import openpyxl

    if len(values) >= _SHEET_ROWS:
        raise DataError(f"A sheet cannot hold {len(values)} samples. Write a .csv file.")
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("simulation")
    printable = ("".join(c if c.isprintable() else " " for c in name) for name in names)
    header = [openpyxl.cell.WriteOnlyCell(sheet, name) for name in printable]
    for cell in header:
        cell.data_type = "s"  # text, even if it starts like a formula
    for row in (header, *values.tolist()):
        sheet.append(row)
    book.save(file)
    return file.getvalue()
