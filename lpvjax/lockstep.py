"""Calls that concurrent jobs make to one program, joined into a single call under `vmap`.

An accelerator runs one program at a time, and a small fit leaves most of it idle. Jobs stay plain
Python: each waits at its call until the others have reached theirs or have ended.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvjax.data.checks import is_tracing

Result = TypeVar("Result")

# Every batch is filled up to this, so that it is one more program to compile and not several.
WIDTH = 4

# A job may be waiting for a lock that a waiting job holds, as that of a `cached_property`. So after
# this many seconds a batch leaves without it, which changes the results by rounding only.
_PATIENCE = 2.0


class _Call(NamedTuple):
    program: Callable
    arguments: tuple
    result: Future


class Group:
    """At most `WIDTH` jobs, each in a thread of its own."""

    def __init__(self, jobs: int) -> None:
        self._busy = jobs
        self._calls: list[_Call] = []
        self._lock = threading.Lock()

    def run(self, job: Callable[[], Result]) -> Result:
        """Do one of the jobs, in a context of its own."""
        _group.set(self)
        try:
            return job()
        finally:
            self._count(-1)

    def call(self, program: Callable, arguments: tuple) -> Any:
        result: Future = Future()
        self._count(-1, _Call(program, arguments, result))
        try:
            result.exception(_PATIENCE)
        except TimeoutError:
            self._count(0, overdue=result)
        return result.result()

    def _count(self, change: int, *new: _Call, overdue: Future | None = None) -> None:
        """Note that jobs have stopped or gone on, and launch the calls if no more can come."""
        with self._lock:
            self._busy += change
            self._calls += new
            if self._busy and not any(call.result is overdue for call in self._calls):
                return
            calls, self._calls = self._calls, []
            self._busy += len(calls)
        _launch(calls)


_group: contextvars.ContextVar[Group | None] = contextvars.ContextVar("group", default=None)


@contextlib.contextmanager
def excused() -> Iterator[None]:
    """Meanwhile the other jobs of this one's group, if it has any, do not wait for it."""
    group = _group.get()
    if group:
        group._count(-1)
    try:
        yield
    finally:
        if group:
            group._count(1)


def joinable(program: Callable[..., Result]) -> Callable[..., Result]:
    """Let the jobs of a `Group` share calls to a compiled function of trees of arrays."""

    @functools.wraps(program)
    def call(*arguments: Any) -> Result:
        group = _group.get()
        if group is None or is_tracing(arguments):
            return program(*arguments)
        return group.call(program, arguments)

    return call


def _launch(calls: list[_Call]) -> None:
    """One batch for each shape. An error goes to every job that is still waiting."""
    try:
        batches: dict[Hashable, list[_Call]] = {}
        for call in calls:
            batches.setdefault(_shape(call), []).append(call)
        for batch in batches.values():
            for call, result in zip(batch, _results(batch), strict=True):
                call.result.set_result(result)
    except BaseException as error:
        for call in calls:
            if not call.result.done():
                call.result.set_exception(error)


def _shape(call: _Call) -> Hashable:
    leaves, tree = jax.tree.flatten(call.arguments)
    return call.program, tree, *((a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves)


def _results(batch: list[_Call]) -> list:
    program, arguments = batch[0].program, [call.arguments for call in batch]
    if len(batch) == 1:
        return [program(*arguments[0])]
    stacked = jax.device_get(_together(program, arguments + arguments[:1] * (WIDTH - len(batch))))
    return [jax.tree.map(lambda a, k=k: np.asarray(a[k]), stacked) for k in range(len(batch))]


@eqx.filter_jit
def _together(program: Callable, arguments: list[tuple]) -> Any:
    stacked = jax.tree.map(lambda *a: jnp.stack(a) if eqx.is_array(a[0]) else a[0], *arguments)
    return eqx.filter_vmap(program)(*stacked)
