"""The libraries that only some formats need."""

import importlib
from types import ModuleType

from lpvjax.errors import DataError


def optional_import(module: str, extra: str, reason: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(f"{reason}. To read it, run: pip install 'lpvjax[{extra}]'") from error
