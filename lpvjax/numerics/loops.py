"""Loops that are JAX's under a trace, and otherwise Python's, which have nothing to compile."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from lpvjax.data.checks import is_traced

State = TypeVar("State")


def repeated(step: Callable[[State], State], state: State, times: int) -> State:
    if is_traced(state):
        return lax.scan(lambda state, _: (step(state), None), state, length=times)[0]
    for _ in range(times):
        state = step(state)
    return state


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, *, traced: bool
) -> State:
    if traced:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
