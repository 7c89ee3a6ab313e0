"""`fit_many`: a table of independent fits, in the way that suits the device.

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

from lpvjax import devices, progress
from lpvjax.annotations import Scalar
from lpvjax.data.checks import is_tracing, namespace
from lpvjax.estimation.pem.objective import Objective
from lpvjax.numerics.compiled import compiled, next_size
from lpvjax.numerics.derivatives import undifferentiated
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status, minimise
from lpvjax.numerics.memory import peak_bytes, signature
from lpvjax.numerics.vectors import Tree
from lpvjax.records.chunks import Chunks
from lpvjax.threads import concurrently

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


def fit_many(rows: Sequence[Row]) -> list[Minimum]:
    """Where each row's descent ends. It works under a trace too, but has no derivative."""
    prepared = [_prepared(row) for row in rows]
    if is_tracing(prepared):
        ends = _by_shape(_traced, prepared)
    elif any(row.objective.chunks.parallel for row in rows):
        ends = _by_shape(_in_batches, prepared)
    else:
        ends = _in_threads(prepared)
    return [_cropped(end, len(row.start.x0)) for end, row in zip(ends, rows, strict=True)]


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
    )
    return end._replace(point=objective.settled(end.point))


def _prepared(row: Row) -> Row:
    """With spare records and with arrays for numbers, so that many rows share one program."""
    chunks = row.objective.chunks
    start = row.start._replace(x0=chunks.padded(row.start.x0))
    free_x0 = namespace(row.free).broadcast_to(row.free.x0, row.start.x0.shape)
    free = row.free._replace(x0=chunks.padded(free_x0))
    steps = namespace(row.steps).asarray(row.steps, dtype=int)
    tolerance = np.float64(1) * row.tolerance
    damping = np.float64(1) * row.damping
    return undifferentiated(Row(row.objective, start, free, steps, tolerance, damping))


def _cropped(end: Minimum, records: int) -> Minimum:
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


def _traced(rows: list[Row]) -> list[Minimum]:
    """The program holds one descent, however many rows there are."""
    if not rows[0].objective.chunks.parallel:
        return [descend(rows[0])] if len(rows) == 1 else _mapped(rows, width=None)
    pieces, width = _plan(rows)
    return _mapped([in_pieces(row, pieces) for row in rows], width)


def _mapped(rows: list[Row], width: int | None) -> list[Minimum]:
    """In batches of this width, or one by one."""
    arrays, rest = eqx.partition(_stacked(rows, jnp.stack), eqx.is_array)

    def fit(row: Row) -> Minimum:
        return descend(eqx.combine(row, rest))

    if width is not None and width >= len(rows):
        return _unstacked(jax.vmap(fit)(arrays), len(rows))
    return _unstacked(lax.map(fit, arrays, batch_size=width), len(rows))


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
    table = _stacked([_with_chunks(row, None) for row in filled], np.stack)
    return _unstacked(jax.device_get(descend_together(table, records)), len(rows))


@compiled
def descend_together(table: Row, records: list[Chunks]) -> Minimum:
    """Every value differs from row to row, so `vmap` turns each branch into a selection."""
    return eqx.filter_vmap(descend)(_with_chunks(table, _stacked(records, jnp.stack)))


def _with_chunks(row: Row, chunks: Any) -> Row:
    return row._replace(objective=dataclasses.replace(row.objective, chunks=chunks))


def _stacked(trees: list[Tree], stack: Callable) -> Tree:
    def together(*leaves: Any) -> Any:
        return stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return jax.tree.map(together, *trees)


def _unstacked(ends: Minimum, count: int) -> list[Minimum]:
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
