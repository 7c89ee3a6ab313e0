"""Before a fit: refuse records that cannot give a model, and doubt those that excite too little."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Int

from lpvjax.data.checks import is_traced
from lpvjax.data.excitation import is_constant, redundant, weaknesses
from lpvjax.data.record import Data, as_records, split_at_gaps, stretches
from lpvjax.errors import DataError, LPVError


def screen(data: Data | Sequence[Data]) -> tuple[list[Data], list[str]]:
    """The records, split at their gaps, and a sentence for each reason to doubt them."""
    records, doubts = usable(data)
    if is_traced(records):
        return records, doubts
    first = records[0]
    doubts += redundant("scheduling signal", first.p_names, np.concat([r.p for r in records]))
    doubts += redundant("input", first.u_names, np.concat([r.u for r in records]))
    return records, doubts + weaknesses(records)


def usable(data: Data | Sequence[Data]) -> tuple[list[Data], list[str]]:
    """The same, with sentences on the gaps alone."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise LPVError("Identification needs float64. Unset JAX_ENABLE_X64, or set it to 1.")
    given = as_records(data)
    if is_traced(given):
        return given, []
    records, doubts = [], []
    for number, record in enumerate(given, start=1):
        parts = [part for part in split_at_gaps(record) if not np.isnan(part.y).all()]
        records += parts
        if (kept := sum(map(len, parts))) < len(record):
            gappy = np.isnan(np.c_[record.u, record.p]).any(axis=0)
            names = ", ".join(np.array(record.u_names + record.p_names, dtype=str)[gappy])
            doubts.append(
                f"Record {number} has gaps in {names or 'all of y'}: it was split into "
                f"{len(parts)} parts, each with its own initial state, and "
                f"{len(record) - kept} samples were left out."
            )
    if not records:
        raise DataError("No sample has u, p and an output all known: " + " ".join(doubts))
    first = records[0]
    u, p, y = (np.concatenate([getattr(record, name) for record in records]) for name in "upy")
    sizes = np.concat([np.abs(np.nan_to_num(signal)).max(axis=0) for signal in (u, p, y)])
    for name, size in zip(first.u_names + first.p_names + first.y_names, sizes, strict=True):
        if size and not 1e-100 < size < 1e100:
            raise DataError(f"{name} reaches {size:.0e}, too extreme to square. Change its unit.")
    for name, signal in zip(first.y_names, y.T, strict=True):
        if np.isnan(signal).all():
            raise DataError(f"The output {name} is missing (NaN) at every sample.")
        if is_constant(signal):
            raise DataError(f"The output {name} is constant, so there is nothing to identify.")
    return records, doubts


def origins_of(given: Sequence[Data]) -> Int[np.ndarray, "time 2"]:
    """For each sample of the records that `screen` gives, its record and its place in that."""
    return np.concat(
        [
            np.c_[np.full(part.stop - part.start, number), np.r_[part]]
            for number, record in enumerate(given)
            for part in stretches(record)
            if not np.isnan(record.y[part]).all()
        ],
        dtype=np.int32,
    )
