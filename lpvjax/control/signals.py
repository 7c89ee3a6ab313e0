"""What a step of a filter or a controller is given: its state, and values that may be bad."""

from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.errors import DataError
from lpvjax.models.stepping import one_sample

# A larger value counts as infinite. Products with it could overflow a C float.
LARGEST = 1e30


def is_good(values: Tensor) -> Bool[Array, "..."]:
    """False for NaN too."""
    return jnp.abs(values) < LARGEST


def reading(
    name: str, value: ArrayLike | None, names: Sequence[str], *, optional: Collection[str] = ()
) -> Float[SameLibrary, " _"]:
    """One value a channel, of any size. None is NaN, if all the channels are optional."""
    return one_sample(name, value, names, may_miss=optional, must_be_finite=False)


def check_state(state: object, example: tuple) -> None:
    if not isinstance(state, type(example)):
        raise DataError(
            f"step takes the state that reset or step returned, not a {type(state).__name__}."
        )
    given = [np.shape(part) for part in jax.tree.leaves(state)]
    needed = [np.shape(part) for part in jax.tree.leaves(example)]
    if given != needed:
        raise DataError(
            f"The state's arrays are shaped {given}, but this step needs {needed}. "
            "Take it from the same object's reset, and use jax.vmap for a batch."
        )
