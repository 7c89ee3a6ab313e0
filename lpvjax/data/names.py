"""Match channels by name wherever the names are known, and by position elsewhere."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpvjax.data.checks import as_names, as_real
from lpvjax.errors import DataError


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
        if (place := next(same, None)) is not None:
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
    labels, values = list(point.keys()), [value for _, value in point.items()]
    if not isinstance(point, Mapping) and not set(labels) & set(names):
        return point
    if not set(names) <= set(labels):
        raise DataError(f"{name} has {labels}, but the model takes {list(names)}.")
    return np.transpose([as_real(name, values[labels.index(each)]) for each in names])
