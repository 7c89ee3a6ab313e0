"""A model of any kind, and the signals that are tracked beside it, as one state vector.

That vector is z = [x; past errors; last inputs; tracked p; past p], and y = ŷ(z, u, p) + e.

With dead time, u is followed by the delayed inputs that act now. Those from before the start are
NaN, and are estimated: z has the last value of each, from which it wanders as a random walk.
"""

import contextlib
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, Tensor
from lpvjax.core.errors import DataError, not_traceable
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.error_filter import FilteredPredictor
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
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
        """The length of x, without the inputs on their way."""
        return len(self.model._own_rest)

    @property
    def delays(self) -> tuple[int, ...]:
        return self.model._input_delay

    @property
    def of_inputs(self) -> slice:
        """Where the last values of the delayed inputs are in z."""
        F = self.model._error_filter
        first = self.states + (0 if F is None else len(F) * self.model.ny)
        return slice(first, first + sum(delay > 0 for delay in self.delays))

    @property
    def own(self) -> int:
        """The length of z without p."""
        return self.of_inputs.stop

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
        lags = p_memory(self.model)
        if lags:
            history = jnp.concatenate([history, z[self.of_tracked.stop :].reshape(lags, -1)])
        present, late = jnp.split(u, [self.model.nu])
        late = jnp.where(jnp.isnan(late), z[self.of_inputs], late)
        acting = present
        if late.size:
            delayed = dict(zip(np.flatnonzero(self.delays).tolist(), late, strict=True))
            acting = jnp.stack([delayed.get(j, value) for j, value in enumerate(present)])
        functions = self.model._expand(Sample(acting, history[::-1])).p[-1]
        own, y_hat = self._predictor.step(z[: self.of_inputs.start], Sample(acting, functions, e=e))
        moved = [apply_rule(rule, p[: self.model.np], present) for rule in self.rules]
        return jnp.concatenate([own, late, *moved, history[:-1].ravel()]), y_hat

    @property
    def _predictor(self) -> AbstractPredictor:
        """With the whole noise model, and without the dead time."""
        plant = self.model._predictor
        if isinstance(plant, DelayedPredictor):
            plant = plant.inner
        F = self.model._error_filter
        return plant if F is None else FilteredPredictor(plant, F)


def apply_rule(rule: Rule, p: Tensor, u: Tensor) -> Vector:
    return jnp.ravel(jnp.asarray(rule(jnp.asarray(p), jnp.asarray(u)), dtype=float))


def as_tree(name: str, rule: Rule, p: np.ndarray, u: np.ndarray) -> Rule:
    """Checked at this sample, and wrapped so that a filter with it passes through `jax.jit`."""
    try:
        value = jax.eval_shape(lambda p, u: apply_rule(rule, p, u), p, u)
        # JAX clips an index that is out of range, where NumPy objects.
        with np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError):
            rule(p, u)  # type: ignore[arg-type]
    except jax.errors.JAXTypeError as error:
        raise not_traceable(f"The rule for {name}") from error
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(
            f"The rule for {name} fails on p of shape {p.shape} and u of shape {u.shape}: {error}"
        ) from error
    if value.size != 1:
        raise DataError(f"The rule for {name} gives {value.size} values, not its one next value.")
    return rule if isinstance(rule, eqx.Module) else jax.tree_util.Partial(rule)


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
