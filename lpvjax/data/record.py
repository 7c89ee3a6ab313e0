"""One measured record, lists of them, and the even grid of their samples."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from lpvjax.core.annotations import ArrayLike, Tensor
from lpvjax.core.checks import (
    Signal,
    as_names,
    as_sample_time,
    as_signals,
    as_stamps,
    by_name,
    check_choice,
    is_traced,
    labels_of,
    namespace,
    places,
)
from lpvjax.core.errors import DataError, warn

# Over a longer gap, in steps, u and p are unknown.
LONGEST_BRIDGE = 50

Signals = Float[np.ndarray, "_time channels"]


class Placement(NamedTuple):
    """Where each row is, in steps from the first. A long gap is cut to one just too long."""

    places: Float[np.ndarray, " time"]

    @classmethod
    def of(cls, time: Float[np.ndarray, " time"], dt: float) -> "Placement":
        """Stamps that only jitter about a grid, with or without lost rows, give whole places."""
        steps = np.diff(time) / dt
        is_pause = steps > LONGEST_BRIDGE + 1
        steps[is_pause] = LONGEST_BRIDGE + 2
        exact = np.r_[0.0, steps.cumsum()]
        whole = np.r_[0.0, np.maximum(steps.round(), 1).cumsum()]
        if _is_in_step(exact, np.arange(len(time)), 1.0) and not (steps >= 2).any():
            return cls(np.arange(len(time), dtype=float))
        return cls(whole if _is_in_step(exact, whole, 0.5) else exact.round(6))

    @property
    def nearest(self) -> Int[np.ndarray, " time"]:
        """Each row's sample on the grid."""
        return self.places.round().astype(int)

    @property
    def is_unchanged(self) -> bool:
        return bool((self.places == np.arange(len(self.places))).all())

    @property
    def lost(self) -> int:
        """How many samples have no row."""
        return int(self.nearest[-1] + 1 - len(np.unique(self.nearest)))

    def outputs(self, y: Signals) -> Signals:
        """Missing at the samples that have no row."""
        values = self._between(y, np.ones(y.shape[1]))
        has_row = np.isin(np.arange(len(values)), self.nearest)
        return np.where(has_row[:, None], values, np.nan)

    def inputs(self, signals: Signals) -> Signals:
        """With the most likely values between the rows, by how alike neighbouring rows are."""
        is_next = np.diff(self.places) < 1.5
        centred = np.nan_to_num(signals - _mean(signals))
        products = (centred[1:] * centred[:-1])[is_next].sum(axis=0)
        squares = (centred[1:] ** 2 + centred[:-1] ** 2)[is_next].sum(axis=0) / 2
        return self._between(signals, products / (squares + 1e-300))

    def _between(self, signals: Signals, correlation: np.ndarray) -> Signals:
        """The mean of a first-order process, given the rows on both sides. Between equal ones it
        is their value, and with a correlation of 1 it is the straight line.
        """
        samples = np.arange(self.nearest[-1] + 1).clip(max=self.places[-1])
        before = np.searchsorted(self.places, samples, side="right") - 1
        after = np.minimum(before + 1, len(self.places) - 1)
        since = (samples - self.places[before])[:, None]
        gap = np.maximum(self.places[after] - self.places[before], 1e-9)[:, None]
        rate = -np.log(correlation.clip(0.01, 1 - 1e-9))[None]
        mean = _mean(signals)
        left = (signals[before] - mean) * np.sinh(rate * (gap - since))
        right = (signals[after] - mean) * np.sinh(rate * since)
        values = mean + (left + right) / np.sinh(rate * gap)
        values = np.where(signals[before] == signals[after], signals[before], values)
        values = np.where(gap > LONGEST_BRIDGE + 1, np.nan, values)
        return np.where(since == 0, signals[before], values)


