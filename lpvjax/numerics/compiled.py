"""`jit` for the large programs of a fit, whose first call is mostly compiling."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from lpvjax.data.checks import is_tracing
from lpvjax.devices import on_cpu

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LEVEL = "xla_backend_optimization_level"

# XLA's older CPU emitters take about half as long to compile, and the program runs as fast. The
# widest vectors, where there are any, take about a sixth off a step. The two passes would share
# each small operation among threads, whose waking and waiting can double a step's CPU time.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    _LEVEL: 3,
}


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit`, with the quick compiler where JAX allows it: outside any other trace.

    It is optimised even where a test suite turns that off, or it would run five times as long.
    """
    return _at_level(3, function)


def unoptimised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for a program that runs on a few samples. It compiles in a third of the time."""
    return _at_level(0, function)


def _at_level(level: int, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    nested = eqx.filter_jit(function)

    @functools.cache
    def quick() -> Callable[Arguments, Result]:
        options = {name: level if name == _LEVEL else v for name, v in _known_options().items()}
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        on_top = not is_tracing(args, kwargs)
        return (quick() if on_top and on_cpu() else nested)(*args, **kwargs)

    return call


def rounded_up(count: int, least: int, *, per_octave: int = 2) -> int:
    """One of a few sizes, for many to share a program: least, 4 least, 16 least and 64 least.

    Beyond those the spare room would show in time and memory, and the sizes are closer together.
    """
    if count <= 64 * least:
        return next(size for size in least * 4 ** np.arange(4) if count <= size).item()
    step = (1 << int(count - 1).bit_length()) // (2 * per_octave)
    return int(-(-count // step) * step)


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those of the quick compiler that this XLA accepts."""
    if _accepts(_QUICK):
        return _QUICK
    return {name: value for name, value in _QUICK.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return False
    return True
