"""The types that signatures throughout the package share."""

from typing import Literal

import numpy as np
import numpy.typing as npt
from jaxtyping import Array

# The core's arrays are JAX's. Outside it they are NumPy's, which have nothing to compile.
Tensor = Array | np.ndarray

# What a user may pass for an array: also nested lists, a pandas frame or a traced value.
ArrayLike = npt.ArrayLike

Focus = Literal["prediction", "simulation"]
