"""Take out of the records what is not the plant's, before any model of it is chosen.

In turn: wild values, dead time, an initial state that is known, faulty samples and drift. Each is
checked against the best predictor so far, and where one is found, that is brought up to date.
"""

import dataclasses
import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lpvjax import progress
from lpvjax.data import faults
from lpvjax.data.dead_time import dead_times
from lpvjax.data.record import Data, with_outputs
from lpvjax.estimation.pem import robust
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.selection import timing
from lpvjax.estimation.selection.drift import baseline
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.experiment import Experiment
from lpvjax.estimation.state_space.fits import fitted, started
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.bases import Basis
from lpvjax.numerics.levenberg import Point
from lpvjax.spelling import option

# A record that seems to begin at rest does not, if a free initial state leaves this share of the
# error. What a model lacks alone would make a plain significance test say so.
_NOT_AT_REST = 0.75

_MISLED = 0.1  # a share of the error, beyond which faults may have hidden others
_BLOCK = 2**14  # samples whose outputs are found at a time
_LEAST_DELAY = 2  # a shorter one is no cause for a warning


@dataclasses.dataclass(frozen=True, eq=False)
class Preparation:
    """The experiment as it stands, and what was done to it."""

    experiment: Experiment
    options: Options
    basis: Basis | None
    parallel: bool
    set_aside: tuple[faults.Fault, ...] = ()
    baseline: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.experiment.recording(self.basis, parallel=self.parallel), self.options)

    def but(self, *warnings: str, **changes: Any) -> "Preparation":
        other = dataclasses.replace(self, warnings=self.warnings + warnings, **changes)
        if "experiment" not in changes and "survey" in vars(self):
            vars(other)["survey"] = self.survey
        return other

    def with_outputs(self, y: np.ndarray) -> "Preparation":
        if np.array_equal(y, self.experiment.y, equal_nan=True):
            return self
        return self.but(
            experiment=self.experiment.but(records=with_outputs(self.experiment.records, y))
        )

    def with_delays(self, lags: Sequence[int]) -> "Preparation":
        delays = self.experiment.delays._replace(input_delay=tuple(lags))
        is_same = delays == self.experiment.delays
        return self if is_same else self.but(experiment=self.experiment.but(delays=delays))


def prepared(given: Preparation, origins: np.ndarray) -> Preparation:
    """`origins` has the user's record and sample for each of the experiment's."""
    options = given.options
    y = given.experiment.y
    wild = [] if options.robust is False else faults.wild_outputs(given.experiment.records)
    state = given.with_outputs(np.where(faults.masked(wild, y), np.nan, y))
    if options.delay in (None, "auto"):
        state = _with_dead_time(state)
    if options.x0 is None and state.survey.problem.recording.rests:
        state = _with_rest_confirmed(state)
    if options.robust is not False:
        state = _without_faults(state, given.experiment.records, origins)
    return state if options.drift is False else _without_drift(state)


def _with_dead_time(state: Preparation) -> Preparation:
    """Delayed if that is asked for and helps; or else with a warning that it would."""
    is_auto, delays = state.options.delay == "auto", dead_times(state.experiment.records)
    if max(delays, default=0) < (1 if is_auto else _LEAST_DELAY):
        return state
    progress.stage("checking for dead time")
    if is_auto:
        return _tuned(state, delays)
    plain = state.survey.best.fit
    better = timing.raced(state.with_delays(delays).survey, plain.problem.nx)
    if not timing.clearly_better(better, plain):
        return state
    names = state.experiment.records[0].u_names
    late = " and ".join(f"{n} by about {d}" for n, d in zip(names, delays, strict=True) if d)
    return state.but(
        f"The output lags {late} samples of dead time, which states model badly. Pass "
        f"{option('delay', delays[0] if len(delays) == 1 else delays)}, or "
        f"{option('delay', 'auto')}: in a trial it took {timing.gain_in_words(better, plain)}."
    )


