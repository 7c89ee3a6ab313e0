"""Put a record's signals on one even grid, and say what is doubtful about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvjax.core.errors import DataError
from lpvjax.data.record import SECONDS
from lpvjax.io.tables import sampling
from lpvjax.io.tables.clocks import Clock
from lpvjax.io.tables.sampling import LONGEST_BRIDGE, Motion, Series
from lpvjax.io.tables.table import Column

# Pauses that come more often than this are the rhythm of the log, and leave nothing to fit.
_SHORTEST_PART = 20  # samples, on average
_ROUNDING = 1e-3  # of a step
_SLOW = 2.5  # steps of the grid
_ONE_TURN = 0.99  # of a step, so that rounding never adds a whole one

_AS_THEY_ARE = (
    "The rows keep their stamps, by which a fit puts them on a grid of {dt:.6g}. For a run of your "
    "own, set resample."
)
_BRIDGED = f"Gaps of up to {LONGEST_BRIDGE} steps were bridged, and longer ones left missing."


class Grid(NamedTuple):
    """Signals of one length. `pauses` describes each by the first sample after it."""

    series: list[Series]
    dt: float | None
    unit: str
    time: Series | None
    doubts: list[str]
    pauses: dict[int, str]


class _Channel(NamedTuple):
    """A signal, timed from the origin and in the unit of the grid."""

    name: str
    values: np.ndarray
    clock: Clock
    motion: Motion
    is_on_change: bool


def from_step(
    signals: Sequence[Column],
    series: list[np.ndarray],
    dt: float | None,
    unit: str,
    resample: bool | float,
) -> Grid:
    """Signals without stamps."""
    if resample is False:
        return Grid(series, dt, unit, None, [], {})
    if dt is None:
        raise DataError("Resampling needs time or dt.")
    time = dt * np.arange(len(series[0]))
    step = dt if resample is True else float(resample)
    motions = list(map(sampling.motion_of, signals, series))
    doubts = _doubts(signals, series, motions)
    series = [
        sampling.resample_by_motion(time, values, how, dt=dt, step=step, span=(0, time[-1]))
        for values, how in zip(series, motions, strict=True)
    ]
    return Grid(series, step, unit, step * np.arange(len(series[0])), doubts, {})


def from_clocks(
    signals: Sequence[Column],
    series: list[np.ndarray],
    clocks: Sequence[Clock],
    outputs: int,
    resample: bool | float,
    find_pauses: bool,
    in_turn: bool,
) -> Grid:
    """Signals with a clock each. The fastest of the last `outputs` sets the grid.

    Signals that were sampled `in_turn` start and end up to a step apart, and that costs no sample.
    """
    lead = min(clocks[-outputs:], key=lambda clock: clock.dt * SECONDS[clock.unit])
    are_alike = _are_alike(clocks)
    if are_alike and resample is False:
        return _as_they_are(series, lead, find_pauses)
    channels = [
        _channel(signal, values, clock, lead)
        for signal, values, clock in zip(signals, series, clocks, strict=True)
    ]
    doubts = _doubts(signals, series, [channel.motion for channel in channels])
    span = _shared_span(channels, lead, in_turn)
    step = lead.dt if isinstance(resample, bool) else float(resample)
    series = [_on_grid(channel, step, span) for channel in channels]
    sampled = [channel.clock for channel in channels if not channel.is_on_change]
    for clock in {id(clock.column): clock for clock in ([lead] if are_alike else sampled)}.values():
        phrases = sampling.irregularities(clock.instants, clock.dt, clock.column)
        name = "the time" if are_alike else repr(clock.column.name)
        doubts += [f"{name} has {gaps}. {_BRIDGED}" for gaps in phrases if gaps.startswith("gaps")]
    if resample is False:
        steps = ", ".join(f"{channel.name} {channel.clock.dt:.6g}" for channel in channels)
        doubts.append(
            f"the channels were sampled at different times, with the steps {steps}. They were "
            f"moved to one grid of step {step:.6g}, from {span[0]:g} to {span[1]:g}, where all "
            "have samples. Set resample to choose the step."
        )
    return Grid(series, step, lead.unit, span[0] + step * np.arange(len(series[0])), doubts, {})


def _as_they_are(series: list[Series], clock: Clock, find_pauses: bool) -> Grid:
    time = clock.instants
    dt = clock.dt
    ends = (np.flatnonzero(np.diff(time) > LONGEST_BRIDGE * dt) + 1).tolist()
    if not find_pauses or _SHORTEST_PART * (len(ends) + 1) > len(time):
        ends = []
    pauses = {
        at: f"a pause of {time[at] - time[at - 1]:.6g} {clock.unit} "
        f"before row {clock.column.rows[at]}"
        for at in ends
    }
    phrases = sampling.irregularities(time, dt, clock.column, pauses=ends)
    doubt = f"the time has {' and '.join(phrases)}. {_AS_THEY_ARE.format(dt=dt)}"
    return Grid(series, dt, clock.unit, time, [doubt] if phrases else [], pauses)


def _are_alike(clocks: Sequence[Clock]) -> bool:
    first = clocks[0]
    return all(
        (clock.origin, clock.unit) == (first.origin, first.unit)
        and np.array_equal(clock.instants, first.instants)
        for clock in clocks[1:]
        if clock is not first
    )


def _doubts(
    signals: Sequence[Column], series: list[np.ndarray], motions: list[Motion]
) -> list[str]:
    return [
        doubt for doubts in map(sampling.doubts_of, signals, series, motions) for doubt in doubts
    ]


def _channel(signal: Column, values: Series, clock: Clock, lead: Clock) -> _Channel:
    is_irregular = not (_are_alike([clock, lead]) or sampling.is_even(clock.instants, clock.dt))
    how = sampling.motion_of(signal, values, is_irregular=is_irregular)
    factor = SECONDS[clock.unit] / SECONDS[lead.unit]
    is_slow = factor * clock.dt > _SLOW * lead.dt
    is_on_change = (is_irregular or is_slow) and sampling.is_logged_on_change(
        values, how, clock.column.name, is_slow=is_slow
    )
    instants = factor * clock.instants + round(clock.origin - lead.origin, 6)
    moved = Clock(clock.column, lead.origin, instants, factor * clock.dt, lead.unit)
    return _Channel(signal.name, values, moved, how, is_on_change)


def _shared_span(channels: Sequence[_Channel], lead: Clock, in_turn: bool) -> tuple[float, float]:
    """The time during which all the channels run. One that is logged on change has no end.

    That time starts on an instant of `lead`, so that its samples need no interpolation.
    """
    late = max((channel.clock for channel in channels), key=lambda clock: clock.instants[0])
    ending = (channel.clock for channel in channels if not channel.is_on_change)
    early = min(ending, key=lambda clock: clock.instants[-1])
    reach = _ONE_TURN * lead.dt if in_turn else 0.0
    inside = lead.instants[lead.instants >= late.instants[0] - max(reach, _ROUNDING * lead.dt)]
    if len(inside) == 0 or inside[0] >= early.instants[-1]:
        raise DataError(
            f"{lead.column.source}: the channels share no time: {early.column.name!r} ends at "
            f"{early.instants[-1]:g}, and {late.column.name!r} starts at {late.instants[0]:g}."
        )
    return inside[0], min(early.instants[-1] + reach, lead.instants[-1])


def _on_grid(channel: _Channel, step: float, span: tuple[float, float]) -> Series:
    time = channel.clock.instants
    values = channel.values
    # Where the span reaches past a channel's samples, the nearest of them stands.
    beyond = (int(span[0] < time[0]), int(span[1] > time[-1]))
    time = np.pad(time, beyond, constant_values=span)
    values = np.pad(values, beyond, mode="edge")
    if channel.is_on_change:
        instants = sampling.grid_over(span[1] - span[0], step, 1)
        return sampling.held_at(instants, time - span[0], values, step)
    return sampling.resample_by_motion(
        time, values, channel.motion, dt=channel.clock.dt, step=step, span=span
    )
