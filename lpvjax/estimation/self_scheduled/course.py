"""Records in scaled units with some samples kept aside, and how a draft of a model fares there."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.analysis.scores import Scores
from lpvjax.annotations import Focus, Scalar, Tensor
from lpvjax.data.record import Data
from lpvjax.errors import DataError
from lpvjax.estimation.pem.chunks import Chunks, chunked
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.objective import AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.estimation.pem.solver import run_along, solve, with_room
from lpvjax.estimation.self_scheduled.kernel import Restricted
from lpvjax.estimation.self_scheduled.splits import FOLDS, fold, openings
from lpvjax.estimation.self_scheduled.units import Units
from lpvjax.estimation.state_space.problem import FOCUSES, scores_of
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.models.scheduled import ScheduledPredictor
from lpvjax.numerics.levenberg import FIRST_DAMPING, Point, Status
from lpvjax.numerics.recursion import use_parallel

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


class Draft(NamedTuple):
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


class Course:
    """What is kept `aside` is at first the last fifth of each record."""

    def __init__(self, records: list[Data], units: Units, focus: Focus) -> None:
        self.records, self.units, self.focus = records, units, focus
        self.u, self.p, self.y = units.signals(records)
        self.seen, lengths = ~np.isnan(self.y), [len(record) for record in records]

        def laid_out(u: Tensor) -> Chunks:
            return chunked(u, self.p, self.y, lengths, parallel=use_parallel(None), spare=True)

        self._stronger, chunks = laid_out(STRESS * self.u).reweighted(fed=False), laid_out(self.u)
        self._whole = {kind: chunks.reweighted(fed=kind == "prediction") for kind in FOCUSES}
        self._keep_aside(fold(records, FOLDS - 1))

    def without(self, samples: np.ndarray | bool, opening: float = 1.0) -> "Course":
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

    def affords(self, draft: Draft, memory: float = 1.0) -> bool:
        """Whether there are two outputs to each unknown, if so many in a row count as one."""
        return self.values >= 2 * memory * _unknowns(draft)

    def check(self, draft: Draft) -> None:
        if not self.affords(draft):
            raise DataError(
                f"{self.values} training outputs are too few for {_unknowns(draft)} parameters. "
                "Use a longer record, or a smaller model."
            )
        if not self.aside.any(axis=0).all():
            raise DataError("An output is missing in the last fifth of every record. Cut that off.")

    def descend(
        self, draft: Draft, steps: int, focus: Focus | None = None, *, only: str | None = None
    ) -> Draft:
        """From the damping at which its last descent ended, if that was cut short."""
        focus, fitted = focus or self.focus, Restricted.to(draft.free, draft.predictor)
        free = draft.free if focus == "prediction" else draft.free & ~draft.gain
        prior = Prior.ridge(1.0, draft.precision[fitted.columns])
        moving = {None: True, "K": draft.gain, "x0": False}[only]
        stress = _Stress(self._stronger, np.asarray(draft.guarded))
        end = solve(
            Objective(fitted, self._chunks[focus], prior, stress, np.inf),
            Point(fitted.theta, draft.x0),
            (free & moving)[fitted.columns],
            steps=steps,
            tolerance=max(_TOLERANCE, _LEAST_GAIN * self.values),
            damping=draft.damping,
            free_x0=only != "K",
        )
        is_moving = bool(end.status == Status.MAX_STEPS)
        return draft._replace(
            predictor=fitted.at(end.point.theta).whole,
            x0=end.point.x0,
            cost=float(end.cost),
            damping=end.damping if is_moving else FIRST_DAMPING,
            is_moving=is_moving,
        )

    def run(self, draft: Draft, focus: Focus | None = None) -> Trajectory:
        return run_along(draft.predictor, draft.x0, self._whole[focus or self.focus])

    def scores(self, errors: Tensor, scored: np.ndarray, focus: Focus | None = None) -> Scores:
        """In the user's units, from scaled errors."""
        y = np.where(scored, np.concat([record.y for record in self.records]), np.nan)
        return scores_of(y, errors, self.units.frame, focus or self.focus, self.records[0].y_names)

    def is_brittle(self, draft: Draft) -> bool:
        if self.focus == "prediction":
            return False
        run = trajectory(draft.predictor, with_room(draft.x0, self._stronger), self._stronger)
        return not (abs(np.asarray(run.errors)) < _RUNAWAY).all()

    def judged(self, draft: Draft, scored: np.ndarray | None = None) -> float:
        """Its error, by default on the samples kept aside; and more if it is brittle."""
        error = self.error(self.run(draft).errors, self.aside if scored is None else scored)
        return error * _BRITTLE_PENALTY ** self.is_brittle(draft)

    @staticmethod
    @np.errstate(all="ignore")
    def error(errors: Tensor, scored: np.ndarray) -> float:
        """The geometric mean of the outputs' RMSE, each against the output's own deviation."""
        squares = np.where(scored, errors, 0.0) ** 2
        variance = squares.sum(axis=0) / np.maximum(scored.sum(axis=0), 1) + NOISE_FLOOR
        logs = np.log(np.where(np.isnan(variance), np.inf, variance))
        return float(np.exp(logs[scored.any(axis=0)].mean() / 2))


def _unknowns(draft: Draft) -> int:
    return draft.parameters + int(np.count_nonzero(draft.x0))
