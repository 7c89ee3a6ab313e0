"""Poles and frequency responses of a model with its scheduling signal held still."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.checks import as_real, is_traced, namespace, point_by_name
from lpvjax.core.errors import DataError
from lpvjax.models.bases import with_constant
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear import Matrices
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.numerics.derivatives import eigenvalues

# A pole any nearer to the unit circle never settles.
SETTLES = 1 - 1e-12

_INFINITE = 1e6  # a zero


def frozen_poles(model: LPVSS | LPVIO, p: ArrayLike) -> Complex[SameLibrary, "points nx"]:
    """The eigenvalues of A(p) with p held still. It works under `jit`, `vmap` and `grad`.

    Args:
        model: a state-space model.
        p: scheduling values as (points, np), as one point, or for one signal as (points,).

    Returns:
        The poles at each point, largest first.

    Raises:
        DataError: if `p` does not have the model's scheduling signals.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.frozen_poles(model, [-1, 1]).real.ravel()
        array([0.3, 0.7])
    """
    model = as_lpvss(model)
    mu = points_of(model, p)
    xp = namespace(mu, model)
    A = xp.tensordot(mu, xp.asarray(model.A), axes=1)
    poles = eigenvalues(A) if is_traced(A) else np.linalg.eigvals(A)
    return xp.take_along_axis(poles, xp.argsort(-xp.abs(poles), axis=1), axis=1).astype(complex)


def frequency_response(
    model: LPVSS | LPVIO, p: ArrayLike, omega: ArrayLike
) -> Complex[Array, "points frequencies ny nu"]:
    """C (z I − A)⁻¹ B + D with p held still, times the inputs' dead times. It can be traced.

    Args:
        model: a state-space model.
        p: scheduling values as (points, np), as one point, or for one signal as (points,).
        omega: frequencies in rad/s, or in rad/sample if the model has no `dt`.

    Returns:
        The complex gain from each input to each output, at each point and frequency.

    Raises:
        DataError: if `p` does not have the model's scheduling signals.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.frequency_response(model, p=0.0, omega=0.0).item()
        (2+0j)
    """
    model = as_lpvss(model)
    return jnp.asarray(response(model, points_of(model, p), on_unit_circle(model, omega)))


def steady_gains(model: LPVSS, p: np.ndarray) -> Float[np.ndarray, "points ny nu"]:
    """C (I − A)⁻¹ B + D, or NaN where the model does not settle."""
    return _static_gains(model, p)[..., :-1]


def resting_outputs(model: LPVSS, p: np.ndarray, u: np.ndarray) -> Float[np.ndarray, "points ny"]:
    """Where the outputs settle under this constant input, or NaN if they do not."""
    return _static_gains(model, p) @ np.append(u, 1.0)


def _frozen_matrices(model: LPVSS, p: np.ndarray) -> list[Float[np.ndarray, "points _ _"]]:
    """A, B, C, D, K and the two offsets at each point."""
    mu = np.asarray(points_of(model, p))
    return [np.tensordot(mu, np.asarray(M), axes=1) for M in matrices(model)]


def step_responses(
    model: LPVSS, p: np.ndarray, samples: int
) -> Float[np.ndarray, "points time ny nu"]:
    """What a unit step of each input adds to the outputs, with p held still."""
    A, B, C, D = (M[:, None] for M in _frozen_matrices(model, p)[:4])
    impulse = B
    while impulse.shape[1] < samples:
        impulse = np.concat([impulse, A @ impulse], axis=1)
        A = A @ A
    at_once = np.concat([D, C @ impulse], axis=1)[:, :samples].cumsum(axis=1)
    delayed = [
        np.pad(at_once[..., j], [(0, 0), (delay, 0), (0, 0)])[:, :samples]
        for j, delay in enumerate(model.input_delay)
    ]
    return np.stack(delayed, axis=-1)


def frozen_zeros(model: LPVSS, p: np.ndarray) -> list[Complex[np.ndarray, " _"]]:
    """The finite ones at each point: the transmission zeros, or those of each input and output.

    A model with as many inputs as outputs has the former.
    """
    A, B, C, D = _frozen_matrices(model, p)[:4]
    pencils = [np.block([[A, B], [C, D]])]
    if model.nu != model.ny:
        pairs = itertools.product(range(model.ny), range(model.nu))
        pencils = [np.block([[A, B[..., [j]]], [C[:, [i]], D[:, [i]][..., [j]]]]) for i, j in pairs]
    zeros = []
    for point in range(len(A)):
        found = np.concat([np.zeros(0, complex), *(_zeros(M[point], model.nx) for M in pencils)])
        zeros.append(found[abs(found) < _INFINITE])
    return zeros


def _zeros(system: np.ndarray, nx: int) -> np.ndarray:
    """Of [[A, B], [C, D]], whatever the units of its signals."""
    system = system.copy()
    system[nx:] /= abs(system[nx:]).max(axis=1, keepdims=True) + 1e-300
    system[:, nx:] /= abs(system[:, nx:]).max(axis=0) + 1e-300
    states = np.diag(np.arange(len(system)) < nx).astype(float)
    return scipy.linalg.eigvals(scipy.linalg.matrix_balance(system, permute=False)[0], states)


def _static_gains(model: LPVSS, p: np.ndarray) -> Float[np.ndarray, "points ny columns"]:
    """The steady gains from [u; 1]."""
    A, B, C, D, _, b, d = _frozen_matrices(model, p)
    settles = abs(frozen_poles(model, p)[:, :1, None]) < SETTLES
    states = np.linalg.solve(np.eye(model.nx) - settles * A, np.concat([B, b], axis=2))
    return np.where(settles, C @ states + np.concat([D, d], axis=2), np.nan)


def points_of(model: LPVSS, p: ArrayLike) -> Float[Any, "points basis"]:
    """μ at values of p given as (points, np), as one point, or for one signal as (points,)."""
    if model.np == 0:
        return np.ones((1, 1))
    p = as_real("p", point_by_name("p", p, model.p_names))
    p = p.reshape(-1, 1) if p.ndim < 2 and model.np == 1 else namespace(p).atleast_2d(p)
    if p.ndim != 2 or p.shape[1] != model.np:
        raise DataError(f"p has shape {p.shape}, not (points, {model.np}).")
    # Repeating the points keeps a few of them from looking like a transposed signal.
    plain = model._without_delays()
    (signal,) = plain._signals(p=namespace(p).tile(p, (plain.np, len(model.p_lags))))
    return with_constant(plain._functions(signal))[: len(p)]


def on_unit_circle(model: LPVSS, omega: ArrayLike) -> Complex[Tensor, " frequencies"]:
    omega = as_real("omega", omega)
    return namespace(omega).exp(1j * omega.ravel() * (model.dt or 1.0))


def response(
    model: LPVSS, mu: Float[Tensor, "points basis"], z: Complex[Tensor, " frequencies"]
) -> Complex[SameLibrary, "points frequencies ny nu"]:
    B, C, D, shifted = _frozen_at(model, mu, z)
    return (C @ _solve(shifted, B) + D) * _dead_times(model, z)


def response_changes(
    model: LPVSS, mu: Float[Tensor, "points basis"], z: Tensor, changes: Matrices
) -> Iterator[Complex[np.ndarray, "points frequencies ny nu"]]:
    """To first order, for each of the `changes` of its matrices along their first axis.

    With R = (z I − A)⁻¹ that is [C R, I] [[δA, δB], [δC, δD]] [R B; I].
    """
    model, mu = jax.device_get((model, mu))
    B, C, _, shifted = _frozen_at(model, mu, z)
    CR = np.asarray(_solve(shifted.mT, C.mT)).mT
    RB = np.asarray(_solve(shifted, B))
    for dA, dB, dC, dD in zip(*changes[:4], strict=True):
        dA, dB, dC, dD = (np.tensordot(mu, M, axes=1)[:, None] for M in (dA, dB, dC, dD))
        yield ((CR @ dA + dC) @ RB + CR @ dB + dD) * _dead_times(model, z)


def _frozen_at(model: LPVSS, mu: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """B, C, D and z I − A, with a first axis for the points and a second for the frequencies."""
    xp = namespace(model, mu, z)
    A, B, C, D = (xp.tensordot(mu, M, axes=1)[:, None] for M in matrices(model)[:4])
    return B, C, D, xp.asarray(z)[None, :, None, None] * xp.eye(model.nx)[None, None] - A


def _solve(shifted: Tensor, M: Tensor) -> Tensor:
    xp = namespace(shifted, M)
    M = xp.broadcast_to(M, (*shifted.shape[:2], *M.shape[2:]))
    try:
        return xp.linalg.solve(shifted, M)
    except np.linalg.LinAlgError:  # at a pole, where JAX gives a value that is not finite
        return jnp.linalg.solve(shifted, M)


def _dead_times(model: LPVSS, z: Tensor) -> Tensor:
    return z[None, :, None, None] ** -np.array(model.input_delay, dtype=int)[None, None, None]
