"""Example systems, all meant for p within [−1, 1]."""

import numpy
import scipy.linalg

from lpvjax.core.checks import as_count
from lpvjax.core.errors import DataError
from lpvjax.models.lpvss import LPVSS


def benchmark_system() -> LPVSS:
    """A stand-in for Cox and Tóth's example, with its sizes and its K.

    The paper does not print its other matrices.

    Returns:
        A model with two states, inputs, outputs and scheduling signals.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> true.nx, true.nu, true.ny, true.np
        (2, 2, 2, 2)
    """
    eye = numpy.eye(2)
    return LPVSS(
        A=[
            [[4 / 15, 1 / 15], [-1 / 6, 1 / 30]],
            [[3 / 20, -1 / 60], [-1 / 60, 3 / 20]],
            [[29 / 405, 2 / 81], [1 / 81, 52 / 405]],
        ],
        B=[eye, 0.2 * eye, 0.2 * eye],
        C=[eye, 0.2 * eye, 0.2 * eye],
        D=[0.1 * eye] * 3,
        K=[[0.32, 0.16], [0.64, 0.24]],
    )


def random_system(
    seed: int,
    *,
    nx: int,
    nu: int = 1,
    ny: int = 1,
    np: int = 1,
    poles: tuple[float, float] = (0.4, 0.8),
) -> LPVSS:
    """A system in which every matrix depends on p, stable along any p within [−1, 1].

    Stability holds because ‖A(p)‖ < 1 and ‖A(p) − K(p) C(p)‖ < 1, so the slower the poles, the less
    A and K can vary.

    Args:
        seed: which system to draw.
        nx: the number of states.
        nu: the number of inputs.
        ny: the number of outputs.
        np: the number of scheduling signals.
        poles: the least and the greatest radius of the poles at p = 0.

    Returns:
        The system.

    Raises:
        DataError: if a size is not a count, or the radii are not in order within [0, 1).

    Example:
        >>> lpv.studies.random_system(0, nx=3, np=2).A.shape
        (3, 3, 3)
    """
    nx = as_count("nx", nx, least=1)
    ny = as_count("ny", ny, least=1)
    nu = as_count("nu", nu, least=0)
    np = as_count("np", np, least=0)
    if not 0 <= poles[0] <= poles[1] < 1:
        raise DataError(f"poles must be two radii, in order, within [0, 1), not {poles}.")
    rng = numpy.random.default_rng(seed)
    corners = numpy.array([(1, *signs) for signs in numpy.ndindex(*[2] * np)]) * 2.0 - 1

    def affine(rows: int, columns: int) -> numpy.ndarray:
        sizes = numpy.r_[1.0, numpy.full(np, 0.4 / max(np, 1) ** 0.5)]
        return rng.normal(size=(1 + np, rows, columns)) * sizes[:, None, None]

    def at_corners(M: numpy.ndarray) -> numpy.ndarray:
        return numpy.tensordot(corners, M, axes=1)

    def contracts(M: numpy.ndarray, bound: float) -> bool:
        return numpy.linalg.norm(M, 2, axis=(-2, -1)).max() < bound

    A = affine(nx, nx)
    C = affine(ny, nx)
    K = affine(nx, ny)
    A[0] = _with_poles(rng, nx, poles)
    while not contracts(at_corners(A), 1 - (1 - poles[1]) / 5):
        A[1:] *= 0.9
    K = 0.3 * K / numpy.linalg.norm(C[0], 2)
    K[0] += A[0] @ numpy.linalg.pinv(C[0])
    # A − K C is affine in K's and in C's p taken apart, so all pairs of corners bound it.
    while not contracts(at_corners(A)[:, None] - at_corners(K)[:, None] @ at_corners(C)[None], 1):
        K *= 0.9
    return LPVSS(A=A, B=affine(nx, nu), C=C, D=0.3 * affine(ny, nu), K=K)


def _with_poles(rng: numpy.random.Generator, nx: int, radii: tuple[float, float]) -> numpy.ndarray:
    """A normal matrix with pairs of poles spread over the angles, and a real one if nx is odd."""
    pairs = nx // 2
    angles = (numpy.arange(pairs) + rng.uniform(0.15, 0.85, pairs)) * 2.4 / max(pairs, 1)
    turns = [[[numpy.cos(a), -numpy.sin(a)], [numpy.sin(a), numpy.cos(a)]] for a in angles]
    blocks = [rng.uniform(*radii) * numpy.array(block) for block in turns + [[[1.0]]] * (nx % 2)]
    rotation = numpy.linalg.qr(rng.normal(size=(nx, nx)))[0]
    return rotation @ scipy.linalg.block_diag(*blocks) @ rotation.T
