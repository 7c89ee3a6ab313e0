"""`lpvjax identify --each`: a model for each file, and one summary table."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lpvjax.cli import options, outputs
from lpvjax.cli.options import read_log
from lpvjax.cli.outputs import of_identification, of_model
from lpvjax.core.errors import DataError, LPVError, warn
from lpvjax.core.files import check_output, make_folder, write_atomically
from lpvjax.io.models.saving import save
from lpvjax.studies.fleet import Failure, identify_each

_SUMMARY = "summary.csv"


def identify_each_file(arguments: Namespace) -> tuple[str, Mapping[str, object]]:
    """A file that cannot be read or fitted fails alone."""
    flags = options.given(arguments, "validate", "report", "self_scheduled", "horizon", "lags")
    options.refuse(flags, "does not go with --each")
    fitting = options.fitting(arguments)
    targets = _targets(arguments)
    results = _results(arguments, fitting)
    entries: list[Mapping[str, object]] = []
    for path, result in results.items():
        if isinstance(result, Failure):
            warn(f"{path} gave no model. {result.error}")
            entries.append({"file": path, "error": str(result.error)})
            continue
        for doubt in result._raised:
            warn(f"{path}: {doubt}")
        if targets:
            save(result.model, targets[path])
        entry = {"file": path, "model": of_model(result.model)}
        entries.append(entry | {"identification": of_identification(result)})
    rows = _summary(results, arguments.y)
    if targets:
        table = outputs.join_rows(map(outputs.as_cells, rows))
        write_atomically(Path(arguments.output).expanduser() / _SUMMARY, table)
    failed = [path for path, result in results.items() if isinstance(result, Failure)]
    return _text_table([row[:-1] for row in rows]), {"files": entries, "failed": failed}


def _targets(arguments: Namespace) -> dict[str, Path]:
    """Where each file's model goes. All are checked before any work."""
    paths: dict[str, str] = {}
    for path in arguments.files:
        name = Path(path).stem.casefold() if arguments.output else path
        if name in paths:
            raise DataError(f"The models of {paths[name]} and {path} would have the same name.")
        paths[name] = path
    if arguments.output is None:
        return {}
    folder = make_folder(arguments.output)
    taken = [*arguments.files, *options.given(arguments, "start").values()]
    check_output(folder / _SUMMARY, keep=taken)
    return {
        path: check_output(folder / f"{Path(path).stem}.json", keep=taken)
        for path in paths.values()
    }


def _results(arguments: Namespace, fitting: dict[str, Any]) -> dict[str, Any]:
    results: dict[str, Any] = {}
    records = {}
    for path in arguments.files:
        try:
            records[path] = read_log(arguments, path, options.given(arguments, *"upy")).records
        except LPVError as error:
            results[path] = Failure(error)
    progress = False if arguments.quiet else None
    found = identify_each(list(records.values()), fitting, progress=progress)
    results.update(zip(records, found, strict=True))
    return {path: results[path] for path in arguments.files}


def _summary(results: dict[str, Any], outputs: list[str]) -> list[list[object]]:
    """Fits are in percent. The last column has the warnings, or the error."""
    fitted = [result for result in results.values() if not isinstance(result, Failure)]
    names = fitted[0].model.y_names if fitted else outputs
    kinds = ("expected fit", "without p", "training fit")
    titles = [f"{kind}, {name}" for name in names for kind in kinds]
    rows: list[list[object]] = [["file", "nx", *titles, "warnings", "notes"]]
    for path, result in results.items():
        if isinstance(result, Failure):
            rows.append([path, "failed", *[""] * (len(titles) + 1), str(result.error)])
            continue
        training = result.simulation if result.expected.kind == "simulation" else result.prediction
        scores = result.expected, result.expected_time_invariant, training
        fits = [round(float(each.fit[k]), 1) for k in range(result.model.ny) for each in scores]
        rows.append([path, result.model.nx, *fits, len(result._raised), " ".join(result.warnings)])
    return rows


def _text_table(rows: list[list[object]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=False)]
    lines = (
        "  ".join(f"{cell!s:{n}}" for cell, n in zip(row, widths, strict=False)) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
