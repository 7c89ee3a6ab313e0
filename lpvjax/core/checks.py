"""Turn what a user passes into arrays and options, or say why that cannot be done."""

import math
import numbers
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.errors import DataError

# Signals that meet in a signature share their length, but not their number of channels.
Signal = Float[Tensor, "time _channels"]

# A record may be shorter than it is wide, but not with this many channels.
_MOST_CHANNELS = 32


def is_traced(*trees: object) -> bool:
    """Whether JAX is tracing any of these values, so that only shapes can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing(*trees: object) -> bool:
    """The same, or whether the caller is inside `jit`, where even constants give traced results."""
    return is_traced(trees, jax.device_put(0))


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any value is traced, and otherwise NumPy, which has nothing to compile."""
    return jax.numpy if is_traced(trees) else np


def as_real(name: str, value: Any) -> Tensor:
    """`value` as a float array: traced if it was traced, and NumPy otherwise. It may be a view."""
    array: Any
    if isinstance(value, jax.core.Tracer):
        array = value
    elif np.ma.isMaskedArray(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    else:
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            array = jax.numpy.asarray(value)
        except ValueError as error:
            raise DataError(f"{name} is ragged: its rows have unequal lengths.") from error
    if array.dtype.kind == "c":
        raise DataError(f"{name} is complex. Pass its real and imaginary parts as two channels.")
    if array.dtype.kind in "USMm":
        raise DataError(f"{name} holds text or dates ({array.dtype}), not numbers.")
    if array.dtype == object and (pandas := sys.modules.get("pandas")):
        array = np.where(pandas.isna(array), np.nan, array)
    try:
        return array if array.dtype == np.float64 else array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} holds something that is not a real number: {error}") from error


def as_signals(
    given: Mapping[str, ArrayLike | None], *, may_miss: Collection[str] = ()
) -> list[Signal]:
    """Signals of one length, each shaped (time, channel). `None` becomes a signal of no channels.

    NaN is allowed only in the signals named in `may_miss`.
    """
    arrays = {
        name: _as_signal(name, value, name in may_miss)
        for name, value in given.items()
        if value is not None
    }
    if not arrays:
        raise DataError(f"Give at least one of {', '.join(given)}: nothing sets the length.")
    length = max(len(array) for array in arrays.values())
    for name, array in arrays.items():
        rows, columns = array.shape
        if rows < columns and (columns == length or columns > _MOST_CHANNELS):
            raise DataError(
                f"{name} has shape {array.shape}, so time seems to be on the wrong axis. "
                f"Signals are (time, channel): pass the transpose of {name}."
            )
    if any(len(array) != length for array in arrays.values()):
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise DataError(f"The signals have unequal lengths: {lengths} samples.")
    return [arrays.get(name, np.zeros((length, 0))) for name in given]


def _as_signal(name: str, value: ArrayLike, may_miss: bool) -> Signal:
    array = as_real(name, value)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} has shape {array.shape}; a signal is (time,) or (time, channel).")
    if len(array) == 0:
        raise DataError(f"{name} is empty.")
    if array.ndim == 1:
        array = array[:, None]
    if not is_traced(array):
        bad = np.isinf(array) if may_miss else ~np.isfinite(array)
        if bad.any():
            sample, channel = np.argwhere(bad)[0]
            kind = "infinite" if np.isinf(array[sample, channel]) else "NaN (a gap)"
            raise DataError(f"{name} is {kind} at sample {sample}, channel {channel}.")
    return array


def as_names(signal: str, names: Iterable[str] | str | None, count: int) -> tuple[str, ...]:
    """One name a channel; by default `u1`, `u2`, … for the signal `u`."""
    if names is None:
        return tuple(f"{signal}{channel + 1}" for channel in range(count))
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != count:
        raise DataError(
            f"{signal}_names has {len(names)} names, but {signal} has {count} channels."
        )
    return names


