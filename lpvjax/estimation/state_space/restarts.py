"""Free runs that start as a user's do: from the state that the first samples suggest."""

import numpy as np
from jaxtyping import Float

from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.state_space import INITIAL_SAMPLES
from lpvjax.numerics.levenberg import Point


@np.errstate(all="ignore")
def restarted_errors(fitted: Problem, point: Point, runs: Problem) -> Float[np.ndarray, "time ny"]:
    """The errors of a free run over each record of `runs`, with NaN where they set its state.

    This is `initial_state` for many records at once, on programs that are compiled already.
    """
    recording, nx = runs.recording, runs.nx
    states, errors, _ = fitted.run(point)
    origin = point.x0[0] * fitted.shifts
    moment = (states - origin).T @ (states - origin) / len(states)
    deviation = np.sqrt((errors**2).sum(axis=0) / fitted.recording.seen.sum(axis=0)) + 1e-12
    lengths = np.array(recording.lengths)
    first = np.arange(min(max(INITIAL_SAMPLES, 5 * nx), lengths.max()))
    is_read = first < lengths[:, None] // 2
    heads = np.where(is_read, recording.starts[:, None] + first, 0)

    def head_errors(x0: np.ndarray) -> np.ndarray:
        errors = runs.run(Point(point.theta, np.tile(x0, (len(heads), 1)))).errors
        return (errors[heads] * is_read[..., None] / deviation).reshape(len(heads), -1, 1)

    target = head_errors(origin)
    J = target - np.concat([head_errors(origin + unit) for unit in np.eye(nx)], axis=2)
    gram = J.mT @ J @ moment + np.eye(nx)
    if not (np.abs(gram) < 1e100).all():
        return np.full(errors.shape, np.inf)
    x0 = origin + (moment @ np.linalg.pinv(gram) @ J.mT @ target)[..., 0]
    errors = runs.run(runs.without_gain(Point(point.theta, x0))).errors
    errors = np.where(recording.seen, np.where(np.isnan(errors), np.inf, errors), np.nan)
    errors[heads[is_read]] = np.nan
    return errors


def relative_error(errors: Float[np.ndarray, "time ny"]) -> float:
    """The mean over the outputs of the scaled RMSE, which is 1 − fit / 100. NaN is left out."""
    with np.errstate(all="ignore"):
        squares = np.nansum(errors**2, axis=0) / np.maximum((~np.isnan(errors)).sum(axis=0), 1)
    return float(np.sqrt(squares).mean()) + 1e-9  # errors below this are rounding, and tie
