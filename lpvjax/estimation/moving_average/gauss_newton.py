"""Enhanced Gauss-Newton for a MAX model, after Wills and Ninness, which Cox and Tóth cite.

With nearly as many weights as values, the loss falls on and on towards a Γ that is unstable, and
whose growth the process weights cancel on this one record. So the search keeps Γ stable, and
watches the restricted likelihood, in which a gain that is bought that way counts for nothing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvjax.annotations import Scalar
from lpvjax.estimation.moving_average.direction import LEAST_CUT, Direction, direction
from lpvjax.estimation.moving_average.loss import MAXProblem, MAXWeights, Ridge, penalties
from lpvjax.estimation.moving_average.objective import MAXObjective, Theta
from lpvjax.estimation.moving_average.retracing import Route, arrival
from lpvjax.numerics.levenberg import Status

TOLERANCE = 0.01  # nats; whoever asks for less wants the minimum itself, overfitted or not
_SIGNIFICANT = 2.0  # nats: about what a likelihood-ratio test notices at the 5 % level

# Nats still to gain, below which the end is so near the minimum that it moves as that does.
_AT_MINIMUM = 1e-9

# The cut starts too low to hold back a well-posed step, and stays below the unit diagonal. A full
# step halves it as a singular value, and each halving of the step after the first doubles it.
_FIRST_CUT, _MOST_CUT, _CUT_FACTOR = 1e-4, 0.5, 4.0
_ARMIJO = 1e-4  # the usual share of the gain that the slope promises, which a step must deliver
_MOST_HALVINGS = 10
_SHRINK, _LEAST_SHARE = 0.9, 1e-9  # of the noise weights of an unstable start


class _State(NamedTuple):
    theta: Theta
    loss: Array
    way: Direction
    cut: Array
    overfit: Array  # how far the restricted log-likelihood has fallen from its best
    path: Array  # each step's length and cut
    steps: Array
    status: Array
    at_minimum: Array


def gauss_newton(
    problem: MAXProblem,
    start: MAXWeights,
    ridges: tuple[Ridge, Ridge],
    nb: int,
    nc: int,
    max_steps: int,
    tolerance: Scalar,
    parallel: bool,
) -> tuple[MAXWeights, Array, Array]:
    """Lower |ε|² plus the penalties. Gives the weights, the number of steps, and the status."""
    letters, nu, ny = problem.mu.shape[1], problem.u.shape[1], problem.y.shape[1]
    penalty = jnp.r_[
        penalties(ridges[0], letters, range(nb + 1), nu),
        penalties(ridges[1], letters, range(1, nc + 1), ny),
    ]
    objective = MAXObjective(problem, jnp.repeat(penalty, ny), start.process.size, nb, nc, parallel)
    theta = _stabilised(objective, jnp.concatenate(start).ravel())
    fixed, first, least_gain = lax.stop_gradient((objective, theta, tolerance))
    end = _descend(fixed, first, max_steps, least_gain)
    route = Route(end.theta + end.way.process_step, end.path, end.steps, end.at_minimum)
    return objective.weights(arrival(objective, theta, route)), end.steps, end.status


def _stabilised(objective: MAXObjective, theta: Theta) -> Theta:
    """θ with its noise weights shrunk until Γ is stable."""
    is_noise = jnp.arange(len(theta)) >= objective.process_size
    fixed, given = lax.stop_gradient((objective, theta))
    shares = lax.while_loop(
        lambda shares: (shares.min() > _LEAST_SHARE) & ~fixed.is_stable(shares * given),
        lambda shares: jnp.where(is_noise, _SHRINK * shares, 1.0),
        jnp.ones_like(given),
    )
    return shares * theta


def _line_search(objective: MAXObjective, s: _State) -> tuple[Array, Array]:
    """How often to halve the step until it gains enough, and whether a longer one was unstable."""

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        halvings, blocked, _ = search
        length = 0.5**halvings
        trial = s.theta + length * s.way.step
        gains = objective.loss(trial) <= s.loss - 2 * _ARMIJO * length * s.way.gain
        stable = objective.is_stable(trial)
        return halvings + ~(gains & stable), blocked | ~stable, gains & stable

    untried = jnp.array(0), jnp.array(False), jnp.array(False)
    return lax.while_loop(lambda t: ~t[2] & (t[0] < _MOST_HALVINGS), attempt, untried)[:2]


def _restricted_gain(objective: MAXObjective, s: _State, loss: Array, way: Direction) -> Array:
    """What a step did for the log-likelihood of the noise weights, with the others integrated out.

    Only the values that the process part leaves free are evidence, and a Γ that makes its
    regressors larger pays for the freedom that this gives.
    """
    gain = objective.nats(s.loss - s.way.process_gain) - objective.nats(loss - way.process_gain)
    free = jnp.maximum(objective.values - way.effective_parameters, 1.0) / objective.values
    return free * gain - (way.log_volume - s.way.log_volume)


def _advance(objective: MAXObjective, tolerance: Scalar, s: _State) -> _State:
    halvings, blocked = _line_search(objective, s)
    length = jnp.where(halvings < _MOST_HALVINGS, 0.5**halvings, 0.0)
    theta = s.theta + length * s.way.step
    cut = jnp.clip(s.cut * _CUT_FACTOR ** (halvings - 1.0), LEAST_CUT, _MOST_CUT)
    loss, way = objective.loss(theta), direction(objective, theta, cut)

    overfit = jnp.maximum(s.overfit - _restricted_gain(objective, s, loss, way), 0.0)
    overfits = (overfit > _SIGNIFICANT) & (tolerance >= TOLERANCE)
    in_vain = (objective.nats(s.loss) - objective.nats(loss) <= tolerance) & (halvings > 0)
    promise = objective.nats(loss) - objective.nats(loss - way.whole_gain)
    settled = (promise <= tolerance / 2) | (in_vain & ~blocked & (s.cut == _MOST_CUT))
    at_minimum = settled & (promise < _AT_MINIMUM)
    status = jnp.select(
        [overfits | settled, ~jnp.isfinite(way.step).all(), in_vain & blocked],
        [Status.CONVERGED.value, Status.FAILED.value, Status.STALLED.value],
        Status.MAX_STEPS.value,
    )
    path = s.path.at[s.steps].set(jnp.array([length, s.cut]))
    moved = _State(theta, loss, way, cut, overfit, path, s.steps + 1, status, at_minimum)
    return jax.tree.map(functools.partial(jnp.where, overfits), s._replace(status=status), moved)


def _descend(objective: MAXObjective, start: Theta, max_steps: int, tolerance: Scalar) -> _State:
    """The start is reached as a step of zero from an infinite loss, so all is compiled once."""
    nowhere, zero = jnp.zeros_like(start), jnp.zeros(())
    unvisited = _State(
        theta=start,
        loss=zero + jnp.inf,
        way=Direction(nowhere, zero, zero, nowhere, zero, zero, zero),
        cut=zero + _FIRST_CUT * _CUT_FACTOR,
        overfit=zero,
        path=jnp.zeros((max_steps + 1, 2)) + _FIRST_CUT,
        steps=jnp.array(-1),
        status=jnp.array(Status.MAX_STEPS.value),
        at_minimum=jnp.array(False),
    )
    return lax.while_loop(
        lambda s: (s.status == Status.MAX_STEPS.value) & (s.steps < max_steps),
        functools.partial(_advance, objective, tolerance),
        unvisited,
    )
