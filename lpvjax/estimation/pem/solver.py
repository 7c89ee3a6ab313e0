"""The prediction-error solver: Levenberg-Marquardt on an `Objective`, for any predictor."""

import dataclasses

import jax
import numpy as np

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import is_traced, namespace
from lpvjax.estimation.pem.objective import Objective
from lpvjax.estimation.pem.rows import Row, fit_many, in_pieces, pieces_needed
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.implicit import minimiser
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point
from lpvjax.numerics.vectors import packed, unpacked
from lpvjax.records.chunks import Chunks


def solve(
    objective: Objective,
    start: Point,
    free: np.ndarray,
    *,
    steps: int,
    tolerance: Scalar,
    damping: Scalar = FIRST_DAMPING,
    free_x0: bool | np.ndarray = True,
) -> Minimum:
    """`fit_many` for one row, whose `free` entries of θ move, and every x0."""
    movable = Point(free, np.asarray(free_x0))
    return fit_many([Row(objective, start, movable, steps, tolerance, damping)])[0]


def cost_at(objective: Objective, point: Point) -> float:
    point = point._replace(x0=objective.chunks.padded(point.x0))
    return float(_cost(in_pieces(objective, pieces_needed(_cost, objective, point)), point))


@compiled
def _cost(objective: Objective, point: Point) -> jax.Array:
    return objective.evaluate(point)[0]


def run_along(predictor: AbstractPredictor, x0: Tensor, chunks: Chunks) -> Trajectory:
    """The trajectory over the records end to end."""
    x0 = chunks.padded(x0)
    chunks = in_pieces(chunks, pieces_needed(trajectory, predictor, x0, chunks))
    states, errors, growth = trajectory(predictor, x0, chunks)
    return Trajectory(
        chunks.joined(states), chunks.joined(errors), namespace(growth).asarray(growth)
    )


def outputs_along(
    predictor: AbstractPredictor, x0: Tensor, chunks: Chunks, *, fed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The states and the outputs, also where y is missing, with no other program to compile."""
    blank = {"y": np.zeros(chunks.y.shape), "weight": np.ones(chunks.y.shape)}
    run = run_along(predictor, x0, dataclasses.replace(chunks, **blank).reweighted(fed=fed))  # type: ignore[arg-type]
    return run.states, -run.errors


def differentiable(objective: Objective, minimum: Point, free: Point, held: Point) -> Point:
    """A minimum, with its derivative by the objective's arrays and by what is `held`."""
    if not is_traced(minimum):
        return minimum

    def cost(vector: Tensor, objective: Objective) -> jax.Array:
        return objective.evaluate(unpacked(shapes, vector))[0]

    shapes = jax.eval_shape(lambda: minimum)
    movable = namespace(free).append(free.theta, np.broadcast_to(free.x0, minimum.x0.shape))
    vector = jax.numpy.where(movable, packed(minimum), packed(held))
    return unpacked(shapes, minimiser(cost, vector, movable, objective))
