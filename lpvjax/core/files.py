"""Paths: checks before any work is done, a size limit, and writes that are whole or not at all."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from lpvjax.core.errors import DataError, LPVError

PathLike = str | os.PathLike[str]

SIZE_LIMIT = 250_000_000  # bytes, after unpacking

_drafts: set[Path] = set()


def check_input(path: PathLike, limit: int = SIZE_LIMIT) -> Path:
    """The path of a file that exists, holds something and is within the size limit."""
    path = _as_path(path)
    with _system_errors("read", path):
        if not path.exists():
            raise DataError(f"{path} does not exist.")
        if not path.is_file():
            raise DataError(f"{path} is a folder or a device, not a file.")
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
    if size == 0:
        raise DataError(f"{path} is empty.")
    check_size(path, size, limit)
    return path


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"{path} is too large: its contents pass the size limit of {limit / 1e6:g} MB. "
            "Save only the part you need, or raise max_bytes."
        )


@contextlib.contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Report a parser's failure as bad input: on a damaged file they raise almost anything."""
    try:
        yield
    except (LPVError, Warning):
        raise
    except Exception as error:
        raise DataError(f"{path} is damaged or is not {kind}: {error}") from error


def check_output(path: PathLike, *, keep: Iterable[PathLike] = ()) -> Path:
    """The path of a file that can be written, and that is none of the files in `keep`."""
    path = _as_path(path)
    with _system_errors("write", path):
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {path}: the folder {target.parent} does not exist.")
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write {path}: it is a folder or a device, not a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise DataError(f"Cannot write {path}: it is read-only.")
        for other in map(_as_path, keep):
            both_exist = target.exists() and other.exists()
            if target.samefile(other) if both_exist else target == other.resolve():
                raise DataError(f"Writing {path} would overwrite {other}. Choose another name.")
        tempfile.TemporaryFile(dir=target.parent).close()
    return path


def make_folder(path: PathLike) -> Path:
    """The path of a folder, which is made if it is missing."""
    path = _as_path(path)
    with _system_errors("make the folder", path):
        path.mkdir(parents=True, exist_ok=True)
    return path


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write the whole of `content`, text as UTF-8, or leave what was at `path` untouched."""
    write_together({path: content})


def write_together(contents: Mapping[Any, str | bytes]) -> None:
    """The same for several files, by their paths: all of them are written, or none."""
    with contextlib.ExitStack() as drafts, contextlib.ExitStack() as undoing:
        moves = []
        for path, content in contents.items():
            path = check_output(path)
            moves.append((path, drafts.enter_context(_draft(path, content))))
        for path, draft in moves:
            target = path.resolve()
            with _system_errors("write", path):
                if not target.exists():
                    undoing.callback(target.unlink, missing_ok=True)
                elif draft != moves[-1][1]:
                    former = drafts.enter_context(_draft(path, target.read_bytes()))
                    undoing.callback(former.replace, target)
                draft.replace(target)
        undoing.pop_all()


@contextlib.contextmanager
def _draft(path: Path, content: str | bytes) -> Iterator[Path]:
    """A whole file beside the target. It is removed at the end, if it is still there."""
    target = path.resolve()
    draft = target.with_name(f".lpvjax-{uuid.uuid4().hex}.tmp")
    _drafts.add(draft)
    try:
        with _system_errors("write", path):
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def discard_drafts() -> None:
    """Remove what is half written, for a process that is about to end without unwinding."""
    for draft in list(_drafts):
        draft.unlink(missing_ok=True)


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def _system_errors(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot {verb} {path}: {error.strerror or error}.") from error
