"""C sources as a shared library for the platform that a compiler targets."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from lpvjax.errors import LPVError

_USUAL = ("cc", "gcc", "clang")
_SYSTEMS = {"win": "mingw|windows|cygwin|msys", "darwin": "darwin|apple", "linux": "linux"}
_ADVICE = "Name a compiler that takes gcc's options in the environment variable CC."


class Library(NamedTuple):
    folder: str  # of its platform in an FMU
    suffix: str
    content: bytes


def is_chosen() -> bool:
    """Whether the user has named a compiler."""
    return bool(os.environ.get("CC", "").strip())


def shared_library(sources: Mapping[str, str], definition: str) -> Library:
    """For the compiler's own target, with this macro defined."""
    command = _command()
    target = _run([*command, "-dumpmachine"]).stdout.decode(errors="replace").lower()
    system = next((name for name, words in _SYSTEMS.items() if re.search(words, target)), None)
    is_32_bits = "-m32" in command or bool(re.match(r"i\d86|arm(?!64)", target))
    if system is None:
        system = {"win32": "win", "darwin": "darwin"}.get(sys.platform, "linux")
        is_32_bits = is_32_bits or sys.maxsize < 2**32
    suffix = {"win": ".dll", "darwin": ".dylib", "linux": ".so"}[system]
    options = ["-std=c99", "-O2", "-shared", f"-D{definition}", "-o", f"library{suffix}"]
    options += [name for name in sources if name.endswith(".c")]
    if system != "win":
        options += ["-fPIC", "-fvisibility=hidden", "-lm"]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        run = _run([*command, *options], folder)
        library = Path(folder, f"library{suffix}")
        if run.returncode or not library.exists():
            said = run.stderr.decode(errors="replace").strip()
            raise LPVError(f"{command[0]} made no library. {_ADVICE}\n{said}".strip())
        return Library(f"{system}{32 if is_32_bits else 64}", suffix, library.read_bytes())


def _run(command: list[str], folder: str | None = None) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, check=False)
    except OSError as error:
        raise LPVError(f"{command[0]} cannot be run: {error.strerror}. {_ADVICE}") from error


def _command() -> list[str]:
    if not is_chosen():
        for found in filter(None, map(shutil.which, _USUAL)):
            return [os.path.abspath(found)]
        raise LPVError(f"No C compiler was found: install gcc or clang. {_ADVICE}")
    chosen = os.environ["CC"].strip()
    # On Windows a backslash parts folders, and escapes nothing.
    escaped = chosen.replace("\\", "\\\\") if sys.platform == "win32" else chosen
    try:
        program, *options = [chosen] if shutil.which(chosen) else shlex.split(escaped)
    except ValueError as error:
        raise LPVError(f"CC is {chosen!r}, which is no command: {error}. {_ADVICE}") from error
    path = shutil.which(program)
    if not path:
        raise LPVError(f"The compiler {program!r} that CC names was not found. {_ADVICE}")
    return [os.path.abspath(path), *options]
