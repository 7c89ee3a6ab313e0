"""A filter along the user's signals: bad values are replaced, and inputs wait for their dead time.

Both are done for all samples at once and outside the filter's state, so that the cost is linear in
the dead time.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.control.dynamics import Dynamics
from lpvjax.control.filtering import Belief, Filter, filtered
from lpvjax.control.linear_filtering import filtered_in_blocks
from lpvjax.control.signals import is_good
from lpvjax.devices import by_device
from lpvjax.models.predictor import Sample
from lpvjax.numerics.compiled import program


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
def tracked(
    f: Filter, state: TrackerState, samples: Sample, parallel: bool | None
) -> tuple[TrackerState, Tracking]:
    """The state after the last sample, and the estimates at each."""
    dynamics = f.dynamics
    samples, had_bad_value = _without_bad_values(dynamics, state, samples)
    lines = delay_lines(dynamics, state.line, samples.u)
    arguments = f, state.belief, samples._replace(u=with_acting_inputs(dynamics, lines, samples.u))
    in_turn = functools.partial(filtered, *arguments)
    at_once = functools.partial(filtered_in_blocks, *arguments)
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
        u=_held(samples.u, has_good_u, state.u),
        p=jnp.concatenate([_held(p, has_good_p, state.p), timing], axis=1),
        y=jnp.where(has_good_y, samples.y, jnp.nan),
    )
    return good, ~jnp.concatenate([has_good_u, has_good_p, has_good_y], axis=1).all(axis=1)


def _held(signal: Tensor, is_kept: Array, before: Tensor) -> Float[Array, "time n"]:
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
