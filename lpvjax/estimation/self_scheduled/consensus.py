"""One model from the many that a short record cannot tell apart.

Each of them fits the record, and errs in its own way on any other input. Their median errs much
less. So it is taken on variations of the recorded input, and a single model is fitted to that and
to the record together.
"""

import itertools

import numpy as np
from jaxtyping import Float

from lpvjax.data.record import Data
from lpvjax.data.scaling import inverse
from lpvjax.estimation.self_scheduled import splits
from lpvjax.estimation.self_scheduled.growth import Budget, Candidate
from lpvjax.estimation.self_scheduled.search import guardedly
from lpvjax.estimation.self_scheduled.sizes import Size
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData

# The least of many errors is that of a lucky candidate, and is low by about this factor.
_FLATTERY = 1.15

_MOST_VARIATIONS = 7
_AMPLITUDES = 0.8, 1.2
_WORTH = 0.05  # the share of its error that a larger model must save, for each growth


def committee(folds: list[TrainingData], candidates: list[Candidate]) -> list[Candidate]:
    """All that match the best candidate on some fold, unless their median does clearly worse."""
    best = min(candidates, key=lambda each: each.error)
    rivals = [each for each in candidates if (each.errors <= best.errors).any()]
    errors = held_out_errors(folds, rivals)
    error = np.mean([min(fold.error(errors, fold.aside), 1.0) for fold in folds])
    return rivals if error < _FLATTERY * best.error else candidates[:1]


def held_out_errors(
    folds: list[TrainingData], members: list[Candidate]
) -> Float[np.ndarray, "time ny"]:
    """Those of the members' median, from the iterates that did not see each sample."""
    errors = np.zeros(folds[0].y.shape)
    for number, fold in enumerate(folds):
        runs = [_errors(fold, member.iterates[number]) for member in members]
        errors = np.where(fold.aside, np.median(runs, axis=0), errors)
    return errors


def distilled(
    training: TrainingData, members: list[Candidate], budget: Budget, seed: int
) -> tuple[Size, Iterate]:
    """From the iterate of each size that is nearest the median, the one that best takes it on."""
    variations = _variations(training, np.random.default_rng(seed))
    copies = 1 + len(variations) // len(training.records)
    iterates = [[d._replace(x0=np.tile(d.x0, (copies, 1))) for d in m.iterates] for m in members]
    records = training.records + _answered(
        training, variations, [d for own in iterates for d in own]
    )
    distillation = TrainingData(records, training.units, training.focus).without(False, opening=0.0)

    def error(iterate: Iterate) -> float:
        return distillation.judged(iterate, distillation.fitted)

    refits = [guardedly(distillation, min(own, key=error), budget.trial_steps) for own in iterates]
    ranks = [error(d) * (1 + _WORTH) ** m.growths for m, d in zip(members, refits, strict=True)]
    best = int(np.argmin(ranks))
    iterate = guardedly(distillation, refits[best], 2 * budget.steps)
    return members[best].size, iterate._replace(x0=iterate.x0[: len(training.records)])


def _answered(
    training: TrainingData, variations: list[Data], iterates: list[Iterate]
) -> list[Data]:
    """With the iterates' median as their outputs, each up to where that is no consensus.

    There half of them stray by an output's deviation, or it lies that far beyond the records.
    """
    blank = TrainingData(training.records + variations, training.units, training.focus)
    runs = [blank.y - _errors(blank, iterate) for iterate in iterates]
    median, low, high = np.median(runs, axis=0), np.nanmin(training.y, 0), np.nanmax(training.y, 0)
    strays = np.maximum(np.median(abs(runs - median), axis=0), abs(median - median.clip(low, high)))
    y, lost = inverse(training.units.frame.y).apply(median), (strays > 1).any(axis=1)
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
    count = min(splits.SEARCHED // len(u) - 1, _MOST_VARIATIONS) * (training.focus == "simulation")

    def varied(record: Data, number: int) -> Data:
        time = np.roll(np.arange(len(record)), rng.integers(len(record)))[:: (-1) ** (number + 1)]
        factor = rng.uniform(*_AMPLITUDES) * (-1) ** (number // 2)
        new = u.mean(axis=0) + factor * (record.u[time] - u.mean(axis=0))
        y = np.broadcast_to(training.units.frame.y.centre, record.y.shape)
        return record.with_signals(u=new.clip(u.min(axis=0), u.max(axis=0)), p=record.p[time], y=y)

    return [varied(record, number) for number in range(count) for record in training.records]


def _errors(training: TrainingData, iterate: Iterate) -> np.ndarray:
    """Finite even where the run diverges, so that a median can pass over them."""
    return np.nan_to_num(training.run(iterate).errors, nan=1e9).clip(-1e9, 1e9)
