"""Ctrl-C ends the command at any stage. Each test presses it at an event, not after a wait."""

import os
import subprocess
import sys

import places
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal")

ROOT = places.ROOT
SCRIPT = ["-c", "import sys; from _lpvjax_launcher import main; sys.exit(main())"]

# A finalizer is where Python prints a KeyboardInterrupt and carries on.
PRESS = """
import os, signal, sys
signal.signal(signal.SIGINT, {handler})

class Press:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def hook(event, arguments):
    if event == {event!r} and {text!r} in str(arguments[0]):
        Press()

sys.addaudithook(hook)
"""


def pressed(folder, event, text, *command, handler="signal.default_int_handler"):
    (folder / "site").mkdir()
    code = PRESS.format(event=event, text=text, handler=handler)
    (folder / "site" / "sitecustomize.py").write_text(code)
    paths = {"PYTHONPATH": os.pathsep.join([str(folder / "site"), str(ROOT)])}
    options = {"cwd": folder, "env": os.environ | paths, "capture_output": True, "text": True}
    run = subprocess.run([sys.executable, *command], **options)
    return run.returncode, run.stderr


@pytest.mark.parametrize("start", [SCRIPT, ["-m", "lpvjax"], ["-B", "-mlpvjax"]])
def test_while_jax_is_imported(tmp_path, start):
    assert pressed(tmp_path, "import", "jax._src", *start, "demo") == (130, "lpvjax: interrupted\n")


def test_while_a_file_is_written(tmp_path):
    model = ROOT / "tests" / "samples" / "model_v2.json"
    (tmp_path / "out.mat").write_text("earlier")
    status, err = pressed(
        tmp_path, "os.rename", ".lpvjax-", *SCRIPT, "export", model, "-o", "out.mat"
    )
    assert (status, err) == (130, "lpvjax: interrupted\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.mat", "site"]
    assert (tmp_path / "out.mat").read_text() == "earlier"


def test_a_background_job_goes_on(tmp_path):
    command = [*SCRIPT, "--version"]
    assert pressed(tmp_path, "import", "metadata", *command, handler="signal.SIG_IGN") == (0, "")


def test_another_program_that_imports_the_library_keeps_its_interrupt(tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "__init__.py").write_text("import lpvjax")
    check = "import signal; assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    (tmp_path / "other" / "__main__.py").write_text(check)
    assert pressed(tmp_path, "never", "", "-m", "other", "lpvjax") == (0, "")
