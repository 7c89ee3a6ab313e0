"""`fit_self_scheduled`: from records to a model that computes its own scheduling signal."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from lpvjax import progress as bar
from lpvjax.analysis.scores import Scores
from lpvjax.annotations import Focus
from lpvjax.data.checks import as_count, check_choice, is_traced
from lpvjax.data.record import Data
from lpvjax.data.scaling import inverse
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, FitError, warn
from lpvjax.estimation.self_scheduled.search import STRESS, Search, best_search, head
from lpvjax.estimation.self_scheduled.starts import Start, from_function, from_model, from_networks
from lpvjax.estimation.state_space.problem import FOCUSES, scores_of, statistics
from lpvjax.estimation.state_space.refine import merged_labels
from lpvjax.models.lpvss import from_matrices
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import Schedule
from lpvjax.models.self_scheduled import SelfScheduled, as_schedule
from lpvjax.threads import single_threaded_blas

_POOR_FIT = {"simulation": 40.0, "prediction": 10.0}  # percent
_OVERFIT = 3.0  # the ratio of held-out to training RMSE


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SelfScheduledFit:
    """What `fit_self_scheduled` returns. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's initial state.
        simulation, prediction: its scores on the training records.
        held_out: the scores on the last fifth of each record, of the model as it was before any
            part of the fit had seen those samples.
        warnings: reasons to doubt the model.

    Example:
        >>> u = np.random.default_rng(0).normal(size=300)
        >>> lpvss = lpv.LPVSS(A=[[[0.5]], [[0.3]]], B=[[1]], C=[[1]])
        >>> true = lpv.SelfScheduled(lpvss, lambda x, u: x / (1 + abs(x)))
        >>> fit = lpv.fit_self_scheduled(lpv.Data(u=u, y=true.simulate(u)), start=true)
        >>> fit.held_out.fit.round().tolist()
        [100.0]
    """

    model: SelfScheduled
    x0: np.ndarray
    simulation: Scores
    prediction: Scores
    held_out: Scores
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        source = f"its outputs up to lag {self.model.lags}" if self.model.lags else "its state"
        held_out = [f"held-out {line}" for line in str(self.held_out).splitlines()]
        title = f"nx = {self.model.nx}, scheduled by {source}"
        scores = map(str, (self.simulation, self.prediction))
        return "\n".join([title, *scores, *held_out, *self.warnings])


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
) -> SelfScheduledFit:
    """Fit a `SelfScheduled` model. A record's own p, if it has one, schedules the model as well.

    Args:
        data: a record, or a list of them.
        nx: the number of states. By default `identify` chooses it.
        schedule: your function of the past outputs and u. Without one, a network is learned.
        lags: how many past outputs the schedule takes. With 0 it takes the state.
        functions: how many scheduling signals the network makes.
        width: how many hidden units it has.
        start: a model to go on from, in place of the five options above.
        focus: the loss, "simulation" or "prediction".
        seed: for the network's first weights.
        progress: whether to show a bar. By default a long fit does, on a terminal.

    Returns:
        The model, its scores on the training data and on held-out samples, and any warnings.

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
    records, doubts = screen(start._records(data) if isinstance(start, SelfScheduled) else data)
    nx = None if nx is None else as_count("nx", nx, least=1)
    lags = as_count("lags", lags, least=0)
    heads = [head(record) for record in records]  # all that the starts may see
    starts: Iterator[Start]
    if start is not None:
        if not isinstance(start, SelfScheduled):
            raise DataError(f"start must be a SelfScheduled model, not a {type(start).__name__}.")
        if schedule is not None or nx not in (None, start.nx) or lags not in (0, start.lags):
            raise DataError("The start sets nx, the schedule and lags. Leave them out.")
        starts = from_model(start, heads)
    elif schedule is None:
        sizes = as_count("functions", functions, least=1), as_count("width", width, least=1)
        seed = as_count("seed", seed, least=0)
        starts = from_networks(*sizes, lags, nx, heads, seed)
    elif lags:
        starts = from_function(as_schedule(schedule), lags, nx, heads)
    else:
        raise DataError(
            "A schedule of the state needs a model that says what the state means: pass "
            "start=SelfScheduled(lpvss, schedule). For a schedule of past outputs, give lags."
        )

    with single_threaded_blas(), bar.shown("fit_self_scheduled", 2, progress):
        bar.stage("trials", 0)
        search = best_search(starts, records, focus)
        bar.stage("final fit", 1)
        result = _finished(search, records, focus)
    doubts += _doubts(result, focus)
    if focus == "simulation" and search.is_brittle():
        doubts.append(
            f"The free run diverges on an input {STRESS} times as strong as the recorded one. "
            "Use the model only well within the range of the training data."
        )
    for doubt in doubts:
        warn(doubt)
    return dataclasses.replace(result, warnings=tuple(doubts))


def _finished(search: Search, records: list[Data], focus: Focus) -> SelfScheduledFit:
    """Score the chosen search, take it to its end, and give its model in the user's units."""
    start, frame = search.start, search.start.frame
    u, measured, y = (np.concat([getattr(record, name) for record in records]) for name in "upy")
    labels = merged_labels(start.model.lpvss, records[0]) | {"p_names": start.model.lpvss.p_names}

    def scores(kind: Focus, y: np.ndarray) -> Scores:
        return scores_of(y, search.run(kind).errors, frame, kind, labels["y_names"])

    held_out = scores(focus, np.where(search.aside, y, np.nan))
    search.converge(focus)
    search.finish(focus)
    (states, errors, _), predictor = search.run("prediction"), search.predictor
    samples = Sample(frame.u.apply(u), start.measured_scale.apply(measured))
    p = inverse(frame.p).apply(np.asarray(jax.vmap(predictor.scheduling)(states, samples)))
    if not (abs(np.c_[states, p, errors]) < 1e100).all():
        raise FitError(
            "Every start diverged once it was scheduled by its own signals. "
            "Try a bounded schedule, or another nx."
        )
    m, schedule = start.unscaled(predictor)
    seen = statistics(frame, states[:, : start.model.nx], errors, search.seen, p)
    first_output = predictor.step(states[0], jax.tree.map(lambda signal: signal[0], samples))[1]
    model = SelfScheduled(
        start.model.lpvss.replace(**from_matrices(m), **labels, **seen),
        schedule,
        lags=start.model.lags,
        measured=start.model.measured,
        rest_output=inverse(frame.y).apply(first_output[None])[0],
    )
    x0 = np.asarray(inverse(start.state_scale).apply(search.point.x0))
    return SelfScheduledFit(
        model, x0, scores("simulation", y), scores("prediction", y), held_out, warnings=()
    )


def _doubts(result: SelfScheduledFit, focus: Focus) -> Iterator[str]:
    judged = getattr(result, focus)
    for output, name in enumerate(judged.names):
        ratio = result.held_out.rmse[output] / judged.rmse[output]
        if judged.fit[output] < _POOR_FIT[focus]:
            yield (
                f"Poor fit: the {focus} of {name} reaches only {judged.fit[output]:.0f} % on the "
                "training data. It is mostly noise, or it needs another schedule or more states."
            )
        elif ratio > _OVERFIT and result.held_out.fit[output] < 99:
            yield (
                f"The error in {name} was {ratio:.1f} times larger on held-out samples: the model "
                "may not carry over to new data. Use a longer record or a smaller model."
            )
