"""What every model with a state can do, given its predictor."""

import abc
import copy
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import ArrayLike, InitialState, Tensor
from lpvjax.data.checks import Signal, as_count, as_real, is_traced, is_tracing, namespace
from lpvjax.data.record import Data, arranged, as_records, at_rows, padded
from lpvjax.devices import on_any_mesh
from lpvjax.errors import DataError, warn
from lpvjax.models import forecast, stepping
from lpvjax.models.base import OTHER_SIGNALS, AbstractModel, as_parameter
from lpvjax.models.equilibrium import equilibrium
from lpvjax.models.error_filter import FilteredPredictor, error_covariance
from lpvjax.models.first_state import Outliers, first_state, set_aside
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.provenance import Provenance
from lpvjax.models.running import run, run_in_pieces
from lpvjax.numerics.compiled import unoptimised

INITIAL_SAMPLES = 50


class AbstractStateSpace(AbstractModel):
    """A model with `nx` states. A new kind gives `nx`, `_predictor` and the fields of a model."""

    # A slot is no part of the tree, so JAX neither traces it nor compiles anew for it.
    __slots__ = ("_kept",)

    @property
    @abc.abstractmethod
    def nx(self) -> int: ...

    @property
    @abc.abstractmethod
    def _predictor(self) -> AbstractPredictor: ...

    @on_any_mesh
    def simulate(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        *,
        x0: InitialState = None,
        e: ArrayLike | None = None,
        key: Array | None = None,
        parallel: bool | None = None,
    ) -> Float[Array, "time ny"]:
        """The free-run output, which is free of noise unless `e` or `key` is given.

        Args:
            u: the inputs, (time, nu).
            p: the scheduling signals, (time, np).
            x0: the initial state. It is zero by default; `initial_state` estimates it. "rest" is
                the `steady_state` of the first sample's u and p.
            e: the innovations, (time, ny).
            key: a JAX key from which to draw the innovations.
            parallel: whether a linear model runs parallel in time. It does on an accelerator.

        Returns:
            The outputs, (time, ny).

        Raises:
            DataError: if a signal or `x0` does not fit the model.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]]).simulate([1, 1, 1]).ravel().tolist()
            [0.0, 1.0, 1.5]
        """
        inputs, scheduling, noise = self._signals(u=u, p=p, e=e)
        samples = Sample(inputs, scheduling, e=self._innovations(noise, key))
        return self._outputs(x0, samples, parallel, "simulation")

    @on_any_mesh
    def predict(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None,
        y: ArrayLike,
        *,
        x0: InitialState = None,
        parallel: bool | None = None,
    ) -> Float[Array, "time ny"]:
        """Each output from the inputs up to its time and the outputs before it.

        Args:
            u, p, x0, parallel: as for `simulate`.
            y: the measured outputs, (time, ny). NaN is skipped.

        Returns:
            The one-step predictions, (time, ny).

        Raises:
            DataError: if a signal or `x0` does not fit the model.

        Example:
            >>> lpv.LPVSS(A=[[1]], C=[[1]], K=[[1]]).predict(None, None, [2, 3, 5]).ravel().tolist()
            [0.0, 2.0, 3.0]
        """
        return self._outputs(x0, self._samples(u, p, y), parallel, "prediction")

    @on_any_mesh
    def states(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        x0: InitialState = None,
        parallel: bool | None = None,
    ) -> Float[Array, "time states"]:
        """The predictor's states if `y` is given, and otherwise those of the noise-free run.

        Args:
            u, p, y, x0, parallel: as for `predict`.

        Returns:
            The state at each sample, which is `x0` at the first.

        Raises:
            DataError: if a signal or `x0` does not fit the model.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[4]]).states([1, 1, 1]).ravel().tolist()
            [0.0, 1.0, 1.5]
        """
        return self._run(x0, self._samples(u, p, y), parallel, states=True)

    @on_any_mesh
    def initial_state(self, data: Data, *, samples: int | None = None) -> Float[Array, " states"]:
        """The most likely initial state of a record. Outliers are set aside, with a warning.

        Args:
            data: the record.
            samples: how many of its first samples to read. The default is 50, or 5 nx if more,
                after the longest dead time.

        Returns:
            An `x0` for `simulate` and `predict`.

        Raises:
            DataError: if `data` is not one record of the model's signals.

        Example:
            >>> model = lpv.LPVSS(A=[[0.5]], C=[[1]])
            >>> round(float(model.initial_state(lpv.Data(y=[8, 4, 2]))[0]), 6)
            8.0
        """
        if not isinstance(data, Data):
            raise DataError("initial_state takes one lpvjax.Data record.")
        count = self._initial_samples if samples is None else as_count("samples", samples, least=1)
        model = self._bound_to(data)
        x0, outliers = model._start_of(data[:count], count)
        for message in [] if is_traced(outliers) else set_aside(outliers, model.y_names):
            warn(message)
        return x0

    @on_any_mesh
    def steady_state(
        self, u: ArrayLike | None, p: ArrayLike | None = None
    ) -> Float[Array, " states"]:
        """The state in which the model rests while u and p stand still. It may be an unstable one.

        Args:
            u, p: the inputs and the scheduling signals, one value each.

        Returns:
            An `x0`. Of several, a nonlinear model has the one that a run would come to.

        Raises:
            DataError: if u or p does not fit the model, or there is no such state, as for an
                integrator whose input is not zero. Under `jit` the state is then NaN.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]]).steady_state(3).tolist()
            [6.0]
        """
        u = stepping.one_sample("u", u, self.u_names)
        return self._steady_state(u, stepping.one_sample("p", p, self.p_names))

    def forecast(
        self, record: Data, *, samples: int | None = None, level: float = 0.95
    ) -> forecast.Band:
        """The free run along a record's u and p, with a band for the output that will be measured.

        The band is the error of the fit, and widens where the fit's rival models disagree, and
        where u or p go beyond the training data. The first call fits the rivals.
        A model that was changed since its fit has no band.

        Args:
            record: the record. Its y may be NaN throughout; the band then begins wide.
            samples: how many of its first outputs give the initial state, as for `initial_state`.
                No others are read.
            level: the share of the measured samples that the band should hold.

        Returns:
            The band's lower edge, the free run and the upper edge, each (time, ny).

        Raises:
            DataError: if the record does not fit the model, or the model comes from no fit.
            FitError: if the free run diverged on the training data.

        Example:
            >>> true = lpv.studies.benchmark_system()
            >>> train, test = (lpv.studies.experiment(true, seed, snr_db=20) for seed in (0, 1))
            >>> low, centre, high = lpv.identify(train, nx=2).model.forecast(test)
            >>> bool(0.93 < ((low <= test.y) & (test.y <= high)).mean() < 0.97)
            True
        """
        if not isinstance(record, Data):
            raise DataError("forecast takes one lpvjax.Data record.")
        if is_tracing(self, record):
            raise DataError("forecast cannot be traced. Under jit, use simulate.")
        (even,) = self._records(record)
        count = self._initial_samples if samples is None else as_count("samples", samples, least=1)
        x0, outliers = self._start_in(even, count)
        doubts = self._unvisited(*self._signals(u=even.u, p=even.p))
        for message in doubts + set_aside(outliers, self.y_names):
            warn(message)
        band = forecast.band(self, even, x0, count, level)
        if not np.isfinite(band.high).all():
            warn("The simulation overflowed, so its band is infinite.")
        rows = at_rows(record, len(even))
        return forecast.Band(*(edge[rows] for edge in band))

    def reset(self, x0: InitialState = None) -> stepping.State:
        """The state from which `step` begins.

        Args:
            x0: as for `simulate`. With "rest", the first step finds it.

        Returns:
            A tree of arrays, whose `x` is laid out as `x0` is.

        Raises:
            DataError: if `x0` does not fit the model.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], C=[[1]]).reset([8]).x.tolist()
            [8.0]
        """
        return stepping.reset(self, x0)

    @on_any_mesh
    def step(
        self,
        state: stepping.State,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> tuple[stepping.State, Float[Array, " ny"]]:
        """One sample of `predict` if `y` is given, and otherwise of `simulate`. It never warns.

        Args:
            state: from `reset`, or from the step before.
            u, p: the inputs and the scheduling signals now, one value each.
            y: the outputs measured now, which correct the next state. NaN is skipped.

        Returns:
            The next state, and the outputs now, which do not depend on this `y`.

        Raises:
            DataError: if the state or a signal does not fit the model.

        Example:
            >>> model = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]])
            >>> state, y_hat = model.step(model.reset([8]), u=1)
            >>> state.x.tolist(), y_hat.tolist()
            ([5.0], [8.0])
        """
        return stepping.step(self, state, u, p, y)

    @property
    def _provenance(self) -> Provenance | None:
        return getattr(self, "_kept", None)

    def _with_provenance(self, provenance: Provenance | None) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "_kept", provenance)
        return other

    def _replaced(self, changes: dict[str, Any]) -> Self:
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

    def __setstate__(self, state: dict[str, Any] | tuple[dict[str, Any], Any]) -> None:
        """A model that an earlier release pickled has the fields alone."""
        fields, provenance = state if isinstance(state, tuple) else (state, None)
        vars(self).update(fields)
        object.__setattr__(self, "_kept", provenance)

    def _start_of(self, data: Data, count: int) -> tuple[Array, Outliers]:
        """From the first samples of a record as the user gave it."""
        data = arranged(data, self.labels, OTHER_SIGNALS)
        if data.time is not None:
            data = as_records(data)[0][:count]
        head = self._expanded(self._samples(data.u, data.p, data.y))
        noise = self._error_covariance
        return first_state(self._predictor, self._rest, head, noise, self._state_moment)

    def _start_in(self, record: Data, count: int) -> tuple[np.ndarray, Outliers]:
        """The same for one whose channels are in order. It is rest if that fails."""
        names = {role: names for role, names in self.labels.items() if role != "dt"}
        x0, outliers = self._start_of(padded(record[:count], count).with_signals(**names), count)
        return np.asarray(x0 if np.isfinite(x0).all() else self._rest), outliers

    def _first_state(self, record: Data, samples: int | None = None) -> np.ndarray:
        return self._start_in(record, samples or self._initial_samples)[0]

    def _free_run(self, record: Data, x0: np.ndarray) -> Float[np.ndarray, "time ny"]:
        """`simulate` without its checks and warnings."""
        samples = self._samples_of(record)._replace(y=None)
        return run_in_pieces(self._predictor, x0, samples, self._expanded, None, 0)

    @property
    def _rest(self) -> Float[Tensor, " states"]:
        """Where a run starts if it is not told. No input is on its way there."""
        return namespace(own := self._own_rest).pad(own, (0, sum(self._input_delay)))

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

    def _filtered(self, x0: Float[Tensor, " states"]) -> tuple[AbstractPredictor, Tensor]:
        """The predictor with the whole noise model, and its state after no errors."""
        if (F := self._error_filter) is None:
            return self._predictor, x0
        return FilteredPredictor(self._predictor, F), namespace(x0).pad(x0, (0, len(F) * self.ny))

    def _expanded(self, samples: Sample) -> Sample:
        """The samples as the predictor takes them."""
        return samples

    def _extrapolation(self, p: Signal) -> list[str]:
        """A sentence for each measured scheduling signal that leaves what the fit saw."""
        return []

    def _unvisited(self, u: Signal, p: Signal) -> list[str]:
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
        functions = self._expanded(Sample(u[None], p[None])).p[0]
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
        x0, line = as_real("x0", x0), sum(self._input_delay)
        if line and x0.shape == self._own_rest.shape:
            x0 = namespace(x0).pad(x0, (0, line))
        return as_parameter("x0", x0, self._rest.shape)

    def _run(
        self, x0: InitialState, samples: Sample, parallel: bool | None, *, states: bool
    ) -> Float[Array, "time _"]:
        for message in self._unvisited(samples.u, samples.p):
            warn(message)
        first = self._x0(x0, samples)
        is_free = samples.y is None and samples.e is None
        predictor, state = (self._predictor, first) if is_free else self._filtered(first)
        kept = len(first) * states
        if is_tracing(self, first, samples):
            return run(predictor, state, self._expanded(samples), parallel, kept)[0]
        along = run_in_pieces(predictor, state, samples, self._expanded, parallel, kept)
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
