"""Errors with a memory of their own: v(t) = F₁ v(t − 1) + … + Fₙ v(t − n) + e(t).

v is what a model's output misses y by, and what its gain K feeds back. No input drives the filter.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import namespace
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.linear import Matrices
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.recursion import Step, times

Filter = Float[Tensor, "lags ny ny"]


class FilteredPredictor(AbstractPredictor):
    """Any predictor, with the past errors after its own state, newest first."""

    inner: AbstractPredictor
    F: Filter

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        lags, ny, _ = self.F.shape
        x, past = jnp.split(state, [len(state) - lags * ny])
        known = Sample(sample.u, sample.p)
        v_hat = times(side_by_side(self.F), past[:, None])[:, 0]
        y_hat = self.inner.step(x, known)[1] + v_hat
        e = sample.innovation(y_hat)
        v = v_hat if e is None else v_hat + e
        x_next = self.inner.step(x, known._replace(e=v))[0]
        return jnp.concatenate([x_next, v, past[:-ny]]), y_hat

    def run(
        self, state: Float[Tensor, " nx"], samples: Sample, parallel: bool | None = False
    ) -> tuple[Float[Array, "time nx"], Float[Array, "time ny"]]:
        """A delay line is taken outside the filter, where it costs nothing."""
        if not isinstance(self.inner, DelayedPredictor):
            return super().run(state, samples, parallel)
        delays = self.inner.delays
        errors = len(self.F) * self.F.shape[1]
        own = len(state) - errors - sum(delays)
        x, line, past = jnp.split(state, [own, own + sum(delays)])
        outside = DelayedPredictor(FilteredPredictor(self.inner.inner, self.F), delays)
        states, y_hat = outside.run(jnp.concatenate([x, past, line]), samples, parallel)
        x, past, line = jnp.split(states, [own, own + errors], axis=1)
        return jnp.concatenate([x, line, past], axis=1), y_hat

    @property
    def is_linear(self) -> bool:
        return self.inner.is_linear

    def scan(self, step: Step, state: Array, samples: PyTree, parallel: bool | None) -> tuple:
        return self.inner.scan(step, state, samples, parallel)


def side_by_side(F: Filter) -> Float[Tensor, "ny columns"]:
    """[F₁ … Fₙ]."""
    return F.swapaxes(0, 1).reshape(F.shape[1], -1)


def companion(F: Filter) -> Float[Tensor, "columns columns"]:
    """What moves the past errors on by one sample."""
    lags, ny, _ = F.shape
    row = side_by_side(F)
    return namespace(row).concat([row, np.eye((lags - 1) * ny, lags * ny)])


def with_filter_states(m: Matrices, F: Filter) -> Matrices:
    """The same model in the state [x; past errors], where its errors are white."""
    xp = namespace(m, F)
    terms, nx, ny = m.K.shape
    added = len(F) * ny
    constant_term = np.eye(terms)[0, :, None, None]
    row = side_by_side(F)[None]
    of_errors = xp.pad(constant_term * companion(F)[None], [(0, 0), (0, 0), (nx, 0)])
    B, b = (xp.pad(M, [(0, 0), (0, added), (0, 0)]) for M in (m.B, m.b))
    return m._replace(
        A=xp.concat([xp.concat([m.A, m.K @ row], axis=2), of_errors], axis=1),
        B=B,
        C=xp.concat([m.C, constant_term * row], axis=2),
        K=xp.concat([m.K, constant_term * np.eye(added, ny)[None]], axis=1),
        b=b,
    )


def error_covariance(F: Filter, noise: Float[Array, "ny ny"], steps: int) -> Float[Array, "ny ny"]:
    """That of v, so many steps after it was zero. Unlike the limit, it exists for any filter."""
    transition = jnp.asarray(companion(F))
    drive = jnp.pad(noise, (0, len(transition) - len(noise)))

    def advance(_: int, P: Array) -> Array:
        return transition @ P @ transition.T + drive

    return lax.fori_loop(0, steps, advance, drive)[: len(noise), : len(noise)]
