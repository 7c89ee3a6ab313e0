"""The stages of a self-scheduled fit from one start, stopped early on samples kept aside."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from lpvjax.annotations import Focus, Scalar, Tensor
from lpvjax.data.record import Data
from lpvjax.errors import DataError
from lpvjax.estimation.pem.chunks import Chunks, chunked
from lpvjax.estimation.pem.objective import NOISE_FLOOR, AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.estimation.pem.solver import run_along, solve, with_room
from lpvjax.estimation.self_scheduled.starts import Start
from lpvjax.estimation.state_space.problem import FOCUSES
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.models.scheduled import ScheduledPredictor
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status
from lpvjax.numerics.recursion import use_parallel

# A unit Gaussian prior. It settles the many directions of a network that the data leave open.
_RIDGE = 1.0
_TOLERANCE = 0.1  # in log-likelihood

_ASIDE = 0.2
_ROUND = 10  # steps between two looks at the samples kept aside
_TRIAL_ROUNDS, _MOST_ROUNDS, _PATIENCE = 2, 30, 3
_PROGRESS = 0.004  # the least fall in the log of their variance that renews the patience

# A nonlinear model can buy its last few percent of fit with dynamics that explode just outside the
# data. One that does so on a stronger input must halve the RMSE to be preferred.
STRESS = 1.25
_RUNAWAY = 100.0  # in deviations of the output
_BRITTLE_PENALTY = np.log(4.0)


class _Stress(AbstractPenalty):
    """A free run on a stronger input. As a penalty it forbids a brittle model, if `guarded`."""

    chunks: Chunks
    guarded: Bool[np.ndarray, ""]

    def explodes(self, predictor: AbstractPredictor, x0: Tensor) -> Bool[Array, ""]:
        return ~jnp.all(jnp.abs(trajectory(predictor, x0, self.chunks).errors) < _RUNAWAY)

    def cost(self, predictor: AbstractPredictor, x0: Array) -> Array:
        held = predictor.at(lax.stop_gradient(predictor.theta)), lax.stop_gradient(x0)
        refused = lax.cond(self.guarded, lambda: self.explodes(*held), lambda: False)
        return jnp.where(refused, jnp.inf, 0.0)


def head(record: Data) -> Data:
    """Without the part at its end that is kept aside."""
    return record[: int(np.ceil((1 - _ASIDE) * len(record)))]


class Search:
    """A point on its way down, with the records in the scaled units of its start.

    A `guarded` search takes no step to a brittle model.
    """

    def __init__(self, start: Start, records: list[Data], *, guarded: bool = False) -> None:
        self.start, self.guarded, self._form = start, guarded, jax.device_get(start.predictor())
        self.point = Point(self._form.theta, start.state_scale.apply(start.x0))
        scales = {"u": start.frame.u, "p": start.measured_scale, "y": start.frame.y}
        u, p, y = (s.apply(np.concat([getattr(r, n) for r in records])) for n, s in scales.items())
        self.aside = np.concat([np.arange(len(r)) >= len(head(r)) for r in records])[:, None]
        self.seen = ~np.isnan(y)

        def laid_out(u: Tensor) -> Chunks:
            lengths = [len(record) for record in records]
            return chunked(u, p, y, lengths, parallel=use_parallel(None), spare=True)

        chunks = laid_out(u)
        self._stronger = laid_out(STRESS * u).reweighted(self.seen, fed=False)
        self._chunks = {
            (focus, whole): chunks.reweighted(whole | ~self.aside, fed=focus == "prediction")
            for focus in FOCUSES
            for whole in (False, True)
        }

        # A scheduled K would triple its parameters for a gain that rarely shows.
        places = np.arange(len(self.point.theta))
        K = self._form.at(1.0 * places).linear.matrices.K
        self._gain, self._dynamics = np.isin(places, K[0]), ~np.isin(places, K)

    @property
    def predictor(self) -> ScheduledPredictor:
        return self._form.at(self.point.theta)

    def check(self) -> None:
        """Refuse records that are too short."""
        known, unknown = (self.seen & ~self.aside).sum(), self._dynamics.sum() + self.point.x0.size
        if known < 2 * unknown:
            raise DataError(
                f"{known} training outputs are too few for {unknown} parameters. "
                "Use a longer record, or lower nx, functions or width."
            )
        if not (self.seen & self.aside).any(axis=0).all():
            raise DataError("An output is missing in the last fifth of every record. Cut that off.")

    def trial(self, focus: Focus) -> float:
        """Descend a little, and give the error on the samples kept aside.

        The predictor goes first: its loss is the smoother, and is finite where a free run is not.
        """
        self._descend("prediction", _TRIAL_ROUNDS * _ROUND)
        return self.converge(focus, _TRIAL_ROUNDS)

    def converge(self, focus: Focus, rounds: int = _MOST_ROUNDS) -> float:
        """Descend while the error on the samples kept aside falls, and stay where it was least."""
        best, least, idle = self.point, self._judged(focus), 0
        damping: Scalar = FIRST_DAMPING
        for _ in range(rounds):
            end = self._descend(focus, _ROUND, damping)
            damping, error = end.damping, self._judged(focus)
            idle = 0 if error < least - _PROGRESS else idle + 1
            if error < least:
                best, least = self.point, error
            if end.status != Status.MAX_STEPS or idle == _PATIENCE:
                break
        self.point = best
        return least

    def finish(self, focus: Focus) -> None:
        """Take in the samples kept aside, and then fit K if the loss has not."""
        self.guarded = focus == "simulation" and not self.is_brittle()
        self._descend(focus, _ROUND, whole=True)
        if focus == "simulation":
            # The K of the earlier predictor may not suit the matrices as they are now.
            if self._error("simulation", self.seen) < self._error("prediction", self.seen):
                self.point = self.point._replace(theta=self.point.theta * self._dynamics)
            self._descend("prediction", 2 * _ROUND, whole=True, free=self._gain)

    def run(self, focus: Focus) -> Trajectory:
        return run_along(self.predictor, self.point.x0, self._chunks[focus, True])

    def is_brittle(self) -> bool:
        x0 = with_room(self.point.x0, self._stronger)
        return bool(self._stress.explodes(self.predictor, x0))

    @property
    def _stress(self) -> _Stress:
        return _Stress(self._stronger, np.asarray(self.guarded))

    def _judged(self, focus: Focus) -> float:
        brittle = focus == "simulation" and self.is_brittle()
        return self._error(focus, self.seen & self.aside) + _BRITTLE_PENALTY * brittle

    def _error(self, focus: Focus, scored: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            squares = np.where(scored, self.run(focus).errors, 0.0) ** 2
            variance = squares.sum(axis=0) / np.maximum(scored.sum(axis=0), 1) + NOISE_FLOOR
        return float(np.log(np.where(np.isnan(variance), np.inf, variance)).mean())

    def _descend(
        self,
        focus: Focus,
        steps: int,
        damping: Scalar = FIRST_DAMPING,
        *,
        whole: bool = False,
        free: np.ndarray | None = None,
    ) -> Minimum:
        """With `free`, only those parameters move, and the initial states stay."""
        prior = Prior.ridge(_RIDGE, self._gain | self._dynamics)
        objective = Objective(self._form, self._chunks[focus, whole], prior, self._stress, np.inf)
        moving = self._dynamics | (self._gain & (focus == "prediction")) if free is None else free
        limits = {"steps": steps, "tolerance": _TOLERANCE, "damping": damping}
        end = solve(objective, self.point, moving, free_x0=free is None, **limits)  # type: ignore[arg-type]
        self.point = end.point
        return end


def best_search(starts: Iterable[Start], records: list[Data], focus: Focus) -> Search:
    """A search on the records, from the best of some that have seen nothing that it keeps aside.

    Each start gets a short trial. One that turns brittle is tried again, guarded.
    """
    errors: dict[Search, float] = {}
    for start in starts:
        Search(start, records).check()
        for guarded in (False, True):
            trial = Search(start, list(map(head, records)), guarded=guarded)
            errors[trial] = trial.trial(focus)
            if focus == "prediction" or not trial.is_brittle():
                break
    best = min(errors, key=errors.__getitem__)
    best.converge(focus)
    search = Search(best.start, records, guarded=best.guarded)
    search.point = best.point
    return search