def as_sample_time(dt: object) -> float | None:
    if dt is None:
        return None
    value = as_real("dt", dt)
    if value.size != 1 or not 0 < value.item() < math.inf:
        raise DataError(f"dt must be one positive number, not {dt!r}.")
    return value.item()


def as_stamps(time: Any, length: int) -> Float[Tensor, " time"]:
    """The instant of each sample. Dates and durations become seconds from the first."""
    kind = getattr(getattr(time, "dtype", None), "kind", "")
    if kind in ("M", "m"):
        dates = np.asarray(time, dtype=f"{kind}8[ns]")
        time = (dates - dates[:1]) / np.timedelta64(1, "s")
    stamps = as_real("time", time)
    if stamps.shape not in ((length,), (length, 1)):
        raise DataError(f"time has shape {stamps.shape}, not one stamp for each of {length} rows.")
    stamps = stamps.reshape(length)
    if not is_traced(stamps):
        if not np.isfinite(stamps).all():
            raise DataError(f"time is missing at sample {np.isfinite(stamps).argmin()}.")
        back = np.diff(stamps) < 0
        if back.any():
            raise DataError(f"time goes back at sample {back.argmax() + 1}. Sort the samples.")
    return stamps


def as_count(name: str, value: object, *, least: int) -> int:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def as_number(name: str, value: object, *, positive: bool = False) -> Float[SameLibrary, ""]:
    """One finite number that is not negative. It may be traced."""
    number = as_real(name, value)
    if number.ndim or not (
        is_traced(number) or (0 < number < math.inf) or (number == 0 and not positive)
    ):
        raise DataError(
            f"{name} must be one number, {'above' if positive else 'at least'} 0, not {value!r}."
        )
    return number


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def labels_of(signal: object) -> list[str] | None:
    """The names that a frame or a series brings along."""
    labels = list(getattr(signal, "columns", [getattr(signal, "name", None)]))
    return labels if all(isinstance(label, str) for label in labels) else None


def places(names: Sequence[str], labels: Sequence[str]) -> list[int] | None:
    """Where each name is among the labels; None if they cannot stand for the same channels.

    Names that do not appear take the labels that are left over, in order.
    """
    found: dict[int, int] = {}
    for channel, name in enumerate(names):
        same = (k for k, label in enumerate(labels) if label == name and k not in found.values())
        place = next(same, None)
        if place is not None:
            found[channel] = place
    if len(found) < len(names) != len(labels):
        return None
    if len(found) < len(names) and (_are_default(names) or _are_default(labels)):
        found = {}  # "u1" may well be the second of "u0" and "u1"
    others = (place for place in range(len(labels)) if place not in found.values())
    return [found[channel] if channel in found else next(others) for channel in range(len(names))]


def _are_default(names: Sequence[str]) -> bool:
    return any(tuple(names) == as_names(signal, None, len(names)) for signal in "upy")


def by_name(name: str, signal: Any, names: Sequence[str]) -> Any:
    """A frame's columns in the order of `names`. Anything else stays as it is."""
    labels = labels_of(signal) if hasattr(signal, "columns") else None
    order = None if labels is None else places(names, labels)
    if labels is None or not order or order == list(range(len(labels))):
        return signal
    if len(order) < len(labels):  # the other columns need not be numbers
        return signal[[labels[place] for place in order]]
    return as_real(name, signal)[:, order]


def point_by_name(name: str, point: Any, names: Sequence[str]) -> Any:
    """The same for one value of each signal, in a dict or in a row of a frame."""
    if not hasattr(point, "keys") or hasattr(point, "columns"):
        return by_name(name, point, names)
    labels = list(point.keys())
    values = [value for _, value in point.items()]
    if not isinstance(point, Mapping) and not set(labels) & set(names):
        return point
    if not set(names) <= set(labels):
        raise DataError(f"{name} has {labels}, but the model takes {list(names)}.")
    return np.transpose([as_real(name, values[labels.index(each)]) for each in names])
