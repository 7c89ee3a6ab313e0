"""The check on the state that a step of a filter or a controller is given."""

import numpy as np

from lpvjax.errors import DataError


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
