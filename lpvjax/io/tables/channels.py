"""Measurement files, in which a channel has a time of its own: MDF and TDMS."""

import collections
import contextlib
import io
import re
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import DataError, optional_import, warn
from lpvjax.core.files import check_size, parsing
from lpvjax.io.tables.arrays import settings_of
from lpvjax.io.tables.table import Column, Request, Table

_TIME = 1  # among what MDF's groups may be sampled by, beside angle and distance
_FLAGS = slice(60, 62)  # the bytes that say what a logger left unfinished
_LAST_BLOCKS = 0b10100  # among those flags: the length of the last data block, and the last list
_NO_VALUE = re.compile(
    rb"(?i)(^|[^a-z])(sna|n/?a|snv|not.?(available|valid)|unavailable|invalid|error)($|[^a-z])"
)
_CHAINED_LIST = re.compile(rb"##DL\0{4}.{16}(?!\0{8})", re.DOTALL)


def mdf_table(path: Path, request: Request) -> Table:
    """Channels by their name, or as `group2/name` where several groups have that name."""
    asammdf = optional_import("asammdf", "mdf", f"Reading {path} needs asammdf")
    with _open_mdf(asammdf, path) as file:
        lengths = [group.channel_group.cycles_nr for group in file.groups]
        channels = {
            (group, index): channel
            for group, length in enumerate(lengths)
            for index, channel in enumerate(file.groups[group].channels if length else ())
        }
        masters = dict(file.masters_db)
    if not channels:
        raise DataError(f"{path} holds no samples.")
    counts = collections.Counter(channel.name for channel in channels.values())
    names = {
        place: channel.name if counts[channel.name] == 1 else f"group{place[0]}/{channel.name}"
        for place, channel in channels.items()
    }

    def column(place: tuple[int, int], signal: Any) -> Column:
        cells, is_missing = _physical(signal)
        is_integer = cells.dtype.kind in "biu"
        if is_missing.any():
            cells = np.where(is_missing, np.nan, cells)
        master = place[0], masters.get(place[0], -1)
        clock = None
        if master in channels and getattr(channels[master], "sync_type", _TIME) == _TIME:
            clock = Column.with_row_numbers(path, names[master], signal.timestamps, unit="s")
        return Column.with_row_numbers(
            path, names[place], cells, unit=signal.unit, clock=clock, may_be_integers=is_integer
        )

    def fetch(positions: Sequence[int]) -> list[Column]:
        places = [list(channels)[at] for at in positions]
        check_size(path, sum(8 * lengths[group] for group, _ in places), request.limit)
        with _open_mdf(asammdf, path) as file:
            wanted = [(None, *place) for place in places]
            signals = file.select(wanted, raw=True)
            return list(map(column, places, signals))

    return Table(str(path), list(names.values()), fetch)


def _physical(signal: Any) -> tuple[np.ndarray, np.ndarray]:
    """A raw channel's values, and which of them are missing.

    A code with a text is no value of a channel that has a scale. In one that has only texts, as a
    gear has, the codes are the values, unless their text says that there is none.
    """
    raw = signal.samples
    conversion = signal.conversion
    values = (
        raw if conversion is None else conversion.convert(raw, ignore_value2text_conversions=True)
    )
    is_missing = np.zeros(len(raw), dtype=bool)
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        return values, is_missing
    if signal.invalidation_bits is not None:
        is_missing |= np.asarray(signal.invalidation_bits)
    meanings = list(getattr(conversion, "referenced_blocks", {}).values())
    if any(isinstance(meaning, bytes) for meaning in meanings):
        has_scale = any(hasattr(meaning, "convert") for meaning in meanings)
        codes, which = np.unique(raw, return_inverse=True)
        is_no_value = [
            isinstance(text, bytes) and (has_scale or bool(_NO_VALUE.search(text)))
            for text in conversion.convert(codes, as_object=True)
        ]
        is_missing |= np.array(is_no_value)[which]
    return values, is_missing


@contextlib.contextmanager
def _open_mdf(asammdf: ModuleType, path: Path) -> Iterator[Any]:
    with parsing(path, "an MDF file"), _mdf_stream(path) as stream:
        try:
            file = asammdf.MDF(stream)
        except Exception as error:
            # The half-made reader holds a temporary file, and its destructor prints a traceback.
            for frame, _ in traceback.walk_tb(error.__traceback__):
                reader = frame.f_locals.get("self")
                if "_tempfile" in getattr(reader, "__dict__", ()):
                    vars(reader)["_tempfile"].close()
                    vars(reader)["_closed"] = True
            raise
        with file:
            yield file


def _mdf_stream(path: Path) -> BinaryIO:
    """asammdf finalizes a file by writing to it, so an unfinalized one is copied to memory."""
    with path.open("rb") as file:
        flags = int.from_bytes(file.read(_FLAGS.stop)[_FLAGS], "little")
    if not flags:
        return path.open("rb")
    content = path.read_bytes()
    # asammdf 8.8 never returns from such a file.
    if flags & _LAST_BLOCKS and _CHAINED_LIST.search(content):
        raise DataError(
            f"{path} is an unfinalized MDF file with chained lists of data. "
            "Finalize a copy with the logger's own tool."
        )
    return io.BytesIO(content)


def tdms_table(path: Path, request: Request) -> Table:
    """Channels as `group/name`. A waveform has its time, and any other channel has none."""
    import nptdms

    columns = list[Column]()
    settings = list[Column]()
    with parsing(path, "a TDMS file"), path.open("rb") as stream:
        file = nptdms.TdmsFile.read_metadata(stream)
        channels = [one for group in file.groups() for one in group.channels() if len(one)]
        starts = [one.properties.get("wf_start_time") for one in channels]
        for owner in (file, *file.groups()):
            settings += settings_of(path, getattr(owner, "name", ""), owner.properties)
    if not channels:
        raise DataError(f"{path} is damaged, or holds no samples.")
    if file.file_status.incomplete_final_segment:
        warn(f"{path} ends in the middle of its samples, so the last of them are lost.")
    names = [f"{channel.group_name}/{channel.name}" for channel in channels]

    def fetch(positions: Sequence[int]) -> list[Column]:
        check_size(path, sum(8 * len(channels[at]) for at in positions), request.limit)
        origin = min((starts[at] for at in positions if starts[at] is not None), default=None)
        with parsing(path, "a TDMS file"), path.open("rb") as stream:
            file = nptdms.TdmsFile.open(stream)
            for at in positions:
                progress.tick()
                channel = file[channels[at].group_name][channels[at].name]
                late = 0 if starts[at] is None else (starts[at] - origin) / np.timedelta64(1, "s")
                unit = str(channel.properties.get("unit_string", ""))
                clock = _waveform_time(path, channel, late)
                columns.append(
                    Column.with_row_numbers(path, names[at], channel[:], unit=unit, clock=clock)
                )
        return columns

    return Table(str(path), names, fetch, settings=settings)


def _waveform_time(path: Path, channel: Any, late: float) -> Column | None:
    properties = channel.properties
    step = properties.get("wf_increment")
    if not step:
        return None
    time = late + properties.get("wf_start_offset", 0.0) + step * np.arange(len(channel))
    unit = str(properties.get("wf_xunit_string", "s"))
    return Column.with_row_numbers(path, f"the time of {channel.name}", time, unit=unit)
