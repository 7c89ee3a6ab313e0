"""Whether a model survives C's float, and a state basis in which it does if its own will not."""

import contextlib

import numpy as np
from jaxtyping import Float

from lpvjax.errors import DataError, quietly, warn
from lpvjax.estimation.state_space.coordinates import transformed
from lpvjax.io.models.equations import Equations
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import from_matrices, matrices
from lpvjax.models.self_scheduled import SelfScheduled

# The most that float may stray from double, as a share of an output's peak.
_TOLERANCE = 1e-3

_SAMPLES = 4096
_HOLDS = 4 ** np.arange(6)  # of the steps that add up to the test input
_P_VALUES = 20

_INTEGRATOR = 1e-13  # a pole this near the unit circle is on it, and has no steady state


def for_float(equations: Equations) -> Equations:
    """The same equations, or the same model with other states. It is refused if neither holds."""
    lpvss = equations.lpvss
    u, mu = _experiment(equations)
    m = Matrices(*map(np.asarray, matrices(lpvss)))
    error = _rounding(m, u, mu)
    if not error > _TOLERANCE:  # it is NaN for a run that diverges in double too
        return equations
    if equations.network is None:
        m = _with_white_states(m, u, mu)
        if (better := _rounding(m, u, mu)) <= _TOLERANCE:
            warn(
                f"In float, the model's own states would be off by {error:.2g} of the output's "
                "peak. The C code has others, so it begins from its reset, and takes no x0."
            )
            other = lpvss.replace(**from_matrices(m), state_covariance=None)
            return equations._replace(model=other, lpvss=other, has_own_states=False)
        error = min(error, better)
    raise DataError(
        f"In float, this model is off by {error:.2g} of the output's peak. Export it "
        "in double, or identify it at a longer sample time."
    )


def _experiment(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """u and μ: steps of every length, within the ranges that the model was fitted on."""
    model, lpvss = equations.model, equations.lpvss
    rng = np.random.default_rng(0)
    time = np.arange(_SAMPLES)
    shares = np.mean([rng.uniform(size=(_SAMPLES, model.nu))[time // hold] for hold in _HOLDS], 0)
    low, high = np.full(model.nu, -1.0), np.ones(model.nu)
    if model._provenance:
        low, high = model._provenance.coverage().u_range[:, 0]
    u = low + (high - low) * shares
    low, high = np.zeros((2, lpvss.np)) if lpvss.p_range is None else np.asarray(lpvss.p_range)
    p = rng.uniform(low, high, (_P_VALUES, lpvss.np))[time * _P_VALUES // _SAMPLES]
    if isinstance(model, SelfScheduled):
        with quietly():
            p = np.nan_to_num(model.scheduling(u, p[:, : model.np]), posinf=0.0, neginf=0.0)
    return u, np.asarray(lpvss.mu(p))


@np.errstate(all="ignore")
def _rounding(m: Matrices, u: np.ndarray, mu: np.ndarray) -> float:
    exact = _run(m, u, mu, np.float64)[1]
    if not (abs(exact) < 1e30).all():
        return np.nan
    rounded = np.nan_to_num(_run(m, u, mu, np.float32)[1], nan=np.inf, posinf=np.inf)
    in_the_run = (abs(rounded - exact).max(axis=0) / (abs(exact).max(axis=0) + 1e-300)).max()
    points = np.unique(mu[:: len(mu) // _P_VALUES], axis=0)
    return float(max(in_the_run, *(_in_slow_modes(m, u, point) for point in points)))


def _in_slow_modes(m: Matrices, u: np.ndarray, mu: np.ndarray) -> float:
    """The same for the modes that outlast a test run, in the steady state at their frequency.

    Each sample rounds a state by up to half of its last digit, and a slow mode sums that up.
    """
    A, B, C, D, _, b, d = (np.tensordot(mu, M, axes=1) for M in m)
    size = abs(u).max(axis=0)
    poles = np.linalg.eigvals(A)
    rates = 1 - abs(poles)
    worst = 0.0
    for pole in poles[(rates > _INTEGRATOR) & (rates < 4 / _SAMPLES)]:
        with contextlib.suppress(np.linalg.LinAlgError):  # an integrator stands beside it
            response = np.linalg.inv(pole / abs(pole) * np.eye(len(A)) - A)
            x = response @ np.c_[B * size, b]
            rounding = np.finfo(np.float32).eps / 2 * abs(x).sum(axis=1)
            peak = abs(C @ x + np.c_[D * size, d]).sum(axis=1) + 1e-300
            worst = max(worst, (abs(C @ response) @ rounding / peak).max())
    return worst


def _run(
    m: Matrices, u: np.ndarray, mu: np.ndarray, real: type
) -> tuple[Float[np.ndarray, "time nx"], Float[np.ndarray, "time ny"]]:
    """Term by term, as the C code does."""
    nx = m.A.shape[-1]
    plant: np.ndarray = np.block([[m.A, m.B, m.b], [m.C, m.D, m.d]]).astype(real)
    known = np.c_[np.zeros((len(u), nx)), u, np.ones(len(u))].astype(real)
    rows: np.ndarray = np.zeros((len(u), plant.shape[1]), dtype=real)
    for t, weights in enumerate(mu.astype(real)):
        known[t, :nx] = rows[t - 1, :nx]
        rows[t] = weights @ (plant @ known[t])
    return known[:, :nx], rows[:, nx:]


def _with_white_states(m: Matrices, u: np.ndarray, mu: np.ndarray) -> Matrices:
    """Slow poles make past outputs nearly equal. Uncorrelated states keep their differences."""
    _, sizes, axes = np.linalg.svd(_run(m, u, mu, np.float64)[0], full_matrices=False)
    sizes = np.maximum(sizes, 1e-10 * sizes[0]) / len(u) ** 0.5
    return transformed(m, sizes, axes / sizes[:, None], axes.T * sizes)[0]
