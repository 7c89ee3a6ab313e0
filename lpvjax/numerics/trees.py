"""Vectors and loops over trees of arrays, which stay NumPy's outside a trace."""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree, Shaped

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import is_tracing, namespace

Tree = TypeVar("Tree")


def pack(tree: PyTree) -> Shaped[Tensor, " n"]:
    leaves = jax.tree.leaves(tree)
    return namespace(leaves).concat([leaf.ravel() for leaf in leaves])


def unpack(like: Tree, vector: Shaped[Tensor, " n"]) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    parts = [vector[e - a.size : e].reshape(a.shape) for a, e in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, parts)


State = TypeVar("State")


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, *, traced: bool
) -> State:
    if traced:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def when(holds: Any, step: Callable[[State], State], state: State) -> State:
    """The state after the step if the condition holds, and otherwise as it is."""
    if is_tracing(holds):
        return lax.cond(holds, step, lambda state: state, state)
    return step(state) if holds else state


def for_each(function: Callable[[State], Any], rows: State) -> Any:
    """`lax.map`. Outside a trace it gives NumPy's arrays."""
    if is_tracing(rows):
        return lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    results = [function(jax.tree.map(operator.itemgetter(k), rows)) for k in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
