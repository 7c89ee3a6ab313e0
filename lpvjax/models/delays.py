"""Dead time on the inputs, and scheduling on past p: shifts of the signals ahead of a model."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import Signal, as_count, namespace
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector

Counts = int | Sequence[int]

# For each record, the input at which it rested before it began, if it did.
Rests = Sequence[np.ndarray | None]


class Delays(NamedTuple):
    """The dead time of each input, and the lags at which p acts, in samples."""

    input_delay: tuple[int, ...]
    p_lags: tuple[int, ...] = (0,)

    @classmethod
    def from_options(cls, input_delay: Counts | None, p_lags: Counts | None, nu: int) -> "Delays":
        """One delay stands for every input, and one lag for all lags up to it."""
        delays = _counts("An input's delay", 0 if input_delay is None else input_delay)
        if not np.iterable(input_delay):
            if not nu and delays[0]:
                raise DataError("There is no input to delay.")
            delays *= nu
        if len(delays) != nu:
            raise DataError(f"There are {len(delays)} delays for {nu} inputs. Give one an input.")
        lags = _counts("A lag of p", 0 if p_lags is None else p_lags)
        lags = lags if np.iterable(p_lags) else tuple(range(lags[0] + 1))
        if not lags or sorted(set(lags)) != list(lags):
            raise DataError(f"p_lags must be one or more lags in increasing order, not {lags}.")
        return cls(delays, lags)

    @property
    def longest(self) -> int:
        return max(self.input_delay + self.p_lags)

    def p_names(self, names: Sequence[str]) -> list[str]:
        """Those of the signals that `lagged` gives."""
        return [name + f"[-{lag}]" * bool(lag) for lag in self.p_lags for name in names]

    def at_lags(self, p: Signal) -> Signal:
        """p at each lag, side by side. Before its first sample it is taken to have stood still."""
        if self.p_lags == (0,):
            return p
        time = np.arange(len(p))
        return namespace(p).concat([p[np.maximum(time - lag, 0)] for lag in self.p_lags], axis=1)

    def lost(self, rest: np.ndarray | None) -> int:
        """How many samples of a record have causes before it that are not known."""
        return self.longest if rest is None else 0

    def align(self, records: Sequence[Data], rests: Rests) -> list[tuple[Data, Any]]:
        """The records for a model without delays, each with its rest. Short ones are left out."""

        def shift(r: Data, rest: np.ndarray | None) -> Data:
            xp = namespace(r, rest)
            before = np.zeros(r.nu) if rest is None else rest
            u = xp.concat([xp.tile(before, (self.longest, 1)), r.u])
            time = np.arange(self.lost(rest), len(r))
            u = u[time[:, None] + self.longest - np.array(self.input_delay, int), np.arange(r.nu)]
            p = self.at_lags(r.p)[time]
            names = self.p_names(r.p_names)
            return r[self.lost(rest) :].with_signals(u=u, p=p, p_names=names)

        pairs = [
            (r, rest) for r, rest in zip(records, rests, strict=True) if len(r) > self.lost(rest)
        ]
        if not pairs:
            raise DataError(f"No record has more than the delay's {self.longest} samples in a row.")
        return [(shift(r, rest), rest) for r, rest in pairs] if self.longest else pairs


def _counts(name: str, values: Any) -> tuple[int, ...]:
    each: Iterable = values if np.iterable(values) and not isinstance(values, str) else [values]
    return tuple(as_count(name, value, least=0) for value in each)


def _gathers(delays: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Where the next delay line and the inputs that act now are in [line; u].

    The line has each input's past in turn, oldest first.
    """
    ends = np.cumsum(delays, dtype=int)
    queues = [
        np.r_[end - d : end, sum(delays) + j]
        for j, (d, end) in enumerate(zip(delays, ends, strict=True))
    ]
    return np.concat([queue[1:] for queue in queues]), np.array([queue[0] for queue in queues])


def with_delay_states(m: Matrices, delays: tuple[int, ...]) -> Matrices:
    """The same model in the state [x; line], where it has no delay."""
    xp = namespace(m)
    (terms, nx, nu) = m.B.shape
    n = sum(delays)
    moves, acts = (np.eye(n + nu)[places] for places in _gathers(delays))
    line = np.eye(terms)[0, :, None, None] * np.pad(moves, [(0, 0), (nx, 0)])[None]
    AB = xp.concat([xp.concat([m.A, m.B @ acts], axis=2), line], axis=1)
    CD = xp.concat([m.C, m.D @ acts], axis=2)
    K, b = (xp.pad(M, [(0, 0), (0, n), (0, 0)]) for M in (m.K, m.b))
    (A, B), (C, D) = (xp.split(M, [nx + n], axis=2) for M in (AB, CD))
    return Matrices(A, B, C, D, K, b, m.d)


