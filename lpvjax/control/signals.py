"""The checks on what one step of a filter or a controller is given."""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.annotations import ArrayLike, SameLibrary
from lpvjax.data.checks import as_real, is_traced
from lpvjax.data.names import point_by_name
from lpvjax.errors import DataError


def one_sample(
    name: str, value: ArrayLike | None, names: Sequence[str], *, may_miss: Collection[str] = ()
) -> Float[SameLibrary, " _"]:
    """One value a channel. Those in `may_miss` may be NaN, which None stands for."""
    is_optional = np.array([channel in may_miss for channel in names], dtype=bool)
    if value is None and is_optional.all():
        return np.full(len(names), np.nan)
    values = as_real(name, () if value is None else point_by_name(name, value, names))
    if values.ndim > 1 or values.size != len(names):
        given = "is missing" if value is None else f"has shape {values.shape}"
        raise DataError(f"{name} {given}, but a step takes one value for each of {list(names)}.")
    values = values.reshape(len(names))
    if not is_traced(values) and (np.isinf(values) | (np.isnan(values) & ~is_optional)).any():
        raise DataError(f"{name} must be finite, not {values.tolist()}.")
    return values


def check_state(state: object, example: tuple) -> None:
    if not isinstance(state, type(example)):
        raise DataError(
            f"step takes the state that reset or step returned, not a {type(state).__name__}."
        )
    given = [np.shape(part) for part in state]
    needed = [np.shape(part) for part in example]
    if given != needed:
        raise DataError(
            f"The state's arrays are shaped {given}, but this step needs {needed}. "
            "Take it from the same object's reset, and use jax.vmap for a batch."
        )
