"""The types that signatures throughout the package share."""

from typing import Any, Literal, TypeAlias

import numpy as np
import numpy.typing as npt
from jaxtyping import Array

# The core's arrays are JAX's. Outside it they are NumPy's, which have nothing to compile.
Tensor = Array | np.ndarray

# Either of them, where a result is in its argument's library and goes on to code that needs one.
SameLibrary: TypeAlias = Any

# What a user may pass for an array: also nested lists, a pandas frame or a traced value.
ArrayLike = npt.ArrayLike

Focus = Literal["prediction", "simulation"]
Loss = Focus | Literal["both"]
FOCUSES: tuple[Focus, ...] = ("prediction", "simulation")
LOSSES = (*FOCUSES, "both")
Part = Literal["process", "noise"]
MAXMethod = Literal["plr", "gn"]
MAXForm = Literal["auto", "direct", "kernel"]

# One number, which may be traced.
Scalar = float | Tensor

# A state; or "rest" for the steady state of the first sample, or None for the model's default.
InitialState = ArrayLike | Literal["rest"] | None
