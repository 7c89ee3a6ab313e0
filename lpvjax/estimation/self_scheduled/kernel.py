"""The derivatives of a self-scheduled predictor, by those of its parameters that are in use."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import namespace
from lpvjax.models.linear import block_roles, frozen, roles, selectors
from lpvjax.models.predictor import AbstractPredictor, Sample, Sensitivity, Vector
from lpvjax.models.scheduled import Network, ScheduledPredictor
from lpvjax.numerics.recursion import Step, times

_LEAST_COLUMNS = 64


class Restricted(AbstractPredictor):
    """Its θ is some `columns` of that of the `whole`. Which they are is a value, not a shape."""

    whole: ScheduledPredictor
    columns: Int[Tensor, " n"]

    is_probed: ClassVar[bool] = False

    @classmethod
    def to(cls, free: np.ndarray, whole: ScheduledPredictor, *, spare: bool = True) -> "Restricted":
        """With `spare` columns up to a power of two, or with all if that leaves out only a few."""
        if not spare:
            return cls(whole, np.flatnonzero(free))
        room = max(_LEAST_COLUMNS, 1 << int(free.sum() - 1).bit_length())
        return cls(
            whole, np.argsort(~free, kind="stable")[: room if 4 * room < 3 * len(free) else None]
        )

    @property
    def theta(self) -> Float[Tensor, " n"]:
        return self.whole.theta[self.columns]

    def at(self, theta: Float[Tensor, " n"]) -> Self:
        every = self.whole.theta
        if namespace(every, theta) is np:
            every[self.columns] = theta
        else:
            every = jnp.asarray(every).at[self.columns].set(theta)
        return dataclasses.replace(self, whole=self.whole.at(every))

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        return self.whole.step(state, sample)

    def scan(self, step: Step, state: Array, samples: PyTree, parallel: bool | None) -> tuple:
        return self.whole.scan(step, state, samples, parallel)

    def sensitivity(
        self, states: Float[Array, "time nx"], samples: Sample, W: Float[Array, "time ny ny"]
    ) -> Sensitivity:
        """A parameter acts as the bias of its own row does, times a term of μ and a signal.

        So a step is differentiated by the few biases alone, which is several times faster.
        """
        nx = states.shape[1]

        def advance(X: Array, sample: tuple) -> tuple[Array, Array]:
            by_state, by_bias, regressor = sample
            both = times(by_state, X) + by_bias * regressor[None]
            return both[:nx], both[nx:]

        def whiten(rows: Array) -> Array:
            return jnp.concatenate([rows[:, :nx], times(W, rows[:, nx:])], axis=1)

        by_state, by_bias, mu, signals = jax.vmap(_linearise, (None, 0, 0))(
            self.whole, states, samples
        )
        by_state = whiten(by_state)
        by_bias = whiten(by_bias)
        own_roles = jnp.asarray(_roles(self.whole))[:, self.columns]
        sizes = mu.shape[1], by_bias.shape[2], signals.shape[1]

        def recursion(columns: Int[Tensor, " columns"]) -> tuple[Step, PyTree]:
            term, row, signal = selectors(own_roles, sizes, columns)
            return advance, (by_state, by_bias @ row, (mu @ term) * (signals @ signal))

        return recursion


def _linearise(whole: ScheduledPredictor, state: Vector, sample: Sample) -> tuple[Array, ...]:
    """The derivatives of [the next state; ŷ] by the state and by the biases; μ; and the signals."""
    m = whole.linear.matrices
    net = whole.schedule
    one = jnp.ones(1)
    (_, ny, nx) = m.C.shape
    p = whole.scheduling(state, sample)
    mu = jnp.append(one, p)
    y_hat = whole.step_at(p, state, sample)[1]
    by_state = jax.jacfwd(lambda state: jnp.concatenate(whole.step(state, sample)))(state)

    K = frozen(m.K, mu) * ~jnp.isnan(sample.y)[None]
    by_output = jnp.concatenate([-K, jnp.eye(len(state) - nx, ny), jnp.eye(ny)])
    by_bias = [jnp.eye(len(state) + ny, nx), by_output]
    signals: list = [state[:nx], sample.u, sample.innovation(y_hat), one]
    if isinstance(net, Network):

        def step(own: Array) -> Array:
            return jnp.concatenate(whole.step_at(jnp.append(sample.p, own), state, sample))

        source = whole.source(state)
        by_p = jax.jacfwd(step)(p[len(sample.p) :])
        hidden = net.hidden(source, sample.u)
        by_bias += [times(by_p, net.output_weight) * (1 - hidden**2)[None], by_p]
        signals += [source.ravel(), sample.u, hidden]
    return by_state, jnp.concatenate(by_bias, axis=1), mu, jnp.concatenate(signals)


def _roles(whole: ScheduledPredictor) -> Int[np.ndarray, "3 n"]:
    """Where each parameter finds its term, its bias and its signal in those of `_linearise`."""
    m = whole.linear.matrices
    net = whole.schedule
    if not isinstance(net, Network):
        return roles(m)
    (_, nx, nu) = m.B.shape
    ny = m.C.shape[1]
    (width, inputs) = net.hidden_weight.shape
    functions = len(net.output_bias)
    hidden = nx + ny
    output = nx + ny + width
    one = nx + nu + ny
    shapes = (1, width, inputs), (1, width, 1), (1, functions, width), (1, functions, 1)
    firsts = (hidden, one + 1), (hidden, one), (output, one + 1 + inputs), (output, one)
    return np.concat([roles(m), block_roles(shapes, firsts)], axis=1)
