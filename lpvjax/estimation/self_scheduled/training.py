"""Records in scaled units with some samples kept aside, and how an iterate fares on them."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import FOCUSES, Focus, Scalar, Tensor
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data
from lpvjax.data.scaling import Scale, inverse, scale_of
from lpvjax.data.scores import Scores
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.objective import AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.estimation.pem.solver import Row, fit_many, outputs_along, run_along
from lpvjax.estimation.self_scheduled.kernel import Restricted
from lpvjax.estimation.state_space.structure import Frame
from lpvjax.models.linear import LinearPredictor
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.models.scheduled import Network, Schedule, ScheduledPredictor, evaluate_schedule
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.stateful import INITIAL_SAMPLES
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records import recording
from lpvjax.records.chunks import Chunks
from lpvjax.records.recording import Recording, fifths


class Units(NamedTuple):
    """The p of the `frame` is the `measured` signals, and then the schedule's."""

    frame: Frame
    measured: int
    lags: int

    @classmethod
    def of(cls, records: list[Data], x: np.ndarray, p: np.ndarray, lags: int) -> "Units":
        """From a run along the records: its states, and all its scheduling signals."""
        u, y = (np.concat([getattr(record, name) for record in records]) for name in "uy")
        scales = {n: scale_of(s, centred=True) for n, s in zip("upy", (u, p, y), strict=True)}
        return cls(Frame(**scales, x=scale_of(x, centred=False)), records[0].np, lags)

    def recording(self, records: list[Data]) -> Recording:
        measured = Scale(*(part[: self.measured] for part in self.frame.p))
        scales = self.frame.u, measured, self.frame.y
        return Recording(records, None, parallel=use_parallel(None), scales=scales)

    def scaled(self, model: SelfScheduled) -> ScheduledPredictor:
        schedule: Schedule = (
            model.schedule.scaled(*self._of_schedule)
            if isinstance(model.schedule, Network)
            else _ScaledSchedule(model.schedule, *self._of_schedule)
        )
        linear = LinearPredictor(self.frame.scaled(matrices(model.lpvss)))
        return ScheduledPredictor(linear, schedule, self.lags)

    def unscaled(self, predictor: ScheduledPredictor) -> tuple[LPVSS, Schedule]:
        lpvss = LPVSS(**from_matrices(self.frame.unscaled(predictor.linear.matrices)))
        if isinstance(predictor.schedule, _ScaledSchedule):
            return lpvss, predictor.schedule.schedule
        assert isinstance(predictor.schedule, Network)
        return lpvss, predictor.schedule.scaled(*map(inverse, self._of_schedule))

    @property
    def state(self) -> Scale:
        return join_scales(self.frame.x, *[self.frame.y] * self.lags)

    @property
    def _of_schedule(self) -> tuple[Scale, Scale]:
        source = [self.frame.y] * self.lags or [self.frame.x]
        outputs = Scale(*(part[self.measured :] for part in self.frame.p))
        return join_scales(*source, self.frame.u), outputs


class _ScaledSchedule(eqx.Module):
    """The user's schedule, as it acts on scaled values."""

    schedule: Schedule
    inputs: Scale
    outputs: Scale

    def __call__(self, source: Array, u: Array) -> Array:
        raw = self.inputs.centre + self.inputs.size * jnp.concatenate([source.ravel(), u])
        p = evaluate_schedule(
            self.schedule, raw[: source.size].reshape(source.shape), raw[source.size :]
        )
        return (p - self.outputs.centre) / self.outputs.size


def join_scales(*scales: Scale) -> Scale:
    return Scale(*map(np.concat, zip(*scales, strict=True)))


FOLDS = 5

# Up to this many samples, a single fifth says too little, and each one is held out in turn.
SHORT = 4096

# The most samples that the search sees, and the final fit. Each is three quarters or more of a size
# for which programs are compiled, with room left for the padding between records.
SEARCHED = 3 * 4096
FITTED = 15 * 4096
_STRETCHES = 3  # few, since only a long run shows errors that build up


def fold_mask(records: list[Data], number: int) -> Bool[np.ndarray, "time 1"]:
    """That fifth of each record."""
    return fifths(records) == number


