"""A proof that the inputs can hold the outputs at any reference, for every p in a box."""

import numpy as np

from lpvjax.control.cells import Box, Terms, at, held
from lpvjax.errors import FitError
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import model_enclosure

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
        U, values, Vt = np.linalg.svd(at(M, held(model, middle)), full_matrices=False)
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
