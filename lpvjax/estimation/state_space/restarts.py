"""Free runs that start as a user's do: from the state that the first samples suggest."""

import numpy as np
from jaxtyping import Float, Int

from lpvjax.estimation.pem.sensitivity import Trajectory
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.models.linear import Matrices
from lpvjax.models.state_space import INITIAL_SAMPLES
from lpvjax.numerics.levenberg import Point

_VAGUE = 1e4  # the variance of a scaled state of which nothing is known


@np.errstate(all="ignore")
def restarted_errors(
    fitted: Problem, point: Point, *cuts: Recording, run: Trajectory | None = None
) -> Float[np.ndarray, "cuts time ny"]:
    """The errors of a free run over each record of each cut, with NaN where they set its state.

    This is `initial_state` for many records at once, without a program to compile. `run` is that
    of the point, if it is at hand.
    """
    states, errors, _ = run or fitted.run(point)
    origin = point.x0[0] * fitted.shifts
    moment = (states - origin).T @ (states - origin) / len(states)
    deviation = np.sqrt((errors**2).sum(axis=0) / fitted.recording.seen.sum(axis=0)) + 1e-12

    def along(recording: Recording) -> np.ndarray:
        runs = fitted.but(recording=recording)
        x0, read = _from_heads(runs, point, origin, moment, deviation)
        if not np.isfinite(x0).all():
            return np.full(recording.y.shape, np.inf)
        errors = runs.run(runs.without_gain(Point(point.theta, x0))).errors
        errors = np.where(recording.seen, np.where(np.isnan(errors), np.inf, errors), np.nan)
        errors[read] = np.nan
        return errors

    return np.stack([along(recording) for recording in cuts])


@np.errstate(all="ignore")
def _from_heads(
    problem: Problem, point: Point, origin: np.ndarray, moment: np.ndarray, deviation: np.ndarray
) -> tuple[Float[np.ndarray, "records nx"], Int[np.ndarray, " samples"]]:
    """Each record's most likely x0 near `origin`, and the samples that were read."""
    lengths = np.array(problem.recording.lengths)
    first = np.arange(min(max(INITIAL_SAMPLES, 5 * problem.nx), lengths.max()))
    is_read = first < lengths[:, None] // 2
    heads = np.where(is_read, problem.recording.starts[:, None] + first, 0)
    rows = _head_errors(problem, point, origin, heads) * is_read[..., None, None]
    rows = (rows / deviation[:, None]).reshape(len(heads), -1, problem.nx + 1)
    J, target = -rows[..., :-1], rows[..., -1:]
    gram = J.mT @ J @ moment + np.eye(problem.nx)
    inverse = np.linalg.pinv(gram) if (np.abs(gram) < 1e100).all() else np.nan * gram
    return origin + (moment @ inverse @ J.mT @ target)[..., 0], heads[is_read]


def started(problem: Problem, m: Matrices) -> Point:
    """A model in the user's units with rough initial states, at no pass over the records."""
    point, ny = problem.point(m), problem.recording.ny
    x0 = _from_heads(problem, point, point.x0[0], _VAGUE * np.eye(problem.nx), np.ones(ny))[0]
    return point._replace(x0=np.nan_to_num(x0))


def _head_errors(
    problem: Problem, point: Point, origin: np.ndarray, heads: Int[np.ndarray, "runs time"]
) -> Float[np.ndarray, "runs time ny columns"]:
    """The predictor's errors at these samples, as weights on [x0 − origin; 1]."""
    r, frame, nx = problem.recording, problem.frame, problem.nx
    mu = problem.mu(heads.T)
    A, B, C, D, K, b, d = (np.tensordot(mu, M, axes=1) for M in problem.matrices(point))
    u = frame.u.apply(r.u[heads.T.ravel()]).reshape(*heads.T.shape, r.nu, 1)
    y = frame.y.apply(r.y[heads.T.ravel()]).reshape(*heads.T.shape, r.ny, 1)
    last, seen = np.eye(nx + 1)[-1], ~np.isnan(y)
    forcing, target = (B @ u + b) * last, np.nan_to_num(y - D @ u - d) * last
    X, errors = np.c_[np.eye(nx), origin], []
    for t in range(len(mu)):
        errors.append((target[t] - C[t] @ X) * seen[t])
        X = A[t] @ X + K[t] @ errors[-1] + forcing[t]
    return np.stack(errors, axis=1)


def relative_error(errors: Float[np.ndarray, "time ny"]) -> float:
    """The mean over the outputs of the scaled RMSE, which is 1 − fit / 100. NaN is left out."""
    with np.errstate(all="ignore"):
        squares = np.nansum(errors**2, axis=0) / np.maximum((~np.isnan(errors)).sum(axis=0), 1)
    return float(np.sqrt(squares).mean()) + 1e-9  # errors below this are rounding, and tie
