"""Compiled code kept on disk, so that only the first run of a given size waits for it."""

import os
import tempfile
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from lpvjax.core.checks import as_count
from lpvjax.core.errors import DataError

# JAX lists the whole folder at each write, so a larger one would slow the first fit of each size.
_MOST_BYTES = 2**27


def keep_compiled_code(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int | None = None
) -> Path | str:
    """Keep compiled programs on disk, so that later processes start at full speed.

    This turns on JAX's persistent cache, for all programs of this process. The folder may be
    deleted at any time.

    Args:
        folder: where. By default `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder.
        max_bytes: JAX's limit on its size, beyond which it drops what was used longest ago. That is
            128 MB for the user's cache folder. Any other may be another program's too, and by
            default has no limit of ours.

    Returns:
        The folder; or the URL, if it is one.

    Raises:
        DataError: if the folder cannot be written.

    Example:
        >>> lpv.keep_compiled_code("compiled", max_bytes=10**8).is_dir()
        True
    """
    import platformdirs

    named = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    limit = None if named else _MOST_BYTES
    if max_bytes is not None:
        limit = as_count("max_bytes", max_bytes, least=0)
    place = os.fspath(named or Path(platformdirs.user_cache_dir("lpvjax"), "programs"))
    kept = place if "://" in place else _writable(Path(place).expanduser().absolute())

    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(kept))
    if limit is not None:
        jax.config.update("jax_compilation_cache_max_size", limit)
    # A fit is many small programs, each of which JAX would think too quick to keep.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    reset_cache()  # JAX reads its settings at the first compilation only
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return kept


def _writable(folder: Path) -> Path:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Compiled code cannot be kept in {folder}: {error.strerror}.") from error
    return folder
