"""What runs, steps and bands need of a model with a state, and what its fit knew of it.

The provenance is kept beside the model's tree of parameters, and is saved with it. A model that is
made from another, by `replace`, an optimizer or `jit`, has other parameters and so has none.
"""

import abc
import copy
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, InitialState, Loss, Tensor
from lpvjax.core.checks import Signal, as_real, is_traced, is_tracing, namespace
from lpvjax.core.devices import preferring_cpu
from lpvjax.core.errors import DataError, warn
from lpvjax.core.threads import Once
from lpvjax.data.coverage import Coverage, ErrorLevel
from lpvjax.data.record import Data, arrange, as_records, pad_record
from lpvjax.models.base import OTHER_SIGNALS, AbstractModel, as_parameter
from lpvjax.models.error_filter import FilteredPredictor, error_covariance
from lpvjax.models.initial_states import Outliers, equilibrium, first_state
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.compiled import program, rounded_up, unoptimised

_SHORTEST_RUN = 512

# A longer record goes in pieces, which need no padding and no copy.
_PIECE = 64 * _SHORTEST_RUN


def run_length(samples: int) -> int:
    """One of a few, so that many lengths share their programs."""
    return rounded_up(samples, _SHORTEST_RUN)


def lengthen(samples: Sample) -> Sample:
    """With the last sample held."""
    spare = run_length(len(samples.u)) - len(samples.u)
    if not spare:
        return samples
    return jax.tree.map(lambda signal: np.pad(signal, [(0, spare), (0, 0)], mode="edge"), samples)


@program
def run(
    predictor: AbstractPredictor, x0: Tensor, samples: Sample, parallel: bool | None, states: int
) -> tuple[Float[Array, "time _"], Float[Array, " _state"]]:
    """So many of the states, or if none, the outputs; and the state after the last sample."""
    x, y = predictor.run(x0, samples, parallel)
    last = jax.tree.map(operator.itemgetter(-1), samples)
    return x[:, :states] if states else samples.with_noise(y), predictor.step(x[-1], last)[0]


def run_in_pieces(
    predictor: AbstractPredictor,
    x0: Tensor,
    samples: Sample,
    expanded: Callable[[Sample], Sample],
    parallel: bool | None,
    states: int,
) -> Float[np.ndarray, "time _"]:
    """`run` outside a trace, on the samples as they are once `expanded`."""
    length = len(samples.u)
    samples = expanded(samples if length > _PIECE else lengthen(samples))
    state = x0
    runs = []
    for first in range(0, length, _PIECE):
        piece = jax.tree.map(operator.itemgetter(slice(first, first + _PIECE)), samples)
        with preferring_cpu(not predictor.is_linear):
            along, state = run(predictor, state, lengthen(piece), parallel, states)
        runs.append(along)
    return np.concat(runs)[:length]


INITIAL_SAMPLES = 50


class Reliability(NamedTuple):
    """There is no `level` if the free run diverged on the training records."""

    coverage: Coverage
    level: ErrorLevel | None
    rivals: tuple["AbstractStateful", ...]  # other models that fit those records about as well
    is_white: bool  # whether the model leaves nothing but noise


class Restraint(NamedTuple):
    """The prior and the barrier of a state-space fit, as `Problem` takes them.

    If `samples` is not zero, the weights are for so many, and grow with the data.
    """

    ridge: float = 0.0
    pull: float = 0.0
    barrier: float = 0.0
    samples: int = 0


class Provenance(NamedTuple):
    """The reliability is found when it is first needed, since that can cost more than the fit."""

    loss: Loss
    coverage: Once[Coverage]  # that of the reliability, at no fit of a rival
    reliability: Once[Reliability]
    restraint: Restraint = Restraint()

    @classmethod
    def of(cls, loss: Loss, found: Reliability) -> "Provenance":
        return cls(loss, Once.of(found.coverage), Once.of(found))

    def without_records(self) -> "Provenance":
        return Provenance.of(self.loss, self.reliability())._replace(restraint=self.restraint)


