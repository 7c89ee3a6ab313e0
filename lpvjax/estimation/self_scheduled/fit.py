"""`fit_self_scheduled`: from records to a model that computes its own scheduling signal."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from lpvjax.core import progress as bar
from lpvjax.core.annotations import FOCUSES, Focus
from lpvjax.core.checks import as_count, check_choice, is_tracing
from lpvjax.core.devices import preferring_cpu
from lpvjax.core.errors import DataError
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.record import Data, as_records
from lpvjax.estimation.selection.options import Effort
from lpvjax.estimation.self_scheduled import routes
from lpvjax.estimation.self_scheduled.growth import BUDGETS
from lpvjax.estimation.self_scheduled.result import (
    SelfScheduledFit,
    doubts_of,
    make_result,
    model_of,
)
from lpvjax.estimation.self_scheduled.search import guardedly
from lpvjax.estimation.self_scheduled.starts import from_function, from_model
from lpvjax.estimation.self_scheduled.training import STRESS, TrainingData
from lpvjax.models.scheduled import Schedule
from lpvjax.models.self_scheduled import SelfScheduled, as_schedule
from lpvjax.records.checks import Checks, Delay
from lpvjax.records.experiment import Experiment, screen_records
from lpvjax.records.trials import Fitter

_TRIAL_STEPS = 20

# Samples with less than this share of an output's count and of its squared error shaped no search.
_NEGLIGIBLE = 0.02


def fit_self_scheduled(
    data: Data | Sequence[Data],
    nx: int | None = None,
    *,
    schedule: Schedule | None = None,
    lags: int = 0,
    functions: int = 2,
    width: int = 8,
    start: SelfScheduled | None = None,
    focus: Focus = "simulation",
    seed: int = 0,
    progress: bool | None = None,
    effort: Effort = "normal",
    robust: bool | None = None,
    drift: bool | None = None,
    delay: Delay = None,
) -> SelfScheduledFit:
    """Fit a `SelfScheduled` model. A record's own p, if it has one, schedules the model as well.

    Args:
        data: a record, or a list of them.
        nx: the number of states. By default held-out samples choose it.
        schedule: your function of the past outputs and u. Without one, a network is learned.
        lags: how many past outputs the schedule takes. With 0 it takes the state.
        functions: how many scheduling signals the network makes.
        width: the most hidden units that it may have. Held-out samples choose how many.
        start: a model to go on from, in place of the five options above.
        focus: the loss, "simulation" or "prediction".
        seed: for the network's first weights.
        progress: whether to show a bar. By default a long fit does, on a terminal.
        effort: how wide the search is: "quick", "normal" or "thorough".
        robust, drift, delay: as for `identify`. Where one finds something, the search is repeated.

    Returns:
        The model, the scores to expect of it, those on the training data, and any warnings.

    Raises:
        DataError: if the records are too short, or an option or the schedule is not usable.
        FitError: if every start diverges.

    Example:
        >>> u = np.random.default_rng(0).normal(size=300)
        >>> lpvss = lpv.LPVSS(A=[[[0.5]], [[0.3]]], B=[[1]], C=[[1]])
        >>> true = lpv.SelfScheduled(lpvss, lambda x, u: x / (1 + abs(x)))
        >>> lpv.fit_self_scheduled(lpv.Data(u=u, y=true.simulate(u)), start=true).model.nx
        1
    """
    if is_tracing(data):
        raise DataError("fit_self_scheduled chooses as it goes and cannot be traced.")
    check_choice("focus", focus, FOCUSES)
    check_choice("effort", effort, BUDGETS)
    checks = Checks.of(robust, drift, delay)
    nx = None if nx is None else as_count("nx", nx, least=1)
    lags = as_count("lags", lags, least=0)
    budget = BUDGETS[effort]
    if start is not None:
        _check_start(start, schedule, nx, lags)
        route = functools.partial(routes.given, starts=functools.partial(from_model, start))
    elif schedule is None:
        route = functools.partial(
            routes.learn_schedule,
            nx=nx,
            lags=lags,
            functions=as_count("functions", functions, least=1),
            width=as_count("width", width, least=1),
            seed=as_count("seed", seed, least=0),
        )
    elif lags:
        starts = functools.partial(from_function, as_schedule(schedule), lags, nx)
        route = functools.partial(routes.given, starts=starts)
    else:
        raise DataError(
            "A schedule of the state needs a model that says what the state means: pass "
            "start=SelfScheduled(lpvss, schedule). For a schedule of past outputs, give lags."
        )
    experiment = screen_records(
        as_records(data) if start is None else start._records(data), robust=robust
    )
    if start is not None:
        experiment = experiment.labelled_as(start).delayed(start._input_delay)
    experiment = checks.with_delay(experiment, experiment.delays)
    searches = _Searches(lambda records: route(routes.ScheduleTask(records, focus, budget)), start)
    shown = bar.show("fit_self_scheduled", routes.STAGES, progress)
    with preferring_cpu(), single_threaded_blas(), shown:
        experiment = checks.examine(experiment, Fitter(searches.quickly, _outputs)).experiment
        outcome = searches.of(experiment)
        result = make_result(outcome, experiment, start)
        diverges_easily = outcome.training.diverges_easily(outcome.iterate)
    experiment = experiment.with_warnings(*doubts_of(result, focus))
    if diverges_easily:
        experiment = experiment.with_warnings(
            f"The free run diverges on an input {STRESS} times as strong as the recorded one. "
            "Use the model only well within the range of the training data."
        )
    return experiment.reported(result)


@dataclasses.dataclass
class _Searches:
    """A search is dear. So none is repeated, and few are made just to judge the records by."""

    search: Callable[[list[Data]], routes.SearchOutcome]
    start: SelfScheduled | None
    made: list[tuple[Experiment, routes.SearchOutcome]] = dataclasses.field(default_factory=list)

    def of(self, experiment: Experiment) -> routes.SearchOutcome:
        for searched, outcome in self.made:
            if searched.fits_as(experiment):
                return outcome
        if self.made and _hardly_changes(*self.made[0], experiment):
            _, outcome = self.made[0]
            units = outcome.training.units
            focus = outcome.training.focus
            return outcome._replace(training=TrainingData(experiment.aligned[0], units, focus))
        self.made.append((experiment, self.search(experiment.aligned[0])))
        return self.made[-1][1]

    def quickly(
        self, experiment: Experiment, before: routes.SearchOutcome | None
    ) -> routes.SearchOutcome:
        """A few steps on from the model before, unless that may have learned a faulty stretch."""
        lacks_stretches = any(suspect.cause != "outlier" for suspect in experiment.suspects)
        if before is None or (lacks_stretches and len(self.made) == 1):
            return self.of(experiment)
        records, _ = experiment.aligned
        model = model_of(before.training, before.iterate, experiment, self.start)
        units, (iterate,) = from_model(model, records)
        training = TrainingData(records, units, before.training.focus).without(False)
        iterate = guardedly(training, iterate, _TRIAL_STEPS)
        return before._replace(training=training, iterate=iterate)


def _hardly_changes(searched: Experiment, outcome: routes.SearchOutcome, other: Experiment) -> bool:
    """Whether the other only leaves out a few more samples, which the model fits about as well."""
    if not searched.but(suspects=other.suspects).fits_as(other):
        return False
    seen = outcome.training.seen
    left = ~np.isnan(other.y[other.kept])
    if (left & ~seen).any():
        return False
    dropped = seen & ~left
    errors = searched.y[searched.kept] - _outputs(outcome)
    squares = np.where(seen, errors, 0.0) ** 2
    are_few = dropped.sum(axis=0) < _NEGLIGIBLE * seen.sum(axis=0)
    weigh_little = squares.sum(axis=0, where=dropped) < _NEGLIGIBLE * squares.sum(axis=0)
    return bool((are_few & weigh_little).all())


def _outputs(outcome: routes.SearchOutcome) -> np.ndarray:
    return outcome.training.outputs(outcome.iterate)


def _check_start(start: object, schedule: Schedule | None, nx: int | None, lags: int) -> None:
    if not isinstance(start, SelfScheduled):
        raise DataError(f"start must be a SelfScheduled model, not a {type(start).__name__}.")
    if schedule is not None or nx not in (None, start.nx) or lags not in (0, start.lags):
        raise DataError("The start sets nx, the schedule and lags. Leave them out.")
