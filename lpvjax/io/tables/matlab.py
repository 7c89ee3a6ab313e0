"""MATLAB files up to version 7.3, and the results that Modelica simulators keep in them."""

import contextlib
import dataclasses
import itertools
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import DataError, ignoring_library_warnings
from lpvjax.core.files import check_size, parsing
from lpvjax.io.tables.arrays import array_columns, hdf5_items, series_cells
from lpvjax.io.tables.table import Column, Request, Table


class _Place(NamedTuple):
    """A variable is a column of a matrix whose first column is time, or the negative of one."""

    matrix: np.ndarray
    column: int
    sign: int


def is_trajectory(variables: Mapping[str, Any]) -> bool:
    kind = np.ravel(variables.get("Aclass", ""))
    return kind.size > 0 and str(kind[0]).rstrip("\0 ") == "Atrajectory"


def with_trajectories(arrays: Table, path: Path, variables: Mapping[str, Any]) -> Table:
    """The file's own matrices, and after them each variable under its name."""
    places = _places(variables)
    names = list(places)
    longest = max((place.matrix for place in places.values()), key=len)
    time = longest[:, 0]
    # An event has a row before it and a row after it, with the same time.
    kept = np.flatnonzero(np.diff(time, append=np.inf))
    clock = Column(str(path), names[0], time[kept], kept + 1, unit="s")

    def column(name: str) -> Column:
        matrix, index, sign = places[name]
        if matrix is longest:
            values = matrix[kept, index]
        else:  # a parameter, which is stored at the start and the end only
            values = np.interp(clock.cells, matrix[:, 0], matrix[:, index])
        return Column(str(path), name, sign * values, clock.rows, clock=clock)

    def fetch(positions: Sequence[int]) -> list[Column]:
        count = len(arrays.names)
        return [
            arrays.fetch([at])[0] if at < count else column(names[at - count]) for at in positions
        ]

    return dataclasses.replace(arrays, names=[*arrays.names, *names], fetch=fetch)


def _places(variables: Mapping[str, Any]) -> dict[str, _Place]:
    is_transposed = any(str(line).startswith("binTrans") for line in np.ravel(variables["Aclass"]))
    if "dataInfo" not in variables:  # version 1.0 has one matrix and no aliases
        names = _texts(variables["names"], is_transposed)
        matrix = variables["data"].T if is_transposed else variables["data"]
        return {name: _Place(matrix, index, 1) for index, name in enumerate(names)}
    matrices = {
        name: value.T if is_transposed else value
        for name, value in variables.items()
        if name.startswith("data")
    }
    names = _texts(variables["name"], is_transposed)
    places = {}
    for name, (block, signed) in zip(names, matrices["dataInfo"][:, :2].astype(int), strict=True):
        # Block 0 is the time, which every block has. Columns count from 1.
        matrix = matrices[f"data_{block or 2}"]
        if not 0 < abs(signed) <= matrix.shape[1]:
            raise ValueError(f"the variable {name!r} has no values")
        places[name] = _Place(matrix, abs(signed) - 1, np.sign(signed))
    return places


def _texts(lines: np.ndarray, is_transposed: bool) -> list[str]:
    texts = np.ravel(lines).tolist()
    if is_transposed:
        texts = list(map("".join, itertools.zip_longest(*texts, fillvalue=" ")))
    return [text.rstrip("\0 ") for text in texts]


_HEADER = 128  # bytes
_COMPRESSED = 15  # the tag of a compressed variable
_HANDLE = 0xDD000000  # the first word of a reference to an object

# The fields in which a struct may keep a channel's name, by preference, and its samples.
_NAME_FIELDS = ("name", "label", "blockname")
_DATA_FIELDS = ("data", "values")


def mat_table(path: Path, request: Request) -> Table:
    import h5py

    walk = _VariableWalk(path)
    # The parser warns of details of objects, such as a date's display format.
    with parsing(path, "a .mat file (in Octave, save with -v7)"), ignoring_library_warnings():
        is_hdf5 = h5py.is_hdf5(path)
        if is_hdf5:
            with h5py.File(path) as file:
                if hdf5_items(path, file, request.limit)[1]:
                    raise DataError(f"{path} links to data elsewhere; links are never followed.")
        else:
            check_size(path, _inflated_size(path, request.limit), request.limit)
        variables = _variables(path, walk.unread)
        columns = [c for name, value in variables.items() for c in walk.columns(name, value)]
    if is_hdf5:
        columns.sort(key=lambda column: column.name.partition("[")[0])
    note = f"These cannot be read, so save their arrays: {', '.join(walk.unread[:10])}."
    table = Table.of(path, columns + walk.named, note if walk.unread else "")
    if not is_trajectory(variables):
        return table
    with parsing(path, "a whole Modelica result"):
        return with_trajectories(table, path, variables)


