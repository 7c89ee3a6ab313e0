"""From time stamps to a sample time, and each kind of signal from its stamps to an even grid."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lpvjax.core.errors import DataError
from lpvjax.data import angles
from lpvjax.data.record import JITTER, LONGEST_BRIDGE
from lpvjax.io.tables.table import Column

Series = Float[np.ndarray, " time"]

_ON_THE_GRID = 1e-3  # of a step
_MOST_SAMPLES = 50_000_000
_THIS_CENTURY = (36526, 73051)  # as spreadsheets number the days


def sample_time(time: Series, column: Column) -> float:
    """The mean of the regular steps, with no more digits than the stamps can vouch for."""
    if np.isnan(time).any():
        place = column.place(np.isnan(time).argmax())
        raise DataError(f"{place}: the time is missing, and every sample needs one.")
    steps = np.diff(time)
    if len(steps) == 0:
        column.refuse(0, "is the only time stamp. If it is the sample time, give it as dt.")
    if (steps < 0).any():
        column.refuse(
            (steps < 0).argmax() + 1,
            "is earlier than the stamp before it. Sort the rows, or split the records.",
        )
    if (steps == 0).mean() > 0.5:
        column.refuse(
            (steps == 0).argmax() + 1,
            "repeats, as most stamps do: they are too coarse. Give dt in place of time.",
        )
    usual = np.quantile(steps[steps > 0], 0.5, method="lower", overwrite_input=True)
    regular = steps[abs(steps - usual) < usual / 2]
    mean = regular.mean()
    doubt = (np.ptp(regular) + 2 * np.spacing(abs(time[[0, -1]]).max())) / len(regular)
    roundings = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    return next(dt for dt in roundings if abs(dt - mean) <= max(doubt, 1e-14 * mean))


def counts_days(time: Series, dt: float) -> bool:
    """Whether these look like a spreadsheet's dates, with a step that is round only in seconds."""

    def is_round(step: float) -> bool:
        return math.isclose(step, float(f"{step:.2g}"), rel_tol=1e-3)

    is_of_a_clock = any(is_round(dt * per_day) for per_day in (86400, 1440, 24))
    return may_count_days(time) and is_of_a_clock and not is_round(dt)


def may_count_days(time: Series) -> bool:
    return bool(_THIS_CENTURY[0] <= time[0] < _THIS_CENTURY[1])


def is_even(time: Series, dt: float) -> bool:
    """Whether these are the stamps of an even grid, if perhaps written with too few digits."""
    steps = np.diff(time)
    if np.ptp(steps) <= _ON_THE_GRID * dt:
        return True
    off_grid = np.ptp(time - np.linspace(time[0], time[-1], len(time)))
    # Rounding makes steps of two lengths, a last digit apart, and never adds up.
    digit = np.ptp(steps)
    slack = _ON_THE_GRID * dt
    has_two = (np.minimum(steps - steps.min(), steps.max() - steps) <= slack).all()
    return bool(has_two and digit <= JITTER * dt and off_grid <= 2 * digit + slack)


def irregularities(
    time: Series, dt: float, column: Column, *, pauses: Sequence[int] = ()
) -> list[str]:
    """A phrase for each way in which the stamps stray from an even grid, but for these pauses."""
    steps = np.diff(time) / dt
    steps[[at - 1 for at in pauses]] = 1
    kinds = {
        "repeated stamps": steps == 0,
        f"gaps of up to {steps.max() * dt:.4g}": steps > 1.5,
        "uneven steps": (steps > 0) & (steps <= 1.5) & (abs(steps - 1) > JITTER),
    }
    phrases = [
        f"{kind} ({where.sum()}, first at row {column.rows[where.argmax() + 1]})"
        for kind, where in kinds.items()
        if where.any()
    ]
    drift = abs(np.cumsum(steps - 1)).max()
    if not phrases and drift > max(1, 0.01 * len(steps)):
        phrases.append(f"a changing rate (up to {drift:.0f} samples off an even grid)")
    return phrases


