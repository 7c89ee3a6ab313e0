"""Work that is put off until its result is asked for."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from lpvjax.devices import on_cpu, preferring_cpu
from lpvjax.threads import enable_x64, single_threaded_blas

T = TypeVar("T")


class Once(Generic[T]):
    """A call that is made at most once, and then lets go of its arguments. It can be pickled.

    What was put off on the CPU is done there.
    """

    value: T

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.call: Callable[[], T] | None = functools.partial(function, *arguments)
        self.is_for_cpu = on_cpu()

    @classmethod
    def of(cls, value: T) -> "Once[T]":
        """One whose value is known."""
        known = cls.__new__(cls)
        known.value = value
        known.call = None
        return known

    def __call__(self) -> T:
        if (call := self.call) is not None:
            # The user's `with` block may have ended.
            with preferring_cpu(self.is_for_cpu), single_threaded_blas(), enable_x64(True):
                self.value = call()
            self.call = None
        return self.value
