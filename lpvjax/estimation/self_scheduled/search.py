"""The stages of a self-scheduled fit from one start, judged on held-out samples."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvjax import progress as bar
from lpvjax.data.record import Data
from lpvjax.data.scaling import inverse
from lpvjax.errors import DataError
from lpvjax.estimation.pem.chunks import chunked
from lpvjax.estimation.self_scheduled.loop_descent import (
    Guess,
    Task,
    descend,
    flattened,
    is_brittle,
    trace,
    variances,
)
from lpvjax.estimation.self_scheduled.starts import Start
from lpvjax.models.loop import Trace
from lpvjax.numerics.levenberg import FIRST_DAMPING, Status

_HELD_OUT = 0.2
_ROUND = 10  # steps between two looks at the held-out samples
_TRIAL_ROUNDS, _MOST_ROUNDS, _PATIENCE = 2, 30, 3
_PROGRESS = 0.004  # the least fall in the log of the held-out variance that renews the patience

# A nonlinear model can buy its last few percent of fit with dynamics that explode just outside the
# data. One that does so on a stronger input must halve the held-out RMSE to be preferred.
_BRITTLE_PENALTY = np.log(4.0)


class Search:
    """A guess on its way down, with the records in the scaled units of its start.

    A `guarded` search takes no step to a brittle model.
    """

    def __init__(self, start: Start, records: list[Data], *, guarded: bool = False) -> None:
        self._guarded = guarded
        self.start, self.guess = start, start.scaled()
        u, p, y = start.frame.u, start.measured_scale, start.frame.y
        signals = [(p.apply(r.p), u.apply(r.u), y.apply(r.y)) for r in records]
        self._chunks = chunked(signals, parallel=False, spare=False)._replace(count=None)
        self._seen = self._chunks.seen > 0

        length = self._seen.shape[1]
        share = [np.arange(len(r) + -len(r) % length) / len(r) for r in records]
        elapsed = np.concat(share).reshape(-1, length)
        self._recorded, self._late = elapsed < 1, elapsed >= 1 - _HELD_OUT
        self._training = self._seen & ~self._late[..., None]
        self._held_out = self._seen & self._late[..., None]

        # A scheduled K would triple its parameters for a gain that rarely shows.
        self._gain = self._marked(np.arange(len(self.guess.loop.matrices.K)) == 0)
        self._dynamics = ~self._marked(np.array([True]))
        if (known := self._training.sum()) < 2 * self._dynamics.sum():
            raise DataError(
                f"{known} training outputs are too few for {self._dynamics.sum()} parameters. "
                "Use a longer record, or lower nx, functions or width."
            )
        if not self._held_out.any(axis=(0, 1)).all():
            raise DataError("An output is missing in the last fifth of every record. Cut that off.")

    @property
    def held_out(self) -> np.ndarray:
        """Which samples of the joined records are held out."""
        return self._late[self._recorded]

    def trial(self, focus: str) -> float:
        """Descend a little, and give the held-out error.

        The predictor goes first: its loss is the smoother, and is finite where a free run is not.
        """
        self._descend("prediction", self._training, _TRIAL_ROUNDS * _ROUND)
        return self.converge(focus, _TRIAL_ROUNDS)

    def converge(self, focus: str, rounds: int = _MOST_ROUNDS) -> float:
        """Descend while the held-out error falls, and stay where it was least."""
        best, least = self.guess, self._judged(focus)
        damping, idle = FIRST_DAMPING, 0
        for _ in range(rounds):
            damping, status = self._descend(focus, self._training, _ROUND, damping)
            error = self._judged(focus)
            idle = 0 if error < least - _PROGRESS else idle + 1
            if error < least:
                best, least = self.guess, error
            if status != Status.MAX_STEPS or idle == _PATIENCE:
                break
        self.guess = best
        return least

    def finish(self, focus: str) -> None:
        """Take in the held-out samples, and then fit K if the loss has not."""
        self._guarded = focus == "simulation" and not self.is_brittle()
        self._descend(focus, self._seen, _ROUND)
        if focus == "simulation":
            # The K of the earlier predictor may not suit the matrices as they are now.
            if self._error("simulation", self._seen) < self._error("prediction", self._seen):
                self.guess = eqx.tree_at(_gain, self.guess, replace_fn=jnp.zeros_like)
            self._descend("prediction", self._seen, 2 * _ROUND, free=self._gain)

    def run(self, focus: str) -> Trace:
        """The run along the joined records, in the user's units."""
        run = trace(self.guess, self._task(focus, self._seen))
        scales = self.start.state_scale, self.start.frame.p, self.start.frame.y
        parts = zip(scales, jax.device_get(run), strict=True)
        with np.errstate(all="ignore"):
            return Trace(*(inverse(scale).apply(part[self._recorded]) for scale, part in parts))

    def is_brittle(self) -> bool:
        return bool(is_brittle(self.guess, self._task("simulation", self._seen)))

    def _judged(self, focus: str) -> float:
        brittle = focus == "simulation" and self.is_brittle()
        return self._error(focus, self._held_out) + _BRITTLE_PENALTY * brittle

    def _task(self, focus: str, scored: np.ndarray) -> Task:
        return Task(self._chunks, self._seen & (focus == "prediction"), scored)

    def _error(self, focus: str, scored: np.ndarray) -> float:
        task = self._task(focus, scored)
        return float(np.log(variances(trace(self.guess, task), task)).mean())

    def _descend(
        self,
        focus: str,
        scored: np.ndarray,
        steps: int,
        damping: float = FIRST_DAMPING,
        free: np.ndarray | None = None,
    ) -> tuple[float, int]:
        if free is None:
            free = self._dynamics | (self._gain & (focus == "prediction"))
        options = {"free": free, "steps": steps, "damping": damping, "guarded": self._guarded}
        # As arrays, the options change without a new compilation.
        options = jax.tree.map(np.asarray, options)
        self.guess, minimum = descend(self.guess, self._task(focus, scored), **options)
        bar.tick()
        return float(minimum.damping), int(minimum.status)

    def _marked(self, terms: np.ndarray) -> np.ndarray:
        """Which parameters belong to these terms of K."""
        theta, rebuilt = flattened(self.guess)
        blank = rebuilt(0 * theta)
        marked = eqx.tree_at(_gain, blank, _gain(blank) + terms[:, None, None])
        return np.asarray(flattened(marked)[0]) > 0


def best_search(starts: Iterable[Start], records: list[Data], focus: str) -> Search:
    """The most promising of short trials. A start that turns brittle is tried again, guarded."""
    errors: dict[Search, float] = {}
    for start in starts:
        for guarded in (False, True):
            search = Search(start, records, guarded=guarded)
            errors[search] = search.trial(focus)
            if focus == "prediction" or not search.is_brittle():
                break
    return min(errors, key=errors.__getitem__)


def _gain(guess: Guess) -> jax.Array:
    return guess.loop.matrices.K
