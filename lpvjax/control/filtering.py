"""The extended Kalman filter's equations. `io/models/tracker.c.jinja` has the same steps in C."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.control.dynamics import Dynamics, linearised_output, linearised_step
from lpvjax.control.signals import is_good
from lpvjax.core.annotations import SameLibrary
from lpvjax.models.predictor import Sample, Vector

# Each reading that is left out widens the gate by this factor. A lasting change of ten gates thus
# passes after 11 samples, and a wrong value of a thousand only if it lasts for 31.
WIDENING = 1.25

# A filter that tracks a signal widens its gate no further than this, and then begins anew.
LOST = WIDENING**12

# By chance alone, the `error_ratio` stays within this of 1.
_CHANCE = 0.25


class FilterEstimate(NamedTuple):
    """What the filter finds at one sample. z has seen this sample's outputs."""

    z: Float[SameLibrary, "*time size"]
    covariance: Float[SameLibrary, "*time states states"]
    y_hat: Float[SameLibrary, "*time ny"]
    y_deviation: Float[SameLibrary, "*time ny"]
    p: Float[SameLibrary, "*time np"]
    p_deviation: Float[SameLibrary, "*time np"]
    left_out: Bool[SameLibrary, "*time ny"]


class Belief(NamedTuple):
    """What a filter knows before this sample's y is seen.

    Attributes:
        z, P: the state as `Dynamics` lays it out, and its covariance.
        error_ratio: the recent mean square of y − ŷ, over that in training.
        widening: the factor on each output's gate.
        guess_deviation: that of the first guess of each tracked signal, or infinity if it is rough.
        started: whether a step has been taken.
        has_seen: whether a reading has been used.
    """

    z: Float[SameLibrary, " size"]
    P: Float[SameLibrary, "size size"]
    error_ratio: Float[SameLibrary, ""]
    widening: Float[SameLibrary, " ny"]
    guess_deviation: Float[SameLibrary, " tracked"]
    started: Bool[SameLibrary, ""]
    has_seen: Bool[SameLibrary, ""]


class StatePrior(NamedTuple):
    """z at the start of a run: a Gaussian for each region of the tracked signals, or just one.

    No reading takes a tracked signal beyond its `limits`, though its rule may.
    """

    means: Float[SameLibrary, "regions size"]
    covariances: Float[SameLibrary, "regions size size"]
    guess_variance: Float[SameLibrary, " tracked"]
    limits: Float[SameLibrary, "2 tracked"]


class Calibration(NamedTuple):
    """What turns the filter's own variances into those that it reports, and judges readings by.

    Attributes:
        sensor_variance: takes the place of the filter's, in the variance of y − ŷ.
        p_factor, p_floor: a tracked signal's variance is the factor times its own, plus the floor.
        forgetting: the weight of a new sample in `error_ratio`, by which all variances grow.
        gate: the most standard deviations by which a plausible reading misses its prediction.
    """

    sensor_variance: Float[SameLibrary, " ny"]
    p_factor: Float[SameLibrary, " tracked"]
    p_floor: Float[SameLibrary, " tracked"]
    forgetting: Float[SameLibrary, ""]
    gate: Float[SameLibrary, " ny"]


class Filter(NamedTuple):
    """z⁺ = f(z, e) + w and y = ŷ(z) + e + v, with the covariances R of e, V of v and Q of w."""

    dynamics: Dynamics
    R: Float[SameLibrary, "ny ny"]
    V: Float[SameLibrary, " ny"]
    Q: Float[SameLibrary, " size"]
    prior: StatePrior
    calibration: Calibration


def first_belief(prior: StatePrior, ny: int) -> Belief:
    no = np.asarray(False)
    rough = np.full(len(prior.guess_variance), np.inf)
    return Belief(prior.means[0], prior.covariances[0], np.ones(()), np.ones(ny), rough, no, no)


