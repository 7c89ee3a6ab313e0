"""Records laid out in equal chunks of time, so that one compiled program serves any length."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvjax.data.checks import namespace

# Long enough for an efficient product JᵀJ. On the CPU a chunk's Jacobian should stay in the cache;
# an accelerator wants few, large kernels.
_LENGTH = {False: 256, True: 4096}
_LEAST_CAPACITY = 2**14


class Chunks(NamedTuple):
    """Scaled signals, shaped (chunk, time, channel). Each record begins a chunk; the rest is zero.

    Loops stop at `count`, which is a value and not a shape: spare chunks cost no time.
    """

    mu: Any
    u: Any
    y: Any
    seen: Any  # 1 where y was measured
    record: Any  # (chunk,): which record this is a part of
    begins: Any  # (chunk,): whether it is that record's first
    count: Any
    samples: Any  # (ny,): how often each output was measured
    complete: Any  # whether the outputs are only ever missing together


def chunked(records: Sequence[tuple[Any, Any, Any]], *, parallel: bool, spare: bool) -> Chunks:
    """Lay out each record's (μ, u, y).

    With `spare` the room is rounded up to 2¹⁴, 2¹⁶, 2¹⁸, … samples, and all lengths within a step
    share their compiled programs.
    """
    xp = namespace(records)
    length = _LENGTH[parallel]
    counts = [-(-len(y) // length) for _, _, y in records]
    room = _LEAST_CAPACITY // length if spare else sum(counts)
    while room < sum(counts):
        room *= 4

    def lay_out(signals: Sequence[Any]) -> Any:
        channels = signals[0].shape[1]
        parts = [part for s in signals for part in (s, xp.zeros((-len(s) % length, channels)))]
        parts.append(xp.zeros(((room - sum(counts)) * length, channels)))
        return xp.concat(parts).reshape(room, length, channels)

    mu, u, y = zip(*records, strict=True)
    record = np.repeat(np.arange(len(records)), counts)
    record = np.pad(record, (0, room - len(record)), mode="edge")
    seen = lay_out([~xp.isnan(signal) for signal in y])
    return Chunks(
        mu=lay_out(mu),
        u=lay_out(u),
        y=lay_out([xp.where(xp.isnan(signal), 0.0, signal) for signal in y]),
        seen=seen,
        record=record,
        begins=np.diff(record, prepend=-1) > 0,
        count=np.int64(sum(counts)),
        samples=seen.sum(axis=(0, 1)),
        complete=(seen == seen[..., :1]).all(),
    )
