"""dx/dt = f(x) over one sample, by an exponential Rosenbrock method with error control.

The linearised equation is solved exactly, so a linear plant takes one step however stiff it is,
and only what is nonlinear calls for more. The method is Hochbruck, Ostermann and Schweitzer's
exprb43, of order four. Its loops allow forward derivatives only.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.core.devices import loop_start
from lpvjax.numerics.derivatives import finite
from lpvjax.numerics.recursion import times

State = Float[Array, " nx"]
Slope = Callable[[State], State]

# Of each state's size, for the error of order three. That of the step taken is smaller.
_TOLERANCE = 1e-7

# A step this short, as a share of the sample, is taken whatever its error. The share rises from the
# first to the second over this many tries, which bounds the work where the slope jumps to and fro.
_SHORTEST = 2.0**-36
_SHORTEST_LATER = 2.0**-8
_PATIENCE = 140

# Up to this norm, a Taylor series of this degree is exact to rounding.
_SMALL = 1 / 8
_DEGREE = 9

# For P = [e^Z − I, φ₁, …, φ₄], P(2Z) = _HALVES (P₀ P + _SUMS P).
_HALVES = 0.5 ** np.arange(5)[:, None, None]
_SUMS = np.eye(5) + np.array(
    [[1 / math.factorial(k - j) if k == j or 0 < j < k else 0 for j in range(5)] for k in range(5)]
)


def flow(slope: Slope, x: State, duration: Float[Array, ""]) -> State:
    """The state after `duration`. It is not finite if the solution leaves the slope's domain."""
    tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(x.dtype).eps))

    def attempt(state: tuple) -> tuple:
        x, left, share, tries = state
        shortest = _SHORTEST * (_SHORTEST_LATER / _SHORTEST) ** jnp.minimum(tries / _PATIENCE, 1)
        share = jnp.minimum(jnp.maximum(share, shortest), left)
        moved, error = _step(slope, x, share * duration)
        excess = jnp.nan_to_num(lax.stop_gradient(error) / tolerance, nan=1e4)
        taken = (excess <= 1) | (share <= shortest)
        following = share * jnp.clip(0.8 * excess**-0.25, 0.1, 5.0)
        return jnp.where(taken, moved, x), left - taken * share, following, tries + 1

    def goes_on(state: tuple) -> Array:
        return (state[1] > 0) & jnp.isfinite(state[0]).all()

    start = loop_start(x, lambda: duration * slope(x))
    whole = jnp.ones_like(start[0])
    return lax.while_loop(goes_on, attempt, (start, whole, whole, 0 * whole))[0]


def _step(slope: Slope, x: State, h: Array) -> tuple[State, Float[Array, ""]]:
    """The state after h, and the largest error as a share of its state."""
    f = h * slope(x)
    Z = h * finite(jax.jacrev(slope)(x))
    halfway = _phi(Z / 2)
    growth, phi1, _, phi3, phi4 = _double(halfway)

    def nonlinear(change: State) -> State:
        return h * slope(x + change) - f - _apply(Z, change)

    middle = nonlinear(_apply(halfway[1], f) / 2)
    end = nonlinear(_apply(phi1, f + middle))
    error = _apply(phi4, 12 * end - 48 * middle)
    moved = x + _apply(phi1, f) + _apply(phi3, 16 * middle - 2 * end) + error
    size = abs(x) + abs(moved) + _apply(abs(growth), abs(x))
    return moved, jnp.where(error == 0, 0.0, abs(error) / size).max()


def _phi(Z: Float[Array, "nx nx"]) -> Float[Array, "5 nx nx"]:
    """e^Z − I and φ₁ to φ₄, where φₖ = Σⱼ Zʲ / (j + k)!, by scaling and doubling."""
    norm = lax.stop_gradient(abs(Z).sum(axis=0).max())
    doublings = jnp.maximum(jnp.frexp(finite(norm / _SMALL))[1], 0)
    small = Z * 0.5**doublings
    eye = jnp.eye(len(Z))

    series = [eye / math.factorial(_DEGREE)]
    for k in reversed(range(_DEGREE)):  # Horner's scheme passes through each φₖ
        series.insert(0, times(small, series[0]) + eye * (k > 0) / math.factorial(k))
    P = jnp.stack(series[:5])
    return lax.fori_loop(0, doublings, lambda _, P: _double(P), P)


def _double(P: Float[Array, "5 nx nx"]) -> Float[Array, "5 nx nx"]:
    return _HALVES * (times(P[:1], P) + times(_SUMS, P.reshape(5, -1)).reshape(P.shape))


def _apply(M: Float[Array, "nx nx"], x: State) -> State:
    return times(M, x[:, None])[:, 0]
