"""The gains of the control law for one decay rate, and a Lyapunov function of the whole loop.

With the model as the plant, the observer's error e = [x − x̂; w − ŵ] does not depend on x:

    x⁺ = (A + B K) x + G e,    e⁺ = ([[A, E], [0, I]] − L [C, F]) e.

So each gain has its own inequalities, and a bound on G joins their two Lyapunov functions.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from lpvjax.annotations import Tensor
from lpvjax.control.cells import Box, Pairs, Terms, at, held, vertex_pairs
from lpvjax.control.law import Law, steady_terms
from lpvjax.control.lmi import Gain, scheduled_gain
from lpvjax.control.steady_state import inverse_bound
from lpvjax.control.units import Sizes, sizes_of
from lpvjax.models.lpvss import LPVSS

# With spare inputs, the target is to spare the inputs, not the states.
_FREE_STATES = 100.0

_SIZED_AT = 64  # vertices

Disturbance = Float[np.ndarray, "rows ny"]  # [E; F]


class Problem(NamedTuple):
    """All of a design that does not depend on the rate. `scaled` is the model in the `sizes`."""

    model: LPVSS
    scaled: LPVSS
    sizes: Sizes
    box: Box
    limits: Float[np.ndarray, "2 nu"]
    pairs: Pairs
    inverse: float  # a bound on the norm of the map from the steady equations to the target

    @property
    def centre(self) -> Float[np.ndarray, " terms"]:
        return held(self.model, self.box.mean(axis=0))


class Design(NamedTuple):
    """A step leaves at most the rate of ‖root [x; e]‖."""

    law: Law
    root: Float[np.ndarray, "n n"]


def posed(model: LPVSS, box: Box, limits: Float[np.ndarray, "2 nu"]) -> Problem:
    pairs = vertex_pairs(model, box)
    vertices = np.unique(pairs.reshape(-1, pairs.shape[2]), axis=0)
    sizes = sizes_of(model, vertices[:: 1 + len(vertices) // _SIZED_AT])
    x, u, y = sizes
    scaled = model.replace(
        A=_in_units(model.A, x, x),
        B=_in_units(model.B, x, u),
        C=_in_units(model.C, y, x),
        D=_in_units(model.D, y, u),
    )
    free = _freedom(model)
    inverse = free.max() * inverse_bound(model, np.asarray(steady_terms(scaled)) * free, box)
    return Problem(model, scaled, sizes, box, limits, pairs, inverse)


def designs(problem: Problem, rate: float) -> list[Design]:
    """One for each kind of disturbance whose observer can reach the rate."""
    _, scaled, _, _, _, pairs, _ = problem
    observers = [(EF, _observer(problem, EF, rate)) for EF in _disturbances(problem)]
    found = [(EF, observer) for EF, observer in observers if observer is not None]
    if not found:
        return []
    delayed = scaled._with_delay_states()
    A, B = np.asarray(delayed.A), np.asarray(delayed.B)
    feedback = scheduled_gain(A, B, pairs, problem.centre, rate)
    if feedback is None:
        return []
    return [_joined(problem, B, feedback, EF, observer, rate) for EF, observer in found]


def _in_units(M: Tensor, rows: np.ndarray, columns: np.ndarray) -> Terms:
    return np.asarray(M) * columns / rows[:, None]


def _freedom(model: LPVSS) -> Float[np.ndarray, " columns"]:
    states = _FREE_STATES if model.nu > model.ny else 1.0
    return np.r_[np.full(model.nx, states), np.ones(model.nu)]


def _disturbances(problem: Problem) -> list[Disturbance]:
    """One at the outputs, which suits a quick plant, and one at the inputs, for a slow one."""
    model = problem.scaled
    A, B, C, D = (at(np.asarray(M), problem.centre) for M in (model.A, model.B, model.C, model.D))
    nearly_steady = C @ np.linalg.pinv(1.001 * np.eye(model.nx) - A) @ B + D
    strongest = np.linalg.svd(nearly_steady, full_matrices=False)[2].T
    return [np.eye(model.nx + model.ny, model.ny, -model.nx), np.vstack([B, D]) @ strongest]


def _observer(problem: Problem, EF: Disturbance, rate: float) -> Gain | None:
    """The gain −Lᵀ of the dual problem. It leaves out the inputs on their way, which are known."""
    model = problem.scaled
    nx, ny = model.nx, model.ny
    A = np.pad(model.A, [(0, 0), (0, ny), (0, ny)])
    A[0, :, nx:] = np.vstack([EF[:nx], np.eye(ny)])
    C = np.pad(model.C, [(0, 0), (0, 0), (0, ny)])
    C[0, :, nx:] = EF[nx:]
    return scheduled_gain(A.mT, C.mT, problem.pairs, problem.centre, rate)


def _joined(
    problem: Problem, B: Terms, feedback: Gain, EF: Disturbance, observer: Gain, rate: float
) -> Design:
    """In the model's own units."""
    model = problem.model
    x, u, y = problem.sizes
    of_states = np.r_[x, np.repeat(u, model.input_delay)]
    of_errors = np.r_[x, np.ones(model.ny)]
    is_limited = bool(np.isfinite(problem.limits).any())
    law = Law(
        model,
        K=_in_units(feedback.K, 1 / u, 1 / of_states),
        L=_in_units(-observer.K.mT, 1 / of_errors, 1 / y),
        EF=EF * np.r_[x, y][:, None],
        box=problem.box,
        limits=problem.limits,
        usual=_usual_point(problem),
        sizes=np.r_[x, u] * _freedom(model),
        shares=is_limited and model.nu > model.ny,
    )
    # ‖[[a, g], [0, b]]‖ ≤ rate if g² rate² ≤ (rate² − a²) (rate² − b²).
    allowed = np.sqrt((rate**2 - feedback.rate**2) * (rate**2 - observer.rate**2)) / rate
    weight = max(1.0, _coupling(problem, B, feedback, EF, observer) / allowed)
    blocks = np.linalg.inv(feedback.root) / of_states, weight * observer.root.T / of_errors
    return Design(law, scipy.linalg.block_diag(*blocks))


