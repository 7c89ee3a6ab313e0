"""Scheduling bases: the functions of the measured p in which a model is affine."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.checks import Signal, as_count, as_number, as_real
from lpvjax.core.errors import DataError, not_traceable

BasisFunction = Callable[[Array], ArrayLike]

# A fitted polynomial levels off 15 % of the range of p beyond each end, which is as far as a fit
# imposes stability.
_FITTED_LIMIT = 1.3


class Basis(eqx.Module):
    """A map from the measured p to the scheduling functions, without the constant one.

    It is the base of `Polynomial` and `PiecewiseLinear`. For a basis of your own, a plain function
    of one sample of p is enough, and a model wraps it as a `Basis`.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], C=[[1.0]], basis=lambda p: p**2)
        >>> isinstance(model.basis, lpv.Basis), model.basis(np.array([[3.0]])).item()
        (True, 9.0)
    """

    @abc.abstractmethod
    def __call__(self, p: Signal) -> Float[Tensor, "time functions"]:
        """Evaluate the basis along a scheduling signal.

        Args:
            p: an array, (time, signals).

        Returns:
            The scheduling functions, (time, functions).

        Raises:
            DataError: if the basis is for another number of signals, or its knots are not placed.

        Example:
            >>> lpv.Polynomial(3)(np.array([[2.0]]))
            array([[2., 4., 8.]])
        """

    def placed(self, p: np.ndarray) -> "Basis":
        """This basis with whatever was left open, such as its knots, set from training values.

        Args:
            p: the training values, (time, signals).

        Returns:
            A basis with nothing left open.

        Example:
            >>> lpv.PiecewiseLinear(3).placed(np.array([[0.0], [4.0]])).knots
            ((0.0, 2.0, 4.0),)
        """
        return self


class Polynomial(Basis):
    """All products of the scheduling signals up to a degree, lowest degree first.

    The variables are (p − centre) / scale. A fit sets whichever of the two is left open, so as to
    map the range of p to [−1, 1].

    Args:
        degree: the highest total degree.
        centre: one value a signal. Until it is set, 0.
        scale: one value a signal. Until it is set, 1.
        limit: the variables are held within ± this, so that the model stays level far outside its
            data. A fit that sets both of the above makes it 1.3 for a degree above 1, unless it
            is given. Infinity is no limit.

    Raises:
        DataError: if `degree` is below 1, a value is not finite, a scale is zero, or the limit is
            not positive.

    Example:
        >>> lpv.Polynomial(2)(np.array([[2.0, 3.0]]))
        array([[2., 3., 4., 6., 9.]])
    """

    degree: int = eqx.field(static=True)
    centre: tuple[float, ...] | None = eqx.field(static=True)
    scale: tuple[float, ...] | None = eqx.field(static=True)
    limit: float | None = eqx.field(static=True)

    def __init__(
        self,
        degree: int,
        *,
        centre: Sequence[float] | None = None,
        scale: Sequence[float] | None = None,
        limit: float | None = None,
    ) -> None:
        self.degree = as_count("degree", degree, least=1)
        self.centre = None if centre is None else _floats("centre", centre)
        self.scale = None if scale is None else _floats("scale", scale)
        if self.scale is not None and 0 in self.scale:
            raise DataError("scale must not be zero.")
        is_finite = limit not in (None, np.inf)
        self.limit = float(as_number("limit", limit, positive=True)) if is_finite else limit

    def __call__(self, p: Signal) -> Float[Tensor, "time functions"]:
        for name, values in (("centre", self.centre), ("scale", self.scale)):
            if values is not None and len(values) != p.shape[1]:
                raise DataError(f"{name} has {len(values)} values for {p.shape[1]} signals in p.")
        z = (p - np.array([self.centre or (0.0,)])) / np.array([self.scale or (1.0,)])
        z = z.clip(*self._bounds) if self._bounds else z
        products = [
            z[:, np.array(factors)].prod(axis=1)
            for degree in range(1, self.degree + 1)
            for factors in itertools.combinations_with_replacement(range(p.shape[1]), degree)
        ]
        return p.__array_namespace__().stack(products, axis=1)

    def placed(self, p: np.ndarray) -> "Polynomial":
        low = p.min(axis=0)
        high = p.max(axis=0)
        half = np.where(high > low, (high - low) / 2, 1.0)
        centre = self.centre or ((low + high) / 2).tolist()
        is_open = self.degree > 1 and not (self.centre or self.scale or self.limit)
        limit = _FITTED_LIMIT if is_open else self.limit
        return Polynomial(
            self.degree, centre=centre, scale=self.scale or half.tolist(), limit=limit
        )

    @property
    def _bounds(self) -> tuple[float, float] | None:
        """Those of the variables."""
        return (-self.limit, self.limit) if self.limit and self.limit < np.inf else None


class PiecewiseLinear(Basis):
    """For each signal, one ramp from 0 to 1 between each pair of neighbouring knots.

    Past the end knots the model keeps its end values.

    Args:
        knots: a count, which a fit spreads evenly over the range of each signal, ends included; or
            the knots of the one signal; or a list of knots for each signal, which is empty for one
            that is not used.

    Raises:
        DataError: unless each signal that is used has two or more knots, in increasing order.

    Example:
        >>> lpv.PiecewiseLinear([0, 1, 3])(np.array([[2.0]]))
        array([[1. , 0.5]])
    """

    knots: int | tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(self, knots: int | Sequence[float] | Sequence[Sequence[float]]) -> None:
        if not np.iterable(knots):
            self.knots = as_count("knots", knots, least=2)
            return
        rows: Any = knots if any(np.iterable(row) for row in knots) else [knots]  # type: ignore[union-attr]
        self.knots = tuple(_floats("knots", row) for row in rows)
        if not any(self.knots) or any(len(r) == 1 or (np.diff(r) <= 0).any() for r in self.knots):
            raise DataError("A signal that is used needs two or more knots, in increasing order.")

    def __call__(self, p: Signal) -> Float[Tensor, "time functions"]:
        if isinstance(self.knots, int):
            raise DataError("Only a fit can place a number of knots. Give their positions.")
        if len(self.knots) != p.shape[1]:
            raise DataError(f"There are knots for {len(self.knots)} signals; p has {p.shape[1]}.")
        ramps = [
            ((p[:, signal] - low) / (high - low)).clip(0.0, 1.0)
            for signal, row in enumerate(self.knots)
            for low, high in itertools.pairwise(row)
        ]
        return p.__array_namespace__().stack(ramps, axis=1)

    def placed(self, p: np.ndarray) -> "PiecewiseLinear":
        if not isinstance(self.knots, int):
            return self
        low = p.min(axis=0)
        high = p.max(axis=0)
        high = np.where(high > low, high, low + 1)
        return PiecewiseLinear(np.linspace(low, high, self.knots, axis=1).tolist())


class FunctionBasis(Basis):
    """The user's own map from one sample of p, shaped (signals,), to the scheduling functions."""

    function: BasisFunction

    def __call__(self, p: Signal) -> Float[Tensor, "time functions"]:
        try:
            values = jax.vmap(lambda sample: jnp.ravel(jnp.asarray(self.function(sample))))(p)
        except jax.errors.JAXTypeError as error:
            raise not_traceable("A basis function") from error
        return as_real("The basis function's value", values)


def as_basis(basis: Basis | BasisFunction | None) -> Basis | None:
    if basis is None or isinstance(basis, Basis):
        return basis
    if not callable(basis):
        raise DataError(f"basis must be Polynomial, PiecewiseLinear or a function, not {basis!r}.")
    # Partial keeps a plain function out of the leaves, so that the model passes through jax.jit.
    return FunctionBasis(basis if isinstance(basis, eqx.Module) else jax.tree_util.Partial(basis))


def with_constant(p: Float[Tensor, "time channel"]) -> Float[SameLibrary, "time channel+1"]:
    """μ = [1, p], in the array library that p is in."""
    xp = p.__array_namespace__()
    return xp.concat([xp.ones((len(p), 1)), p], axis=1)


def _floats(name: str, values: ArrayLike) -> tuple[float, ...]:
    array = np.ravel(as_real(name, values))
    if not np.isfinite(array).all():
        raise DataError(f"{name} must be finite.")
    return tuple(array.tolist())
