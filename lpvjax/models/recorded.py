"""What a model records of its data. It is in the model's tree, but is no parameter of it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.data.checks import is_traced


class Recorded(eqx.Module):
    """An array, kept as the ratio of two leaves.

    It must be made of leaves, for a fit to give it under `vmap` and for one program to serve many
    models. Weight decay shrinks every leaf by the same factor, and so leaves this as it is.
    """

    scaled: Float[Array, "..."]
    unit: Float[Array, "..."]

    @classmethod
    def of(cls, value: Array | None) -> "Recorded | None":
        return None if value is None else cls(value, jax.device_put(np.ones((), value.dtype)))

    @property
    def value(self) -> Any:
        """In a tree of gradients, masks or shapes, it is the first leaf as it stands."""
        scaled, unit = self.scaled, self.unit
        if not (eqx.is_inexact_array(scaled) and eqx.is_inexact_array(unit)):
            return scaled
        shape = unit.shape + (1,) * (scaled.ndim - unit.ndim)
        if is_traced(self):
            return scaled / lax.stop_gradient(jnp.where(unit == 0, 1.0, unit)).reshape(shape)
        divisor = np.where(np.asarray(unit) == 0, 1, unit).reshape(shape)
        return scaled if (divisor == 1).all() else jax.device_put(np.asarray(scaled) / divisor)


def recorded(name: str) -> Any:
    """The property that gives the value of the field of this name with an underscore before it."""

    def value(model: Any) -> Any:
        kept = getattr(model, f"_{name}")
        return kept.value if isinstance(kept, Recorded) else kept

    return property(value)
