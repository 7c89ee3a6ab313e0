"""Records laid out in equal chunks of time, so that one compiled program serves any length."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.data.checks import Signal, namespace
from lpvjax.models.predictor import Sample
from lpvjax.numerics.compiled import rounded_up

# Long enough for an efficient product JᵀJ. On the CPU a chunk's Jacobian should stay in the cache;
# an accelerator wants few, large kernels.
_LENGTH = {False: 256, True: 4096}
_LEAST_SAMPLES = 2**14
_HUGE = 2**22  # samples, beside whose fit a compilation hardly counts, but spare room does

# A record begins at a multiple of this, so that sums over a record are sums over whole blocks.
BLOCK = 32

# Up to this many records share a program, so a recording can be cut into windows at no compilation.
FEW_RECORDS = 64

Carry = TypeVar("Carry")


class Chunks(eqx.Module):
    """Records end to end, cut up into (chunk, time, channel).

    Together `samples.y` and `weight` make the loss: an output is fed back unless it is NaN there,
    and its squared error counts by its weight. So a free run feeds nothing back, a held-out sample
    has no weight, and an outlier little.
    """

    samples: Sample
    y: Float[SameLibrary, "chunk time ny"]  # NaN where it is missing
    weight: Float[SameLibrary, "chunk time ny"]
    age: Int[
        SameLibrary, "chunk time"
    ]  # the index within the record, or −1 in the padding after it
    ends: Bool[SameLibrary, "chunk time"]
    record: Int[SameLibrary, "chunk block"]
    count: Int[SameLibrary, ""] | None  # of the chunks in use; None if all are
    parallel: bool = eqx.field(static=True)

    def fold(self, add: Callable[[Array, "Chunks", Carry], Carry], start: Carry) -> Carry:
        """Go through the chunks in use. Spare ones cost no time, but rule out reverse mode."""

        def body(c: Array, carry: Carry) -> Carry:
            chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, c, 1), whole)
            return add(c, chunk, carry)

        whole = dataclasses.replace(self, count=None)
        return lax.fori_loop(0, len(self.y) if self.count is None else self.count, body, start)

    def joined(self, signal: Shaped[Tensor, "chunk time *n"]) -> Shaped[SameLibrary, "samples *n"]:
        """Without the padding."""
        count = None if self.count is None else int(np.asarray(self.count))
        xp, is_sample = namespace(signal), np.asarray(self.age)[:count].ravel() >= 0
        in_use = xp.asarray(signal)[:count].reshape(len(is_sample), *signal.shape[2:])
        if is_sample[: (samples := is_sample.sum())].all() and 2 * samples > self.age.size:
            return in_use[:samples]  # a view, which keeps little else alive
        return xp.take(in_use, np.flatnonzero(is_sample), axis=0)

    def padded(self, rows: Tensor) -> Tensor:
        """One row a record, with spare ones if there are spare chunks, for many counts to share."""
        spare = 0 if self.count is None else rounded_up(len(rows), FEW_RECORDS) - len(rows)
        xp = namespace(rows)
        return xp.concat([rows, xp.zeros((spare, *rows.shape[1:]), dtype=rows.dtype)])

    def reweighted(
        self, weight: Tensor | float = 1.0, *, fed: np.ndarray | bool = True
    ) -> "Chunks":
        """With the weights multiplied, and y fed back only where `fed`. Both are (samples, ny)."""
        age = np.asarray(self.age)
        shape = int(np.sum(age >= 0)), self.y.shape[2]
        factor, kept = (_laid_out(np.ones(shape) * np.asarray(a), age, 0.0) for a in (weight, fed))
        samples = self.samples._replace(y=np.where(kept, np.asarray(self.samples.y), np.nan))
        changed = dataclasses.replace(
            self, samples=samples, weight=np.asarray(self.weight) * factor
        )
        return jax.device_put(changed)


def chunked(
    u: Signal, p: Signal, y: Signal, lengths: Sequence[int], *, parallel: bool, spare: bool
) -> Chunks:
    """Lay out records of these lengths, which are given end to end. NaN in y is missing.

    With `spare` the room is rounded up, so that many lengths share their compiled programs.
    """
    length, sizes = _LENGTH[parallel], np.asarray(lengths)
    blocks = -(-sizes // BLOCK)
    count = -(-blocks.sum() * BLOCK // length)
    if parallel and not spare:  # a short record in a batch would be mostly padding
        length = BLOCK * int(-(-blocks.sum() // count))
    per_octave = 2 if count * length < _HUGE else 8
    cut_up = max(count, -(-(sizes.sum() + FEW_RECORDS * BLOCK) // length))
    room = rounded_up(cut_up, _LEAST_SAMPLES // length, per_octave=per_octave) if spare else count
    record = np.repeat(np.arange(len(sizes), dtype=np.int32), blocks)
    record = np.pad(record, (0, room * length // BLOCK - len(record)), mode="edge")
    first = (np.arange(len(record)) - (blocks.cumsum() - blocks)[record]).astype(np.int32) * BLOCK
    age, last = first[:, None] + np.arange(BLOCK, dtype=np.int32), sizes[record, None] - 1
    ends, age = (a.reshape(room, length) for a in (age == last, np.where(age > last, -1, age)))

    # One at a time, since each is there twice on its way to the device.
    placed: Callable = jax.device_put if spare else lambda array: array
    # The padding repeats a measured sample: a user's equations may not hold at zero.
    u, p = (placed(_laid_out(signal, age, signal[0])) for signal in (u, p))
    y = placed(_laid_out(y, age, np.nan))
    chunks = Chunks(
        samples=Sample(u, p, y),
        y=y,
        weight=~namespace(y).isnan(y) * 1.0,
        age=age,
        ends=ends,
        record=record.reshape(room, -1),
        count=np.array(count) if spare else None,
        parallel=parallel,
    )
    return placed(chunks)


def _laid_out(signal: Tensor, age: np.ndarray, padding: Tensor | float) -> Tensor:
    xp, shape = namespace(signal), (*age.shape, signal.shape[1])
    if xp is not np:
        return xp.full(shape, padding).at[age >= 0].set(signal)
    result = np.full(shape, padding)
    result.reshape(age.size, shape[-1])[np.flatnonzero(age >= 0)] = signal
    return result
