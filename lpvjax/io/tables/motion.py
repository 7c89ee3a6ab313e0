"""How a signal moves between its samples: along a line, in steps, or round a circle."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.io.tables import sampling
from lpvjax.io.tables.sampling import Series
from lpvjax.io.tables.table import Column

# Integers with more levels than this are a converter's counts, which can alias. A gear has fewer.
_MOST_LEVELS = 32
_TURNS = {"deg|degs|degrees?|°": 360.0, "rad|radians?": math.tau}
_LAST_WORD = re.compile(r"([^\W_]+|°)\s*[)\]]?$")


class Circle(NamedTuple):
    """An angle stays within one `turn` from `low`."""

    low: float
    turn: float


class Motion(NamedTuple):
    """A signal that `is_held` keeps each value until the next. A switch also has few levels."""

    is_held: bool
    is_switch: bool
    circle: Circle | None


def motion_of(column: Column, values: Series) -> Motion:
    known = values[~np.isnan(values)]
    is_held = column.cells.dtype.kind in "biu"
    if column.may_be_integers or column.cells.dtype.kind in "OSU":
        is_held = bool((known == known.round()).all())
    is_switch = is_held and len(np.unique(known)) <= _MOST_LEVELS
    turn = _turn(column)
    return Motion(is_held, is_switch, _circle(known, turn) if turn else None)


def doubts_of(column: Column, values: Series, motion: Motion) -> list[str]:
    """What to say of a signal that wraps as an angle does, but has no unit to confirm it."""
    if motion.circle or motion.is_switch or column.unit:
        return []
    if not _circle(values[~np.isnan(values)], 360.0):
        return []
    return [
        f"{column.name!r} jumps as an angle does at a full turn, and was resampled straight across "
        "the jumps. If it is an angle, give it the unit deg, as in 'heading (deg)'."
    ]


def is_logged_on_change(time: Series, values: Series, dt: float, motion: Motion) -> bool:
    """Whether a switch has samples when it changes, so that no sample means no change."""
    mostly_changes = bool((abs(np.diff(values)) > 0).mean() >= 0.5)
    return motion.is_switch and mostly_changes and not sampling.is_even(time, dt)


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
    if circle:
        known = ~np.isnan(values)
        values = values.copy()
        values[known] = np.unwrap(values[known], period=circle.turn)
    result = sampling.resampled(
        time,
        values,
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


def _circle(values: Series, turn: float) -> Circle | None:
    """The range of values that wrap: each jump, taken the short way, is a step like the others."""
    steps = abs(np.diff(values))
    is_jump = steps > turn / 2
    low = 0.0 if values.min() >= 0 else -turn / 2
    is_within = low <= values.min() and values.max() <= low + turn
    if not (is_within and is_jump.any()):
        return None
    longest = min(3 * steps[~is_jump].max(initial=0), turn / 4)
    return Circle(low, turn) if (turn - steps[is_jump] < longest).all() else None