def run_filter(f: Filter, belief: Belief, samples: Sample) -> tuple[Belief, FilterEstimate]:
    def step(belief: Belief, sample: Sample) -> tuple[Belief, FilterEstimate]:
        belief, is_possible = begin_if_due(f, belief, sample)
        return advance(f, belief, sample, is_possible)

    return lax.scan(step, belief, samples)


def from_an_output(f: Filter, belief: Belief, samples: Sample) -> FilterEstimate:
    """The same if the first sample has an output, and all are good. It is quick under `vmap`."""
    belief, _ = _begin(f, belief, jax.tree.map(lambda signal: signal[0], samples))
    return lax.scan(lambda belief, sample: advance(f, belief, sample), belief, samples)[1]


def begin_if_due(f: Filter, belief: Belief, sample: Sample) -> tuple[Belief, Bool[Array, " ny"]]:
    """The belief to go on from, and whether each reading is possible at all.

    A filter that tracks a signal also begins at its first reading, and when it is lost.
    """
    is_due = _is_void(belief)
    if f.dynamics.tracked:
        is_due |= _calls_for_a_start(belief, sample).any()
    all_possible = jnp.ones(len(sample.y), dtype=bool)
    return lax.cond(is_due, lambda: _begin(f, belief, sample), lambda: (belief, all_possible))


def _is_void(belief: Belief) -> Bool[Array, ""]:
    """Whether the filter is yet to begin, or has diverged."""
    return ~(belief.started & jnp.isfinite(belief.z).all() & jnp.isfinite(jnp.diag(belief.P)).all())


def _calls_for_a_start(belief: Belief, sample: Sample) -> Bool[Array, " ny"]:
    return ~jnp.isnan(sample.y) & (~belief.has_seen | (belief.widening >= LOST))


def _begin(f: Filter, belief: Belief, sample: Sample) -> tuple[Belief, Bool[Array, " ny"]]:
    """A tracked signal starts in the regions that agree with its guess and with the readings.

    A filter that is linearised about a poor guess can set off the wrong way. A reading that no
    region agrees with is impossible, and is no reason to begin anew.
    """
    dynamics = f.dynamics
    fresh = first_belief(f.prior, len(sample.y))._replace(started=jnp.asarray(True))
    if not dynamics.tracked:
        z = jnp.where(belief.started, fresh.z, belief.z)
        P = jnp.where(belief.started, fresh.P, belief.P)
        return fresh._replace(z=first_z(f, z, sample), P=P), jnp.ones(len(sample.y), dtype=bool)
    guessed = jnp.where(belief.started, dynamics.scheduling(belief.z, sample.p), sample.p)
    sample = sample._replace(p=guessed)
    means, covariances, *_ = f.prior
    misses, costs, of_guesses = jax.vmap(region_fit, (None, 0, 0, None))(
        f, means, covariances, sample
    )
    is_possible = misses.min(axis=0) <= 1
    weights = jax.nn.softmax(-jnp.where(is_possible[None], costs, 0.0).sum(axis=1) - of_guesses)
    z = weights @ means
    apart = means - z[None]
    P = jnp.tensordot(weights, covariances + apart[:, :, None] * apart[:, None], axes=1)
    deviation = jnp.where(belief.has_seen, jnp.inf, belief.guess_deviation)
    z, P = with_guess(dynamics, z, P, guessed, deviation)
    z = first_z(f, z, sample._replace(y=jnp.where(is_possible, sample.y, jnp.nan)))
    is_off = ~belief.has_seen | (region_fit(f, belief.z, belief.P, sample)[0] > 1)
    begins = _is_void(belief) | (is_possible & is_off & _calls_for_a_start(belief, sample)).any()
    fresh = fresh._replace(z=z, P=P, guess_deviation=deviation)
    return jax.tree.map(lambda *pair: jnp.where(begins, *pair), fresh, belief), is_possible


