"""The records of a grey box's fit: cut at gaps and into windows, and laid out for the solver."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.data.checks import as_real, is_traced, namespace
from lpvjax.data.record import Data
from lpvjax.data.screening import origins_of, usable
from lpvjax.errors import DataError
from lpvjax.estimation.pem.chunks import Chunks, chunked
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.predictor import Sample
from lpvjax.numerics.recursion import use_parallel


class Records:
    """Runs end to end, each with its own initial state: the stretches, or windows of them."""

    def __init__(self, model: GreyBox, given: Sequence[Data], window: int) -> None:
        self.stretches, self.gaps = usable([r.with_signals(dt=None, time=None) for r in given])
        self.count, xp = len(given), namespace(given)
        whole = [np.c_[np.full(len(r), k), : len(r)] for k, r in enumerate(given)]
        self.origins = np.concat(whole) if is_traced(given) else origins_of(given)
        rows = np.cumsum([0, *map(len, given)])[self.origins[:, 0]] + self.origins[:, 1]
        signals = [model._samples_of(record) for record in given]
        self.samples = jax.tree.map(lambda *parts: xp.concat(parts)[rows], *signals)

        lengths = [len(stretch) for stretch in self.stretches]
        self.beginnings = np.cumsum([0, *lengths[:-1]])
        parts = [max(1, round(n / window)) if window else 1 for n in lengths]
        cuts = zip(self.beginnings, lengths, parts, strict=True)
        self.starts = np.concat([first + np.arange(k) * n // k for first, n, k in cuts])

    @property
    def firsts(self) -> Sample:
        return jax.tree.map(lambda signal: signal[self.starts], self.samples)

    @property
    def typical(self) -> Sample:
        """The median of each signal, without y."""
        u, p, *_ = self.samples
        return Sample(*(namespace(s).sort(s, axis=0)[len(s) // 2] for s in (u, p)))

    def chunks(self, y: Tensor, *, traced: bool) -> Chunks:
        """With these outputs. The padding repeats a run's first sample: zeros may be invalid."""
        (u, p, *_), lengths = self.samples, np.diff(self.starts, append=len(y))
        chunks = chunked(u, p, y, lengths.tolist(), parallel=use_parallel(None), spare=not traced)
        age, record = np.asarray(chunks.age), np.asarray(chunks.record)
        rows = self.starts[record.repeat(age.size // record.size, axis=1)] + np.maximum(age, 0)
        samples = chunks.samples._replace(u=u[rows], p=p[rows])
        return dataclasses.replace(chunks, samples=samples if traced else jax.device_put(samples))

    def known_states(self, x0: ArrayLike | str | None, nx: int) -> Float[Any, "runs nx"]:
        """Each run's x0 as far as the user gives it, and NaN where it is to be fitted."""
        if isinstance(x0, str) and x0 != "free":
            raise DataError(f'x0 must be "free" or the initial state, not {x0!r}.')
        states = np.full(nx, np.nan) if isinstance(x0, str | None) else as_real("x0", x0)
        if states.shape not in ((nx,), (self.count, nx)):
            raise DataError(f"x0 has shape {states.shape}, not ({nx},) or ({self.count}, {nx}).")
        if not is_traced(states) and np.isinf(states).any():
            raise DataError("x0 holds infinite values.")
        xp, (record, sample) = namespace(states), self.origins[self.starts].T
        each = xp.broadcast_to(states, (self.count, nx))[record]
        return xp.where(sample[:, None] == 0, each, np.nan)

    def free_states(self, known: Tensor) -> np.ndarray:
        """A traced x0 is known whole."""
        later = self.origins[self.starts, 1:] > 0
        return np.broadcast_to(later, known.shape) if is_traced(known) else np.isnan(known)
