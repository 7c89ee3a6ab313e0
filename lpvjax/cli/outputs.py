"""What a command writes: its files, and its results as JSON."""

import csv
import dataclasses
import io
import json
import math
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from lpvjax.analysis.validation import Validation
from lpvjax.cli.options import given
from lpvjax.core.errors import DataError, warn
from lpvjax.core.files import check_output
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.self_scheduled.result import SelfScheduledFit
from lpvjax.estimation.update import Update
from lpvjax.models.bases import Basis
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.self_scheduled import SelfScheduled


def of_model(model: LPVSS | SelfScheduled) -> dict[str, object]:
    lpvss = model.lpvss if isinstance(model, SelfScheduled) else model
    boxes: dict[str, object] = {"p_range": None, "p_limits": None}
    boxes |= {name: box[:, : model.np] for name, box in lpvss._boxes.items()}
    return {"nx": model.nx, **model.labels, **boxes, **lpvss._delays._asdict()}


def of_identification(result: Identification | SelfScheduledFit) -> dict[str, object]:
    shared: dict[str, object] = {
        name: _of_scores(getattr(result, name)) for name in ("expected", "simulation", "prediction")
    }
    shared["warnings"] = result.warnings
    shared["set_aside"] = [fault._asdict() for fault in result.set_aside]
    if isinstance(result, SelfScheduledFit):
        return shared | {"tried": result.tried}
    advice = result.next_experiment
    return shared | {
        "expected_time_invariant": _of_scores(result.expected_time_invariant),
        "choices": {name: choice._asdict() for name, choice in result.choices.items()},
        "next_experiment": advice and advice._asdict(),
        "orders": result.orders and dataclasses.asdict(result.orders),
    }


def of_update(result: Update) -> dict[str, object]:
    scores = {name: _of_scores(getattr(result, name)) for name in ("before", "after")}
    return {**scores, "warnings": result.warnings}


def of_validation(validation: Validation) -> dict[str, object]:
    return {
        "verdict": validation.verdict,
        "reason": validation.reason,
        "simulation": _of_scores(validation.simulation),
        "prediction": _of_scores(validation.prediction),
        "k_step": _of_scores(validation.k_step),
        "horizon": validation.horizon,
        "band": validation.band
        and {name: getattr(validation.band, name) for name in ("held", "outside", "finding")},
        "residuals": {
            name: {"passed": test.passed, "peak": test.peak, "bound": test.bound}
            for name, test in validation.residuals.items()
        },
        "stability": dataclasses.asdict(validation.stability),
        "warnings": validation.warnings,
        "set_aside": [fault._asdict() for fault in validation.set_aside],
    }


def as_json(document: Mapping[str, object]) -> str:
    """Strict JSON. A number that is not finite, such as the RMSE of a diverged run, is null."""
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _of_scores(scores: Scores) -> dict[str, object]:
    return {name: getattr(scores, name) for name in ("fit", "vaf", "rmse", "best_fit_rate")}


def _plain(value: object) -> object:
    if isinstance(value, Basis):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


# A name with one of these endings promises a format. Any other name takes a file's usual one.
_FORMATS = {
    *(".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".feather", ".arrow"),
    *(".mat", ".npz", ".npy", ".h5", ".hdf5", ".nc", ".mf4", ".mdf", ".tdms", ".pkl", ".pickle"),
    *(".json", ".xml", ".html", ".htm", ".pdf", ".docx", ".png", ".jpg", ".svg", ".c", ".h", ".m"),
    *(".zip", ".gz", ".bz2", ".xz", ".zst", ".fmu"),
}
_MODEL = (".json",)
_REPORT = (".html", ".htm")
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
    return join_rows([as_cells(names), *values.tolist()], delimiter)


def as_cells(row: Iterable[object]) -> list[object]:
    """A spreadsheet runs a text that starts like a formula, unless an apostrophe comes first."""
    return [
        "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell
        for cell in row
    ]


def join_rows(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return file.getvalue()


def _workbook(names: Sequence[str], values: np.ndarray) -> bytes:
    import openpyxl

    if len(values) >= _SHEET_ROWS:
        raise DataError(f"A sheet cannot hold {len(values)} samples. Write a .csv file.")
    book = openpyxl.Workbook(write_only=True)
    file = io.BytesIO()
    sheet = book.create_sheet("simulation")
    printable = ("".join(c if c.isprintable() else " " for c in name) for name in names)
    header = [openpyxl.cell.WriteOnlyCell(sheet, name) for name in printable]
    for cell in header:
        cell.data_type = "s"  # text, even if it starts like a formula
    for row in (header, *values.tolist()):
        sheet.append(row)
    book.save(file)
    return file.getvalue()
