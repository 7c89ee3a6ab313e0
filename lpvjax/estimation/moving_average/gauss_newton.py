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
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from lpvjax.core.annotations import Scalar
from lpvjax.estimation.moving_average.loss import (
    MAXObjective,
    MAXProblem,
    MAXWeights,
    Ridge,
    Theta,
    penalties,
)
from lpvjax.numerics.implicit import minimiser
from lpvjax.numerics.levenberg import Status

# Against a unit diagonal, a smaller eigenvalue of JᵀJ is rounding.
LEAST_CUT = 1e-11
_BAND = 256  # columns: enough for the matrix library to run at full speed


class Direction(NamedTuple):
    """What the normal equations say at one point. Gains are in the units of the loss."""

    step: Theta
    gain: Float[Array, ""]  # half the rate at which the loss falls along `step`
    whole_gain: Float[Array, ""]  # what a step promises that is neither truncated nor damped
    process_step: Theta  # to the best process weights for this Γ, which is exact
    process_gain: Float[Array, ""]
    log_volume: Float[Array, ""]  # ½ log det of the process block
    effective_parameters: Float[Array, ""]  # of the process part, under its ridge


def direction(objective: MAXObjective, theta: Theta, cut: Array) -> Direction:
    """The step without the squared singular values below `cut`, and with the rest damped by it.

    The errors are linear in the process weights, which therefore need no such care. A Cholesky
    factor eliminates them, and only the far smaller rest is decomposed. The Jacobian's columns are
    scaled to unit length, so the signals' units do not matter.
    """
    (hessian, gradient) = objective.normal_equations(theta)
    linear = objective.process_size
    squares = hessian.diagonal()
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
    H = hessian / jnp.outer(lengths, lengths)
    g = gradient / lengths

    process = H[:linear, :linear] + LEAST_CUT * jnp.eye(linear)
    root = lax.linalg.cholesky(process, symmetrize_input=False)
    half = solve_triangular(root, jnp.c_[H[:linear, linear:], g[:linear]], lower=True)
    coupling = half[:, :-1]
    pull = half[:, -1]
    reduced = H[linear:, linear:] - coupling.T @ coupling
    slope = g[linear:] - pull @ coupling

    inverse, whole = jax.vmap(truncated_inverse, (None, 0))(reduced, jnp.array([cut, LEAST_CUT]))
    noise = -inverse @ slope
    both = -solve_triangular(root, jnp.c_[pull + coupling @ noise, pull], lower=True, trans=1)
    ridge = (objective.penalty / lengths**2)[:linear] + LEAST_CUT
    return Direction(
        step=jnp.r_[both[:, 0], noise] / lengths,
        gain=pull @ pull - slope @ noise,
        whole_gain=pull @ pull + slope @ whole @ slope,
        process_step=jnp.r_[both[:, 1], jnp.zeros_like(noise)] / lengths,
        process_gain=pull @ pull,
        log_volume=jnp.log(root.diagonal() * lengths[:linear]).sum(),
        effective_parameters=linear - ridge @ _inverse_diagonal(root),
    )


def _inverse_diagonal(root: Float[Array, "k k"]) -> Float[Array, " k"]:
    """That of (L Lᵀ)⁻¹. L⁻¹ is found in bands of columns, to skip the zeros above its diagonal."""
    size = len(root)
    bands = [
        solve_triangular(root[k:, k:], jnp.eye(size - k, min(_BAND, size - k)), lower=True)
        for k in range(0, size, _BAND)
    ]
    return jnp.concatenate([jnp.zeros(0), *(jnp.sum(band**2, axis=0) for band in bands)])


@jax.custom_jvp
def truncated_inverse(H: Float[Array, "m m"], cut: Array) -> Float[Array, "m m"]:
    """(H + cut I)⁻¹ on the eigenvectors whose values exceed `cut`, and zero on the others.

    Its derivative by H stays finite where eigenvalues coincide, unlike that of the eigenvectors.
    """
    _, V, inverses = _spectrum(H, cut)
    return V * inverses[None] @ V.T


@truncated_inverse.defjvp
def _truncated_inverse_jvp(values: tuple, tangents: tuple) -> tuple[Array, Array]:
    eigenvalues, V, inverses = _spectrum(*values)
    across = (inverses[:, None] > 0) != (inverses[None] > 0)
    gaps = jnp.where(across, eigenvalues[:, None] - eigenvalues[None], 1.0)
    divided_differences = jnp.where(
        across, (inverses[:, None] - inverses[None]) / gaps, -jnp.outer(inverses, inverses)
    )
    return truncated_inverse(*values), V @ (divided_differences * (V.T @ tangents[0] @ V)) @ V.T


def _spectrum(H: Array, cut: Array) -> tuple[Array, Array, Array]:
    eigenvalues, V = jnp.linalg.eigh(H)
    return eigenvalues, V, (eigenvalues > cut) / (jnp.abs(eigenvalues) + cut)


class Itinerary(NamedTuple):
    """A finished search: its steps, and then one of the process weights alone, lead to `end`."""

    end: Theta
    path: Float[Array, "room 2"]  # each step's length and cut
    steps: Int[Array, ""]
    at_minimum: Bool[Array, ""]


@jax.custom_jvp
def arrival(objective: MAXObjective, start: Theta, route: Itinerary) -> Theta:
    """The route's end, declared to depend on the objective and the start.

    At a minimum the derivative is implicit. Short of one, the steps are differentiated.
    """
    return route.end


@arrival.defjvp
def _arrival_jvp(values: tuple, tangents: tuple) -> tuple[Array, Array]:
    route = values[2]

    def implicit(objective: MAXObjective, _: Theta) -> Theta:
        free = jnp.ones(len(route.end), dtype=bool)
        return minimiser(lambda theta, objective: objective.loss(theta), route.end, free, objective)

    def retrace(objective: MAXObjective, start: Theta) -> Theta:
        def move(theta: Theta, k: Array) -> Theta:
            length, cut = route.path[k]
            way = direction(objective, theta, cut)
            return theta + jnp.where(k < route.steps, length * way.step, way.process_step)

        @jax.checkpoint  # or the Jacobian would be kept for every step that there is room for
        def step(theta: Theta, k: Array) -> tuple[Theta, None]:
            return lax.cond(k <= route.steps, move, lambda theta, _: theta, theta, k), None

        return lax.scan(step, start, jnp.arange(len(route.path)))[0]

    def end(objective: MAXObjective, start: Theta) -> Theta:
        return lax.cond(route.at_minimum, implicit, retrace, objective, start)

    return arrival(*values), jax.jvp(end, values[:2], tangents[:2])[1]


TOLERANCE = 0.01  # nats; whoever asks for less wants the minimum itself, overfitted or not
_SIGNIFICANT = 2.0  # nats: about what a likelihood-ratio test notices at the 5 % level

# Nats still to gain, below which the end is so near the minimum that it moves as that does.
_AT_MINIMUM = 1e-9

# The cut starts too low to hold back a well-posed step, and stays below the unit diagonal. A full
# step halves it as a singular value, and each halving of the step after the first doubles it.
_FIRST_CUT = 1e-4
_MOST_CUT = 0.5
_CUT_FACTOR = 4.0
_ARMIJO = 1e-4  # the usual share of the gain that the slope promises, which a step must deliver
_MOST_HALVINGS = 10
_SHRINK = 0.9
_LEAST_SHARE = 1e-9  # of the noise weights of an unstable start


class _NewtonState(NamedTuple):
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
    letters = problem.mu.shape[1]
    nu = problem.u.shape[1]
    ny = problem.y.shape[1]
    penalty = jnp.r_[
        penalties(ridges[0], letters, range(nb + 1), nu),
        penalties(ridges[1], letters, range(1, nc + 1), ny),
    ]
    objective = MAXObjective(problem, jnp.repeat(penalty, ny), start.process.size, nb, nc, parallel)
    theta = _stabilise(objective, jnp.concatenate(start).ravel())
    fixed, first, least_gain = lax.stop_gradient((objective, theta, tolerance))
    end = _descend(fixed, first, max_steps, least_gain)
    route = Itinerary(end.theta + end.way.process_step, end.path, end.steps, end.at_minimum)
    return objective.weights(arrival(objective, theta, route)), end.steps, end.status


def _stabilise(objective: MAXObjective, theta: Theta) -> Theta:
    """θ with its noise weights shrunk until Γ is stable."""
    is_noise = jnp.arange(len(theta)) >= objective.process_size
    fixed, given = lax.stop_gradient((objective, theta))
    shares = lax.while_loop(
        lambda shares: (shares.min() > _LEAST_SHARE) & ~fixed.is_stable(shares * given),
        lambda shares: jnp.where(is_noise, _SHRINK * shares, 1.0),
        jnp.ones_like(given),
    )
    return shares * theta


def _line_search(objective: MAXObjective, s: _NewtonState) -> tuple[Array, Array]:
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


def _restricted_gain(
    objective: MAXObjective, s: _NewtonState, loss: Array, way: Direction
) -> Array:
    """What a step did for the log-likelihood of the noise weights, with the others integrated out.

    Only the values that the process part leaves free are evidence, and a Γ that makes its
    regressors larger pays for the freedom that this gives.
    """
    gain = objective.nats(s.loss - s.way.process_gain) - objective.nats(loss - way.process_gain)
    free = jnp.maximum(objective.values - way.effective_parameters, 1.0) / objective.values
    return free * gain - (way.log_volume - s.way.log_volume)


def _advance(objective: MAXObjective, tolerance: Scalar, s: _NewtonState) -> _NewtonState:
    halvings, blocked = _line_search(objective, s)
    length = jnp.where(halvings < _MOST_HALVINGS, 0.5**halvings, 0.0)
    theta = s.theta + length * s.way.step
    cut = jnp.clip(s.cut * _CUT_FACTOR ** (halvings - 1.0), LEAST_CUT, _MOST_CUT)
    loss = objective.loss(theta)
    way = direction(objective, theta, cut)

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
    moved = _NewtonState(theta, loss, way, cut, overfit, path, s.steps + 1, status, at_minimum)
    return jax.tree.map(functools.partial(jnp.where, overfits), s._replace(status=status), moved)


def _descend(
    objective: MAXObjective, start: Theta, max_steps: int, tolerance: Scalar
) -> _NewtonState:
    """The start is reached as a step of zero from an infinite loss, so all is compiled once."""
    nowhere = jnp.zeros_like(start)
    zero = jnp.zeros(())
    unvisited = _NewtonState(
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