def resample_linear_or_held(
    time: Series,
    values: Series,
    *,
    dt: float,
    step: float,
    span: tuple[float, float],
    held: bool,
    filtered: bool,
) -> Float[np.ndarray, " grid"]:
    """Samples about `dt` apart, on a grid of `step` over `span`.

    They are `held` or else interpolated linearly. For a coarser grid they may be `filtered` without
    delay, so that nothing aliases. Where the signal is unknown for long, the result is NaN.
    """
    ratio = step / dt if filtered else 1.0
    whole = abs(ratio - round(ratio)) < 1e-3
    # Between whole ratios, interpolation leaves images of the signal that a finer grid keeps apart.
    factor = 1 if ratio < 1.001 else round(ratio) if whole else math.ceil(4 * ratio)
    time = time - span[0]
    fine = grid_over(span[1] - span[0], step, factor)
    known = ~np.isnan(values)
    stamps, which = np.unique(time[known], return_inverse=True)
    counts = np.bincount(which)
    if held:  # Of samples with one stamp, the last is the one that holds.
        merged = values[known][counts.cumsum() - 1]
    else:
        merged = np.bincount(which, values[known]) / counts
    grid = fine[::factor]
    result = np.full(len(fine[::factor]), np.nan)
    breaks = np.flatnonzero(np.diff(stamps) > LONGEST_BRIDGE * max(dt, step)) + 1
    for part, levels in zip(np.split(stamps, breaks), np.split(merged, breaks), strict=True):
        first, end = np.searchsorted(grid, [part[0] - dt / 2, part[-1] + dt / 2])
        stop = np.searchsorted(fine, part[-1] + dt / 2)
        if first < end:
            instants = fine[first * factor : stop]
            if held:
                even = held_at(instants, part, levels, min(dt, step))
            else:
                even = np.interp(instants, part, levels)
            result[first:end] = _decimate(even, factor)
    return result


def grid_over(duration: float, step: float, factor: int) -> Float[np.ndarray, " grid"]:
    """Instants from 0, with `factor` of them in each step."""
    if not step <= duration < _MOST_SAMPLES * step / factor:
        raise DataError(
            f"Resampling a record of duration {duration:g} with the step {step:g} would take "
            f"{duration / step * factor:.3g} samples. Choose a step in the unit of its time."
        )
    return np.arange(math.floor(duration / step * factor + 1e-3) + 1) * (step / factor)


def held_at(
    instants: Float[np.ndarray, " grid"], time: Series, values: Series, step: float
) -> Float[np.ndarray, " grid"]:
    """The latest sample at each instant, allowing for the rounding of stamps about `step` apart."""
    latest = np.searchsorted(time, instants + _ON_THE_GRID * step, side="right") - 1
    return values[np.maximum(latest, 0)]


def _decimate(values: Series, factor: int) -> Float[np.ndarray, " kept"]:
    """Flat to 0.7 of the new Nyquist frequency, and 80 dB down from that frequency on."""
    import scipy.signal

    if factor == 1 or len(values) == 1:
        return values
    taps = scipy.signal.firwin(40 * factor + 1, 0.85 / factor, window=("kaiser", 8.0))
    padded = np.pad(values, 20 * factor, mode="reflect", reflect_type="odd")
    return scipy.signal.upfirdn(taps, padded, down=factor)[
        40 : 40 + math.ceil(len(values) / factor)
    ]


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


def unwrap_column(column: Column, values: Series) -> Series:
    """An angle without its jumps. The turn follows from its unit, or else from those jumps."""
    turn = _turn(column)
    if turn:
        return angles.unwrap(values, turn)
    circle = angles.any_circle([values], is_angle=True)
    if circle:
        return angles.unwrap(values, circle.turn)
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


def resample_by_motion(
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
    result = resample_linear_or_held(
        time,
        angles.unwrap(values, circle.turn) if circle else values,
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
