"""The design of `fit_self_scheduled`, from the records to one iterate and its held-out scores.

A schedule that is given needs only the best of a few starts. One that is learned is grown from a
linear model. Either search sees a bounded portion of the records, and what it finds is then taken
to its end on the rest. Short records have no samples to spare, so there the growth sees them all.

A short record cannot tell many models apart. Each errs in its own way on any other input, and their
median errs much less. So that is taken on variations of the recorded input, and a single model is
fitted to it and to the record together.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.core import progress
from lpvjax.core.annotations import Focus
from lpvjax.data.record import Data
from lpvjax.data.scaling import Scale, inverse
from lpvjax.data.scores import Scores
from lpvjax.estimation.self_scheduled import search
from lpvjax.estimation.self_scheduled.growth import (
    GrowthBudget,
    Limits,
    Size,
    SizeCandidate,
    grow,
    linear_iterate,
    resize,
)
from lpvjax.estimation.self_scheduled.search import guardedly
from lpvjax.estimation.self_scheduled.starts import MOST_STATES, linear_start, with_past
from lpvjax.estimation.self_scheduled.training import (
    FITTED,
    FOLDS,
    SEARCHED,
    SHORT,
    Iterate,
    TrainingData,
    Units,
    fold_mask,
    join_scales,
    record_head,
    spread_portion,
)

# The least of many errors is that of a lucky candidate, and is low by about this factor.
_FLATTERY = 1.15

_MOST_VARIATIONS = 7
_AMPLITUDES = 0.8, 1.2
_WORTH = 0.05  # the share of its error that a larger model must save, for each growth


def committee(folds: list[TrainingData], candidates: list[SizeCandidate]) -> list[SizeCandidate]:
    """All that match the best candidate on some fold, unless their median does clearly worse."""
    best = min(candidates, key=lambda each: each.error)
    rivals = [each for each in candidates if (each.errors <= best.errors).any()]
    errors = held_out_errors(folds, rivals)
    error = np.mean([min(fold.error(errors, fold.aside), 1.0) for fold in folds])
    return rivals if error < _FLATTERY * best.error else candidates[:1]


def held_out_errors(
    folds: list[TrainingData], members: list[SizeCandidate]
) -> Float[np.ndarray, "time ny"]:
    """Those of the members' median, from the iterates that did not see each sample."""
    errors = np.zeros(folds[0].y.shape)
    for number, fold in enumerate(folds):
        runs = [_errors(fold, member.iterates[number]) for member in members]
        errors = np.where(fold.aside, np.median(runs, axis=0), errors)
    return errors


def distil(
    training: TrainingData, members: list[SizeCandidate], budget: GrowthBudget, seed: int
) -> tuple[Size, Iterate]:
    """From the iterate of each size that is nearest the median, the one that best takes it on."""
    variations = _variations(training, np.random.default_rng(seed))
    copies = 1 + len(variations) // len(training.records)
    iterates = [[d._replace(x0=np.tile(d.x0, (copies, 1))) for d in m.iterates] for m in members]
    records = training.records + _with_median_outputs(
        training, variations, [d for own in iterates for d in own]
    )
    distillation = TrainingData(records, training.units, training.focus).without(False, opening=0.0)

    def error(iterate: Iterate) -> float:
        return distillation.judge(iterate, distillation.fitted)

    refits = [guardedly(distillation, min(own, key=error), budget.trial_steps) for own in iterates]
    ranks = [error(d) * (1 + _WORTH) ** m.growths for m, d in zip(members, refits, strict=True)]
    best = int(np.argmin(ranks))
    iterate = guardedly(distillation, refits[best], 2 * budget.steps)
    return members[best].size, iterate._replace(x0=iterate.x0[: len(training.records)])


def _with_median_outputs(
    training: TrainingData, variations: list[Data], iterates: list[Iterate]
) -> list[Data]:
    """With the iterates' median as their outputs, each up to where that is no consensus.

    There half of them stray by an output's deviation, or it lies that far beyond the records.
    """
    blank = TrainingData(training.records + variations, training.units, training.focus)
    runs = [blank.y - _errors(blank, iterate) for iterate in iterates]
    median = np.median(runs, axis=0)
    low = np.nanmin(training.y, 0)
    high = np.nanmax(training.y, 0)
    strays = np.maximum(np.median(abs(runs - median), axis=0), abs(median - median.clip(low, high)))
    y = inverse(training.units.frame.y).apply(median)
    lost = (strays > 1).any(axis=1)
    starts = np.cumsum([len(training.y), *map(len, variations)])
    return [
        record.with_signals(y=y[start:end])[
            : max(int(np.append(lost[start:end], True).argmax()), 1)
        ]
        for record, (start, end) in zip(variations, itertools.pairwise(starts), strict=True)
    ]


