"""The gain K: a predictor that forgets its start, and never does worse than the free run."""

import dataclasses

import numpy as np
import scipy.linalg

from lpvjax.estimation.state_space.fits import Fit, fitted, with_initial_states
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.restarts import relative_error, restarted_errors
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.vectors import packed

# A predictor that has to be repaired forgets its start this many times over along the data.
_TIME_CONSTANTS = 3

# With fast p, a predictor can be right whose frozen poles are unstable. If it forgets along the
# record, it is kept where a stable one has this many times its error.
_PRICE_OF_FORGETTING = 1.25

# A k-step prediction is checked from this many samples, and up to this far ahead. It may be worse
# than the free run by the sampling error of that check.
_CHECKED, _HORIZON, _SLACK = 2000, 100, 1.01

# The share by which a K may worsen the free runs whose initial state is found with it.
_RESTART_SLACK = 1.1

# Each is a third of the last. Against slow errors, a thousandth of a gain still helps.
_SHARES = 7


def gain_problem(simulation: Problem, point: Point) -> tuple[Problem, Point, np.ndarray]:
    """For finding a simulation fit's K: the prediction problem, its start, and K's free entries."""
    problem = simulation.but(focus="prediction", ridge=1.0)
    return problem, problem.point(*problem.unscaled(point)), problem.free & ~simulation.free


def with_gain(fit: Fit, steps: int = 20) -> tuple[Problem, Point]:
    """A simulation fit with the first K that does no harm.

    The best K for one step can put the errors into a slow state, where they outlive their cause.
    The next is fitted for many horizons at once, and the rest are ever smaller shares of that.
    """
    problem, start, free = gain_problem(fit.problem, fit.point)
    runs = problem.recording.in_windows(12)
    plain = relative_error(restarted_errors(problem, start, runs)[0])

    def is_harmless(point: Point) -> bool:
        return (
            problem.radius(point, predictor=True) <= max(problem.radius(start), 1)
            and _helps_ahead(problem, point)
            and relative_error(restarted_errors(problem, point, runs)[0]) <= _RESTART_SLACK * plain
        )

    one_step = fitted(problem, start, steps, free=free, free_x0=False).point
    if is_harmless(one_step):
        return problem, one_step
    # Outputs are fed back and withheld by turns, for 1, 2, 4, … samples.
    gaps = np.concat([np.arange(3 * n) < 2 * n for n in 2 ** np.arange(6)])
    chunks = problem.chunks.reweighted(fed=np.resize(gaps, len(problem.recording))[:, None])
    objective = dataclasses.replace(problem.objective(), chunks=chunks)
    ahead = problem.solve(
        objective, start, free, steps=steps, tolerance=problem.tolerance, free_x0=False
    )
    shares = (start.theta + (ahead.point.theta - start.theta) / 3**k for k in range(_SHARES))
    return problem, next(filter(is_harmless, (Point(t, start.x0) for t in shares)), start)


def _helps_ahead(problem: Problem, point: Point) -> bool:
    """Whether the prediction of each output is as good as the free run at every horizon."""
    free, m = problem.run(problem.without_gain(point)), problem.matrices(point)
    ends = np.repeat(np.cumsum(problem.recording.lengths), problem.recording.lengths)
    time = np.arange(0, len(ends), 1 + len(ends) // _CHECKED)
    lead = (problem.run(point).states - free.states)[time, :, None]
    for _ in range(_HORIZON):
        A, C = (np.tensordot(problem.mu(time), M, axes=1) for M in (m.A, m.C))
        errors = free.errors[time] - (C @ lead)[..., 0] * problem.recording.seen[time]
        if not ((errors**2).sum(axis=0) <= _SLACK**2 * (free.errors[time] ** 2).sum(axis=0)).all():
            return False
        goes_on = time + 1 < ends[time]
        time, lead = time[goes_on] + 1, (A @ lead)[goes_on]
    return True


def with_stable_predictor(fit: Fit) -> tuple[Problem, Point]:
    """A prediction fit with a K for which A − K C is stable wherever p was.

    With a free x0 the likelihood can gain a little from a predictor that does not forget. Such a K
    is moved just enough, or else made constant, or else dropped. The plant stays as it is.
    """
    problem, m = fit.problem, fit.problem.matrices(fit.point)
    samples = len(problem.recording)

    def is_stable(point: Point) -> bool:
        return problem.radius(point, predictor=True) < 1 - 1 / samples

    if is_stable(fit.point):
        return problem, fit.point
    if not np.isnan(problem.held.K[0]).all():
        problem = problem.but(structure={**problem.structure, "K": "constant"})
    first, trials = np.eye(len(m.K))[0, :, None, None], []
    only_first = np.isin(np.arange(len(problem.free)), problem.places.K[0])
    constant = fitted(problem, problem.without_gain(fit.point), 10, free=only_first).point
    for K in (m.K, m.K * first, problem.matrices(constant).K, 0 * m.K):
        K = K + first * _reflection(
            m.A[0] - K[0] @ m.C[0], m.C[0], np.exp(-_TIME_CONSTANTS / samples)
        )
        trials.append(with_initial_states(problem, Point(packed(m._replace(K=K)), fit.point.x0)))
    limit = fit.nll + problem.values * np.log(_PRICE_OF_FORGETTING)
    fitting = [trial for trial in trials if is_stable(trial.point) and trial.nll < limit]
    if not fitting and fit.run.growth >= 0:
        fitting = [trial for trial in trials if trial.run.growth < 0]
    best = min(fitting, key=lambda trial: trial.nll, default=fit)
    return best.problem, best.point._replace(x0=fit.point.x0)


def _reflection(F: np.ndarray, C: np.ndarray, radius: float) -> np.ndarray:
    """The least L for which F − L C has no pole beyond `radius`: a Kalman gain without noise."""
    F, eye = F / radius, np.eye(len(C))
    try:
        P = scipy.linalg.solve_discrete_are(F.T, C.T, 1e-14 * np.eye(len(F)), eye)
    except (np.linalg.LinAlgError, ValueError):  # such a pole does not show in the output
        return np.zeros(C.T.shape)
    return radius * F @ P @ C.T @ np.linalg.inv(C @ P @ C.T + eye)
