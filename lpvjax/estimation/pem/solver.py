"""The prediction-error solver: Levenberg-Marquardt on a table of independent fits.

On a CPU each row is a call of its own, in a thread, and stops as it converges. In the parallel form
rows of one shape go through `vmap`, as many at a time as the device's free memory holds.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from lpvjax.core import devices, progress
from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.core.checks import is_traced, is_tracing, namespace
from lpvjax.core.threads import concurrently
from lpvjax.estimation.pem.objective import Objective
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.compiled import compiled, next_size, peak_bytes, signature
from lpvjax.numerics.derivatives import stop_tracers
from lpvjax.numerics.implicit import near_minimiser
from lpvjax.numerics.levenberg import FIRST_DAMPING, NEAR_DAMPING, Minimum, Point, Status, minimise
from lpvjax.numerics.trees import Tree, pack, unpack
from lpvjax.records.chunks import Chunks

# A descent returns to Python after about this much arithmetic, to show progress and hear Ctrl-C.
_FLOPS_A_CALL = 3e11
_ACCELERATOR_FLOPS_A_CALL = 3e13

# So many rows of a thousand samples keep a large GPU busy.
_WIDEST = 256


class Row(NamedTuple):
    """One fit. The objective has its record, the weights of the samples and the prior.

    It moves what is `free` until a step gains less than `tolerance` nats. One value of `free.x0`
    may stand for all records.
    """

    objective: Objective
    start: Point
    free: Point
    steps: Any
    tolerance: Scalar
    damping: Scalar = FIRST_DAMPING
    needs_quadratic: Any = True  # whether the derivatives at its end will be read


def fit_many(rows: Sequence[Row]) -> list[Minimum]:
    """Where each row's descent ends. It works under a trace too, but has no derivative."""
    prepared = [_prepare(row) for row in rows]
    if is_tracing(prepared):
        ends = _by_shape(_fit_under_trace, prepared)
    elif any(row.objective.chunks.parallel for row in rows):
        ends = _by_shape(_in_batches, prepared)
    else:
        ends = _in_threads(prepared)
    return [_crop(end, len(row.start.x0)) for end, row in zip(ends, rows, strict=True)]


@compiled
def descend(row: Row) -> Minimum:
    objective = row.objective
    end = minimise(
        objective.evaluate,
        objective.linearise,
        row.start,
        free=row.free,
        max_steps=row.steps,
        tolerance=row.tolerance,
        damping=row.damping,
        reach=objective.reach,
        bounds=objective.bounds,
        needs_quadratic=row.needs_quadratic,
    )
    return end._replace(point=objective.with_rest_states(end.point))


def _prepare(row: Row) -> Row:
    """With spare records and with arrays for numbers, so that many rows share one program."""
    chunks = row.objective.chunks
    start = row.start._replace(x0=chunks.padded(row.start.x0))
    free_x0 = namespace(row.free).broadcast_to(row.free.x0, row.start.x0.shape)
    free = row.free._replace(x0=chunks.padded(free_x0))
    steps = namespace(row.steps).asarray(row.steps, dtype=int)
    tolerance = np.float64(1) * row.tolerance
    damping = np.float64(1) * row.damping
    needs_quadratic = namespace(row.needs_quadratic).asarray(row.needs_quadratic)
    return stop_tracers(Row(row.objective, start, free, steps, tolerance, damping, needs_quadratic))


def _crop(end: Minimum, records: int) -> Minimum:
    return end._replace(
        point=end.point._replace(x0=end.point.x0[:records]),
        quadratic=end.quadratic._replace(border=end.quadratic.border[:records]),
    )


