"""A frozen model in continuous time, with its gains and time constants."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import is_traced
from lpvjax.core.errors import DataError, warn
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, matrices

# A pole within this of zero is over in one sample. A repeated one is that far off by rounding.
_INSTANT = 1e-4

System = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Continuous:
    """dx/dt = A x + B u + b and y = C x + D u + d. Print it for its modes and gains.

    Time is in seconds, or in samples if the model has no `dt`.

    Attributes:
        A, B, C, D: the matrices.
        state_offset, output_offset: b and d.
        dead_time: that of each input.
        u_names, y_names: the names of the channels.

    Example:
        >>> print(lpv.to_continuous(lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]], dt=0.1)))
        pole -6.931: time constant 0.1443
        gain from u1 to y1: 2
    """

    A: Float[np.ndarray, "nx nx"]
    B: Float[np.ndarray, "nx nu"]
    C: Float[np.ndarray, "ny nx"]
    D: Float[np.ndarray, "ny nu"]
    state_offset: Float[np.ndarray, " nx"]
    output_offset: Float[np.ndarray, " ny"]
    dead_time: Float[np.ndarray, " nu"]
    u_names: tuple[str, ...]
    y_names: tuple[str, ...]

    @property
    def poles(self) -> Complex[np.ndarray, " nx"]:
        """The eigenvalues of A, slowest first."""
        return np.sort(np.linalg.eigvals(self.A).astype(complex))[::-1]

    @property
    def time_constants(self) -> Float[np.ndarray, " nx"]:
        """The time in which each pole's mode decays by a factor e; infinite if it does not."""
        rates = -self.poles.real
        decays = rates > 1e-14 * abs(self.poles).max(initial=0)
        return np.divide(1, rates, out=np.full(len(rates), np.inf), where=decays)

    @property
    def damping(self) -> Float[np.ndarray, " nx"]:
        """The damping ratio of each pole, whose size is its natural frequency."""
        return -np.cos(np.angle(self.poles))

    @property
    def gains(self) -> Float[np.ndarray, "ny nu"]:
        """D − C A⁻¹ B, by which a step moves the outputs in the end; NaN if they do not settle."""
        if np.isinf(self.time_constants).any():
            return np.full(self.D.shape, np.nan)
        return self.D - self.C @ np.linalg.solve(self.A, self.B)

    def __repr__(self) -> str:
        modes = (
            f"pole {s.real:.4g}"
            + f" ± {s.imag:.4g}j" * bool(s.imag)
            + f": time constant {time:.4g}"
            + f", damping {ratio:.3g}" * bool(s.imag)
            for s, time, ratio in zip(self.poles, self.time_constants, self.damping, strict=True)
            if s.imag >= 0
        )
        gains = (
            f"gain from {self.u_names[j]} to {self.y_names[i]}: {gain:.4g}"
            + f", after a dead time of {self.dead_time[j]:.4g}" * bool(self.dead_time[j])
            for (i, j), gain in np.ndenumerate(self.gains)
        )
        return "\n".join([*modes, *gains])


