"""Derivatives that JAX lacks or would get wrong, and those that are not wanted."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from lpvjax.numerics.trees import Tree, pack, unpack


def stop_tracers(tree: Tree) -> Tree:
    """`lax.stop_gradient` that leaves all but tracers as they are."""

    def stop(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(stop, tree)


def finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def by_jacobian(function: Callable[..., Float[Array, " n"]], mode: Callable) -> Callable:
    """The function, differentiated in either direction through its Jacobian in this `mode`.

    So a `while_loop` gets a gradient. An entry that is not finite counts as zero, as that of
    sqrt(max(x, 0)) should where x is negative.
    """
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def _(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        moves = jax.tree.map(lambda _, tangent: tangent is not None, arguments, tangents)
        moving, still = eqx.partition(arguments, moves)

        def twice(vector: Any) -> tuple[Array, Array]:
            value = function(*eqx.combine(unpack(moving, vector), still))
            return value, value

        J, value = mode(twice, has_aux=True)(pack(moving))
        return value, finite(J) @ pack(tangents)

    return wrapped


def eigenvalues(A: Float[Array, "*batch n n"]) -> Complex[Array, "*batch n"]:
    """With derivatives of any order where they are distinct. JAX's own have only the first."""
    return _eig(A)[0]


@jax.custom_jvp
def _eig(A: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eig(A)
    return values, vectors


@_eig.defjvp
def _eig_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = _eig(*primals)
    change = jnp.linalg.inv(vectors) @ tangents[0].astype(vectors.dtype) @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    mixing = jnp.where(gaps == 0, 0.0, 1 / jnp.where(gaps == 0, 1.0, gaps))
    of_values = change.diagonal(axis1=-2, axis2=-1)
    return (values, vectors), (of_values, vectors @ (mixing * change))