def region_fit(f: Filter, mean: Vector, P: Array, sample: Sample) -> tuple[Vector, Vector, Array]:
    """Each reading's miss in gates, and the negative log-likelihoods of each and of the guesses."""
    dynamics = f.dynamics
    y_hat, H = linearised_output(dynamics, dynamics.with_still_past(mean, sample.p), *sample[:2])
    variance = jnp.abs(((H @ P) * H).sum(axis=1)) + jnp.diag(f.R) + f.calibration.sensor_variance
    seen, errors = _errors(sample.y, y_hat)
    _, distances = _errors(_guesses(dynamics, sample.p), mean[dynamics.of_tracked])
    misses = jnp.abs(errors) / jnp.sqrt(variance) / f.calibration.gate
    costs = (errors**2 / variance + jnp.where(seen, jnp.log(variance), 0.0)) / 2
    return misses, costs, (distances**2 / f.prior.guess_variance).sum() / 2


def with_guess(
    dynamics: Dynamics, z: Vector, P: Array, p: Vector, deviation: Vector
) -> tuple[Vector, Array]:
    """z and P, after each guess is taken as a reading of its signal with this deviation."""
    for k, guess in enumerate(_guesses(dynamics, p)):
        place = dynamics.of_tracked.start + k
        is_sure = is_good(guess) & is_good(deviation[k])
        variance = P[place, place] + jnp.where(is_sure, deviation[k], 1.0) ** 2
        gain = jnp.where(is_sure, P[place] / variance, 0.0)
        z += gain * (jnp.where(is_sure, guess, 0.0) - z[place])
        P -= jnp.outer(gain, P[place])
    return z, P


def first_z(f: Filter, z: Vector, sample: Sample) -> Vector:
    """With no output to go by, a guess is taken as it is."""
    dynamics = f.dynamics
    if dynamics.tracked:
        at = dynamics.of_tracked
        guesses = _guesses(dynamics, sample.p)
        is_taken = jnp.isnan(sample.y).all() & ~jnp.isnan(guesses)
        z = jnp.concatenate([z[: at.start], jnp.where(is_taken, guesses, z[at]), z[at.stop :]])
    return dynamics.with_still_past(z, sample.p)


def advance(
    f: Filter, belief: Belief, sample: Sample, is_possible: Array | bool = True
) -> tuple[Belief, FilterEstimate]:
    """One sample.

    e moves both y and the next state, so it is estimated beside z. The outputs correct them one
    at a time, which skips a missing one and inverts no matrix.
    """
    u, p, y, _ = sample
    y_hat, H = linearised_output(f.dynamics, belief.z, u, p)
    H = jnp.concatenate([H, jnp.eye(len(y))], axis=1)
    P = jax.scipy.linalg.block_diag(belief.P, f.R)
    y_variance = jnp.abs(((H @ P) * H).sum(axis=1))
    growth = variance_growth(belief.error_ratio)
    verdict = judge_readings(
        f, belief.error_ratio, belief.widening, y, y_hat, y_variance, is_possible
    )

    is_used, errors = _errors(jnp.where(verdict.left_out, jnp.nan, y), y_hat)
    change = jnp.zeros(len(P))
    for i, row in enumerate(H):
        cross = P @ row
        gain = jnp.where(is_used[i], cross / (jnp.abs(row @ cross) + f.V[i]), 0.0)
        change += gain * (errors[i] - row @ change)
        P -= jnp.outer(gain, cross)
    z_and_e = apply_correction(f, belief.z, change)

    following, F = linearised_step(f.dynamics, z_and_e, u, p)
    moved = F @ P @ F.T + jnp.diag(f.Q) * _samples_passed(f.dynamics, p)
    has_diverged = ~(jnp.isfinite(following).all() & jnp.isfinite(jnp.diag(moved)).all())
    n = f.dynamics.states
    found = FilterEstimate(
        z_and_e[: len(following)],
        growth * P[:n, :n],
        y_hat,
        jnp.where(has_diverged, jnp.inf, verdict.y_deviation),
        *reported_p(f, growth, z_and_e, jnp.diag(P), p),
        verdict.left_out,
    )
    following_belief = belief._replace(
        z=following,
        P=(moved + moved.T) / 2,
        error_ratio=verdict.error_ratio,
        widening=verdict.widening,
        has_seen=belief.has_seen | is_used.any(),
    )
    return following_belief, found


