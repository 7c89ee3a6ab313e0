"""The number of states that a one-step predictor needs."""

import itertools
import math

import numpy as np

from lpvjax import progress
from lpvjax.estimation.selection.blended import PRICE
from lpvjax.estimation.selection.candidates import candidate, row_from
from lpvjax.estimation.selection.options import LOW_ORDERS, MOST_STATES, Options, Start
from lpvjax.estimation.selection.predictors import STEPS, judged, race, usual_starts
from lpvjax.estimation.selection.table import Table, fitted, joined, made_stable, parameters
from lpvjax.estimation.selection.task import Task, predicting_problem, predicting_task
from lpvjax.estimation.state_space import coordinates
from lpvjax.records.recording import Recording

# A plant in the class gains fast until its errors are white: this share in two states.
_FAST_GAIN = 0.15


class Orders:
    """Ever more states until they stop paying, and then back down by truncation.

    Unless told to `persist`, it gives up where white errors are out of reach. For each order it has
    the rows, the best first, and the task of the table that they were in.
    """

    def __init__(self, recording: Recording, options: Options, *, persist: bool) -> None:
        self.tasks: dict[int, Task] = {}
        self.tables: dict[int, Table] = {}
        most = options.max_nx or MOST_STATES

        def is_affordable(nx: int) -> bool:
            problem = predicting_problem(recording, nx, options)
            return nx == 1 or (nx <= most and problem.values >= 2 * problem.parameters)

        for top in itertools.count(min(LOW_ORDERS, max(most, 2)), 2):
            new = list(filter(is_affordable, range(len(self.tables) + 1, top + 1)))
            if not new:
                break
            self._add(predicting_task(recording, top, options), new)
            if not self._may_need_more(persist=persist):
                break
        if persist or self.errors.is_white:
            self._truncate()

    @property
    def criteria(self) -> dict[int, float]:
        """Hannan and Quinn's. Where no order explains the record, each state has a price too."""
        values = self.tasks[1].values
        per_state = 0.0 if self.errors.is_white else PRICE * values
        per_parameter = math.log(math.log(max(values, 16)))

        def criterion(nx: int) -> float:
            unknowns = parameters(self.tasks[nx], self.tables[nx])[0]
            return self._nll(nx) + float(max(per_parameter * unknowns, per_state * nx))

        return {nx: criterion(nx) for nx in self.tables}

    @property
    def best(self) -> int:
        return min(self.tables, key=self.criteria.__getitem__)

    def _nll(self, nx: int) -> float:
        return float(self.tables[nx].nll[0])

    def _add(self, task: Task, orders: list[int]) -> None:
        progress.stage(f"a first model with up to {orders[-1]} states")
        table = race(task, usual_starts(task, orders))
        for nx in orders:
            self.tasks[nx] = task
            self.tables[nx] = table.take(table.order == nx).ranked()
        lowest = min(self.tables, key=self._nll)
        self.errors = judged(self.tasks[lowest], self.tables[lowest].take(0))

    def _may_need_more(self, *, persist: bool) -> bool:
        highest = len(self.tables)
        # The next state may be half of a resonance, which shows only with its twin.
        if highest - self.best >= (1 if self.errors.is_white else 2) or highest < LOW_ORDERS:
            return False
        if persist or self.errors.is_white:
            return True
        gain = (self._nll(highest - 2) - self._nll(highest)) / self.tasks[1].values
        return bool(gain > _FAST_GAIN and not self.errors.has_heavy_tails)

    def _truncate(self) -> None:
        """Give the best order, and the one below it, a start from the order above."""
        for nx in reversed(range(1, len(self.tables))):
            if not (self.best - 1 <= nx <= self.best and np.isfinite(self._nll(nx + 1))):
                continue
            task = self.tasks[nx]
            above = candidate(self.tasks[nx + 1], self.tables[nx + 1].take(0)).fit
            start = row_from(task, Start.TRUNCATED, *coordinates.balanced(above, nx))
            table = joined(self.tables[nx], made_stable(task, start))
            goes_on = np.isin(np.arange(table.size), [0, table.size - 1])
            self.tables[nx] = fitted(task, table, STEPS * goes_on).ranked()