def openings(records: list[Data]) -> Bool[np.ndarray, "time 1"]:
    """The first samples of each record, which say more of its initial state than of the plant."""
    firsts = [np.arange(len(r)) < min(INITIAL_SAMPLES, len(r) // 10) for r in records]
    return np.concat(firsts)[:, None]


def record_head(record: Data) -> Data:
    """Without the last fifth."""
    return record[: -(-(FOLDS - 1) * len(record) // FOLDS)]


def spread_portion(records: list[Data], samples: int) -> list[Data]:
    """About so many samples. What is not linear shows where the outputs swing furthest."""
    if sum(map(len, records)) <= samples * 16 / 15:
        return records
    return recording.portion(records, samples, samples // _STRETCHES, "y")


# A step that gains less is not worth the next: so many nats, or this share of the error.
_TOLERANCE = 0.1
_LEAST_GAIN = 1e-4

# A nonlinear model can buy its last few percent of fit with dynamics that diverge just outside the
# data. One that does so on a stronger input must halve the RMSE to be preferred.
STRESS = 1.25
_RUNAWAY = 100.0  # in deviations of the output
_DIVERGENCE_PENALTY = 2.0


def entries_of(
    predictor: ScheduledPredictor, matrix: str, *, first_term: int = 0
) -> Bool[np.ndarray, " n"]:
    """Where in θ a matrix is, from one of its terms on."""
    places = np.arange(len(predictor.theta), dtype=float)
    return np.isin(places, getattr(predictor.at(places).linear.matrices, matrix)[first_term:])


class Iterate(NamedTuple):
    """A model in scaled units on its way down, and where its last descent ended.

    Its Gaussian prior has the diagonal `precision`. That settles the many directions of a network
    that the data leave open.
    """

    predictor: ScheduledPredictor
    x0: Float[np.ndarray, "records states"]
    free: Bool[np.ndarray, " n"]
    precision: Float[np.ndarray, " n"]
    guarded: bool = False  # whether it takes no step that diverges on a stronger input
    cost: float = np.inf
    damping: Scalar = FIRST_DAMPING
    is_moving: bool = True

    @property
    def gain(self) -> Bool[np.ndarray, " n"]:
        """Where in θ the free entries of K are."""
        return self.free & entries_of(self.predictor, "K")

    @property
    def parameters(self) -> int:
        """How many are free, but for K."""
        return int((self.free & ~self.gain).sum())


class _Stress(AbstractPenalty):
    """A free run on a stronger input. As a penalty it forbids divergence there, if `guarded`."""

    chunks: Chunks
    guarded: Bool[np.ndarray, ""]

    def cost(self, predictor: AbstractPredictor, x0: Array) -> Array:
        def has_diverged() -> Array:
            held = predictor.at(lax.stop_gradient(predictor.theta)), lax.stop_gradient(x0)
            return ~jnp.all(jnp.abs(trajectory(*held, self.chunks).errors) < _RUNAWAY)

        return jnp.where(lax.cond(self.guarded, has_diverged, lambda: False), jnp.inf, 0.0)


class TrainingData:
    """What is kept `aside` is at first the last fifth of each record."""

    def __init__(self, records: list[Data], units: Units, focus: Focus) -> None:
        self.records = records
        self.units = units
        self.focus = focus
        self.recording = units.recording(records)
        self.u, self.p, self.y = map(np.asarray, self.recording.scaled)
        self.seen = self.recording.seen
        chunks = self.recording.lay_out("upy")
        stronger = chunks.samples._replace(u=STRESS * np.asarray(chunks.samples.u))
        self._stronger = dataclasses.replace(chunks, samples=stronger).reweight(fed=False)
        self._whole = {kind: chunks.reweight(fed=kind == "prediction") for kind in FOCUSES}
        self._keep_aside(fold_mask(records, FOLDS - 1))

    def without(self, samples: np.ndarray | bool, opening: float = 1.0) -> "TrainingData":
        """With these samples kept aside instead, and this weight on each record's first ones."""
        other = copy.copy(self)
        other._keep_aside(samples, opening)
        return other

    def _keep_aside(self, samples: np.ndarray | bool, opening: float = 1.0) -> None:
        self.aside = self.seen & samples
        weight = (self.seen & ~self.aside) * np.where(openings(self.records), opening, 1.0)
        self.fitted = weight > 0
        self.values = int(self.fitted.sum())
        weight *= self.values / max(weight.sum(), 1.0)
        self._chunks = {kind: whole.reweight(weight) for kind, whole in self._whole.items()}

    def affords(self, iterate: Iterate, memory: float = 1.0) -> bool:
        """Whether there are two outputs to each unknown, if so many in a row count as one."""
        return self.values >= 2 * memory * _unknowns(iterate)

    def check(self, iterate: Iterate) -> None:
        if not self.affords(iterate):
            raise DataError(
                f"{self.values} training outputs are too few for {_unknowns(iterate)} parameters. "
                "Use a longer record, or a smaller model."
            )
        if not self.aside.any(axis=0).all():
            raise DataError("An output is missing in the last fifth of every record. Cut that off.")

    def descend(
        self, iterate: Iterate, steps: int, focus: Focus | None = None, *, only: str | None = None
    ) -> Iterate:
        """From the damping at which its last descent ended, if that was cut short."""
        return descend_all([(self, iterate)], steps, focus, only=only)[0]

    def row(self, iterate: Iterate, steps: int, focus: Focus | None, only: str | None) -> Row:
        focus = focus or self.focus
        # Beyond what a search sees, the records need a program of their own, and for one size.
        is_long = len(self.recording) > 2 * SEARCHED
        fitted = Restricted.to(iterate.free, iterate.predictor, spare=not is_long)
        free = iterate.free if focus == "prediction" else iterate.free & ~iterate.gain
        prior = Prior.ridge(1.0, iterate.precision[fitted.columns])
        moving = {None: True, "K": iterate.gain, "x0": False}[only]
        stress = _Stress(self._stronger, np.asarray(iterate.guarded))
        return Row(
            objective=Objective(fitted, self._chunks[focus], prior, stress, np.inf),
            start=Point(fitted.theta, iterate.x0),
            free=Point((free & moving)[fitted.columns], np.asarray(only != "K")),
            steps=steps,
            tolerance=max(_TOLERANCE, _LEAST_GAIN * self.values),
            damping=iterate.damping,
        )

    def run(self, iterate: Iterate, focus: Focus | None = None) -> Trajectory:
        return run_along(iterate.predictor, iterate.x0, self._whole[focus or self.focus])

    @np.errstate(all="ignore")
    def outputs(self, iterate: Iterate) -> Float[np.ndarray, "time ny"]:
        """In the user's units: those of the free run, or the predictions if that strays."""
        chunks = self._whole["prediction"]
        y = self.units.frame.y
        outputs = outputs_along(iterate.predictor, iterate.x0, chunks, fed=False)[1]
        if not (self.u.size and (abs(outputs) < _RUNAWAY).all()):
            outputs = outputs_along(iterate.predictor, iterate.x0, chunks, fed=True)[1]
        return outputs * y.size + y.centre

    def scores(self, errors: Tensor, scored: np.ndarray) -> Scores:
        return self.recording.scores(errors, self.focus, scored)

    def diverges_easily(self, iterate: Iterate) -> bool:
        if self.focus == "prediction":
            return False
        run = trajectory(iterate.predictor, self._stronger.padded(iterate.x0), self._stronger)
        return not (abs(np.asarray(run.errors)) < _RUNAWAY).all()

    def judge(self, iterate: Iterate, scored: np.ndarray | None = None) -> float:
        """Its error, by default on the samples kept aside; and more if it diverges easily."""
        error = self.error(self.run(iterate).errors, self.aside if scored is None else scored)
        return error * _DIVERGENCE_PENALTY ** self.diverges_easily(iterate)

    @staticmethod
    @np.errstate(all="ignore")
    def error(errors: Tensor, scored: np.ndarray) -> float:
        """The geometric mean of the outputs' RMSE, each against the output's own deviation."""
        squares = np.where(scored, errors, 0.0) ** 2
        variance = squares.sum(axis=0) / np.maximum(scored.sum(axis=0), 1) + NOISE_FLOOR
        logs = np.log(np.where(np.isnan(variance), np.inf, variance))
        return float(np.exp(logs[scored.any(axis=0)].mean() / 2))


def _unknowns(iterate: Iterate) -> int:
    return iterate.parameters + int(np.count_nonzero(iterate.x0))


def descend_all(
    starts: Sequence[tuple[TrainingData, Iterate]],
    steps: int,
    focus: Focus | None = None,
    *,
    only: str | None = None,
) -> list[Iterate]:
    """Each iterate on its own data, as the rows of one table."""
    rows = [training.row(iterate, steps, focus, only) for training, iterate in starts]
    ends = zip(starts, rows, fit_many(rows), strict=True)
    return [
        _advance_iterate(iterate, row.objective.predictor, end) for (_, iterate), row, end in ends
    ]


def _advance_iterate(iterate: Iterate, fitted: Any, end: Minimum) -> Iterate:
    is_moving = bool(end.status == Status.MAX_STEPS)
    return iterate._replace(
        predictor=fitted.at(end.point.theta).whole,
        x0=end.point.x0,
        cost=float(end.cost),
        damping=end.damping if is_moving else FIRST_DAMPING,
        is_moving=is_moving,
    )