class AbstractStateful(AbstractModel):
    """A model with `nx` states, without the methods that its user calls."""

    # A slot is no part of the tree, so JAX neither traces it nor compiles anew for it.
    __slots__ = ("_kept",)

    @property
    @abc.abstractmethod
    def nx(self) -> int: ...

    @property
    @abc.abstractmethod
    def _predictor(self) -> AbstractPredictor: ...

    @property
    def _provenance(self) -> Provenance | None:
        return getattr(self, "_kept", None)

    def _with_provenance(self, provenance: Provenance | None) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "_kept", provenance)
        return other

    def _replace_fields(self, changes: dict[str, Any]) -> Self:
        """A copy through the constructor. It keeps the provenance if only its labels change."""
        names = (name.lstrip("_") for name in self.__dataclass_fields__)
        fields = {name: getattr(self, name) for name in names}
        other = type(self)(**fields | changes)
        is_relabelled = changes.keys() <= self.labels.keys()
        return other._with_provenance(self._provenance) if is_relabelled else other

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__setstate__((vars(self), self._provenance))
        return other

    def __getstate__(self) -> tuple[dict[str, Any], Provenance | None]:
        return vars(self), self._provenance and self._provenance.without_records()

    def __setstate__(self, state: tuple[dict[str, Any], Provenance | None]) -> None:
        fields, provenance = state
        vars(self).update(fields)
        object.__setattr__(self, "_kept", provenance)

    def _start_of(self, data: Data, count: int) -> tuple[Array, Outliers]:
        """From the first samples of a record as the user gave it."""
        data = arrange(data, self.labels, OTHER_SIGNALS)
        if data.time is not None:
            data = as_records(data)[0][:count]
        head = self._expand(self._samples(data.u, data.p, data.y))
        noise = self._error_covariance
        return first_state(self._predictor, self._rest, head, noise, self._state_moment)

    def _start_in(self, record: Data, count: int) -> tuple[np.ndarray, Outliers]:
        """The same for one whose channels are in order. It is rest if that fails."""
        names = {role: names for role, names in self.labels.items() if role != "dt"}
        x0, outliers = self._start_of(
            pad_record(record[:count], count).with_signals(**names), count
        )
        return np.asarray(x0 if np.isfinite(x0).all() else self._rest), outliers

    def _first_state(self, record: Data, samples: int | None = None) -> np.ndarray:
        return self._start_in(record, samples or self._initial_samples)[0]

    def _free_run(self, record: Data, x0: np.ndarray) -> Float[np.ndarray, "time ny"]:
        """`simulate` without its checks and warnings."""
        samples = self._samples_of(record)._replace(y=None)
        return run_in_pieces(self._predictor, x0, samples, self._expand, None, 0)

    @property
    def _rest(self) -> Float[Tensor, " states"]:
        """Where a run starts if it is not told. No input is on its way there."""
        own = self._own_rest
        return namespace(own).pad(own, (0, sum(self._input_delay)))

    @property
    def _own_rest(self) -> Float[Tensor, " states"]:
        return np.zeros(self.nx)

    @property
    def _input_delay(self) -> tuple[int, ...]:
        return getattr(self, "input_delay", (0,) * self.nu)

    @property
    def _initial_samples(self) -> int:
        """How many `initial_state` reads."""
        return max(INITIAL_SAMPLES, 5 * self.nx) + max(self._input_delay, default=0)

    @property
    def _state_moment(self) -> Float[Array, "nx nx"] | None:
        """The mean of x xᵀ to expect, if it is known."""
        return None

    @property
    def _error_filter(self) -> Float[Array, "lags ny ny"] | None:
        return None

    @property
    def _error_covariance(self) -> Float[Array, "ny ny"]:
        """That of the errors of `_predictor`, which knows nothing of a filter."""
        if self._error_filter is None:
            return self.noise_covariance
        return _error_covariance(self._error_filter, self.noise_covariance, INITIAL_SAMPLES)

    def _with_filter(self, x0: Float[Tensor, " states"]) -> tuple[AbstractPredictor, Tensor]:
        """The predictor with the whole noise model, and its state after no errors."""
        F = self._error_filter
        if F is None:
            return self._predictor, x0
        return FilteredPredictor(self._predictor, F), namespace(x0).pad(x0, (0, len(F) * self.ny))

    def _expand(self, samples: Sample) -> Sample:
        """The samples as the predictor takes them."""
        return samples

    def _extrapolation(self, p: Signal) -> list[str]:
        """A sentence for each measured scheduling signal that leaves what the fit saw."""
        return []

    def _range_warnings(self, u: Signal, p: Signal) -> list[str]:
        """Those, and a sentence on each input and each mix of p that is far from the fit's."""
        sentences = self._extrapolation(p)
        if self._provenance is None or is_traced(u, p):
            return sentences
        coverage = self._provenance.coverage()
        signals = np.asarray(u), np.asarray(p)[:, : self.np]
        return sentences + coverage.strays(*signals, self.u_names, self.p_names)

    def _samples(self, u: ArrayLike | None, p: ArrayLike | None, y: ArrayLike | None) -> Sample:
        return Sample(*self._signals(u=u, p=p, **({} if y is None else {"y": y})))

    def _steady_state(self, u: Tensor, p: Tensor) -> Float[Array, " states"]:
        functions = self._expand(Sample(u[None], p[None])).p[0]
        x = equilibrium(self._predictor, self._own_rest, Sample(u, functions))
        if not is_traced(x) and np.isnan(np.asarray(x)).any():
            raise DataError(
                f"The model has no steady state at u = {u.tolist()} and p = {p.tolist()}. It has "
                "an integrator that these drive, or it does not come to rest."
            )
        return x

    def _x0(self, x0: InitialState, samples: Sample | None = None) -> Float[Tensor, " states"]:
        if x0 is None:
            return self._rest
        if isinstance(x0, str):
            if x0 != "rest" or samples is None:
                wanted = "a state" if samples is None else 'a state or "rest"'
                raise DataError(f"x0 is {wanted}, not {x0!r}.")
            return self._steady_state(samples.u[0], samples.p[0])
        x0 = as_real("x0", x0)
        line = sum(self._input_delay)
        if line and x0.shape == self._own_rest.shape:
            x0 = namespace(x0).pad(x0, (0, line))
        return as_parameter("x0", x0, self._rest.shape)

    def _run(
        self, x0: InitialState, samples: Sample, parallel: bool | None, *, states: bool
    ) -> Float[Array, "time _"]:
        for message in self._range_warnings(samples.u, samples.p):
            warn(message)
        first = self._x0(x0, samples)
        is_free = samples.y is None and samples.e is None
        predictor, state = (self._predictor, first) if is_free else self._with_filter(first)
        kept = len(first) * states
        if is_tracing(self, first, samples):
            return run(predictor, state, self._expand(samples), parallel, kept)[0]
        along = run_in_pieces(predictor, state, samples, self._expand, parallel, kept)
        return jax.device_put(along)

    def _outputs(
        self, x0: InitialState, samples: Sample, parallel: bool | None, what: str
    ) -> Float[Array, "time ny"]:
        y = self._run(x0, samples, parallel, states=False)
        # A state that has overflowed stays NaN, so the last sample tells.
        if not is_traced(y) and not np.isfinite(np.asarray(y)[-1]).all():
            warn(f"The {what} overflowed: it is unstable along this scheduling signal.")
        return y


_error_covariance = unoptimised(error_covariance)