class DelayedPredictor(AbstractPredictor):
    """Any predictor behind a delay line, which follows its own state."""

    inner: AbstractPredictor
    delays: tuple[int, ...] = eqx.field(static=True)

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        line = jnp.append(self._parts(state)[1], sample.u)[_gathers(self.delays)[0]]
        x, y_hat = self.inner.step(*self.without_line(state, sample))
        return jnp.append(x, line), y_hat

    def without_line(self, state: Vector, sample: Sample) -> tuple[Vector, Sample]:
        """What the inner predictor takes at this step."""
        x, line = self._parts(state)
        return x, sample._replace(u=jnp.append(line, sample.u)[_gathers(self.delays)[1]])

    def run(
        self, state: Float[Tensor, " nx"], samples: Sample, parallel: bool | None = False
    ) -> tuple[Float[Array, "time nx"], Float[Array, "time ny"]]:
        """The inputs are shifted all at once, so a delay costs nothing."""
        inputs = self._since_the_oldest(state, samples.u)
        time = jnp.arange(len(samples.u))
        x = self._parts(jnp.asarray(state))[0]
        states, y_hat = self.inner.run(
            x, samples._replace(u=self.acting(state, samples.u)), parallel
        )
        lines = (
            u[time[:, None] + jnp.arange(d)[None]] for u, d in zip(inputs, self.delays, strict=True)
        )
        return jnp.concatenate([states, *lines], axis=1), y_hat

    def acting(self, state: Tensor, u: Tensor) -> Float[Array, "time nu"]:
        """The inputs as the inner predictor gets them, along a run from this state."""
        return jnp.stack([signal[: len(u)] for signal in self._since_the_oldest(state, u)], axis=1)

    def _since_the_oldest(self, state: Tensor, u: Tensor) -> list[Array]:
        """Each input, after the values of it that are on their way."""
        pasts = jnp.split(self._parts(jnp.asarray(state))[1], np.cumsum(self.delays)[:-1])
        return [jnp.append(past, signal) for past, signal in zip(pasts, u.T, strict=True)]

    def state_prior(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> tuple[Vector, Array, Array]:
        """Before the record, each input wandered from its first value as it does after it."""
        u = jnp.asarray(samples.u)
        strides = jnp.sqrt(jnp.sum(jnp.diff(u, axis=0) ** 2, axis=0) / len(u) + 1e-300)
        walks = [stride * jnp.tri(d).T for stride, d in zip(strides, self.delays, strict=True) if d]
        x, root, believed = self.inner.state_prior(self._parts(rest)[0], samples, variance, moment)
        centre = jnp.append(x, jnp.repeat(u[0], np.array(self.delays)))
        root = jax.scipy.linalg.block_diag(root, *walks)
        return centre, root, jnp.append(believed, jnp.ones(sum(self.delays), dtype=bool))

    def initial_state(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> Vector:
        if not isinstance(self.inner, LinearPredictor):
            return super().initial_state(rest, samples, variance, moment)
        centre, root, believed = self.state_prior(rest, samples, variance, moment)

        def residuals(z: Array) -> Array:
            return jnp.append(self.errors(centre + root @ z, samples, variance), believed * z)

        J = jax.jacfwd(residuals)(0 * centre)
        r = residuals(0 * centre)
        return centre - root @ jnp.linalg.lstsq(J, r, rcond=1e-13)[0]

    def _parts(self, state: Vector) -> list[Array]:
        return jnp.split(state, [len(state) - sum(self.delays)])


def behind_delays(predictor: AbstractPredictor, delays: tuple[int, ...]) -> AbstractPredictor:
    return DelayedPredictor(predictor, delays) if any(delays) else predictor


def held_back(u: Signal, delays: tuple[int, ...]) -> Signal:
    """The inputs as they act, if they stood still before the first sample."""
    earlier = np.maximum(np.arange(len(u))[:, None] - np.array(delays, int)[None], 0)
    return namespace(u).take_along_axis(u, earlier, axis=0) if any(delays) else u
