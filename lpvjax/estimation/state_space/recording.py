"""The records of one fit, scaled and laid out on the device."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lpvjax.data.checks import is_traced, namespace
from lpvjax.data.record import Data
from lpvjax.data.scaling import Scale, scale_of
from lpvjax.errors import DataError
from lpvjax.estimation.pem.chunks import Chunks, chunked
from lpvjax.models.bases import Basis, with_constant

# A search among starts sees at most this many windows of this length.
_WINDOWS, _WINDOW_LENGTH = 4, 4096


class Recording:
    """Records without gaps, with p already expanded in its basis."""

    def __init__(
        self, records: Sequence[Data], basis: Basis | None, *, parallel: bool, spare: bool = True
    ) -> None:
        self.records, self.basis, self.parallel, self.spare = list(records), basis, parallel, spare
        self.signals = [(r.u, _expanded(basis, r.p), r.y) for r in records]
        xp = namespace(self.signals)
        self.scales = [
            scale_of(xp.concat(parts), centred=True) for parts in zip(*self.signals, strict=True)
        ]
        self.nu, self.terms, self.ny = records[0].nu, 1 + len(self.scales[1].size), records[0].ny
        self.length = sum(map(len, records))
        self._laid_out: dict[str, tuple[list[Scale], Chunks]] = {}

    def laid_out(self, centred: str) -> tuple[list[Scale], Chunks]:
        """The scales of u, p and y, and the chunks. The signals named lose their means."""
        if centred not in self._laid_out:
            u, p, y = scales = [
                Scale(scale.centre * (name in centred), scale.size)
                for name, scale in zip("upy", self.scales, strict=True)
            ]
            scaled = [
                (with_constant(p.apply(s[1])), u.apply(s[0]), y.apply(s[2])) for s in self.signals
            ]
            chunks = chunked(scaled, parallel=self.parallel, spare=self.spare)
            self._laid_out[centred] = scales, jax.device_put(chunks) if self.spare else chunks
        return self._laid_out[centred]

    def unchunked(self, chunks: Chunks, signal: Any) -> Any:
        """A (chunk, time, channel) array as the records end to end, without the padding."""
        signal, length = jax.device_get(signal), chunks.y.shape[1]
        flat = signal.reshape(len(signal) * length, signal.shape[2])
        sizes = [len(record) for record in self.records]
        starts = np.cumsum([0] + [-(-size // length) * length for size in sizes[:-1]])
        parts = [flat[start : start + size] for start, size in zip(starts, sizes, strict=True)]
        return parts[0] if len(parts) == 1 else namespace(flat).concat(parts)

    def portion(self) -> "Recording":
        """A part spread over the whole, on which starts can be compared cheaply."""
        if self.length <= 2 * _WINDOWS * _WINDOW_LENGTH:
            return self
        windows = [
            window
            for record in self.records
            for start in range(0, max(len(record) - _WINDOW_LENGTH, 0) + 1, _WINDOW_LENGTH)
            if not np.isnan((window := record[start : start + _WINDOW_LENGTH]).y).all()
        ]
        count = int(_WINDOWS * _WINDOW_LENGTH / np.mean([len(window) for window in windows]))
        # One window from each stratum: the liveliest, so that none is spent on a plant at rest.
        strata = np.array_split(np.arange(len(windows)), min(count, len(windows)))
        chosen = [max((windows[k] for k in stratum), key=self._liveliness) for stratum in strata]
        if any(np.isnan(np.concat([w.y for w in chosen])).all(axis=0)):
            return self
        return Recording(chosen, self.basis, parallel=self.parallel)

    def _liveliness(self, window: Data) -> float:
        signal = self.scales[0].apply(window.u) if self.nu else self.scales[2].apply(window.y)
        return float(np.nan_to_num(signal).var(axis=0).sum())

    def interpolated(self) -> Chunks:
        """The centred chunks with missing outputs filled in, for regressions on past outputs."""
        scales, chunks = self.laid_out("upy")
        if not any(np.isnan(y).any() for _, _, y in self.signals):
            return chunks
        filled = [
            (np.ones((len(y), 1)), u, _filled(scales[2].apply(y))) for u, _, y in self.signals
        ]
        return chunks._replace(
            y=jax.device_put(chunked(filled, parallel=self.parallel, spare=True).y)
        )


def _expanded(basis: Basis | None, p: Any) -> Any:
    expanded = p if basis is None else jax.device_get(basis(p))
    if not is_traced(expanded) and not np.isfinite(expanded).all():
        raise DataError("The scheduling basis gives NaN or infinite values on this p.")
    return expanded


def _filled(y: np.ndarray) -> np.ndarray:
    time, known = np.arange(len(y)), ~np.isnan(y.T)
    channels = [
        np.interp(time, time[k], signal[k]) if k.any() else np.zeros(len(y))
        for signal, k in zip(y.T, known, strict=True)
    ]
    return np.transpose(channels)
