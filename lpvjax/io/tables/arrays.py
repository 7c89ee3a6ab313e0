"""Tables made of named arrays: .npz and .mat files, and pandas frames."""

import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lpvjax.errors import DataError
from lpvjax.files import check_size, parsing
from lpvjax.io.tables.table import Column, Table

if TYPE_CHECKING:
    import pandas

_MAT_HEADER = 128  # bytes
_MAT_COMPRESSED = 15  # the tag of a compressed variable


def frame_table(frame: "pandas.DataFrame") -> Table:
    """The frame's columns and then its index, which often holds the time."""
    series = [frame.iloc[:, position] for position in range(frame.shape[1])]
    series.append(frame.index.to_series())
    names = [*map(str, frame.columns), str(frame.index.name or "index")]
    if names[-1] in names[:-1]:
        names.pop()

    def cells(column: "pandas.Series") -> np.ndarray:
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return column.to_numpy()
        return column.astype(object).where(column.notna(), None).to_numpy()

    def fetch(positions: Sequence[int]) -> list[Column]:
        return [Column("The frame", names[at], cells(series[at]), frame.index) for at in positions]

    return Table("The frame", names, fetch)


def npz_table(path: Path) -> Table:
    variables, skipped = {}, []
    with parsing(path, "an .npz file"), path.open("rb") as file:
        archive = np.load(file, allow_pickle=False)
        for name in archive:
            try:
                variables[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                skipped.append(name)
    note = f"The arrays {skipped} hold pickled objects, which are never loaded." if skipped else ""
    return _table(path, variables, note)


def mat_table(path: Path, limit: int) -> Table:
    import h5py
    import pymatreader

    with parsing(path, "a .mat file (in Octave, save with -v7)"), warnings.catch_warnings():
        is_hdf5 = h5py.is_hdf5(path)
        check_size(path, _hdf5_size(path) if is_hdf5 else _inflated_size(path, limit), limit)
        # These are about MATLAB objects, which matter only to someone who asks for one.
        warnings.simplefilter("ignore")
        variables = pymatreader.read_mat(path, ignore_fields=["#subsystem#"])
    # SciPy files the insides of an object under "None".
    arrays = {name: value for name, value in variables.items() if name[0] != "_" and name != "None"}
    note = "MATLAB objects, such as tables and iddata, cannot be read: save their arrays."
    return _table(path, arrays, note, sort=is_hdf5)


def _table(path: Path, variables: Mapping[str, object], note: str, *, sort: bool = False) -> Table:
    found = [column for name, value in variables.items() for column in _columns(name, value)]
    if not found:
        raise DataError(f"{path} holds no vectors or matrices. {note}".strip())
    if sort:
        found.sort(key=lambda column: column[0].partition("[")[0])

    def fetch(positions: Sequence[int]) -> list[Column]:
        chosen = (found[position] for position in positions)
        return [Column(str(path), name, cells, range(1, len(cells) + 1)) for name, cells in chosen]

    return Table(str(path), [name for name, _ in found], fetch, note=note)


def _columns(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """Vectors by name: `s.field` in a struct, `M[0]` in a matrix and `M.T[0]` in a wide one."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _columns(f"{name}.{field}", inner)
    elif isinstance(value, list) and not all(map(np.isscalar, value)):
        for index, inner in enumerate(value):
            yield from _columns(f"{name}{{{index}}}", inner)
    elif isinstance(value, np.ndarray | np.number | list | int | float):
        array = np.atleast_1d(np.squeeze(value))
        if array.ndim == 1 and array.size:
            yield name, array
        elif array.ndim == 2 and array.size:
            if len(array) < array.shape[1]:
                name, array = f"{name}.T", array.T
            yield from ((f"{name}[{index}]", column) for index, column in enumerate(array.T))


def _inflated_size(path: Path, limit: int) -> int:
    """The size of a version 5 file's variables, counted only until it passes the limit."""
    content = memoryview(path.read_bytes())
    order = {b"IM": "<", b"MI": ">"}.get(bytes(content[_MAT_HEADER - 2 : _MAT_HEADER]))
    size, start = 0, _MAT_HEADER
    while order and start + 8 <= len(content) and size <= limit:
        tag, length = struct.unpack_from(f"{order}II", content, start)
        variable = content[start + 8 : start + 8 + length]
        start += 8 + length
        if tag != _MAT_COMPRESSED:
            size += len(variable)
            continue
        inflater = zlib.decompressobj()
        for offset in range(0, len(variable), 4096):
            size += len(inflater.decompress(variable[offset : offset + 4096]))
            if size > limit:
                break
    return size


def _hdf5_size(path: Path) -> int:
    """The size of a version 7.3 file's arrays, which must all be in the file itself."""
    import h5py

    with h5py.File(path) as file:
        links: dict[str, object] = {}
        file.visititems_links(links.__setitem__)
        if all(isinstance(link, h5py.HardLink) for link in links.values()):
            arrays = [item for name in links if isinstance(item := file[name], h5py.Dataset)]
            if not any(array.external or array.is_virtual for array in arrays):
                return sum(array.nbytes for array in arrays)
    raise DataError(f"{path} links to data elsewhere, and links are never followed.")
