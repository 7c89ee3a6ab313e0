"""`jit` for the large programs of a fit, whose first call is mostly compiling."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax

from lpvjax.data.checks import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's older CPU emitters take about half as long to compile, and the program runs as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit`, with the quick compiler where JAX allows it: outside any other trace."""
    nested, quick = eqx.filter_jit(function), eqx.filter_jit(function, compiler_options=_QUICK)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        on_top = not is_traced(args, kwargs, jax.device_put(0))
        return (quick if on_top and _has_quick_compiler() else nested)(*args, **kwargs)

    return call


@functools.cache
def _has_quick_compiler() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK)()
    except jax.errors.JaxRuntimeError:  # this XLA does not know the option
        return False
    return jax.default_backend() == "cpu"
