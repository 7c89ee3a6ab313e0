"""A grey box fitted to records by one loss, and the choice between the losses."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.annotations import Focus, Tensor
from lpvjax.data.checks import namespace
from lpvjax.data.scaling import scale_of
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.grey_box.parameters import Parameters
from lpvjax.estimation.grey_box.records import Records
from lpvjax.estimation.grey_box.search import POOR, ROUTES, Route, Search, Stop
from lpvjax.estimation.grey_box.starts import first_states
from lpvjax.estimation.grey_box.units import Rescaled
from lpvjax.estimation.pem.solver import outputs_along, undifferentiated
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.physics import breakdown
from lpvjax.numerics.levenberg import Bounds

# Errors as shares of the output's spread: a free run within the first needs no rival, and beyond
# the second it has diverged.
_CLOSE, _DIVERGED = 0.1, 100.0

# A run in which a change of x0 grows by more than this follows the data only by a hair.
_GROWTH = np.log(1e5)


class Fit(NamedTuple):
    search: Search
    stop: Stop
    focus: Focus
    y: Tensor  # NaN where it is missing or was set aside

    @property
    def error(self) -> float:
        """The RMS error of the worst output, as a share of its spread."""
        if self.stop.end.cost == np.inf:
            return np.inf
        squares = (self.stop.run.errors**2).sum(axis=0) / np.isfinite(self.y).sum(axis=0)
        return float(squares.max() ** 0.5)

    @property
    def is_unstable(self) -> bool:
        return bool(self.stop.run.growth > _GROWTH)

    def run(self, *, fed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The states and the outputs in the user's units, also where y is missing."""
        predictor, chunks = self.stop.predictor, self.search.chunks
        states, outputs = outputs_along(predictor, self.stop.end.point.x0, chunks, fed=fed)
        with np.errstate(all="ignore"):
            return states * predictor.x_size, outputs * predictor.y_size

    def outputs(self) -> np.ndarray:
        return self.run(fed=self.focus == "prediction" and not self.runs_free)[1]

    @property
    @np.errstate(all="ignore")
    def runs_free(self) -> bool:
        """Whether inputs drive the model, and its free run stays near the data."""
        if not self.search.typical.u.size:
            return False
        errors = abs(self.run(fed=False)[1] - self.y) / self.stop.predictor.y_size
        return bool(((errors < _DIVERGED) | np.isnan(self.y)).all())


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """All of a fit but its outputs. `known` has each run's x0, with NaN where that is free."""

    model: GreyBox
    parameters: Parameters
    bounds: Bounds
    records: Records
    known: Tensor
    focus: Focus | None
    steps: int
    traced: bool

    def fitted(self, y: Tensor, before: Fit | None = None) -> Fit:
        """To these outputs: from the user's start by every route, or on from the fit `before`."""
        y_size = undifferentiated(scale_of(y, centred=True).size)
        gains = np.full(self.model.nx * self.model.ny, np.inf)
        search = Search(
            self.records.chunks(y / y_size[None], traced=self.traced),
            Bounds(np.r_[self.bounds.low, -gains], np.r_[self.bounds.high, gains]),
            self.records.free_states(self.known),
            undifferentiated(self.records.typical),
            self.steps,
            self.traced,
        )
        if before is not None:
            start = search.outset(self._at(before.stop.predictor.values, y_size), before.stop.x0)
            predicts = before.focus == "prediction"
            stop = search.best(start, start.x0, predicts=predicts, routes=ROUTES[:1])
            if stop.end.cost < np.inf:
                return Fit(search, stop, before.focus, y)
        start, guess = undifferentiated(self._start(search, y, y_size, lively=False))
        fit = self._from(search, start, guess, y)
        if self.traced:
            return fit
        if not fit.stop.is_white and self.steps and self.model.x0 is None:
            # Where the equations are flat, as beyond the end of a table, no descent moves x0.
            other, its_guess = self._start(search, y, y_size, lively=True)
            if (its_guess != guess).any():
                fit = min(fit, self._from(search, other, its_guess, y), key=lambda fit: fit.error)
        if fit.error > _DIVERGED:
            self._refuse(Fit(search, start, fit.focus, y))
        return fit

    def _from(self, search: Search, start: Stop, guess: Tensor, y: Tensor) -> Fit:
        still = dataclasses.replace(search, chunks=undifferentiated(search.chunks))

        def by(focus: Focus, routes: Sequence[Route] = ROUTES) -> Fit:
            stop = still.best(start, guess, predicts=focus == "prediction", routes=routes)
            return Fit(search, stop, focus, y)

        fit = by(self.focus or "simulation")
        if self.traced:
            return fit
        if self.focus is None and (fit.is_unstable or not fit.stop.is_white):
            is_useless = fit.is_unstable or fit.error > POOR
            if is_useless or fit.error > _CLOSE:
                rival = by("prediction", ROUTES if is_useless else ROUTES[1:2])
                explains = rival.stop.is_white or (is_useless and rival.error < POOR)
                fit = rival if explains and (fit.is_unstable or not rival.runs_free) else fit
        return fit

    def _at(self, values: Tensor, y_size: Tensor) -> Rescaled:
        n, model = len(values), self.model
        units = np.ones(n), np.zeros(n, dtype=bool), np.ones(model.nx), y_size
        return Rescaled(np.zeros(n), values, *units, self.parameters, model.continuous, model.np)

    def _start(
        self, search: Search, y: Tensor, y_size: Tensor, *, lively: bool
    ) -> tuple[Stop, Tensor]:
        model, xp = self.model, search.xp
        K = np.zeros((model.nx, model.ny)) if model.K is None else model.K
        predictor = undifferentiated(self._at(xp.append(self.parameters.start, K), y_size))
        plain = [np.zeros(model.nx), np.ones(model.nx), 1 / np.arange(2.0, model.nx + 2)]
        guesses: list[Any] = [x for x in (model.x0, model.state_mean, *plain) if x is not None]
        firsts = self.records.firsts._replace(y=y[self.records.starts])
        stacked = namespace(guesses).stack(guesses)
        arguments = undifferentiated((stacked, firsts, np.array(lively)))
        found = jax.device_get(first_states(predictor, *arguments))
        guess, matched = (xp.where(search.free_x0, x0, self.known) for x0 in found)
        return search.outset(predictor, matched), guess

    def _refuse(self, start: Fit) -> None:
        physics = start.stop.predictor.physics(start.stop.predictor.values)
        states, outputs = start.run(fed=False)
        ends = [*self.records.starts[1:], len(states)]
        for first, end in zip(self.records.starts, ends, strict=True):
            rows, (record, sample) = slice(first, end), self.records.origins[first]
            samples = jax.tree.map(lambda signal: signal[rows], self.records.samples)  # noqa: B023
            if cause := breakdown(physics, states[rows], outputs[rows], samples, sample):
                where = f" of record {record + 1}" * (self.records.count > 1)
                raise DataError(f"The start{where} cannot be run. {cause}")
        raise FitError(
            f"The {start.focus} diverges from the start, and no way out was found. Start from "
            'stable values, check that continuous= suits the equations, or try focus="prediction".'
        )
