"""The prediction-error solver: Levenberg-Marquardt on an `Objective`, for any predictor."""

import dataclasses

import jax
import numpy as np
from jax import lax

from lpvjax import progress
from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import is_traced, namespace
from lpvjax.estimation.pem.objective import Objective
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.lockstep import joinable
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.implicit import minimiser
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status, minimise
from lpvjax.numerics.vectors import Tree, packed, unpacked
from lpvjax.records.chunks import Chunks

# A descent returns to Python after about this much arithmetic, to show progress and hear Ctrl-C.
_FLOPS_A_CALL = 3e11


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
    """Move the `free` entries of θ and every x0, until a step gains less than `tolerance` nats."""
    chunks, records = objective.chunks, len(start.x0)
    at_once, taken, xp = steps, 0, namespace(steps)
    if chunks.count is not None:
        flops = int(np.asarray(chunks.count)) * np.prod(chunks.y.shape[1:]) * len(free) ** 2
        at_once = max(8, int(_FLOPS_A_CALL / flops))
    point = start._replace(x0=chunks.padded(start.x0))
    movable = Point(free, chunks.padded(np.full(start.x0.shape, free_x0)))
    while True:
        limits = (
            xp.asarray(xp.minimum(at_once, steps - taken)),
            np.float64(1) * tolerance,
            np.float64(1) * damping,
        )
        end = jax.device_get(descend(*undifferentiated((objective, point, movable, *limits))))
        point, damping, taken = end.point, end.damping, taken + end.steps
        progress.tick()
        if is_traced(end) or end.status != Status.MAX_STEPS or taken >= steps:
            quadratic = end.quadratic._replace(border=end.quadratic.border[:records])
            point = point._replace(x0=point.x0[:records])
            return end._replace(point=point, quadratic=quadratic, steps=taken)


@joinable
@compiled
def descend(
    objective: Objective,
    start: Point,
    free: Point,
    steps: Scalar,
    tolerance: Scalar,
    damping: Scalar,
) -> Minimum:
    limits = {"max_steps": steps, "tolerance": tolerance, "damping": damping}
    end = minimise(
        objective.evaluate,
        objective.linearise,
        start,
        free=free,
        reach=objective.reach,
        bounds=objective.bounds,
        **limits,
    )
    return end._replace(point=objective.settled(end.point))


def cost_at(objective: Objective, point: Point) -> float:
    return float(_cost(objective, point._replace(x0=objective.chunks.padded(point.x0))))


@compiled
def _cost(objective: Objective, point: Point) -> jax.Array:
    return objective.evaluate(point)[0]


def run_along(predictor: AbstractPredictor, x0: Tensor, chunks: Chunks) -> Trajectory:
    """The trajectory over the records end to end."""
    states, errors, growth = trajectory(predictor, chunks.padded(x0), chunks)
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


def undifferentiated(tree: Tree) -> Tree:
    """A search is not differentiated: its result gets a derivative from `differentiable`."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
