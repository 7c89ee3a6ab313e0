"""Tables that are columns already: frames, Parquet, .npz and HDF5."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import optional_import
from lpvjax.core.files import check_size, parsing
from lpvjax.io.tables.cells import number
from lpvjax.io.tables.table import Column, Request, Table, as_text

if TYPE_CHECKING:
    import pandas
    import polars

_FRAME = "The frame"


def frame_table(source: object) -> Table | None:
    """None if the source is no frame. It cannot be one of a library that was never imported."""
    pandas = sys.modules.get("pandas")
    polars = sys.modules.get("polars")
    if pandas and isinstance(source, pandas.DataFrame):
        return _pandas_table(source)
    if polars and isinstance(source, polars.DataFrame | polars.LazyFrame):
        return _polars_table(source.lazy().collect())
    return None


def parquet_table(path: Path, request: Request) -> Table:
    parquet = optional_import("pyarrow.parquet", "parquet", f"Reading {path} needs pyarrow")
    with parsing(path, "a Parquet file"), parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        length = file.metadata.num_rows
        kinds = [str(kind) for kind in file.schema_arrow.types]
    # This is the name under which pandas saves an index that has none.
    shown = ["index" if name == "__index_level_0__" else name for name in names]

    def fetch(positions: Sequence[int]) -> list[Column]:
        check_size(path, 8 * length * len(positions), request.limit)
        with parsing(path, "a Parquet file"), parquet.ParquetFile(path) as file:
            read = (file.read([names[at]])[names[at]].to_pandas() for at in positions)
            return [
                Column.with_row_numbers(
                    path, shown[at], series_cells(series), may_be_integers="int" in kinds[at]
                )
                for at, series in zip(positions, read, strict=True)
            ]

    texts = [at for at, kind in enumerate(kinds) if "string" in kind]
    return Table(str(path), shown, fetch, texts=texts)


def series_cells(series: "pandas.Series") -> np.ndarray:
    """Numbers and dates as NumPy's own, and anything else as objects with None where missing."""
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    if getattr(series.dtype, "tz", None):
        return series.dt.tz_convert(None).to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return series.astype(object).where(series.notna(), None).to_numpy()


def _pandas_table(frame: "pandas.DataFrame") -> Table:
    """The frame's columns and then its index, which often holds the time."""
    series = [frame.iloc[:, position] for position in range(frame.shape[1])]
    series.append(frame.index.to_series())
    names = [*map(str, frame.columns), str(frame.index.name or "index")]
    if names[-1] in names[:-1]:
        names.pop()

    def fetch(positions: Sequence[int]) -> list[Column]:
        return list(map(column, positions))

    def column(at: int) -> Column:
        cells = series_cells(series[at])
        is_integer = series[at].dtype.kind in "biu"
        return Column(_FRAME, names[at], cells, frame.index, may_be_integers=is_integer)

    texts = [at for at in range(len(names)) if series[at].dtype.kind in "OSU"]
    return Table(_FRAME, names, fetch, texts=texts)


def _polars_table(frame: "polars.DataFrame") -> Table:
    def fetch(positions: Sequence[int]) -> list[Column]:
        return [column(frame.to_series(at)) for at in positions]

    def column(series: "polars.Series") -> Column:
        is_integer = series.dtype.is_integer()
        rows = range(len(frame))
        return Column(_FRAME, series.name, series.to_numpy(), rows, may_be_integers=is_integer)

    texts = [at for at, kind in enumerate(frame.dtypes) if kind.to_python() is str]
    return Table(_FRAME, frame.columns, fetch, texts=texts)


_MARKS = ("_FillValue", "missing_value")  # both are compared with the values as they are stored
_SCALING = ("scale_factor", "add_offset")


def array_columns(path: Path, name: str, value: object, **more: Any) -> Iterator[Column]:
    """Vectors by name: `s.field` in a record, `M[0]` in a matrix and `M.T[0]` in a wide one."""
    array = np.atleast_1d(np.squeeze(np.asarray(value)))
    if array.dtype.names:
        for field in array.dtype.names:
            yield from array_columns(path, f"{name}.{field}", array[field], **more)
    elif array.ndim == 1 and array.size:
        yield Column.with_row_numbers(path, name, array, **more)
    elif array.ndim == 2 and array.size:
        if len(array) < array.shape[1] and not more.get("clock"):
            name = f"{name}.T"
            array = array.T
        for index, column in enumerate(array.T):
            yield Column.with_row_numbers(path, f"{name}[{index}]", column, **more)


def settings_of(path: Path, owner: str, attributes: Mapping[str, object]) -> Iterator[Column]:
    """Those attributes of a group or a channel that are single numbers."""
    for name, value in attributes.items():
        array = np.ravel(np.asarray(value))
        if array.size == 1 and array.dtype.kind in "iuf":
            yield Column.with_row_numbers(path, f"{owner}/{name}".lstrip("/"), array)


def npz_table(path: Path) -> Table:
    columns = list[Column]()
    skipped = []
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

    columns = list[Column]()
    settings = list[Column]()
    note = ""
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
                values = _unpack(item)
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


def _unpack(dataset: Any) -> np.ndarray:
    """The values, by netCDF's convention for those that are missing or stored as integers."""
    values = np.asarray(dataset[()])
    attributes = dataset.attrs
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
