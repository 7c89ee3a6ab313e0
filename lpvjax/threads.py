"""Keep the cores busy with whole fits, rather than with the inside of small factorizations."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# What a `with` block sets for the user's thread alone, and a worker has to be told.
_THREAD_LOCAL: list[Any] = [
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.log_compiles,
]

_lock = threading.Lock()
_limits: list[contextlib.ExitStack] = []


def concurrently(jobs: Iterable[Callable[[], T]]) -> Generator[T]:
    """The jobs' results in order. JAX compiles and computes without holding Python's lock."""
    settings = [(setting, setting.value) for setting in _THREAD_LOCAL]

    def run(job: Callable[[], T]) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return job()

    pool = ThreadPoolExecutor(min(4, os.cpu_count() or 1))
    try:
        for future in [pool.submit(contextvars.copy_context().run, run, job) for job in jobs]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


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
