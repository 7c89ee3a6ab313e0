"""Lyapunov functions of a set of matrices, and the balancing of a model by its Gramians."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from lpvjax.core.errors import ignoring_library_warnings

# A radius or a rate this near to 1 is on neither side of it.
ROUNDING = 1e-9

_ADDED_AT_ONCE = 16

_NONE_FOUND = "No quadratic Lyapunov function was found; the model may still be stable."
_NO_SOLVER = "The search for a certificate needs cvxpy: pip install 'lpvjax[certify]'."

Stack = Float[np.ndarray, "matrices _ _"]
Square = Float[np.ndarray, "nx nx"]


class NotFound(Exception):
    """There is no certificate to show, for the reason given."""


def radius(A: Float[np.ndarray, "... nx nx"]) -> Float[np.ndarray, "..."]:
    return np.abs(np.linalg.eigvals(A)).max(axis=-1)


def common(A: Stack) -> tuple[Square, float]:
    """P ≻ 0 and a rate below 1 with Aᵀ P A ⪯ rate² P for every A.

    The first guesses are I and the mean's Lyapunov function. The solver then gets only the
    matrices that a guess fails on, and its answer is one more guess: `rates` is the judge.
    """
    if radius(A).max() >= 1:
        raise NotFound(_NONE_FOUND)
    rate = np.linalg.norm(A, 2, axis=(1, 2)).max()
    if rate < 1 - ROUNDING:
        return np.eye(A.shape[-1]), float(rate)  # the basis of a fit that was made stable
    try:
        root = _root_for_mean(A)
        # The solver's tolerances are absolute, so it works where the first guess is the identity.
        conditioned = root @ A @ np.linalg.inv(root)
        P = root.T @ root
        active = np.zeros(len(A), dtype=bool)
        while (found := rates(P, A)).max() >= 1 - ROUNDING:
            if (found[active] >= 1 - ROUNDING).any():
                raise NotFound(_NONE_FOUND)
            active[np.argsort(found)[-_ADDED_AT_ONCE:]] = True
            P = root.T @ _widest_margin(conditioned[active]) @ root
            P = (P + P.T) / 2
    except np.linalg.LinAlgError as error:
        raise NotFound(_NONE_FOUND) from error
    return P, float(found.max())


def rates(P: Square, A: Stack) -> Float[np.ndarray, " matrices"]:
    """The most that each A stretches √(xᵀ P x). It raises `LinAlgError` unless P ≻ 0."""
    root = np.linalg.cholesky(P, upper=True)
    return np.linalg.norm(root @ A @ np.linalg.inv(root), 2, axis=(1, 2))


def _root_for_mean(A: Stack) -> Square:
    """R such that RᵀR is a Lyapunov function of the mean matrix, whatever the states' units."""
    coupling = np.abs(A).max(axis=0) * (1 - np.eye(A.shape[-1]))
    scale = scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
    mean = A.mean(axis=0) * scale / scale[:, None]
    with ignoring_library_warnings():
        P = scipy.linalg.solve_discrete_lyapunov(mean.T, np.eye(len(mean)))
    return np.linalg.cholesky(P, upper=True) / scale


def _widest_margin(A: Stack) -> Square:
    """The P of unit trace that makes the least eigenvalue of any P − Aᵀ P A largest."""
    try:
        import cvxpy
    except ImportError as error:
        raise NotFound(_NO_SOLVER) from error
    eye = np.eye(A.shape[-1])
    P = cvxpy.Variable(eye.shape, PSD=True)
    margin = cvxpy.Variable()
    decrease = [P - M.T @ P @ M >> margin * eye for M in A]
    problem = cvxpy.Problem(cvxpy.Maximize(margin), [cvxpy.trace(P) == 1, *decrease])
    try:
        # An answer that the solver calls inaccurate is checked like any other.
        with ignoring_library_warnings():
            problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError as error:
        raise NotFound(f"The solver failed: {error}") from error
    if P.value is None:
        raise NotFound(_NONE_FOUND)
    return np.asarray(P.value)


# A Gramian sums over 2 to this power samples, which is finite for an integrator too.
_DOUBLINGS = 14

_EQUALISING_ROUNDS = 20


class Balance(NamedTuple):
    """The state z = left x, with x = right z, in which both Gramians are diag(singular_values)."""

    singular_values: Float[np.ndarray, " nx"]
    left: Float[np.ndarray, "nx nx"]
    right: Float[np.ndarray, "nx nx"]


def balance(A: Stack, B: Stack, C: Stack) -> Balance:
    """By the Gramians of these frozen models, averaged."""
    reach, view = (_root(_gramian(*pair)) for pair in ((A, B), (A.mT, C.mT)))
    U, values, Vt = np.linalg.svd(view.T @ reach)
    weight = np.maximum(values, 1e-14 * values[0] + 1e-300) ** -0.5
    return Balance(values, (view @ U * weight).T, reach @ Vt.T * weight)


def even_sizes(A: Stack, B: Stack, C: Stack) -> tuple[np.ndarray, np.ndarray]:
    """Sizes of the inputs and the outputs at which all count alike, whatever their units."""
    gramians = np.array([_gramian(A, B[..., [j]]) for j in range(B.shape[2])])
    power = np.einsum("kix,jxz,kiz->ij", C, gramians, C) / len(C)
    inputs = np.ones(power.shape[1])
    for _ in range(_EQUALISING_ROUNDS):
        outputs = np.where(power.any(axis=1), power @ inputs, 1.0)
        inputs = 1 / np.where(power.any(axis=0), power.T @ (1 / outputs), 1.0)
    return inputs**0.5, outputs**0.5


def _gramian(A: Stack, B: Stack) -> Float[np.ndarray, "nx nx"]:
    """An unstable pole counts as one on the unit circle."""
    A = A / np.maximum(radius(A), 1)[:, None, None]
    frozen = _power_series(A, B @ B.mT).mean(axis=0)
    mean = A.mean(axis=0)
    # A state may be reached only while p moves, by what A then adds to its mean.
    moved = ((A - mean) @ frozen @ (A - mean).mT).mean(axis=0)
    return frozen + _power_series(mean / max(radius(mean), 1), moved)


def _power_series(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Σ Aᵏ Q (Aᵏ)ᵀ."""
    for _ in range(_DOUBLINGS):
        Q = Q + A @ Q @ A.mT
        A = A @ A
    return Q


def _root(gramian: np.ndarray) -> np.ndarray:
    size = np.sqrt(abs(gramian.diagonal())) + 1e-150
    power, axes = np.linalg.eigh(gramian / size / size[:, None])
    return size[:, None] * axes * np.sqrt(np.maximum(power, 0))
