"""Models with the same frozen behaviour that answer a change of p differently.

A change of state basis that depends on p leaves every frozen model as it is. Along a moving p it
makes the state jump. Two such jumps are the extremes that a plant is likely to have.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.annotations import Tensor
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, matrices

Square = Float[np.ndarray, "time nx nx"]


@np.errstate(all="ignore")
def extreme_outputs(
    model: LPVSS, u: Tensor, p: Tensor, x0: Tensor, signals: Sequence[int]
) -> Float[np.ndarray, "2 time ny"]:
    """If these scheduling signals act at the output, and if they act at the input.

    In the first, u excites the state alike at every p. In the second, y does not jump with p.
    """
    model, p = model._with_delay_states(), np.asarray(p)
    moved = p.copy()
    moved[:-1, signals] = p[1:, signals]
    now, then = (
        Matrices(*(np.tensordot(np.asarray(model.mu(q)), M, axes=1) for M in matrices(model)))
        for q in (p, moved)
    )
    if max(np.abs(np.linalg.eigvals(m.A)).max() for m in (now, then)) >= 1:
        return np.multiply.outer([-np.inf, np.inf], np.ones((len(p), model.ny)))
    reach = _transport(*(_gramian(m.A, m.B) for m in (now, then)))
    here, there = (np.linalg.solve(np.eye(model.nx) - m.A, m.b) for m in (now, then))
    sight = _transport(*(np.linalg.inv(_gramian(m.A.mT, m.C.mT)) for m in (now, then)))
    undo = np.linalg.pinv(then.C)
    jumps = np.stack([reach, sight + undo @ (now.C - then.C @ sight)], axis=1)
    shifts = np.stack([there - reach @ here, undo @ (now.d - then.d)], axis=1)

    x, outputs = np.tile(np.asarray(x0)[:, None], (2, 1, 1)), []
    for t, inputs in enumerate(np.asarray(u)[..., None]):
        outputs.append(now.C[t] @ x + now.D[t] @ inputs + now.d[t])
        x = jumps[t] @ (now.A[t] @ x + now.B[t] @ inputs + now.b[t]) + shifts[t]
    return np.stack(outputs, axis=1)[..., 0]


def _gramian(A: Square, B: np.ndarray) -> Square:
    """Σ Aᵏ B Bᵀ Aᵏᵀ by doubling, and made definite."""
    total = B @ B.mT
    for _ in range(24):
        total, A = total + A @ total @ A.mT, A @ A
    return total + (1e-8 * total + 1e-100) * np.eye(A.shape[-1])


def _transport(old: Square, new: Square) -> Square:
    """The root E of new old⁻¹, for which E old Eᵀ = new in any state basis."""
    root = np.linalg.cholesky(old)
    inverse = np.linalg.inv(root)
    power, axes = np.linalg.eigh(inverse @ new @ inverse.mT)
    return root @ (axes * np.sqrt(np.abs(power))[:, None]) @ axes.mT @ inverse
