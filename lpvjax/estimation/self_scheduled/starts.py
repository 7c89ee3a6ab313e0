"""Where a self-scheduled fit begins: the user's model, the user's schedule, or a linear model."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from lpvjax.core import progress
from lpvjax.core.annotations import Focus
from lpvjax.core.errors import DataError, FitError
from lpvjax.data.record import Data
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.identify import select
from lpvjax.estimation.selection.options import LOW_ORDERS, Options
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.survey import make_survey
from lpvjax.estimation.self_scheduled.training import FOLDS, Iterate, Units, entries_of, fold_mask
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import descent_from, fit_from
from lpvjax.estimation.state_space.fits import Fit, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, from_matrices
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import Schedule, evaluate_schedule
from lpvjax.models.self_scheduled import SelfScheduled, along_run, count_functions
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.recording import Recording, fill_gaps

MOST_STATES = 10

# A linear model spends states on what is not linear. So its order is the least that comes this near
# to the best, and two more are tried, since a resonance shows only with both its states.
_NEAR = 1.1
_PATIENCE = 2


class LinearStart(NamedTuple):
    """A model without self-scheduling, in the user's units but with white states."""

    matrices: Matrices
    x0: np.ndarray


def from_model(model: SelfScheduled, records: list[Data]) -> tuple[Units, list[Iterate]]:
    """A start with any delay, for records that are aligned already."""
    model = eqx.tree_at(lambda model: model.lpvss, model, model.lpvss._without_delays())
    x0 = np.stack([model._first_state(record) for record in records])
    runs = [
        along_run(model, first, Sample(r.u, r.p, r.y)) for r, first in zip(records, x0, strict=True)
    ]
    p, states, _ = map(np.concat, zip(*runs, strict=True))
    x = states[:, : model.nx]
    if not (abs(np.c_[x, p]) < 1e100).all():
        raise DataError("The start's prediction diverges on this record. Give it a stabilising K.")
    units = Units.of(records, x, p, model.lags)
    return units, [_as_iterate(model, x0, units)]


def from_function(
    schedule: Schedule, lags: int, nx: int | None, records: list[Data]
) -> tuple[Units, list[Iterate]]:
    """The model that is scheduled by the measured outputs, and its mean, which cannot run away."""
    first = records[0]
    scheduled = []
    names = signal_names(first, count_functions(schedule, (lags, first.ny), first.nu))
    for record in records:
        past = _past_outputs(record, lags)
        own = jax.vmap(lambda past, u: evaluate_schedule(schedule, past, u))(past, record.u)
        finite = np.isfinite(own).all(axis=1)
        if not finite.all():
            raise DataError(
                f"The schedule is NaN or infinite at the measured outputs "
                f"{past[finite.argmin()].tolist()}."
            )
        scheduled.append(record.with_signals(p=np.c_[record.p, own], p_names=names))
    m, x0 = _identify_linear(scheduled, nx)
    p = np.concat([record.p for record in scheduled])
    units = Units.of(records, np.ones((1, x0.shape[1])), p, lags)
    measured_only = np.arange(1 + len(names))[:, None, None] <= first.np
    mean = units.frame.unscaled(Matrices(*(M * measured_only for M in units.frame.scaled(m))))
    models = (
        SelfScheduled(LPVSS(**from_matrices(each)), schedule, lags=lags, measured=first.np)
        for each in (m, mean)
    )
    return units, [_as_iterate(model, with_past(x0, records, lags), units) for model in models]


def _identify_linear(records: list[Data], nx: int | None) -> LinearStart:
    """As `identify` finds it. With the right schedule, no state is spent on what is not linear."""
    recording = Recording(records, None, parallel=use_parallel(None))
    m, x0 = coordinates.balance_states(
        select(make_survey(recording, Options(nx, focus="prediction"))).fit
    )
    return LinearStart(m, np.asarray(x0))


def linear_start(records: list[Data], nx: int | None, focus: Focus) -> LinearStart:
    """Without `nx`, of the order that the last fifth of each record asks for."""
    whole = Recording(records, None, parallel=use_parallel(None))
    aside = fold_mask(records, FOLDS - 1)
    recording = whole if nx else whole.hiding(aside)
    source = Starts(recording, nx or MOST_STATES)
    focus = focus if whole.nu else "prediction"
    fits: dict[int, Fit] = {}
    errors: dict[int, float] = {}

    def least_order() -> int:
        return min(n for n, error in errors.items() if error <= _NEAR * min(errors.values()))

    for order in [nx] if nx else range(1, MOST_STATES + 1):
        problem = Problem(
            recording, order, {}, focus, ridge=WEAK_RIDGE, shared_order=nx or LOW_ORDERS
        )
        if not fits:
            problem.check()
        elif order > least_order() + _PATIENCE or problem.values < 4 * problem.parameters:
            break
        progress.stage(f"linear, order {order}")
        fit = fits[order] = _fit(problem, source, fits.get(order - 1))
        run = problem.but(recording=whole).run(fit.point)
        error = _relative_error(run.errors, aside & whole.seen)
        errors[order] = error if np.isfinite(fit.nll + run.errors).all() else np.inf
    best = fits[least_order()]
    if not np.isfinite(best.nll):
        raise FitError('No linear start is stable. Try focus="prediction", or another nx.')
    m, x0 = coordinates.balance_states(best)
    return LinearStart(m, np.asarray(x0))


@np.errstate(all="ignore")
def _relative_error(errors: np.ndarray, counts: np.ndarray) -> float:
    """The mean over the outputs of the scaled RMSE. Errors below 1e-9 are rounding, and tie."""
    squares = (np.where(counts, errors, 0.0) ** 2).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return float(np.sqrt(squares).mean()) + 1e-9


def _fit(problem: Problem, source: Starts, lower: Fit | None) -> Fit:
    starts: list[tuple] = [(source.get(start, problem.nx),) for start in source.usual]
    if problem.focus == "simulation":
        predictors = [fit_from(problem.but(focus="prediction"), *m, steps=15) for m in starts]
        starts += [fit.unscaled for fit in predictors if np.isfinite(fit.nll)]
    if lower is not None and np.isfinite(lower.nll):
        starts.append(coordinates.add_states(*coordinates.balance_states(lower), problem))
    fits = fit_all([descent_from(problem, *start) for start in starts])
    return min(fits, key=lambda fit: fit.nll)


def with_past(x0: np.ndarray, records: list[Data], lags: int) -> np.ndarray:
    return np.c_[x0, np.stack([_past_outputs(record, lags)[0].ravel() for record in records])]


def signal_names(record: Data, functions: int) -> tuple[str, ...]:
    return (*record.p_names, *(f"schedule{number + 1}" for number in range(functions)))


def _as_iterate(model: SelfScheduled, x0: np.ndarray, units: Units) -> Iterate:
    """A scheduled K would triple its parameters for a gain that rarely shows."""
    predictor = jax.device_get(units.scaled(model))
    free = ~entries_of(predictor, "K", first_term=1)
    return Iterate(predictor, units.state.apply(x0), free, precision=1.0 * free)


def _past_outputs(record: Data, lags: int) -> np.ndarray:
    """(time, lags, ny), with missing samples interpolated and the first one held backwards."""
    earlier = np.arange(len(record))[:, None] - np.arange(1, lags + 1)
    return fill_gaps(np.asarray(record.y), np.zeros(record.ny))[np.maximum(earlier, 0)]
