"""Files of named arrays: .npz and HDF5."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lpvjax import progress
from lpvjax.files import check_size, parsing
from lpvjax.io.tables.cells import number
from lpvjax.io.tables.table import Column, Request, Table, as_text

_MARKS = ("_FillValue", "missing_value")  # both are compared with the values as they are stored
_SCALING = ("scale_factor", "add_offset")


def array_columns(path: Path, name: str, value: object, **more: Any) -> Iterator[Column]:
    """Vectors by name: `s.field` in a record, `M[0]` in a matrix and `M.T[0]` in a wide one."""
    array = np.atleast_1d(np.squeeze(np.asarray(value)))
    if array.dtype.names:
        for field in array.dtype.names:
            yield from array_columns(path, f"{name}.{field}", array[field], **more)
    elif array.ndim == 1 and array.size:
        yield Column.counted(path, name, array, **more)
    elif array.ndim == 2 and array.size:
        if len(array) < array.shape[1] and not more.get("clock"):
            name, array = f"{name}.T", array.T
        for index, column in enumerate(array.T):
            yield Column.counted(path, f"{name}[{index}]", column, **more)


def settings_of(path: Path, owner: str, attributes: Mapping[str, object]) -> Iterator[Column]:
    """Those attributes of a group or a channel that are single numbers."""
    for name, value in attributes.items():
        if (array := np.ravel(np.asarray(value))).size == 1 and array.dtype.kind in "iuf":
            yield Column.counted(path, f"{owner}/{name}".lstrip("/"), array)


def npz_table(path: Path) -> Table:
    columns, skipped = list[Column](), []
    with parsing(path, "an .npz file"), path.open("rb") as file:
        archive = np.load(file, allow_pickle=False)
        for name in archive:
            try:
                columns += array_columns(path, name, archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                skipped.append(name)
    note = f"The arrays {skipped} hold pickled objects, which are never loaded." if skipped else ""
    return Table.of(path, columns, note)


def hdf5_table(path: Path, request: Request) -> Table:
    """Each dataset under its path, as `run/speed`."""
    import h5py

    columns, settings, note = list[Column](), list[Column](), ""
    with parsing(path, "an HDF5 file"), h5py.File(path) as file:
        items, elsewhere = hdf5_items(path, file, request.limit)
        for name, item in {"": file, **items}.items():
            progress.tick()
            settings += settings_of(path, name, item.attrs)
            if "pandas_type" in item.attrs:
                note = "pandas wrote it: open it with pandas.read_hdf, and pass the frame."
            if isinstance(item, h5py.Dataset) and item.size:
                unit = as_text(item.attrs.get("units", item.attrs.get("unit", "")))
                is_integer = item.dtype.kind in "iu" and "scale_factor" not in item.attrs
                values = _unpacked(item)
                columns += array_columns(path, name, values, unit=unit, may_be_integers=is_integer)
    if elsewhere:
        note = f"{elsewhere} link to data elsewhere, and links are never followed."
    names = {column.name.rpartition("/")[2] for column in columns}
    settings = [one for one in settings if one.name.rpartition("/")[2] not in names]
    return Table.of(path, columns, note, settings=settings)


def hdf5_items(path: Path, file: Any, limit: int) -> tuple[dict[str, Any], list[str]]:
    """The groups and datasets in the file itself, and the names that lead out of it."""
    import h5py

    links: dict[str, object] = {}
    file.visititems_links(links.__setitem__)
    items = {name: file[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}
    arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
    check_size(path, sum(array.nbytes for array in arrays.values() if array.size), limit)
    elsewhere = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    elsewhere += [name for name, array in arrays.items() if array.external or array.is_virtual]
    return {name: item for name, item in items.items() if name not in elsewhere}, elsewhere


def _unpacked(dataset: Any) -> np.ndarray:
    """The values, by netCDF's convention for those that are missing or stored as integers."""
    values, attributes = np.asarray(dataset[()]), dataset.attrs
    if values.dtype.kind not in "iuf" or not any(key in attributes for key in _MARKS + _SCALING):
        return values
    scale = np.ravel(attributes.get("scale_factor", 1.0))[0]
    offset = np.ravel(attributes.get("add_offset", 0.0))[0]
    is_missing = np.zeros(values.shape, bool)
    for key in _MARKS:
        marks = np.ravel(attributes.get(key, []))
        if marks.dtype.kind not in "iuf":  # some writers give the number as text
            marks = np.array([number(mark, ".") for mark in marks], float)
        if values.dtype.kind == "f":  # -999.9 is another number in 32 bits than in 64
            with np.errstate(over="ignore"):
                marks = marks.astype(values.dtype)
        is_missing |= np.isin(values, marks)
    return np.where(is_missing, np.nan, values.astype(float) * scale + offset)
