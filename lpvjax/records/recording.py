"""The records of one fit, scaled and laid out on the device, with their portions and folds."""

import copy
from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.core.checks import Signal, is_traced, namespace
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data, end_to_end
from lpvjax.data.scaling import Scale, scale_of
from lpvjax.data.scores import Scores, correlation_time, score
from lpvjax.models.bases import Basis
from lpvjax.models.delays import Rests
from lpvjax.models.polytope import enclosure
from lpvjax.models.stateful import INITIAL_SAMPLES
from lpvjax.records.chunks import Chunks, make_chunks

FAST_P = 10  # the most samples of correlation time


def portion(records: Sequence[Data], samples: float, length: int, role: str) -> list[Data]:
    """About so many samples, in windows of this length; or all, if an output would be lost.

    Each stratum gives the window in which the signals of this `role` move most, so that none is
    spent on a plant at rest.
    """
    windows = [
        (record, own)
        for record in records
        for start in np.linspace(0, max(len(record) - length, 0), max(len(record) // length, 1))
        if not np.isnan(record.y[own := slice(int(start), int(start) + length)]).all()
    ]
    scale = scale_of(end_to_end(records, role), centred=True)

    def liveliness(window: tuple[Data, slice]) -> float:
        record, own = window
        return float(np.nan_to_num(scale.apply(getattr(record, role)[own])).var(axis=0).sum())

    count = int(samples / np.mean([len(record.y[own]) for record, own in windows]))
    strata = np.array_split(np.arange(len(windows)), min(count, len(windows)))
    best = (max((windows[k] for k in stratum), key=liveliness) for stratum in strata)
    chosen = [record[own] for record, own in best]
    return list(records) if np.isnan(end_to_end(chosen, "y")).all(axis=0).any() else chosen


# Stability is imposed this share of its range beyond each end of p, where the next record may go.
MARGIN = 0.15

# A search among starts sees this many windows of this length.
_WINDOWS = 4
_WINDOW_LENGTH = 4096

# Or this share of the data, if that is more. From further off, the last fit needs more steps.
_LEAST_SHARE = 1 / 128

# Of a longer recording, nothing is kept that takes memory for each sample and can be made again.
_LONG = 2**19


class Recording:
    """Records without gaps, end to end. The model is affine in `functions`, which is basis(p).

    The `scales` are those of u, the functions and y: by default their means and deviations.
    """

    def __init__(
        self,
        records: Sequence[Data],
        basis: Basis | None,
        *,
        parallel: bool,
        spare: bool = True,
        rests: Rests = (),
        scales: Sequence[Scale] = (),
    ) -> None:
        self.records = list(records)
        self.basis = basis
        self.parallel = parallel
        self.spare = spare
        self.lengths = [len(record) for record in records]
        self.u, self.p, self.y = (end_to_end(records, name) for name in "upy")
        self.functions = _expand(basis, self.p)
        self.scales = list(scales) or [scale_of(s, centred=True) for s in self._signals]
        self.nu = self.u.shape[1]
        self.terms = 1 + self.functions.shape[1]
        self.ny = self.y.shape[1]
        self.seen = ~namespace(records).isnan(self.y)
        # By the sample at which a record begins. It is None unless some record ever did.
        self.rests = {
            int(t): u for t, u in zip(self.starts, rests, strict=False) if u is not None
        } or None
        self._laid_out: dict[str, Chunks] = {}

    @property
    def _signals(self) -> tuple[Signal, Signal, Signal]:
        return self.u, self.functions, self.y

    @property
    def scaled(self) -> list[Signal]:
        """u, the functions and y."""
        return [scale.apply(s) for scale, s in zip(self.scales, self._signals, strict=True)]

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.lengths[:-1]])

    def in_windows(self, count: float) -> "Recording":
        """Cut into about this many records, in the same units."""
        lengths = []
        for length in self.lengths:
            parts = int(np.clip(round(count * length / len(self)), 1, length))
            lengths += np.diff(np.linspace(0, length, parts + 1).astype(int)).tolist()
        return self._but(lengths=lengths)

    def hiding(self, samples: Tensor) -> "Recording":
        """With these outputs missing, in the same units."""
        return self.with_outputs(np.where(samples.reshape(len(self), -1), np.nan, self.y))

    def with_outputs(self, y: Signal) -> "Recording":
        """With other outputs, in the same units."""
        return self._but(y=y, seen=~np.isnan(y))

    def heads(self, samples: int) -> "Recording":
        """The beginning of each record, in the same units."""
        lengths = np.minimum(self.lengths, samples)
        time = np.concat(
            [first + np.arange(n) for first, n in zip(self.starts, lengths, strict=True)]
        )
        signals = {name: getattr(self, name)[time] for name in ("u", "p", "functions", "y", "seen")}
        return self._but(**signals, lengths=lengths.tolist(), rests=self.rests and {})

    def where_seen(self, errors: Tensor) -> np.ndarray:
        """With NaN for an output that is missing, and infinity for a run that has overflowed."""
        return np.where(self.seen, np.where(np.isnan(errors), np.inf, errors), np.nan)

    def not_at_rest(self) -> "Recording":
        """With every initial state free, for the same compiled programs."""
        return self._but(rests={}) if self.rests else self

    def with_basis(self, basis: Basis | None) -> "Recording":
        rests = [(self.rests or {}).get(start) for start in self.starts]
        return Recording(self.records, basis, parallel=self.parallel, rests=rests)

    def _but(self, **changes: object) -> "Recording":
        other = copy.copy(self)
        vars(other).update(changes, _laid_out={})
        return other

    @cached_property
    def landmarks(self) -> np.ndarray:
        """Some of the scheduling functions' values: spread over time, and the outermost."""
        seen = np.asarray(self.functions[:: 1 + len(self) // 20_000])
        directions = np.random.default_rng(0).normal(size=(self.terms - 1, 16 * self.terms))
        outermost = (self.scales[1].apply(seen) @ directions).argmax(axis=0)
        return seen[np.r_[np.linspace(0, len(seen) - 1, 32).astype(int), outermost]]

    @cached_property
    def p_memory(self) -> Scalar:
        """The correlation time of the scheduling functions in samples, or 0 if there are none."""
        functions = self.scales[1].apply(self.functions[:: self.parts])
        return 1 + self.parts * (correlation_time(functions) - 1) if functions.size else 0.0

    @property
    def may_freeze_p(self) -> bool:
        """Whether p is slow or absent, so that the frozen poles tell what is stable."""
        return not 0 < self.p_memory <= FAST_P

    @cached_property
    def vertices(self) -> Tensor:
        """Of a polytope around the functions' values on the widened box of p.

        Where there is none to be had, the landmarks stand in.
        """
        low = self.p.min(axis=0)
        high = self.p.max(axis=0)
        margin = MARGIN * (high - low) + 1e-9 * abs(high) + 1e-100
        try:
            if self.basis is None:
                shares = enclosure(None, np.outer([0.0, 1.0], np.ones(len(low))))[0]
                return (low - margin)[None] + shares * (high - low + 2 * margin)[None]
            return enclosure(self.basis, np.array([low - margin, high + margin]))[1][:, 1:]
        except DataError:
            if is_traced(self.p):
                raise
            return self.landmarks

    def __len__(self) -> int:
        return len(self.y)

    @property
    def is_long(self) -> bool:
        return self.parts > 1

    @property
    def parts(self) -> int:
        """Into how many it must be cut, for none to be long."""
        return -(-len(self) // _LONG)

    def units(self, centred: str) -> list[Scale]:
        """The scales of u, p and y, by which the signals named lose their means."""
        named = zip("upy", self.scales, strict=True)
        return [Scale(scale.centre * (name in centred), scale.size) for name, scale in named]

    def lay_out(self, centred: str) -> Chunks:
        """The signals in those `units`."""
        chunks = self._laid_out.get(centred)
        if chunks is None:
            if self.is_long:
                self._laid_out.clear()
            chunks = self._laid_out[centred] = self._make_chunks(self.units(centred))
        return chunks

    def portion(self) -> "Recording":
        """A part spread over the whole, on which starts can be compared cheaply."""
        if len(self) <= 2 * _WINDOWS * _WINDOW_LENGTH:
            return self
        samples = max(_WINDOWS * _WINDOW_LENGTH, _LEAST_SHARE * len(self))
        chosen = portion(self.records, samples, _WINDOW_LENGTH, "u" if self.nu else "y")
        if sum(map(len, chosen)) == len(self):
            return self
        return Recording(chosen, self.basis, parallel=self.parallel)

    def scores(self, errors: Tensor, kind: str, counted: Tensor | bool = True) -> Scores:
        """In the user's units, from scaled errors."""
        y = namespace(self.y).where(counted, self.y, np.nan)
        with np.errstate(all="ignore"):
            y_hat = y - errors * self.scales[2].size[None]
        return score(y, y_hat, kind=kind, names=self.records[0].y_names)

    def _make_chunks(self, scales: list[Scale]) -> Chunks:
        u, p, y = (scale.apply(signal) for scale, signal in zip(scales, self._signals, strict=True))
        return make_chunks(u, p, y, self.lengths, parallel=self.parallel, spare=self.spare)


def _expand(basis: Basis | None, p: Signal) -> Signal:
    expanded = p if basis is None else jax.device_get(basis(p))
    if not is_traced(expanded) and not np.isfinite(expanded).all():
        raise DataError("The scheduling basis gives NaN or infinite values on this p.")
    return expanded


def fill_gaps(y: np.ndarray, otherwise: Tensor) -> np.ndarray:
    """With NaN interpolated. A channel that is missing throughout takes its value `otherwise`."""
    time = np.arange(len(y))
    channels = [
        np.interp(time, time[seen], signal[seen]) if seen.any() else np.full(len(y), value)
        for signal, seen, value in zip(y.T, ~np.isnan(y.T), otherwise, strict=True)
    ]
    return np.transpose(channels)


# Each fit sees two thirds of the data. A single stretch at the end would be an extrapolation
# wherever p drifts, so the third that it does not see is spread over four stretches.
FOLDS = 3
_STRETCHES = 12


class Holdout:
    """The folds of a recording, each without every third of twelve stretches.

    The first samples of a record are in every fold. They give its initial state, as a user's do.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.fold = fold_of_samples(recording)

    @cached_property
    def folds(self) -> list[Recording]:
        return [self.recording.hiding(self.fold == k) for k in range(FOLDS)]

    def errors(self, runs: Sequence[np.ndarray]) -> Float[np.ndarray, "time ny"]:
        """Of each sample, from the errors of the fit that did not see it. NaN if there is none."""
        errors = np.full(self.recording.y.shape, np.nan)
        for k, run in enumerate(runs):
            errors[self.fold == k] = self.recording.where_seen(run)[self.fold == k]
        return errors

    def scores(self, runs: Sequence[np.ndarray], kind: str) -> Scores:
        """Without the samples beyond the p of their fold, as the whole fit has seen every p."""
        errors = self.errors(runs)
        is_beyond = self._beyond()
        if 2 * self.recording.seen[is_beyond].sum(axis=0).max() < np.isfinite(errors).sum(0).min():
            errors[is_beyond] = np.nan
        return self.recording.scores(errors, kind, ~np.isnan(errors))

    def _beyond(self) -> Bool[np.ndarray, " time"]:
        p = self.recording.p
        is_beyond = np.zeros(len(self.fold), dtype=bool)
        for k in range(FOLDS):
            rest = p[self.fold != k]
            is_beyond |= ((p < rest.min(axis=0)) | (p > rest.max(axis=0))).any(axis=1)
        return is_beyond


def fold_of_samples(recording: Recording) -> Int[Tensor, " time"]:
    """The fold that leaves out each sample, or −1. The recording may be traced."""
    place = recording.seen.any(axis=1).cumsum()
    fold = _STRETCHES * place // (place[-1] + 1) % FOLDS
    is_head = [np.arange(n) < min(INITIAL_SAMPLES, n // 4) for n in recording.lengths]
    return fold - (fold + 1) * np.concat(is_head)


def fifths(records: Sequence[Data]) -> Int[np.ndarray, "time 1"]:
    """The fifth of its record that each sample is in. A growth needs stretches this long."""
    return np.concat([5 * np.arange(len(record)) // len(record) for record in records])[:, None]
