"""Work that is put off until its result is asked for."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from lpvjax.threads import enable_x64, single_threaded_blas

T = TypeVar("T")


class Once(Generic[T]):
    """A call that is made at most once, and then lets go of its arguments. It can be pickled."""

    value: T

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.call: Callable[[], T] | None = functools.partial(function, *arguments)

    @classmethod
    def of(cls, value: T) -> "Once[T]":
        """One whose value is known."""
        known = cls.__new__(cls)
        known.value = value
        known.call = None
        return known

    def __call__(self) -> T:
        if (call := self.call) is not None:
            with single_threaded_blas(), enable_x64(True):  # the user's block may have ended
                self.value = call()
            self.call = None
        return self.value
