"""`jit` for our own programs, and the memory that one will need. No global setting changes."""

import contextlib
import functools
import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var
from jaxtyping import PyTree

from lpvjax.core.checks import is_tracing
from lpvjax.core.devices import on_cpu, too_large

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
}

# XLA would time several kernels for each operation, which takes longer than a fit.
_ACCELERATOR = {"xla_gpu_autotune_level": 0}

_SHARE_OF_MAPS = 0.8
_has_compiled = threading.Event()


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`program`, with the quick compiler on a CPU.

    It is optimised even where a test suite turns that off, or it would run five times as long.
    """
    return _with_options(function, _QUICK | {_LEVEL: 3})


def unoptimised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for a program that runs on a few samples. It compiles in a third of the time."""
    return _with_options(function, _QUICK | {_LEVEL: 0})


def program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit`, with our compiler options where JAX allows them: outside any other trace.

    On an accelerator, a call that does not fit into its memory raises a `DataError`.
    """
    return _with_options(function, {})


def _with_options(
    function: Callable[Arguments, Result], for_cpu: dict[str, Any]
) -> Callable[Arguments, Result]:

    @functools.wraps(function)
    def note_and_call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _has_compiled.set()
        return function(*args, **kwargs)

    nested = eqx.filter_jit(note_and_call)

    @functools.cache
    def outermost(is_cpu: bool) -> Callable[Arguments, Result]:
        options = _known_options(tuple((for_cpu if is_cpu else _ACCELERATOR).items()))
        return eqx.filter_jit(note_and_call, compiler_options=options) if options else nested  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if is_tracing(args, kwargs):
            return nested(*args, **kwargs)
        if on_cpu():
            if _has_compiled.is_set():
                make_room_for_code(_SHARE_OF_MAPS)
            return outermost(True)(*args, **kwargs)
        try:
            return jax.block_until_ready(outermost(False)(*args, **kwargs))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise too_large("This call") from error
            raise

    return call


def make_room_for_code(share: float) -> None:
    """Drop JAX's compiled programs if the process has over this share of its memory maps in use.

    Each kernel takes a few, and beyond Linux's limit XLA crashes. Some 35 sizes of model reach it.
    """
    _has_compiled.clear()
    with contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
        if maps > share * int(Path("/proc/sys/vm/max_map_count").read_text()):
            jax.clear_caches()
            gc.collect()


def rounded_up(count: int, least: int, *, per_octave: int = 2) -> int:
    """One of a few sizes, for many to share a program: least, 4 least, 16 least and 64 least.

    Beyond those the spare room would show in time and memory, and the sizes are closer together.
    """
    if count <= 64 * least:
        return next(size for size in least * 4 ** np.arange(4) if count <= size).item()
    return next_size(count, per_octave)


def next_size(count: int, per_octave: int) -> int:
    """The least that holds the count, of so many sizes from each power of two to the next."""
    step = max((1 << int(count - 1).bit_length()) // (2 * per_octave), 1)
    return int(-(-count // step) * step)


@functools.cache
def _known_options(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those that this XLA accepts."""
    if not options or _accepts(dict(options)):
        return dict(options)
    return {name: value for name, value in options if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# XLA stores nothing that it can fuse, but it copies to transpose and to keep a loop's state.
_COPIES = 2


def signature(tree: PyTree) -> Hashable:
    """What a compiled program depends on: the tree with each array as its shape and type."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_without_values, leaves))


def _without_values(leaf: Any) -> Hashable:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf


def peak_bytes(function: Callable, *arguments: PyTree) -> int:
    """An upper estimate of what the arguments, the results and all between take at one time."""
    return _COPIES * _peak_for(function, signature(arguments))


@functools.lru_cache(maxsize=256)
def _peak_for(function: Callable, shapes: Any) -> int:
    jaxpr = eqx.filter_make_jaxpr(function)(*jax.tree.unflatten(*shapes))[0].jaxpr
    return sum(map(_bytes, [*jaxpr.constvars, *jaxpr.invars])) + _peak(jaxpr)


def _peak(jaxpr: Jaxpr) -> int:
    """Backwards from the results: a value lives from where it is made to its last use."""
    given = {*jaxpr.constvars, *jaxpr.invars}
    alive = {value for value in jaxpr.outvars if isinstance(value, Var)} - given
    total = sum(map(_bytes, alive))
    peak = total
    for equation in reversed(jaxpr.eqns):
        made = alive.intersection(equation.outvars)
        if not made:
            continue
        used = {value for value in equation.invars if isinstance(value, Var)} - given - alive
        total += sum(map(_bytes, used))
        peak = max(peak, total + max(map(_peak, _inner(equation.params)), default=0))
        total -= sum(map(_bytes, made))
        alive |= used
        alive -= made
    return peak


def _inner(parameters: dict[str, Any]) -> Iterator[Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    for value in jax.tree.leaves(list(parameters.values())):
        if isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value


def _bytes(value: Var) -> int:
    array: Any = value.aval
    return math.prod(array.shape) * array.dtype.itemsize
