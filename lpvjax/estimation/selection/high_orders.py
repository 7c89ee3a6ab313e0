"""Orders above those of the usual table, which subspace models propose."""

import math

import numpy as np
from jaxtyping import Float

from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.selection.candidates import Candidate, Selection, on_everything, price_of
from lpvjax.estimation.selection.options import LOW_ORDERS, OrderEvidence, Start
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.subspace import highest_order
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.selection.table import Task, blended_problem
from lpvjax.estimation.state_space.fits import Fit, fit_at
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.refits import runs_of
from lpvjax.models.linear import Matrices
from lpvjax.records.recording import Holdout, Recording

# An initial state is found from this many samples for each state.
_SAMPLES_A_STATE = 10


def is_open(problem: Problem, nx: int) -> bool:
    """Whether a fold has two values for each parameter of this order."""
    return problem.values >= 3 * problem.but(nx=nx).parameters


def promising_order(task: Task, best: Fit, most: int) -> int | None:
    """The even order whose subspace model simulates best for its price, if that beats the fit."""
    problem = task.problem
    recording = problem.recording
    most = min(most, highest_order(problem.chunks))
    orders = [nx for nx in range(LOW_ORDERS + 2, most + 1, 2) if is_open(problem, nx)]
    models = [_model(task.starts, nx) for nx in orders]

    def score(m: Matrices) -> float:
        plain = Problem(recording, m.A.shape[-1], {}, "simulation", pull=math.inf)
        return _log_rms(_free_run(m, recording)[1]) + price_of(plain)

    scores = dict(zip(orders, map(score, models), strict=True))
    to_beat = _log_rms(best.problem.recording.where_seen(best.run.errors)) + price_of(best.problem)
    return min((nx for nx in scores if scores[nx] < to_beat), key=scores.__getitem__, default=None)


def by_subspace(
    survey: Survey, nx: int, reasons: dict[str, str], orders: OrderEvidence | None
) -> Selection:
    """The subspace model as it is. At a high order one step of a descent would take seconds."""
    problem = blended_problem(survey.task.problem, survey.options)
    problem = problem.but(nx=nx, pull=math.inf, barrier=0.0, shared_order=0)
    holdout = Holdout(problem.recording)
    best = Candidate(Start.UNREFINED, _subspace_fit(problem))
    folds = [_subspace_fit(problem.but(recording=fold)) for fold in holdout.folds]
    expected = holdout.scores(runs_of(holdout, folds, "simulation"), "simulation")
    return Selection(
        fit=on_everything(best, survey.recording, survey.options),
        score=best.fit.log_error + price_of(problem),
        best=best,
        field=[best],
        reasons=reasons,
        orders=orders,
        rivals=folds,
        expected=expected,
        time_invariant=expected,
        by_likelihood=False,
    )


def _subspace_fit(problem: Problem) -> Fit:
    m = _model(Starts(problem.recording, problem.nx), problem.nx)
    x0 = _free_run(m, problem.recording)[0]
    centred = Problem(problem.recording, problem.nx, {})
    return fit_at(problem, problem.point(centred.frame.unscaled(m.padded(centred.zeros)), x0))


def _model(starts: Starts, nx: int) -> Matrices:
    """Scaled, and without p."""
    return Matrices(*(M[nx - 1] for M in starts.long)).crop(nx)


@np.errstate(all="ignore")
def _log_rms(errors: np.ndarray) -> float:
    """The mean over the outputs. NaN is left out."""
    return float(np.log(np.nanmean(errors**2, axis=0) + NOISE_FLOOR).mean() / 2)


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
    x = np.r_[x0[None], forcing[:-1]]
    reach = 1
    while reach < len(x) and np.abs(A).max() > 1e-9:
        x[reach:] += x[:-reach] @ A.T
        A = A @ A
        reach = 2 * reach
    return x
