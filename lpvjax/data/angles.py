"""Angles that are logged within one turn, and jump by a turn where they leave it."""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvjax.core.errors import either, option
from lpvjax.data.record import Data

_TURNS = {math.tau: "2 * np.pi", 360.0: "360"}

_ROUNDING = 1e-3  # of a turn


class Circle(NamedTuple):
    """An angle stays within one `turn` from `low`, and crosses that end `jumps` times."""

    low: float
    turn: float
    jumps: int


def circle_of(parts: Sequence[np.ndarray], turn: float, *, is_angle: bool) -> Circle | None:
    """The range of a signal that wraps: its jumps, taken the short way, are steps like the others.

    `parts` are its samples in each record. Unless it is known that it `is_angle`, it must also
    differ from noise, from a switch between two levels, and from a staircase that falls back.
    """
    highest = max(np.fmax.reduce(part, initial=-np.inf) for part in parts)
    lowest = min(np.fmin.reduce(part, initial=np.inf) for part in parts)
    if not 0.5 < (highest - lowest) / turn <= 1 + 2 * _ROUNDING:
        return None
    known = [part[~np.isnan(part)] / turn for part in parts]
    steps = np.concat([abs(np.diff(part)) for part in known])
    jumps = steps[steps > 0.5]
    if not len(jumps):
        return None
    short_way = np.median(1 - jumps)
    longest = steps[steps <= 0.5].max(initial=0)
    if short_way >= min((3 if is_angle else 1.5) * longest, 0.25):
        return None
    levels = np.unique(np.concat(known))
    is_gradual = 10 * np.sum(abs(steps - 0.5) < 0.2) <= len(jumps)
    if not (is_angle or (is_gradual and len(levels) >= 8 and np.ptp(levels) > 0.9)):
        return None
    for low in (0.0, -0.5):
        if low - _ROUNDING <= levels[0] and levels[-1] <= low + 1 + _ROUNDING:
            return Circle(low * turn, turn, len(jumps))
    return None


def any_circle(parts: Sequence[np.ndarray], *, is_angle: bool = False) -> Circle | None:
    """The same in radians or in degrees, whichever fits."""
    circles = (circle_of(parts, turn, is_angle=is_angle) for turn in _TURNS)
    return next(filter(None, circles), None)


def unwrap(angle: np.ndarray, turn: float) -> np.ndarray:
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
            circle = any_circle(parts)
            if circle:
                by_hand = f", or use np.unwrap(angle, period={_TURNS[circle.turn]})"
                yield (
                    f"{name} seems to be an angle that wraps round: it jumps by a whole turn "
                    f"{circle.jumps} times, which no linear model can. Read it with "
                    f"{unwrap_option(name)}{either(by_hand, '')}."
                )
