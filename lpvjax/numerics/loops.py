"""Control flow that is JAX's under a trace, and otherwise Python's, which compiles nothing."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from lpvjax.data.checks import is_tracing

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
