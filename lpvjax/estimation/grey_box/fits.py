"""A grey box fitted to records by one loss, and the choice between the losses."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lpvjax.core.annotations import ArrayLike, Focus, Tensor
from lpvjax.core.checks import as_real, is_traced, namespace
from lpvjax.core.errors import DataError, FitError, LPVError
from lpvjax.data.record import Data, end_to_end
from lpvjax.data.scaling import Scale, scale_of
from lpvjax.estimation.grey_box.parameters import Parameters, Rescaled
from lpvjax.estimation.grey_box.search import POOR, ROUTES, GreyBoxSearch, Route, Stop, first_states
from lpvjax.estimation.pem.objective import Rest
from lpvjax.estimation.pem.solver import outputs_along
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.physics import breakdown
from lpvjax.models.predictor import Sample
from lpvjax.numerics.derivatives import stop_tracers
from lpvjax.numerics.levenberg import Bounds
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import Recording
from lpvjax.records.trials import CLEAR_GAIN


def initial_states(x0: ArrayLike | None, records: int, nx: int) -> Float[Any, "records nx"]:
    """As far as the user gives them, and NaN where they are to be fitted."""
    states = np.full(nx, np.nan) if x0 is None else as_real("x0", x0)
    if states.shape not in ((nx,), (records, nx)):
        raise DataError(f"x0 has shape {states.shape}, not ({nx},) or ({records}, {nx}).")
    if not is_traced(states) and np.isinf(states).any():
        raise DataError("x0 holds infinite values.")
    return namespace(states).broadcast_to(states, (records, nx))


class Runs(NamedTuple):
    """The recording's p is that of the model's predictor, and only its y is scaled."""

    recording: Recording
    origins: Int[np.ndarray, "runs 2"]
    known: Float[Any, "runs nx"]  # each one's x0, with NaN where that is fitted
    begins: np.ndarray  # whether it is the first of its stretch

    @classmethod
    def of(
        cls, model: GreyBox, experiment: Experiment, x0: Tensor, window: int, *, traced: bool
    ) -> "Runs":
        aligned, rests = experiment.aligned
        timed = [r.with_signals(p=model._samples_of(r).p, p_names=None) for r in aligned]
        y_scale = stop_tracers(scale_of(end_to_end(timed, "y"), centred=True))
        scales = Scale.identity(timed[0].nu), Scale.identity(timed[0].np), y_scale
        options = {"parallel": use_parallel(None), "spare": not traced}
        whole = Recording(timed, None, rests=rests, scales=scales, **options)
        recording = whole.in_windows(len(whole) / window) if window else whole
        origins = experiment.origins[experiment.kept][recording.starts]
        known = namespace(x0).where(origins[:, 1:] == 0, x0[origins[:, 0]], np.nan)
        return cls(recording, origins, known, np.isin(recording.starts, whole.starts))

    @property
    def y_size(self) -> Tensor:
        return self.recording.scales[2].size

    @property
    def free_x0(self) -> np.ndarray:
        """A traced x0 is known whole."""
        if is_traced(self.known):
            return np.broadcast_to(self.origins[:, 1:] > 0, self.known.shape)
        return np.isnan(self.known)

    def samples(self, rows: slice | np.ndarray) -> Sample:
        r = self.recording
        return Sample(r.u[rows], r.p[rows], r.y[rows])

    @property
    def typical(self) -> Sample:
        """The median of each signal, without y."""
        r = self.recording
        return Sample(*(namespace(s).sort(s, axis=0)[len(s) // 2] for s in (r.u, r.p)))

    def rest(self, signals: int) -> Rest | None:
        """Between the `signals` of p and the time are the changes over a sample, which are none."""
        rest = Rest.of(self.recording, "", is_affine=False)
        if rest is None:
            return None
        p = np.array(rest.before.p)
        p[:, signals:-1] = 0.0
        blind = np.full((len(p), self.recording.ny), np.nan)
        return dataclasses.replace(rest, before=Sample(rest.before.u, p, blind))


# Errors as shares of the output's spread: a free run within the first needs no rival, and beyond
# the second it has diverged.
_CLOSE = 0.1
_DIVERGED = 100.0

# A run in which a change of x0 grows by more than this follows the data only by a hair.
_GROWTH = np.log(1e5)


class GreyBoxFit(NamedTuple):
    search: GreyBoxSearch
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
        predictor = self.stop.predictor
        chunks = self.search.chunks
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
class GreyBoxTask:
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
        search = GreyBoxSearch(
            runs.recording.lay_out(""),
            Bounds(np.r_[self.bounds.low, -gains], np.r_[self.bounds.high, gains]),
            runs.free_x0,
            stop_tracers(runs.typical),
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
        start, guess = stop_tracers(self._start(search, runs, lively=False))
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
        unknowns = len(self.parameters.names) + runs.free_x0.sum()
        if values <= unknowns:
            raise DataError(
                f"y has too few samples: {values} values for {unknowns} parameters and initial "
                "states."
            )

    def _from(self, search: GreyBoxSearch, start: Stop, guess: Tensor, runs: Runs) -> GreyBoxFit:
        still = dataclasses.replace(search, chunks=stop_tracers(search.chunks))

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
        n = len(values)
        model = self.model
        units = np.ones(n), np.zeros(n, dtype=bool), np.ones(model.nx), y_size
        return Rescaled(np.zeros(n), values, *units, self.parameters, model.continuous, model.np)

    def _start(self, search: GreyBoxSearch, runs: Runs, *, lively: bool) -> tuple[Stop, Tensor]:
        model = self.model
        xp = search.xp
        K = np.zeros((model.nx, model.ny)) if model.K is None else model.K
        predictor = stop_tracers(self._at(xp.append(self.parameters.start, K), runs.y_size))
        plain = [np.zeros(model.nx), np.ones(model.nx), 1 / np.arange(2.0, model.nx + 2)]
        guesses: list[Any] = [x for x in (model.x0, model.state_mean, *plain) if x is not None]
        firsts = runs.samples(runs.recording.starts)
        stacked = namespace(guesses).stack(guesses)
        arguments = stop_tracers((stacked, firsts, np.array(lively)))
        found = jax.device_get(first_states(predictor, *arguments))
        guess, matched = (xp.where(search.free_x0, x0, runs.known) for x0 in found)
        return search.outset(predictor, matched), guess

    def _refuse(self, start: GreyBoxFit) -> None:
        physics = start.stop.predictor.physics(start.stop.predictor.values)
        states, outputs = start.run(fed=False)
        runs = start.runs
        r = start.runs.recording
        for first, length, (record, sample) in zip(r.starts, r.lengths, runs.origins, strict=True):
            rows = slice(first, first + length)
            cause = breakdown(physics, states[rows], outputs[rows], runs.samples(rows), sample)
            if cause:
                where = f" of record {record + 1}" * (len(self.x0) > 1)
                raise DataError(f"The start{where} cannot be run. {cause}")
        raise FitError(
            f"The {start.focus} diverges from the start, and no way out was found. Start from "
            'stable values, check that continuous= suits the equations, or try focus="prediction".'
        )


# A measured signal has a new value at more than this share of its samples.
_MOVING = 0.8


def smooth_inputs(task: GreyBoxTask, fit: GreyBoxFit, experiment: Experiment) -> list[str]:
    """A fit can hide half a sample of timing in its parameters, and still leave white errors."""
    model = task.model
    values = int(np.isfinite(fit.y).sum())
    is_open = model.continuous and model.between is None and task.steps and fit.error > 1e-6
    if not (is_open and _has_smooth_input(experiment.records)):
        return []
    try:
        linear = dataclasses.replace(task, model=model.replace(between="linear"))
        gain = -np.expm1(
            (linear.fitted(experiment, fit).stop.end.cost - fit.stop.end.cost) / values
        )
    except LPVError:
        return []
    if not gain > min(CLEAR_GAIN, 10 / values):
        return []
    return [
        "An input is smooth, but the model holds it between the samples, which biases its time "
        f'constants. Give the GreyBox between="linear": in a trial that took {100 * gain:.2g} % '
        'off the error. If the input is held, say between="held".'
    ]


def _has_smooth_input(records: Sequence[Data]) -> bool:
    """One that moves at nearly every sample, and mostly goes on as it went."""
    steps = np.diff(max(records, key=len).u, axis=0)
    if len(steps) < 3:
        return False
    goes_on = (steps[1:] * steps[:-1]).sum(axis=0) > 0
    return bool((goes_on & ((steps != 0).mean(axis=0) > _MOVING)).any())
