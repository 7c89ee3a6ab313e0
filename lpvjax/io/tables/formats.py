"""Tell a file's format from its first bytes, and open it as a table within the size limit."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

from lpvjax.errors import DataError
from lpvjax.files import PathLike, check_input, check_size, parsing
from lpvjax.io.tables import tags
from lpvjax.io.tables.arrays import hdf5_table, npz_table
from lpvjax.io.tables.channels import mdf_table, tdms_table
from lpvjax.io.tables.frames import frame_table, parquet_table
from lpvjax.io.tables.matlab import mat_table
from lpvjax.io.tables.table import Request, Table
from lpvjax.io.tables.text import text_table
from lpvjax.io.tables.workbook import workbook_table

if TYPE_CHECKING:
    import pandas
    import polars

Source: TypeAlias = "PathLike | pandas.DataFrame | polars.DataFrame | polars.LazyFrame"

# Patterns for the start of a file. Each goes on to a byte that a text table cannot have there.
_READ: dict[bytes, Callable[[Path, Request], Table]] = {
    rb"MATLAB.{118}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)": mat_table,
    rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n": hdf5_table,
    rb"PAR1[\x00-\x08\x15\x16]": parquet_table,
    rb"(MDF     |UnFinMF )\d\.\d.{0,60}\x00": mdf_table,
    rb"TDSm.\x00": tdms_table,
}
_AS_CSV = "Export it as CSV"
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook or one with a password. Save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": f"an OpenDocument file. {_AS_CSV}",
    rb"\x93NUMPY": "a single NumPy array. Save it with numpy.savez",
    rb"# Created by Octave": "in Octave's own format. Save it with -v7",
    rb"\x80([\x02\x03][c}\]]|[\x04\x05]\x95)": f"a pickle, which is never loaded. {_AS_CSV}",
    rb"ARROW1\x00": "an Arrow or Feather file. Open it with pandas or polars, and pass the frame",
    rb"SQLite format 3\x00": "an SQLite database. Query it with pandas, and pass the frame",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file. Save it as netCDF-4, which is HDF5",
    rb"TDSh.\x00": "the index of a TDMS file. Give the .tdms file beside it",
    rb"RIFF.{4}WAVE": "a WAV file. Open it with scipy.io.wavfile, and pass the arrays to Data",
    rb"LOGG\x90\x00": "a BLF log of raw bus frames. Decode it to MDF or CSV",
    rb"#ROSBAG V": f"a ROS bag. {_AS_CSV}",
    rb"\x89MCAP": f"an MCAP recording. {_AS_CSV}",
    rb"ULog\x01": f"a ULog flight log. {_AS_CSV}",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard. Unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "a 7z, RAR or tar archive. Unpack it",
    rb"%PDF-\d": "a PDF document, not a table",
    rb"\x89PNG|\xff\xd8\xff": "a picture, not a table",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table[ >])": f"XML or HTML. {_AS_CSV}",
}
_JSON = "JSON. Open it with pandas.read_json, and pass the frame"


def open_table(source: Source, request: Request) -> Table:
    table = frame_table(source)
    table = table or _file_table(check_input(cast(PathLike, source), request.limit), request)
    return tags.arranged(table, request)


def _file_table(path: Path, request: Request) -> Table:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, read in _READ.items():
        if re.match(mark, start, re.DOTALL):
            return read(path, request)
    for mark, what in _UNREAD.items():
        if re.match(mark, start, re.DOTALL):
            raise DataError(f"{path} is {what}.")
    # A text table may start with a line of JSON, and version 4 of .mat has no mark at all.
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson") and start.lstrip()[:1] in b"[{":
        raise DataError(f"{path} is {_JSON}.")
    if start.startswith(b"PK\x03\x04"):
        return _archive_table(path, request)
    return (mat_table if path.suffix.lower() == ".mat" else text_table)(path, request)


def _archive_table(path: Path, request: Request) -> Table:
    with parsing(path, "an .xlsx or .npz file"), zipfile.ZipFile(path) as archive:
        # zipfile never unpacks more than a member's stated size, so that size can be trusted.
        check_size(path, sum(member.file_size for member in archive.infolist()), request.limit)
        members = archive.namelist()
    if "xl/workbook.bin" in members:
        raise DataError(f"{path} is a binary .xlsb workbook. Save it as .xlsx or CSV.")
    if any(name.startswith("xl/") for name in members):
        return workbook_table(path, request)
    if all(name.endswith(".npy") for name in members):
        return npz_table(path)
    raise DataError(f"{path} is an archive, but not .xlsx or .npz. Unpack it, or save as CSV.")
