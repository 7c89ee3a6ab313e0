"""What is checked over a box of p: products of scheduled matrices, and the steady-state gain.

Within a cell of the box, μ = Σᵢ λᵢ μᵢ with λ ≥ 0. So B(μ) K(μ) = Σᵢ Σⱼ λᵢ λⱼ B(μᵢ) K(μⱼ) is a mean
of (B(μᵢ) K(μⱼ) + B(μⱼ) K(μᵢ)) / 2 over all pairs, and not of the vertices' own products alone.
"""

import itertools
import math

import numpy as np
from jaxtyping import Float

from lpvjax.core.errors import DataError, FitError
from lpvjax.models.bases import Basis, PiecewiseLinear, Polynomial
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import model_enclosure

Box = Float[np.ndarray, "2 np"]
Pairs = Float[np.ndarray, "pairs 2 terms"]
Terms = Float[np.ndarray, "terms _ _"]
Stack = Float[np.ndarray, "_points _ _"]

_MOST_PAIRS = 100_000

# A polynomial's enclosure is loose unless its cell is small.
_POLYNOMIAL_CELLS = 8


def vertex_pairs(model: LPVSS, box: Box) -> Pairs:
    """p may be anywhere in the box at each of its lags."""
    lagged = np.tile(box, len(model.p_lags))
    edges = [_edges(model.basis, lagged, signal) for signal in range(lagged.shape[1])]
    cells = math.prod(len(each) - 1 for each in edges)
    pairs = []
    for cell in itertools.product(*map(itertools.pairwise, edges)):
        _, mu = model_enclosure(model, np.reshape(cell, (-1, 2)).T)
        if cells * len(mu) ** 2 / 2 > _MOST_PAIRS:
            raise DataError(
                f"The box has {cells} cells of {len(mu)} vertices, which is too many to certify. "
                "Fix some signals by giving them equal low and high, or use a smaller basis."
            )
        pairs.append(mu[np.transpose(np.triu_indices(len(mu)))])
    return np.unique(np.concat(pairs), axis=0)


def at(M: Terms, mu: Float[np.ndarray, "... terms"]) -> Float[np.ndarray, "... _ _"]:
    return np.tensordot(mu, M, axes=1)


def closed_loops(A: Terms, B: Terms, K: Terms, pairs: Pairs) -> Stack:
    """Matrices whose convex hull holds A(μ) + B(μ) K(μ) throughout the box."""
    return (at(A, pairs) + at(B, pairs) @ at(K, pairs[:, ::-1])).mean(axis=1)


def still_mu(model: LPVSS, p: Float[np.ndarray, " np"]) -> Float[np.ndarray, " terms"]:
    """μ while p stands still."""
    return np.asarray(model.mu(p[None]))[0]


def _edges(basis: Basis | None, box: Box, signal: int) -> np.ndarray:
    low, high = box[:, signal]
    if low < high and isinstance(basis, PiecewiseLinear) and isinstance(basis.knots, tuple):
        return np.unique(np.clip([low, *basis.knots[signal], high], low, high))
    if low < high and isinstance(basis, Polynomial) and basis.degree > 1:
        return np.linspace(low, high, 1 + int(_POLYNOMIAL_CELLS ** (1 / box.shape[1])))
    return np.array([low, high])


# A cell is halved at most so often along each signal.
_HALVINGS = 12
_MOST_CELLS = 20_000

_SINGULAR = 1e-11  # the least ratio of singular values that rounding leaves a meaning


def inverse_bound(model: LPVSS, M: Terms, box: Box) -> float:
    """A bound on ‖M(μ)⁺‖ while p stands still anywhere in the box.

    Scale M to be the identity at a cell's centre. If its symmetric part is then positive definite
    at the cell's vertices, it is so throughout the cell. Otherwise the cell is halved.
    """
    moving = np.flatnonzero(box[0] < box[1])
    cells = [(box, 0)]
    bound = 0.0
    for _ in range(_MOST_CELLS):
        cell, depth = cells.pop()
        middle = cell.mean(axis=0)
        U, values, Vt = np.linalg.svd(at(M, still_mu(model, middle)), full_matrices=False)
        if values[-1] <= _SINGULAR * values[0]:
            break
        _, mu = model_enclosure(model, np.tile(cell, len(model.p_lags)))
        scaled = U.T @ at(M, mu) @ Vt.T / np.sqrt(np.outer(values, values))
        least = np.linalg.eigvalsh((scaled + scaled.mT) / 2).min()
        if least > 0.1:
            bound = max(bound, 1 / (least * values[-1]))
        elif depth < _HALVINGS * len(moving):
            signal = moving[depth % len(moving)]
            for end in (0, 1):
                half = cell.copy()
                half[end, signal] = middle[signal]
                cells.append((half, depth + 1))
        else:
            break
        if not cells:
            return bound
    point = ", ".join(f"{n} = {value:.4g}" for n, value in zip(model.p_names, middle, strict=True))
    where = f" near {point}" if point else ""
    advice = "Narrow the box with low and high, or add an input." if point else "Add an input."
    raise FitError(
        f"No settling time can be certified. The steady-state gain is zero or singular{where}, so "
        f"no input can hold the outputs at a reference there. {advice}"
    )
