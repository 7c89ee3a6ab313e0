"""Silence another library's warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. If two threads overlap in it, the
later one puts back the other's "ignore" for good.
"""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import cast

from lpvjax.errors import LPVWarning

_is_muffled = contextvars.ContextVar("is_muffled", default=False)


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_muffled.get() and not issubclass(category, LPVWarning)


class _LibraryWarning(Warning, metaclass=_WhileQuiet):
    """Matches any warning but lpvjax's own in a thread that is quiet, and none in the others."""


_FILTER = ("ignore", None, _LibraryWarning, None, 0)


@contextlib.contextmanager
def muffled() -> Iterator[None]:
    # Each use adds and removes one copy. `simplefilter` would merge those of two threads.
    filters = cast(list, warnings.filters)
    filters.insert(0, _FILTER)
    token = _is_muffled.set(True)
    try:
        yield
    finally:
        _is_muffled.reset(token)
        with contextlib.suppress(ValueError):  # after `warnings.resetwarnings`
            filters.remove(_FILTER)
