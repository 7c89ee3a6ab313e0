"""What all kinds of model share: labels, sizes, recorded statistics, and checks of their input."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import Signal, as_real, as_signals, by_name, is_traced
from lpvjax.core.errors import DataError, warn
from lpvjax.data.record import SAMPLE_TIME_SLACK, Data, arrange, as_records, lacks_unit
from lpvjax.models.predictor import Sample

OTHER_SIGNALS = "The model takes {signal} = {ours}, but the record has {theirs}."


class AbstractModel(eqx.Module):
    """A model from inputs and scheduling signals to outputs, driven by white innovations."""

    noise_covariance: eqx.AbstractVar[Float[Array, "ny ny"]]
    dt: eqx.AbstractVar[float | None]
    u_names: eqx.AbstractVar[tuple[str, ...]]
    p_names: eqx.AbstractVar[tuple[str, ...]]
    y_names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def labels(self) -> dict[str, Any]:
        """The sample time and the names, as keywords for a record or a model."""
        return {name: getattr(self, name) for name in ("dt", "u_names", "p_names", "y_names")}

    @property
    def nu(self) -> int:
        return len(self.u_names)

    @property
    def ny(self) -> int:
        return len(self.y_names)

    @property
    def np(self) -> int:
        """The number of measured scheduling signals."""
        return len(self.p_names)

    def _bound_to(self, data: Data | Sequence[Data]) -> Self:
        """With whatever it has left open of its signals taken from these records."""
        return self

    def _samples_of(self, record: Data) -> Sample:
        return Sample(record.u, record.p, record.y)

    def _records(self, data: Data | Sequence[Data]) -> list[Data]:
        """With their channels in the model's order. Other signals or another dt are refused."""
        records = as_records(data)
        for k, record in enumerate(data if isinstance(data, Sequence) else [data]):
            if lacks_unit(self.dt, record):
                warn(
                    f"The model's dt = {self.dt:g} seems to be in {record.time_unit}, as the "
                    "record's is, but plots and exports take it as seconds. Give the model "
                    f"dt = {records[k].dt:g}."
                )
                records[k] = records[k].with_signals(dt=self.dt)
        for record in records:
            if self.dt and record.dt and abs(self.dt / record.dt - 1) > SAMPLE_TIME_SLACK:
                raise DataError(
                    f"The model has dt = {self.dt:g}, but the record has dt = {record.dt:g}."
                )
        return [arrange(record, self.labels, OTHER_SIGNALS) for record in records]

    def _signals(self, **given: ArrayLike | None) -> list[Signal]:
        """Signals checked against the model's channels. `e` may be None, and `y` may have NaN."""
        channels = {n: {"u": self.u_names, "p": self.p_names}.get(n, self.y_names) for n in given}
        ordered = {name: by_name(name, given[name], names) for name, names in channels.items()}
        signals = as_signals(ordered, may_miss="y")
        for (name, value), signal in zip(given.items(), signals, strict=True):
            names = channels[name]
            if signal.shape[1] != len(names) and not (name == "e" and value is None):
                raise DataError(
                    f"{name} has {signal.shape[1]} channels, but the model takes {len(names)}: "
                    f"{list(names)}."
                )
        return signals

    def _innovations(self, e: Signal, key: Array | None) -> Signal | None:
        """The innovations `e`; or, if it has no channels, ones drawn from `key`, or None."""
        if e.shape[1] and key is not None:
            raise DataError("Give the innovations e or a key to draw them from, not both.")
        if key is None:
            return e if e.shape[1] else None
        deviation = jnp.sqrt(jnp.diag(self.noise_covariance))
        scale = jnp.where(deviation > 0, deviation, 1.0)
        correlation = self.noise_covariance / jnp.outer(scale, scale)
        root = jnp.linalg.cholesky(correlation + 1e-14 * jnp.eye(self.ny))
        return jax.random.normal(key, (len(e), self.ny)) @ (deviation[:, None] * root).T


def as_parameter(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """A finite array of exactly this shape, on the device. `None` is zeros."""
    array = numpy.zeros(shape) if value is None else as_real(name, value)
    if array.shape != shape:
        raise DataError(f"{name} has shape {array.shape}, but the model needs {shape}.")
    if is_traced(array):
        return jnp.asarray(array)
    if not numpy.isfinite(array).all():
        raise DataError(f"{name} holds NaN or infinite values.")
    return jax.device_put(numpy.array(array))


def as_covariance(name: str, value: ArrayLike | None, size: int) -> Array:
    """A symmetric positive semidefinite matrix. `None` is the identity."""
    matrix = numpy.eye(size) if value is None else as_real(name, value)
    checked = as_parameter(name, matrix, (size, size))
    if not is_traced(matrix):
        scale = numpy.sqrt(numpy.abs(matrix.diagonal()))
        scale = numpy.where(scale > 0, scale, 1.0)
        unit = matrix / numpy.outer(scale, scale)
        if abs(unit - unit.T).max() > 1e-6 or numpy.linalg.eigvalsh(unit).min() < -1e-6:
            raise DataError(f"{name} must be symmetric and positive semidefinite.")
    return checked


class Recorded(eqx.Module):
    """An array, kept as the ratio of two leaves.

    It must be made of leaves, for a fit to give it under `vmap` and for one program to serve many
    models. Weight decay shrinks every leaf by the same factor, and so leaves this as it is.
    """

    scaled: Float[Array, "..."]
    unit: Float[Array, "..."]

    @classmethod
    def of(cls, value: Array | None) -> "Recorded | None":
        return None if value is None else cls(value, jax.device_put(np.ones((), value.dtype)))

    @property
    def value(self) -> Any:
        """In a tree of gradients, masks or shapes, it is the first leaf as it stands."""
        scaled = self.scaled
        unit = self.unit
        if not (eqx.is_inexact_array(scaled) and eqx.is_inexact_array(unit)):
            return scaled
        shape = unit.shape + (1,) * (scaled.ndim - unit.ndim)
        if is_traced(self):
            return scaled / lax.stop_gradient(jnp.where(unit == 0, 1.0, unit)).reshape(shape)
        divisor = np.where(np.asarray(unit) == 0, 1, unit).reshape(shape)
        return scaled if (divisor == 1).all() else jax.device_put(np.asarray(scaled) / divisor)


def recorded_property(name: str) -> Any:
    """The property that gives the value of the field of this name with an underscore before it."""

    def value(model: Any) -> Any:
        kept = getattr(model, f"_{name}")
        return kept.value if isinstance(kept, Recorded) else kept

    return property(value)
