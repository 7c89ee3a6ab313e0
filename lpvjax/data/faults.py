"""Samples that show a sensor's or a logger's fault, and not the plant.

The signals alone only raise suspicions: a plateau may be a steady state, and a spike a response.
A model that was fitted without the suspects then confirms them or not.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.core.annotations import Tensor
from lpvjax.core.errors import option
from lpvjax.data.record import Data, end_to_end

_LEAST_RUNS = 20
_REGULAR = 0.95  # the share of the runs that must keep to the sensor's period
_SHORTER = 0.03  # the share that may be shorter than it


def repeats(signal: Float[np.ndarray, " time"]) -> Int[np.ndarray, " samples"]:
    """The samples that only repeat the one before. There are none unless they do so regularly.

    A coarse sensor on a slow plant repeats itself too, but for any length, and by single steps.
    """
    is_repeat = np.diff(signal, prepend=np.nan) == 0
    if not is_repeat.any():
        return np.zeros(0, dtype=int)
    firsts = np.flatnonzero(~is_repeat & ~np.isnan(signal))
    lengths = np.diff(firsts)[1:]
    if len(lengths) < _LEAST_RUNS or (period := int(np.quantile(lengths, _SHORTER))) < 2:
        return np.zeros(0, dtype=int)
    # The period need not be a whole number of samples, and two readings may be equal.
    is_regular = (lengths == period + 1) | (lengths % period == 0)
    steps = abs(np.diff(signal[firsts]))
    is_coarse = np.quantile(steps, 0.75) < 1.5 * steps.min()
    return np.flatnonzero(is_repeat & (is_regular.mean() >= _REGULAR) & ~is_coarse)


Cause = Literal["outlier", "stuck", "clipped", "repeated"]

# In robust standard deviations: how far off a single sample must be, and a suspect stretch.
_OUTLIER = 6.0
_STRETCH = 3.0
_DEVIATION = 1.4826  # of a normal distribution, over its median size

# Outliers call for a robust loss once they make up this share of the squared error.
_MATTERS = 0.1

# Beyond the quartiles by this many times their distance, a value is wild.
_WILD_OUTPUT = 5.0
_WILD_INPUT = 50.0

_WINDOW = 11  # of the running median, which passes over bursts of up to half as many samples
_GENTLE = 0.1  # of its range: the last step of an output that comes to a stop by itself
_NEAR_THE_END = 0.2  # of its range
_REACTION = 50  # samples within which a plant is taken to answer

# So many samples give a quantile to about a percent of the signal's standard deviation.
_SPOT_CHECKS = 2**16


class Fault(NamedTuple):
    """Samples of one signal that were set aside.

    Attributes:
        signal: its name.
        cause: "outlier", "stuck", "clipped" or "repeated".
        record: the record's place in the list, from 0.
        samples: their places in that record, from 0.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(true, 0, snr_db=20)
        >>> y = data.y.copy()
        >>> y[517, 0] = -9999
        >>> lpv.validate(true, data.with_signals(y=y)).set_aside
        (Fault(signal='y1', cause='outlier', record=0, samples=array([517])),)
    """

    signal: str
    cause: Cause
    record: int
    samples: Int[np.ndarray, " samples"]


class Suspect(NamedTuple):
    """Samples of the records end to end."""

    cause: Cause
    channel: int
    samples: Int[np.ndarray, " samples"]


def mask_of(suspects: Sequence[Suspect], like: np.ndarray) -> Bool[np.ndarray, "time ny"]:
    mask = np.zeros(like.shape, dtype=bool)
    for suspect in suspects:
        mask[suspect.samples, suspect.channel] = True
    return mask


def without_plain_faults(records: Sequence[Data]) -> tuple[list[Data], list[Fault]]:
    """Those that no model need confirm: wild inputs, and the repeats of a slow sensor."""
    cleaned, faults = _without_wild_inputs(records)
    for number, record in enumerate(cleaned):
        for channel, name in enumerate(record.y_names):
            samples = repeats(np.asarray(record.y[:, channel]))
            if len(samples):
                faults.append(Fault(name, "repeated", number, samples))
                y = np.array(cleaned[number].y)
                y[samples, channel] = np.nan
                cleaned[number] = record.with_signals(y=y)
    return cleaned, faults


def _without_wild_inputs(records: Sequence[Data]) -> tuple[list[Data], list[Fault]]:
    """With a gap wherever u or p has a wild value to which the outputs do not answer."""
    cleaned = list(records)
    faults = []
    for number, record in enumerate(records):
        signals = np.concat([record.u, record.p], axis=1)
        for channel, name in enumerate(record.u_names + record.p_names):
            wild = _wild_runs(signals[:, channel], _WILD_INPUT, share=0.05)
            runs = [run for run in wild if not _is_answered(run, np.asarray(record.y))]
            if runs:
                faults.append(Fault(name, "outlier", number, np.concat(runs)))
                signals[np.concat(runs), channel] = np.nan
                u, p = np.split(signals, [record.nu], axis=1)
                cleaned[number] = record.with_signals(u=u, p=p)
    return cleaned, faults


def _is_answered(run: np.ndarray, y: np.ndarray) -> bool:
    """Whether an output then goes far out; or steps, as a slow plant does within its range."""
    if _is_unusual(y, slice(run[-1] + 1, run[-1] + _REACTION)):
        return True
    span = len(run) + 2
    if not 0 < run[0] <= len(y) - span:
        return False
    steps = np.nan_to_num(np.abs(y[span:] - y[:-span]))
    usual = np.quantile(steps[:: 1 + len(y) // 20_000], 0.95, axis=0)
    return bool(((usual > 0) & (steps[run[0] - 1] > _WILD_OUTPUT * usual)).any())


def wild_outputs(records: Sequence[Data]) -> list[Suspect]:
    """Values that would ruin even a first fit, and that nothing in u or p accounts for."""
    u, p, y = (np.asarray(end_to_end(records, role)) for role in "upy")
    longest = max(min(map(len, records)) // 2, _WINDOW)  # a whole record may lie at another level

    def is_response(signal: np.ndarray, run: np.ndarray, echoes: np.ndarray) -> bool:
        if np.abs(signal[run]).min() > 100 * np.abs(np.nanquantile(signal, [0.25, 0.75])).max():
            return bool(np.isin(run, echoes).all())
        return _is_unusual(np.c_[u, p], slice(max(run[0] - _REACTION, 0), run[-1] + 1))

    suspects = []
    for channel, signal in enumerate(y.T):
        runs = _wild_runs(signal, _WILD_OUTPUT, share=0.25)
        echoes = _echoes(runs, u)
        for run in runs:
            if len(run) <= longest and not is_response(signal, run, echoes):
                suspects.append(Suspect("outlier", channel, run))
    return suspects


def plateaus(y: Float[np.ndarray, "time ny"], u: Float[Tensor, "time nu"]) -> Iterator[Suspect]:
    """Values that pile up at either end of an output's range, or repeat for unusually long."""
    for channel, whole in enumerate(y.T):
        signal = np.where(_standstill(whole, u), np.nan, whole)
        time = np.flatnonzero(~np.isnan(signal))
        levels, counts = np.unique(signal[time], return_counts=True)
        if len(levels) < _WINDOW:
            continue
        for level, (count, *inner) in ((levels[0], counts[:4]), (levels[-1], counts[:-5:-1])):
            if count >= 5 * max(inner):
                yield Suspect("clipped", channel, np.flatnonzero(signal == level))
        edges = np.flatnonzero(np.diff(signal[time], prepend=np.nan, append=np.nan))
        lengths = np.diff(edges)
        repeats = np.clip(np.mean(lengths > 1), 0.01, 0.99)
        for run in np.flatnonzero(lengths > np.log(1e-3 / len(lengths)) / np.log(repeats)):
            yield Suspect("stuck", channel, time[edges[run] : edges[run + 1]])


