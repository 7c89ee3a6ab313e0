"""A fitted plant with its whole noise model: the gain K, and the filter on the errors."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lpvjax.analysis.residuals import Residuals
from lpvjax.core.annotations import Tensor
from lpvjax.estimation.pem.losses import Errors, autoregression, best_lags, innovations
from lpvjax.estimation.pem.sensitivity import Trajectory
from lpvjax.estimation.state_space.coordinates import shift_origin
from lpvjax.estimation.state_space.fits import Fit, descend_from, with_initial_states
from lpvjax.estimation.state_space.problem import Problem, statistics
from lpvjax.estimation.state_space.structure import is_zero
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.models.error_filter import Filter
from lpvjax.models.lpvss import LPVSS, from_matrices
from lpvjax.numerics.algebra import steady_gain
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.trees import pack
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import Recording

# A predictor that has to be repaired forgets its start this many times over along the data.
TIME_CONSTANTS = 3

# With fast p, a predictor can be right whose frozen poles are unstable. If it forgets along the
# record, it is kept where a stable one has this many times its error.
PRICE_OF_FORGETTING = 1.25

# A model that leaves more than noise will also be off by a constant on the next record. Its filter
# expects one with this many times the variance of the errors, and so learns it as it goes.
EXPECTED_OFFSET = 3.0

# It also expects errors like those of the rivals that have up to so many times its own.
_WORST_RIVAL = 5.0

_JUDGED_SAMPLES = 50_000


def residuals(recording: Recording, errors: Tensor) -> Residuals:
    """Of errors that are NaN where they do not count."""
    head = slice(_JUDGED_SAMPLES)
    return Residuals(errors[head], recording.u[head], recording.functions[head], recording.lengths)


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """A point of a problem, and the filter that suits its errors. `lags` are chosen if None."""

    problem: Problem
    point: Point
    lags: int | None = 0
    offset: float = 0.0  # the variance of a constant error to expect, in multiples of the errors'
    expected: Errors | None = None  # those to fit the filter to, in place of its own

    @cached_property
    def run(self) -> Trajectory:
        return self.problem.run(self.point)

    @cached_property
    def filter(self) -> Filter | None:
        """In scaled units."""
        r = self.problem.recording
        errors = Errors(self.run.errors, r.seen, r.lengths)
        lags = best_lags(errors, self.offset) if self.lags is None else self.lags
        return autoregression(self.expected or errors, lags, self.offset) if lags else None

    @cached_property
    def innovations(self) -> tuple[Tensor, Tensor]:
        """Scaled, and where they count."""
        r = self.problem.recording
        if self.filter is None:
            return self.run.errors, r.seen
        return innovations(Errors(self.run.errors, r.seen, r.lengths), self.filter)

    @property
    def errors(self) -> np.ndarray:
        """The innovations, with NaN where they do not count."""
        errors, counts = self.innovations
        return np.where(counts, errors, np.nan)

    @cached_property
    def is_white(self) -> bool:
        """A filter can turn what the model lacks into sparse spikes, which pass the tests."""
        found = whiteness_of(self.problem.chunks, self.errors)
        return bool(found.is_white) and not (self.filter is not None and found.has_heavy_tails)

    @property
    def bic(self) -> float:
        """For each value."""
        errors, counts = self.innovations
        weights = self.problem.parameters + (0 if self.filter is None else self.filter.size)
        variance = (errors**2).sum(axis=0) / counts.sum(axis=0) + 1e-300
        return np.log(variance).mean() + weights * math.log(counts.sum()) / counts.sum()

    def from_first_state(self) -> "Predictor":
        """Where the offsets allow it, the zero state is that in which the first record began."""
        if not self.problem.shifts:
            return self
        m, x0 = shift_origin(self.problem.matrices(self.point), self.point.x0, self.point.x0[0])
        return dataclasses.replace(self, point=Point(pack(m), x0))

    def model(self, experiment: Experiment) -> LPVSS:
        """Of the experiment's records, in the user's units, with what its run over them shows."""
        problem = self.problem
        size = self.problem.frame.y.size
        F = None if self.filter is None else self.filter * (size[:, None] / size[None])[None]
        names = experiment.labels["p_names"]
        labels: dict[str, Any] = experiment.labels | {"p_names": experiment.delays.p_names(names)}
        undelayed = LPVSS(
            **from_matrices(problem.unscaled(self.point)[0]),
            **statistics(problem.frame, self.run.states, *self.innovations, problem.recording.p),
            basis=problem.recording.basis,
            error_filter=F,
            **labels,
        )
        return undelayed._with_delays(experiment.delays, names)


def plants(fits: Iterable[Fit], experiment: Experiment) -> list[LPVSS]:
    """The models of those that did not fail, with no filter."""
    usable = (fit for fit in fits if np.isfinite(fit.nll))
    return [Predictor(fit.problem, fit.point).model(experiment) for fit in usable]


def gain_problem(plant: Problem, point: Point) -> tuple[Problem, Point, np.ndarray]:
    """For finding the K of a plant that was fitted without: the problem, its start, K's entries."""
    problem = plant.but(focus="prediction", ridge=1.0)
    return problem, problem.point(*problem.unscaled(point)), problem.free & ~plant.free


