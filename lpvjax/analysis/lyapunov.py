"""One quadratic Lyapunov function for a set of matrices."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from lpvjax.errors import ignoring_library_warnings

# A radius or a rate this near to 1 is on neither side of it.
ROUNDING = 1e-9

_ADDED_AT_ONCE = 16

_NONE_FOUND = "No quadratic Lyapunov function was found; the model may still be stable."
_NO_SOLVER = "The search for a certificate needs cvxpy: pip install 'lpvjax[certify]'."

Stack = Float[np.ndarray, "matrices nx nx"]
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
    if (rate := np.linalg.norm(A, 2, axis=(1, 2)).max()) < 1 - ROUNDING:
        return np.eye(A.shape[-1]), float(rate)  # the basis of a fit that was made stable
    try:
        root = _root_for_mean(A)
        # The solver's tolerances are absolute, so it works where the first guess is the identity.
        conditioned = root @ A @ np.linalg.inv(root)
        P, active = root.T @ root, np.zeros(len(A), dtype=bool)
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
    P, margin = cvxpy.Variable(eye.shape, PSD=True), cvxpy.Variable()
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
