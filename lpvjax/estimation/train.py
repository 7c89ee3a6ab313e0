"""`train`: any model, under any loss, with any optax optimizer."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from lpvjax.core import progress as bar
from lpvjax.core.annotations import ArrayLike, Tensor
from lpvjax.core.checks import as_count, as_number, is_tracing
from lpvjax.core.devices import preferring_cpu
from lpvjax.core.errors import DataError, FitError, warn
from lpvjax.data.record import Data, as_records, split_at_gaps
from lpvjax.models.base import Recorded
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.levenberg import Status

# What an optimizer raises when it is given other trees or arguments than it was written for.
_MISMATCH = (AssertionError, AttributeError, LookupError, TypeError, ValueError)


class Optimizer(eqx.Module):
    """`lookahead` keeps a second, slow copy of the values. Here that is part of its state."""

    transformation: Any
    looks_ahead: bool

    def __init__(self, optimizer: Any, values: PyTree) -> None:
        import optax

        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        if not isinstance(optimizer, optax.GradientTransformation):
            raise DataError(f"optimizer must be one such as optax.adam(1e-3), not {optimizer!r}.")
        self.transformation = optax.with_extra_args_support(optimizer)
        self.looks_ahead = False
        with contextlib.suppress(*_MISMATCH):  # it has masks or labels for the model's own tree
            state = eqx.filter_eval_shape(optimizer.init, optax.LookaheadParams(values, values))
            self.looks_ahead = _holds(state, optax.LookaheadState)

    def init(self, values: PyTree) -> PyTree:
        import optax

        slow = values if self.looks_ahead else None
        try:
            state = self.transformation.init(self._pair(values, slow))
        except _MISMATCH as error:
            raise _refusal(error) from error
        if _holds(state, optax.contrib.DifferentiallyPrivateAggregateState):
            raise DataError("This optimizer needs a gradient for each example; train has only one.")
        return state, slow

    def step(
        self, values: PyTree, state: PyTree, loss: Array, grad: PyTree, objective: Callable
    ) -> tuple[PyTree, PyTree]:
        """The next values and state."""
        import optax

        inner, slow = state
        paired = self._pair(values, slow)
        errors = []
        # A line search or a Polyak step takes the first, Sophia the second and SAM the third. They
        # do not say so, and some refuse what they do not use.
        for extras in (
            {"value": loss, "grad": grad, "value_fn": objective},
            {"value": loss, "obj_fn": objective},
            {"grad_fn": lambda values, _: jax.grad(objective)(values)},
        ):
            try:
                updates, after = self.transformation.update(grad, inner, paired, **extras)
                moved = optax.apply_updates(paired, updates)
            except _MISMATCH as error:
                errors.append(error)
                continue
            return (moved.fast, (after, moved.slow)) if self.looks_ahead else (moved, (after, None))
        raise _refusal(errors[0]) from errors[0]

    def _pair(self, values: PyTree, slow: PyTree) -> PyTree:
        import optax

        return optax.LookaheadParams(values, slow) if self.looks_ahead else values


def _holds(state: PyTree, kind: type) -> bool:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def _refusal(error: Exception) -> DataError:
    return DataError(
        "train cannot drive this optimizer. It offers the gradient, the loss and the loss "
        "function. A lookahead must be the outermost wrapper, and cannot hold what needs the loss, "
        f"such as a line search. optax says: {error}"
    )


# A function that picks parts of a model, or a tree like the model that is true at each held entry.
Frozen: TypeAlias = Callable[[PyTree], PyTree] | PyTree | None


class Trainable(eqx.Module):
    """A model and the entries of it that are `free`. An array with none of them is `None` there."""

    model: PyTree
    free: PyTree

    def __init__(self, model: PyTree, frozen: Frozen) -> None:
        held = _mask(model, frozen)
        self.model = model
        self.free = jax.tree.map(_free_entries, model, held, _statistics(model))
        if not jax.tree.leaves(self.free):
            raise DataError(
                "The model has nothing to train. Parameters are the floating-point arrays that "
                "are not frozen: write jnp.array(1.0) for a single number."
            )

    @property
    def start(self) -> PyTree:
        """The arrays that the optimizer sees, in the shape of the model. Held entries are zero."""
        return jax.tree.map(
            lambda leaf, free: None if free is None else jnp.where(free, np.asarray(leaf), 0),
            self.model,
            self.free,
        )

    def fill(self, values: PyTree) -> PyTree:
        """The model with these values, which cannot reach a held entry whatever they are."""
        return jax.tree.map(
            lambda leaf, free, value: leaf if free is None else jnp.where(free, value, leaf),
            self.model,
            self.free,
            values,
        )


def _mask(model: PyTree, frozen: Frozen) -> PyTree:
    """`frozen` as a tree like the model, which is true where an entry is held."""
    nothing = jax.tree.map(lambda _: False, model)
    if frozen is None:
        return nothing
    ours = jax.tree.structure(model)
    theirs = jax.tree.structure(frozen)
    is_function = callable(frozen) and type(frozen) is not type(model)
    if not is_function and ours == theirs:  # type: ignore[operator]
        return frozen
    try:
        return eqx.tree_at(frozen, nothing, replace_fn=lambda n: jax.tree.map(lambda _: True, n))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            "frozen must pick whole parts of the model, as lambda m: (m.D, m.K) does, or be a "
            f"copy of the model with boolean arrays ({error})."
        ) from error


def _statistics(tree: PyTree) -> PyTree:
    """True at the leaves that describe the data of an lpvjax model, however deep that lies."""

    def is_recorded(node: object) -> bool:
        return isinstance(node, Recorded)

    def within(node: object) -> PyTree:
        return jax.tree.map(lambda _: is_recorded(node), node)

    return jax.tree.map(within, tree, is_leaf=is_recorded)


def _free_entries(leaf: Tensor, held: ArrayLike, is_statistic: bool) -> np.ndarray | None:
    if is_statistic or not eqx.is_inexact_array(leaf):
        return None
    held = np.asarray(held)
    if held.dtype != bool or held.shape not in ((), leaf.shape):
        raise DataError(
            f"frozen has {held.dtype} values shaped {held.shape} for an array shaped "
            f"{leaf.shape}. It needs one boolean, or one for each entry."
        )
    free = ~np.broadcast_to(held, leaf.shape)
    return np.asarray(free) if free.any() else None


class Subsequences:
    """The stretches of `window` samples that lie within one record and cross no gap.

    A batch is one `Data` whose signals have a leading axis, ready for `vmap`.
    """

    def __init__(self, data: Data | Sequence[Data], window: int) -> None:
        parts = [part for record in as_records(data) for part in split_at_gaps(record)]
        longest = max(map(len, parts), default=0)
        if longest < window:
            raise DataError(
                f"window = {window}, but the longest stretch without a gap has {longest} samples."
            )
        parts = [part for part in parts if len(part) >= window]
        signals = {name: np.concat([getattr(part, name) for part in parts]) for name in "upy"}
        self._joined = parts[0].with_signals(**signals)
        self._window = window
        ends = np.cumsum([len(part) for part in parts])
        self._starts = [
            np.arange(end - len(part), end - window + 1)
            for part, end in zip(parts, ends, strict=True)
        ]
        self._all_starts = np.concat(self._starts)

    def draw(self, rng: np.random.Generator, count: int) -> Data:
        """A batch at random."""
        return self._at(rng.choice(self._all_starts, count))

    def covering(self) -> Data:
        """The fewest that leave no sample out."""
        tiles = [np.union1d(starts[:: self._window], starts[-1:]) for starts in self._starts]
        return self._at(np.concat(tiles))

    def _at(self, starts: np.ndarray) -> Data:
        samples = starts[:, None] + np.arange(self._window)
        return jax.tree.map(lambda signal: signal[samples], self._joined)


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
    parameters = Trainable(model, frozen)
    descent = _Descent(parameters, loss, Optimizer(optimizer, parameters.start))
    if window is None:
        visits = descent.on_all(_on_device(data), max_steps)
    else:
        stretches = Subsequences(data, as_count("window", window, least=1))
        rng = np.random.default_rng(as_count("seed", seed, least=0))
        descent = dataclasses.replace(descent, loss=eqx.Partial(_mean_loss, loss))
        visits = descent.on_batches(stretches, rng, as_count("batch", batch, least=1), max_steps)

    is_sequential = isinstance(model, AbstractStateSpace) and not model._predictor.is_linear
    with preferring_cpu(is_sequential), bar.show("train", max_steps, progress):
        result = _best_of(visits, tolerance)
    doubt = _doubt(result)
    if doubt:
        warn(doubt)
        result = dataclasses.replace(result, status=Status.FAILED)
    return dataclasses.replace(result, model=descent.parameters.fill(result.model))


# The steps taken so far, the parameters' values, and the loss there.
Visit = tuple[int, PyTree, float]


class _Descent(eqx.Module):
    parameters: Trainable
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
            _, values, state = self._step(values, state, stretches.draw(rng, batch))

    def _start(self) -> tuple[PyTree, PyTree]:
        values = self.parameters.start
        # A weakly typed number in the first state would have the step compiled twice.
        return values, _on_device(self.optimizer.init(values))

    @eqx.filter_jit
    def _value(self, values: PyTree, data: PyTree) -> Float[Array, ""]:
        value = _one_number(self.loss(self.parameters.fill(values), data))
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
    losses = [least]
    status = Status.MAX_STEPS
    changed = 0
    period = 1  # an optimizer that gathers gradients moves only once in a period
    for steps, values, loss in visits:
        if loss != losses[-1]:
            period = len(losses) - changed
            changed = len(losses)
        losses.append(loss)
        bar.stage(f"loss {loss:.4g}", steps)
        if not math.isfinite(loss):
            break
        if loss < least:
            best = values
            least = loss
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
