"""What lpvjax raises and warns of, and how its messages name an option or an extra."""

import contextlib
import contextvars
import importlib
import json
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from types import ModuleType

# equinox wraps methods, and jaxtyping's import hook wraps every function.
_INTERNAL = ("lpvjax", "equinox", "jaxtyping")

_filters_lock = threading.RLock()
_is_quiet = contextvars.ContextVar("is_quiet", default=False)


class LPVError(Exception):
    """The base of every error that lpvjax raises on purpose.

    Example:
        >>> try:
        ...     lpv.load("missing.json")
        ... except lpv.LPVError as error:
        ...     print(error)
        missing.json does not exist.
    """


class DataError(LPVError, ValueError):
    """A signal, a matrix or an option is not usable as given.

    Example:
        >>> lpv.Data(u=[1, 2], y=[1, 2, 3])
        Traceback (most recent call last):
        lpvjax.core.errors.DataError: The signals have unequal lengths: u has 2, y has 3 samples.
    """


class FitError(LPVError):
    """The input was well formed, but no usable model came of it.

    Example:
        >>> lpv.train(np.zeros(1), lambda gain, _: (1 / gain).sum(), None)
        Traceback (most recent call last):
        lpvjax.core.errors.FitError: The loss is inf at the start. ...
    """


class LPVWarning(UserWarning):
    """The result is usable, but there is a reason to doubt it.

    Example:
        >>> import warnings
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]], p_range=[[-1], [1]])
        >>> with warnings.catch_warnings(action="error", category=lpv.LPVWarning):
        ...     model.simulate(u=[1, 1], p=[0, 2])
        Traceback (most recent call last):
        lpvjax.core.errors.LPVWarning: p1 spans [0, 2], outside the range [-1, 1] ...
    """


def warn(message: str) -> None:
    """Raise an `LPVWarning` at the user's line, past our own frames and their wrappers."""
    if _is_quiet.get():
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, LPVWarning, stacklevel=level)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without our own warnings, in this thread alone."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


@contextlib.contextmanager
def ignoring_library_warnings() -> Iterator[None]:
    """Those that a library raises at its own lines or at ours. An `LPVWarning` is at the user's.

    The filters are the whole process's, so our threads take turns at changing them.
    """
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", module=r"(lpvjax|cvxpy|matio|matplotlib|openpyxl|scipy)\."
        )
        yield


def optional_import(module: str, extra: str, need: str) -> ModuleType:
    """If it is missing, the error states the `need`, and the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(f"{need}. Run: pip install 'lpvjax[{extra}]'") from error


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


def option_name(name: str) -> str:
    """An option without a value."""
    return either(name, "--" + name.replace("_", "-"))


def option(name: str, value: object) -> str:
    """Such as delay="auto", or --delay auto."""
    if not _is_command_line.get():
        return f"{name}={json.dumps(value) if isinstance(value, str | Mapping) else value}"
    if isinstance(value, bool):
        return option_name(name if value else f"no_{name}")
    if isinstance(value, Mapping):
        value = tuple(f"{key}={rule}" for key, rule in value.items())
    return f"{option_name(name)} {','.join(map(str, value)) if isinstance(value, tuple) else value}"


def not_traceable(subject: str) -> DataError:
    """For a function of the user's that JAX cannot trace."""
    return DataError(
        f"{subject} must be written with jax.numpy, not numpy or math, and must choose with "
        "jnp.where, not with if."
    )
