"""Pseudo-linear regression for a MAX model, in direct and in kernel form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float

from lpvjax.core.annotations import Scalar
from lpvjax.estimation.moving_average.loss import MAXProblem, MAXWeights, Ridge, penalties
from lpvjax.models import words
from lpvjax.numerics.algebra import gram
from lpvjax.numerics.recursion import times


class Direct:
    """Ridge regression on the process regressors Φ, through the Gram matrix ΦᵀΦ + Λ.

    It is factored once. With R = (I + Φ Λ⁻¹ Φᵀ)⁻¹, R z is what the regression leaves of z.
    """

    def __init__(self, problem: MAXProblem, ridge: Ridge, nb: int) -> None:
        penalty = penalties(ridge, problem.mu.shape[1], range(nb + 1), problem.u.shape[1])
        self.regressors = problem.regressors(problem.u, range(nb + 1))
        self.root = lax.linalg.cholesky(
            gram(self.regressors) + jnp.diag(penalty), symmetrize_input=False
        )

    def halfway(self, z: Array) -> Array:
        """The costly half of applying R. It is linear, so one result serves all mixtures of z."""
        return solve_triangular(self.root, (z.T @ self.regressors).T, lower=True)

    def leftover(self, z: Array, halfway: Array) -> Array:
        """R z."""
        return z - self.regressors @ solve_triangular(self.root, halfway, lower=True, trans=1)

    def inner(self, z: Array, halfway: Array) -> Array:
        """zᵀ R z."""
        return z.T @ z - halfway.T @ halfway

    def weights(self, z: Array) -> Array:
        return cho_solve((self.root, True), self.regressors.T @ z)


class Kernel:
    """The same regression through the (time, time) matrix I + Φ Λ⁻¹ Φᵀ, without forming Φ.

    Lag m adds Gₘ(t, s) = μ(t)·μ(s) Gₘ₋₁(t − 1, s − 1), which is summed in Horner's way.
    """

    def __init__(self, problem: MAXProblem, ridge: Ridge, nb: int) -> None:
        self.problem = problem
        self.ridge = ridge
        self.lags = range(nb + 1)
        p = problem.mu[:, 1:] / jnp.sqrt(ridge.p_growth)
        total = jnp.zeros((len(p), len(p)))
        for lag in reversed(self.lags):
            inputs = _products(words.delay_by(problem.u, lag))
            total = (1 + _products(words.delay_by(p, lag))) * (inputs + total / ridge.lag_growth)
        kernel = total * _products(problem.seen) / ridge.weight
        self.root = lax.linalg.cholesky(kernel + jnp.eye(len(p)), symmetrize_input=False)

    def weights(self, z: Array) -> Array:
        """Λ⁻¹ Φᵀ R z: each weight is one inner product, taken over two Kronecker factors."""
        mu = self.problem.mu
        u = self.problem.u
        dual = cho_solve((self.root, True), z) * self.problem.seen
        blocks = []
        for lag in self.lags:
            new, old = words.halves(mu, lag)
            old = words.kron(words.kron(old, words.delay_by(u, lag)), dual)
            blocks.append((new.T @ old).reshape(-1, z.shape[1]))
        penalty = penalties(self.ridge, mu.shape[1], self.lags, u.shape[1])
        return jnp.concatenate(blocks) / penalty[:, None]

    def halfway(self, z: Array) -> Array:
        return solve_triangular(self.root, z, lower=True)

    def leftover(self, z: Array, halfway: Array) -> Array:
        return solve_triangular(self.root, halfway, lower=True, trans=1)

    def inner(self, z: Array, halfway: Array) -> Array:
        return gram(halfway)


def _products(signal: Float[Array, "time n"]) -> Float[Array, "time time"]:
    """s(t)·s(τ), elementwise, so that all the lags fuse into one pass over the kernel."""
    return times(signal, signal.T)


class _Point(NamedTuple):
    """The weights, in terms that both forms have. A mixture of two points is a point."""

    noise: Float[Array, "regressors ny"]
    target: Float[Array, "time ny"]  # what the process part is regressed on: y less the noise part
    leftover: Float[Array, "time ny"]  # of that regression


class _RegressionState(NamedTuple):
    best: _Point
    errors: Float[Array, "time ny"]
    cost: Array
    goal: _Point
    length: Array  # the share of the way to the goal that a step goes
    moved: Array
    steps: Array
    done: Array


def pseudo_linear_regression(
    problem: MAXProblem,
    process: Direct | Kernel,
    noise_ridge: Ridge,
    nc: int,
    max_steps: int,
    tolerance: Scalar,
    parallel: bool,
) -> tuple[MAXWeights, Array, Array]:
    """The weights, the number of steps taken, and whether they converged.

    Each step regresses y on the past inputs and the current errors, and filters again. That alone
    can diverge, so a step that raises the loss is dropped and the next is half as long.
    """
    y = problem.y
    lags = range(1, nc + 1)
    penalty = penalties(noise_ridge, problem.mu.shape[1], lags, y.shape[1])
    size = len(penalty)

    def evaluate(point: _Point) -> tuple[Array, Array]:
        fitted = point.target - point.leftover
        errors = problem.errors(point.noise, y - fitted, nc, parallel)
        penalised = jnp.vdot(fitted, point.leftover) + jnp.sum(penalty[:, None] * point.noise**2)
        return errors, jnp.sum(errors**2) + penalised

    def regress(errors: Array) -> _Point:
        both = jnp.concatenate([problem.regressors(errors, lags), y], axis=1)
        halfway = process.halfway(both)
        inner = process.inner(both, halfway)
        root = cho_factor(inner[:size, :size] + jnp.diag(penalty), lower=True)
        noise = cho_solve(root, inner[:size, size:])
        mixture = jnp.concatenate([-noise, jnp.eye(y.shape[1])])
        return _Point(noise, both @ mixture, process.leftover(both @ mixture, halfway @ mixture))

    def advance(s: _RegressionState) -> _RegressionState:
        goal = lax.cond(s.moved, regress, lambda _: s.goal, s.errors)
        trial = jax.tree.map(lambda here, there: here + s.length * (there - here), s.best, goal)
        errors, cost = evaluate(trial)
        gain = problem.seen.sum() * y.shape[1] * jnp.log(s.cost / cost) / 2
        moved = gain > 0
        kept = jax.tree.map(lambda *pair: jnp.where(moved, *pair), (trial, errors, cost), s[:3])
        done = (jnp.abs(gain) < tolerance) | (~moved & (s.length < 0.3))
        return _RegressionState(
            *kept, goal, jnp.where(moved, s.length, s.length / 2), moved, s.steps + 1, done
        )  # type: ignore[call-arg]

    def step(state: _RegressionState, _: None) -> tuple[_RegressionState, None]:
        # A scan that idles when done, since a while loop has no reverse-mode derivative.
        return lax.cond(state.done, lambda state: state, advance, state), None

    start = _Point(jnp.zeros((size, y.shape[1])), y, process.leftover(y, process.halfway(y)))
    state = _RegressionState(
        start, *evaluate(start), start, *map(jnp.array, (1.0, True, 0, nc == 0))
    )
    if nc:
        state = lax.scan(step, state, length=max_steps)[0]
    return MAXWeights(process.weights(state.best.target), state.best.noise), state.steps, state.done
