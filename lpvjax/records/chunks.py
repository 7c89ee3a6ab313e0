"""Records laid out in equal chunks of time, so that one compiled program serves any length."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.checks import Signal, namespace
from lpvjax.core.devices import free_memory, too_large
from lpvjax.models.predictor import Sample
from lpvjax.numerics.compiled import next_size, rounded_up
from lpvjax.numerics.recursion import BLOCK, linear_scan

# Long enough for an efficient product JᵀJ, and short enough for J to stay in a CPU's cache.
_LENGTH = 256
_LEAST_SAMPLES = 2**14
_HUGE = 2**22  # samples, beside whose fit a compilation hardly counts, but spare room does

# In the parallel form spare room costs time, so there is less of it.
_LEAST_BLOCKS = 32

# Up to this many records share a program, so a recording can be cut into windows at no compilation.
FEW_RECORDS = 64

Carry = TypeVar("Carry")


class Chunks(eqx.Module):
    """Records end to end, cut up into (chunk, time, channel).

    Together `samples.y` and `weight` make the loss: an output is fed back unless it is NaN there,
    and its squared error counts by its weight. So a free run feeds nothing back, a held-out sample
    has no weight, and an outlier little.

    A record begins at a multiple of `BLOCK`, so sums over it are sums over whole blocks. In the
    `parallel` form there is one chunk, unless the device's memory asks for pieces.
    """

    samples: Sample
    y: Float[SameLibrary, "chunk time ny"]  # NaN where it is missing
    weight: Float[SameLibrary, "chunk time ny"]
    age: Int[SameLibrary, "chunk time"]  # the index within the record, or −1 in its padding
    ends: Bool[SameLibrary, "chunk time"]
    record: Int[SameLibrary, "chunk block"]
    count: Int[SameLibrary, ""] | None  # of the chunks in use; None if all are
    parallel: bool = eqx.field(static=True)

    @property
    def may_branch(self) -> bool:
        """Whether a program can skip what a fit does not need. A batch takes every branch."""
        return self.count is not None and not self.parallel

    @property
    def samples_in_use(self) -> int:
        """With their padding."""
        chunks = int(np.asarray(self.count)) if self.may_branch else len(self.y)
        return chunks * self.y.shape[1]

    def fold(self, add: Callable[[Array, "Chunks", Carry], Carry], start: Carry) -> Carry:
        """Go through the chunks in use. Spare ones cost no time, but rule out reverse mode."""

        def body(c: Array, carry: Carry) -> Carry:
            chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, c, 1), whole)
            return add(c, chunk, carry)

        whole = dataclasses.replace(self, count=None)
        if self.parallel and len(self.y) == 1:
            return add(jnp.array(0), whole, start)
        return lax.fori_loop(0, self.count if self.may_branch else len(self.y), body, start)

    def fold_past(
        self,
        add: Callable[[Float[Array, "time lags n"], Carry], Carry],
        start: Carry,
        signal: Float[Tensor, "samples n"],
        lags: int,
        *,
        only_measured: bool = True,
    ) -> Carry:
        """`fold` over the signal's values from lag 0 to this one, which are zero before a record.

        They are all zero in padding and, with `only_measured`, where no output was measured.
        """
        delays = np.arange(lags + 1)[None]
        after_zero = jnp.pad(signal, [(1, 0), (0, 0)])
        time = self.age.shape[1]

        def add_chunk(c: Array, chunk: Chunks, carry: Carry) -> Carry:
            exists = chunk.age[0][:, None] >= delays
            if only_measured:
                exists &= chunk.weight[0].max(axis=1, keepdims=True) > 0
            places = jnp.where(exists, 1 + c * time + jnp.arange(time)[:, None] - delays, 0)
            return add(after_zero.at[places].get(mode="promise_in_bounds"), carry)

        return self.fold(add_chunk, start)

    def interpolate(self) -> "Chunks":
        """With each missing output on the line between its neighbours in the same record.

        That is for regressions on its past. Its weight stays zero.
        """
        y = flat(self.y)
        time = jnp.arange(len(y), dtype=float)[:, None]
        points = jnp.stack(jnp.broadcast_arrays(y, time, 1.0), axis=2)
        edges = jnp.stack([self.age.ravel() <= 0, self.ends.ravel()[::-1]], axis=1)

        def hold(last: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
            point, is_edge = sample
            last = jnp.where(is_edge[:, None], 0.0, last)
            last = jnp.where(jnp.isnan(point[:, :1]), last, point)
            return last, last

        both_ways = jnp.concatenate([points, points[::-1]], axis=1)
        samples = both_ways, jnp.repeat(edges, y.shape[1], axis=1)
        held = linear_scan(hold, jnp.zeros(both_ways.shape[1:]), samples, parallel=self.parallel)[1]
        before, after = jnp.split(held, 2, axis=1)
        ends = jnp.stack([before, after[::-1]])
        nearness = ends[..., 2] / (jnp.abs(ends[..., 1] - time[None]) + 1e-9)
        filled = (nearness * ends[..., 0]).sum(axis=0) / (nearness.sum(axis=0) + 1e-300)
        return dataclasses.replace(self, y=filled.reshape(self.y.shape))

    def lay_out(self, signal: Tensor, padding: float) -> Tensor:
        """The inverse of `joined`."""
        return _lay_out(signal, np.asarray(self.age), padding)

    def head(self, samples: int) -> "Chunks":
        """The first so many, which are whole chunks of the sequential form."""

        def cut(array: Tensor) -> np.ndarray:
            if not self.parallel:
                return np.asarray(array)[: samples // _LENGTH]
            return np.asarray(array)[:, : array.shape[1] * samples // self.age.shape[1]]

        return jax.tree.map(cut, dataclasses.replace(self, count=None))

    def in_pieces(self, pieces: int) -> "Chunks":
        """The one chunk of the parallel form as so many, which must divide its blocks."""

        def cut(array: Tensor) -> Tensor:
            return array.reshape(pieces, array.shape[1] // pieces, *array.shape[2:])

        pieced = jax.tree.map(cut, dataclasses.replace(self, count=None))
        return dataclasses.replace(pieced, count=None if self.count is None else np.array(pieces))

    def joined(self, signal: Shaped[Tensor, "chunk time *n"]) -> Shaped[SameLibrary, "samples *n"]:
        """Without the padding."""
        count = None if self.count is None else int(np.asarray(self.count))
        xp = namespace(signal)
        is_sample = np.asarray(self.age)[:count].ravel() >= 0
        in_use = xp.asarray(signal)[:count].reshape(len(is_sample), *signal.shape[2:])
        samples = is_sample.sum()
        if is_sample[:samples].all() and 2 * samples > self.age.size:
            return in_use[:samples]  # a view, which keeps little else alive
        return xp.take(in_use, np.flatnonzero(is_sample), axis=0)

    def padded(self, rows: Tensor) -> Tensor:
        """One row a record, with spare ones if there are spare chunks, for many counts to share."""
        spare = 0 if self.count is None else rounded_up(len(rows), FEW_RECORDS) - len(rows)
        xp = namespace(rows)
        return xp.concat([rows, xp.zeros((spare, *rows.shape[1:]), dtype=rows.dtype)])

    def reweight(self, weight: Tensor | float = 1.0, *, fed: np.ndarray | bool = True) -> "Chunks":
        """With the weights multiplied, and y fed back only where `fed`. Both are (samples, ny)."""
        age = np.asarray(self.age)
        shape = int(np.sum(age >= 0)), self.y.shape[2]
        factor, kept = (_lay_out(np.ones(shape) * np.asarray(a), age, 0.0) for a in (weight, fed))
        samples = self.samples._replace(y=np.where(kept, np.asarray(self.samples.y), np.nan))
        changed = dataclasses.replace(
            self, samples=samples, weight=np.asarray(self.weight) * factor
        )
        return jax.device_put(changed)


def flat(signal: Float[Tensor, "chunk time n"]) -> Float[Tensor, "samples n"]:
    """With the padding."""
    return signal.reshape(signal.shape[0] * signal.shape[1], signal.shape[2])


def make_chunks(
    u: Signal, p: Signal, y: Signal, lengths: Sequence[int], *, parallel: bool, spare: bool
) -> Chunks:
    """Lay out records of these lengths, which are given end to end. NaN in y is missing.

    With `spare` the room is rounded up, so that many lengths share their compiled programs.
    """
    sizes = np.asarray(lengths)
    blocks = -(-sizes // BLOCK)
    if parallel:
        room = count = 1
        length = BLOCK * _parallel_blocks(int(blocks.sum()), spare=spare)
        _check_memory(length, u.shape[1] + p.shape[1] + 3 * y.shape[1] + 1)
    else:
        length = _LENGTH
        count = -(-blocks.sum() * BLOCK // length)
        room = _shared_room(count, sizes.sum()) if spare else count
    record = np.repeat(np.arange(len(sizes), dtype=np.int32), blocks)
    record = np.pad(record, (0, room * length // BLOCK - len(record)), mode="edge")
    first = (np.arange(len(record)) - (blocks.cumsum() - blocks)[record]).astype(np.int32) * BLOCK
    age = first[:, None] + np.arange(BLOCK, dtype=np.int32)
    last = sizes[record, None] - 1
    ends, age = (a.reshape(room, length) for a in (age == last, np.where(age > last, -1, age)))

    # One at a time, since each is there twice on its way to the device.
    placed: Callable = jax.device_put if spare else lambda array: array
    # The padding repeats a measured sample: a user's equations may not hold at zero.
    u, p = (placed(_lay_out(signal, age, signal[0])) for signal in (u, p))
    y = placed(_lay_out(y, age, np.nan))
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


def _shared_room(count: int, samples: int) -> int:
    """For so many chunks, and for the same samples cut into `FEW_RECORDS` windows."""
    per_octave = 2 if count * _LENGTH < _HUGE else 8
    cut_up = max(count, -(-(samples + FEW_RECORDS * BLOCK) // _LENGTH))
    return rounded_up(cut_up, _LEAST_SAMPLES // _LENGTH, per_octave=per_octave)


def _parallel_blocks(blocks: int, *, spare: bool) -> int:
    """A small number times a power of two, so that a long record divides into pieces."""
    if not spare:
        return next_size(blocks, per_octave=16)
    return next_size(max(blocks, _LEAST_BLOCKS), per_octave=2 if blocks * BLOCK < _HUGE else 8)


def _check_memory(samples: int, channels: int) -> None:
    """A fit needs the signals twice, and as much again for a run along them."""
    free = free_memory()
    if free is not None and 4 * 8 * samples * channels > free:
        raise too_large(f"The signals of {samples:,} samples")


def _lay_out(signal: Tensor, age: np.ndarray, padding: Tensor | float) -> Tensor:
    xp = namespace(signal)
    is_sample = age.ravel() >= 0
    result = xp.full((age.size, signal.shape[1]), padding)
    places = slice(len(signal)) if is_sample[: len(signal)].all() else np.flatnonzero(is_sample)
    if xp is np:
        result[places] = signal
    else:
        result = result.at[places].set(signal)
    return result.reshape(*age.shape, signal.shape[1])
