"""A Kalman filter as its user meets it: along a record, or one sample at a time."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from lpvjax.control.dynamics import Dynamics, Rule
from lpvjax.control.filtering import Belief, Calibration, Filter, StatePrior, first_belief
from lpvjax.control.signals import LARGEST, check_state, reading
from lpvjax.control.tracking import TrackerState, Tracking, run_tracker
from lpvjax.core.annotations import ArrayLike, InitialState, Tensor
from lpvjax.core.checks import as_real, is_traced, is_tracing, namespace, point_by_name
from lpvjax.core.devices import on_any_mesh, preferring_cpu
from lpvjax.core.errors import DataError, FitError, warn
from lpvjax.data.record import Data, at_rows
from lpvjax.models.predictor import Sample
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stateful import lengthen


class Tracker(eqx.Module):
    """A Kalman filter for a model, as `kalman` returns it.

    It takes the plant to be the model, driven by its innovation e, with further white noise on
    each state and on each sensor. It leaves out a reading that is implausible, unless that lasts.

    Attributes:
        model: the model.
        tracked: the names of the scheduling signals that it estimates.
        noise_covariance: that of e, which also acts through the model's K and its error filter.
        process_variance: of the noise that is added to each of the nx states in a sample.
        sensor_variance: of the noise that is added to each output.
        drift_variance: of the noise that is added to each tracked signal in a sample.

    Example:
        >>> model = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
        >>> lpv.kalman(model, data).process_variance.shape
        (2,)
    """

    model: AbstractStateSpace
    tracked: tuple[str, ...] = eqx.field(static=True)
    noise_covariance: Float[Tensor, "ny ny"]
    process_variance: Float[Tensor, " nx"]
    sensor_variance: Float[Tensor, " ny"]
    drift_variance: Float[Tensor, " tracked"]
    _rules: tuple[Rule, ...]
    _prior: StatePrior
    _calibration: Calibration
    _usual: Sample  # the means of u and p in the training data
    _input_variance: Float[Tensor, " late"]  # of the steps of each delayed input there
    # A part of the training data, for an export to try its precision on; or that trial's error.
    _example: Sample | float

    @on_any_mesh
    def run(
        self,
        record: Data,
        *,
        x0: InitialState = None,
        deviation: ArrayLike | None = None,
        parallel: bool | None = None,
    ) -> Tracking:
        """Filter a whole record.

        Args:
            record: the record. NaN in y is skipped. Of a tracked signal only the first value is
                read, as a guess, and it may be NaN too.
            x0, deviation: as for `reset`. x0 may also be "rest", as for a model's runs.
            parallel: whether a linear filter runs parallel in time. It does on an accelerator.

        Returns:
            The estimates, each (time, ...).

        Raises:
            DataError: if the record does not fit the model, or has a gap in u or a measured p.
            FitError: if the filter diverges. Under `jit` the estimates are then not finite.

        Example:
            >>> model = lpv.studies.benchmark_system()
            >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
            >>> found = lpv.kalman(model, data).run(data)
            >>> round(float(np.std((data.y - found.y_hat) / found.y_deviation)), 1)
            1.0
        """
        if not isinstance(record, Data):
            raise DataError("run takes one lpvjax.Data record.")
        (even,) = self.model._records(record)
        samples = self._samples_of(even)
        if isinstance(x0, str) and not self.tracked:
            x0 = self.model._x0(x0, samples)
        state = self.reset(x0, deviation=deviation)
        if is_tracing(self, state, samples):
            return run_tracker(self._filter, state, samples, parallel)[1]
        with preferring_cpu(not self._dynamics.is_linear):
            _, found = run_tracker(self._filter, state, lengthen(samples), parallel)
        rows = at_rows(record, len(even))
        found = Tracking(*(np.asarray(part)[rows] for part in found))
        _check_finite(found)
        measured = np.array([name not in self.tracked for name in self.model.p_names], dtype=bool)
        p = np.where(measured, found.p, np.median(found.p, axis=0))
        for message in self.model._range_warnings(samples.u, p) + _omissions(
            found, self.model.y_names
        ):
            warn(message)
        return jax.device_put(found)

    def reset(self, x0: InitialState = None, *, deviation: ArrayLike | None = None) -> TrackerState:
        """The state from which `step` begins.

        Args:
            x0: a guess of the model's state. By default its mean in the training data. A filter
                that tracks a signal takes none.
            deviation: how sure the first guess is, as a standard deviation: of each tracked signal,
                or else of each state in `x0`. 0 is exact. By default a guess is rough.

        Returns:
            A tree of arrays.

        Raises:
            DataError: if `x0` or `deviation` does not fit the model.

        Example:
            >>> model = lpv.studies.benchmark_system()
            >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
            >>> state = lpv.kalman(model, data).reset([1, 0])
        """
        state = self._fresh
        if x0 is not None:
            if self.tracked:
                raise DataError("A filter that tracks a signal finds its own start. Leave x0 out.")
            whole = self.model._x0(x0)
            n = self._dynamics.states
            z = namespace(whole, state).concat([whole[:n], state.belief.z[n:]])
            line = whole[n:] if as_real("x0", x0).size > n else state.line
            state = state._replace(belief=state.belief._replace(z=z), line=line)
        if deviation is not None:
            if x0 is None and not self.tracked:
                raise DataError("deviation is that of x0 or of a tracked signal. Give x0 too.")
            state = state._replace(belief=self._as_sure_as(state.belief, deviation))
        return jax.device_put(state)

    @on_any_mesh
    def step(
        self,
        state: TrackerState,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> tuple[TrackerState, Tracking]:
        """One sample of `run`. It never warns, and no value of a signal makes it raise.

        A u or a measured p that is not finite is replaced by the last good one, and an infinite y
        is skipped. The estimates' `had_bad_value` and `left_out` say what was not used.

        Args:
            state: from `reset`, or from the step before.
            u: the inputs now, one value each.
            p: all scheduling signals now. A tracked one is read at the first step alone, as a
                guess, and may be NaN.
            y: the outputs measured now. NaN is skipped, and so is None.

        Returns:
            The next state, and the estimates now.

        Raises:
            DataError: if the state or a signal does not fit the model.

        Example:
            >>> model = lpv.studies.benchmark_system()
            >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
            >>> tracker = lpv.kalman(model, data)
            >>> state, estimate = tracker.step(tracker.reset(), data.u[0], data.p[0], data.y[0])
            >>> estimate.x.shape
            (2,)
        """
        model = self.model
        check_state(state, self._fresh)
        if self._dynamics.is_continuous and model.dt is None:
            raise DataError("A step needs the sample time. Give dt to the GreyBox.")
        sample = Sample(
            reading("u", u, model.u_names),
            reading("p", p, model.p_names, optional=self.tracked),
            reading("y", y, model.y_names, optional=model.y_names),
        )
        return _step(self._filter, state, sample)

    def _as_sure_as(self, belief: Belief, deviation: ArrayLike) -> Belief:
        count = len(self.tracked) or self._dynamics.states
        given = as_real("deviation", point_by_name("deviation", deviation, self.tracked))
        if given.shape not in ((), (count,)) or not (is_traced(given) or (given >= 0).all()):
            raise DataError(f"deviation is a number from 0 up, or {count} of them, not {given}.")
        xp = namespace(given, belief)
        each = xp.broadcast_to(given, (count,))
        if self.tracked:
            return belief._replace(guess_deviation=each)
        others = np.arange(len(belief.z)) >= count
        variances = xp.pad(each.clip(0, LARGEST**0.25) ** 2, (0, others.sum()))
        return belief._replace(P=belief.P * np.outer(others, others) + xp.diag(variances))

    @property
    def _dynamics(self) -> Dynamics:
        places = tuple(self.model.p_names.index(name) for name in self.tracked)
        return Dynamics(self.model, self._rules, places)

    @property
    def _filter(self) -> Filter:
        dynamics = self._dynamics
        xp = namespace(self)
        of_states = xp.pad(self.process_variance, (0, dynamics.of_inputs.start - self.model.nx))
        drift = xp.pad(self.drift_variance, (0, dynamics.size - dynamics.of_tracked.stop))
        Q = xp.concat([of_states, self._input_variance, drift])
        return Filter(
            dynamics, self.noise_covariance, self.sensor_variance, Q, self._prior, self._calibration
        )

    @property
    def _fresh(self) -> TrackerState:
        line = np.full(sum(self._dynamics.delays), np.nan)
        belief = first_belief(self._prior, self.model.ny)
        return TrackerState(belief, line, self._usual.u, self._usual.p)

    def _samples_of(self, record: Data) -> Sample:
        """With each tracked signal held at its first value, so that no later one can be read."""
        xp = namespace(record)
        is_tracked = np.array([[name in self.tracked for name in self.model.p_names]], dtype=bool)
        self.model._signals(u=record.u, p=xp.where(is_tracked, 0.0, record.p), y=record.y)
        held = xp.where(is_tracked, record.p[:1], record.p)
        return self.model._samples_of(record.with_signals(p=held))


@eqx.filter_jit
def _step(f: Filter, state: TrackerState, sample: Sample) -> tuple[TrackerState, Tracking]:
    state, found = run_tracker(f, state, jax.tree.map(lambda signal: signal[None], sample), False)
    return state, jax.tree.map(lambda signal: signal[0], found)


def _omissions(found: Tracking, names: tuple[str, ...]) -> list[str]:
    return [
        f"Of the readings of {name}, the filter left out {left_out.sum()} as implausible, first at "
        f"sample {left_out.argmax()}. Check the sensor, or give kalman robust=False if it is right."
        for name, left_out in zip(names, found.left_out.T, strict=True)
        if left_out.any()
    ]


def _check_finite(found: Tracking) -> None:
    is_finite = np.isfinite(np.c_[found.x, found.y_hat, found.y_deviation, found.p]).all(axis=1)
    if not is_finite.all():
        raise FitError(
            f"The filter diverged at sample {is_finite.argmin()}. The model is unstable there in a "
            "way that the outputs do not show, or its equations fail at the estimated state. Check "
            "the range of the signals."
        )
