"""C sources as a shared library for this platform."""

import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from lpvjax.errors import LPVError

_USUAL = ("cc", "gcc", "clang")
_ADVICE = "Name a compiler that takes gcc's options in the environment variable CC."


def fmi_platform() -> tuple[str, str]:
    """The folder of this platform's binary in an FMU, and the ending of its file."""
    systems = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}
    system, suffix = systems.get(sys.platform, ("linux", ".so"))
    return f"{system}{8 * struct.calcsize('P')}", suffix


def shared_library(sources: Mapping[str, str]) -> bytes | None:
    """None if there is no compiler."""
    command = _command()
    if command is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        library = Path(folder, f"library{fmi_platform()[1]}")
        files = [name for name in sources if name.endswith(".c")]
        options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-o", library.name]
        try:
            run = subprocess.run(
                [*command, *options, *files, "-lm"], cwd=folder, capture_output=True, check=False
            )
        except OSError as error:
            raise LPVError(f"{command[0]} cannot be run: {error.strerror}. {_ADVICE}") from error
        if run.returncode or not library.exists():
            said = run.stderr.decode(errors="replace").strip()
            raise LPVError(f"{command[0]} made no library. {_ADVICE}\n{said}".strip())
        return library.read_bytes()


def _command() -> list[str] | None:
    chosen = os.environ.get("CC", "").strip()
    if not chosen:
        return next(([os.path.abspath(path)] for path in map(shutil.which, _USUAL) if path), None)
    try:
        program, *options = [chosen] if shutil.which(chosen) else shlex.split(chosen)
    except ValueError as error:
        raise LPVError(f"CC is {chosen!r}, which is no command: {error}. {_ADVICE}") from error
    if not (path := shutil.which(program)):
        raise LPVError(f"The compiler {program!r} that CC names was not found. {_ADVICE}")
    return [os.path.abspath(path), *options]
