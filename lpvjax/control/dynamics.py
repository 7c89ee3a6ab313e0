"""A model of any kind, and the signals that are tracked beside it, as one state vector.

That vector is z = [x; past errors; tracked p; past p], and y = ŷ(z, u, p) + e.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.models.predictor import Sample, Vector
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stepping import p_memory
from lpvjax.numerics.derivatives import by_jacobian

# The next value of one scheduling signal, from all of p and u now.
Rule = Callable[[Array, Array], ArrayLike]


class Dynamics(eqx.Module):
    """For a continuous model, p goes on after the signals as `PhysicsPredictor` describes."""

    model: AbstractStateSpace
    rules: tuple[Rule, ...]
    tracked: tuple[int, ...] = eqx.field(static=True)

    @property
    def states(self) -> int:
        """The length of x, which is laid out as the model's `x0` is."""
        return len(self.model._rest)

    @property
    def own(self) -> int:
        """The length of x and the past errors."""
        F = self.model._error_filter
        return self.states + (0 if F is None else len(F) * self.model.ny)

    @property
    def of_tracked(self) -> slice:
        """Where the tracked signals are in z."""
        return slice(self.own, self.own + len(self.tracked))

    @property
    def size(self) -> int:
        """The length of z."""
        return self.of_tracked.stop + p_memory(self.model) * self.model.np

    @property
    def is_continuous(self) -> bool:
        return getattr(self.model, "continuous", False)

    @property
    def is_linear(self) -> bool:
        return not self.tracked and self.model._predictor.is_linear

    def with_still_past(self, z: Vector, p: Vector) -> Vector:
        """z, with p taken to have stood still until now."""
        now = self.scheduling(z, p)[: self.model.np]
        return jnp.concatenate([z[: self.of_tracked.stop], *[now] * p_memory(self.model)])

    def scheduling(self, z: Vector, p: Vector) -> Vector:
        """p, with the estimates in place of the tracked signals."""
        if not self.tracked:
            return p
        estimates = dict(zip(self.tracked, z[self.of_tracked], strict=True))
        return jnp.stack([estimates.get(i, value) for i, value in enumerate(p)])

    def output(self, z: Vector, u: Vector, p: Vector) -> Float[Array, " ny"]:
        return self._step(z, jnp.zeros(self.model.ny), u, p)[1]

    def following(self, z_and_e: Vector, u: Vector, p: Vector) -> Vector:
        z, e = jnp.split(z_and_e, [len(z_and_e) - self.model.ny])
        return self._step(z, e, u, p)[0]

    def _step(self, z: Vector, e: Vector, u: Vector, p: Vector) -> tuple[Vector, Vector]:
        p = self.scheduling(z, p)
        history = p[None]
        if lags := p_memory(self.model):
            history = jnp.concatenate([history, z[self.of_tracked.stop :].reshape(lags, -1)])
        functions = self.model._expanded(Sample(u, history[::-1])).p[-1]
        predictor, _ = self.model._filtered(np.zeros(self.states))
        own, y_hat = predictor.step(z[: self.own], Sample(u, functions, e=e))
        moved = [ruled(rule, p[: self.model.np], u) for rule in self.rules]
        return jnp.concatenate([own, *moved, history[:-1].ravel()]), y_hat


def ruled(rule: Rule, p: Tensor, u: Tensor) -> Vector:
    return jnp.ravel(jnp.asarray(rule(jnp.asarray(p), jnp.asarray(u)), dtype=float))


def linearised_output(dynamics: Dynamics, z: Vector, u: Vector, p: Vector) -> tuple[Vector, Array]:
    """ŷ, and H = ∂ŷ/∂z."""
    both = _beside_its_slope(lambda z: dynamics.output(z, u, p), z)
    return both[:, 0], both[:, 1:]


def linearised_step(
    dynamics: Dynamics, z_and_e: Vector, u: Vector, p: Vector
) -> tuple[Vector, Array]:
    """The next z, and F = ∂z⁺/∂[z; e]."""
    # The slope of the integrator's loop has no gradient of its own.
    flat = by_jacobian(_flat_step, jax.jacfwd) if dynamics.is_continuous else _flat_step
    both = flat(dynamics, z_and_e, u, p).reshape(-1, 1 + len(z_and_e))
    return both[:, 0], both[:, 1:]


def _flat_step(dynamics: Dynamics, z_and_e: Vector, u: Vector, p: Vector) -> Vector:
    return _beside_its_slope(lambda point: dynamics.following(point, u, p), z_and_e).ravel()


def _beside_its_slope(
    function: Callable[[Vector], Vector], point: Vector
) -> Float[Array, "rows columns"]:
    """The value as a first column, and then the Jacobian."""

    def twice(point: Vector) -> tuple[Vector, Vector]:
        value = function(point)
        return value, value

    slope, value = jax.jacfwd(twice, has_aux=True)(point)
    return jnp.concatenate([value[:, None], slope], axis=1)
