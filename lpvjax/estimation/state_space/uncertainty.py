"""The covariance of a fitted model's parameters, and confidence bands from it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.special import ndtri

from lpvjax.analysis.response import on_unit_circle, points_of, response
from lpvjax.data.checks import as_number, check_choice
from lpvjax.data.record import Data
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.pem.descent import differentiable_predictor, likelihood
from lpvjax.estimation.pem.information import information, inverse
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, with_initial_states
from lpvjax.estimation.state_space.layout import Layout
from lpvjax.estimation.state_space.problem import FOCUSES, Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import PUBLIC_NAMES, as_structure, structure_of
from lpvjax.models import filters
from lpvjax.models.filters import Matrices
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.numerics.recursion import use_parallel

_BLOCKS = 40


class Band(NamedTuple):
    """An estimate and its confidence interval, point by point."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """How far the noise in the training data may have moved a model, to first order.

    It does not cover what the model class cannot describe. The state basis is held still, so single
    entries of the covariance depend on that basis, and the bands do not.
    """

    model: LPVSS
    _deviations: Matrices  # independent changes of one standard deviation, along a first axis

    @property
    def names(self) -> list[str]:
        """The rows of `covariance`: "A[0, 0, 0]", …"""
        return [
            f"{name}{list(index)}"
            for name in PUBLIC_NAMES.values()
            for index in np.ndindex(getattr(self.model, name).shape)
        ]

    @property
    def covariance(self) -> np.ndarray:
        """Of the entries of A, B, C, D, K and the two offsets, in the user's units."""
        root = np.concat([M.reshape(len(M), M[0].size) for M in self._deviations], axis=1)
        return root.T @ root

    def output_band(self, u: Any, p: Any = None, *, x0: Any = None, level: float = 0.95) -> Band:
        """The band of the noise-free simulated output, (time, ny)."""
        u, p = self.model._signals(u=u, p=p)
        x0, p = self.model._x0(x0), self.model._scheduling(p)
        return self._band(_output, level, x0, u, p)

    def frequency_band(self, p: Any, omega: Any, *, level: float = 0.95) -> tuple[Band, Band]:
        """The bands of the frozen response's magnitude, and of its phase in radians.

        The arguments and the shape are those of `frequency_response`.
        """
        mu, z = points_of(self.model, p), on_unit_circle(self.model, omega)
        low, centre, high = self._band(_polar, level, mu, z)
        return Band(np.maximum(low[0], 0), centre[0], high[0]), Band(low[1], centre[1], high[1])

    def _band(self, function: Callable[..., Array], level: float, *arguments: Any) -> Band:
        if as_number("level", level, positive=True) >= 1:
            raise DataError(f"level is a probability below 1, such as 0.95, not {level}.")
        centre, variance = jax.device_get(
            _propagate(function, matrices(self.model), self._deviations, arguments)
        )
        half = ndtri((1 + level) / 2) * np.sqrt(variance)
        return Band(centre - half, centre, centre + half)


def _output(m: Matrices, x0: Array, u: Array, p: Array) -> Array:
    return filters.run(m, x0, u, p, parallel=use_parallel(None))[1]


def _polar(m: Matrices, mu: Array, z: Array) -> Array:
    G = response(m, mu, z)
    return jnp.stack([jnp.abs(G), jnp.unwrap(jnp.angle(G), axis=1)])


@jax.jit(static_argnums=0)
def _propagate(
    function: Callable[..., Array], m: Matrices, deviations: Matrices, arguments: tuple
) -> tuple[Array, Array]:
    """A function of the model, and its variance to first order."""
    centre, slope = jax.linearize(lambda m: function(m, *arguments), m)
    return centre, lax.scan(
        lambda total, change: (total + slope(change) ** 2, None), jnp.zeros_like(centre), deviations
    )[0]


def uncertainty(
    model: LPVSS,
    data: Data | Sequence[Data],
    *,
    focus: str = "prediction",
    structure: Mapping[str, Any] | None = None,
) -> Uncertainty:
    """The uncertainty of a model that was fitted to `data` with this `focus`.

    Matrices that are exactly zero or constant count as known to be so, as do the entries that
    `structure` fixes.
    """
    check_choice("focus", focus, FOCUSES)
    records = screen(data)[0]
    model._check_record(records[0])
    m = matrices(jax.device_get(model))
    recording = Recording(records, model.basis, parallel=use_parallel(None))
    problem = Problem(
        recording, model.nx, {**structure_of(m), **as_structure(structure, None)}, focus
    )
    problem.check()
    problem = coordinates.sized(problem, m)
    fit = with_initial_states(problem, problem.theta(m))
    if not np.isfinite(fit.misfit):
        raise FitError(f"The model's {focus} is unstable on this record, so it has no covariance.")
    covariance = inverse(information(fit).hessian)
    if focus == "simulation":
        root = _block_gradients(fit)[:, problem.free] @ covariance
    else:
        scale = np.sqrt(covariance.diagonal())
        power, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = (axes * np.sqrt(np.maximum(power, 0))).T * scale

    if problem.shifts:
        # The state's origin is arbitrary. Tie it to where the first record began, as identify does.
        shifts = problem.layout.gauge(fit.theta, shifts=True)[model.nx :: model.nx + 1][
            :, problem.free
        ]
        x0 = problem.free[: problem.layout.model_size].sum() + np.arange(model.nx)
        root = root - root[:, x0] @ np.linalg.solve(shifts[:, x0], shifts)

    # The units change by an affine map, whose linear part is read off with steps of size one.
    origin, changes = problem.unscaled(np.zeros(problem.layout.size))[0], []
    for row in root:
        step, size = np.zeros(problem.layout.size), np.abs(row).max() + 1e-300
        step[problem.free] = row / size
        changes.append(
            [(M - M0) * size for M, M0 in zip(problem.unscaled(step)[0], origin, strict=True)]
        )
    return Uncertainty(model, Matrices(*map(np.stack, zip(*changes, strict=True))))


def _block_gradients(fit: Fit) -> np.ndarray:
    """The gradient of the loss over each of some stretches of time.

    Free-run errors are correlated, so the inverse Hessian is too small a covariance. The scatter of
    these gradients corrects it (the sandwich estimate).
    """
    chunks = jax.device_get(fit.problem.chunks)
    in_use = {name: getattr(chunks, name)[: chunks.count] for name in chunks._fields[:6]}
    return np.asarray(
        _gradients(
            fit.theta, chunks._replace(**in_use), fit.problem.layout, fit.problem.recording.parallel
        )
    )


@jax.jit(static_argnames=("layout", "parallel"))
def _gradients(theta: Array, chunks: Chunks, layout: Layout, parallel: bool) -> Array:
    run = differentiable_predictor(theta, chunks, layout, parallel)
    root = likelihood(run, chunks)[1]
    weighted = jnp.einsum("cty,yz->ctz", run.errors, jnp.linalg.inv(root @ root.T))
    _, pull_back = jax.vjp(
        lambda theta: differentiable_predictor(theta, chunks, layout, parallel).errors, theta
    )
    time = jnp.cumsum(chunks.mu[..., 0]).reshape(len(chunks.mu), -1, 1)
    block = (time - 1) * _BLOCKS // time.max()
    return lax.map(lambda k: pull_back(weighted * (block == k))[0], jnp.arange(_BLOCKS))
