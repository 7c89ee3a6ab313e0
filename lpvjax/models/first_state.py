"""A record's initial state from its first outputs, without those that are outliers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import Tensor
from lpvjax.data.checks import is_tracing
from lpvjax.devices import preferring_cpu
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.compiled import unoptimised
from lpvjax.numerics.derivatives import undifferentiated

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
    noise, moment = undifferentiated((noise, moment))  # they are recorded, and no parameters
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
    plant, still, samples = undifferentiated((predictor, jnp.asarray(rest), head))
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

    def improved(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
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
    _, y_hat = lax.scan(improved, start, length=_ROUNDS)[0]
    errors, usual = misses(y_hat)
    outliers = jnp.abs(errors) > jnp.maximum(_OUTLIER * usual, jnp.ptp(y_hat, axis=0)[None] / 2)
    return jnp.where(outliers, jnp.nan, head.y), outliers
