"""A recursion in blocks of time, side by side: the form that suits an accelerator.

Each step is a map, and maps compose associatively. One loop composes the steps within all blocks at
once, and a second chains the blocks by doubling. Neither grows with the record.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from lpvjax.devices import loop_start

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
    return _doubled(compose, before), partials


def _doubled(compose: Callable[[Maps, Maps], Maps], maps: Maps) -> Maps:
    """Each map after all those before it. Every round doubles how far back it reaches."""
    count = len(jax.tree.leaves(maps)[0])

    def extended(has_earlier: Array, earlier: Maps, own: Maps) -> Maps:
        return jax.tree.map(lambda *pair: jnp.where(has_earlier, *pair), compose(earlier, own), own)

    def double(turn: Array, maps: Maps) -> Maps:
        reach = 1 << turn
        earlier = jax.tree.map(lambda a: jnp.roll(a, reach, axis=0), maps)
        return jax.vmap(extended)(jnp.arange(count) >= reach, earlier, maps)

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