def _standstill(signal: np.ndarray, u: Tensor) -> Bool[np.ndarray, " time"]:
    """Where an output has come down to exactly zero, and stays there while no input moves."""
    is_zero = signal == 0
    if not is_zero.any() or (signal < 0).any():
        return np.zeros(len(signal), dtype=bool)
    gentle = _GENTLE * np.nanmax(signal)
    for first, end in _runs(is_zero):
        has_moved = np.ptp(u[first : max(end - 2, first + 1)], axis=0).any()
        is_zero[first:end] = not has_moved and not signal[max(first - 1, 0)] > gentle
    return is_zero


def _runs(marks: Bool[np.ndarray, " time"]) -> Int[np.ndarray, "runs 2"]:
    """The first sample of each, and the one after its last."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def confirm(
    suspects: Sequence[Suspect],
    y: Float[np.ndarray, "time ny"],
    y_hat: Float[np.ndarray, "time ny"],
    *,
    first_y_hat: Float[np.ndarray, "time ny"] | None = None,
    eager: bool = False,
) -> list[Suspect]:
    """The suspects that a model's output speaks against, and the outliers that it shows.

    A stretch stays that `first_y_hat` explains, which is the output of a fit with the suspects in.
    """
    found = list[Suspect]()
    first_y_hat = y_hat if first_y_hat is None else first_y_hat
    is_clear = ~(mask_of(suspects, y) | np.isnan(y) | np.isnan(y_hat))
    for channel in np.flatnonzero(is_clear.any(axis=0)).tolist():
        signal, model, first = (signals[:, channel] for signals in (y, y_hat, first_y_hat))
        floor = _resolution(signal)
        errors = signal - model
        is_left = np.ones(len(y), dtype=bool)
        clear = np.flatnonzero(is_clear[:, channel])
        checked = _spot_checks(clear)
        swings = signal - np.median(signal[checked])
        limit = _STRETCH * max(_DEVIATION * np.median(np.abs(errors[checked])), floor)
        for suspect in (s for s in suspects if s.channel == channel):
            own = suspect.samples[is_left[suspect.samples]]
            if not len(own) or (suspect.cause == "stuck" and _is_calm(errors, own, limit)):
                continue
            miss = min(_size(errors[own]), _size(signal[own] - first[own]))
            if suspect.cause != "outlier" and _is_limit(signal, errors, own, limit):
                outwards = 1 if signal[own[0]] == np.nanmax(signal) else -1
                miss = min(miss, _size(np.maximum(-outwards * errors[own], 0)))
            if suspect.cause == "outlier" and miss < _allowance(swings, errors, own, clear):
                continue
            if miss > limit:
                found.append(suspect._replace(samples=own))
                is_left[own] = False
        is_left &= np.isfinite(errors)
        errors = errors[is_left]
        spikes = _spikes(errors, model[is_left], floor, eager)
        if spikes.any():
            found.append(Suspect("outlier", channel, np.flatnonzero(is_left)[spikes]))
    return found


def describe_faults(
    found: Sequence[Suspect],
    y: Float[np.ndarray, "time ny"],
    y_hat: Float[np.ndarray, "time ny"],
    names: Sequence[str],
    origins: Int[np.ndarray, "time 2"],
) -> tuple[list[Fault], list[str]]:
    """By the record and the sample that each came from, and a sentence on each kind."""
    faults = []
    sentences = []

    def place(sample: int) -> str:
        record, index = origins[sample]
        return f"{index} of record {record + 1}" if origins[-1, 0] else str(index)

    for channel, cause in sorted({(suspect.channel, suspect.cause) for suspect in found}):
        groups = [s.samples for s in found if (s.channel, s.cause) == (channel, cause)]
        samples = np.sort(np.concat(groups))
        name = names[channel]
        signal = y[:, channel]
        records, indices = origins[samples].T.astype(int)
        faults += [Fault(name, cause, int(r), indices[records == r]) for r in np.unique(records)]
        if cause == "outlier":
            worst = samples[
                np.argsort(-np.abs(signal - np.nan_to_num(y_hat[:, channel]))[samples])[:3]
            ]
            where = ", ".join(f"{place(k)} ({signal[k]:.4g})" for k in worst)
            what = f"has outliers, the worst at sample {where}"
        elif cause == "stuck":
            run = max(groups, key=len)
            what = f"is stuck, frozen at {signal[run[0]]:.4g} from sample {origins[run[0], 1]} to "
            what += place(run[-1]) + f", and {len(groups) - 1} times more" * (len(groups) > 1)
        else:
            levels = " and ".join(f"{level:.4g}" for level in np.unique(signal[samples]))
            what = f"is clipped at {levels}, first at sample {place(samples[0])}"
        sentences.append(
            f"The output {name} {what}. Of its samples, {len(samples)} were set aside. Check the "
            f"sensor and its range, or pass {option('robust', False)} if these values are real."
        )
    return faults, sentences


def of_plain_faults(faults: Sequence[Fault]) -> list[str]:
    """A sentence on each wild input, and on each output that repeats."""
    remedy = f"Pass {option('robust', False)} if they are real."
    wild = [
        f"The signal {fault.signal} has wild values in record {fault.record + 1}, first at sample "
        f"{fault.samples[0]}, which were taken as gaps. {remedy}"
        for fault in faults
        if fault.cause == "outlier"
    ]
    slow = dict.fromkeys(fault.signal for fault in faults if fault.cause == "repeated")
    return wild + [
        f"The output {name} is measured at a lower rate than it is logged, and repeats in between. "
        f"The repeats were taken as missing. {remedy}"
        for name in slow
    ]


def _wild_runs(signal: np.ndarray, distance: float, share: float) -> list[np.ndarray]:
    """Runs far outside the signal's middle, which it enters and leaves at a jump."""
    some = _spot_checks(signal)
    if len(some) < 2 * _WINDOW:
        return []
    low, high = np.quantile(some, [share, 1 - share])
    limit = distance * (high - low)
    if not 0 < limit < max(np.nanmax(signal) - high, low - np.nanmin(signal)):
        return []
    time = np.flatnonzero(~np.isnan(signal))
    excess = np.maximum(signal[time] - high, low - signal[time])
    runs = _runs(excess > limit)
    jumps = np.abs(np.diff(signal[time], prepend=np.inf, append=np.inf))
    return [time[a:b] for a, b in runs if min(jumps[a], jumps[b]) > excess[a:b].max() / 2]


