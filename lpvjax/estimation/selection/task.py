"""What all the candidates of one table share: a recording, a loss, starts and masks."""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import namespace
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.pem.objective import Objective
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.state_space.problem import PULL, Problem
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.models.linear import Matrices
from lpvjax.numerics.vectors import packed
from lpvjax.records.chunks import Chunks
from lpvjax.records.folds import FOLDS, fold_of_samples
from lpvjax.records.recording import Recording

# What a model cannot describe does not average out. However long the record, its errors weigh
# against the ridge and the barrier as about this many independent samples would.
EFFECTIVE_SAMPLES = 200


def predicting_problem(recording: Recording, nx: int, options: Options) -> Problem:
    """The fit of the one-step errors. Fixed entries are left to the last fit."""
    must_predict = options.focus == "prediction" or not recording.nu
    return Problem(
        recording,
        nx,
        without_entries(options.structure),
        ridge=WEAK_RIDGE if options.ridge is None else options.ridge,
        pull=(options.pull or 0.0) if must_predict else 0.0,
        shared_order=nx,
    )


def blended_problem(predicting: Problem, options: Options) -> Problem:
    """The fit of the free run and the one-step errors together, for a model that is stable."""
    recording = predicting.recording
    weight = max(len(recording) / EFFECTIVE_SAMPLES, 1.0)
    is_bound = options.stable is not False and not has_entries(predicting.structure)
    pull = PULL if options.pull is None else options.pull
    if options.window:
        recording = recording.in_windows(len(recording) / options.window)
    return predicting.but(
        recording=recording,
        focus=options.focus or "both",
        ridge=weight if options.ridge is None else options.ridge,
        pull=pull if recording.terms > 1 else math.inf,
        ridge_grows=options.ridge is None,
        is_rough=True,
        barrier=weight * is_bound,
    )


class Masks(NamedTuple):
    """Of the entries of θ."""

    free: Bool[np.ndarray, " n"]
    least_order: Int[Tensor, " n"]  # of a model that has the entry
    is_constant: Bool[Tensor, " n"]  # in p
    is_output_offset: Bool[np.ndarray, " n"]
    is_gain: Bool[np.ndarray, " n"]  # K
    is_feedback: Bool[np.ndarray, " n"]  # A or K

    @classmethod
    def of(cls, problem: Problem) -> "Masks":
        row = np.arange(1, problem.nx + 1)[:, None]
        orders = Matrices(np.maximum(row, row.T), row, row.T, 0, row, row, 0)  # type: ignore[arg-type]
        term = np.arange(problem.recording.terms)[:, None, None]
        pairs = zip(orders, problem.zeros, strict=True)
        return cls(
            free=problem.free,
            least_order=packed([np.broadcast_to(order, M.shape) for order, M in pairs]),
            is_constant=packed([np.broadcast_to(term == 0, M.shape) for M in problem.zeros]),
            is_output_offset=problem.is_in("d"),
            is_gain=problem.is_in("K"),
            is_feedback=problem.is_in("A", "K"),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem at the highest order of its table. Lower orders hold the spare states at zero."""

    problem: Problem
    starts: Starts

    @cached_property
    def objective(self) -> Objective:
        return self.problem.objective()

    @cached_property
    def masks(self) -> Masks:
        return Masks.of(self.problem)

    @cached_property
    def weights(self) -> Float[Tensor, "folds chunk time ny"]:
        """Of the samples in each fold, and last of all the samples."""
        recording = self.problem.recording
        fold = fold_of_samples(recording)[:, None]
        counts = [recording.seen & (fold != k) for k in range(FOLDS + 1)]
        return namespace(fold).stack([self.chunks.laid_out(1.0 * seen, 0.0) for seen in counts])

    @cached_property
    def is_record(self) -> Bool[Tensor, " records"]:
        """As against a spare one."""
        return self.chunks.padded(np.ones(len(self.problem.recording.lengths), dtype=bool))

    @property
    def chunks(self) -> Chunks:
        return self.objective.chunks

    @property
    def nx(self) -> int:
        return self.problem.nx

    @cached_property
    def values(self) -> Scalar:
        """How many outputs were measured."""
        return 1.0 * self.problem.recording.seen.sum()


def predicting_task(recording: Recording, nx: int, options: Options) -> Task:
    return Task(predicting_problem(recording, nx, options), Starts(recording, nx))


def blended_task(predicting: Task, options: Options) -> Task:
    return Task(blended_problem(predicting.problem, options), predicting.starts)
