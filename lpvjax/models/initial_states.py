"""Initial states: that which a record's first outputs show, and that of rest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import is_tracing
from lpvjax.core.devices import preferring_cpu
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.derivatives import stop_tracers

# In standard deviations: an error that calls for a closer look, and that of an outlier.
_SUSPECT = 6.0
_OUTLIER = 10.0

_DEVIATION = 1.4826  # of a normal distribution, over its median size
_ROUNDS = 12

Outliers = Bool[Tensor, "time ny"]


def first_state(
    predictor: AbstractPredictor, rest: Tensor, head: Sample, noise: Tensor, moment: Tensor | None
) -> tuple[Array, Outliers]:
    """The most likely x0, for errors with the covariance `noise`; and the outputs left out."""
    noise, moment = stop_tracers((noise, moment))  # they are recorded, and no parameters
    with preferring_cpu():
        if not is_tracing(predictor, rest, head, noise, moment):
            x0, worst = _most_likely(predictor, rest, head, noise, moment)
            if worst < _SUSPECT:
                return x0, np.zeros(head.y.shape, dtype=bool)
        y, outliers = _without_outliers(predictor, rest, head, noise, moment)
        return _most_likely(predictor, rest, head._replace(y=y), noise, moment)[0], outliers


def set_aside(outliers: Outliers, names: tuple[str, ...]) -> list[str]:
    """A sentence on each output that has some."""
    return [
        f"The output {name} has outliers at the samples {np.flatnonzero(own).tolist()}, which were "
        "set aside for the initial state."
        for name, own in zip(names, np.asarray(outliers).T, strict=True)
        if own.any()
    ]


def _variance(noise: Tensor) -> Float[Array, " ny"]:
    return jnp.where(jnp.diag(noise) > 0, jnp.diag(noise), 1.0)


@unoptimised
def _most_likely(
    predictor: AbstractPredictor, rest: Tensor, head: Sample, noise: Tensor, moment: Tensor | None
) -> tuple[Array, Array]:
    """x0, and the largest error that it leaves."""
    prior = None if moment is None else jnp.asarray(moment)
    x0 = predictor.initial_state(jnp.asarray(rest), head, _variance(noise), prior)
    return x0, jnp.abs(predictor.errors(x0, head, _variance(noise))).max()


@unoptimised
def _without_outliers(
    predictor: AbstractPredictor, rest: Tensor, head: Sample, noise: Tensor, moment: Tensor | None
) -> tuple[Array, Outliers]:
    """By a fit of the free run, in which one fault is one error, under Cauchy's loss.

    An outlier misses it by far more than the other samples do, and by half of the run's own span.
    What a model lacks seldom does.
    """
    plant, still, samples = stop_tracers((predictor, jnp.asarray(rest), head))
    variance = _variance(noise)
    prior = None if moment is None else jnp.asarray(moment)
    centre, root, believed = plant.state_prior(still, samples, variance, prior)
    seen = ~jnp.isnan(samples.y)
    deviation = jnp.sqrt(variance)[None]

    def free_run(z: Array) -> tuple[Array, Array]:
        y_hat = plant.run(centre + root @ z, samples._replace(y=None))[1] / deviation
        return y_hat, y_hat

    def misses(y_hat: Array) -> tuple[Array, Array]:
        """Each error, and each output's usual one."""
        errors = jnp.where(seen, samples.y / deviation - y_hat, 0.0)
        median = jnp.nanmedian(jnp.where(seen, jnp.abs(errors), jnp.nan), axis=0, keepdims=True)
        return errors, jnp.fmax(_DEVIATION * median, 1.0)

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        z = state[0]
        J, y_hat = jax.jacfwd(free_run, has_aux=True)(z)
        errors, usual = misses(y_hat)
        weights = (seen / (1 + (errors / usual / 2) ** 2)).ravel()
        J = J.reshape(-1, len(z))
        hessian = (J.T * weights[None]) @ J + jnp.diag(1.0 * believed)
        hessian += jnp.diag(1e-10 * hessian.diagonal() + 1e-300)
        gradient = (weights * errors.ravel()) @ J - believed * z
        return (z + jnp.linalg.solve(hessian, gradient), y_hat), None

    start = jnp.zeros(len(centre)), jnp.zeros(seen.shape)
    _, y_hat = lax.scan(improve, start, length=_ROUNDS)[0]
    errors, usual = misses(y_hat)
    outliers = jnp.abs(errors) > jnp.maximum(_OUTLIER * usual, jnp.ptp(y_hat, axis=0)[None] / 2)
    return jnp.where(outliers, jnp.nan, head.y), outliers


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