def _is_in_step(exact: np.ndarray, places: np.ndarray, slack: float) -> bool:
    """Whether a line through the places stays within so many steps of the stamps."""
    line = np.polynomial.Polynomial.fit(places, exact, 1)
    return bool(np.abs(line(places) - exact).max() < slack and abs(line(1) - line(0) - 1) < 0.05)


def _mean(signals: Signals) -> Float[np.ndarray, "1 channels"]:
    return np.nansum(signals, axis=0)[None] / np.isfinite(signals).sum(axis=0).clip(1)[None]


SAMPLE_TIME_SLACK = 0.01
JITTER = 0.3  # of the usual step: within this, stamps pass as an even grid
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class Data(eqx.Module):
    """One record: signals sampled together, each (time, channel) or 1-D.

    The signals are copied, and `data[a:b]` is a part of the record.

    Args:
        u: the inputs, if there are any. NaN is a gap, at which a fit splits the record.
        p: the scheduling signals, if there are any. NaN is a gap here too.
        y: the outputs. NaN is a missing sample.
        dt: the sample time.
        time: the instant of each sample, if they are not evenly spaced. A continuous `GreyBox`
            follows them. All else takes the samples as `dt` apart, by default their median step.
        time_unit: that of both: "ns", "us", "ms", "s", "min", "h" or "d". By default it is "s", or
            the unit of the record that `dt` was taken from. A model has its own `dt` in seconds.
        u_names: one name an input. By default "u1", "u2", …, or a frame's own names. Names
            that a frame has pick its columns.
        p_names: likewise for the scheduling signals.
        y_names: likewise for the outputs.

    Raises:
        DataError: if the signals are not real, are infinite, differ in length or seem transposed.

    Example:
        >>> data = lpv.Data(u=[1, 0, 0], y=[0, 1, 0.5], dt=0.1)
        >>> len(data[1:]), data.nu, data.np, data.y_names
        (2, 1, 0, ('y1',))
    """

    u: Signal
    p: Signal
    y: Signal
    time: Float[Tensor, " time"] | None
    dt: float | None = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)
    u_names: tuple[str, ...] = eqx.field(static=True)
    p_names: tuple[str, ...] = eqx.field(static=True)
    y_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
        y: ArrayLike,
        dt: float | None = None,
        time: ArrayLike | None = None,
        time_unit: str | None = None,
        u_names: Iterable[str] | None = None,
        p_names: Iterable[str] | None = None,
        y_names: Iterable[str] | None = None,
    ) -> None:
        (u, u_names) = _split_names("u", u, u_names)
        (p, p_names) = _split_names("p", p, p_names)
        y, y_names = _split_names("y", y, y_names)
        signals = as_signals({"u": u, "p": p, "y": y}, may_miss="upy")
        self.u, self.p, self.y = map(_private_copy, signals)
        if self.ny == 0:
            raise DataError("y has no channels: a record needs an output.")
        self.time_unit = getattr(dt, "time_unit", "s") if time_unit is None else time_unit
        check_choice("time_unit", self.time_unit, tuple(SECONDS))
        self.time = None if time is None else _private_copy(as_stamps(time, len(self)))
        dt = _usual_step(self.time) if dt is None else dt
        self.dt = _in_unit(as_sample_time(dt), self.time_unit)
        self.u_names = as_names("u", u_names, self.nu)
        self.p_names = as_names("p", p_names, self.np)
        self.y_names = as_names("y", y_names, self.ny)

    def __len__(self) -> int:
        return self.y.shape[-2]

    def __getitem__(self, samples: slice) -> "Data":
        if not isinstance(samples, slice) or samples.step not in (None, 1):
            raise DataError("A record is cut by a slice without a step, as in data[100:500].")
        time = None if self.time is None else self.time[samples]
        return self.with_signals(u=self.u[samples], p=self.p[samples], y=self.y[samples], time=time)

    def with_signals(self, **signals: Any) -> "Data":
        """The same record with some of `u`, `p` and `y` replaced.

        Args:
            **signals: new values for any of the constructor's arguments.

        Returns:
            A new record. It keeps the stamps, stretched as `dt` is, unless its length is another.

        Raises:
            DataError: as the constructor does.

        Example:
            >>> data = lpv.Data(u=[1, 0], y=[3, 4])
            >>> data.with_signals(y=data.y - 3).y.ravel()
            array([0., 1.])
        """
        kept = {"u": self.u, "p": self.p, "y": self.y, **self.labels, "dt": self.dt}
        changed = Data(**kept | signals)
        if self.time is None or "time" in signals or len(changed) != len(self):
            return changed
        stretch = changed.dt / self.dt if changed.dt and self.dt else 1.0
        return changed.with_signals(time=self.time * stretch)

    @property
    def labels(self) -> dict[str, Any]:
        """The sample time in seconds and the names, as keywords for a record or a model."""
        dt = self.dt
        if dt is not None and self.time_unit != "s":
            dt = float(f"{dt * SECONDS[self.time_unit]:.15g}")  # 9 ms is 0.009 s to the last digit
        return {"dt": dt, **{f"{role}_names": getattr(self, f"{role}_names") for role in "upy"}}

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return self.u.shape[-1]

    @property
    def ny(self) -> int:
        """The number of outputs."""
        return self.y.shape[-1]

    @property
    def np(self) -> int:
        """The number of scheduling signals."""
        return self.p.shape[-1]


