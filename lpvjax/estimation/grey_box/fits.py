"""A grey box fitted to records by one loss, and the choice between the losses."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.annotations import Focus, Tensor
from lpvjax.data.checks import is_traced, namespace
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.grey_box.parameters import Parameters
from lpvjax.estimation.grey_box.runs import Runs
from lpvjax.estimation.grey_box.search import POOR, ROUTES, Route, Search, Stop
from lpvjax.estimation.grey_box.starts import first_states
from lpvjax.estimation.grey_box.units import Rescaled
from lpvjax.estimation.pem.solver import outputs_along
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.physics import breakdown
from lpvjax.numerics.derivatives import undifferentiated
from lpvjax.numerics.levenberg import Bounds
from lpvjax.records.experiment import Experiment

# Errors as shares of the output's spread: a free run within the first needs no rival, and beyond
# the second it has diverged.
_CLOSE, _DIVERGED = 0.1, 100.0

# A run in which a change of x0 grows by more than this follows the data only by a hair.
_GROWTH = np.log(1e5)


class GreyBoxFit(NamedTuple):
    search: Search
    stop: Stop
    focus: Focus
    runs: Runs

    @property
    def y(self) -> Tensor:
        return self.runs.recording.y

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
    """All of a fit but its records. The `model` has no delay, as it takes them aligned."""

    model: GreyBox
    parameters: Parameters
    bounds: Bounds
    x0: Tensor  # of each of the user's records, with NaN where it is fitted
    at_rest: bool
    window: int
    focus: Focus | None
    steps: int
    traced: bool

    def fitted(self, experiment: Experiment, before: GreyBoxFit | None = None) -> GreyBoxFit:
        """From the user's start by every route, or on from the fit `before`."""
        runs = Runs.of(self.model, experiment, self.x0, self.window, traced=self.traced)
        self._check(runs)
        gains = np.full(self.model.nx * self.model.ny, np.inf)
        search = Search(
            runs.recording.laid_out(""),
            Bounds(np.r_[self.bounds.low, -gains], np.r_[self.bounds.high, gains]),
            runs.free_x0,
            undifferentiated(runs.typical),
            self.steps,
            self.traced,
            runs.rest(self.model.np) if self.at_rest else None,
        )
        if before is not None and before.runs.known.shape == runs.known.shape:
            predictor = self._at(before.stop.predictor.values, runs.y_size)
            start = search.outset(predictor, before.stop.x0)
            predicts = before.focus == "prediction"
            stop = search.best(start, start.x0, predicts=predicts, routes=ROUTES[:1])
            if stop.end.cost < np.inf:
                return GreyBoxFit(search, stop, before.focus, runs)
        start, guess = undifferentiated(self._start(search, runs, lively=False))
        fit = self._from(search, start, guess, runs)
        if self.traced:
            return fit
        if not fit.stop.is_white and self.steps and self.model.x0 is None:
            # Where the equations are flat, as beyond the end of a table, no descent moves x0.
            other, its_guess = self._start(search, runs, lively=True)
            if (its_guess != guess).any():
                fit = min(
                    fit, self._from(search, other, its_guess, runs), key=lambda fit: fit.error
                )
        if fit.error > _DIVERGED:
            self._refuse(GreyBoxFit(search, start, fit.focus, runs))
        return fit

    def _check(self, runs: Runs) -> None:
        seen = runs.recording.seen
        values = seen.size if is_traced(seen) else seen.sum()
        if values <= (unknowns := len(self.parameters.names) + runs.free_x0.sum()):
            raise DataError(
                f"y has too few samples: {values} values for {unknowns} parameters and initial "
                "states."
            )

    def _from(self, search: Search, start: Stop, guess: Tensor, runs: Runs) -> GreyBoxFit:
        still = dataclasses.replace(search, chunks=undifferentiated(search.chunks))

        def by(focus: Focus, routes: Sequence[Route] = ROUTES) -> GreyBoxFit:
            stop = still.best(start, guess, predicts=focus == "prediction", routes=routes)
            return GreyBoxFit(search, stop, focus, runs)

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

    def _start(self, search: Search, runs: Runs, *, lively: bool) -> tuple[Stop, Tensor]:
        model, xp = self.model, search.xp
        K = np.zeros((model.nx, model.ny)) if model.K is None else model.K
        predictor = undifferentiated(self._at(xp.append(self.parameters.start, K), runs.y_size))
        plain = [np.zeros(model.nx), np.ones(model.nx), 1 / np.arange(2.0, model.nx + 2)]
        guesses: list[Any] = [x for x in (model.x0, model.state_mean, *plain) if x is not None]
        firsts = runs.samples(runs.recording.starts)
        stacked = namespace(guesses).stack(guesses)
        arguments = undifferentiated((stacked, firsts, np.array(lively)))
        found = jax.device_get(first_states(predictor, *arguments))
        guess, matched = (xp.where(search.free_x0, x0, runs.known) for x0 in found)
        return search.outset(predictor, matched), guess

    def _refuse(self, start: GreyBoxFit) -> None:
        physics = start.stop.predictor.physics(start.stop.predictor.values)
        states, outputs = start.run(fed=False)
        runs, r = start.runs, start.runs.recording
        for first, length, (record, sample) in zip(r.starts, r.lengths, runs.origins, strict=True):
            rows = slice(first, first + length)
            if cause := breakdown(physics, states[rows], outputs[rows], runs.samples(rows), sample):
                where = f" of record {record + 1}" * (len(self.x0) > 1)
                raise DataError(f"The start{where} cannot be run. {cause}")
        raise FitError(
            f"The {start.focus} diverges from the start, and no way out was found. Start from "
            'stable values, check that continuous= suits the equations, or try focus="prediction".'
        )
