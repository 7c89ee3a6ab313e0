"""Grow a model from a linear one, for as long as it does better on samples that it has not seen.

Each size is fitted on every fold, from the fold's own smaller model, so no fit ever sees the
samples that judge it. The best size that has not grown yet grows next.
"""

import functools
from typing import NamedTuple

import numpy as np

from lpvjax import progress
from lpvjax.data.correlation import correlation_time
from lpvjax.estimation.self_scheduled.search import pinned, with_guard
from lpvjax.estimation.self_scheduled.sizes import Limits, Size, enlarged
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData, descend_all
from lpvjax.threads import concurrently

# A growth that takes less than this share off the error has only had more steps than its parent.
_WORTH = 0.01

# All else builds on the first units, so a single fold draws them this many times as often.
_FIRST_DRAWS = 3
_MOST_LOAD = 1.5  # beyond which a size on a single fold grows no further


class Budget(NamedTuple):
    """How hard a search tries."""

    draws: int  # of the new states or units, for each size and fold
    trial_steps: int  # the steps after which the best draw goes on alone
    steps: int  # that it then takes
    patience: int  # how many sizes in a row may grow in vain; twice as many on a short record
    sizes: int  # after so many, none grows further
    rounds: int  # of the final descent


BUDGETS = {
    "quick": Budget(draws=3, trial_steps=6, steps=25, patience=1, sizes=12, rounds=5),
    "normal": Budget(draws=4, trial_steps=8, steps=40, patience=3, sizes=22, rounds=12),
    "thorough": Budget(draws=10, trial_steps=12, steps=80, patience=5, sizes=40, rounds=40),
}


class Candidate(NamedTuple):
    """One size, with its iterate and its held-out error for each fold.

    Its errors stay alike for `memory` samples, and its `load` is its parameters for each sample
    that is independent. Where few are, the held-out ones resemble the rest and flatter it.
    """

    size: Size
    iterates: list[Iterate]
    errors: np.ndarray
    growths: int
    memory: float
    load: float

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([iterate.cost for iterate in self.iterates]).all())

    @property
    def rank(self) -> float:
        """The logarithm of the error, with Akaike's allowance for the load."""
        return float(np.log(self.error) + self.load + _WORTH * self.growths)


def grown(
    folds: list[TrainingData], linear: Iterate, limits: Limits, budget: Budget, seed: int
) -> list[Candidate]:
    """Every candidate that was tried, the best first."""

    def draws(parent: Candidate, size: Size, number: int) -> list[Iterate]:
        rng = np.random.default_rng([seed, number, *size])
        is_random = (size.nx, size.width) != (parent.size.nx, parent.size.width)
        count = budget.draws * (1 if parent.size.width or len(folds) > 1 else _FIRST_DRAWS)
        return [
            enlarged(parent.iterates[number], parent.size, size, limits, folds[number], rng)
            for _ in range(count if is_random else 1)
        ]

    def leader(fold: TrainingData, iterates: list[Iterate]) -> Iterate:
        starts = [(fold, with_guard(fold, iterate)) for iterate in iterates]
        trials = descend_all(starts, budget.trial_steps)
        return min(trials, key=lambda iterate: iterate.cost)

    def child(parent: Candidate, size: Size, weighted: list[TrainingData]) -> Candidate | None:
        """None if the records are too short for it."""
        progress.stage(str(size))
        drawn = [draws(parent, size, number) for number in range(len(folds))]
        if not folds[-1].affords(drawn[-1][0], memory if size.full else 1.0):
            return None
        leaders = list(map(leader, weighted, drawn))
        return _fitted(size, weighted, leaders, parent.growths + 1, budget)

    first = Size(limits.nx[0])
    tried = {first: _fitted(first, folds, [linear] * len(folds), 0, budget)}
    waiting, idle, is_short = [tried[first]], 0, len(folds) > 1
    # The sizes of a short record are pooled. Elsewhere one must stand alone, and few independent
    # samples cannot show that it has only learned the record by heart.
    memory, patience = (
        (1.0, 2 * budget.patience) if is_short else (tried[first].memory, budget.patience)
    )
    while waiting and idle < patience and len(tried) < budget.sizes:
        waiting.sort(key=lambda each: each.rank)
        parent, least = waiting.pop(0), min(each.rank for each in tried.values())
        weighted = folds if is_short else [pinned(folds[0], parent.iterates[0])]
        sizes = [size for size in dict.fromkeys(limits.after(parent.size)) if size not in tried]
        jobs = [functools.partial(child, parent, size, weighted) for size in sizes]
        for candidate in filter(None, concurrently(jobs)):
            tried[candidate.size] = candidate
            if candidate.is_finite and (is_short or candidate.load < _MOST_LOAD):
                waiting.append(candidate)
        idle = 0 if min(each.rank for each in tried.values()) < least else idle + 1
    return sorted(tried.values(), key=lambda each: each.rank)


@np.errstate(all="ignore")
def _fitted(
    size: Size, folds: list[TrainingData], starts: list[Iterate], growths: int, budget: Budget
) -> Candidate:
    iterates = _ended(list(zip(folds, starts, strict=True)), budget.steps)
    # A fold that diverges counts as no better than the mean, and not as infinitely bad.
    errors = [min(fold.judged(iterate), 1.0) for fold, iterate in zip(folds, iterates, strict=True)]
    fold, iterate = folds[-1], iterates[-1]
    memory = float(np.fmax(correlation_time(fold.run(iterate).errors * fold.fitted), 1.0))
    load = iterate.parameters * memory / fold.values
    return Candidate(size, iterates, np.array(errors), growths, memory, load)


def _ended(starts: list[tuple[TrainingData, Iterate]], steps: int) -> list[Iterate]:
    """A descent that turns brittle is made again, guarded, and the better of the two is kept."""
    ends = descend_all([(fold, start._replace(guarded=False)) for fold, start in starts], steps)
    again = {
        number: (fold, with_guard(fold, start))
        for number, (fold, start) in enumerate(starts)
        if fold.is_brittle(ends[number])
    }
    for number, end in zip(again, descend_all(list(again.values()), steps), strict=True):
        ends[number] = min(ends[number], end, key=again[number][0].judged)
    return ends
