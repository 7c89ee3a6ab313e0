"""Compiled code kept on disk, so that only the first run of a given size waits for it."""

import atexit
import contextlib
import os
import tempfile
import time
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from lpvjax.data.checks import as_count
from lpvjax.errors import DataError

_MOST_BYTES = 2**29
_ENTRIES = "*-" + "[0-9a-f]" * 64 + "-cache"


def keep_compiled_code(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int | None = None
) -> Path:
    """Keep compiled programs on disk, so that later processes start at full speed.

    This turns on JAX's persistent cache, for all programs of this process. The folder may be
    deleted at any time.

    Args:
        folder: where. By default `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder.
        max_bytes: the size to which the cache is cut back, now and at exit, by dropping what was
            used longest ago. It is 512 MB by default, but a folder that the environment names
            may be another program's too, and by default has no limit.

    Returns:
        The folder.

    Raises:
        DataError: if the folder cannot be written.

    Example:
        >>> lpv.keep_compiled_code("compiled", max_bytes=10**8).is_dir()
        True
    """
    import platformdirs

    shared = None if folder else os.environ.get("JAX_COMPILATION_CACHE_DIR")
    path = Path(folder or shared or platformdirs.user_cache_dir("lpvjax")).expanduser().absolute()
    limit = _MOST_BYTES if max_bytes is None else as_count("max_bytes", max_bytes, least=0)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise DataError(f"Compiled code cannot be kept in {path}: {error.strerror}.") from error

    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # A fit is many small programs, each of which JAX would think too quick to keep.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    reset_cache()  # JAX reads its settings at the first compilation only
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    _drop_damaged(path)
    atexit.unregister(_cut_back)
    if max_bytes is not None or not shared:
        _cut_back(path, limit)
        atexit.register(_cut_back, path, limit)
    return path


def _drop_damaged(folder: Path) -> None:
    """JAX never writes an entry again. Only those written since the last look are read."""
    mark = folder / "lpvjax-checked"
    # JAX has no public way to read an entry. Without this one, a damaged entry merely stays.
    with contextlib.suppress(ImportError, OSError):
        from jax._src.compilation_cache import decompress_executable

        since = mark.stat().st_mtime if mark.exists() else 0.0
        now = time.time() - 2  # file times can be coarse
        for path in folder.glob(_ENTRIES):
            if path.stat().st_mtime >= since:
                try:
                    decompress_executable(path.read_bytes())
                except Exception:  # each compressor has errors of its own
                    path.unlink()
        mark.touch()
        os.utime(mark, (now, now))


def _cut_back(folder: Path, limit: int) -> None:
    """JAX's own limit takes a lock and lists the folder at every write, and needs `filelock`."""
    with contextlib.suppress(OSError):  # another process is doing the same
        entries = {path: path.stat() for path in folder.glob(_ENTRIES)}
        total = sum(entry.st_size for entry in entries.values())
        for path in sorted(entries, key=lambda path: entries[path].st_atime):
            if total <= limit:
                break
            path.unlink()
            total -= entries[path].st_size
