"""`fit_self_scheduled`: from records to a model that computes its own scheduling signal."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvjax import progress as bar
from lpvjax.analysis.correlation import is_uncorrelated
from lpvjax.analysis.scores import Scores
from lpvjax.annotations import Focus, Tensor
from lpvjax.data.checks import as_count, check_choice, is_traced
from lpvjax.data.record import Data
from lpvjax.data.scaling import inverse
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, FitError, warn
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.estimation.selection.options import Effort
from lpvjax.estimation.self_scheduled import routes
from lpvjax.estimation.self_scheduled.course import STRESS, Course, Draft
from lpvjax.estimation.self_scheduled.growth import BUDGETS
from lpvjax.estimation.self_scheduled.result import SelfScheduledFit, doubts_of
from lpvjax.estimation.self_scheduled.starts import from_function, from_model, signal_names
from lpvjax.estimation.state_space.problem import FOCUSES, statistics
from lpvjax.estimation.state_space.refine import merged_labels
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import Schedule, ScheduledPredictor
from lpvjax.models.self_scheduled import SelfScheduled, as_schedule
from lpvjax.threads import single_threaded_blas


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
    if is_traced(data, jax.device_put(0)):
        raise DataError("fit_self_scheduled chooses as it goes and cannot be traced.")
    check_choice("focus", focus, FOCUSES)
    check_choice("effort", effort, BUDGETS)
    records, doubts = screen(start._records(data) if isinstance(start, SelfScheduled) else data)
    nx = None if nx is None else as_count("nx", nx, least=1)
    lags, task = as_count("lags", lags, least=0), routes.Task(records, focus, BUDGETS[effort])
    with single_threaded_blas(), bar.shown("fit_self_scheduled", routes.STAGES, progress):
        if start is not None:
            _check_start(start, schedule, nx, lags)
            outcome = routes.given(task, functools.partial(from_model, start))
        elif schedule is None:
            sizes = as_count("functions", functions, least=1), as_count("width", width, least=1)
            outcome = routes.learned(task, nx, lags, *sizes, as_count("seed", seed, least=0))
        elif lags:
            starts = functools.partial(from_function, as_schedule(schedule), lags, nx)
            outcome = routes.given(task, starts)
        else:
            raise DataError(
                "A schedule of the state needs a model that says what the state means: pass "
                "start=SelfScheduled(lpvss, schedule). For a schedule of past outputs, give lags."
            )
        result = _delivered(outcome, start)
    doubts += doubts_of(result, focus)
    if outcome.course.is_brittle(outcome.draft):
        doubts.append(
            f"The free run diverges on an input {STRESS} times as strong as the recorded one. "
            "Use the model only well within the range of the training data."
        )
    for doubt in doubts:
        warn(doubt)
    return dataclasses.replace(result, warnings=tuple(doubts))


def _check_start(start: object, schedule: Schedule | None, nx: int | None, lags: int) -> None:
    if not isinstance(start, SelfScheduled):
        raise DataError(f"start must be a SelfScheduled model, not a {type(start).__name__}.")
    if schedule is not None or nx not in (None, start.nx) or lags not in (0, start.lags):
        raise DataError("The start sets nx, the schedule and lags. Leave them out.")


def _model(course: Course, draft: Draft, start: SelfScheduled | None) -> SelfScheduled:
    """In the user's units, with what its run over the records shows."""
    units, predictor, first = course.units, draft.predictor, course.records[0]
    states, errors, _ = course.run(draft, "prediction")
    p, outputs = map(np.asarray, _signals(predictor, states, Sample(course.u, course.p)))
    p = inverse(units.frame.p).apply(p)
    if not (abs(np.c_[states, p, errors]) < 1e100).all():
        raise FitError(
            "Every start diverged once it was scheduled by its own signals. "
            "Try a bounded schedule, or another nx."
        )
    lpvss, schedule = units.unscaled(predictor)
    labels = first.labels | {"p_names": signal_names(first, lpvss.np - first.np)}
    if start is not None:
        labels = merged_labels(start.lpvss, first) | {"p_names": start.lpvss.p_names}
    seen = statistics(units.frame, states[:, : lpvss.nx], errors, course.seen, p)
    return SelfScheduled(
        lpvss.replace(**labels, **seen),
        schedule,
        lags=units.lags,
        measured=units.measured,
        rest_output=inverse(units.frame.y).apply(outputs[:1])[0],
    )


def _rivals(outcome: routes.Outcome, start: SelfScheduled | None) -> Iterator[SelfScheduled]:
    for course, draft in outcome.rivals:
        with contextlib.suppress(FitError):
            yield _model(course, draft, start)


def _delivered(outcome: routes.Outcome, start: SelfScheduled | None) -> SelfScheduledFit:
    course, draft = outcome.course, outcome.draft
    model = with_provenance(
        _model(course, draft, start),
        course.records,
        course.focus,
        functools.partial(_rivals, outcome, start),
        is_white=bool(is_uncorrelated(course.run(draft, "prediction").errors)),
    )

    def named(scores: Scores) -> Scores:
        return dataclasses.replace(scores, names=model.y_names)

    simulation, prediction = (
        named(course.scores(course.run(draft, kind).errors, course.seen, kind))
        for kind in ("simulation", "prediction")
    )
    return SelfScheduledFit(
        model=model,
        x0=np.asarray(inverse(course.units.state).apply(draft.x0)),
        simulation=simulation,
        prediction=prediction,
        held_out=named(outcome.held_out),
        warnings=(),
        expected=named(outcome.expected),
        tried=outcome.tried,
    )


@eqx.filter_jit
def _signals(predictor: ScheduledPredictor, states: Tensor, samples: Sample) -> tuple[Array, Array]:
    """The scheduling signals and the outputs at these states."""
    at = jnp.asarray(states), samples
    return jax.vmap(predictor.scheduling)(*at), jax.vmap(predictor.step)(*at)[1]
