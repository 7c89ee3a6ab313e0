"""What every model with a state can do, given its predictor."""

import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, InitialState
from lpvjax.core.checks import as_count, is_traced, is_tracing
from lpvjax.core.devices import on_any_mesh
from lpvjax.core.errors import DataError, warn
from lpvjax.data.record import Data, at_rows
from lpvjax.models import forecast, stepping
from lpvjax.models.initial_states import set_aside
from lpvjax.models.predictor import Sample
from lpvjax.models.stateful import AbstractStateful


class AbstractStateSpace(AbstractStateful):
    """A model with `nx` states. A new kind gives `nx`, `_predictor` and the fields of a model."""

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
        doubts = self._range_warnings(*self._signals(u=even.u, p=even.p))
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
