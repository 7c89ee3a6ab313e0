"""From time stamps to a sample time, and from uneven samples to an even grid."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.data.grid import LONGEST_BRIDGE
from lpvjax.data.record import JITTER
from lpvjax.errors import DataError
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
    if np.ptp(steps := np.diff(time)) <= _ON_THE_GRID * dt:
        return True
    off_grid = np.ptp(time - np.linspace(time[0], time[-1], len(time)))
    # Rounding makes steps of two lengths, a last digit apart, and never adds up.
    digit, slack = np.ptp(steps), _ON_THE_GRID * dt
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


def resampled(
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
    grid, result = fine[::factor], np.full(len(fine[::factor]), np.nan)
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
            result[first:end] = _decimated(even, factor)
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


def _decimated(values: Series, factor: int) -> Float[np.ndarray, " kept"]:
    """Flat to 0.7 of the new Nyquist frequency, and 80 dB down from that frequency on."""
    import scipy.signal

    if factor == 1 or len(values) == 1:
        return values
    taps = scipy.signal.firwin(40 * factor + 1, 0.85 / factor, window=("kaiser", 8.0))
    padded = np.pad(values, 20 * factor, mode="reflect", reflect_type="odd")
    return scipy.signal.upfirdn(taps, padded, down=factor)[
        40 : 40 + math.ceil(len(values) / factor)
    ]
