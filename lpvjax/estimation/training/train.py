"""`train`: any model, under any loss, with any optax optimizer."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from lpvjax import progress as bar
from lpvjax.data.checks import as_count, as_number, is_tracing
from lpvjax.data.record import Data
from lpvjax.devices import preferring_cpu
from lpvjax.errors import DataError, FitError, warn
from lpvjax.estimation.training.optimizer import Optimizer
from lpvjax.estimation.training.parameters import Frozen, Parameters
from lpvjax.estimation.training.subsequences import Subsequences
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.levenberg import Status

if TYPE_CHECKING:
    import optax

Model = TypeVar("Model")
Loss = Callable[[Model, PyTree], Array]

_SETTLED = 10  # how many losses in a row must agree
_BLOWN_UP = 10.0  # a last loss this many times the first one's size above it has diverged


@dataclasses.dataclass(frozen=True, eq=False)
class Training(Generic[Model]):
    """What `train` reached.

    Attributes:
        model: the model with the least loss that was met.
        loss: that loss.
        losses: every loss from the start's on: one a step, or with a `window` one an epoch.
        steps: the number of steps taken.
        status: how it ended. `FAILED` is a run that diverged or gained nothing.

    Example:
        >>> result = lpv.train(np.zeros(1), lambda gain, y: ((gain - y) ** 2).sum(), 3.0)
        >>> result.losses[0].item(), round(result.loss, 6), result.status.name
        (9.0, 0.0, 'CONVERGED')
    """

    model: Model = dataclasses.field(repr=False)
    loss: float
    losses: Float[np.ndarray, " visits"] = dataclasses.field(repr=False)
    steps: int
    status: Status


def train(
    model: Model,
    loss: Loss[Model],
    data: PyTree,
    *,
    optimizer: "optax.GradientTransformation | optax.MultiSteps | None" = None,
    max_steps: int = 500,
    tolerance: float = 1e-9,
    frozen: Frozen = None,
    window: int | None = None,
    batch: int = 32,
    seed: int = 0,
    progress: bool | None = None,
) -> Training[Model]:
    """Lower `loss(model, data)` by moving the floating-point arrays of an equinox model or a tree.

    An lpvjax model's covariances, `p_range`, `p_limits` and `rest_output` are not parameters.
    A run that diverges warns, has the status `FAILED`, and still gives the best model it met.

    Args:
        model: where to start.
        loss: a function of the model and the data that gives one number. JAX must trace it.
        data: whatever `loss` takes.
        optimizer: one of optax's, with its line search or wrappers such as `MultiSteps` and
            `lookahead`; not one that needs a gradient for each example, as `dpsgd` does. The
            default is L-BFGS, or with a `window` Adam at a rate of 1e-3.
        max_steps: the most steps to take.
        tolerance: stop when ten losses in a row agree to this share. With 0, take every step.
            Steps that only gather gradients do not count.
        frozen: what is held: a function that picks parts, as `lambda m: (m.D, m.K)`, or a tree
            like the model that is true at each held entry.
        window: with this, a step takes the mean loss of subsequences of that many samples from
            `data`, which is then a `Data` or a list of them. Once an epoch, the model is judged on
            subsequences that cover all the data.
        batch: the number of subsequences in a step.
        seed: for drawing them.
        progress: whether to show a bar. By default a long fit does, on a terminal.

    Returns:
        The best model met, and the course of the loss.

    Raises:
        DataError: if an option is unusable, nothing is left to train, or the call is traced.
        FitError: if the loss is not finite at the start.

    Example:
        >>> result = lpv.train(np.zeros(1), lambda gain, y: ((gain - y) ** 2).sum(), 3.0)
        >>> print(result.model.round(6))
        [3.]
    """
    import optax  # slow to import, and needed nowhere else

    if is_tracing(model, data):
        raise DataError("train watches the loss as it goes and cannot be traced.")
    if not callable(loss):
        raise DataError("train takes a model, then a function loss(model, data), then the data.")
    if optimizer is None:
        optimizer = optax.lbfgs() if window is None else optax.adam(1e-3)
    max_steps = as_count("max_steps", max_steps, least=0)
    tolerance = float(as_number("tolerance", tolerance))
    parameters = Parameters(model, frozen)
    descent = _Descent(parameters, loss, Optimizer(optimizer, parameters.start))
    if window is None:
        visits = descent.on_all(_on_device(data), max_steps)
    else:
        stretches = Subsequences(data, as_count("window", window, least=1))
        rng = np.random.default_rng(as_count("seed", seed, least=0))
        descent = dataclasses.replace(descent, loss=eqx.Partial(_mean_loss, loss))
        visits = descent.on_batches(stretches, rng, as_count("batch", batch, least=1), max_steps)

    is_sequential = isinstance(model, AbstractStateSpace) and not model._predictor.is_linear
    with preferring_cpu(is_sequential), bar.shown("train", max_steps, progress):
        result = _best_of(visits, tolerance)
    if doubt := _doubt(result):
        warn(doubt)
        result = dataclasses.replace(result, status=Status.FAILED)
    return dataclasses.replace(result, model=descent.parameters.filled(result.model))


# The steps taken so far, the parameters' values, and the loss there.
Visit = tuple[int, PyTree, float]


class _Descent(eqx.Module):
    parameters: Parameters
    loss: Loss
    optimizer: Optimizer

    def on_all(self, data: PyTree, max_steps: int) -> Iterator[Visit]:
        values, state = self._start()
        for steps in range(max_steps + 1):
            value, moved, state = self._step(values, state, data)
            yield steps, values, float(value)
            values = moved

    def on_batches(
        self, stretches: Subsequences, rng: np.random.Generator, batch: int, max_steps: int
    ) -> Iterator[Visit]:
        """Losses of different batches cannot be compared, so these are on all the data."""
        values, state = self._start()
        everything = _on_device(stretches.covering())
        epoch = math.ceil(len(everything.y) / batch)
        for steps in itertools.count():
            if steps % epoch == 0 or steps == max_steps:
                yield steps, values, float(self._value(values, everything))
            if steps == max_steps:
                return
            _, values, state = self._step(values, state, stretches.drawn(rng, batch))

    def _start(self) -> tuple[PyTree, PyTree]:
        values = self.parameters.start
        # A weakly typed number in the first state would have the step compiled twice.
        return values, _on_device(self.optimizer.init(values))

    @eqx.filter_jit
    def _value(self, values: PyTree, data: PyTree) -> Float[Array, ""]:
        value = _one_number(self.loss(self.parameters.filled(values), data))
        # A loss can stay finite where a parameter is not, through a clip or a tanh.
        return jnp.where(jnp.isfinite(ravel_pytree(values)[0]).all(), value, jnp.nan)

    @eqx.filter_jit
    def _step(self, values: PyTree, state: PyTree, data: PyTree) -> tuple[Array, PyTree, PyTree]:
        def objective(values: PyTree) -> Array:
            return self._value(values, data)

        value, grad = jax.value_and_grad(objective)(values)
        return value, *self.optimizer.step(values, state, value, grad, objective)


def _best_of(visits: Iterator[Visit], tolerance: float) -> Training:
    """Follow a descent until it settles, diverges or ends. The `model` is the bare values."""
    steps, best, least = next(visits)
    if not math.isfinite(least):
        raise FitError(
            f"The loss is {least} at the start. Begin from a stable model, and leave missing "
            "samples (NaN) out of the loss."
        )
    losses, status = [least], Status.MAX_STEPS
    changed, period = 0, 1  # an optimizer that gathers gradients moves only once in a period
    for steps, values, loss in visits:
        if loss != losses[-1]:
            changed, period = len(losses), len(losses) - changed
        losses.append(loss)
        bar.stage(f"loss {loss:.4g}", steps)
        if not math.isfinite(loss):
            break
        if loss < least:
            best, least = values, loss
        # Until the first gain, a flat loss may be a learning rate that is still warming up.
        recent = losses[-_SETTLED * period :]
        under_way = len(losses) > len(recent) and least < losses[0]
        if tolerance and under_way and max(recent) - least <= tolerance * abs(least):
            status = Status.CONVERGED
            break
    return Training(best, least, np.array(losses), steps, status)


def _doubt(result: Training) -> str | None:
    first, last = result.losses[[0, -1]]
    if not math.isfinite(last) or last > first + _BLOWN_UP * abs(first):
        return (
            f"Training diverged: the loss is {last:.4g} after {result.steps} steps. The best model "
            f"met is returned, with a loss of {result.loss:.4g}. Lower the learning rate, or look "
            "for a gradient that is not finite, such as that of a norm at zero."
        )
    if result.steps and result.loss == first:
        return (
            f"None of {result.steps} steps lowered the loss, so the start is returned. It is a "
            "minimum already, the learning rate is too high, the loss has no gradient there, or "
            "the optimizer gathers gradients for longer."
        )
    return None


def _mean_loss(loss: Loss, model: PyTree, batch: Data) -> Float[Array, ""]:
    return jax.vmap(lambda part: _one_number(loss(model, part)))(batch).mean()


def _one_number(value: Array) -> Float[Array, ""]:
    if not eqx.is_inexact_array(value) or value.shape:
        raise DataError(f"The loss must be one floating-point number, not {value!r}.")
    return value


def _on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.asarray(a, a.dtype) if eqx.is_array(a) else a, tree)