def _usual_point(problem: Problem) -> Float[np.ndarray, " columns"]:
    """[x; u] at rest, for the mean u of the model's data; or else for zero, if that is allowed."""
    model = problem.model
    if model._provenance:
        u = model._provenance.coverage().usual_u
    else:
        low, high = problem.limits
        is_away = np.isfinite(high - low) & ((low > 0) | (high < 0))
        u = np.where(is_away, problem.limits, 0.0).mean(axis=0)
    u = u.clip(*problem.limits)
    A, B = np.split(at(np.asarray(steady_terms(model)), problem.centre)[: model.nx], [model.nx], 1)
    forcing = B @ u + problem.centre @ np.asarray(model.state_offset)
    size = problem.sizes.x
    return np.r_[size * np.linalg.lstsq(A * size / size[:, None], -forcing / size)[0], u]


def _coupling(problem: Problem, B: Terms, feedback: Gain, EF: Disturbance, observer: Gain) -> float:
    """A bound on G, from the norm of the observer's error to that of the state.

    The error moves u by K through x̂, and by uₛ − K xₛ through ŵ. A norm is convex, so each
    factor is largest at a vertex.
    """
    model = problem.model
    K = at(feedback.K, problem.pairs)
    errors = np.linalg.inv(observer.root.T)
    line = np.repeat(np.eye(model.nu), model.input_delay, axis=0)
    K_x, K_line = np.split(K, [model.nx], axis=-1)
    of_target = np.concat([-K_x, np.eye(model.nu) - K_line @ line], axis=-1)
    through_x = _largest(K_x @ errors[: model.nx])
    through_w = _largest(of_target) * problem.inverse * _largest(EF @ errors[model.nx :])
    return _largest(np.linalg.solve(feedback.root, at(B, problem.pairs))) * (through_x + through_w)


def _largest(M: np.ndarray) -> float:
    return float(np.linalg.norm(M, 2, axis=(-2, -1)).max())