def with_noise_model(
    fit: Fit, lags: int | None, steps: int = 10, *, field: Sequence[Fit] = ()
) -> Predictor:
    """The fit with its filter; and with a K, if it was fitted without and one is worth having.

    The `field` has the fits that competed with it, and itself.
    """
    if fit.problem.is_filtered:  # its loss hardly sees the first samples, which show x0
        fit = with_initial_states(fit.problem.but(is_filtered=False), fit.point)
    is_predictor = fit.problem.focus == "prediction"
    best = Predictor(fit.problem, fit.point, lags) if is_predictor else _with_gain(fit, lags, steps)
    if best.filter is None or best.is_white:
        return best
    has_gain = best.problem.matrices(best.point).K.any()
    expected = _pooled_errors(fit, field) if field and not has_gain else None
    return dataclasses.replace(best, offset=EXPECTED_OFFSET, expected=expected)


def _pooled_errors(fit: Fit, field: Sequence[Fit]) -> Errors | None:
    """A filter that suits one fit's small errors alone amplifies the larger ones on new data."""
    near = [each for each in field if each.unexplained <= _WORST_RIVAL**2 * fit.unexplained]
    if not near:
        return None
    errors = np.concat([each.free_run.errors * each.problem.frame.y.size for each in near])
    recordings = [each.problem.recording for each in near]
    lengths = [length for recording in recordings for length in recording.lengths]
    seen = np.concat([recording.seen for recording in recordings])
    return Errors(errors / fit.problem.frame.y.size, seen, lengths)


def _with_gain(fit: Fit, lags: int | None, steps: int) -> Predictor:
    """If the structure asks for a K, or if the errors are smaller than by a filter alone."""
    problem = fit.problem
    alone = Predictor(problem.holding(K="zero"), fit.point, lags)
    is_asked = "K" in problem.structure
    if is_zero(problem.structure, "K"):
        return alone
    if problem.focus == "both" and not is_asked:
        problem = problem.holding(K="constant")
    problem, start, free = gain_problem(problem, fit.point)
    point = descend_from(problem, start, steps, free=free, free_x0=False).point
    with_gain = Predictor(problem, point, lags)
    radius = problem.radius(point, predictor=True, beyond=True)
    forgets = radius <= max(problem.radius(start, beyond=True), 1)
    return with_gain if is_asked or (forgets and with_gain.bic < alone.bic) else alone


def with_stable_predictor(fit: Fit) -> Fit:
    """A prediction fit with a K for which A − K C is stable wherever p was.

    With a free x0 the likelihood can gain a little from a predictor that does not forget. Such a K
    is moved just enough, or else made constant, or else dropped. The plant stays as it is.
    """
    problem = fit.problem
    m = fit.problem.matrices(fit.point)
    samples = len(problem.recording)

    def is_stable(point: Point) -> bool:
        return problem.radius(point, predictor=True) < 1 - 1 / samples

    if is_stable(fit.point):
        return fit
    if not np.isnan(problem.held.K[0]).all():
        problem = problem.holding(K="constant")
    first = np.eye(len(m.K))[0, :, None, None]
    radius = np.exp(-TIME_CONSTANTS / samples)
    trials = []
    for K in (m.K, m.K * first, 0 * m.K):
        # A Kalman gain without noise is the least that brings every pole within the unit circle.
        K = K + first * radius * steady_gain((m.A[0] - K[0] @ m.C[0]) / radius, m.C[0], 1e-14)
        trials.append(with_initial_states(problem, Point(pack(m._replace(K=K)), fit.point.x0)))
    limit = fit.nll + problem.values * np.log(PRICE_OF_FORGETTING)
    fitting = [trial for trial in trials if is_stable(trial.point) and trial.nll < limit]
    if not fitting and fit.run.growth >= 0:
        fitting = [trial for trial in trials if trial.run.growth < 0]
    best = min(fitting, key=lambda trial: trial.nll, default=fit)
    return best.with_end(point=best.point._replace(x0=fit.point.x0))
