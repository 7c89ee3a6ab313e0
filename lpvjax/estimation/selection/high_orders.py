"""Where to look beyond the low orders. Subspace models of every order cost next to nothing."""

import math

import numpy as np
from jaxtyping import Float

from lpvjax.estimation.selection.candidates import Candidate, log_rms, price
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.state_space.fits import unfitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.records.recording import Recording

# An initial state is found from this many samples for each state.
_SAMPLES_A_STATE = 10


def promising_order(source: Starts, best: Candidate, orders: list[int]) -> int | None:
    """The order whose subspace model simulates best for its price, if it beats the best fit."""

    def score(nx: int) -> float:
        problem = Problem(source.recording, nx, {}, "simulation", pull=math.inf)
        m = source.subspace(Start.LONG).start(problem.zeros)
        return log_rms(_free_run(m, source.recording)[1]) + price(problem)

    known = len(source.subspace(Start.LONG).singular_values) if orders else 0
    scores = {nx: score(nx) for nx in orders if nx <= known}
    to_beat = log_rms(best.errors) + price(best.fit.problem)
    return min((nx for nx in scores if scores[nx] < to_beat), key=scores.__getitem__, default=None)


def unrefined(problem: Problem) -> Candidate:
    """The subspace model as it is. At a high order one step of a descent would take seconds."""
    centred = Problem(problem.recording, problem.nx, {})
    m = Starts(problem.recording, problem.nx).subspace(Start.LONG).start(centred.zeros)
    x0 = _free_run(m, problem.recording)[0]
    problem = problem.but(barrier=0.0)
    return Candidate(
        Start.UNREFINED, unfitted(problem, problem.point(centred.frame.unscaled(m), x0))
    )


def _free_run(
    m: Matrices, recording: Recording
) -> tuple[Float[np.ndarray, "records nx"], Float[np.ndarray, "time ny"]]:
    """Of a scaled model without p: each record's x0, and the errors. Nothing is compiled."""
    A, B, C, D, _, b, d = (M[0] for M in m)
    nx = len(A)
    x0 = np.zeros((len(recording.lengths), nx))
    if np.abs(np.linalg.eigvals(A)).max() >= 1:
        return x0, np.full(recording.y.shape, np.inf)
    observed = [C]
    for _ in range(_SAMPLES_A_STATE * nx - 1):
        observed.append(observed[-1] @ A)
    u = recording.scales[0].apply(recording.u)
    forcing = u @ B.T + b.T
    errors = recording.scales[2].apply(recording.y) - u @ D.T - d.T
    for k, (first, length) in enumerate(zip(recording.starts, recording.lengths, strict=True)):
        head = slice(first, first + min(length, len(observed)))
        left = errors[head] - _states(A, x0[k], forcing[head]) @ C.T
        seen = recording.seen[head]
        x0[k] = np.linalg.lstsq(np.array(observed)[: len(seen)][seen], left[seen], rcond=1e-3)[0]
        own = slice(first, first + length)
        errors[own] -= _states(A, x0[k], forcing[own]) @ C.T
    return x0, errors


def _states(A: np.ndarray, x0: np.ndarray, forcing: np.ndarray) -> Float[np.ndarray, "time nx"]:
    """Those of x⁺ = A x + forcing. Each round doubles how far back a state has summed."""
    x, reach = np.r_[x0[None], forcing[:-1]], 1
    while reach < len(x) and np.abs(A).max() > 1e-9:
        x[reach:] += x[:-reach] @ A.T
        A, reach = A @ A, 2 * reach
    return x
