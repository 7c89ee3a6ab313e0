"""Run a command: its result goes to standard output, and all else to standard error."""

import contextlib
import io
import os
import sys
import warnings
from argparse import Namespace

import jax

from lpvjax.cache import keep_compiled_code
from lpvjax.cli import commands, documents
from lpvjax.errors import LPVError, LPVWarning
from lpvjax.spelling import as_flags


def run(arguments: Namespace) -> int:
    """The exit status: 0 if the work was done, however good the model, and 1 if not all was."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    doubts: list[str] = []
    arguments.warnings = doubts  # a report lists those that came before it

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in doubts:
            doubts.append(str(message))
            print(f"lpvjax: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=LPVWarning), as_flags():
        warnings.showwarning = show
        _use_cache(not arguments.no_cache)
        try:
            text, document = getattr(commands, arguments.command)(arguments)
            status = int(bool(document.get("failed")))
        except (LPVError, MemoryError) as error:
            message = str(error) or "There is not enough memory."
            print(f"lpvjax: error: {message}", file=sys.stderr)
            text, document, status = "", {"error": message}, 1
    if arguments.json:
        text = documents.as_json(document | {"warnings": doubts})
    try:
        print(text, end="\n" if text else "", flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would flush again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def _use_cache(wanted: bool) -> None:
    """A folder that cannot be written is no reason to stop."""
    jax.config.update("jax_enable_compilation_cache", False)
    if wanted:
        with contextlib.suppress(LPVError):
            keep_compiled_code()
