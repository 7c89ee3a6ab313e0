"""Changes of the state's basis and origin, which leave a model's behaviour as it is."""

import jax
import numpy as np

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import is_traced, namespace
from lpvjax.core.errors import FitError
from lpvjax.estimation.state_space.fits import Descent, Fit, descend_from, fit_all
from lpvjax.estimation.state_space.penalties import barrier_cost, contractive
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import NEAR_DAMPING, Point
from lpvjax.numerics.trees import pack

# The Gramians are taken along this many windows of this length.
_WINDOWS = 16
_HORIZON = 100

# An added state begins slow. A fast one adds little that D cannot, and the ridge removes it.
_NEW_POLE = 0.9


def change_basis(
    m: Matrices, x0: Tensor, left: np.ndarray, right: np.ndarray
) -> tuple[Matrices, Tensor]:
    """The model in the state z = left x, where x = right z."""
    return m.in_basis(left, right), x0 @ left.T


def shift_origin(m: Matrices, x0: Tensor, origin: Tensor) -> tuple[Matrices, Tensor]:
    """The model in the state x − origin."""
    return m.about(origin), x0 - origin[None]


def balance_states(fit: Fit, nx: int | None = None) -> tuple[Matrices, Tensor]:
    """The fit in the user's units, with white states in order of their effect on the output.

    Keeping only the first `nx` is balanced truncation, with Gramians taken along the records.
    Fixed entries tie the basis down, and it is then left as it is.
    """
    problem = fit.problem
    if has_entries(problem.structure):
        return fit.unscaled
    m = problem.matrices(fit.point)
    x0 = fit.point.x0
    samples = len(problem.recording)
    states = fit.run.states
    origin = states.mean(axis=0) * problem.shifts
    m, x0 = shift_origin(m, x0, origin)
    parts = (part - origin for part in np.array_split(states, problem.recording.parts))
    moment = sum(part.T @ part for part in parts) / samples
    horizon = min(_HORIZON, samples)
    firsts = np.linspace(0, samples - horizon, _WINDOWS).astype(int)
    windows = problem.mu(firsts + np.arange(horizon)[:, None])
    observability = np.zeros((_WINDOWS, problem.nx, problem.nx))
    for A, C in zip(*(np.tensordot(windows[::-1], M, axes=1) for M in (m.A, m.C)), strict=True):
        observability = A.mT @ observability @ A + C.mT @ C
        if observability.max() > 1e8:  # an unstable plant: a short horizon says enough
            break
    power, axes = np.linalg.eigh(moment)
    root = axes * np.sqrt(np.maximum(power, 1e-10 * power[-1] + 1e-30))
    right = root @ np.linalg.eigh(root.T @ observability.mean(axis=0) @ root)[1][:, ::-1]
    m, x0 = change_basis(m, x0, np.linalg.inv(right)[:nx], right[:, :nx])
    unit_state = problem.but(nx=len(x0.T), state_size=None).frame
    return unit_state.unscaled(m), x0


def add_states(m: Matrices, x0: Tensor, larger: Problem) -> tuple[Matrices, Tensor]:
    """The same model with more states, which u and e drive but which have no effect yet."""
    padded = m.padded(larger.zeros)
    new = np.arange(x0.shape[1], larger.nx)
    poles = _NEW_POLE ** (1 + np.arange(len(new)))
    padded.A[0, new, new] = poles
    padded.B[0, new] = np.outer(1 - poles, 1 / larger.frame.u.size)
    padded.K[0, new] = np.outer(1 - poles, 1 / larger.frame.y.size)
    return padded, np.pad(x0, [(0, 0), (0, len(new))])


def rebalance(fit: Fit) -> Fit:
    """The same fit with its derivatives, which a row of a table lacks, in the balanced basis."""
    problem = fit.problem
    if problem.barrier:
        return fit  # the barrier ties the basis down

    def at(point: Point) -> Fit:
        found = descend_from(problem, point, 0, damping=fit.end.damping)
        return found.with_end(status=fit.end.status) if np.isfinite(found.nll) else found

    balanced = at(problem.point(*balance_states(fit)))
    return balanced if np.isfinite(balanced.nll) else at(fit.point)


def descent_from(
    problem: Problem, m: Matrices, x0: Tensor | None = None, *, steps: int = 40
) -> Descent:
    """From a model in the user's units, which is first made stable."""
    return Descent(problem, problem.stabilise(_start(problem, m, x0)), steps)


def fit_from(
    problem: Problem, m: Matrices, x0: Tensor | None = None, *, steps: int = 40, near: bool = False
) -> Fit:
    """That descent; or a bold one, if the model is `near` the minimum."""
    if near:
        fit = descend_from(problem, _start(problem, m, x0), steps, damping=NEAR_DAMPING)
        if np.isfinite(fit.nll):
            return fit
    return fit_all([descent_from(problem, m, x0, steps=steps)])[0]


