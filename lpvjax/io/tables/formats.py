"""Tell a file's format from its first bytes, and open it as a table within the size limit."""

import bz2
import gzip
import lzma
import sys
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from lpvjax.errors import DataError
from lpvjax.files import PathLike, check_input, check_size, parsing
from lpvjax.io.tables.arrays import frame_table, mat_table, npz_table
from lpvjax.io.tables.table import Key, Table
from lpvjax.io.tables.text import text_table
from lpvjax.io.tables.workbook import workbook_table

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "PathLike | pandas.DataFrame"

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook or one with a password. Save it as .xlsx or CSV",
    b"\x93NUMPY": "a single NumPy array. Save it with numpy.savez",
    b"\x89HDF": "an HDF5 file, but not MATLAB's. In Octave, save with -v7",
    b"# Created by Octave": "in Octave's own format. Save it with -v7",
    b"PAR1": "a Parquet file. Open it with pandas, and pass the frame",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save it as CSV or .npz",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save it as CSV or .npz",
}


def open_table(
    source: Source,
    *,
    wanted: Sequence[Key],
    sheet: Key | None,
    header: int | None,
    delimiter: str | None,
    encoding: str | None,
    limit: int,
) -> Table:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        return frame_table(source)
    path = check_input(source, limit)
    with path.open("rb") as file:
        start = file.read(128)
    for mark, what in _UNREAD.items():
        if start.startswith(mark):
            raise DataError(f"{path} is {what}.")
    if start.startswith(b"PK\x03\x04"):
        members = _members(path, limit)
        if any(name.startswith("xl/") for name in members):
            return workbook_table(path, wanted=wanted, sheet=sheet, header=header, limit=limit)
        if all(name.endswith(".npy") for name in members):
            return npz_table(path)
        raise DataError(f"{path} is an archive, but not .xlsx or .npz. Unpack it, or save as CSV.")
    if path.suffix.lower() == ".mat" or (start[:6] == b"MATLAB" and start[126:] in (b"IM", b"MI")):
        return mat_table(path, limit)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
    blocks = []
    with parsing(path, "a text table"), opener(path, "rb") as file:
        while block := file.read(1 << 20):
            blocks.append(block)
            check_size(path, file.tell(), limit)
    content = b"".join(blocks)
    return text_table(
        str(path), content, wanted=wanted, encoding=encoding, delimiter=delimiter, header=header
    )


def _members(path: Path, limit: int) -> list[str]:
    """zipfile never unpacks more than a member's stated size, so that size can be trusted."""
    with parsing(path, "an .xlsx or .npz file"), zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), limit)
        return archive.namelist()
