"""The Kalman filter of a linear model, parallel in time.

What a stretch of samples says, given its first state, composes associatively: Särkkä and
García-Fernández, "Temporal parallelization of Bayesian smoothers". That gives the filter's state at
the start of each block, from which all blocks are filtered side by side.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lpvjax.control.dynamics import Dynamics, linearised_output, linearised_step
from lpvjax.control.filtering import (
    Belief,
    Estimate,
    Filter,
    advanced,
    begun_if_due,
    filtered,
    variance_growth,
)
from lpvjax.models.predictor import Sample, Vector
from lpvjax.models.stepping import p_memory
from lpvjax.numerics.blocks import BLOCK, all_states, compositions, end_to_end, in_blocks


class _Stretch(NamedTuple):
    """From the state z, it ends in N(A z + b, C). Its log-likelihood is ηᵀ z − ½ zᵀ J z."""

    A: Float[Array, "n n"]
    b: Float[Array, " n"]
    C: Float[Array, "n n"]
    eta: Float[Array, " n"]
    J: Float[Array, "n n"]


def filtered_in_blocks(f: Filter, belief: Belief, samples: Sample) -> tuple[Belief, Estimate]:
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
    return belief, lax.cond(is_linear, lambda: found, lambda: filtered(f, belief, samples)[1])


def _error_ratios(f: Filter, first: Array, squares: Array, seen: Array) -> Float[Array, " time"]:
    forgetting = f.calibration.forgetting
    kept = 1 - forgetting * seen.mean(axis=1, dtype=float)
    added = forgetting * squares.mean(axis=1)
    return all_states(kept[:, None, None], added[:, None, None], first[None, None])[:-1, 0, 0]


def _in_blocks(f: Filter, state: Belief, samples: Sample) -> Estimate:
    state, _ = begun_if_due(f, state, jax.tree.map(lambda signal: signal[0], samples))
    n = f.dynamics.own
    past_p = _past_p(f.dynamics, state.z[n:], samples.p)
    steps = jax.vmap(functools.partial(_one_sample, f))(past_p, samples)
    vector = jnp.zeros(n)
    matrix = jnp.zeros((n, n))
    identity = _Stretch(jnp.eye(n), vector, matrix, vector, matrix)
    prior = _Stretch(matrix, state.z[:n], state.P[:n, :n], vector, matrix)
    before, _ = compositions(_composed, prior, identity, in_blocks(steps))

    def along(before: _Stretch, past_p: Vector, block: Sample) -> Estimate:
        P = jnp.pad((before.C + before.C.T) / 2, (0, len(past_p)))
        first = state._replace(z=jnp.concatenate([before.b, past_p]), P=P)
        return lax.scan(functools.partial(advanced, f), first, block)[1]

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


def _composed(early: _Stretch, late: _Stretch) -> _Stretch:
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
