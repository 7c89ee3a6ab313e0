"""The extended Kalman filter's equations. `io/models/tracker.c.jinja` has the same steps in C."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import SameLibrary
from lpvjax.control.dynamics import Dynamics, linearised_output, linearised_step
from lpvjax.models.predictor import Sample, Vector


class Tracking(NamedTuple):
    """What a Kalman filter finds at one sample or, with a leading axis of time, along a record.

    Attributes:
        x: the state, given the outputs up to and including this sample's. It is laid out as `x0`.
        covariance: that of its error.
        y_hat: the outputs, predicted before this sample's are seen.
        y_deviation: the standard deviation of y − y_hat.
        p: every scheduling signal: the estimate if it is tracked, and otherwise as it was given.
        p_deviation: the standard deviation of its error, which is zero if it is measured.

    Example:
        >>> model = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
        >>> lpv.kalman(model, data).run(data).covariance.shape
        (300, 2, 2)
    """

    x: Float[SameLibrary, "*time states"]
    covariance: Float[SameLibrary, "*time states states"]
    y_hat: Float[SameLibrary, "*time ny"]
    y_deviation: Float[SameLibrary, "*time ny"]
    p: Float[SameLibrary, "*time np"]
    p_deviation: Float[SameLibrary, "*time np"]


class TrackerState(NamedTuple):
    """What a filter knows before this sample's y is seen.

    Attributes:
        z, P: the state as `Dynamics` lays it out, and its covariance.
        error_ratio: the recent mean square of y − ŷ, over that in training.
        started: whether a step has been taken.
        has_seen: whether an output has been measured.
    """

    z: Float[SameLibrary, " size"]
    P: Float[SameLibrary, "size size"]
    error_ratio: Float[SameLibrary, ""]
    started: Bool[SameLibrary, ""]
    has_seen: Bool[SameLibrary, ""]


class Prior(NamedTuple):
    """z at the start of a run: a Gaussian for each region of the tracked signals, or just one."""

    means: Float[SameLibrary, "regions size"]
    covariances: Float[SameLibrary, "regions size size"]
    guess_variance: Float[SameLibrary, " tracked"]


class Calibration(NamedTuple):
    """What turns the filter's own variances into those that it reports.

    Attributes:
        sensor_variance: takes the place of the filter's, in the variance of y − ŷ.
        p_factor, p_floor: a tracked signal's variance is the factor times its own, plus the floor.
        forgetting: the weight of a new sample in `error_ratio`, by which both variances grow.
    """

    sensor_variance: Float[SameLibrary, " ny"]
    p_factor: Float[SameLibrary, " tracked"]
    p_floor: Float[SameLibrary, " tracked"]
    forgetting: Float[SameLibrary, ""]


class Filter(NamedTuple):
    """z⁺ = f(z, e) + w and y = ŷ(z) + e + v, with the covariances R of e, V of v and Q of w."""

    dynamics: Dynamics
    R: Float[SameLibrary, "ny ny"]
    V: Float[SameLibrary, " ny"]
    Q: Float[SameLibrary, " size"]
    prior: Prior
    calibration: Calibration


def stepped(f: Filter, state: TrackerState, sample: Sample) -> tuple[TrackerState, Tracking]:
    state, (found, _) = advanced(f, begun_if_new(f, state, sample), sample)
    return state, found


def begun_if_new(f: Filter, state: TrackerState, sample: Sample) -> TrackerState:
    """A filter that tracks a signal begins anew at its first output, if that comes late."""
    begins = ~state.started
    if f.dynamics.tracked:
        begins |= ~state.has_seen & ~jnp.isnan(sample.y).all()
    return lax.cond(begins, lambda: _begun(f, state, sample), lambda: state)


def filtered(f: Filter, state: TrackerState, samples: Sample) -> Tracking:
    return lax.scan(lambda state, sample: stepped(f, state, sample), state, samples)[1]


def from_an_output(f: Filter, state: TrackerState, samples: Sample) -> tuple[Tracking, Array]:
    """The same, with all of z, if the first sample has an output. It stays quick under `vmap`."""
    state = _begun(f, state, jax.tree.map(lambda signal: signal[0], samples))
    return lax.scan(lambda state, sample: advanced(f, state, sample), state, samples)[1]


def _begun(f: Filter, state: TrackerState, sample: Sample) -> TrackerState:
    """A tracked signal starts in the regions that agree with its guess and with the first y.

    A filter that is linearised about a poor guess can set off the wrong way.
    """
    z, P = state.z, state.P
    if f.dynamics.tracked:
        means, covariances, _ = f.prior
        guessed = jnp.where(state.started, f.dynamics.scheduling(z, sample.p), sample.p)
        sample = sample._replace(p=guessed)
        scores = jax.vmap(lambda mean, P: region_score(f, mean, P, sample))(means, covariances)
        weights = jax.nn.softmax(scores)
        z = weights @ means
        apart = means - z[None]
        P = jnp.tensordot(weights, covariances + apart[:, :, None] * apart[:, None], axes=1)
    return state._replace(z=first_z(f, z, sample), P=P, started=jnp.asarray(True))


def region_score(f: Filter, mean: Vector, P: Array, sample: Sample) -> Float[Array, ""]:
    """The log-likelihood of the guesses and of the first outputs."""
    dynamics = f.dynamics
    y_hat, H = linearised_output(dynamics, dynamics.with_still_past(mean, sample.p), *sample[:2])
    variance = jnp.abs(((H @ P) * H).sum(axis=1)) + jnp.diag(f.R) + f.calibration.sensor_variance
    seen, errors = _errors(sample.y, y_hat)
    _, distances = _errors(_guesses(dynamics, sample.p), mean[dynamics.of_tracked])
    of_outputs = errors**2 / variance + jnp.where(seen, jnp.log(variance), 0.0)
    return -(of_outputs.sum() + (distances**2 / f.prior.guess_variance).sum()) / 2


def first_z(f: Filter, z: Vector, sample: Sample) -> Vector:
    """With no output to go by, a guess is taken as it is."""
    dynamics = f.dynamics
    if dynamics.tracked:
        at = dynamics.of_tracked
        guesses = _guesses(dynamics, sample.p)
        is_taken = jnp.isnan(sample.y).all() & ~jnp.isnan(guesses)
        z = jnp.concatenate([z[: at.start], jnp.where(is_taken, guesses, z[at]), z[at.stop :]])
    return dynamics.with_still_past(z, sample.p)


def advanced(
    f: Filter, state: TrackerState, sample: Sample
) -> tuple[TrackerState, tuple[Tracking, Vector]]:
    """The next state, the estimates, and all of z.

    e moves both y and the next state, so it is estimated beside z. The outputs correct them one
    at a time, which skips a missing one and inverts no matrix.
    """
    u, p, y, _ = sample
    y_hat, H = linearised_output(f.dynamics, state.z, u, p)
    H = jnp.concatenate([H, jnp.eye(len(y))], axis=1)
    P = jax.scipy.linalg.block_diag(state.P, f.R)
    y_variance = jnp.abs(((H @ P) * H).sum(axis=1))

    seen, errors = _errors(y, y_hat)
    change = jnp.zeros(len(P))
    for i, row in enumerate(H):
        cross = P @ row
        gain = jnp.where(seen[i], cross / (jnp.abs(row @ cross) + f.V[i]), 0.0)
        change += gain * (errors[i] - row @ change)
        P -= jnp.outer(gain, cross)
    z_and_e = jnp.pad(state.z, (0, len(y))) + change

    following, F = linearised_step(f.dynamics, z_and_e, u, p)
    moved = F @ P @ F.T + jnp.diag(f.Q) * _samples_passed(f.dynamics, p)
    ratio, y_deviation, p_hat, p_deviation = reported(
        f, state.error_ratio, z_and_e, jnp.diag(P), y_hat, y_variance, sample
    )
    n = f.dynamics.states
    found = Tracking(z_and_e[:n], P[:n, :n], y_hat, y_deviation, p_hat, p_deviation)
    has_seen = state.has_seen | seen.any()
    state = TrackerState(following, (moved + moved.T) / 2, ratio, state.started, has_seen)
    return state, (found, z_and_e[: len(following)])


def reported(
    f: Filter,
    error_ratio: Float[Array, ""],
    z: Vector,
    z_variance: Vector,
    y_hat: Vector,
    y_variance: Vector,
    sample: Sample,
) -> tuple[Float[Array, ""], Vector, Vector, Vector]:
    """The next `error_ratio`, the deviation of y − ŷ, and p with its deviation."""
    dynamics, calibration = f.dynamics, f.calibration
    y_variance = y_variance + calibration.sensor_variance
    p_variance = calibration.p_factor * jnp.abs(z_variance[dynamics.of_tracked])
    growth = jnp.maximum(error_ratio, 1.0)
    p_deviation = jnp.sqrt(growth * (p_variance + calibration.p_floor))
    places = jnp.asarray(np.eye(dynamics.model.np)[:, list(dynamics.tracked)])
    p = dynamics.scheduling(z, sample.p)[: dynamics.model.np]
    seen, errors = _errors(sample.y, y_hat)
    excess = jnp.where(seen, errors**2 / y_variance - error_ratio, 0.0).mean()
    following = error_ratio + calibration.forgetting * excess
    return following, jnp.sqrt(growth * y_variance), p, places @ p_deviation


def _guesses(dynamics: Dynamics, p: Vector) -> Vector:
    return jnp.stack([p[signal] for signal in dynamics.tracked])


def _errors(measured: Vector, expected: Vector) -> tuple[Bool[Array, " _"], Vector]:
    """Which values are there, and their errors, with zero for the others."""
    seen = ~jnp.isnan(measured)
    return seen, jnp.where(seen, measured, expected) - expected


def _samples_passed(dynamics: Dynamics, p: Vector) -> Array | float:
    """Until the next one: a continuous model follows a record's own time."""
    model = dynamics.model
    return p[-1] / model.dt if len(p) > model.np and model.dt else 1.0