def _tuned(state: Preparation, delays: tuple[int, ...]) -> Preparation:
    """With these delays or better ones near them, if that clearly helps."""
    delayed = functools.cache(state.with_delays)

    def helps(lags: tuple[int, ...]) -> bool:
        fit = delayed(lags).survey.best.fit
        return timing.clearly_better(fit, timing.raced(state.survey, fit.problem.nx))

    best = delayed(delays).survey.best
    if best.is_white or helps(delays):
        fewer = not state.options.nx
        delays = timing.tuned(
            delays, best.fit, lambda lags: state.with_delays(lags).survey, fewer=fewer
        )
        return delayed(delays) if helps(delays) else state
    return state


def _with_rest_confirmed(state: Preparation) -> Preparation:
    fit = state.survey.best.fit
    loose = fit.problem.but(recording=fit.problem.recording.not_at_rest())
    if fitted(loose, fit.point, 20).nll - fit.nll > loose.values * np.log(_NOT_AT_REST):
        return state
    return state.but(experiment=state.experiment.but(rests=[None] * len(state.experiment.records)))


def _without_faults(state: Preparation, measured: list[Data], origins: np.ndarray) -> Preparation:
    """Faults can ruin the fit by which they are found, so the next survey's has a second look."""
    for _ in range(2):
        before = state
        found = robust.without_faults(
            measured,
            origins,
            functools.partial(_refitted, state),
            functools.partial(_outputs, state.experiment.kept),
            robust=state.options.robust,
        )
        state = state.with_outputs(found.fit.y)
        if state is before or not found.fit.was_misled:
            break
    return state.but(*found.warnings, set_aside=state.set_aside + tuple(found.set_aside))


class _Refit(NamedTuple):
    """The best predictor, for these outputs of the records."""

    y: np.ndarray
    problem: Problem
    point: Point
    was_misled: bool = False


def _refitted(state: Preparation, y: np.ndarray, before: _Refit | None) -> _Refit:
    best, recording = state.survey.best.fit, state.survey.recording
    if before is None:
        problem = best.problem.but(recording=recording)
        is_whole = best.problem.recording is recording
        return _Refit(y, problem, best.point if is_whole else started(problem, best.unscaled[0]))
    progress.stage("checking for faulty samples")
    problem = before.problem.but(recording=recording.with_outputs(y[state.experiment.kept]))
    fit = fit_from(problem, *before.problem.unscaled(before.point), steps=20)
    return _Refit(y, problem, fit.point, best.log_error - fit.log_error > _MISLED)


@np.errstate(all="ignore")
def _outputs(kept: np.ndarray, fit: _Refit) -> np.ndarray:
    """Also where y is missing: those of the free run, or of the predictor if that diverges."""
    _, problem, point, _ = fit
    r, m, frame = problem.recording, problem.matrices(point), problem.frame
    free = problem.run(problem.without_gain(point)) if r.nu else None
    states = (free if free and free.growth < GROWTH_LIMIT else problem.run(point)).states
    outputs = np.full((len(kept), r.ny), np.nan)
    places = np.flatnonzero(kept)
    for block in (slice(first, first + _BLOCK) for first in range(0, len(r), _BLOCK)):
        x, u = states[block], frame.u.apply(r.u[block])
        terms = zip(problem.mu(block).T, m.C, m.D, m.d, strict=True)
        y_hat = sum(mu[:, None] * (x @ C.T + u @ D.T + d.T) for mu, C, D, d in terms)
        outputs[places[block]] = y_hat * frame.y.size + frame.y.centre
    return outputs


def _without_drift(state: Preparation) -> Preparation:
    w = baseline(state.survey, forced=bool(state.options.drift))
    if w is None:
        return state
    time, r = np.arange(len(kept := state.experiment.kept)), state.survey.recording
    whole, sentences = w[np.minimum(np.searchsorted(time[kept], time), len(w) - 1)], []
    for name, signal in zip(r.records[0].y_names, w.T, strict=True):
        within = max(map(np.ptp, np.split(signal, r.starts[1:])))
        how = "drifts" if within > np.ptp(signal) / 2 else "differs from record to record"
        sentences += [
            f"The zero of {name} {how}, by {np.ptp(signal):.3g} in all. That was taken off for the "
            "fit, and the model does not predict it. Zero the sensor, or pass "
            f"{option('drift', False)} if this is the plant."
        ] * bool(signal.any() and not state.options.drift)
    return state.with_outputs(state.experiment.y - whole).but(*sentences, baseline=whole)
