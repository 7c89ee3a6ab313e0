"""Advice names an option as its reader would type it: in Python, or on the command line."""

import contextlib
import contextvars
import json
from collections.abc import Iterator, Mapping

_is_command_line = contextvars.ContextVar("is_command_line", default=False)


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    token = _is_command_line.set(True)
    try:
        yield
    finally:
        _is_command_line.reset(token)


def either(python: str, command_line: str) -> str:
    return command_line if _is_command_line.get() else python


def named(name: str) -> str:
    """An option without a value."""
    return either(name, "--" + name.replace("_", "-"))


def option(name: str, value: object) -> str:
    """Such as delay="auto", or --delay auto."""
    if not _is_command_line.get():
        return f"{name}={json.dumps(value) if isinstance(value, str | Mapping) else value}"
    if isinstance(value, bool):
        return named(name if value else f"no_{name}")
    if isinstance(value, Mapping):
        value = tuple(f"{key}={rule}" for key, rule in value.items())
    return f"{named(name)} {','.join(map(str, value)) if isinstance(value, tuple) else value}"