def _spot_checks(signal: np.ndarray) -> np.ndarray:
    """The known values; or if they are many, a random part, which no period of theirs can bias."""
    is_known = ~np.isnan(signal)
    known = signal if is_known.all() else signal[is_known]
    if len(known) <= _SPOT_CHECKS:
        return known
    return known[np.random.default_rng(0).integers(len(known), size=_SPOT_CHECKS)]


def _is_unusual(signals: Tensor, during: slice) -> bool:
    """Whether any of the signals is then well outside its own middle."""
    return any(marks.any() for marks in _outside_the_middle(signals, during))


def _echoes(runs: list[np.ndarray], u: Tensor) -> Int[np.ndarray, " samples"]:
    """Where a fast plant passes on the pulses of an input, if most of them show in these runs."""
    if runs:
        wild = np.concat(runs)
        for marks in _outside_the_middle(u, slice(None)):
            echoes = np.flatnonzero(marks)[None] + np.arange(_WINDOW)[:, None]
            shown = np.isin(echoes, wild).sum(axis=1)
            if 2 * shown.max() > marks.sum():
                return echoes[shown.argmax()]
    return np.zeros(0, dtype=int)


def _outside_the_middle(signals: Tensor, during: slice) -> Iterator[Bool[np.ndarray, " time"]]:
    """For each signal, the samples of this stretch at which it is well outside its quartiles."""
    for signal in np.asarray(signals).T[~np.isnan(signals).all(axis=0)]:
        low, high = np.nanquantile(signal[:: 1 + len(signal) // 20_000], [0.25, 0.75])
        yield np.maximum(signal[during] - high, low - signal[during]) > 3 * (high - low)


def _allowance(swings: np.ndarray, errors: np.ndarray, run: np.ndarray, clear: np.ndarray) -> float:
    """How far a model may miss wild values that are real, since its errors grow in a burst.

    It gives at least half of their swing, or it misses the `clear` samples beside them too.
    """
    place = np.searchsorted(clear, run[0])
    beside = clear[max(place - _WINDOW // 2, 0) : place + _WINDOW // 2]
    return max(_size(swings[run]) / 2, _OUTLIER * _DEVIATION * np.median(np.abs(errors[beside])))


def _spikes(
    errors: np.ndarray, y_hat: np.ndarray, floor: float, eager: bool
) -> Bool[np.ndarray, " time"]:
    """Errors that stand out from their neighbours: Hampel's filter, on a scale that follows them.

    What a model lacks shows as smooth errors, as bursts, or where its output moves fast.
    """
    from scipy.ndimage import median_filter

    if len(errors) < 2 * _WINDOW:
        return np.zeros(len(errors), dtype=bool)
    size = np.abs(errors - median_filter(errors, _WINDOW, mode="mirror"))
    steps = np.abs(np.diff(errors, prepend=errors[1])) / 2**0.5

    def above(usual: np.ndarray) -> Bool[np.ndarray, " time"]:
        spikes = size > _OUTLIER * np.maximum(_DEVIATION * usual, floor)
        return spikes & (eager or np.sum(size[spikes] ** 2) > _MATTERS * np.vdot(errors, errors))

    overall = np.median(_spot_checks(steps))
    spikes = above(overall)
    if not spikes.any():  # the scales below can only excuse errors
        return spikes
    nearby = np.maximum(overall, median_filter(steps, 4 * _WINDOW + 1, mode="mirror"))
    pace = np.abs(np.diff(y_hat, prepend=y_hat[0]))
    return above(np.max([nearby, _by_pace(pace, size), _in_bursts(pace, size)], axis=0))


def _by_pace(pace: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The size of error to expect from how fast the output moves, given the `size` of each."""
    from scipy.ndimage import maximum_filter1d

    pace = maximum_filter1d(pace, 3)
    fastest = pace >= np.quantile(pace, 0.9)
    return pace * np.median(size[fastest]) / (np.median(pace[fastest]) + 1e-300)


def _in_bursts(pace: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The same from the nearest errors, where the output is twice as lively as usual; else 0."""
    from scipy.ndimage import percentile_filter, uniform_filter1d

    liveliness = uniform_filter1d(pace, _WINDOW)
    # The median of so few is too often far too low.
    nearest = percentile_filter(size, 60, _WINDOW, mode="mirror")
    return np.where(liveliness > 2 * np.median(liveliness), nearest, 0)


def _is_calm(errors: np.ndarray, run: np.ndarray, limit: float) -> bool:
    """Whether the errors hardly change into, over and out of a run: the model is just off there."""
    return bool(np.ptp(errors[max(run[0] - 1, 0) : run[-1] + 2]) < limit)


def _is_limit(signal: np.ndarray, errors: np.ndarray, samples: np.ndarray, limit: float) -> bool:
    """Whether they are at an end of the signal's range, and the plant itself may be held there.

    It may if the model comes near, or its error takes no jump there. The sensor is then at fault
    only if the model goes further.
    """
    if signal[samples[0]] not in (np.nanmin(signal), np.nanmax(signal)):
        return False
    if _size(errors[samples]) < _NEAR_THE_END * (np.nanmax(signal) - np.nanmin(signal)):
        return True
    steps = np.abs(np.diff(np.nan_to_num(errors), prepend=errors[0], append=errors[-1]))
    is_own = np.zeros(len(signal), dtype=bool)
    is_own[samples] = True
    return bool(np.median(np.fmax.reduce(steps[_runs(is_own)], axis=1)) < 2 * limit)


def _resolution(signal: np.ndarray) -> float:
    """An error that means nothing: half a step of a quantised signal, or else next to none."""
    levels = np.unique(_spot_checks(signal))
    if len(levels) < 2:
        return np.inf
    return max(
        np.quantile(np.diff(levels), 0.1) / 2, 1e-5 * np.ptp(np.quantile(levels, [0.1, 0.9]))
    )


def _size(errors: np.ndarray) -> float:
    """Infinite if the model gave no output there, so that a suspicion stands."""
    known = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.inf
