"""Which entries of a model are trained."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.errors import DataError
from lpvjax.models.recorded import Recorded

# A function that picks parts of a model, or a tree like the model that is true at each held entry.
Frozen: TypeAlias = Callable[[PyTree], PyTree] | PyTree | None


class Parameters(eqx.Module):
    """A model and the entries of it that are `free`. An array with none of them is `None` there."""

    model: PyTree
    free: PyTree

    def __init__(self, model: PyTree, frozen: Frozen) -> None:
        held = _mask(model, frozen)
        self.model = model
        self.free = jax.tree.map(_free_entries, model, held, _statistics(model))
        if not jax.tree.leaves(self.free):
            raise DataError(
                "The model has nothing to train. Parameters are the floating-point arrays that "
                "are not frozen: write jnp.array(1.0) for a single number."
            )

    @property
    def start(self) -> PyTree:
        """The arrays that the optimizer sees, in the shape of the model. Held entries are zero."""
        return jax.tree.map(
            lambda leaf, free: None if free is None else jnp.where(free, np.asarray(leaf), 0),
            self.model,
            self.free,
        )

    def filled(self, values: PyTree) -> PyTree:
        """The model with these values, which cannot reach a held entry whatever they are."""
        return jax.tree.map(
            lambda leaf, free, value: leaf if free is None else jnp.where(free, value, leaf),
            self.model,
            self.free,
            values,
        )


def _mask(model: PyTree, frozen: Frozen) -> PyTree:
    """`frozen` as a tree like the model, which is true where an entry is held."""
    nothing = jax.tree.map(lambda _: False, model)
    if frozen is None:
        return nothing
    ours, theirs = jax.tree.structure(model), jax.tree.structure(frozen)
    is_function = callable(frozen) and type(frozen) is not type(model)
    if not is_function and ours == theirs:  # type: ignore[operator]
        return frozen
    try:
        return eqx.tree_at(frozen, nothing, replace_fn=lambda n: jax.tree.map(lambda _: True, n))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            "frozen must pick whole parts of the model, as lambda m: (m.D, m.K) does, or be a "
            f"copy of the model with boolean arrays ({error})."
        ) from error


def _statistics(tree: PyTree) -> PyTree:
    """True at the leaves that describe the data of an lpvjax model, however deep that lies."""

    def is_recorded(node: object) -> bool:
        return isinstance(node, Recorded)

    def within(node: object) -> PyTree:
        return jax.tree.map(lambda _: is_recorded(node), node)

    return jax.tree.map(within, tree, is_leaf=is_recorded)


def _free_entries(leaf: Tensor, held: ArrayLike, is_statistic: bool) -> np.ndarray | None:
    if is_statistic or not eqx.is_inexact_array(leaf):
        return None
    held = np.asarray(held)
    if held.dtype != bool or held.shape not in ((), leaf.shape):
        raise DataError(
            f"frozen has {held.dtype} values shaped {held.shape} for an array shaped "
            f"{leaf.shape}. It needs one boolean, or one for each entry."
        )
    free = ~np.broadcast_to(held, leaf.shape)
    return np.asarray(free) if free.any() else None