def _variables(path: Path, unread: list[str]) -> dict[str, object]:
    import pandas as pd

    # Importing mat-io turns this option on for the whole program, as pandas 3 does by itself.
    option = "future.infer_string"
    is_old = pd.__version__.startswith("2.")
    with pd.option_context(option, pd.get_option(option)) if is_old else contextlib.nullcontext():
        import matio

    try:
        variables = matio.load_from_mat(path)
    except Exception:
        # One variable of a kind that the parser does not know should not cost the others.
        variables = {}
        for name, (_, kind) in matio.whosmat(path).items():
            try:
                variables |= matio.load_from_mat(path, variable_names=[name])
            except Exception:
                unread.append(f"{name} ({kind})")
        if not variables:
            raise
    return {name: value for name, value in variables.items() if not name.startswith("_")}


class _VariableWalk:
    """Finds the vectors in a variable. Those whose name is stored beside them are also `named`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.named: list[Column] = []
        self.unread: list[str] = []

    def columns(self, name: str, value: Any) -> Iterator[Column]:
        import pandas as pd

        progress.tick()
        if isinstance(value, pd.DataFrame):
            yield from self._table(name, value)
        elif not isinstance(value, np.ndarray) or _is_handle(value):
            self.unread.append(f"{name} ({getattr(value, 'classname', 'an object')})")
        elif value.dtype.names:
            yield from self._struct(name, value.squeeze())
        elif value.dtype == object:
            yield from self._cell(name, value.squeeze())
        elif not _is_text(value):
            yield from array_columns(self.path, name, value)

    def _table(self, name: str, frame: Any) -> Iterator[Column]:
        clock = None
        if frame.index.dtype.kind in "Mm":
            clock = Column.with_row_numbers(
                self.path, f"{name}.{frame.index.name}", frame.index.to_numpy()
            )
            yield clock
        for label, series in frame.items():
            yield Column.with_row_numbers(
                self.path, f"{name}.{label}", series_cells(series), clock=clock
            )

    def _struct(self, name: str, records: Any) -> Iterator[Column]:
        for field in records.dtype.names:
            yield from self.columns(f"{name}.{field}", records[field])
        fields = {field.lower(): field for field in records.dtype.names}
        data = next((fields[field] for field in _DATA_FIELDS if field in fields), None)
        for record in records.flat if data else ():
            texts = {key: record[at].item() for key, at in fields.items() if _is_text(record[at])}
            label = next(filter(None, map(texts.get, _NAME_FIELDS)), None)
            if label:
                label = "/".join(filter(None, [texts.get("path"), label]))
                self.named += list(self.columns(f"{name}.{label}", record[data]))

    def _cell(self, name: str, cells: np.ndarray) -> Iterator[Column]:
        """Single values make one column, and anything else is named by its place, as `c{0}`."""
        if cells.ndim == 0:
            yield from self.columns(name, cells.item())
        elif cells.ndim == 1 and all(map(_is_single, cells)):
            values = [cell.item() if cell.size else None for cell in cells]
            yield from array_columns(self.path, name, np.array(values, dtype=object))
        else:
            for index, inner in enumerate(cells):
                yield from self.columns(f"{name}{{{index}}}", inner)


def _is_text(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "UT" and value.size == 1


def _is_single(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.size <= 1 and value.dtype.kind in "biufUT"


def _is_handle(array: np.ndarray) -> bool:
    return array.dtype == np.uint32 and array.size >= 6 and array.flat[0] == _HANDLE


def _inflated_size(path: Path, limit: int) -> int:
    """The size of a version 5 file's variables, counted only until it passes the limit."""
    content = memoryview(path.read_bytes())
    order = {b"IM": "<", b"MI": ">"}.get(bytes(content[_HEADER - 2 : _HEADER]))
    size = 0
    start = _HEADER
    while order and start + 8 <= len(content) and size <= limit:
        tag, length = struct.unpack_from(f"{order}II", content, start)
        variable = content[start + 8 : start + 8 + length]
        start += 8 + length
        if tag != _COMPRESSED:
            size += len(variable)
            continue
        inflater = zlib.decompressobj()
        for offset in range(0, len(variable), 4096):
            size += len(inflater.decompress(variable[offset : offset + 4096]))
            if size > limit:
                break
    return size