def _start(problem: Problem, m: Matrices, x0: Tensor | None) -> Point:
    return within_barrier(problem, start_from(problem, m, x0))


def within_barrier(problem: Problem, point: Point) -> Point:
    """The point itself if it is inside, or if the problem has none."""
    if not problem.barrier:
        return point
    m = problem.matrices(point)
    is_known = not is_traced(point, problem.vertices)
    if is_known and (
        not np.isfinite(point.theta).all() or barrier_cost(problem.vertices, m.A) < np.inf
    ):
        return point
    samples = np.float64(len(problem.recording))
    m, left = jax.device_get(contractive(m, problem.vertices, samples))
    return Point(pack(m), point.x0 @ left.T)


def start_from(problem: Problem, m: Matrices, x0: Tensor | None = None) -> Point:
    """A model in the user's units, about the origin that suits the offsets that are held."""
    x0 = np.zeros((len(problem.recording.lengths), problem.nx)) if x0 is None else x0
    held = ~problem.free & problem.holding(b="varying", d="varying").free
    if not held.any():
        return problem.point(m, x0)
    wanted = problem.point(m).theta[held]

    def mismatch(origin: np.ndarray) -> Tensor:
        return pack(problem.frame.scaled(shift_origin(m, x0, origin)[0]))[held] - wanted

    xp = namespace(m, problem.frame)
    at_zero = mismatch(np.zeros(problem.nx))
    slopes = xp.stack([mismatch(unit) - at_zero for unit in np.eye(problem.nx)], axis=1)
    return problem.point(*shift_origin(m, x0, xp.linalg.lstsq(slopes, -at_zero)[0]))


def matching_entries(problem: Problem, m: Matrices, x0: Tensor) -> tuple[Matrices, Tensor]:
    """The basis in which a model is nearest the entries that `problem` holds."""
    from scipy.optimize import least_squares

    nx = problem.nx
    rng = np.random.default_rng(0)
    # The held entries set the states' size, which can be far from that of white states.
    sizes = [
        (np.linalg.norm(np.nan_to_num(held)) / np.linalg.norm(M)) ** power
        for M, held, power in ((m.C, problem.held.C, -1), (m.B, problem.held.B, 1))
        if np.nan_to_num(held).any() and M.any()
    ]

    def in_basis(T: np.ndarray) -> tuple[Matrices, Tensor]:
        left = T.reshape(nx, nx) * (sizes[0] if sizes else 1.0)
        return change_basis(m, x0, left, np.linalg.pinv(left))

    units = [np.linalg.norm(M) + 1e-100 for M in in_basis(np.eye(nx))[0]]

    def mismatch(T: np.ndarray) -> np.ndarray:
        pairs = zip(in_basis(T)[0][:5], problem.held[:5], units[:5], strict=True)
        gaps = [((M - held) / unit)[~np.isnan(held)] for M, held, unit in pairs]
        return np.concat([*gaps, 1e-4 * T, 1e-4 * np.linalg.pinv(T.reshape(nx, nx)).ravel()])

    turns = [np.linalg.qr(rng.normal(size=(nx, nx)))[0] * (-1) ** k for k in range(7)]
    matches = [least_squares(mismatch, T.ravel(), max_nfev=60) for T in (np.eye(nx), *turns)]
    return in_basis(min(matches, key=lambda match: match.cost).x)


def scale_states(problem: Problem, m: Matrices, x0: Tensor | None = None) -> Problem:
    """The problem with each state scaled to about one, in the basis that `m` has."""
    states = problem.run(problem.stabilise(problem.point(m, x0))).states
    xp = namespace(states)
    power = (states.T @ states).diagonal() / len(states) * problem.frame.x.size**2
    return problem.but(state_size=xp.sqrt(xp.where((power > 0) & xp.isfinite(power), power, 1.0)))


def starting_at(fit: Fit, x0: np.ndarray) -> Fit:
    """The fit with these initial states held, from the basis in which its own are nearest them."""
    problem = fit.problem.but(barrier=0.0)
    (m, own) = fit.unscaled
    if not has_entries(problem.structure):
        centre = x0.mean(axis=0) * problem.shifts
        m, own = shift_origin(m, own, np.mean(own, axis=0) * problem.shifts)
        T = np.eye(problem.nx) + (np.linalg.pinv(own) @ (x0 - centre - own)).T
        m = shift_origin(*change_basis(m, own, T, np.linalg.pinv(T)), -centre)[0]
        own = (own @ T.T) + centre
    problem = scale_states(problem, m, x0)
    steps = 0 if np.allclose(own, x0) else 100  # a change of basis alone keeps a certificate
    held = descend_from(problem, problem.stabilise(problem.point(m, x0)), steps, free_x0=False)
    held = held if steps or not np.isfinite(held.nll) else held.with_end(status=fit.end.status)
    if not np.isfinite(held.nll):
        raise FitError("No stable model starts at this x0. Check it, or leave it out.")
    return held
