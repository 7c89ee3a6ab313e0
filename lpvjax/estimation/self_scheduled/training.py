"""Records in scaled units with some samples kept aside, and how an iterate fares on them."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import FOCUSES, Focus, Scalar, Tensor
from lpvjax.data.record import Data
from lpvjax.data.scores import Scores
from lpvjax.errors import DataError
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.objective import AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.rows import Row, fit_many
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.estimation.pem.solver import outputs_along, run_along
from lpvjax.estimation.self_scheduled.kernel import Restricted
from lpvjax.estimation.self_scheduled.splits import FOLDS, SEARCHED, fold, openings
from lpvjax.estimation.self_scheduled.units import Units
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.models.scheduled import ScheduledPredictor
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status
from lpvjax.records.chunks import Chunks

# A step that gains less is not worth the next: so many nats, or this share of the error.
_TOLERANCE, _LEAST_GAIN = 0.1, 1e-4

# A nonlinear model can buy its last few percent of fit with dynamics that explode just outside the
# data. One that does so on a stronger input must halve the RMSE to be preferred.
STRESS = 1.25
_RUNAWAY = 100.0  # in deviations of the output
_BRITTLE_PENALTY = 2.0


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
    guarded: bool = False  # whether it takes no step to a brittle model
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
    """A free run on a stronger input. As a penalty it forbids a brittle model, if `guarded`."""

    chunks: Chunks
    guarded: Bool[np.ndarray, ""]

    def cost(self, predictor: AbstractPredictor, x0: Array) -> Array:
        def explodes() -> Array:
            held = predictor.at(lax.stop_gradient(predictor.theta)), lax.stop_gradient(x0)
            return ~jnp.all(jnp.abs(trajectory(*held, self.chunks).errors) < _RUNAWAY)

        return jnp.where(lax.cond(self.guarded, explodes, lambda: False), jnp.inf, 0.0)


class TrainingData:
    """What is kept `aside` is at first the last fifth of each record."""

    def __init__(self, records: list[Data], units: Units, focus: Focus) -> None:
        self.records, self.units, self.focus = records, units, focus
        self.recording = units.recording(records)
        self.u, self.p, self.y = map(np.asarray, self.recording.scaled)
        self.seen = self.recording.seen
        chunks = self.recording.laid_out("upy")
        stronger = chunks.samples._replace(u=STRESS * np.asarray(chunks.samples.u))
        self._stronger = dataclasses.replace(chunks, samples=stronger).reweighted(fed=False)
        self._whole = {kind: chunks.reweighted(fed=kind == "prediction") for kind in FOCUSES}
        self._keep_aside(fold(records, FOLDS - 1))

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
        self._chunks = {kind: whole.reweighted(weight) for kind, whole in self._whole.items()}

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
        chunks, y = self._whole["prediction"], self.units.frame.y
        outputs = outputs_along(iterate.predictor, iterate.x0, chunks, fed=False)[1]
        if not (self.u.size and (abs(outputs) < _RUNAWAY).all()):
            outputs = outputs_along(iterate.predictor, iterate.x0, chunks, fed=True)[1]
        return outputs * y.size + y.centre

    def scores(self, errors: Tensor, scored: np.ndarray) -> Scores:
        return self.recording.scores(errors, self.focus, scored)

    def is_brittle(self, iterate: Iterate) -> bool:
        if self.focus == "prediction":
            return False
        run = trajectory(iterate.predictor, self._stronger.padded(iterate.x0), self._stronger)
        return not (abs(np.asarray(run.errors)) < _RUNAWAY).all()

    def judged(self, iterate: Iterate, scored: np.ndarray | None = None) -> float:
        """Its error, by default on the samples kept aside; and more if it is brittle."""
        error = self.error(self.run(iterate).errors, self.aside if scored is None else scored)
        return error * _BRITTLE_PENALTY ** self.is_brittle(iterate)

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
    return [_moved(iterate, row.objective.predictor, end) for (_, iterate), row, end in ends]


def _moved(iterate: Iterate, fitted: Any, end: Minimum) -> Iterate:
    is_moving = bool(end.status == Status.MAX_STEPS)
    return iterate._replace(
        predictor=fitted.at(end.point.theta).whole,
        x0=end.point.x0,
        cost=float(end.cost),
        damping=end.damping if is_moving else FIRST_DAMPING,
        is_moving=is_moving,
    )
