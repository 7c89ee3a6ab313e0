"""The parameters of a user's equations: their names, which are free, and their scales."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import ArrayLike, SameLibrary, Scalar, Tensor
from lpvjax.core.checks import as_real, is_traced, namespace
from lpvjax.core.errors import DataError, warn
from lpvjax.estimation.pem.objective import AbstractPenalty
from lpvjax.models.physics import PhysicsPredictor
from lpvjax.models.predictor import AbstractPredictor, Sample, Vector
from lpvjax.numerics.levenberg import Bounds

Limits = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]


class Parameters(eqx.Module):
    """The equations taken apart into arrays, some of whose entries are free, and all the rest.

    An entry is named as in Python: "R", "ocv[2]" or "tyre.stiffness".
    """

    arrays: list[Tensor | None]
    constants: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    entries: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # of each leaf that is fitted
    names: tuple[str, ...] = eqx.field(static=True)  # of the free ones

    def __init__(self, equations: Any, held: str | Iterable[str]) -> None:
        found, self.structure = jax.tree.flatten_with_path(equations)
        paths = [jax.tree_util.keystr(path).removeprefix(".") for path, _ in found]
        leaves = [leaf for _, leaf in found]
        self.constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.arrays = [_in_float64(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
        self.entries = tuple(map(_entry_names, paths, leaves))
        every = [name for names in self.entries for name in names]
        keys = list(held) if np.iterable(held) and not isinstance(held, str) else [held]
        fixed = [path for path, names in zip(paths, self.entries, strict=True) if not names]
        kept = {n for key in keys if key not in fixed for n in _select_entries("held", key, every)}
        self.names = tuple(name for name in every if name not in kept)
        if not self.names:
            raise DataError(
                "The equations have nothing to estimate. Parameters are a module's floating-point "
                "arrays that are not held: write jnp.array(1.0) for a single number."
            )
        for path, leaf in zip(paths, leaves, strict=True):
            is_whole = eqx.is_array(leaf) and not is_traced(leaf) and leaf.dtype.kind in "iu"
            if is_whole and path not in keys:
                warn(f"{path} holds integers, so it is not estimated. Make it float, or hold it.")
        start = self.start
        if not is_traced(start) and not np.isfinite(start).all():
            raise DataError(f"{self.names[np.isfinite(start).argmin()]} starts at NaN or infinity.")

    @property
    def start(self) -> Float[Tensor, " n"]:
        pairs = [(a.ravel(), e) for a, e in zip(self.arrays, self.entries, strict=True) if e]  # type: ignore[union-attr]
        free = np.isin([name for _, names in pairs for name in names], self.names)
        return namespace(pairs).concat([array for array, _ in pairs])[free]

    def fill(self, values: Float[Tensor, " n"]) -> Any:
        """The equations with these values for the free entries."""
        place = {name: k for k, name in enumerate(self.names)}
        leaves = []
        for array, constant, names in zip(self.arrays, self.constants, self.entries, strict=True):
            if array is not None and place.keys() & names:
                source = np.array([place.get(n, len(place) + k) for k, n in enumerate(names)])
                both = namespace(values, array).concat([values, array.ravel()])
                array = both[source].reshape(array.shape)
            leaves.append(constant if array is None else array)
        return jax.tree.unflatten(self.structure, leaves)

    def spread(self, deviations: Float[Tensor, " n"]) -> Any:
        """The same, with zero for every number that is not estimated."""

        def certain(leaf: Any) -> Any:
            return np.zeros(leaf.shape) if eqx.is_inexact_array(leaf) else leaf

        blank = eqx.tree_at(lambda self: self.arrays, self, list(map(certain, self.arrays)))
        tree = blank.fill(deviations)
        return jax.tree.map(lambda leaf: 0.0 if type(leaf) is float else leaf, tree)

    def bounds(self, limits: Limits | None) -> Bounds:
        if not isinstance(limits, Mapping | None):
            raise DataError(f'bounds must be like {{"R": (0, None)}}, not {limits!r}.')
        every = [name for names in self.entries for name in names]
        ends = dict.fromkeys(every, (-np.inf, np.inf))
        for key, pair in (limits or {}).items():
            names = _select_entries("bounds", key, every)
            ends.update(zip(names, _ends(key, pair, len(names)), strict=True))
        low, high = np.transpose([ends[name] for name in self.names])
        start = self.start
        if not is_traced(start) and (out := (start < low) | (start > high)).any():
            k = out.argmax()
            raise DataError(
                f"{self.names[k]} starts at {start[k]:g}, outside its bounds "
                f"[{low[k]:g}, {high[k]:g}]."
            )
        return Bounds(low, high)


def _in_float64(array: Tensor) -> Tensor:
    array = array if is_traced(array) else np.asarray(array)
    return as_real("A parameter", array) if eqx.is_inexact_array(array) else array


def _entry_names(path: str, leaf: Any) -> tuple[str, ...]:
    if not eqx.is_inexact_array(leaf):
        return ()
    return tuple(path + "".join(f"[{i}]" for i in at) for at in np.ndindex(leaf.shape))


def _select_entries(option: str, key: object, names: Sequence[str]) -> list[str]:
    """The entry of this name, or all those within the array or the module of this name."""
    found = [name for name in names if name == key or name.startswith((f"{key}.", f"{key}["))]
    if not found:
        arrays = list(dict.fromkeys(name.partition("[")[0] or name for name in names))
        raise DataError(f"{option} names {key!r}, but the parameters are {arrays}.")
    return found


def _ends(key: str, pair: Any, count: int) -> list[tuple[float, float]]:
    try:
        low, high = (
            np.broadcast_to(np.ravel(np.asarray(default if end is None else end, float)), count)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The bounds of {key} must be (low, high), each None, a number or {count} of them, "
            f"not {pair!r}."
        ) from error
    if not (low < high).all():
        raise DataError(f"The bounds of {key} need low below high. To fix it, name it in held.")
    return list(zip(low, high, strict=True))


# One step changes a parameter by at most this power of e. Further off, a time constant or a
# gain has so little effect that nothing would bring it back.
_STRIDE = 1.5


class Rescaled(AbstractPredictor):
    """Its θ stands for the `values`: the free parameters and then K, in the user's units.

    Each is origin × e^θ where it is `logarithmic`, and otherwise origin + size × θ.
    """

    change: Float[SameLibrary, " n"]
    origin: Float[SameLibrary, " n"]
    size: Float[SameLibrary, " n"]
    logarithmic: Bool[SameLibrary, " n"]
    x_size: Float[SameLibrary, " nx"]
    y_size: Float[SameLibrary, " ny"]
    parameters: Parameters
    continuous: bool = eqx.field(static=True)
    signals: int = eqx.field(static=True)

    @property
    def theta(self) -> Float[Tensor, " n"]:
        return self.change

    def at(self, theta: Float[Tensor, " n"]) -> Self:
        return dataclasses.replace(self, change=theta)

    @property
    def values(self) -> Float[SameLibrary, " n"]:
        xp = namespace(self)
        scaled = self.origin * xp.exp(self.change * self.logarithmic)
        return xp.where(self.logarithmic, scaled, self.origin + self.size * self.change)

    def physics(self, values: Tensor) -> PhysicsPredictor:
        n = len(self.parameters.names)
        equations = self.parameters.fill(values[:n])
        K = values[n:].reshape(len(self.x_size), -1)
        return PhysicsPredictor(equations, K, None, None, self.continuous, self.signals)

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        measured = sample._replace(y=sample.y * self.y_size)
        x, y_hat = self.physics(self.values).step(state * self.x_size, measured)
        return x / self.x_size, y_hat / self.y_size

    def limits(self, bounds: Bounds) -> Bounds:
        """The bounds on θ, from those on the values."""
        xp = namespace(self)
        ends = np.array(bounds)
        with np.errstate(all="ignore"):
            ratio = xp.log(xp.maximum(ends / self.origin[None], 0.0))
            shift = (ends - self.origin[None]) / self.size[None]
        theta = xp.where(self.logarithmic[None], ratio, shift)
        return Bounds(theta.min(axis=0), theta.max(axis=0))


class Stride(AbstractPenalty):
    """No cost, but a limit to each step."""

    def cost(self, predictor: Rescaled, x0: Array) -> Float[Array, ""]:
        return jnp.zeros(())

    def reach(self, predictor: Rescaled, moved: Rescaled) -> Scalar:
        longest = jnp.max(abs(moved.change - predictor.change) * predictor.logarithmic)
        return _STRIDE / jnp.maximum(longest, _STRIDE)
