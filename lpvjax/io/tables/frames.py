"""Tables that are columns already: pandas and polars frames, and Parquet files."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lpvjax.extras import optional_import
from lpvjax.files import check_size, parsing
from lpvjax.io.tables.table import Column, Request, Table

if TYPE_CHECKING:
    import pandas
    import polars

_FRAME = "The frame"


def frame_table(source: object) -> Table | None:
    """None if the source is no frame. It cannot be one of a library that was never imported."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(source, pandas.DataFrame):
        return _pandas_table(source)
    if polars and isinstance(source, polars.DataFrame | polars.LazyFrame):
        return _polars_table(source.lazy().collect())
    return None


def parquet_table(path: Path, request: Request) -> Table:
    parquet = optional_import("pyarrow.parquet", "parquet", f"Reading {path} needs pyarrow")
    with parsing(path, "a Parquet file"), parquet.ParquetFile(path) as file:
        names, length = file.schema_arrow.names, file.metadata.num_rows
        kinds = [str(kind) for kind in file.schema_arrow.types]
    # This is the name under which pandas saves an index that has none.
    shown = ["index" if name == "__index_level_0__" else name for name in names]

    def fetch(positions: Sequence[int]) -> list[Column]:
        check_size(path, 8 * length * len(positions), request.limit)
        with parsing(path, "a Parquet file"), parquet.ParquetFile(path) as file:
            read = (file.read([names[at]])[names[at]].to_pandas() for at in positions)
            return [
                Column.counted(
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
