"""A part of long records that is spread over the whole, on which a search costs less."""

from collections.abc import Sequence

import numpy as np

from lpvjax.data.record import Data, end_to_end
from lpvjax.data.scaling import scale_of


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
