"""Angles that are logged within one turn, and jump by a turn where they leave it."""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvjax.data.record import Data
from lpvjax.spelling import either, option

TURNS = {math.tau: "2 * np.pi", 360.0: "360"}

_ROUNDING = 1e-3  # of a turn


class Circle(NamedTuple):
    """An angle stays within one `turn` from `low`, and crosses that end `jumps` times."""

    low: float
    turn: float
    jumps: int


def circle_of(parts: Sequence[np.ndarray], turn: float) -> Circle | None:
    """The range of an angle that wraps: its jumps, taken the short way, are steps like the others.

    `parts` are its samples in each record.
    """
    known = [part[~np.isnan(part)] / turn for part in parts]
    steps = np.concat([abs(np.diff(part)) for part in known])
    jumps = steps[steps > 0.75]
    # A step of about half a turn may have gone either way.
    if not len(jumps) or 10 * np.sum(abs(steps - 0.5) <= 0.25) > len(jumps):
        return None
    if np.median(1 - jumps) >= 1.5 * steps[steps < 0.25].max(initial=0):
        return None
    values = np.concat(known)
    for low in (0.0, -0.5):
        if low - _ROUNDING <= values.min() and values.max() <= low + 1 + _ROUNDING:
            return Circle(low * turn, turn, len(jumps))
    return None


def suspected_circle(parts: Sequence[np.ndarray]) -> Circle | None:
    """The same for a signal that may be no angle. A staircase or a counter also falls back."""
    circle = next(filter(None, (circle_of(parts, turn) for turn in TURNS)), None)
    if circle is None:
        return None
    values = np.concat(parts)
    levels = np.unique(values[~np.isnan(values)])
    return circle if len(levels) >= 8 and np.ptp(levels) > 0.9 * circle.turn else None


def unwrapped(angle: np.ndarray, turn: float) -> np.ndarray:
    """As `np.unwrap`, across missing samples."""
    known = ~np.isnan(angle)
    result = angle.copy()
    result[known] = np.unwrap(angle[known], period=turn)
    return result


def unwrap_option(name: str) -> str:
    return either(option("unwrap", name), option("unwrap", shlex.quote(name)))


def wraps(records: Sequence[Data]) -> Iterator[str]:
    """A sentence on each such signal."""
    for role in "upy":
        for channel, name in enumerate(getattr(records[0], f"{role}_names")):
            parts = [getattr(record, role)[:, channel] for record in records]
            if circle := suspected_circle(parts):
                by_hand = f", or use np.unwrap(angle, period={TURNS[circle.turn]})"
                yield (
                    f"{name} seems to be an angle that wraps round: it jumps by a whole turn "
                    f"{circle.jumps} times, which no linear model can. Read it with "
                    f"{unwrap_option(name)}{either(by_hand, '')}."
                )
