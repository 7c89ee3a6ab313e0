"""How a signal moves between its samples: along a line, in steps, or round a circle."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.data import angles
from lpvjax.errors import DataError
from lpvjax.io.tables import sampling
from lpvjax.io.tables.sampling import Series
from lpvjax.io.tables.table import Column

# Integers with more levels than this are a converter's counts, which can alias. A gear has fewer.
_MOST_LEVELS = 32
_FEWEST_LEAPS = 5
_TURNS = {"deg|degs|degrees?|°": 360.0, "rad|radians?": math.tau}
_LAST_WORD = re.compile(r"([^\W_]+|°)\s*[)\]]?$")


class Motion(NamedTuple):
    """A signal that `is_held` keeps each value until the next. A switch also has few levels."""

    is_held: bool
    is_switch: bool
    circle: angles.Circle | None


def motion_of(column: Column, values: Series, *, is_irregular: bool = False) -> Motion:
    """A signal that `is_irregular` has uneven stamps of its own, so it may be logged on change."""
    known = values[~np.isnan(values)]
    is_held = bool((known == known.round()).all())
    levels = len(np.unique(known)) if is_held else np.inf
    if column.cells.dtype.kind == "f" and not column.may_be_integers:
        # Whole numbers in floats are a measurement if they keep moving.
        stands = 3 * np.sum(np.diff(known) == 0) >= len(known)
        is_held &= bool(stands or levels <= (_MOST_LEVELS if is_irregular else 2))
    turn = _turn(column)
    circle = angles.circle_of([known], turn, is_angle=True) if turn else None
    return Motion(is_held, is_held and levels <= _MOST_LEVELS, circle)


def doubts_of(column: Column, values: Series, motion: Motion) -> list[str]:
    """What to say of a signal that wraps as an angle does, but has no unit to confirm it."""
    if motion.circle or motion.is_switch or column.unit or not angles.any_circle([values]):
        return []
    return [
        f"{column.name!r} jumps as an angle does at a full turn, and was resampled straight across "
        f"the jumps. If it is an angle, pass {angles.unwrap_option(column.name)}, or give it the "
        "unit deg or rad, as in 'heading (deg)'."
    ]


def unwrapped(column: Column, values: Series) -> Series:
    """An angle without its jumps. The turn follows from its unit, or else from those jumps."""
    if turn := _turn(column):
        return angles.unwrapped(values, turn)
    if circle := angles.any_circle([values], is_angle=True):
        return angles.unwrapped(values, circle.turn)
    known = values[~np.isnan(values)]
    if (abs(np.diff(known)) > np.ptp(known) / 2).any():
        raise DataError(
            f"{column.source}: {column.name!r} cannot be unwrapped. It runs from {known.min():g} "
            f"to {known.max():g}, and its jumps are not turns of 2π or 360. If it is in degrees or "
            "radians, give it that unit, as in 'heading (deg)'."
        )
    return values


def is_logged_on_change(values: Series, motion: Motion, time_name: str, *, is_slow: bool) -> bool:
    """Whether a signal with stamps of its own has one only when it changes.

    A switch has. So has a slow signal whose stamps are called so, or that leaps as a setting does.
    """
    steps = np.diff(values[~np.isnan(values)])
    if np.count_nonzero(steps) < len(steps) / 2:
        return False
    leaps = len(steps) >= _FEWEST_LEAPS and np.mean(steps**2) > np.nanvar(values)
    return motion.is_switch or "change" in time_name.lower() or (is_slow and bool(leaps))


def resampled(
    time: Series,
    values: Series,
    motion: Motion,
    *,
    dt: float,
    step: float,
    span: tuple[float, float],
) -> Float[np.ndarray, " grid"]:
    """As `sampling.resampled`. An angle goes the short way round, and keeps its range."""
    circle = None if motion.is_switch else motion.circle
    result = sampling.resampled(
        time,
        angles.unwrapped(values, circle.turn) if circle else values,
        dt=dt,
        step=step,
        span=span,
        held=motion.is_held,
        filtered=not motion.is_switch,
    )
    return (result - circle.low) % circle.turn + circle.low if circle else result


def _turn(column: Column) -> float | None:
    """A full turn, if the unit under the name or at its end is one of angle."""
    words = [column.unit.strip("()[] "), *_LAST_WORD.findall(column.name)]
    for spelling, turn in _TURNS.items():
        if any(re.fullmatch(spelling, word, re.IGNORECASE) for word in words):
            return turn
    return None