def variance_growth(error_ratio: Array) -> Array:
    """The factor on every variance that is reported."""
    return jnp.maximum(error_ratio - _CHANCE, 1.0)


class Verdict(NamedTuple):
    """On one sample's readings. The last two are for the next belief."""

    left_out: Bool[Array, " ny"]
    y_deviation: Vector
    error_ratio: Float[Array, ""]
    widening: Vector


def judge_readings(
    f: Filter,
    error_ratio: Float[Array, ""],
    widening: Vector,
    y: Vector,
    y_hat: Vector,
    y_variance: Vector,
    is_possible: Array | bool,
) -> Verdict:
    """A reading beyond its gate is left out. The gate then widens, and stays as wide as needed."""
    calibration = f.calibration
    growth = variance_growth(error_ratio)
    variance = y_variance + calibration.sensor_variance
    deviation = jnp.sqrt(growth * variance)
    seen, errors = _errors(y, y_hat)
    misses = lax.stop_gradient(jnp.abs(errors) / deviation) / calibration.gate
    left_out = seen & ((misses > widening) | jnp.logical_not(is_possible))
    widest = LOST if f.dynamics.tracked else np.inf
    wider = jnp.clip(WIDENING * jnp.minimum(misses, widening), 1.0, widest)
    is_used = seen & ~left_out
    squares = jnp.where(is_used, errors, 0.0) ** 2 / variance
    squares /= jnp.maximum(misses, 1.0) ** 2  # none counts as further off than its gate
    excess = jnp.where(is_used, squares - error_ratio, 0.0).mean()
    following = error_ratio + calibration.forgetting * excess
    return Verdict(left_out, deviation, following, jnp.where(seen, wider, widening))


def apply_correction(f: Filter, z: Vector, change: Vector) -> Vector:
    """[z; e], in which the change takes no tracked signal further beyond its limits."""
    at = f.dynamics.of_tracked
    both = jnp.pad(z, (0, len(change) - len(z))) + change
    low = jnp.minimum(f.prior.limits[0], z[at])
    high = jnp.maximum(f.prior.limits[1], z[at])
    tracked = jnp.where(both[at] < low, low, jnp.where(both[at] > high, high, both[at]))
    return jnp.concatenate([both[: at.start], tracked, both[at.stop :]])


def reported_p(
    f: Filter, growth: Float[Array, ""], z: Vector, z_variance: Vector, p: Vector
) -> tuple[Vector, Vector]:
    """Every scheduling signal, and its standard deviation."""
    dynamics = f.dynamics
    own = f.calibration.p_factor * jnp.abs(z_variance[dynamics.of_tracked])
    deviation = jnp.sqrt(growth * (own + f.calibration.p_floor))
    places = jnp.asarray(np.eye(dynamics.model.np)[:, list(dynamics.tracked)])
    return dynamics.scheduling(z, p)[: dynamics.model.np], places @ deviation


def _guesses(dynamics: Dynamics, p: Vector) -> Vector:
    guesses = jnp.stack([p[signal] for signal in dynamics.tracked])
    return jnp.where(is_good(guesses), guesses, np.nan)


def _errors(measured: Vector, expected: Vector) -> tuple[Bool[Array, " _"], Vector]:
    """Which values are there, and their errors, with zero for the others."""
    seen = ~jnp.isnan(measured)
    return seen, jnp.where(seen, measured, expected) - expected


def _samples_passed(dynamics: Dynamics, p: Vector) -> Array | float:
    """Until the next one: a continuous model follows a record's own time."""
    model = dynamics.model
    return p[-1] / model.dt if len(p) > model.np and model.dt else 1.0
