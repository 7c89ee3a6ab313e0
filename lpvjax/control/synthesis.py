"""The gains of the control law for given weights, and a Lyapunov function of the whole loop.

With the model as the plant, the observer's error e = [x − x̂; w − ŵ] does not depend on x:

    x⁺ = (A + B K) x + G e,    e⁺ = ([[A, E], [0, I]] − L [C, F]) e.

So each gain has its own inequalities, and a bound on G joins their two Lyapunov functions.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from lpvjax.analysis.lyapunov import even_sizes, radius
from lpvjax.control.cells import Box, Pairs, Stack, Terms, at, inverse_bound, still_mu, vertex_pairs
from lpvjax.control.law import Law, no_limits, steady_terms
from lpvjax.control.lmi import Gain, Regulation
from lpvjax.core.annotations import Tensor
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


# With spare inputs, the target is to spare the inputs, not the states.
_FREE_STATES = 100.0

_SIZED_AT = 64  # vertices

Disturbance = Float[np.ndarray, "terms rows ny"]  # [E; F]


class DesignProblem(NamedTuple):
    """All of a design that depends on neither the rate nor the weights.

    `model` is the `whole` without its measured disturbances, and `scaled` is that in the `sizes`.
    """

    whole: LPVSS
    fed_forward: tuple[int, ...]
    model: LPVSS
    scaled: LPVSS
    sizes: Sizes
    box: Box
    limits: Float[np.ndarray, "2 nu"]
    pairs: Pairs
    inverse: float  # a bound on the norm of the map from the steady equations to the target
    centre: Float[np.ndarray, " terms"]


class Noise(NamedTuple):
    """What an observer is made for, beside white noise of size 1 on each sensor."""

    EF: Disturbance
    walk: float  # the size of the disturbance's steps


class Gains(NamedTuple):
    """In the `sizes`. The observer's is −Lᵀ, of the dual problem."""

    feedback: Gain
    noise: Noise
    observer: Gain