def _variations(training: TrainingData, rng: np.random.Generator) -> list[Data]:
    """The records begun elsewhere, backwards, mirrored, weaker or stronger; within their range.

    A predictor has none, since it needs measured outputs.
    """
    u = np.concat([record.u for record in training.records])
    count = min(SEARCHED // len(u) - 1, _MOST_VARIATIONS) * (training.focus == "simulation")

    def vary(record: Data, number: int) -> Data:
        time = np.roll(np.arange(len(record)), rng.integers(len(record)))[:: (-1) ** (number + 1)]
        factor = rng.uniform(*_AMPLITUDES) * (-1) ** (number // 2)
        new = u.mean(axis=0) + factor * (record.u[time] - u.mean(axis=0))
        y = np.broadcast_to(training.units.frame.y.centre, record.y.shape)
        return record.with_signals(u=new.clip(u.min(axis=0), u.max(axis=0)), p=record.p[time], y=y)

    return [vary(record, number) for number in range(count) for record in training.records]


def _errors(training: TrainingData, iterate: Iterate) -> np.ndarray:
    """Finite even where the run diverges, so that a median can pass over them."""
    return np.nan_to_num(training.run(iterate).errors, nan=1e9).clip(-1e9, 1e9)


STAGES = 3

_RIVAL_SIZES = 4  # the best so many give the rivals for the band


class ScheduleTask(NamedTuple):
    records: list[Data]
    focus: Focus
    budget: GrowthBudget

    def heads(self, samples: int) -> list[Data]:
        return spread_portion([record_head(record) for record in self.records], samples)


class SearchOutcome(NamedTuple):
    """The `training` is that of all the records. The `rivals` have seen only a part of them."""

    training: TrainingData
    iterate: Iterate
    held_out: Scores
    expected: Scores
    tried: Mapping[str, float] = {}
    rivals: Sequence[tuple[TrainingData, Iterate]] = ()


def given(
    task: ScheduleTask, starts: Callable[[list[Data]], tuple[Units, list[Iterate]]]
) -> SearchOutcome:
    progress.stage("starts", 0)
    records = task.heads(FITTED)
    units, iterates = starts(records)
    training = TrainingData(records, units, task.focus)
    TrainingData(task.records, units, task.focus).check(iterates[0])
    progress.stage("trials", 1)
    searched = search.race(training, iterates, task.budget.rounds)
    return _carried_on(task, training, searched)._replace(rivals=[(training, searched)])


def learn_schedule(
    task: ScheduleTask, nx: int | None, lags: int, functions: int, width: int, seed: int
) -> SearchOutcome:
    progress.stage("linear", 0)
    is_short = sum(map(len, task.records)) <= SHORT
    records = task.records if is_short else task.heads(SEARCHED)
    m, x0 = linear_start(records, nx, task.focus)
    limits = Limits(range(x0.shape[1], (nx or MOST_STATES) + 1), functions, width)
    units = Units.of(records, np.ones_like(x0), np.concat([r.p for r in records]), lags)
    x0 = units.state.apply(with_past(x0, records, lags))
    linear = linear_iterate(units.frame.scaled(m), x0, lags, limits)
    training = TrainingData(records, units, task.focus)
    TrainingData(task.records, units, task.focus).check(linear)

    progress.stage("growth", 1)
    numbers = range(1 if is_short else FOLDS - 1, FOLDS)
    folds = [training.without(fold_mask(records, number), opening=0.0) for number in numbers]
    folds = [fold for fold in folds if fold.aside.any()] or [training.without(False)]
    candidates = grow(folds, linear, limits, task.budget, seed)
    if is_short:
        size, outcome = _fit_consensus(task, folds, candidates, seed)
    else:
        size = candidates[0].size
        outcome = _carried_on(task, training, *candidates[0].iterates)
    candidates.sort(key=lambda each: each.size != size)
    tried = {str(each.size): 100 * (1 - each.error) for each in candidates}

    def trim(iterate: Iterate, size: Size, records: list[Data]) -> tuple[TrainingData, Iterate]:
        """Without the spare states and units. A network has at least one, even if it is idle."""
        predictor, x0 = resize(*iterate[:2], size._replace(width=max(size.width, 1)))
        p = join_scales(units.frame.p, Scale.identity(functions))
        own = units._replace(frame=units.frame._replace(p=p, x=Scale.identity(size.nx)))
        return TrainingData(records, own, task.focus), iterate._replace(predictor=predictor, x0=x0)

    rivals = [
        trim(iterate, each.size, records)
        for each in candidates[:_RIVAL_SIZES]
        for iterate in each.iterates
    ]
    whole, iterate = trim(outcome.iterate, size, task.records)
    return outcome._replace(training=whole, iterate=iterate, tried=tried, rivals=rivals)


def _carried_on(task: ScheduleTask, searched: TrainingData, iterate: Iterate) -> SearchOutcome:
    """From a search that has not seen the last fifth of any record."""
    progress.stage("final fit", 2)
    whole = TrainingData(task.records, searched.units, task.focus)
    held_out = whole.scores(
        whole.run(search.transfer(iterate, searched, whole)).errors, whole.aside
    )
    training = TrainingData(spread_portion(task.records, FITTED), searched.units, task.focus)
    iterate = search.transfer(iterate, searched, training)
    iterate = search.finish_descent(
        search.weight_openings(training, iterate), iterate, task.budget.rounds
    )
    expected = training.scores(training.run(iterate).errors, training.aside)
    last = search.guardedly(
        search.weight_openings(training.without(False), iterate), iterate, task.budget.steps
    )
    iterate = last if search.keeps_predicting(training, iterate, last) else iterate
    gained = search.with_gain(searched, search.transfer(iterate, training, searched))
    iterate = search.transfer(iterate._replace(predictor=gained.predictor), training, whole)
    return SearchOutcome(whole, iterate, held_out, expected)


def _fit_consensus(
    task: ScheduleTask, folds: list[TrainingData], candidates: list[SizeCandidate], seed: int
) -> tuple[Size, SearchOutcome]:
    progress.stage("final fit", 2)
    training = folds[-1]
    members = committee(folds, candidates)
    errors = held_out_errors(folds, members)
    expected = training.scores(errors, np.any([fold.aside for fold in folds], axis=0))
    size, iterate = distil(training, members, task.budget, seed)
    iterate = search.with_gain(training, search.refit_initial_states(training, iterate))
    return size, SearchOutcome(training, iterate, training.scores(errors, training.aside), expected)