def to_continuous(
    model: LPVSS | LPVIO | GreyBox,
    p: ArrayLike = (),
    *,
    x: ArrayLike | None = None,
    u: ArrayLike | None = None,
) -> Continuous:
    """The model with p held still, in continuous time, for inputs that are held over a sample.

    The state stays the same unless a pole has no counterpart. One at zero then becomes part of D,
    and a negative one an oscillation at the Nyquist frequency; a warning says so.

    Args:
        model: a state-space or input-output model, or a grey box.
        p: one value for each scheduling signal.
        x, u: the point about which a grey box is linearised, as for its `frozen`.

    Returns:
        The matrices, poles, time constants and gains.

    Raises:
        DataError: if `p` does not fit the model, or the model is of another kind.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[1]], dt=0.1)
        >>> found = lpv.to_continuous(model, p=1)
        >>> found.gains.round(6).item(), found.time_constants.round(3).item()
        (4.0, 0.348)
    """
    if is_traced(model, p, x, u):
        raise DataError("to_continuous cannot be traced.")
    if isinstance(model, GreyBox):
        linear = model._linearise(p, x, u, sampled=False)
    elif x is not None or u is not None:
        raise DataError("Only a GreyBox is linearised about x and u. Leave them out.")
    elif isinstance(model, LPVIO):  # its noise has poles of its own
        linear = model.replace(c=None, d=None, state_covariance=None).lpvss.frozen(p)
    else:
        linear = as_lpvss(model).frozen(p)
    A, B, C, D, _, b, d = (np.asarray(M)[0] for M in matrices(linear))
    B = np.c_[B, b]
    D = np.c_[D, d]
    dt = linear.dt or 1.0
    if not (isinstance(model, GreyBox) and model.continuous):
        A, B, C, D = _continuous_matrices((A, B, C), D, dt)
    dead_time = np.array(linear.input_delay) * dt
    names = (linear.u_names, linear.y_names)
    return Continuous(A, B[:, :-1], C, D[:, :-1], B[:, -1], D[:, -1], dead_time, *names)


def _continuous_matrices(system: System, D: np.ndarray, dt: float) -> tuple[np.ndarray, ...]:
    """The last column of B and D is the offset."""
    size = _response(system)[:, :-1] + abs(D[:, :-1])
    system, (A, B, C) = _split(system, lambda z: abs(z) < _INSTANT)
    D = D + C @ np.linalg.solve(np.eye(len(A)) - A, B)
    if (_response((A, B, C))[:, :-1] > 1e-6 * size).any():
        warn(
            "A part of the response is over within a few samples, which no continuous pole gives. "
            "It was added to D, so the gains are right but that part comes too early."
        )
    system, (A, B, C) = _split(system, lambda z: z.real < 0 and abs(z.imag) < 1e-6 * abs(z))
    parts = [(*_logarithm(*system[:2]), system[2])]
    if len(A):
        warn(
            "A negative pole has no real counterpart in continuous time. It became a pair at the "
            "Nyquist frequency, which is exact at the samples."
        )
        # With a copy that nothing drives, e^L is −A turned by half a circle.
        L = scipy.linalg.logm(-A).real
        L = np.kron(np.eye(2), L) + np.kron([[0, -np.pi], [np.pi, 0]], np.eye(len(A)))
        B = np.linalg.solve(A - np.eye(len(A)), B)
        parts.append((L, L[:, : len(A)] @ B, np.c_[C, 0 * C]))
    As, Bs, Cs = zip(*parts, strict=True)
    return scipy.linalg.block_diag(*As) / dt, np.concat(Bs) / dt, np.hstack(Cs), D


def _logarithm(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices whose zero-order hold over unit time these are."""
    n = len(A)
    if not n:
        return A, B
    L = scipy.linalg.logm(A).real
    held = scipy.linalg.expm(np.block([[L, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    return L, np.linalg.solve(held, B)


def _split(system: System, picks: Callable[[complex], bool]) -> tuple[System, System]:
    """Two systems that add up to this one, the second with the poles that are picked."""
    A, B, C = system
    if not any(map(picks, np.linalg.eigvals(A))):
        return system, (A[:0, :0], B[:0], C[:, :0])
    T, Q, n = scipy.linalg.schur(A, sort=lambda real, imag: not picks(complex(real, imag)))
    B = Q.T @ B
    C = C @ Q
    X = T[:n, n:]
    X = scipy.linalg.solve_sylvester(T[:n, :n], -T[n:, n:], -X) if X.size else X
    return (T[:n, :n], B[:n] - X @ B[n:], C[:, :n]), (T[n:, n:], B[n:], C[:, :n] @ X + C[:, n:])


def _response(system: System) -> np.ndarray:
    """The size of the first samples of each impulse response."""
    A, B, C = system
    return np.sum([abs(C @ np.linalg.matrix_power(A, k) @ B) for k in range(len(A) + 1)], axis=0)
