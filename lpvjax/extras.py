"""The libraries that come with an extra."""

import importlib
from types import ModuleType

from lpvjax.errors import DataError


def optional_import(module: str, extra: str, need: str) -> ModuleType:
    """If it is missing, the error states the `need`, and the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(f"{need}. Run: pip install 'lpvjax[{extra}]'") from error
