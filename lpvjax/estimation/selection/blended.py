"""One table under the blended loss: its rows, their scores, and its finalists' folds."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lpvjax.core.annotations import SameLibrary, Scalar, Tensor
from lpvjax.core.checks import namespace
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.selection.options import LOW_ORDERS, Options, Start
from lpvjax.estimation.selection.table import (
    EFFECTIVE_SAMPLES,
    CandidateTable,
    Task,
    fit_table,
    join_tables,
    parameters,
    run,
    start_table,
)
from lpvjax.estimation.state_space.penalties import contractive
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.numerics.trees import for_each, pack, unpack
from lpvjax.records.recording import FOLDS

# Where errors are not white, every term helps a little. Each state must take this share off them,
# and so must a dependence on p.
PRICE = 0.03

# Rows from the subspace start are held back more: as if by this many independent samples.
_FEW_EFFECTIVE_SAMPLES = 50

# Every row first takes so many steps with p in its output offset alone.
_FIRST_STEPS = 7

# After so many more with its own mask, only so many rows go on.
_TRIAL_STEPS = 8
HOPEFUL = 5

FINALISTS = 3

# The weight of what a model loses on held-out samples. They are too few to decide alone.
_TRUST_IN_FOLDS = 0.5


class Field(NamedTuple):
    """Rows before and after their descents. A score is a log error, with the price of its size."""

    starts: CandidateTable
    ends: CandidateTable
    scores: Float[SameLibrary, " rows"]


class Final(NamedTuple):
    """The finalists, of which the last has no p; their `FOLDS` fits each; and the final scores."""

    rows: CandidateTable
    folds: CandidateTable
    scores: Float[SameLibrary, " finalists"]
    losses: Float[SameLibrary, " finalists"]  # on the folds, of which the scores have a share

    @property
    def winner(self) -> CandidateTable:
        return self.rows.take(self.scores.argmin())

    @property
    def held_out(self) -> Scalar:
        """The winner's score with all of its loss."""
        return self.scores.min() + (1 - _TRUST_IN_FOLDS) * self.losses[self.scores.argmin()]


def usual_starts(task: Task, orders: Sequence[int], options: Options) -> CandidateTable:
    """For each order, a subspace model and a bank of poles."""
    subspace = start_table(task, Start.LTI if task.nx <= LOW_ORDERS else Start.LONG, orders)
    if options.ridge is None:
        samples = len(task.problem.recording)
        strength = max(samples / _FEW_EFFECTIVE_SAMPLES, 1) / max(samples / EFFECTIVE_SAMPLES, 1)
        subspace = subspace._replace(strength=strength * subspace.strength)
    return join_tables(subspace, start_table(task, Start.POLES, orders))


def field_from(task: Task, starts: CandidateTable, options: Options) -> Field:
    """Each start with p everywhere, and with p in the output offset alone if that is allowed."""
    starts = _within_barrier(task, starts._replace(theta=starts.theta * ~task.masks.is_gain[None]))
    ends = _first_steps(task, starts)
    if has_p(task) and may_drop_p(task, options):
        simple = ends.free
        ends = join_tables(ends._replace(free=starts.free).limited_to(simple), ends)
        starts = join_tables(starts.limited_to(simple), starts)
    ends = ends.reopen(starts.free)
    steps = options.budget.steps
    if ends.size > HOPEFUL and steps > _TRIAL_STEPS:
        ends = fit_table(task, ends, _TRIAL_STEPS)
        hopeful = leaders(task, ends, _scores(task, ends), HOPEFUL)
        steps = (steps - _TRIAL_STEPS) * namespace(hopeful).isin(np.arange(ends.size), hopeful)
    ends = fit_table(task, ends, steps)
    return Field(starts, ends, _scores(task, ends))


def final(task: Task, field: Field, options: Options, count: int = FINALISTS) -> Final:
    """The leaders, each fitted anew to three folds. What it loses there counts against it.

    The best row with p in the offset alone is also fitted without p.
    """
    xp = namespace(field)
    masks = task.masks
    places = leaders(task, field.ends, field.scores, count)
    starts = field.starts.take(places)
    rows = field.ends.take(places)
    if has_p(task):
        simplest = field.starts.take(_simplest(task, field.ends, field.scores)[None])
        starts = join_tables(starts, simplest.limited_to(simplest.free & masks.is_constant[None]))
    folds = starts.take(np.arange(starts.size).repeat(FOLDS))
    folds = folds._replace(fold=np.tile(np.arange(FOLDS), starts.size))
    anew = join_tables(folds, starts.take(np.arange(rows.size, starts.size)))
    ends = fit_table(task, _first_steps(task, anew).reopen(anew.free), options.budget.steps)
    folds = ends.take(np.arange(folds.size))
    rows = join_tables(rows, ends.take(np.arange(folds.size, ends.size)))

    losses = _loss_on_folds(task, rows, folds)
    scores = _scores(task, rows) + _TRUST_IN_FOLDS * losses
    is_allowed = (np.arange(rows.size) < len(places)) | may_drop_p(task, options)
    return Final(rows, folds, xp.where(is_allowed, scores, np.inf), losses)


