"""The state-space model that computes its own scheduling signal."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, InitialState, Tensor
from lpvjax.core.checks import as_count, is_traced
from lpvjax.core.devices import on_any_mesh, preferring_cpu
from lpvjax.core.errors import DataError, not_traceable, warn
from lpvjax.models.base import Recorded, as_parameter, recorded_property
from lpvjax.models.delays import DelayedPredictor, behind_delays
from lpvjax.models.linear import LinearPredictor
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.scheduled import Schedule, ScheduledPredictor, evaluate_schedule
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stateful import lengthen
from lpvjax.numerics.derivatives import stop_tracers


class SelfScheduled(AbstractStateSpace):
    """An `LPVSS` scheduled by p(t) = schedule(x(t), u(t)), or by its own past outputs.

    Args:
        lpvss: the matrices, without a basis. Its `input_delay` holds for the schedule too.
        schedule: a function of one sample, written with `jax.numpy`.
        lags: above 0, the schedule's first argument is [ŷ(t − 1), …, ŷ(t − lags)], shaped
            (lags, ny), where ŷ = y − e. These outputs then follow x in `x0` and in `states`.
        measured: how many of the scheduling signals of `lpvss` are the `p` that the methods take.
            The schedule gives those after them.
        rest_output: the past outputs of a run without an `x0`. They are zero by default.

    Raises:
        DataError: if the schedule cannot be traced, or gives the wrong number of signals.

    Example:
        >>> lpvss = lpv.LPVSS(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[1]])
        >>> lpv.SelfScheduled(lpvss, lambda x, u: x).simulate([1, 0, 0]).ravel().tolist()
        [0.0, 1.0, 0.75]
    """

    lpvss: LPVSS
    schedule: Schedule
    _rest_output: Recorded | None
    lags: int = eqx.field(static=True)
    measured: int = eqx.field(static=True)

    rest_output = recorded_property("rest_output")

    def __init__(
        self,
        lpvss: LPVSS,
        schedule: Schedule,
        *,
        lags: int = 0,
        measured: int = 0,
        rest_output: ArrayLike | None = None,
    ) -> None:
        if not isinstance(lpvss, LPVSS):
            raise DataError(f"SelfScheduled takes an LPVSS, not a {type(lpvss).__name__}.")
        if lpvss.basis is not None:
            raise DataError("The LPVSS has a basis. Leave it out, and apply it in the schedule.")
        if any(lpvss.p_lags):
            raise DataError("The LPVSS has lags of p. Shift the signals instead.")
        self.lpvss = lpvss
        self.schedule = as_schedule(schedule)
        self.lags = as_count("lags", lags, least=0)
        self.measured = as_count("measured", measured, least=0)
        self._rest_output = Recorded.of(as_parameter("rest_output", rest_output, (lpvss.ny,)))
        functions = count_functions(self.schedule, self._source_shape, lpvss.nu)
        if self.measured + functions != lpvss.np:
            raise DataError(
                f"The LPVSS takes {lpvss.np} scheduling signals, but the schedule gives "
                f"{functions} and measured = {self.measured}."
            )

    @property
    def nx(self) -> int:
        return self.lpvss.nx

    @property  # type: ignore[misc]
    def noise_covariance(self) -> Float[Array, "ny ny"]:  # type: ignore[override]
        return self.lpvss.noise_covariance

    @property  # type: ignore[misc]
    def dt(self) -> float | None:  # type: ignore[override]
        return self.lpvss.dt

    @property  # type: ignore[misc]
    def u_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.lpvss.u_names

    @property  # type: ignore[misc]
    def p_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.lpvss.p_names[: self.measured]

    @property  # type: ignore[misc]
    def y_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.lpvss.y_names

    @on_any_mesh
    def scheduling(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        x0: InitialState = None,
    ) -> Float[Array, "time signals"]:
        """The scheduling signals of `lpvss` along the same run as in `states`.

        Args:
            u, p, y, x0: as for `states`.

        Returns:
            The measured signals, and then the schedule's.

        Raises:
            DataError: if a signal or `x0` does not fit the model.

        Example:
            >>> lpvss = lpv.LPVSS(A=[[[0.5]], [[0.1]]], B=[[1]], C=[[1]])
            >>> lpv.SelfScheduled(lpvss, lambda x, u: x + u).scheduling([1, 2]).ravel().tolist()
            [1.0, 3.0]
        """
        samples = self._samples(u, p, y)
        return along_run(self, self._x0(x0, samples), samples)[0]

    @property
    def _error_filter(self) -> Float[Array, "lags ny ny"] | None:
        return self.lpvss.error_filter

    @property
    def _input_delay(self) -> tuple[int, ...]:
        return self.lpvss.input_delay

    @property
    def _predictor(self) -> AbstractPredictor:
        return behind_delays(self._plant, self._input_delay)

    @property
    def _plant(self) -> ScheduledPredictor:
        linear = LinearPredictor(matrices(self.lpvss))
        return ScheduledPredictor(
            linear, self.schedule, self.lags, stop_tracers(self.lpvss.p_limits)
        )

    @property
    def _source_shape(self) -> tuple[int, ...]:
        return (self.lags, self.ny) if self.lags else (self.nx,)

    @property
    def _own_rest(self) -> Float[Array, " states"]:
        return jnp.concatenate(
            [jnp.zeros(self.nx), jnp.tile(stop_tracers(self.rest_output), self.lags)]
        )

    @property
    def _state_moment(self) -> Float[Array, "nx nx"] | None:
        return self.lpvss.state_covariance

    def _run(
        self, x0: InitialState, samples: Sample, parallel: bool | None, *, states: bool
    ) -> Float[Array, "time _"]:
        p, x, y = along_run(self, self._x0(x0, samples), samples)
        doubts = self.lpvss._extrapolation(p) + self._range_warnings(samples.u, samples.p)
        for message in [] if states else doubts:
            warn(message)
        return x if states else samples.with_noise(y)


def along_run(model: SelfScheduled, x0: Tensor, samples: Sample) -> Sequence[Array]:
    """The scheduling signals, the states and the outputs. Many lengths share their programs."""
    predictors = model._plant, model._input_delay, *model._with_filter(x0)
    if is_traced(predictors, samples):
        return _along_run(*predictors, samples)
    with preferring_cpu():
        run = _along_run(*predictors, lengthen(samples))
    return [jax.device_put(np.asarray(signal)[: len(samples.u)]) for signal in run]


@eqx.filter_jit
def _along_run(
    plant: ScheduledPredictor,
    delays: tuple[int, ...],
    filtered: AbstractPredictor,
    x0: Tensor,
    samples: Sample,
) -> Sequence[Array]:
    states, outputs = filtered.run(x0, samples)
    own = x = states[:, : plant.states + sum(delays)]
    if any(delays):
        x, samples = jax.vmap(DelayedPredictor(plant, delays).without_line)(own, samples)
    return jax.vmap(plant.scheduling)(x, samples), own, outputs


def as_schedule(schedule: Schedule) -> Schedule:
    """A schedule that is a tree of arrays, so that the model passes through `jax.jit`."""
    if not callable(schedule):
        raise DataError(f"schedule must be a function of two arguments, not {schedule!r}.")
    is_tree = isinstance(schedule, eqx.Module | jax.tree_util.Partial)
    return schedule if is_tree else jax.tree_util.Partial(schedule)


def count_functions(schedule: Schedule, source: tuple[int, ...], nu: int) -> int:
    """How many values the schedule gives, or why it cannot be used."""
    try:
        value = jax.eval_shape(
            lambda: evaluate_schedule(schedule, jnp.zeros(source), jnp.zeros(nu))
        )
    except jax.errors.JAXTypeError as error:
        raise not_traceable("A schedule") from error
    except (TypeError, ValueError, IndexError) as error:
        first = "the past outputs" if len(source) == 2 else "the state"
        raise DataError(
            f"The schedule failed on {first}, shaped {source}, and u, shaped ({nu},): {error}"
        ) from error
    if not value.size:
        raise DataError("The schedule gives no values.")
    return value.size