def _by_shape(fit: Callable[[list[Row]], list[Minimum]], rows: list[Row]) -> list[Minimum]:
    groups: dict[Hashable, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(signature(row), []).append(number)
    ends: dict[int, Minimum] = {}
    for numbers in groups.values():
        ends.update(zip(numbers, fit([rows[number] for number in numbers]), strict=True))
    return [ends[number] for number in range(len(rows))]


def _fit_under_trace(rows: list[Row]) -> list[Minimum]:
    """The program holds one descent, however many rows there are."""
    if not rows[0].objective.chunks.parallel:
        return [descend(rows[0])] if len(rows) == 1 else _fit_in_batches(rows, width=None)
    pieces, width = _plan(rows)
    return _fit_in_batches([in_pieces(row, pieces) for row in rows], width)


def _fit_in_batches(rows: list[Row], width: int | None) -> list[Minimum]:
    """In batches of this width, or one by one."""
    arrays, rest = eqx.partition(_stack(rows, jnp.stack), eqx.is_array)

    def fit(row: Row) -> Minimum:
        return descend(eqx.combine(row, rest))

    if width is not None and width >= len(rows):
        return _unstack(jax.vmap(fit)(arrays), len(rows))
    return _unstack(lax.map(fit, arrays, batch_size=width), len(rows))


def _in_threads(rows: list[Row]) -> list[Minimum]:
    def fit(row: Row) -> Minimum:
        return _in_turns(lambda rows: [jax.device_get(descend(rows[0]))], [row])[0]

    if len(rows) <= 1:
        return list(map(fit, rows))
    return list(concurrently(functools.partial(fit, row) for row in rows))


def _in_batches(rows: list[Row]) -> list[Minimum]:
    pieces, width = _plan(rows)
    ends = []
    for first in range(0, len(rows), width):
        batch = [in_pieces(row, pieces) for row in rows[first : first + width]]
        ends += _in_turns(functools.partial(_in_one_call, width), batch)
    return ends


def _in_turns(call: Callable[[list[Row]], list[Minimum]], rows: list[Row]) -> list[Minimum]:
    """To the end, in calls of so many steps that none is long."""
    samples = rows[0].objective.chunks.samples_in_use
    flops = len(rows) * samples * rows[0].objective.chunks.y.shape[2] * len(rows[0].free.theta) ** 2
    allowed = _FLOPS_A_CALL if devices.on_cpu() else _ACCELERATOR_FLOPS_A_CALL
    at_once = max(8, int(allowed / flops))
    waiting = dict(enumerate(rows))
    ends: dict[int, Minimum] = {}
    while waiting:
        turn = [row._replace(steps=np.minimum(row.steps, at_once)) for row in waiting.values()]
        for number, end in zip(list(waiting), call(turn), strict=True):
            row = waiting.pop(number)
            left = row.steps - end.steps
            ends[number] = end._replace(steps=rows[number].steps - left)
            if end.status == Status.MAX_STEPS and left > 0:
                waiting[number] = row._replace(start=end.point, steps=left, damping=end.damping)
        progress.tick()
    return [ends[number] for number in range(len(rows))]


def _in_one_call(width: int, rows: list[Row]) -> list[Minimum]:
    """The records are on the device, and are stacked there."""
    idle = rows[0]._replace(steps=0 * rows[0].steps)
    filled = rows + [idle] * (width - len(rows))
    records = [row.objective.chunks for row in filled]
    table = _stack([_with_chunks(row, None) for row in filled], np.stack)
    return _unstack(jax.device_get(descend_together(table, records)), len(rows))


@compiled
def descend_together(table: Row, records: list[Chunks]) -> Minimum:
    """Every value differs from row to row, so `vmap` turns each branch into a selection."""
    return eqx.filter_vmap(descend)(_with_chunks(table, _stack(records, jnp.stack)))


def _with_chunks(row: Row, chunks: Any) -> Row:
    return row._replace(objective=dataclasses.replace(row.objective, chunks=chunks))


def _stack(trees: list[Tree], stack: Callable) -> Tree:
    def together(*leaves: Any) -> Any:
        return stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return jax.tree.map(together, *trees)


def _unstack(ends: Minimum, count: int) -> list[Minimum]:
    return [jax.tree.map(operator.itemgetter(number), ends) for number in range(count)]


def _plan(rows: list[Row]) -> tuple[int, int]:
    """The pieces of a record and the rows of a batch: powers of two, to share programs."""
    pieces = pieces_needed(descend, rows[0])
    if pieces > 1:
        return pieces, 1
    fitting = max(devices.room() // peak_bytes(descend, rows[0]), 1)
    return 1, min(next_size(len(rows), 1), 2 ** int(math.log2(fitting)), _WIDEST)


def pieces_needed(program: Callable, *arguments: PyTree) -> int:
    """Into how many the arguments' records must be cut, for the program to fit into the device."""
    chunks = next(node for node in jax.tree.leaves(arguments, _is_chunks) if _is_chunks(node))
    if not chunks.parallel:
        return 1
    blocks = chunks.record.shape[1]
    most = math.gcd(blocks, 2**30)
    room = devices.room()
    pieces = 1
    needed = peak_bytes(program, *arguments)
    while needed > room and pieces < most:
        pieces = min(pieces * next_size(math.ceil(needed / room), 1), most)
        cut = eqx.filter_eval_shape(in_pieces, arguments, pieces)
        before = needed
        needed = peak_bytes(program, *cut)
        if needed > 0.9 * before:  # the rest does not depend on the pieces
            break
    if needed > (devices.free_memory() or math.inf):
        raise devices.too_large(f"A fit to {chunks.samples_in_use:,} samples")
    return pieces


def in_pieces(tree: Tree, pieces: int) -> Tree:
    """With all the records in it cut up."""

    def cut(node: Any) -> Any:
        return node.in_pieces(pieces) if _is_chunks(node) else node

    return tree if pieces == 1 else jax.tree.map(cut, tree, is_leaf=_is_chunks)


def _is_chunks(node: object) -> bool:
    return isinstance(node, Chunks)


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
    run = run_along(predictor, x0, dataclasses.replace(chunks, **blank).reweight(fed=fed))  # type: ignore[arg-type]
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
        return arguments[0].evaluate(unpack(shapes, vector))[0]

    def finish(
        vector: jax.Array, movable: jax.Array, arguments: tuple[Objective, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        objective, status = arguments

        def descend(point: Point, _: None) -> tuple[Point, None]:
            start = rebased(objective, point) if rebased else point
            row = Row(objective, start, unpack(shapes, movable), _LAST_STEPS, _LAST_GAIN)
            (last,) = fit_many([row._replace(damping=NEAR_DAMPING)])
            return last.point, None

        point, _ = lax.scan(descend, unpack(shapes, vector), length=_LAST_ROUNDS)
        return jnp.asarray(pack(point)), status == Status.CONVERGED.value

    movable = namespace(free).append(free.theta, np.broadcast_to(free.x0, end.point.x0.shape))
    vector = jnp.where(movable, pack(end.point), pack(held))
    arguments = objective, jnp.asarray(end.status, dtype=int)
    return unpack(shapes, near_minimiser(cost, finish, vector, jnp.asarray(movable), arguments))
