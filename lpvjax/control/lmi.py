"""A scheduled gain K(μ) under which x⁺ = (A(μ) + B(μ) K(μ)) x decays at a given rate.

With Y = K X, the inequalities are (A X + B Y) X⁻¹ (A X + B Y)ᵀ ⪯ rate² X − I, at every pair of
vertices. Among their solutions, that with the least input power tr(K X Kᵀ) is taken.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from lpvjax.analysis import lyapunov
from lpvjax.control.cells import Pairs, Terms, at, closed
from lpvjax.extras import optional_import
from lpvjax.muffling import muffled

# The solver is asked for rate to this power, and its answer must hold at half of that margin.
_MARGIN = 1.02

# The weight of the states beside the inputs, in units of (1 − rate)². It only keeps X bounded.
_STATE_WEIGHT = 1e-2

_ADDED_AT_ONCE = 12
_DOUBLINGS = 30


class Gain(NamedTuple):
    """A step leaves at most `rate` of √(xᵀ X⁻¹ x), where X = root rootᵀ."""

    K: Float[np.ndarray, "terms nu nx"]
    root: Float[np.ndarray, "nx nx"]
    rate: float


def solver() -> ModuleType:
    return optional_import("cvxpy", "certify", "The design needs cvxpy")


@np.errstate(all="ignore")
def scheduled_gain(
    A: Terms, B: Terms, pairs: Pairs, centre: Float[np.ndarray, " terms"], rate: float
) -> Gain | None:
    """None if there is none to be found. The states and the inputs should be of like sizes.

    The solver gets only the pairs that an earlier answer failed on, and NumPy is the judge.
    """
    asked = rate**_MARGIN
    weight = _STATE_WEIGHT * (1 - asked) ** 2
    try:
        with muffled():
            T, size = _conditioning(A / asked, B / asked, pairs, centre, weight)
        A_scaled = np.linalg.solve(T, A @ T)
        B_scaled = np.linalg.solve(T, B) * size
        state_weight = weight * T.T @ T / size**2
        axes = _axes_of(pairs)
        active = np.zeros(len(pairs), dtype=bool)
        active[np.linspace(0, len(pairs) - 1, _ADDED_AT_ONCE).astype(int)] = True
        while answer := _solved(A_scaled, B_scaled, pairs[active], axes, asked, state_weight):
            X, K = answer
            root = np.linalg.cholesky(X)
            gain = Gain(size * K @ np.linalg.inv(T), T @ root, rate)
            rates = stretches(closed(A, B, gain.K, pairs), gain.root)
            fails = ~(rates < rate ** ((1 + _MARGIN) / 2))
            if not fails.any():
                return gain._replace(rate=float(rates.max()))
            if (fails & active).any():
                return None
            active[np.argsort(rates)[-_ADDED_AT_ONCE:]] = True
    except (np.linalg.LinAlgError, ValueError):  # the guess is not finite if a mode is out of reach
        return None
    return None


def stretches(
    M: Float[np.ndarray, "points n n"], root: lyapunov.Square
) -> Float[np.ndarray, " points"]:
    """The most that each M lengthens ‖root⁻¹ x‖."""
    return np.linalg.norm(np.linalg.solve(root, M @ root), 2, axis=(1, 2))


def _conditioning(
    A: Terms, B: Terms, pairs: Pairs, centre: Float[np.ndarray, " terms"], weight: float
) -> tuple[np.ndarray, float]:
    """A state basis and an input size in which the answer is roughly of order 1.

    The solver's tolerances are absolute. The guess is the answer for the model at the centre, with
    what the variation of p adds to the states as further noise.
    """
    _, nx, nu = B.shape
    A_centre, B_centre = at(A, centre), at(B, centre)
    P = _riccati(A_centre, B_centre, weight)
    K = -np.linalg.solve(np.eye(nu) + B_centre.T @ P @ B_centre, B_centre.T @ P @ A_centre)
    loop = A_centre + B_centre @ K
    variations = at(A + B @ K, pairs[:, 0] - centre)
    memory = 1 / (1 - lyapunov.radius(loop))  # the samples over which a variation can add up
    X = np.zeros((nx, nx))
    for _ in range(2):
        noise = np.eye(nx) + memory * (variations @ X @ variations.mT).mean(axis=0)
        X = scipy.linalg.solve_discrete_lyapunov(loop, noise)
    T = np.linalg.cholesky((X + X.T) / 2)
    return T, float(np.sqrt(np.sum((K @ T) ** 2) + weight * np.trace(X)))


def _riccati(A: np.ndarray, B: np.ndarray, weight: float) -> lyapunov.Square:
    """The cost matrix of the regulator for Q = weight I and R = I, by doubling the horizon.

    SciPy's solver fails to sort poles that crowd near 1, as those of an over-sampled plant do.
    """
    identity = np.eye(len(A))
    reach = B @ B.T
    P = weight * identity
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


def _solved(
    A: Terms,
    B: Terms,
    pairs: Pairs,
    axes: Float[np.ndarray, "terms axes"],
    rate: float,
    state_weight: lyapunov.Square,
) -> tuple[lyapunov.Square, Terms] | None:
    """X and K.

    Each inequality is split in two by Z ⪰ Y X⁻¹ Yᵀ. Both are half as large as its Schur form,
    which counts when dead time adds many states.
    """
    cvxpy = solver()
    _, nx, nu = B.shape
    X = cvxpy.Variable((nx, nx), symmetric=True)
    Y = [cvxpy.Variable((nu, nx)) for _ in axes.T]
    constraints, powers = [], []
    for pair in pairs:
        ends = pair[:1] if (pair[0] == pair[1]).all() else pair
        gains = cvxpy.vstack([sum(w * M for w, M in zip(mu @ axes, Y, strict=True)) for mu in ends])
        Z = cvxpy.Variable((len(ends) * nu,) * 2, symmetric=True)
        S = cvxpy.bmat([[X, gains.T], [gains, Z]])
        G = np.hstack([at(A, ends).mean(axis=0), *at(B, ends[::-1]) / len(ends)])
        constraints += [S >> 0, rate**2 * X - G @ S @ G.T >> rate**2 * (1 - rate) * np.eye(nx)]
        powers.append(cvxpy.trace(Z) / len(ends))
    cost = sum(powers) / len(powers) + cvxpy.trace(state_weight @ X)
    try:
        # An answer that the solver calls inaccurate is checked like any other.
        with muffled():
            cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError:
        return None
    if X.value is None:
        return None
    K = np.tensordot(axes, [M.value for M in Y], axes=1) @ np.linalg.inv(X.value)
    return X.value, K