class _Step(float):
    """A sample time that takes its unit along, so that `Data(..., dt=other.dt)` keeps it."""

    time_unit: str


def _in_unit(dt: float | None, time_unit: str) -> float | None:
    if dt is None or time_unit == "s":
        return dt
    step = _Step(dt)
    step.time_unit = time_unit
    return step


def _usual_step(time: Tensor | None) -> float | None:
    if time is None or is_traced(time) or not (steps := np.diff(time)).any():
        return None
    return float(f"{np.median(steps[steps > 0]):.12g}")


def intervals(time: Float[Tensor, " time"]) -> Float[Tensor, " time"]:
    """From each sample to the next. After the last there is none, which counts as zero."""
    return namespace(time).diff(time, append=time[-1:])


def lacks_unit(dt: float | None, record: Data) -> bool:
    """Whether a model's `dt` is the record's own number, which does not count seconds."""
    if record.time_unit == "s" or not (dt and record.dt):
        return False
    return abs(dt / record.dt - 1) <= SAMPLE_TIME_SLACK


def _private_copy(signal: Tensor) -> Tensor:
    if is_traced(signal):
        return signal
    copy = np.array(signal, order="C")
    copy.flags.writeable = False
    return copy


def _split_names(
    name: str, signal: Any, names: Iterable[str] | None
) -> tuple[Any, list[str] | None]:
    if names is None:
        return signal, labels_of(signal)
    names = [names] if isinstance(names, str) else list(names)
    return by_name(name, signal, names), names


def arrange(record: Data, labels: dict[str, Any], complaint: str) -> Data:
    """The record with its channels in the order of the names in `labels`.

    The `complaint` is for a record of other signals, with {signal}, {ours} and {theirs} in it.
    """
    changes: dict[str, Any] = {}
    for signal in "upy":
        ours = labels[f"{signal}_names"]
        theirs = getattr(record, f"{signal}_names")
        if len(ours) != len(theirs):
            raise DataError(complaint.format(signal=signal, ours=list(ours), theirs=list(theirs)))
        order = places(ours, theirs)
        if order and order != sorted(order):
            changes[signal] = getattr(record, signal)[:, np.array(order)]
            changes[f"{signal}_names"] = [theirs[place] for place in order]
    return record.with_signals(**changes) if changes else record