def pose(
    whole: LPVSS, fed_forward: tuple[int, ...], box: Box, limits: Float[np.ndarray, "2 nu"]
) -> DesignProblem:
    model = without_inputs(whole, fed_forward)
    pairs = vertex_pairs(model, box)
    vertices = np.unique(pairs.reshape(-1, pairs.shape[2]), axis=0)
    u = np.zeros(model.nu)
    y = np.zeros(model.ny)
    if whole._provenance:
        coverage = whole._provenance.coverage()
        u = np.sqrt(np.delete(coverage.u_variance, fed_forward))
        y = coverage.y_deviation
    sizes = sizes_of(model, vertices[:: 1 + len(vertices) // _SIZED_AT], u, y)
    x, u, y = sizes
    scaled = model.replace(
        A=_in_units(model.A, x, x),
        B=_in_units(model.B, x, u),
        C=_in_units(model.C, y, x),
        D=_in_units(model.D, y, u),
    )
    free = _freedom(model)
    inverse = free.max() * inverse_bound(model, np.asarray(steady_terms(scaled)) * free, box)
    centre = still_mu(model, box.mean(axis=0))
    return DesignProblem(
        whole, fed_forward, model, scaled, sizes, box, limits, pairs, inverse, centre
    )


def without_inputs(model: LPVSS, places: tuple[int, ...]) -> LPVSS:
    kept = [j for j in range(model.nu) if j not in places]
    return model.replace(
        B=np.asarray(model.B)[..., kept],
        D=np.asarray(model.D)[..., kept],
        u_names=[model.u_names[j] for j in kept],
        input_delay=[model.input_delay[j] for j in kept],
    )


def regulation(problem: DesignProblem, input_weight: float, rate: float) -> Regulation:
    """Of the state feedback, which takes in the inputs on their way."""
    model = problem.scaled._with_delay_states()
    outputs = np.concat([model.C, model.D], axis=2) / np.sqrt(input_weight)
    return Regulation(np.asarray(model.A), np.asarray(model.B), outputs, rate)


def estimation(problem: DesignProblem, noise: Noise, rate: float) -> Regulation:
    """The dual of the observer. It leaves out the inputs on their way, which are known."""
    model = problem.scaled
    nx = model.nx
    ny = model.ny
    A = np.pad(model.A, [(0, 0), (0, ny), (0, ny)])
    A[:, :nx, nx:] = noise.EF[:, :nx]
    A[0, nx:, nx:] = np.eye(ny)
    C = np.concat([model.C, noise.EF[:, nx:]], axis=2)
    steps = np.zeros((len(A), ny, nx + 2 * ny))
    steps[0, :, nx : nx + ny] = noise.walk * np.eye(ny)
    return Regulation(A.mT, C.mT, steps, rate)


def disturbances(problem: DesignProblem) -> list[Disturbance]:
    """One at the outputs, which suits a quick plant, and one at the inputs, for a slow one."""
    model = problem.scaled
    A, B, C, D = (at(np.asarray(M), problem.centre) for M in (model.A, model.B, model.C, model.D))
    nearly_steady = C @ np.linalg.pinv(1.001 * np.eye(model.nx) - A) @ B + D
    strongest = np.linalg.svd(nearly_steady, full_matrices=False)[2].T
    at_inputs = np.concat([model.B, model.D], axis=1) @ strongest
    at_outputs = np.zeros(at_inputs.shape)
    at_outputs[0, model.nx :] = np.eye(model.ny)
    return [at_outputs, at_inputs]


def law_of(problem: DesignProblem, feedback: Terms, EF: Disturbance, observer: Terms) -> Law:
    """In the model's own units."""
    whole = problem.whole
    model = problem.model
    x, u, y = problem.sizes
    of_states, of_errors = _state_sizes(problem)
    is_fed_forward = np.isin(np.arange(whole.nu), problem.fed_forward)
    is_fed_back = np.r_[np.ones(model.nx, bool), ~np.repeat(is_fed_forward, whole.input_delay)]
    K = np.zeros((*feedback.shape[:2], len(is_fed_back)))
    K[..., is_fed_back] = _in_units(feedback, 1 / u, 1 / of_states)
    usual_x, usual_inputs = _usual_point(problem, is_fed_forward)
    is_limited = bool(np.isfinite(problem.limits).any())
    return Law(
        whole,
        K=K,
        L=_in_units(-observer.mT, 1 / of_errors, 1 / y),
        EF=EF * np.r_[x, y][:, None],
        box=problem.box,
        limits=problem.limits,
        usual=np.r_[usual_x, usual_inputs[~is_fed_forward]],
        usual_d=usual_inputs[list(problem.fed_forward)],
        sizes=np.r_[x, u] * _freedom(model),
        y_sizes=y,
        fed_forward=problem.fed_forward,
        shares=is_limited and model.nu > model.ny,
    )


def lyapunov_matrix(problem: DesignProblem, gains: Gains, rate: float) -> Float[np.ndarray, "n n"]:
    """P, such that a step leaves at most the rate of √([x; e]ᵀ P [x; e])."""
    feedback, _, observer = gains
    # ‖[[a, g], [0, b]]‖ ≤ rate if g² rate² ≤ (rate² − a²) (rate² − b²).
    allowed = np.sqrt((rate**2 - feedback.rate**2) * (rate**2 - observer.rate**2)) / rate
    weight = max(1.0, _coupling(problem, gains) / allowed)
    of_states, of_errors = _state_sizes(problem)
    blocks = np.linalg.inv(feedback.root) / of_states, weight * observer.root.T / of_errors
    root = scipy.linalg.block_diag(*blocks)
    return root.T @ root


def _in_units(M: Tensor, rows: np.ndarray, columns: np.ndarray) -> Terms:
    return np.asarray(M) * columns / rows[:, None]


def _freedom(model: LPVSS) -> Float[np.ndarray, " columns"]:
    states = _FREE_STATES if model.nu > model.ny else 1.0
    return np.r_[np.full(model.nx, states), np.ones(model.nu)]


def _state_sizes(problem: DesignProblem) -> tuple[np.ndarray, np.ndarray]:
    """Those of x with the inputs on their way, and of the observer's error."""
    x, u, y = problem.sizes
    return np.r_[x, np.repeat(u, problem.model.input_delay)], np.r_[x, np.ones(len(y))]


def _usual_point(
    problem: DesignProblem, is_fed_forward: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x and the inputs at rest, for their means in the model's data; or for zero, if allowed."""
    model = problem.whole
    limits = no_limits(model.nu)
    limits[:, ~is_fed_forward] = problem.limits
    if model._provenance:
        u = model._provenance.coverage().usual_u
    else:
        low, high = limits
        is_away = np.isfinite(high - low) & ((low > 0) | (high < 0))
        u = np.where(is_away, limits, 0.0).mean(axis=0)
    u = u.clip(*limits)
    A, B = np.split(at(np.asarray(steady_terms(model)), problem.centre)[: model.nx], [model.nx], 1)
    forcing = B @ u + problem.centre @ np.asarray(model.state_offset)
    size = problem.sizes.x
    return size * np.linalg.lstsq(A * size / size[:, None], -forcing / size)[0], u


def _coupling(problem: DesignProblem, gains: Gains) -> float:
    """A bound on G, from the norm of the observer's error to that of the state.

    The error moves u by K through x̂, and by uₛ − K xₛ through ŵ. A norm is convex, so each
    factor is largest at a vertex.
    """
    model = problem.model
    feedback, noise, observer = gains
    B = np.asarray(problem.scaled._with_delay_states().B)
    K = at(feedback.K, problem.pairs)
    errors = np.linalg.inv(observer.root.T)
    line = np.repeat(np.eye(model.nu), model.input_delay, axis=0)
    K_x, K_line = np.split(K, [model.nx], axis=-1)
    of_target = np.concat([-K_x, np.eye(model.nu) - K_line @ line], axis=-1)
    through_x = _largest(K_x @ errors[: model.nx])
    disturbed = at(noise.EF, problem.pairs) @ errors[model.nx :]
    through_w = _largest(of_target) * problem.inverse * _largest(disturbed)
    return _largest(np.linalg.solve(feedback.root, at(B, problem.pairs))) * (through_x + through_w)


def _largest(M: np.ndarray) -> float:
    return float(np.linalg.norm(M, 2, axis=(-2, -1)).max())
