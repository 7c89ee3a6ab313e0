"""A scheduled gain K(μ) under which x⁺ = (A(μ) + B(μ) K(μ)) x decays at a given rate.

With Y = K X, the inequalities are (A X + B Y) X⁻¹ (A X + B Y)ᵀ ⪯ rate² X − W, at every pair of
vertices. X then bounds the state's covariance under the noise W. Among their solutions, that is
taken which has the least bound on the mean of |H [x; u]|² + |u|². For one vertex it is the LQR.
"""

import contextlib
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from lpvjax.analysis import lyapunov
from lpvjax.control.cells import Pairs, Terms, at, closed_loops
from lpvjax.core.errors import ignoring_library_warnings, optional_import

# The solver is asked for rate to this power, and its answer must hold at half of that margin.
_MARGIN = 1.02

# The weight of the states beside the inputs, in units of (1 − rate)². It only keeps X bounded. The
# larger ones are for a solver that breaks down.
_STATE_WEIGHTS = (1e-2, 1.0, 1e2)
_LEAST_DECAY = 1e-4

_ADDED_AT_ONCE = 12
_DOUBLINGS = 30


class Gain(NamedTuple):
    """A step leaves at most `rate` of √(xᵀ X⁻¹ x), where X = root rootᵀ."""

    K: Float[np.ndarray, "terms nu nx"]
    root: Float[np.ndarray, "nx nx"]
    rate: float


class Regulation(NamedTuple):
    """The states and the inputs should be of like sizes. A `rate` of 1 asks only for stability."""

    A: Terms
    B: Terms
    H: Float[np.ndarray, "terms rows columns"]
    rate: float


class _Breakdown(Exception):
    """The solver has neither found an answer nor shown that there is none."""


def solver() -> ModuleType:
    return optional_import("cvxpy", "certify", "The design needs cvxpy")


@np.errstate(all="ignore")
def scheduled_gain(
    regulation: Regulation, pairs: Pairs, centre: Float[np.ndarray, " terms"]
) -> Gain | None:
    """None if there is none to be found."""
    for state_weight in _STATE_WEIGHTS:
        # The guess is not finite if a mode is out of reach.
        with contextlib.suppress(_Breakdown, np.linalg.LinAlgError, ValueError):
            return _find_gain(regulation, pairs, centre, state_weight)
    return None


@np.errstate(all="ignore")
def frozen_gain(
    regulation: Regulation,
    mu: Float[np.ndarray, " terms"],
    state_weight: float = _STATE_WEIGHTS[0],
) -> Float[np.ndarray, "nu nx"]:
    """The answer for the model at one μ, from a Riccati equation."""
    asked = regulation.rate**_MARGIN
    A = at(regulation.A, mu) / asked
    B = at(regulation.B, mu) / asked
    C, D = np.split(at(regulation.H, mu), [len(A)], axis=1)
    R = np.eye(B.shape[1]) + D.T @ D
    direct = np.linalg.solve(R, D.T @ C)
    Q = C.T @ C - C.T @ D @ direct + _scaled_weight(state_weight, asked) * np.eye(len(A))
    P = _riccati(A - B @ direct, B @ np.linalg.solve(R, B.T), Q)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D.T @ C)


def _scaled_weight(state_weight: float, rate: float) -> float:
    return state_weight * max(1 - rate, _LEAST_DECAY) ** 2


def _find_gain(
    regulation: Regulation, pairs: Pairs, centre: Float[np.ndarray, " terms"], state_weight: float
) -> Gain | None:
    """The solver gets only the pairs that an earlier answer failed on, and NumPy is the judge.

    Its tolerances are absolute. So it works in a state basis T and an input size in which the
    answer for the model at the centre is of order 1.
    """
    A, B, H, rate = regulation
    nx = A.shape[1]
    asked = rate**_MARGIN
    weight = _scaled_weight(state_weight, asked)
    guess = frozen_gain(regulation, centre, state_weight)
    T, decay = _spread((A + B @ guess) / asked, pairs, centre)
    inverse = np.linalg.inv(T)
    size = np.sqrt(np.sum((guess @ T) ** 2) + weight * np.sum(T**2))
    units = scipy.linalg.block_diag(T, size * np.eye(B.shape[2]))
    scaled = Regulation(inverse @ A @ T, inverse @ B * size, H @ units / size, asked)
    noise = asked**2 * (inverse @ inverse.T + max(decay, 1 - asked) * np.eye(nx))
    axes = _axes_of(pairs)
    active = np.zeros(len(pairs), dtype=bool)
    active[np.linspace(0, len(pairs) - 1, _ADDED_AT_ONCE).astype(int)] = True
    while answer := _solve_inequalities(
        scaled, pairs[active], axes, noise, weight * T.T @ T / size**2
    ):
        X, K = answer
        gain = Gain(size * K @ inverse, T @ np.linalg.cholesky(X), rate)
        rates = stretches(closed_loops(A, B, gain.K, pairs), gain.root)
        fails = ~(rates < rate ** ((1 + _MARGIN) / 2) - lyapunov.ROUNDING)
        if not fails.any():
            return gain._replace(rate=float(rates.max()))
        if (fails & active).any():
            raise _Breakdown
        active[np.argsort(rates)[-_ADDED_AT_ONCE:]] = True
    return None


