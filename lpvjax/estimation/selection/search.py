"""`Search`: the fits of `identify` and its choice among them, as one function of arrays."""

import functools
from dataclasses import KW_ONLY
from typing import Any, Literal, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Int

from lpvjax.core.checks import as_count, check_choice
from lpvjax.core.devices import on_cpu
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data, as_records
from lpvjax.estimation.pem.losses import LAGS, Errors
from lpvjax.estimation.selection import blended, predictors
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.predictors import Predictors, best_predictors
from lpvjax.estimation.selection.table import (
    CandidateTable,
    Task,
    blended_task,
    fit_table,
    join_tables,
    predicting_task,
)
from lpvjax.estimation.state_space.noise import EXPECTED_OFFSET, Predictor
from lpvjax.estimation.state_space.refits import simplest_end
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.compiled import program
from lpvjax.numerics.levenberg import Point, Status
from lpvjax.numerics.trees import when
from lpvjax.records.experiment import Experiment, screen_records

# A batch has one shape, so a model without limits has these. A C float still holds them.
_NO_LIMIT = 1e30


class SearchResult(eqx.Module):
    """What a `Search` made of one record.

    Attributes:
        model: the model. Where the likelihood chose it, its `error_filter` is zero and its
            `p_limits` are ±10³⁰, so that all the models of a batch have one shape.
        status: how its last descent ended, as an array that compares equal to a `Status`.

    Example:
        >>> lpv.SearchResult(lpv.studies.benchmark_system(), np.array(0)).status == 0
        np.True_
    """

    model: LPVSS
    status: Int[Array, "*batch"] | Any


class Search(eqx.Module):
    """The search of `identify` at one order. Call it on a record, also under `jit` and `vmap`.

    It fits the same rows and chooses among them in the same way. It leaves out what would change
    a shape or needs a word to the user: the checks of the record, most of the pruning and the
    shrinking after white errors, and the band. NaN in y is skipped, so records can be padded to one
    length.

    Attributes:
        nx: the number of states.
        effort: "quick" or "normal", as for `identify`.
        parallel: whether to run in parallel over time. By default only on an accelerator.

    Raises:
        DataError: if a setting is unusable.

    Example:
        >>> lpv.Search(nx=2).effort
        'normal'
    """

    _: KW_ONLY
    nx: int = eqx.field(static=True, converter=lambda n: as_count("nx", n, least=1))
    effort: Literal["quick", "normal"] = eqx.field(static=True, default="normal")
    parallel: bool | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_choice("effort", self.effort, ("quick", "normal"))

    def __call__(self, data: Data) -> SearchResult:
        """Run the search.

        Args:
            data: one record.

        Returns:
            The model and a status, which is how a failure is reported.

        Raises:
            DataError: if it is not one record, or is too short for the order.

        Example:
            >>> data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0)
            >>> import jax
            >>> jax.eval_shape(lpv.Search(nx=2, effort="quick"), data).model.A.shape
            (3, 2, 2)
        """
        if not isinstance(data, Data):
            raise DataError("A Search takes one lpvjax.Data record. For several, use jax.vmap.")
        return _search_on_device(self, as_records(data)[0], on_cpu())


@program
def _search_on_device(search: Search, data: Data, is_cpu: bool) -> SearchResult:
    """A CPU takes a batch record by record.

    Each then skips what it does not need. And batches of LAPACK calls could deadlock its threads.
    """
    run = functools.partial(_search, search)
    return (sequential_vmap(run) if is_cpu else run)(_undifferentiable(data))


@jax.custom_jvp
def _undifferentiable(data: Data) -> Data:
    return data


@_undifferentiable.defjvp
def _refuse(values: tuple, tangents: tuple) -> NoReturn:
    raise DataError(
        "A Search chooses, and so has no derivative. Run it on jax.lax.stop_gradient(data), and "
        "differentiate refine from its model."
    )


def _search(search: Search, data: Data) -> SearchResult:
    options = Options(search.nx, effort=search.effort)
    experiment = screen_records([data])
    recording = experiment.recording(None, parallel=search.parallel, spare=False)
    _ = recording.vertices, recording.p_memory  # what is kept must not be traced within a branch
    task = predicting_task(recording, search.nx, options)
    task.problem.check()
    found = best_predictors(task, search.nx, options)
    row = found.best
    by_likelihood = jnp.array(True)
    if recording.nu:
        is_trusted = predictors.is_trusted(task, found)
        trusted = row, by_likelihood
        row, by_likelihood = lax.cond(
            is_trusted, lambda: trusted, lambda: _contest(task, found, options)
        )
    point = Predictor(task.problem, Point(row.theta, row.x0)).from_first_state().point
    point, status = when(
        by_likelihood, lambda _: simplest_end(task.problem, point), (point, row.status)
    )
    model = _model(task, point, experiment, by_likelihood)
    is_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(model)]).all()
    status = jnp.where(is_finite & (row.nll < np.inf), status, Status.FAILED.value)
    return SearchResult(model, status)


def _contest(predicting: Task, found: Predictors, options: Options) -> tuple[CandidateTable, Array]:
    """The blended loss's winner, or else the best predictor; and whether it is the latter."""
    task = blended_task(predicting, options)
    field = blended.field_from(task, blended.usual_starts(task, [task.nx], options), options)
    final = blended.final(task, field, options)
    winner = fit_table(
        task, final.rows.take(final.scores.argmin()[None]), options.budget.last_steps
    )
    wins = predictors.likelihood_wins(
        predicting, found, predictors.free_run_share(task, winner.take(0))
    )
    return join_tables(winner, found.table).take(wins.astype(int)), wins


def _model(task: Task, point: Point, experiment: Experiment, by_likelihood: Array) -> LPVSS:
    recording = task.problem.recording
    plant = Predictor(task.problem, point)
    errors = Errors(
        jnp.where(by_likelihood, 0.0, plant.run.errors), recording.seen, recording.lengths
    )
    model = Predictor(task.problem, plant.point, LAGS, EXPECTED_OFFSET, errors).model(experiment)
    if not model.np:
        return model
    no_limits = np.array([[-_NO_LIMIT], [_NO_LIMIT]])
    limits = jnp.asarray(model._with_limits().p_limits)
    return model.replace(p_limits=jnp.where(by_likelihood, no_limits, limits))
