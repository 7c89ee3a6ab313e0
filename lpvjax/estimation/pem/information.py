"""How well the data determine the parameters at a minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import namespace
from lpvjax.data.scores import correlation_time
from lpvjax.estimation.pem.objective import Objective, Prior
from lpvjax.estimation.pem.sensitivity import Rows, fold_rows
from lpvjax.estimation.pem.solver import in_pieces, pieces_needed, run_along
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.levenberg import Minimum, Point
from lpvjax.numerics.recursion import BLOCK
from lpvjax.records.chunks import Chunks

# What the data do not excite at all is left with the prior of a scaled parameter: a few units.
WEAK_RIDGE = 0.1

# The sandwich estimate sums gradients over a window of this many correlation times, which loses
# under 3 % of a first-order process's variance. It needs some tens of windows to average over.
_CORRELATION_TIMES = 20
_LEAST_WINDOWS = 40
_CELLS = 4096  # the most stretches of time whose gradients are kept apart


class Information(NamedTuple):
    """The quadratic model of the negative log-likelihood in the free entries of θ.

    Each x0 has been eliminated. Its best change is `x0_gain` times that of θ.
    """

    hessian: Float[np.ndarray, "free free"]
    gradient: Float[np.ndarray, " free"]
    x0_hessian: Float[np.ndarray, "records nx nx"]
    x0_gain: Float[np.ndarray, "records nx n"]


def information(
    end: Minimum, prior: Prior, free: np.ndarray, gauge: np.ndarray, inflation: float = 1.0
) -> Information:
    """Made definite along the rows of `gauge`, and weaker by the errors' variance `inflation`."""
    of_prior = prior.quadratic(end.point)
    data = jax.tree.map(lambda total, part: (total - part) / inflation, end.quadratic, of_prior)
    ridge = WEAK_RIDGE + 1e-13 * data.x0_hessian.diagonal(axis1=1, axis2=2)
    reduced, gains = data.eliminate_x0(ridge, np.ones(ridge.shape, dtype=bool))
    curvature = data.hessian.diagonal()[free]
    gauge = gauge[:, free]
    hessian = reduced.hessian[np.ix_(free, free)] + np.diag(WEAK_RIDGE + 1e-13 * curvature)
    hessian += curvature.sum() / max(len(curvature), 1) * gauge.T @ gauge
    x0_hessian = data.x0_hessian + ridge[..., None] * np.eye(ridge.shape[1])
    return Information(hessian, reduced.gradient[free], x0_hessian, gains[..., :-1])


def deviations(
    objective: Objective, end: Minimum, free: np.ndarray, gauge: np.ndarray, *, white: bool
) -> tuple[Float[np.ndarray, "changes n"], Float[np.ndarray, "changes nx"]]:
    """Independent changes of θ and of the first record's x0, each of one standard deviation.

    Unless the errors are `white`, the inverse Hessian is too small a covariance, and the scatter of
    the gradient over time corrects it (Newey and West's sandwich estimate).
    """
    from scipy.linalg import block_diag

    found = information(end, objective.prior, free, gauge)
    nx = end.point.x0.shape[1]
    covariance = block_diag(inverse(found.hessian), inverse(found.x0_hessian[0]))
    if not white:
        scores = sliding_gradients(objective, end.point, found.x0_gain)[
            :, np.append(free, [True] * nx)
        ]
        covariance = (scores @ covariance).T @ (scores @ covariance)
    scale = np.sqrt(covariance.diagonal()) + 1e-300
    power, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    root = (axes * np.sqrt(np.maximum(power, 0))).T * scale
    theta = np.zeros((len(root), len(free)))
    theta[:, free] = root[:, :-nx]
    return theta, root[:, -nx:] + theta @ found.x0_gain[0].T


def sliding_gradients(objective: Objective, point: Point, x0_gain: Tensor) -> Tensor:
    """The gradient over a sliding window, scaled so that its rows' scatter is the whole's."""
    chunks = objective.chunks
    errors = run_along(objective.predictor.at(point.theta), point.x0, chunks).errors
    xp = namespace(errors)
    width = -(-len(errors) // _CELLS)
    span = xp.maximum(1, xp.round(_window(errors) / width)).astype(int)
    cell = np.maximum(np.cumsum(np.asarray(chunks.age) >= 0) - 1, 0)
    point = point._replace(x0=chunks.padded(point.x0))
    arguments = objective, point, chunks.padded(x0_gain), cell // width
    cells = _cell_gradients(*in_pieces(arguments, pieces_needed(_cell_gradients, *arguments)))
    sums = xp.cumsum(xp.pad(cells, [(1, _CELLS // _LEAST_WINDOWS + 1), (0, 0)]), axis=0)
    return (sums - sums[xp.maximum(np.arange(len(sums)) - span, 0)]) / xp.sqrt(span)


def share_seen(errors: Tensor, unknowns: int) -> Tensor:
    """How much of the variance `sliding_gradients` shows, if the errors are of the first order.

    On a short record the window cuts their memory off, and the fit has absorbed a part of them.
    """
    xp = namespace(errors)
    memory = correlation_time(errors)
    reach = 2 * xp.maximum(_window(errors), 1) / memory
    return (1 + xp.expm1(-reach) / reach) * xp.maximum(1 - unknowns * memory / errors.size, 0.25)


def _window(errors: Tensor) -> Tensor:
    longest = len(errors) / _LEAST_WINDOWS
    return namespace(errors).minimum(_CORRELATION_TIMES * correlation_time(errors), longest)


@compiled
def _cell_gradients(objective: Objective, point: Point, x0_gain: Tensor, cell: Tensor) -> Array:
    """By θ with every x0 following it, and by the first record's x0 alone."""
    n = len(point.theta)
    nx = point.x0.shape[1]
    cell = cell.reshape(objective.chunks.age.shape)

    def add(c: Array, chunk: Chunks, rows: Rows, total: Array) -> Array:
        record = jnp.repeat(chunk.record[0], BLOCK)
        errors = rows.errors[..., None]
        terms = rows.plain(rows.J * errors)
        if rows.taps is not None:
            terms += rows.filtered(rows.J) * rows.filtered(errors)
        by_theta, by_x0 = jnp.split(terms.sum(axis=1), [n], axis=1)
        by_theta += jnp.einsum("tx,txn->tn", by_x0, x0_gain[record])
        return total.at[cell[c]].add(jnp.c_[by_theta, by_x0 * (record == 0)[:, None]])

    run, weights = objective.evaluate(point)[1]
    predictor = objective.predictor.at(point.theta)
    zeros = jnp.zeros((_CELLS, n + nx))
    return fold_rows(add, zeros, predictor, run, objective.chunks, weights)


def inverse(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Of a matrix that is definite but for rounding, and whose diagonal may span many decades."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    rounding = 1e-15 * np.eye(len(matrix))
    return np.linalg.inv(matrix * np.outer(scale, scale) + rounding) * np.outer(scale, scale)
