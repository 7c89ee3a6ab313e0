"""An input-output model's equations, with the past of its signals as the state.

With r = [x; u; 1], every form is ŷ = G(p) r. The state x holds the past of y, u, e, v and w in
turn, each newest first, where w = (B u + offset) / F and v = C e / D.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.data.checks import namespace
from lpvjax.models.linear import Matrices, frozen
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.recursion import times

Weights = Float[SameLibrary, "terms ny columns"]


class Coefficients(NamedTuple):
    """The polynomials of an `LPVIO`, each (terms, lags, rows, columns), and its offset.

    Attributes:
        a, c, d, f: from lag 1 on.
        b: from lag 0 on.
        offset: (terms, ny).
    """

    a: Float[SameLibrary, "terms na ny ny"]
    b: Float[SameLibrary, "terms lags ny nu"]
    c: Float[SameLibrary, "terms nc ny ny"]
    d: Float[SameLibrary, "terms nd ny ny"]
    f: Float[SameLibrary, "terms nf ny ny"]
    offset: Float[SameLibrary, "terms ny"]


class Lags(NamedTuple):
    """The last lag of each polynomial, and the sizes of the signals."""

    na: int
    nb: int
    nc: int
    nd: int
    nf: int
    nu: int
    ny: int

    @classmethod
    def of(cls, k: Coefficients) -> "Lags":
        na, nb, nc, nd, nf = (M.shape[1] for M in k[:5])
        return cls(na, nb - 1, nc, nd, nf, k.b.shape[3], k.b.shape[2])

    @property
    def columns(self) -> dict[str, slice]:
        """Where in r each polynomial's signal is; "now" is the present input."""
        widths = [*(n * w for n, w in zip(self[:5], self._widths, strict=True)), self.nu, 1]
        ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
        return dict(zip((*"abcdf", "now", "offset"), itertools.starmap(slice, ends), strict=True))

    @property
    def nx(self) -> int:
        return self.columns["f"].stop

    def mask(self, *names: str) -> np.ndarray:
        """True in the columns of these."""
        picked = np.zeros(self.nx + self.nu + 1, dtype=bool)
        for name in names:
            picked[self.columns[name]] = True
        return picked

    def weights(self, k: Coefficients) -> Weights:
        stacks = -k.a, k.b[:, 1:], k.c, -k.d, -k.f, k.b[:, :1], k.offset[:, None, :, None]
        flat = [M.swapaxes(1, 2).reshape(len(M), self.ny, M.shape[1] * M.shape[3]) for M in stacks]
        return namespace(k).concat(flat, axis=2)

    def coefficients(self, G: Weights) -> Coefficients:
        a, b, c, d, f = (
            G[..., self.columns[name]].reshape(len(G), self.ny, lags, width).swapaxes(1, 2)
            for name, lags, width in zip("abcdf", self[:5], self._widths, strict=True)
        )
        b = np.concat([G[:, None, :, self.columns["now"]], b], axis=1)
        return Coefficients(0 - a, b, c, 0 - d, 0 - f, G[..., -1])

    def matrices(self, G: Weights) -> Matrices:
        """The same model in state-space form."""
        nx, newest, shift = self.nx, {}, np.zeros((self.nx, self.nx + self.nu + 1))
        for name, width in zip("abcdf", self._widths, strict=True):
            block = self.columns[name]
            newest[name] = np.zeros((nx, width))
            newest[name][block] = np.eye(block.stop - block.start, width)
            shift[block, block] = np.eye(block.stop - block.start, k=-width)
        shift[:, self.columns["now"]] = newest["b"]
        first = np.eye(len(G))[0, :, None, None]
        sources = {"a": self.columns, "d": "cd", "f": ("b", "f", "now", "offset")}
        AB = first * shift[None]
        for name, parts in sources.items():
            AB = AB + newest[name][None] @ (G * self.mask(*parts)[None, None])
        K = first * (newest["a"] + newest["c"] + newest["d"])[None]
        return Matrices(
            AB[..., :nx], AB[..., nx:-1], G[..., :nx], G[..., nx:-1], K, AB[..., -1:], G[..., -1:]
        )

    @property
    def _widths(self) -> tuple[int, ...]:
        return self.ny, self.nu, self.ny, self.ny, self.ny


class LagPredictor(AbstractPredictor):
    """Its parameters are the weights alone, so a fit never sees the matrices' ones and zeros."""

    G: Float[Tensor, "terms ny columns"]
    lags: Lags = eqx.field(static=True)

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        one, columns = jnp.ones(1), self.lags.columns
        G = frozen(self.G, jnp.concatenate([one, sample.p]))
        r = jnp.concatenate([state, sample.u, one])[:, None]
        part = {name: times(G[:, at], r[at])[:, 0] for name, at in columns.items() if r[at].size}

        def total(*names: str) -> Array:
            return sum((part[name] for name in names if name in part), jnp.zeros(len(G)))

        y_hat = total(*columns)
        e = sample.innovation(y_hat)
        e = 0 * y_hat if e is None else e
        newest = y_hat + e, sample.u, e, total("c", "d") + e, total("b", "f", "now", "offset")
        pasts = (state[columns[name]] for name in "abcdf")
        shifted = (jnp.append(new, old)[: len(old)] for new, old in zip(newest, pasts, strict=True))
        return jnp.concatenate(list(shifted)), y_hat

    @property
    def is_linear(self) -> bool:
        return True
