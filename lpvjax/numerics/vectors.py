"""A tree of arrays as one vector. Unlike `ravel_pytree`, it keeps NumPy's arrays in NumPy."""

import itertools
from typing import TypeVar

import jax
from jaxtyping import PyTree, Shaped

from lpvjax.annotations import Tensor
from lpvjax.data.checks import namespace

Tree = TypeVar("Tree")


def packed(tree: PyTree) -> Shaped[Tensor, " n"]:
    leaves = jax.tree.leaves(tree)
    return namespace(leaves).concat([leaf.ravel() for leaf in leaves])


def unpacked(like: Tree, vector: Shaped[Tensor, " n"]) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    parts = [vector[e - a.size : e].reshape(a.shape) for a, e in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, parts)
