"""The change of units that makes every signal of a record about one in size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.checks import Signal


class Scale(NamedTuple):
    """signal = centre + size × scaled signal, channel by channel."""

    centre: Float[Tensor, " channel"]
    size: Float[Tensor, " channel"]

    @classmethod
    def identity(cls, channels: int) -> "Scale":
        return cls(np.zeros(channels), np.ones(channels))

    def apply(self, signal: Signal) -> Float[SameLibrary, "time channel"]:
        return (signal - self.centre[None]) / self.size[None]


def scale_of(signal: Signal, *, centred: bool) -> Scale:
    """The mean, if `centred`, and the root mean square about it. NaN is left out.

    It works on NumPy's arrays and on JAX's, traced or not. A constant channel gets a size of its
    own magnitude, so that rounding errors are not blown up into a signal.
    """
    xp = signal.__array_namespace__()
    known = ~xp.isnan(signal)
    count = xp.count_nonzero(known, axis=0)
    centre = xp.where(known, signal, 0.0).sum(axis=0) / count * centred
    changes = xp.where(known, signal - centre[None], 0.0)
    variance = xp.einsum("tc,tc->c", changes, changes) / count
    power = variance + centre**2
    variance = xp.where(variance > 1e-24 * power, variance, power)
    return Scale(centre, xp.sqrt(xp.where(variance > 0, variance, 1.0)))


def basis_change(scale: Scale) -> Float[Tensor, "basis basis"]:
    """The matrix T in [1, p] = T [1, scaled p]."""
    xp = scale.size.__array_namespace__()
    first_column = xp.concat([xp.ones(1), scale.centre])
    others = xp.concat([xp.zeros((1, len(scale.size))), xp.diag(scale.size)])
    return xp.concat([first_column[:, None], others], axis=1)


def inverse(scale: Scale) -> Scale:
    return Scale(-scale.centre / scale.size, 1 / scale.size)