def may_drop_p(task: Task, options: Options) -> bool:
    """Whether the user has asked for no dependence on p that a simpler model would lack."""
    is_asked = any(str(rule) == "varying" for rule in task.problem.structure.values())
    is_given = options.start is not None or has_entries(task.problem.structure)
    return options.pull in (None, math.inf) and not is_asked and not is_given


def price(values: Any, unknowns: Any, states: Any, is_scheduled: Any) -> Any:
    """The share of the error that a size must be worth: by BIC, and for each state and p."""
    bic = namespace(values).log(values) * unknowns / values / 2
    return bic + PRICE * (states + is_scheduled)


def has_p(task: Task) -> bool:
    return bool((task.masks.free & ~task.masks.is_constant).any())


def leaders(
    task: Task, table: CandidateTable, scores: Tensor, count: int
) -> Int[SameLibrary, " count"]:
    """The places of the best rows, in order. Of several, one has p in the offset alone."""
    xp = namespace(table, scores)
    ranking = xp.argsort(scores, stable=True)
    is_kept = (ranking == _simplest(task, table, scores)) & (count > 1)
    places = ranking[xp.argsort(~is_kept, stable=True)][:count]
    return places[xp.argsort(scores[places], stable=True)]


def _simplest(task: Task, table: CandidateTable, scores: Tensor) -> Any:
    """The place of the best row with p in the offset alone; or if there is none, of the best."""
    is_scheduled = ~(task.masks.is_constant | task.masks.is_output_offset)
    is_simple = ~(table.free & is_scheduled[None]).any(axis=1)
    ranking = namespace(scores).argsort(scores, stable=True)
    return ranking[is_simple[ranking].argmax()]


def _first_steps(task: Task, table: CandidateTable) -> CandidateTable:
    is_first = task.masks.is_constant | task.masks.is_output_offset
    return fit_table(task, table._replace(free=table.free & is_first[None]), _FIRST_STEPS)


def _scores(task: Task, table: CandidateTable) -> Float[SameLibrary, " rows"]:
    is_scheduled = (table.free & ~task.masks.is_constant[None]).any(axis=1)
    return table.nll / task.values + price(
        task.values, parameters(task, table), table.order, is_scheduled
    )


@np.errstate(all="ignore")
def _loss_on_folds(
    task: Task, rows: CandidateTable, folds: CandidateTable
) -> Float[SameLibrary, " finalists"]:
    """By how much the log error of each free run is higher on the samples that it did not see."""
    xp = namespace(rows, folds)
    weights = xp.asarray(task.weights)
    unseen = weights[FOLDS][None] - weights[:FOLDS]

    def squares(row: CandidateTable) -> Tensor:
        counts = xp.concat([unseen, weights[FOLDS:]])[row.fold]
        return xp.einsum(
            "cty,cty->y", counts, xp.where(counts > 0, run(task, row).errors, 0.0) ** 2
        )

    sums = for_each(squares, join_tables(rows, folds))
    seen = sums[: rows.size] / weights[FOLDS].sum(axis=(0, 1))[None]
    held_out = sums[rows.size :].reshape(rows.size, FOLDS, -1).sum(axis=1)
    held_out = held_out / xp.maximum(unseen.sum(axis=(0, 1, 2)), 1)[None]
    loss = xp.log((held_out + NOISE_FLOOR) / (seen + NOISE_FLOOR)).mean(axis=1) / 2
    return xp.clip(xp.nan_to_num(loss, nan=1e3), 0.0, 1e3)


def _within_barrier(task: Task, table: CandidateTable) -> CandidateTable:
    """Fixed entries tie the state basis down, and so leave the start as it is."""
    problem = task.problem
    if has_entries(problem.structure):
        return table
    samples = np.float64(len(problem.recording))

    def theta(row: CandidateTable) -> Tensor:
        m = unpack(problem.zeros, row.theta)
        inside = jax.device_get(contractive(m, problem.vertices, samples))[0]
        return pack(inside) * row.free

    return table._replace(theta=for_each(theta, table))
