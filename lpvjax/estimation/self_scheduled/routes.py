"""The design of `fit_self_scheduled`, from the records to one iterate and its held-out scores.

A schedule that is given needs only the best of a few starts. One that is learned is grown from a
linear model. Either search sees a bounded portion of the records, and what it finds is then taken
to its end on the rest. Short records have no samples to spare, so there the growth sees them all.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lpvjax import progress
from lpvjax.annotations import Focus
from lpvjax.data.record import Data
from lpvjax.data.scaling import Scale
from lpvjax.data.scores import Scores
from lpvjax.estimation.self_scheduled import consensus, search, splits
from lpvjax.estimation.self_scheduled.growth import Budget, Candidate, grown
from lpvjax.estimation.self_scheduled.sizes import Limits, Size, linear_iterate, resized
from lpvjax.estimation.self_scheduled.starts import MOST_STATES, linear_start, with_past
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData
from lpvjax.estimation.self_scheduled.units import Units, joined

STAGES = 3

_RIVAL_SIZES = 4  # the best so many give the rivals for the band


class Task(NamedTuple):
    records: list[Data]
    focus: Focus
    budget: Budget

    def heads(self, samples: int) -> list[Data]:
        return splits.portion([splits.head(record) for record in self.records], samples)


class Outcome(NamedTuple):
    """The `training` is that of all the records. The `rivals` have seen only a part of them."""

    training: TrainingData
    iterate: Iterate
    held_out: Scores
    expected: Scores
    tried: Mapping[str, float] = {}
    rivals: Sequence[tuple[TrainingData, Iterate]] = ()


def given(task: Task, starts: Callable[[list[Data]], tuple[Units, list[Iterate]]]) -> Outcome:
    progress.stage("starts", 0)
    units, iterates = starts(records := task.heads(splits.FITTED))
    training = TrainingData(records, units, task.focus)
    TrainingData(task.records, units, task.focus).check(iterates[0])
    progress.stage("trials", 1)
    searched = search.raced(training, iterates, task.budget.rounds)
    return _carried_on(task, training, searched)._replace(rivals=[(training, searched)])


def learned(
    task: Task, nx: int | None, lags: int, functions: int, width: int, seed: int
) -> Outcome:
    progress.stage("linear", 0)
    is_short = sum(map(len, task.records)) <= splits.SHORT
    records = task.records if is_short else task.heads(splits.SEARCHED)
    m, x0 = linear_start(records, nx, task.focus)
    limits = Limits(range(x0.shape[1], (nx or MOST_STATES) + 1), functions, width)
    units = Units.of(records, np.ones_like(x0), np.concat([r.p for r in records]), lags)
    x0 = units.state.apply(with_past(x0, records, lags))
    linear = linear_iterate(units.frame.scaled(m), x0, lags, limits)
    training = TrainingData(records, units, task.focus)
    TrainingData(task.records, units, task.focus).check(linear)

    progress.stage("growth", 1)
    numbers = range(1 if is_short else splits.FOLDS - 1, splits.FOLDS)
    folds = [training.without(splits.fold(records, number), opening=0.0) for number in numbers]
    folds = [fold for fold in folds if fold.aside.any()] or [training.without(False)]
    candidates = grown(folds, linear, limits, task.budget, seed)
    if is_short:
        size, outcome = _agreed(task, folds, candidates, seed)
    else:
        size, outcome = candidates[0].size, _carried_on(task, training, *candidates[0].iterates)
    candidates.sort(key=lambda each: each.size != size)
    tried = {str(each.size): 100 * (1 - each.error) for each in candidates}

    def trimmed(iterate: Iterate, size: Size, records: list[Data]) -> tuple[TrainingData, Iterate]:
        """Without the spare states and units. A network has at least one, even if it is idle."""
        predictor, x0 = resized(*iterate[:2], size._replace(width=max(size.width, 1)))
        p = joined(units.frame.p, Scale.identity(functions))
        own = units._replace(frame=units.frame._replace(p=p, x=Scale.identity(size.nx)))
        return TrainingData(records, own, task.focus), iterate._replace(predictor=predictor, x0=x0)

    rivals = [
        trimmed(iterate, each.size, records)
        for each in candidates[:_RIVAL_SIZES]
        for iterate in each.iterates
    ]
    whole, iterate = trimmed(outcome.iterate, size, task.records)
    return outcome._replace(training=whole, iterate=iterate, tried=tried, rivals=rivals)


def _carried_on(task: Task, searched: TrainingData, iterate: Iterate) -> Outcome:
    """From a search that has not seen the last fifth of any record."""
    progress.stage("final fit", 2)
    whole = TrainingData(task.records, searched.units, task.focus)
    held_out = whole.scores(whole.run(search.moved(iterate, searched, whole)).errors, whole.aside)
    training = TrainingData(splits.portion(task.records, splits.FITTED), searched.units, task.focus)
    iterate = search.moved(iterate, searched, training)
    iterate = search.settled(search.pinned(training, iterate), iterate, task.budget.rounds)
    expected = training.scores(training.run(iterate).errors, training.aside)
    last = search.guardedly(
        search.pinned(training.without(False), iterate), iterate, task.budget.steps
    )
    iterate = last if search.keeps_predicting(training, iterate, last) else iterate
    gained = search.with_gain(searched, search.moved(iterate, training, searched))
    iterate = search.moved(iterate._replace(predictor=gained.predictor), training, whole)
    return Outcome(whole, iterate, held_out, expected)


def _agreed(
    task: Task, folds: list[TrainingData], candidates: list[Candidate], seed: int
) -> tuple[Size, Outcome]:
    progress.stage("final fit", 2)
    training, members = folds[-1], consensus.committee(folds, candidates)
    errors = consensus.held_out_errors(folds, members)
    expected = training.scores(errors, np.any([fold.aside for fold in folds], axis=0))
    size, iterate = consensus.distilled(training, members, task.budget, seed)
    iterate = search.with_gain(training, search.restarted(training, iterate))
    return size, Outcome(training, iterate, training.scores(errors, training.aside), expected)
