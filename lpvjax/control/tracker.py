"""A Kalman filter as its user meets it: along a record, or one sample at a time."""

import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.control.dynamics import Dynamics, Rule
from lpvjax.control.filtering import (
    Calibration,
    Filter,
    Prior,
    TrackerState,
    Tracking,
    filtered,
    stepped,
)
from lpvjax.control.linear_filtering import filtered_in_blocks
from lpvjax.control.signals import check_state
from lpvjax.data.checks import is_tracing, namespace
from lpvjax.data.record import Data
from lpvjax.devices import by_device, on_any_mesh, preferring_cpu
from lpvjax.errors import DataError, FitError, warn
from lpvjax.models.predictor import Sample
from lpvjax.models.running import lengthened
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stepping import one_sample
from lpvjax.numerics.compiled import program


class Tracker(eqx.Module):
    """A Kalman filter for a model, as `kalman` returns it.

    It takes the plant to be the model, driven by its innovation e, with further white noise on
    each state and on each sensor.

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
    _prior: Prior
    _calibration: Calibration
    _example: Sample  # a part of the training data, for an export to try its precision on

    @on_any_mesh
    def run(
        self, record: Data, *, x0: ArrayLike | None = None, parallel: bool | None = None
    ) -> Tracking:
        """Filter a whole record.

        Args:
            record: the record. NaN in y is skipped. Of a tracked signal only the first value is
                read, as a rough guess, and it may be NaN too.
            x0: as for `reset`.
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
        (record,) = self.model._records(record)
        samples = self._samples_of(record)
        state = self.reset(x0)
        if is_tracing(self, state, samples):
            return _filtered(self._filter, state, samples, parallel)
        with preferring_cpu(not self._dynamics.is_linear):
            found = _filtered(self._filter, state, lengthened(samples), parallel)
        found = Tracking(*(np.asarray(part)[: len(record)] for part in found))
        _check_finite(found)
        measured = np.array([name not in self.tracked for name in self.model.p_names], dtype=bool)
        usual = np.median(found.p, axis=0)
        for message in self.model._extrapolation(np.where(measured, found.p, usual)):
            warn(message)
        return jax.device_put(found)

    def reset(self, x0: ArrayLike | None = None) -> TrackerState:
        """The state from which `step` begins.

        Args:
            x0: a guess of the model's state. By default its mean in the training data. A filter
                that tracks a signal takes none.

        Returns:
            A tree of arrays.

        Raises:
            DataError: if `x0` does not fit the model.

        Example:
            >>> model = lpv.studies.benchmark_system()
            >>> data = lpv.studies.experiment(model, 0, samples=300, snr_db=20)
            >>> state = lpv.kalman(model, data).reset([1, 0])
        """
        state = self._fresh
        if x0 is not None:
            if self.tracked:
                raise DataError("A filter that tracks a signal finds its own start. Leave x0 out.")
            x = self.model._x0(x0)
            state = state._replace(z=namespace(x, state).concat([x, state.z[len(x) :]]))
        return jax.device_put(state)

    @on_any_mesh
    def step(
        self,
        state: TrackerState,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> tuple[TrackerState, Tracking]:
        """One sample of `run`. It never warns.

        Args:
            state: from `reset`, or from the step before.
            u: the inputs now, one value each.
            p: all scheduling signals now. A tracked one is read at the first step alone, as a
                rough guess, and may be NaN.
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
            one_sample("u", u, model.u_names),
            one_sample("p", p, model.p_names, may_miss=self.tracked),
            one_sample("y", y, model.y_names, may_miss=model.y_names),
        )
        return _stepped(self._filter, state, sample)

    @property
    def _dynamics(self) -> Dynamics:
        places = tuple(self.model.p_names.index(name) for name in self.tracked)
        return Dynamics(self.model, self._rules, places)

    @property
    def _filter(self) -> Filter:
        dynamics = self._dynamics
        xp = namespace(self)
        own = xp.pad(self.process_variance, (0, dynamics.own - self.model.nx))
        drift = xp.pad(self.drift_variance, (0, dynamics.size - dynamics.of_tracked.stop))
        noises = self.noise_covariance, self.sensor_variance, xp.concat([own, drift])
        return Filter(dynamics, *noises, self._prior, self._calibration)

    @property
    def _fresh(self) -> TrackerState:
        z = self._prior.means[0]
        P = self._prior.covariances[0]
        no = np.asarray(False)
        return TrackerState(z, P, error_ratio=np.ones(()), started=no, has_seen=no)

    def _samples_of(self, record: Data) -> Sample:
        """With each tracked signal held at its first value, so that no later one can be read."""
        xp = namespace(record)
        is_tracked = np.array([[name in self.tracked for name in self.model.p_names]], dtype=bool)
        self.model._signals(u=record.u, p=xp.where(is_tracked, 0.0, record.p), y=record.y)
        held = xp.where(is_tracked, record.p[:1], record.p)
        return self.model._samples_of(record.with_signals(p=held))


_stepped = eqx.filter_jit(stepped)


@program
def _filtered(f: Filter, state: TrackerState, samples: Sample, parallel: bool | None) -> Tracking:
    in_turn = functools.partial(filtered, f, state, samples)
    at_once = functools.partial(filtered_in_blocks, f, state, samples)
    if not f.dynamics.is_linear:
        return in_turn()
    if parallel is None:
        return by_device(cpu=in_turn, accelerator=at_once)
    return at_once() if parallel else in_turn()


def _check_finite(found: Tracking) -> None:
    is_finite = np.isfinite(np.c_[found.x, found.y_hat, found.y_deviation, found.p]).all(axis=1)
    if not is_finite.all():
        raise FitError(
            f"The filter diverged at sample {is_finite.argmin()}. The model is unstable there in a "
            "way that the outputs do not show, or its equations fail at the estimated state. Check "
            "the range of the signals."
        )
