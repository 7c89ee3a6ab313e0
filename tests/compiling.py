"""gcc, with every warning an error."""

import shutil
import subprocess

import pytest

STRICT = [
    *("-std=c99", "-O2", "-Werror", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow"),
    *("-Wdouble-promotion", "-Wmissing-prototypes", "-Wcast-qual", "-Wvla"),
]

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is absent")


def tool(folder, *command):
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout
