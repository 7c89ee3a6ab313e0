"""Levenberg-Marquardt on the errors of a self-scheduled model, in scaled units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.models.loop import Loop, Sample, Trace
from lpvjax.models.network import Network
from lpvjax.numerics.levenberg import Minimum, minimise
from lpvjax.numerics.recursion import linear_scan, times, use_parallel

# A unit Gaussian prior. It settles the many directions of a network that the data leave open.
_RIDGE = 1.0
_LEAST_VARIANCE = 1e-20
_TOLERANCE = 0.1  # in log-likelihood

STRESS = 1.25
_RUNAWAY = 100.0  # in deviations of the output


class Guess(NamedTuple):
    """All that a fit moves: the model, and the first state of each record."""

    loop: Loop
    x0: Float[Array, "records state"]


class Task(NamedTuple):
    """Which outputs are fed back through K, and which count in the loss. `chunks.mu` holds p."""

    chunks: Chunks
    fed: Bool[Array | np.ndarray, "chunk time ny"]
    scored: Bool[Array | np.ndarray, "chunk time ny"]

    @property
    def samples(self) -> Sample:
        return Sample(self.chunks.u, self.chunks.mu, self.chunks.y, self.fed, 0 * self.chunks.y)


def flattened(guess: Guess) -> tuple[Float[Array, " n"], Callable[[Array], Guess]]:
    """The parameters as a vector, and the way back. A schedule of the user's has none."""
    moves = Guess(Loop(True, isinstance(guess.loop.schedule, Network), guess.loop.lags), True)  # type: ignore[arg-type]
    moving, held = eqx.partition(guess, moves)
    theta, unravel = ravel_pytree(moving)
    return theta, lambda theta: eqx.combine(unravel(theta), held)


@eqx.filter_jit
def trace(guess: Guess, task: Task) -> Trace:
    """The run through all records, shaped (chunk, time, …)."""

    def chunk(state: Array, inputs: tuple) -> tuple[Array, Trace]:
        samples, record, begins = inputs
        state = jnp.where(begins, guess.x0[record], state)
        return lax.scan(lambda state, sample: guess.loop.step(state, sample), state, samples)

    return lax.scan(chunk, guess.x0[0], (task.samples, task.chunks.record, task.chunks.begins))[1]


def variances(run: Trace, task: Task) -> Float[Array, " ny"]:
    """Each output's mean squared error, infinite if the run diverged."""
    squares = jnp.where(task.scored, task.chunks.y - run.output, 0.0) ** 2
    mean = squares.sum(axis=(0, 1)) / jnp.maximum(task.scored.sum(axis=(0, 1)), 1)
    return jnp.where(jnp.isnan(mean), jnp.inf, mean + _LEAST_VARIANCE)


@eqx.filter_jit
def is_brittle(guess: Guess, task: Task) -> Bool[Array, ""]:
    """Whether the free run explodes when the input swings `STRESS` times as far."""
    stronger = task.chunks._replace(u=STRESS * task.chunks.u)
    run = trace(guess, Task(stronger, jnp.zeros_like(task.fed), task.scored))
    return ~jnp.all(abs(run.output) < _RUNAWAY, where=task.chunks.seen > 0)


@eqx.filter_jit
def descend(
    guess: Guess, task: Task, *, free: Any, steps: Any, damping: Any, guarded: Any
) -> tuple[Guess, Minimum]:
    """Raise the likelihood of the scored errors, with each output's variance unknown.

    If `guarded`, a step to a brittle model is refused.
    """
    start, rebuilt = flattened(guess)
    counts = task.scored.sum(axis=(0, 1))

    def evaluate(theta: Array) -> tuple[Array, Trace]:
        run = trace(rebuilt(theta), task)
        cost = (counts @ jnp.log(variances(run, task)) + _RIDGE * theta @ theta) / 2
        refused = lax.cond(guarded, lambda: is_brittle(rebuilt(theta), task), lambda: False)
        return jnp.where(refused, jnp.inf, cost), run

    def linearise(theta: Array, run: Trace) -> tuple[Array, Array]:
        hessian, gradient = normal_equations(rebuilt(theta), task, run)
        return hessian + _RIDGE * jnp.eye(len(theta)), gradient + _RIDGE * theta

    minimum = minimise(
        evaluate,
        linearise,
        start,
        free=free,
        max_steps=steps,
        tolerance=_TOLERANCE,
        damping=damping,
    )
    return rebuilt(minimum.point), minimum


def normal_equations(
    guess: Guess, task: Task, run: Trace
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """JᵀJ and Jᵀε of the errors in units of their deviations, a chunk at a time.

    Along a known run the sensitivities obey a linear recursion, X⁺ = F X + G, whose F and G are
    the derivatives of single steps and so can be taken for all samples at once.
    """
    theta, rebuilt = flattened(guess)
    weight = variances(run, task)[None, :] ** -0.5
    x0_by_theta = jax.jacrev(lambda theta: rebuilt(theta).x0)(theta)

    def step(state: Array, theta: Array, sample: Sample) -> tuple[Array, Array]:
        state, now = rebuilt(theta).loop.step(state, sample)
        return state, now.output

    def advance(X: Array, derivatives: tuple) -> tuple[Array, Array]:
        return times(derivatives[0], X) + derivatives[1], X

    def chunk(carry: tuple, inputs: Any) -> tuple[tuple, None]:
        X, hessian, gradient = carry
        run, samples, scored, record, begins = inputs
        derivatives = jax.vmap(jax.jacrev(step, argnums=(0, 1)), in_axes=(0, None, 0))
        of_state, (H, direct) = derivatives(run.state, theta, samples)
        X = jnp.where(begins, x0_by_theta[record], X)
        X, along = linear_scan(advance, X, of_state, parallel=use_parallel(None))
        J = jnp.where(scored[..., None], (times(H, along) + direct) * weight[..., None], 0.0)
        errors = jnp.where(scored, (run.output - samples.y) * weight, 0.0)
        J = J.reshape(-1, len(theta))
        return (X, hessian + J.T @ J, gradient + errors.ravel() @ J), None

    nothing = x0_by_theta[0], jnp.zeros(2 * theta.shape), jnp.zeros_like(theta)
    inputs = run, task.samples, task.scored, task.chunks.record, task.chunks.begins
    return lax.scan(chunk, nothing, inputs)[0][1:]
