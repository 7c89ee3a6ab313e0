"""A model made of the user's own equations."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, InitialState, Tensor
from lpvjax.core.checks import (
    as_count,
    as_names,
    as_real,
    as_sample_time,
    as_signals,
    as_stamps,
    check_choice,
    is_traced,
    labels_of,
    namespace,
    point_by_name,
)
from lpvjax.core.devices import on_any_mesh
from lpvjax.core.errors import DataError, warn
from lpvjax.data.record import Data, arrange, as_records, intervals
from lpvjax.models import stepping
from lpvjax.models.base import (
    OTHER_SIGNALS,
    Recorded,
    as_covariance,
    as_parameter,
    recorded_property,
)
from lpvjax.models.delays import Counts, Delays, behind_delays, held_back
from lpvjax.models.initial_states import Outliers, first_state
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.physics import Equations, PhysicsPredictor, breakdown, count_outputs, linearise
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.state_space import AbstractStateSpace

_NO_TIME = "A continuous model needs the time: give dt or time to the record, or dt to the GreyBox."


class GreyBox(AbstractStateSpace):
    """Your own equations: (x⁺, y) = equations(x, u, p), or (dx/dt, y) in continuous time.

    Args:
        equations: an equinox module, written with `jax.numpy` for one sample, in which x, u and p
            are vectors. Its floating-point arrays are the parameters, and plain numbers constants.
        nx: the number of states.
        continuous: whether the first result is dx/dt, per second.
        dt: the sample time. A continuous model follows that of each record instead.
        x0: where a run starts if it is not told, and the first guess of a fit. By default zero.
        K: the gain by which an innovation corrects the next state. By default there is none.
        noise_covariance: that of the innovations. It is the identity by default.
        state_mean, state_covariance: the means of x and of x xᵀ, which `initial_state` takes as
            its prior. A fit sets them.
        u_names, p_names, y_names: one name for each channel. Where they are left out, the model
            takes as many channels as it is given. A fit sets them.
        between: how u and p move between the samples of a continuous model: "held", as a
            controller's output is, or "linear", as suits a measured signal. By default they are
            held, and `estimate` warns if "linear" fits better.
        input_delay: the dead time in samples, one for each input. As for `LPVSS`, the inputs on
            their way follow x in `states`, and may do so in the `x0` of a run.

    Raises:
        DataError: if an argument is not usable, or the equations return the wrong shapes.

    Example:
        >>> def tank(x, u, p):
        ...     return u - x, x
        >>> model = lpv.GreyBox(tank, nx=1, continuous=True)
        >>> np.round(model.simulate([1, 1, 1], time=[0, 1, 100]).ravel().tolist(), 3).tolist()
        [0.0, 0.632, 1.0]
    """

    equations: Any
    x0: Float[Array, " nx"] | None
    K: Float[Array, "nx ny"] | None
    _noise_covariance: Recorded | None
    _state_mean: Recorded | None
    _state_covariance: Recorded | None
    continuous: bool = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    u_names: tuple[str, ...] = eqx.field(static=True)
    p_names: tuple[str, ...] = eqx.field(static=True)
    y_names: tuple[str, ...] = eqx.field(static=True)
    _nx: int = eqx.field(static=True)
    _open: tuple[str, ...] = eqx.field(static=True)  # the names that were left out
    between: Literal["held", "linear"] | None = eqx.field(static=True, default=None)
    input_delay: tuple[int, ...] = eqx.field(static=True, default=())

    noise_covariance = recorded_property("noise_covariance")
    state_mean = recorded_property("state_mean")
    state_covariance = recorded_property("state_covariance")

    def __init__(
        self,
        equations: Equations,
        nx: int,
        *,
        continuous: bool = False,
        dt: float | None = None,
        x0: ArrayLike | None = None,
        K: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        state_mean: ArrayLike | None = None,
        state_covariance: ArrayLike | None = None,
        u_names: Iterable[str] | None = None,
        p_names: Iterable[str] | None = None,
        y_names: Iterable[str] | None = None,
        between: Literal["held", "linear"] | None = None,
        input_delay: Counts | None = None,
    ) -> None:
        if isinstance(equations, type) or not callable(equations):
            raise DataError(
                f"equations must be a module's instance with __call__(x, u, p), not {equations}."
            )
        check_choice("continuous", continuous, (False, True))
        check_choice("between", between, (None, "held", "linear"))
        if between == "linear" and not continuous:
            raise DataError('between="linear" is for a model with continuous=True.')
        self.between = between
        # Partial keeps a plain function out of the leaves, so that the model passes through jit.
        is_tree = not jax.tree_util.all_leaves([equations])
        self.equations = equations if is_tree else jax.tree_util.Partial(equations)
        self._nx = nx = as_count("nx", nx, least=1)
        self.continuous = continuous
        self.dt = as_sample_time(dt)
        names = {"u_names": u_names, "p_names": p_names, "y_names": y_names}
        self._open = tuple(role for role, given in names.items() if given is None)
        self.u_names, self.p_names, self.y_names = (
            () if given is None else (given,) if isinstance(given, str) else tuple(map(str, given))
            for given in names.values()
        )
        self.input_delay = self._checked_delay(input_delay)
        ny = self.ny or _columns(K) or _columns(noise_covariance)
        self.x0 = None if x0 is None else as_parameter("x0", x0, (nx,))
        self.K = None if K is None else as_parameter("K", K, (nx, ny))
        self._noise_covariance = Recorded.of(
            as_covariance("noise_covariance", noise_covariance, ny) if ny else None
        )
        self._state_mean = Recorded.of(
            None if state_mean is None else as_parameter("state_mean", state_mean, (nx,))
        )
        self._state_covariance = Recorded.of(
            None
            if state_covariance is None
            else as_covariance("state_covariance", state_covariance, nx)
        )
        if not self._open and (found := count_outputs(equations, nx, self.nu, self.np)) != ny:
            raise DataError(
                f"The equations return y of shape ({found},), but the outputs are "
                f"{list(self.y_names)}, which needs ({ny},)."
            )

    def _checked_delay(self, delay: Counts | None) -> tuple[int, ...]:
        """Where the inputs have no names yet, there are as many as there are delays."""
        is_given = delay is not None and numpy.size(delay) > 0
        nu = numpy.size(delay) * is_given if "u_names" in self._open else self.nu  # type: ignore[arg-type]
        return Delays.from_options(delay if is_given else None, None, nu).input_delay

    @property
    def nx(self) -> int:
        return self._nx

    def replace(self, **changes: Any) -> "GreyBox":
        """A checked copy with other values for some of the constructor's arguments.

        Args:
            changes: any of the arguments of `GreyBox`.

        Returns:
            The copy.

        Raises:
            DataError: as `GreyBox` does.

        Example:
            >>> lpv.GreyBox(lambda x, u, p: (u - x, x), nx=1, continuous=True).replace(dt=2).dt
            2.0
        """
        names = (name.lstrip("_") for name in self.__dataclass_fields__ if name != "_open")
        kept = {name: getattr(self, name) for name in names if name not in self._open}
        return GreyBox(**kept | changes)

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
        time: ArrayLike | None = None,
    ) -> Float[Array, "time ny"]:
        """The free-run output, which is free of noise unless `e` or `key` is given.

        Args:
            u, p, x0, e, key, parallel: as for `LPVSS.simulate`.
            time: for a continuous model, the instant of each sample in seconds, in place of `dt`.

        Returns:
            The outputs, (time, ny).

        Raises:
            DataError: if a signal or `x0` does not fit the model, or the equations give NaN.

        Example:
            >>> model = lpv.GreyBox(lambda x, u, p: (x / 2 + u, x), nx=1)
            >>> model.simulate([1, 1, 1]).ravel().tolist()
            [0.0, 1.0, 1.5]
        """
        model, samples = self._driven(time, u=u, p=p, e=e)
        noise = model._innovations(samples.e, key)
        return model._outputs(x0, samples._replace(e=noise), parallel, "simulation")

    @on_any_mesh
    def predict(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None,
        y: ArrayLike,
        *,
        x0: InitialState = None,
        parallel: bool | None = None,
        time: ArrayLike | None = None,
    ) -> Float[Array, "time ny"]:
        """Each output from the inputs up to its time and, through K, the outputs before it.

        Args:
            u, p, y, x0, parallel: as for `LPVSS.predict`.
            time: as for `simulate`.

        Returns:
            The one-step predictions, (time, ny).

        Raises:
            DataError: as `simulate` does.

        Example:
            >>> model = lpv.GreyBox(lambda x, u, p: (x, x), nx=1, K=[[1]])
            >>> model.predict(None, None, [2, 3, 5]).ravel().tolist()
            [0.0, 2.0, 3.0]
        """
        model, samples = self._driven(time, u=u, p=p, y=y)
        return model._outputs(x0, samples, parallel, "prediction")

    @on_any_mesh
    def states(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        x0: InitialState = None,
        parallel: bool | None = None,
        time: ArrayLike | None = None,
    ) -> Float[Array, "time states"]:
        """The predictor's states if `y` is given, and otherwise those of the noise-free run.

        Args:
            u, p, y, x0, parallel, time: as for `predict`.

        Returns:
            The state at each sample, which is `x0` at the first.

        Raises:
            DataError: if a signal or `x0` does not fit the model.

        Example:
            >>> model = lpv.GreyBox(lambda x, u, p: (x / 2 + u, 4 * x), nx=1)
            >>> model.states([1, 1, 1]).ravel().tolist()
            [0.0, 1.0, 1.5]
        """
        model, samples = self._driven(time, u=u, p=p, **({} if y is None else {"y": y}))
        return model._run(x0, samples, parallel, states=True)

    @on_any_mesh
    def step(
        self,
        state: stepping.State,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> tuple[stepping.State, Float[Array, " ny"]]:
        """As `LPVSS.step`. A continuous model moves on by its `dt`."""
        if self.continuous and self.dt is None:
            raise DataError(_NO_TIME)
        model = self._at_point(u, p)[0]
        if model is self or not isinstance(state, stepping.State):
            return stepping.step(model, state, u, p, y)
        # `reset` could not know the width of the past p, of which there is none.
        moved, y_hat = stepping.step(model, state._replace(p_past=model.reset().p_past), u, p, y)
        return moved._replace(p_past=state.p_past), y_hat

    @on_any_mesh
    def steady_state(
        self, u: ArrayLike | None, p: ArrayLike | None = None
    ) -> Float[Array, " states"]:
        """As `LPVSS.steady_state`. The search begins at the model's `x0`."""
        if self.continuous and self.dt is None:
            raise DataError(_NO_TIME)
        return AbstractStateSpace.steady_state(self._at_point(u, p)[0], u, p)

    def frozen(
        self, p: ArrayLike = (), *, x: ArrayLike | None = None, u: ArrayLike | None = None
    ) -> LPVSS:
        """The sampled model with p held still, linearised. It is exact if the equations are linear.

        Args:
            p: one value for each scheduling signal.
            x: the state to linearise about. By default the mean state of the fit, or else `x0`.
            u: likewise the inputs, by default zero. Give them if the inputs have no names yet.

        Returns:
            A time-invariant model, with offsets, for plots and exports.

        Raises:
            DataError: if the point does not fit the model, or a continuous model has no `dt`.

        Example:
            >>> lpv.GreyBox(lambda x, u, p: (p * x**2 + u, x), nx=1).frozen(2, x=[3], u=0).A.item()
            12.0
        """
        if self.continuous and self.dt is None:
            raise DataError(_NO_TIME)
        return self._linearise(p, x, u, sampled=True)

    def _linearise(self, p: Any, x: Any, u: Any, *, sampled: bool) -> LPVSS:
        """Unless they are `sampled`, the matrices of continuous equations are those of dx/dt."""
        model, u, p = self._at_point(numpy.zeros(self.nu) if u is None else u, p)
        if x is None:
            x = self._own_rest if self.state_mean is None else self.state_mean
        sizes = {"x": self.nx, "u": model.nu, "p": model.np}
        x, u, p = (
            as_parameter(name, as_real(name, value).ravel(), (size,))
            for (name, size), value in zip(sizes.items(), (x, u, p), strict=True)
        )
        predictor = dataclasses.replace(model._physics, continuous=self.continuous and sampled)
        ((A, B), (C, D)), (b, d) = linearise(predictor, x, Sample(u, p))
        noise = {"K": model.K, "noise_covariance": model.noise_covariance}
        labels: dict[str, Any] = model.labels | {"p_names": None, "input_delay": model.input_delay}
        return LPVSS(A=A, B=B, C=C, D=D, state_offset=b, output_offset=d, **noise, **labels)

    @property
    def _predictor(self) -> AbstractPredictor:
        return behind_delays(self._physics, self.input_delay)

    @property
    def _physics(self) -> PhysicsPredictor:
        return PhysicsPredictor(
            self.equations, self.K, self.state_mean, self.dt, self.continuous, self.np
        )

    @property
    def _own_rest(self) -> Float[Tensor, " states"]:
        return numpy.zeros(self.nx) if self.x0 is None else self.x0

    def _with_names(self, **labels: Any) -> "GreyBox":
        """With these for the names that were left out. Those of y may follow from the equations."""
        if not self._open:
            return self
        names: dict[str, Any] = self.labels | {role: labels.get(role) for role in self._open}
        if names["y_names"] is None:
            sizes = len(names["u_names"]), len(names["p_names"])
            names["y_names"] = as_names("y", None, count_outputs(self.equations, self.nx, *sizes))
        return self.replace(**names)

    def _bound_to(self, data: Data | Sequence[Data]) -> "GreyBox":
        labels = as_records(data, timed=True)[0].labels
        model = self._with_names(**labels)
        return model.replace(dt=labels["dt"]) if self.dt is None and labels["dt"] else model

    def _at_point(self, u: Any, p: Any) -> tuple["GreyBox", Tensor, Tensor]:
        """The model for one value of each signal, and those values."""
        u, p = (
            as_real(name, () if value is None else point_by_name(name, value, names)).ravel()
            for name, value, names in (("u", u, self.u_names), ("p", p, self.p_names))
        )
        names = {"u_names": as_names("u", None, len(u)), "p_names": as_names("p", None, len(p))}
        return self._with_names(**names), u, p

    def _driven(self, time: ArrayLike | None, **given: Any) -> tuple["GreyBox", Sample]:
        """The model for these signals, and their samples."""
        if time is not None and not self.continuous:
            raise DataError("Only a continuous model follows time stamps. Leave time out.")
        if time is not None and all(signal is None for signal in given.values()):
            given["u"] = numpy.zeros((as_real("time", time).size, 0))
        model = self
        if self._open:
            signals = dict(zip(given, as_signals(given, may_miss="y"), strict=True))
            names = {r: as_names(r, labels_of(given[r]), signals[r].shape[1]) for r in "up"}
            model = self._with_names(u_names=names["u"], p_names=names["p"])
        samples = Sample(**dict(zip(given, model._signals(**given), strict=True)))
        stamps = None if time is None else as_stamps(time, len(samples.u))
        return model, model._with_durations(samples, stamps, self.dt)

    def _with_durations(self, samples: Sample, time: Tensor | None, dt: float | None) -> Sample:
        """In continuous time, with the time to the next sample as a last channel of p."""
        if not self.continuous:
            return samples
        if time is None and dt is None:
            raise DataError(_NO_TIME)
        steps = numpy.full(len(samples.p), dt) if time is None else intervals(time)
        xp = namespace(samples.u, samples.p, steps)
        if self.between != "linear":
            return samples._replace(p=xp.c_[samples.p, steps])
        both = xp.c_[held_back(samples.u, self.input_delay), samples.p]
        changes = xp.nan_to_num(xp.diff(both, axis=0, append=both[-1:]))
        return samples._replace(p=xp.c_[samples.p, changes, steps])

    def _steady_state(self, u: Tensor, p: Tensor) -> Float[Array, " states"]:
        """Of what `_timed` adds to p, only the time to the next sample is kept."""
        still = namespace(p).append(p[: self.np], p[self.np :][-1:])
        return super()._steady_state(u, still)

    def _samples_of(self, record: Data) -> Sample:
        return self._with_durations(super()._samples_of(record), record.time, record.dt or self.dt)

    def _start_of(self, data: Data, count: int) -> tuple[Array, Outliers]:
        """Along the record's own time."""
        head = self._records(data)[0][:count]
        self._signals(u=head.u, p=head.p)
        samples = self._samples_of(head)
        noise = self.noise_covariance
        return first_state(self._predictor, self._rest, samples, noise, self.state_covariance)

    def _records(self, data: Data | Sequence[Data]) -> list[Data]:
        if not self.continuous:
            return super()._records(data)
        return [arrange(r, self.labels, OTHER_SIGNALS) for r in as_records(data, timed=True)]

    def _outputs(
        self, x0: InitialState, samples: Sample, parallel: bool | None, what: str
    ) -> Float[Array, "time ny"]:
        y = self._run(x0, samples, parallel, states=False)
        if not is_traced(y) and not numpy.isfinite(outputs := numpy.asarray(y)).all():
            states = numpy.asarray(self._run(x0, samples, parallel, states=True))
            acting = samples._replace(u=held_back(samples.u, self.input_delay))
            cause = breakdown(self._physics, states[:, : self.nx], outputs, acting)
            if cause:
                raise DataError(cause)
            warn(f"The {what} overflowed: the equations are unstable along these signals.")
        return y


def _columns(matrix: ArrayLike | None) -> int:
    return 0 if matrix is None else (1, *as_real("A matrix", matrix).shape)[-1]
