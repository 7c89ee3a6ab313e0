"""The pairs of vertices at which a product of two scheduled matrices must be checked.

Within a cell of the box, μ = Σᵢ λᵢ μᵢ with λ ≥ 0. So B(μ) K(μ) = Σᵢ Σⱼ λᵢ λⱼ B(μᵢ) K(μⱼ) is a mean
of (B(μᵢ) K(μⱼ) + B(μⱼ) K(μᵢ)) / 2 over all pairs, and not of the vertices' own products alone.
"""

import itertools
import math

import numpy as np
from jaxtyping import Float

from lpvjax.errors import DataError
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


def closed(A: Terms, B: Terms, K: Terms, pairs: Pairs) -> Stack:
    """Matrices whose convex hull holds A(μ) + B(μ) K(μ) throughout the box."""
    return (at(A, pairs) + at(B, pairs) @ at(K, pairs[:, ::-1])).mean(axis=1)


def held(model: LPVSS, p: Float[np.ndarray, " np"]) -> Float[np.ndarray, " terms"]:
    """μ while p stands still."""
    return np.asarray(model.mu(p[None]))[0]


def _edges(basis: Basis | None, box: Box, signal: int) -> np.ndarray:
    low, high = box[:, signal]
    if low < high and isinstance(basis, PiecewiseLinear) and isinstance(basis.knots, tuple):
        return np.unique(np.clip([low, *basis.knots[signal], high], low, high))
    if low < high and isinstance(basis, Polynomial) and basis.degree > 1:
        return np.linspace(low, high, 1 + int(_POLYNOMIAL_CELLS ** (1 / box.shape[1])))
    return np.array([low, high])
