"""Where a search begins: a state that the equations accept, and a gain that follows the data."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import Tensor
from lpvjax.estimation.grey_box.units import Rescaled
from lpvjax.models.physics import evaluated
from lpvjax.models.predictor import Sample
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.derivatives import finite

_SWEEPS = 8  # over the outputs, in matching a state to them

# The observer trusts the outputs to this share of their variance, and settles within so many steps.
_OUTPUT_NOISE, _RICCATI_STEPS = 0.1, 200


@compiled
def first_states(
    predictor: Rescaled, guesses: Float[Tensor, "guesses nx"], firsts: Sample, lively: Tensor
) -> tuple[Float[Array, "records nx"], Float[Array, "records nx"]]:
    """For each record's first sample, the first usable guess; and that moved to match its y.

    If `lively`, it is the last guess at which more of the equations' slopes are not zero.
    The states, the result and y are in the user's units.
    """
    equations, nx = predictor.physics(predictor.origin).equations, guesses.shape[1]
    candidates = jnp.asarray(guesses)

    def of(sample: Sample) -> tuple[Array, Array]:
        def both(x: Array) -> Array:
            return evaluated(equations, x, sample.u, sample.p[: predictor.signals])

        def is_usable(x: Array) -> Array:
            return jnp.isfinite(both(x)).all() & jnp.isfinite(jax.jacfwd(both)(x)).all()

        def matched(k: Array, x: Array) -> Array:
            output = k % len(sample.y)
            error, slope = jax.value_and_grad(lambda x: (both(x)[nx:] - sample.y)[output])(x)
            moved = x - slope * error / (slope @ slope)
            nearer = abs((both(moved)[nx:] - sample.y)[output]) < abs(error)
            return jnp.where(nearer & is_usable(moved), moved, x)

        def showing(x: Array) -> Array:
            return jnp.count_nonzero(jax.jacfwd(both)(x))

        usable = jax.vmap(is_usable)(candidates)
        shown = jax.vmap(showing)(candidates) * usable
        is_better = lively & (shown > shown[usable.argmax()])
        rank = jnp.where(is_better, 2 + jnp.arange(len(candidates)), usable)
        guess = candidates[rank.argmax()]
        return guess, lax.fori_loop(0, _SWEEPS * len(sample.y), matched, guess)

    return jax.vmap(of)(firsts)


@compiled
def observer_gain(
    predictor: Rescaled, x: Float[Tensor, " nx"], typical: Sample
) -> Float[Array, "nx ny"]:
    """The Kalman gain of the linearised start, if noise on each state moves the outputs alike."""
    physics = predictor.physics(predictor.origin)
    A, C = jax.jacfwd(physics.step)(jnp.asarray(x), typical)
    C = C / predictor.y_size[:, None]
    views = lax.scan(lambda view, _: (view @ A, view), C, length=10 * len(x))[1]
    Q, R = jnp.diag(finite(1 / (views**2).sum(axis=(0, 1)))), _OUTPUT_NOISE * jnp.eye(len(C))

    def update(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        P = carry[0]
        K = jnp.linalg.solve(C @ P @ C.T + R, C @ P @ A.T).T
        return (A - K @ C) @ P @ (A - K @ C).T + K @ R @ K.T + Q, K

    return finite(lax.fori_loop(0, _RICCATI_STEPS, update, (Q, C.T))[1] / predictor.y_size[None])