def with_rate(regulation: Regulation, pairs: Pairs, gain: Gain, rate: float) -> Gain | None:
    """The same gain with a Lyapunov function that proves this rate, if one is found."""
    if gain.rate < rate:
        return gain
    loops = np.linalg.solve(
        gain.root, closed_loops(regulation.A, regulation.B, gain.K, pairs) @ gain.root
    )
    try:
        P, share = lyapunov.common(loops / rate)
    except lyapunov.NotFound:
        return None
    return Gain(gain.K, gain.root @ np.linalg.inv(np.linalg.cholesky(P, upper=True)), share * rate)


def stretches(
    M: Float[np.ndarray, "points n n"], root: lyapunov.Square
) -> Float[np.ndarray, " points"]:
    """The most that each M lengthens ‖root⁻¹ x‖."""
    return np.linalg.norm(np.linalg.solve(root, M @ root), 2, axis=(1, 2))


def _spread(
    loops: Terms, pairs: Pairs, centre: Float[np.ndarray, " terms"]
) -> tuple[lyapunov.Square, float]:
    """A root of the state's covariance under unit noise, and what the slowest mode loses a sample.

    What the variation of p adds to the states counts as further noise.
    """
    loop = at(loops, centre)
    variations = at(loops, pairs[:, 0] - centre)
    decay = 1 - float(lyapunov.radius(loop))
    X = np.zeros(loop.shape)
    for _ in range(2):
        noise = np.eye(len(loop)) + (variations @ X @ variations.mT).mean(axis=0) / decay
        with ignoring_library_warnings():
            X = scipy.linalg.solve_discrete_lyapunov(loop, noise)
    return np.linalg.cholesky((X + X.T) / 2), decay


def _riccati(A: np.ndarray, reach: np.ndarray, Q: np.ndarray) -> lyapunov.Square:
    """The regulator's cost matrix, by doubling the horizon. `reach` is B R⁻¹ Bᵀ.

    SciPy's solver fails to sort poles that crowd near 1, as those of an over-sampled plant do.
    """
    identity = np.eye(len(A))
    P = Q
    for _ in range(_DOUBLINGS):
        W = np.linalg.inv(identity + reach @ P)
        reach = reach + A @ W @ reach @ A.T
        P = P + A.T @ P @ W @ A
        A = A @ W @ A
    return P


def _axes_of(pairs: Pairs) -> Float[np.ndarray, "terms axes"]:
    """Combinations of μ that are uncorrelated and of size 1 over the vertices."""
    mu = pairs.reshape(-1, pairs.shape[2])
    sizes = np.where(mu.any(axis=0), abs(mu).max(axis=0), 1.0)
    _, spreads, axes = np.linalg.svd(mu / sizes / np.sqrt(len(mu)), full_matrices=False)
    kept = spreads > 1e-9 * spreads[0]
    return (axes[kept] / spreads[kept, None] / sizes).T


def _solve_inequalities(
    regulation: Regulation,
    pairs: Pairs,
    axes: Float[np.ndarray, "terms axes"],
    noise: lyapunov.Square,
    state_weight: lyapunov.Square,
) -> tuple[lyapunov.Square, Terms] | None:
    """X and K; or None if there are none.

    Each inequality is split in two by Z ⪰ Y X⁻¹ Yᵀ. Both are half as large as its Schur form,
    which counts when dead time adds many states.
    """
    cvxpy = solver()
    A, B, H, rate = regulation
    _, nx, nu = B.shape
    X = cvxpy.Variable((nx, nx), symmetric=True)
    Y = [cvxpy.Variable((nu, nx)) for _ in axes.T]
    constraints = []
    costs = []
    for pair in pairs:
        ends = pair[:1] if (pair[0] == pair[1]).all() else pair
        gains = cvxpy.vstack([sum(w * M for w, M in zip(mu @ axes, Y, strict=True)) for mu in ends])
        Z = cvxpy.Variable((len(ends) * nu,) * 2, symmetric=True)
        S = cvxpy.bmat([[X, gains.T], [gains, Z]])
        step = _across(A, B, ends)
        output = _across(H[..., :nx], H[..., nx:], ends)
        constraints += [S >> 0, rate**2 * X - step @ S @ step.T >> noise]
        costs.append(cvxpy.trace(output.T @ output @ S) + cvxpy.trace(Z) / len(ends))
    cost = sum(costs) / len(costs) + cvxpy.trace(state_weight @ X)
    problem = cvxpy.Problem(cvxpy.Minimize(cost / (1 + np.sum(output**2))), constraints)
    try:
        # An answer that the solver calls inaccurate is checked like any other.
        with ignoring_library_warnings():
            problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError as error:
        raise _Breakdown from error
    if problem.status == cvxpy.INFEASIBLE:
        return None
    if X.value is None:
        raise _Breakdown
    K = np.tensordot(axes, [M.value for M in Y], axes=1) @ np.linalg.inv(X.value)
    return X.value, K


def _across(of_x: Terms, of_u: Terms, ends: Float[np.ndarray, "ends terms"]) -> np.ndarray:
    """The matrix on [x; each end's u], where the input of one end acts through the other's."""
    return np.hstack([at(of_x, ends).mean(axis=0), *at(of_u, ends[::-1]) / len(ends)])
