"""The prediction-error solver: Levenberg-Marquardt on an `Objective`, for any predictor."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import is_traced, namespace
from lpvjax.estimation.pem.objective import Objective
from lpvjax.estimation.pem.rows import Row, fit_many, in_pieces, pieces_needed
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.implicit import near_minimiser
from lpvjax.numerics.levenberg import FIRST_DAMPING, NEAR_DAMPING, Minimum, Point, Status
from lpvjax.numerics.vectors import packed, unpacked
from lpvjax.records.chunks import Chunks

# For a derivative, a fit goes on until a step gains less than so many nats. It is then some 10⁻⁴
# of a standard deviation from the minimum.
_LAST_GAIN = 1e-9
_LAST_ROUNDS = 4
_LAST_STEPS = 60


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


def differentiable(
    objective: Objective,
    end: Minimum,
    free: Point,
    held: Point,
    rebased: Callable[[Objective, Point], Point] | None = None,
) -> Point:
    """A descent's end, with the minimum's derivative by the objective's arrays and what is `held`.

    That is NaN unless it has converged. `rebased` moves a point where a descent would only creep.
    """
    if not is_traced(end.point):
        return end.point
    shapes = jax.eval_shape(lambda: end.point)

    def cost(vector: Tensor, arguments: tuple[Objective, jax.Array]) -> jax.Array:
        return arguments[0].evaluate(unpacked(shapes, vector))[0]

    def finish(
        vector: jax.Array, movable: jax.Array, arguments: tuple[Objective, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        objective, status = arguments

        def descend(point: Point, _: None) -> tuple[Point, None]:
            start = rebased(objective, point) if rebased else point
            row = Row(objective, start, unpacked(shapes, movable), _LAST_STEPS, _LAST_GAIN)
            (last,) = fit_many([row._replace(damping=NEAR_DAMPING)])
            return last.point, None

        point, _ = lax.scan(descend, unpacked(shapes, vector), length=_LAST_ROUNDS)
        return jnp.asarray(packed(point)), status == Status.CONVERGED.value

    movable = namespace(free).append(free.theta, np.broadcast_to(free.x0, end.point.x0.shape))
    vector = jnp.where(movable, packed(end.point), packed(held))
    arguments = objective, jnp.asarray(end.status, dtype=int)
    return unpacked(shapes, near_minimiser(cost, finish, vector, jnp.asarray(movable), arguments))
