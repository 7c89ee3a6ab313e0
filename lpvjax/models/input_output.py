"""The LPV input-output model: ARX, ARMAX, output error and Box-Jenkins."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy
from jaxtyping import Array, Float

from lpvjax.annotations import ArrayLike
from lpvjax.data.checks import Signal, as_real, is_traced, namespace
from lpvjax.errors import DataError
from lpvjax.models.base import as_parameter
from lpvjax.models.bases import Basis
from lpvjax.models.delays import Counts
from lpvjax.models.lags import Coefficients, Lags
from lpvjax.models.lpvss import LPVSS, from_matrices
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.recorded import Recorded, recorded
from lpvjax.models.state_space import AbstractStateSpace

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

    noise_covariance = recorded("noise_covariance")
    state_covariance = recorded("state_covariance")
    p_range = recorded("p_range")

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
        coefficients = _checked({name: given[name] for name in Coefficients._fields})
        self.a, self.b, self.c, self.d, self.f, self.offset = coefficients
        checked = _realized(coefficients, {name: given[name] for name in _SHARED})
        for name in _SHARED:
            field = name if name in self.__dataclass_fields__ else f"_{name}"
            setattr(self, field, getattr(checked, field))

    @property
    def nx(self) -> int:
        return Lags.of(self._coefficients).nx

    @property
    def lpvss(self) -> LPVSS:
        """The same model as an `LPVSS` with the same state, which is not minimal."""
        return _realized(self._coefficients, {name: getattr(self, name) for name in _SHARED})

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
        return self._replaced(changes)

    @property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self.a, self.b, self.c, self.d, self.f, self.offset)

    @property
    def _predictor(self) -> AbstractPredictor:
        return self.lpvss._predictor

    @property
    def _state_moment(self) -> Float[Array, "nx nx"] | None:
        return self.state_covariance

    def _expanded(self, samples: Sample) -> Sample:
        return self.lpvss._expanded(samples)

    def _extrapolation(self, p: Signal) -> list[str]:
        return self.lpvss._extrapolation(p)


def _realized(k: Coefficients, shared: dict[str, Any]) -> LPVSS:
    lags = Lags.of(k)
    if not lags.nx:
        raise DataError("The model has no lag at all. Give a polynomial that looks back a sample.")
    G = lags.weights(k if is_traced(k) else jax.device_get(k))
    return LPVSS(**from_matrices(lags.matrices(G)), **shared)


def _checked(given: dict[str, ArrayLike | None]) -> Coefficients:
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
