"""How much memory a program needs, from its trace: it is known before anything is compiled."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var
from jaxtyping import PyTree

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
