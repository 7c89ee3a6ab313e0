"""Batches of equally long stretches of records."""

from collections.abc import Sequence

import jax
import numpy as np

from lpvjax.data.record import Data, as_records, split_at_gaps
from lpvjax.errors import DataError


class Subsequences:
    """The stretches of `window` samples that lie within one record and cross no gap.

    A batch is one `Data` whose signals have a leading axis, ready for `vmap`.
    """

    def __init__(self, data: Data | Sequence[Data], window: int) -> None:
        parts = [part for record in as_records(data) for part in split_at_gaps(record)]
        longest = max(map(len, parts), default=0)
        if longest < window:
            raise DataError(
                f"window = {window}, but the longest stretch without a gap has {longest} samples."
            )
        parts = [part for part in parts if len(part) >= window]
        signals = {name: np.concat([getattr(part, name) for part in parts]) for name in "upy"}
        self._joined, self._window = parts[0].with_signals(**signals), window
        ends = np.cumsum([len(part) for part in parts])
        self._starts = [
            np.arange(end - len(part), end - window + 1)
            for part, end in zip(parts, ends, strict=True)
        ]
        self._all_starts = np.concat(self._starts)

    def drawn(self, rng: np.random.Generator, count: int) -> Data:
        """A batch at random."""
        return self._at(rng.choice(self._all_starts, count))

    def covering(self) -> Data:
        """The fewest that leave no sample out."""
        tiles = [np.union1d(starts[:: self._window], starts[-1:]) for starts in self._starts]
        return self._at(np.concat(tiles))

    def _at(self, starts: np.ndarray) -> Data:
        samples = starts[:, None] + np.arange(self._window)
        return jax.tree.map(lambda signal: signal[samples], self._joined)
