"""Work that is done in threads, or put off until its result is asked for."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import jax.experimental
from threadpoolctl import ThreadpoolController

from lpvjax.core.devices import on_cpu, preferring_cpu

T = TypeVar("T")

# What a `with` block sets for the user's thread alone, and a worker has to be told.
_THREAD_LOCAL: list[Any] = [
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.log_compiles,
]
# Before JAX 0.8 it was elsewhere, and had no `value`.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

# XLA runs the programs of one stream in turn, even on a CPU with cores to spare. JAX has no public
# way to ask for another, and without this one the jobs are only slower.
try:
    from jaxlib.xla_client import execution_stream_id as _stream
except ImportError:
    _stream = contextlib.nullcontext  # type: ignore[assignment]

_lock = threading.Lock()
_limits: list[contextlib.ExitStack] = []


def concurrently(jobs: Iterable[Callable[[], T]], most: int | None = None) -> Generator[T]:
    """The jobs' results in order. JAX compiles and computes without holding Python's lock."""
    settings = [(setting, setting.value) for setting in _THREAD_LOCAL]
    settings.append((enable_x64, jax.config.values["jax_enable_x64"]))

    def run(job: Callable[[], T]) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            if on_cpu():
                stack.enter_context(_stream(threading.get_native_id()))
            return job()

    _import_the_compiler()
    # A thread more than there are cores, so that three folds on two do not end with one idle.
    pool = ThreadPoolExecutor(min(1 + _cores(), most or sys.maxsize))
    try:
        for future in [pool.submit(contextvars.copy_context().run, run, job) for job in jobs]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    """Those that this process may use, which in a container can be few of the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _import_the_compiler() -> None:
    """JAX imports its MLIR dialects at their first use, which two threads should not share."""
    jax.jit(lambda x: jax.lax.erf(x)).lower(jax.ShapeDtypeStruct((), "float32"))


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads spin after each call, on the cores that XLA needs. Park them during a fit."""
    with _lock:
        _limits.append(contextlib.ExitStack())
        _limits[-1].enter_context(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:  # last in, first out, whichever of the user's threads ends first
            _limits.pop().close()


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)

    return ThreadpoolController()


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
        call = self.call
        if call is not None:
            # The user's `with` block may have ended.
            with preferring_cpu(self.is_for_cpu), single_threaded_blas(), enable_x64(True):
                self.value = call()
            self.call = None
        return self.value
