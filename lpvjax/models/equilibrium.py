"""The state in which a model rests while its inputs and p stand still."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Tensor
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.compiled import unoptimised

# A nonlinear model follows its own dynamics in implicit steps of so many samples, ever longer. It
# thus comes to the equilibrium that a run would, and the last steps are Newton's.
_STRIDES = np.r_[1.5 ** np.arange(70), np.full(10, np.inf)]

_SINGULAR = 1e-13
_TOLERANCE = 1e-8  # on a step's change of a state, beside the terms that make it up


@unoptimised
def equilibrium(
    predictor: AbstractPredictor, start: Float[Tensor, " own"], sample: Sample
) -> Float[Array, " states"]:
    """With the inputs on their way after it; or NaN. An integrator stays as it is in `start`."""
    start = jnp.asarray(start)
    line = jnp.zeros(0)
    if isinstance(predictor, DelayedPredictor):
        line = jnp.repeat(sample.u, np.array(predictor.delays))
        predictor = predictor.inner

    def change(x: Vector) -> Vector:
        return predictor.step(x, sample)[0] - x

    def solve(change: Callable, x: Vector) -> Vector:
        def stride(x: Vector, samples: Array) -> tuple[Vector, None]:
            slope = jax.jacfwd(change)(x) - jnp.eye(len(x)) / samples
            return x - _inverse(slope) @ change(x), None

        return lax.scan(stride, x, _STRIDES[-2:] if predictor.is_linear else _STRIDES)[0]

    def solve_linear(slope: Callable, right: Vector) -> Vector:
        return _inverse(jax.jacfwd(slope)(jnp.zeros(len(right)))) @ right

    x = lax.custom_root(change, start, solve, solve_linear)
    terms = jnp.abs(jax.jacfwd(change)(x)) @ jnp.abs(x - start) + jnp.abs(change(start))
    rounding = 1e-13 * jnp.abs(x) + 1e-15 * jnp.abs(x).max()
    is_still = (jnp.abs(change(x)) <= _TOLERANCE * terms + rounding).all()
    return jnp.append(x * jnp.where(is_still, 1.0, jnp.nan), line)


def _inverse(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Or a pseudo-inverse, whose rank does not depend on the states' units."""
    rows = _sizes(lax.stop_gradient(M), axis=1)
    columns = _sizes(lax.stop_gradient(M) / rows, axis=0)
    return jnp.linalg.pinv(M / rows / columns, rtol=_SINGULAR) / rows.T / columns.T


def _sizes(M: Array, axis: int) -> Array:
    largest = jnp.abs(M).max(axis=axis, keepdims=True)
    return jnp.where(largest > 0, largest, 1.0)