def as_records(data: Data | Sequence[Data], *, timed: bool = False) -> list[Data]:
    """One record or several, checked to be of the same plant, with `dt` in seconds.

    Unless they are for a model that is `timed` by them, they share a `dt`, and their samples are
    put on its grid.
    """
    records: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not records or not all(isinstance(record, Data) for record in records):
        raise DataError("Expected a lpvjax.Data(u=..., p=..., y=...) or a list of them.")
    records = [r if r.time_unit == "s" else _in_seconds(r) for r in records]
    for k, record in enumerate(records):
        complaint = f"Record {k + 1} has {{signal}} = {{theirs}}, but record 1 has {{ours}}."
        records[k] = arrange(record, records[0].labels, complaint)
    if timed:
        return records
    times = [record.dt for record in records if record.dt is not None]
    if times and max(times) > (1 + SAMPLE_TIME_SLACK) * min(times):
        raise DataError(f"The records have different sample times: dt = {times}.")
    return [record if record.time is None else _on_grid(record) for record in records]


def _in_seconds(record: Data) -> Data:
    time = None if record.time is None else record.time * SECONDS[record.time_unit]
    return record.with_signals(**record.labels, time=time, time_unit="s")


def grid_of(record: Data) -> Placement | None:
    """None unless the record has stamps by which some of its rows move."""
    if record.time is None or not record.dt or is_traced(record):
        return None
    grid = Placement.of(np.asarray(record.time), record.dt)
    return None if grid.is_unchanged else grid


def at_rows(record: Data, samples: int) -> slice | np.ndarray:
    """Where the record's rows are among so many samples, which a model made of it."""
    grid = grid_of(record)
    return grid.nearest if grid and grid.nearest[-1] + 1 == samples else slice(len(record))


def _on_grid(record: Data) -> Data:
    grid = grid_of(record)
    if grid is None:
        return record.with_signals(time=None)
    warn(
        f"The time stamps are uneven, so the rows were moved to a grid of {record.dt:.4g} s, along "
        f"which samples are counted. At the {grid.lost} that have no row, y is missing, and u and "
        f"p are filled in over up to {LONGEST_BRIDGE} steps."
    )
    u, p, y = map(np.asarray, (record.u, record.p, record.y))
    return record.with_signals(u=grid.inputs(u), p=grid.inputs(p), y=grid.outputs(y), time=None)


def stretches(record: Data) -> list[slice]:
    """Those in which `u` and `p` are known throughout."""
    known = ~(np.isnan(record.u).any(axis=1) | np.isnan(record.p).any(axis=1))
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def split_at_gaps(record: Data) -> list[Data]:
    parts = stretches(record)
    return [record] if parts == [slice(0, len(record))] else [record[part] for part in parts]


def end_to_end(records: Sequence[Data], role: str) -> Signal:
    """One signal of all the records. That of a single record is not copied."""
    signals = [getattr(record, role) for record in records]
    return namespace(records).concat(signals) if signals[1:] else signals[0]


def by_channel(record: Data) -> Data:
    """A copy with each channel in one piece of memory, which NumPy goes along ten times as fast.

    A user's record stays sample by sample, as C code expects.
    """
    signals = tuple(np.asfortranarray(signal) for signal in (record.u, record.p, record.y))
    return eqx.tree_at(lambda record: (record.u, record.p, record.y), record, signals)


def with_outputs(records: Sequence[Data], y: Tensor) -> list[Data]:
    """The records with other outputs, which are given end to end."""
    parts = np.split(y, np.cumsum([len(record) for record in records])[:-1])
    return [record.with_signals(y=part) for record, part in zip(records, parts, strict=True)]


def pad_record(record: Data, length: int) -> Data:
    """With further samples up to this length, which have no output."""
    after = ((0, length - len(record)), (0, 0))
    return record.with_signals(
        u=np.pad(record.u, after),
        p=np.pad(record.p, after, mode="edge"),
        y=np.pad(record.y, after, constant_values=np.nan),
        time=None if record.time is None else np.pad(record.time, after[0], mode="edge"),
    )
