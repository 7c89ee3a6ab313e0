"""A user's equations as a predictor, and what is wrong with them if they do not run."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import Tensor
from lpvjax.core.errors import DataError, not_traceable
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.derivatives import by_jacobian
from lpvjax.numerics.ode import flow

Equations = Callable[[Array, Array, Array], tuple[Any, Any]]

# A state beyond this has diverged, and whatever overflows next is not the equations' fault.
_DIVERGED = 1e30


def evaluate_equations(
    equations: Equations, x: Tensor, u: Tensor, p: Tensor
) -> Float[Array, " both"]:
    """The two results end to end, whether they are numbers, lists or arrays."""
    results = equations(jnp.asarray(x), jnp.asarray(u), jnp.asarray(p))
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, dtype=float)) for part in results])


def _integrate_sample(
    equations: Equations, x: Array, u: Array, p: Array, duration: Array, changes: Array
) -> Array:
    """u and p are held, or else move evenly by these `changes`."""
    if not changes.size:
        return flow(lambda x: evaluate_equations(equations, x, u, p)[: len(x)], x, duration)

    def slope(z: Array) -> Array:
        """The last entry is the share of the sample that has passed."""
        now = jnp.split(jnp.concatenate([u, p]) + z[-1] * changes, [len(u)])
        return jnp.append(duration * evaluate_equations(equations, z[:-1], *now)[: len(x)], 1.0)

    return flow(slope, jnp.append(x, 0.0), jnp.ones_like(duration))[:-1]


_evaluate = by_jacobian(evaluate_equations, jax.jacrev)
_integrate = by_jacobian(_integrate_sample, jax.jacfwd)


class PhysicsPredictor(AbstractPredictor):
    """The equations over one sample, after which K corrects the state by the innovation.

    In continuous time, a last entry after the `signals` of p is the time to the next sample.
    Without one that is `dt`. Any entries between them are the changes of u and p over that time.
    """

    equations: Equations
    K: Float[Tensor, "nx ny"] | None
    centre: Float[Tensor, " nx"] | None
    dt: float | None = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    signals: int = eqx.field(static=True)

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        arguments = self.equations, state, sample.u, sample.p[: self.signals]
        both = _evaluate(*arguments)
        x = both[: len(state)]
        y_hat = both[len(state) :]
        if self.continuous:
            duration = sample.p[-1] if len(sample.p) > self.signals else self.dt
            x = _integrate(*arguments, jnp.asarray(duration), sample.p[self.signals : -1])
        e = sample.innovation(y_hat)
        return x if e is None or self.K is None else x + (self.K * e[None]).sum(axis=1), y_hat

    def state_prior(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> tuple[Vector, Array, Array]:
        """About the mean state of the fit, since zero may be far outside the physics."""
        centre = rest if self.centre is None else jnp.asarray(self.centre)
        return super().state_prior(centre, samples, variance, moment)


@eqx.filter_jit
def linearise(predictor: PhysicsPredictor, x: Array, sample: Sample) -> tuple[tuple, tuple]:
    """((A, B), (C, D)) of a step without noise, and the offsets that make it exact here."""

    def step(x: Array, u: Array) -> tuple[Array, Array]:
        return predictor.step(x, sample._replace(u=u))

    slopes = jax.jacrev(step, argnums=(0, 1))(x, sample.u)
    pairs = zip(step(x, sample.u), slopes, strict=True)
    return slopes, tuple(value - by_x @ x - by_u @ sample.u for value, (by_x, by_u) in pairs)


def count_outputs(equations: Equations, nx: int, nu: int, signals: int) -> int:
    """How many outputs the equations give. They are refused unless their shapes are right."""
    ones = [np.ones(n) for n in (nx, nu, signals)]
    given = f"x of shape ({nx},), u of shape ({nu},) and p of shape ({signals},)"

    def checked_results(*arguments: Array) -> list[Array]:
        results = equations(*arguments)
        if not isinstance(results, tuple | list) or len(results) != 2:
            raise DataError(
                "The equations must return two things, the next x (or dx/dt) and y, but they "
                f"return one {type(results).__name__} of shape {jax.tree.map(np.shape, results)}."
            )
        # JAX clips an index that is out of range, where NumPy objects.
        with np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError):
            equations(*ones)  # type: ignore[arg-type]
        return [jnp.asarray(part) for part in results]

    try:
        x, y = jax.eval_shape(checked_results, *ones)
    except DataError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise not_traceable("The equations") from error
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(f"The equations fail on {given}: {error}") from error
    if x.shape != (nx,) and (x.shape, nx) != ((), 1):
        raise DataError(
            f"The equations return a state of shape {x.shape}, but nx = {nx} needs ({nx},). They "
            f"were given {given}."
        )
    if y.ndim > 1 or not y.size:
        raise DataError(f"The equations return y of shape {y.shape}, not one value an output.")
    if "c" in x.dtype.kind + y.dtype.kind:
        raise DataError("The equations return complex values. Split them into real ones.")
    return y.size


def breakdown(
    predictor: PhysicsPredictor,
    states: np.ndarray,
    outputs: np.ndarray,
    samples: Sample,
    first: int = 0,
) -> str | None:
    """A sentence on where a run first gives NaN. None if it never does, or has just diverged.

    `first` is the number of the run's first sample.
    """
    broken = ~np.isfinite(np.c_[outputs, np.r_[states[1:], states[-1:]]]).all(axis=1)
    t = int(broken.argmax())
    if not broken.any() or abs(states[t]).max() > _DIVERGED:
        return None
    x = states[t]
    u = np.asarray(samples.u)[t]
    p = np.asarray(samples.p)[t, : predictor.signals]
    values = np.asarray(evaluate_equations(predictor.equations, x, u, p))
    state = "dx/dt" if predictor.continuous else "the next x"
    names = [f"{state}[{i}]" for i in range(len(x))] + [f"y[{i}]" for i in range(len(outputs.T))]
    what = " and ".join(np.array(names)[~np.isfinite(values)]) or "the integrated x"
    where = ", ".join(
        f"{name} = [{', '.join(f'{value:.4g}' for value in signal)}]"
        for name, signal in zip("xup", (x, u, p), strict=True)
        if len(signal)
    )
    return (
        f"The equations give NaN or an infinite value for {what} at sample {first + t}, where "
        f"{where}. Look for a division by zero, or the root or logarithm of a negative number; "
        "check the parameters and x0."
    )
