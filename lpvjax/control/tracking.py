"""A filter along the user's signals, in turn or parallel in time.

Bad values are replaced, and inputs wait for their dead time, for all samples at once and outside
the filter's state. So the cost is linear in the dead time.

What a stretch of samples says, given its first state, composes associatively: Särkkä and
García-Fernández, "Temporal parallelization of Bayesian smoothers". That gives a linear filter's
state at the start of each block, from which all blocks are filtered side by side.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.control.dynamics import Dynamics, linearised_output, linearised_step
from lpvjax.control.filtering import (
    Belief,
    Filter,
    FilterEstimate,
    advance,
    begin_if_due,
    run_filter,
    variance_growth,
)
from lpvjax.control.signals import is_good
from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.devices import by_device
from lpvjax.models.predictor import Sample, Vector
from lpvjax.models.stepping import p_memory
from lpvjax.numerics.compiled import program
from lpvjax.numerics.recursion import BLOCK, all_states, compositions, end_to_end, in_blocks


class _Stretch(NamedTuple):
    """From the state z, it ends in N(A z + b, C). Its log-likelihood is ηᵀ z − ½ zᵀ J z."""

    A: Float[Array, "n n"]
    b: Float[Array, " n"]
    C: Float[Array, "n n"]
    eta: Float[Array, " n"]
    J: Float[Array, "n n"]


def filter_in_blocks(f: Filter, belief: Belief, samples: Sample) -> tuple[Belief, FilterEstimate]:
    """For a filter that tracks no signal. The belief that it returns is not moved on.

    Leaving out a reading is not linear. If one is implausible, the samples are taken in turn.
    """
    steady = f._replace(calibration=f.calibration._replace(forgetting=jnp.zeros(())))
    found = _in_blocks(steady, belief._replace(error_ratio=jnp.ones(())), samples)
    errors = jnp.where(jnp.isnan(samples.y), found.y_hat, samples.y) - found.y_hat
    misses = errors / found.y_deviation
    is_linear = (jnp.abs(misses) <= f.calibration.gate[None]).all()
    ratios = _error_ratios(f, belief.error_ratio, misses**2, ~jnp.isnan(samples.y))
    growth = variance_growth(ratios)[:, None]
    found = found._replace(
        covariance=growth[..., None] * found.covariance,
        y_deviation=jnp.sqrt(growth) * found.y_deviation,
    )
    return belief, lax.cond(is_linear, lambda: found, lambda: run_filter(f, belief, samples)[1])


def _error_ratios(f: Filter, first: Array, squares: Array, seen: Array) -> Float[Array, " time"]:
    forgetting = f.calibration.forgetting
    kept = 1 - forgetting * seen.mean(axis=1, dtype=float)
    added = forgetting * squares.mean(axis=1)
    return all_states(kept[:, None, None], added[:, None, None], first[None, None])[:-1, 0, 0]


def _in_blocks(f: Filter, state: Belief, samples: Sample) -> FilterEstimate:
    state, _ = begin_if_due(f, state, jax.tree.map(lambda signal: signal[0], samples))
    n = f.dynamics.own
    past_p = _past_p(f.dynamics, state.z[n:], samples.p)
    steps = jax.vmap(functools.partial(_one_sample, f))(past_p, samples)
    vector = jnp.zeros(n)
    matrix = jnp.zeros((n, n))
    identity = _Stretch(jnp.eye(n), vector, matrix, vector, matrix)
    prior = _Stretch(matrix, state.z[:n], state.P[:n, :n], vector, matrix)
    before, _ = compositions(_compose, prior, identity, in_blocks(steps))

    def along(before: _Stretch, past_p: Vector, block: Sample) -> FilterEstimate:
        P = jnp.pad((before.C + before.C.T) / 2, (0, len(past_p)))
        first = state._replace(z=jnp.concatenate([before.b, past_p]), P=P)
        return lax.scan(functools.partial(advance, f), first, block)[1]

    found = jax.vmap(along)(before, past_p[::BLOCK], in_blocks(samples))
    return end_to_end(found, len(samples.u))


def _past_p(dynamics: Dynamics, first: Vector, p: Array) -> Float[Array, "time _"]:
    """The part of z that holds the past of p, which is known exactly."""
    lags = p_memory(dynamics.model)
    whole = jnp.concatenate([first.reshape(lags, p.shape[1])[::-1], p])
    delayed = [whole[lags - lag : len(whole) - lag] for lag in range(1, lags + 1)]
    return jnp.concatenate([p[:, :0], *delayed], axis=1)


def _one_sample(f: Filter, past_p: Vector, sample: Sample) -> _Stretch:
    u, p, y, _ = sample
    n = f.dynamics.own
    z = jnp.pad(past_p, (n, 0))
    y_hat, H = linearised_output(f.dynamics, z, u, p)
    following, F = linearised_step(f.dynamics, jnp.pad(z, (0, len(y))), u, p)
    from_e = F[:n, len(z) :]

    seen = ~jnp.isnan(y)
    H = jnp.where(seen[:, None], H[:, :n], 0.0)
    error = jnp.where(seen, y, y_hat) - y_hat
    S = jnp.where(seen[:, None] & seen[None], f.R, 0.0) + jnp.diag(jnp.where(seen, f.V, 1.0))
    precision = jnp.linalg.inv(S)
    cross = from_e @ jnp.where(seen[None], f.R, 0.0)
    gain = cross @ precision
    return _Stretch(
        A=F[:n, :n] - gain @ H,
        b=following[:n] + gain @ error,
        C=from_e @ f.R @ from_e.T - gain @ cross.T + jnp.diag(f.Q[:n]),
        eta=H.T @ precision @ error,
        J=H.T @ precision @ H,
    )


def _compose(early: _Stretch, late: _Stretch) -> _Stretch:
    inverse = jnp.linalg.inv(jnp.eye(len(early.b)) + early.C @ late.J)
    forwards = late.A @ inverse
    backwards = (inverse @ early.A).T
    return _Stretch(
        A=forwards @ early.A,
        b=forwards @ (early.b + early.C @ late.eta) + late.b,
        C=forwards @ early.C @ late.A.T + late.C,
        eta=backwards @ (late.eta - late.J @ early.b) + early.eta,
        J=backwards @ late.J @ early.A + early.J,
    )


class Tracking(NamedTuple):
    """What a Kalman filter finds at one sample or, with a leading axis of time, along a record.

    Attributes:
        x: the state, given the outputs up to and including this sample's. It is laid out as `x0`.
        covariance: that of its error, without the inputs on their way, which are known.
        y_hat: the outputs, predicted before this sample's are seen.
        y_deviation: the standard deviation of y − y_hat.
        p: every scheduling signal: the estimate if it is tracked, and otherwise as it was used.
        p_deviation: the standard deviation of its error, which is zero if it is measured.
        left_out: for each output, whether its reading was too implausible to be used.
        had_bad_value: whether u or a measured p was not finite, or y was infinite.

    Example:
        >>> model = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
        >>> lpv.kalman(model, data).run(data).covariance.shape
        (300, 2, 2)
    """

    x: Float[SameLibrary, "*time states"]
    covariance: Float[SameLibrary, "*time own own"]
    y_hat: Float[SameLibrary, "*time ny"]
    y_deviation: Float[SameLibrary, "*time ny"]
    p: Float[SameLibrary, "*time np"]
    p_deviation: Float[SameLibrary, "*time np"]
    left_out: Bool[SameLibrary, "*time ny"]
    had_bad_value: Bool[SameLibrary, "*time"]


class TrackerState(NamedTuple):
    """All that a filter remembers from one sample to the next.

    Attributes:
        belief: its estimate, with the covariance.
        line: the inputs on their way, laid out as in `x0`. Those from before the start are NaN.
        u, p: the last good values. At first they are the means of the training data.
    """

    belief: Belief
    line: Float[SameLibrary, " waiting"]
    u: Float[SameLibrary, " nu"]
    p: Float[SameLibrary, " np"]


@program
def run_tracker(
    f: Filter, state: TrackerState, samples: Sample, parallel: bool | None
) -> tuple[TrackerState, Tracking]:
    """The state after the last sample, and the estimates at each."""
    dynamics = f.dynamics
    samples, had_bad_value = _without_bad_values(dynamics, state, samples)
    lines = delay_lines(dynamics, state.line, samples.u)
    arguments = f, state.belief, samples._replace(u=with_acting_inputs(dynamics, lines, samples.u))
    in_turn = functools.partial(run_filter, *arguments)
    at_once = functools.partial(filter_in_blocks, *arguments)
    if not dynamics.is_linear:
        belief, found = in_turn()
    elif parallel is None:
        belief, found = by_device(cpu=in_turn, accelerator=at_once)
    else:
        belief, found = at_once() if parallel else in_turn()
    delays = np.array([delay for delay in dynamics.delays if delay], dtype=int)
    guessed = jnp.repeat(found.z[:, dynamics.of_inputs], delays, axis=1)
    waiting = jnp.where(jnp.isnan(lines[:-1]), guessed, lines[:-1])
    x = jnp.concatenate([found.z[:, : dynamics.states], waiting], axis=1)
    following = TrackerState(belief, lines[-1], samples.u[-1], samples.p[-1, : len(state.p)])
    return following, Tracking(x, *found[1:], had_bad_value)


def _without_bad_values(
    dynamics: Dynamics, state: TrackerState, samples: Sample
) -> tuple[Sample, Bool[Array, " time"]]:
    """With the last good u and p in their place, and with an infinite y missing."""
    signals = len(state.p)
    is_tracked = np.isin(np.arange(signals), dynamics.tracked)[None]
    p, timing = jnp.split(samples.p, [signals], axis=1)
    has_good_u = is_good(samples.u)
    has_good_p = is_good(p) | is_tracked
    has_good_y = is_good(samples.y) | jnp.isnan(samples.y)
    good = Sample(
        u=_hold_last_good(samples.u, has_good_u, state.u),
        p=jnp.concatenate([_hold_last_good(p, has_good_p, state.p), timing], axis=1),
        y=jnp.where(has_good_y, samples.y, jnp.nan),
    )
    return good, ~jnp.concatenate([has_good_u, has_good_p, has_good_y], axis=1).all(axis=1)


def _hold_last_good(signal: Tensor, is_kept: Array, before: Tensor) -> Float[Array, "time n"]:
    places = jnp.where(is_kept, jnp.arange(1, len(signal) + 1)[:, None], 0)
    if not places.size:
        return jnp.asarray(signal)
    return jnp.take_along_axis(jnp.concatenate([before[None], signal]), lax.cummax(places), axis=0)


def delay_lines(
    dynamics: Dynamics, first: Float[Tensor, " waiting"], u: Float[Tensor, "time nu"]
) -> Float[Array, "longer waiting"]:
    """At each sample, and after the last."""
    time = jnp.arange(len(u) + 1)[:, None]
    lines = [jnp.zeros((len(time), 0))]
    ends = np.cumsum(dynamics.delays, dtype=int)
    for channel, delay in enumerate(dynamics.delays):
        signal = jnp.append(first[ends[channel] - delay : ends[channel]], u[:, channel])
        lines.append(signal[time + jnp.arange(delay)[None]])
    return jnp.concatenate(lines, axis=1)


def with_acting_inputs(dynamics: Dynamics, lines: Array, u: Tensor) -> Float[Array, "time _"]:
    """u as `Dynamics` takes it: followed by the oldest value in each delay line."""
    delays = np.array(dynamics.delays, dtype=int)
    oldest = (delays.cumsum() - delays)[delays > 0]
    return jnp.concatenate([u, lines[:-1, oldest]], axis=1)
