"""The linear time-varying recursion x⁺ = F(t) x + w(t), sequential or parallel in time.

Each step is a map, and maps compose associatively. In the parallel form, one loop composes the
steps within all blocks of time at once, and a second chains the blocks by doubling. Neither grows
with the record.
"""

import functools
import operator
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from lpvjax.core.devices import by_device, loop_start, on_cpu
from lpvjax.numerics.kernels import kernel_scan

BLOCK = 32

Maps = TypeVar("Maps")
Transitions = Float[Array, "time n n"]
States = Float[Array, "time n columns"]


def in_blocks(signals: PyTree) -> PyTree:
    """As (block, sample, ...), with the last sample held to fill the last block."""

    def cut(signal: Array) -> Array:
        spare = -len(signal) % BLOCK
        held = jnp.broadcast_to(signal[-1:], (spare, *signal.shape[1:]))
        whole = jnp.concatenate([signal, held])
        return whole.reshape(len(whole) // BLOCK, BLOCK, *signal.shape[1:])

    return jax.tree.map(cut, signals)


def end_to_end(blocks: PyTree, length: int) -> PyTree:
    """The inverse of `in_blocks`."""
    return jax.tree.map(lambda a: a.reshape(len(a) * BLOCK, *a.shape[2:])[:length], blocks)


def compositions(
    compose: Callable[[Maps, Maps], Maps], first: Maps, identity: Maps, steps: Maps
) -> tuple[Maps, Maps]:
    """The maps up to each block, from `first` on; and from there to each of its steps.

    `compose` takes the earlier map first. The steps are `in_blocks`.
    """

    def advance(so_far: Maps, step: Maps) -> tuple[Maps, Maps]:
        so_far = compose(so_far, step)
        return so_far, so_far

    def within(block: Maps) -> tuple[Maps, Maps]:
        start = jax.tree.map(lambda a, steps: loop_start(a, lambda: steps[0]), identity, block)
        return lax.scan(advance, start, block)

    wholes, partials = jax.vmap(within)(steps)
    before = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest[:-1]]), first, wholes)
    return _compose_by_doubling(compose, before), partials


def _compose_by_doubling(compose: Callable[[Maps, Maps], Maps], maps: Maps) -> Maps:
    """Each map after all those before it. Every round doubles how far back it reaches."""
    count = len(jax.tree.leaves(maps)[0])

    def extend(has_earlier: Array, earlier: Maps, own: Maps) -> Maps:
        return jax.tree.map(lambda *pair: jnp.where(has_earlier, *pair), compose(earlier, own), own)

    def double(turn: Array, maps: Maps) -> Maps:
        reach = 1 << turn
        earlier = jax.tree.map(lambda a: jnp.roll(a, reach, axis=0), maps)
        return jax.vmap(extend)(jnp.arange(count) >= reach, earlier, maps)

    return lax.fori_loop(0, (count - 1).bit_length(), double, maps)


def all_states(
    F: Transitions, w: States, x0: Float[Array, "n columns"]
) -> Float[Array, "time+1 n columns"]:
    """x0 and each state after it, of x⁺ = F(t) x + w(t).

    They solve one block-bidiagonal system. So a derivative is one more such solution, forwards or
    backwards in time, and the products of the F, which may overflow, are never differentiated.
    """
    nothing = jnp.zeros_like(F[:1])
    before = jnp.concatenate([nothing, F])
    after = jnp.concatenate([F.mT, nothing])
    return lax.custom_linear_solve(
        lambda x: jnp.concatenate([x[:1], x[1:] - F @ x[:-1]]),
        jnp.concatenate([x0[None], w]),
        solve=lambda _, forcing: _from_rest(before, forcing),
        transpose_solve=lambda _, forcing: _from_rest(after[::-1], forcing[::-1])[::-1],
    )


@jax.jit
def _from_rest(F: Transitions, w: States) -> States:
    """Each affine map is one matrix, [F w]."""
    length, n, columns = w.shape

    def compose(early: Array, late: Array) -> Array:
        return _product(late[:, :n], early) + jnp.pad(late[:, n:], [(0, 0), (n, 0)])

    def state(before: Array, partial: Array) -> Array:
        return _product(partial[:, :n], before[:, n:]) + partial[:, n:]

    identity = jnp.eye(n, n + columns, dtype=w.dtype)
    steps = in_blocks(jnp.concatenate([F, w], axis=2))
    before, partials = compositions(compose, identity, identity, steps)
    return end_to_end(jax.vmap(jax.vmap(state, (None, 0)))(before, partials), length)


def _product(left: Array, right: Array) -> Array:
    """`left @ right` with ∞ · 0 = 0: an unstable mode that nothing excites stays at rest."""
    a = left[:, :, None]
    b = right[None]
    return jnp.where((a == 0) | (b == 0), 0.0, a * b).sum(axis=1)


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
    step: Step,
    X: State,
    fresh: State,
    samples: PyTree,
    begins: Bool[Array, " time"],
    *,
    parallel: bool,
) -> tuple[State, Float[Array, "time rows columns"]]:
    """`linear_scan` of columns of X = ∂x/∂[θ, x0], which are `fresh` where a record `begins`.

    The step gives rows that are affine in X, and adds nothing to the columns of x0. A record begins
    at a multiple of `BLOCK`. The parallel form takes all the columns, in their order.
    """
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
