"""The linear time-varying recursion x⁺ = F(t) x + w(t), sequential or parallel in time."""

import functools
import operator
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from lpvjax.devices import by_device, loop_start, on_cpu
from lpvjax.numerics.blocks import BLOCK, all_states, end_to_end, in_blocks
from lpvjax.numerics.kernels import kernel_scan

State = Float[Array, "n columns"]
Step = Callable[[State, Any], tuple[State, Any]]

# Steps of a sensitivity that are compiled together, and so need not store the state between them.
_UNROLL = 4


def use_parallel(parallel: bool | None) -> bool:
    """The user's choice; by default, parallel in time on an accelerator only."""
    return not on_cpu() if parallel is None else bool(parallel)


@jax.custom_jvp
def times(left: Float[Any, "... a b"], right: Float[Any, "... b c"]) -> Float[Array, "... a c"]:
    """`left @ right` for small matrices, as elementwise operations that fuse into a loop's body."""
    if left.shape[-1] == 0:
        return left @ right
    terms = (left[..., :, k, None] * right[..., k, None, :] for k in range(left.shape[-1]))
    return functools.reduce(operator.add, terms)


def _times_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """As whole products, whose transposes are too. That of each slice would be a padded matrix."""
    left, right = primals
    pairs = (tangents[0], right), (left, tangents[1])
    terms = [
        (a[..., None] * b[..., None, :, :]).sum(axis=-2)
        for a, b in pairs
        if not isinstance(a, SymbolicZero) and not isinstance(b, SymbolicZero)
    ]
    return times(left, right), functools.reduce(operator.add, terms)


times.defjvp(_times_jvp, symbolic_zeros=True)


def scan(step: Step, x0: State, samples: PyTree) -> tuple[State, PyTree]:
    """`lax.scan`, which also works inside `jax.shard_map`."""
    return lax.scan(step, _start(step, x0, samples), samples)


def linear_scan(
    step: Step, x0: State, samples: PyTree, *, parallel: bool | None
) -> tuple[State, PyTree]:
    """`scan` for a step that is affine in its state, with the same F(t) for every column.

    `step` multiplies with `times`, never with `@`: see `kernels`.
    With `parallel=None` the device that runs it decides.
    """
    plain = functools.partial(scan, step, x0, samples)
    at_once = functools.partial(_parallel_scan, step, x0, samples)
    if parallel:
        return at_once()
    is_plain = os.environ.get("LPVJAX_PLAIN_LOOPS")
    on_a_cpu = plain if is_plain else functools.partial(_in_one_kernel, step, x0, samples)
    return by_device(cpu=on_a_cpu, accelerator=at_once if parallel is None else plain)


def _in_one_kernel(step: Step, x0: State, samples: PyTree) -> tuple[State, PyTree]:
    return kernel_scan(step, _start(step, x0, samples), samples)


def _start(step: Step, x0: State, samples: PyTree) -> State:
    return loop_start(x0, lambda: step(x0, jax.tree.map(operator.itemgetter(0), samples))[0])


def _parallel_scan(step: Step, x0: State, samples: PyTree) -> tuple[State, PyTree]:
    zero = jnp.zeros_like(x0)

    def affine_map(sample: PyTree) -> tuple[Array, Array]:
        F = jax.jacfwd(lambda x: step(zero + x[:, None], sample)[0][:, 0])(zero[:, 0])
        return F, step(zero, sample)[0]

    F, w = jax.vmap(affine_map)(samples)
    states = all_states(F, w, x0)
    return states[-1], jax.vmap(step)(states[:-1], samples)[1]


def sensitivity_scan(
    step: Step, X: State, samples: PyTree, begins: Bool[Array, " time"], *, parallel: bool
) -> tuple[State, Float[Array, "time rows columns"]]:
    """`linear_scan` of X = ∂x/∂[θ, x0], which is [0, I] where a record `begins`.

    The step gives rows that are affine in X, and adds nothing to the columns of x0. A record begins
    at a multiple of `BLOCK`.
    """
    nx, columns = X.shape
    fresh = jnp.eye(nx, columns, columns - nx)
    if parallel:
        return _sensitivities_in_blocks(step, X, fresh, samples, begins)

    def advance(X: State, inputs: tuple) -> tuple[State, Array]:
        sample, begins = inputs
        return step(jnp.where(begins, fresh, X), sample)

    return linear_scan(advance, X, (samples, begins), parallel=False)


def _sensitivities_in_blocks(
    step: Step, X: State, fresh: State, samples: PyTree, begins: Array
) -> tuple[State, Array]:
    """Each block runs as a record does, so its last columns are derivatives by its first state.

    That state's own X then follows from block to block, and J = J_block + J_first X_first.
    """
    nx = len(X)

    def without_first(rows: Array) -> Array:
        return jnp.pad(rows[..., :-nx], [(0, 0)] * (rows.ndim - 1) + [(0, nx)])

    def run(block: PyTree) -> tuple[State, Array]:
        return lax.scan(step, fresh, block, unroll=_UNROLL)

    ends, J = jax.vmap(run)(in_blocks(samples))
    is_last = jnp.append(begins[BLOCK::BLOCK], False)[:, None, None]
    F = jnp.where(is_last, 0.0, ends[..., -nx:])
    forcing = jnp.where(is_last, fresh[None], without_first(ends))
    firsts = all_states(F, forcing, jnp.where(begins[0], fresh, X))
    J = without_first(J) + times(J[..., -nx:], firsts[:-1, None])
    return firsts[-1], end_to_end(J, len(begins))
