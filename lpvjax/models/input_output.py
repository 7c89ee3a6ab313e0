"""The LPV input-output model: ARX, ARMAX, output error and Box-Jenkins.

With r = [x; u; 1], every form is ŷ = G(p) r. The state x holds the past of y, u, e, v and w in
turn, each newest first, where w = (B u + offset) / F and v = C e / D.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.checks import Signal, as_real, is_traced, namespace
from lpvjax.core.errors import DataError
from lpvjax.models.base import Recorded, as_parameter, recorded_property
from lpvjax.models.bases import Basis
from lpvjax.models.delays import Counts
from lpvjax.models.linear import Matrices, frozen
from lpvjax.models.lpvss import LPVSS, from_matrices
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.models.state_space import AbstractStateSpace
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
        nx = self.nx
        newest = {}
        shift = np.zeros((self.nx, self.nx + self.nu + 1))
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
        one = jnp.ones(1)
        columns = self.lags.columns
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


_SHARED = (
    "noise_covariance", "state_covariance", "p_range", "basis", "dt", "u_names", "p_names",
    "y_names", "input_delay", "p_lags",
)  # fmt: skip


class LPVIO(AbstractStateSpace):
    """A y = w + v, where F w = B u + offset and D v = C e.

    A = I + a₁ q⁻¹ + …, and likewise C, D and F; B = b₀ + b₁ q⁻¹ + …. Each coefficient is affine
    in p at the time of the equation. The state is the past of y, u, e, v and w, each newest first.

    Args:
        a, b, c, d, f: the coefficients, (1 + np, lags, rows, columns) with the constant term first.
            Leave out the first axis if they do not depend on p, or the last two for one channel.
        offset: (1 + np, ny), or (ny,).
        noise_covariance, state_covariance, p_range, basis, dt: as for `LPVSS`.
        u_names, p_names, y_names, input_delay, p_lags: likewise.

    Raises:
        DataError: if the shapes do not agree, or a value is not finite.

    Example:
        >>> model = lpv.LPVIO(a=[[-0.5], [-0.25]], b=[0, 1])  # y = (0.5 + 0.25 p) y₋₁ + u₋₁
        >>> model.simulate(u=[1, 0, 0], p=[0, 0, 1]).ravel().tolist()
        [0.0, 1.0, 0.75]
    """

    a: Float[Array, "basis na ny ny"]
    b: Float[Array, "basis lags ny nu"]
    c: Float[Array, "basis nc ny ny"]
    d: Float[Array, "basis nd ny ny"]
    f: Float[Array, "basis nf ny ny"]
    offset: Float[Array, "basis ny"]
    _noise_covariance: Recorded | None
    _state_covariance: Recorded | None
    _p_range: Recorded | None
    basis: Basis | None
    dt: float | None = eqx.field(static=True)
    u_names: tuple[str, ...] = eqx.field(static=True)
    p_names: tuple[str, ...] = eqx.field(static=True)
    y_names: tuple[str, ...] = eqx.field(static=True)
    input_delay: tuple[int, ...] = eqx.field(static=True)
    p_lags: tuple[int, ...] = eqx.field(static=True)

    noise_covariance = recorded_property("noise_covariance")
    state_covariance = recorded_property("state_covariance")
    p_range = recorded_property("p_range")

    def __init__(
        self,
        *,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        c: ArrayLike | None = None,
        d: ArrayLike | None = None,
        f: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        state_covariance: ArrayLike | None = None,
        p_range: ArrayLike | None = None,
        basis: Basis | Callable[[Array], ArrayLike] | None = None,
        dt: float | None = None,
        u_names: Iterable[str] | None = None,
        p_names: Iterable[str] | None = None,
        y_names: Iterable[str] | None = None,
        input_delay: Counts | None = None,
        p_lags: Counts | None = None,
    ) -> None:
        given = locals()
        coefficients = _check_coefficients({name: given[name] for name in Coefficients._fields})
        self.a, self.b, self.c, self.d, self.f, self.offset = coefficients
        checked = _realize(coefficients, {name: given[name] for name in _SHARED})
        for name in _SHARED:
            field = name if name in self.__dataclass_fields__ else f"_{name}"
            setattr(self, field, getattr(checked, field))

    @property
    def nx(self) -> int:
        return Lags.of(self._coefficients).nx

    @property
    def lpvss(self) -> LPVSS:
        """The same model as an `LPVSS` with the same state, which is not minimal."""
        return _realize(self._coefficients, {name: getattr(self, name) for name in _SHARED})

    def replace(self, **changes: Any) -> "LPVIO":
        """A checked copy with other values for some of the constructor's arguments.

        Args:
            changes: any of the arguments of `LPVIO`.

        Returns:
            The copy.

        Raises:
            DataError: as `LPVIO` does.

        Example:
            >>> lpv.LPVIO(a=[-0.5], b=[0, 1]).replace(dt=0.1).dt
            0.1
        """
        return self._replace_fields(changes)

    @property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self.a, self.b, self.c, self.d, self.f, self.offset)

    @property
    def _predictor(self) -> AbstractPredictor:
        return self.lpvss._predictor

    @property
    def _state_moment(self) -> Float[Array, "nx nx"] | None:
        return self.state_covariance

    def _expand(self, samples: Sample) -> Sample:
        return self.lpvss._expand(samples)

    def _extrapolation(self, p: Signal) -> list[str]:
        return self.lpvss._extrapolation(p)


def _realize(k: Coefficients, shared: dict[str, Any]) -> LPVSS:
    lags = Lags.of(k)
    if not lags.nx:
        raise DataError("The model has no lag at all. Give a polynomial that looks back a sample.")
    G = lags.weights(k if is_traced(k) else jax.device_get(k))
    return LPVSS(**from_matrices(lags.matrices(G)), **shared)


def _check_coefficients(given: dict[str, ArrayLike | None]) -> Coefficients:
    """With all their axes, and as many terms as the one that has most."""
    arrays = {name: as_real(name, value) for name, value in given.items() if value is not None}
    for name, M in arrays.items():
        if M.ndim not in ((1, 2) if name == "offset" else (1, 2, 3, 4)):
            axes = "ny" if name == "offset" else "lags, rows, columns"
            raise DataError(f"{name} has shape {M.shape}, not (1 + np, {axes}).")
        M = M[None] if M.ndim % 2 else M
        arrays[name] = M[..., None, None] if M.ndim == 2 and name != "offset" else M
    terms = max(map(len, arrays.values()), default=1)
    ny = next((M.shape[2] for M in arrays.values() if M.ndim == 4), 1)
    nu = arrays["b"].shape[3] if "b" in arrays else 0

    def whole(name: str) -> Array:
        M = arrays.get(name)
        lags = max(0 if M is None else M.shape[1], int(name == "b"))
        shape = (terms, ny) if name == "offset" else (terms, lags, ny, nu if name == "b" else ny)
        if M is not None and len(M) == 1:
            M = namespace(M).concat([M, numpy.zeros((terms - 1, *M.shape[1:]))])
        return as_parameter(name, M, shape)

    return Coefficients(*map(whole, Coefficients._fields))
