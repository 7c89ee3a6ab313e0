"""The predictor of a model that computes its own p, and the network that learns one."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from lpvjax.core.annotations import ArrayLike, Tensor
from lpvjax.core.checks import as_real
from lpvjax.core.errors import DataError
from lpvjax.data.scaling import Scale
from lpvjax.models.base import as_parameter
from lpvjax.models.linear import LinearPredictor
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.recursion import Step, linear_scan, times


class Network(eqx.Module):
    """p = output_weight tanh(hidden_weight [source; u] + hidden_bias) + output_bias.

    p is bounded, so far from the training data the model's matrices stay bounded too.
    """

    hidden_weight: Float[Array, "width inputs"]
    hidden_bias: Float[Array, " width"]
    output_weight: Float[Array, "functions width"]
    output_bias: Float[Array, " functions"]

    def __init__(
        self,
        *,
        hidden_weight: ArrayLike,
        hidden_bias: ArrayLike,
        output_weight: ArrayLike,
        output_bias: ArrayLike,
    ) -> None:
        shape = as_real("hidden_weight", hidden_weight).shape
        if len(shape) != 2:
            raise DataError(f"hidden_weight has shape {shape}, not (width, inputs).")
        functions = as_real("output_bias", output_bias).size
        self.hidden_weight = as_parameter("hidden_weight", hidden_weight, shape)
        self.hidden_bias = as_parameter("hidden_bias", hidden_bias, shape[:1])
        self.output_weight = as_parameter("output_weight", output_weight, (functions, shape[0]))
        self.output_bias = as_parameter("output_bias", output_bias, (functions,))

    def __call__(self, source: Array, u: Float[Array, " nu"]) -> Float[Array, " functions"]:
        return times(self.output_weight, self.hidden(source, u)[:, None])[:, 0] + self.output_bias

    def hidden(self, source: Array, u: Float[Array, " nu"]) -> Float[Array, " width"]:
        inputs = jnp.concatenate([source.ravel(), u])
        return jnp.tanh(times(self.hidden_weight, inputs[:, None])[:, 0] + self.hidden_bias)

    def scaled(self, inputs: Scale, outputs: Scale) -> "Network":
        """The network that acts on scaled values as this one does on raw ones."""
        return Network(
            hidden_weight=self.hidden_weight * inputs.size[None],
            hidden_bias=self.hidden_bias + self.hidden_weight @ inputs.centre,
            output_weight=self.output_weight / outputs.size[:, None],
            output_bias=(self.output_bias - outputs.centre) / outputs.size,
        )


Schedule = Callable[[Array, Array], ArrayLike]


def evaluate_schedule(schedule: Schedule, source: Tensor, u: Tensor) -> Float[Array, " functions"]:
    """The schedule's value as a vector, whether it gives a number, a list or an array."""
    return jnp.ravel(jnp.asarray(schedule(jnp.asarray(source), jnp.asarray(u)), dtype=float))


class ScheduledPredictor(AbstractPredictor):
    """A linear one closed through a schedule. The state is x, then `lags` outputs, newest first."""

    linear: LinearPredictor
    schedule: Schedule
    lags: int = eqx.field(static=True)
    p_limits: Float[Tensor, "2 signals"] | None = None

    is_probed: ClassVar[bool] = False

    @property
    def states(self) -> int:
        _, ny, nx = self.linear.matrices.C.shape
        return nx + self.lags * ny

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        return self.step_at(self.scheduling(state, sample), state, sample)

    def step_at(self, p: Vector, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        x, past = self._parts(state)
        p = p if self.p_limits is None else jnp.clip(p, *self.p_limits)
        x, y_hat = self.linear.step(x, sample._replace(p=p))
        return jnp.concatenate([x, y_hat, past.ravel()])[: len(state)], y_hat

    def scheduling(self, state: Vector, sample: Sample) -> Vector:
        return jnp.append(sample.p, evaluate_schedule(self.schedule, self.source(state), sample.u))

    def source(self, state: Vector) -> Array:
        """What the schedule reads, beside u."""
        x, past = self._parts(state)
        return past if self.lags else x

    def scan(self, step: Step, state: Array, samples: PyTree, parallel: bool | None) -> tuple:
        """A network's step is elementwise, as that of a loop must be to run as one kernel."""
        if isinstance(self.schedule, Network):
            return linear_scan(step, state, samples, parallel=False)
        return super().scan(step, state, samples, parallel)

    def split(self) -> tuple[Self, Self]:
        """A schedule of the user's own is not fitted."""
        fitted = ScheduledPredictor(True, isinstance(self.schedule, Network), self.lags, False)  # type: ignore[arg-type]
        return eqx.partition(self, fitted)

    def state_prior(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> tuple[Vector, Array, Array]:
        """The outputs before a record are as near its first one as the later ones are."""
        x, past = self._parts(rest)
        centre, root, believed = super().state_prior(x, samples, variance, moment)
        y = jnp.asarray(samples.y)
        seen = ~jnp.isnan(y)
        y = jnp.nan_to_num(y)
        first = jnp.take_along_axis(y, seen.argmax(axis=0)[None], axis=0)
        spread = jnp.sqrt(jnp.mean(seen * (y - first) ** 2, axis=0) + variance)
        return (
            jnp.append(centre, jnp.where(seen.any(axis=0)[None], first, past)),
            jax.scipy.linalg.block_diag(root, jnp.diag(jnp.tile(spread, self.lags))),
            jnp.append(believed, jnp.ones(past.size, dtype=bool)),
        )

    def _parts(self, state: Vector) -> tuple[Vector, Float[Array, "lags ny"]]:
        _, ny, nx = self.linear.matrices.C.shape
        return state[:nx], state[nx:].reshape(self.lags, ny)
