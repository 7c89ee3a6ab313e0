"""Sizes of a model's signals and states in which a design does not depend on their units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.analysis.balancing import even_sizes
from lpvjax.analysis.lyapunov import radius
from lpvjax.control.cells import Stack, at
from lpvjax.models.lpvss import LPVSS

_SLOW = 0.01  # rad/sample


class Sizes(NamedTuple):
    x: Float[np.ndarray, " nx"]
    u: Float[np.ndarray, " nu"]
    y: Float[np.ndarray, " ny"]


def sizes_of(
    model: LPVSS, mu: Float[np.ndarray, "points terms"], u: np.ndarray, y: np.ndarray
) -> Sizes:
    """Each state is as strongly driven by the inputs as it is seen in the outputs.

    u and y are the signals' sizes in the data. If one is not known, or zero, they are all chosen so
    that the model's gains are about 1 for inputs that move slowly.
    """
    A, B, C = (at(np.asarray(M), mu) for M in (model.A, model.B, model.C))
    if not (u.all() and y.all()):
        u, y = even_sizes(A, B, C)
        slow = (C / y[:, None]) @ np.linalg.solve(np.exp(1j * _SLOW) * np.eye(model.nx) - A, B * u)
        y = y * max(1.0, np.linalg.norm(slow, 2, axis=(1, 2)).mean())
    reach = _reach(A, B * u)
    view = _reach(A.mT, C.mT / y)
    with np.errstate(all="ignore"):
        choices = [np.sqrt(reach / view), reach, 1 / view]
    x = np.select([(reach > 0) & (view > 0), reach > 0, view > 0], choices, default=1.0)
    return Sizes(x, u, y)


def _reach(A: Stack, B: Stack) -> Float[np.ndarray, " nx"]:
    """The size of each state's impulse response in its first samples."""
    A = A / np.maximum(radius(A), 1)[:, None, None]
    responses = [B]
    for _ in range(2 * A.shape[1]):
        responses.append(A @ responses[-1])
    return np.sqrt(np.mean(np.sum(np.square(responses), axis=(0, 3)), axis=0))
