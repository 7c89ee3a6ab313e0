"""Tables beyond the usual one: high orders, and the pulls and kinks of a thorough search."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from lpvjax.core import progress
from lpvjax.core.errors import DataError
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.selection import blended
from lpvjax.estimation.selection.blended import Final
from lpvjax.estimation.selection.candidates import Candidate, Selection, on_everything, price_of
from lpvjax.estimation.selection.options import LOW_ORDERS, Options, OrderEvidence, Start
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.selection.subspace import highest_order
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.selection.table import Task, blended_problem, blended_task, predicting_task
from lpvjax.estimation.state_space.fits import Fit, fit_at
from lpvjax.estimation.state_space.problem import PULL, Problem
from lpvjax.estimation.state_space.refits import runs_of
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.bases import PiecewiseLinear
from lpvjax.models.linear import Matrices
from lpvjax.models.polytope import enclosure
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


_PULLS = (PULL / 10, PULL, PULL * 10)

# Kinks are also a way to fit the path that p took. They must take this share off the error.
_PRICE_OF_KINKS = 0.05


def wider(survey: Survey, task: Task, final: Final) -> tuple[Task, Final]:
    """The usual table's final; or that of a further one, if it is better on held-out samples."""
    options = survey.options
    best = (task, final)
    least = _score(task, final)
    for predicting, pull, price in _tables(survey):
        progress.stage(f"a table with a pull of {pull:g}" + " and kinks" * bool(price))
        pulled = options.but(pull=pull)
        task = blended_task(predicting, pulled)
        orders = [nx for nx in _orders(options) if is_open(task.problem, nx)]
        if not orders:
            continue
        field = blended.field_from(task, blended.usual_starts(task, orders, pulled), pulled)
        final = blended.final(task, field, pulled, 1)
        if _score(task, final) + price < least:
            best = (task, final)
            least = _score(task, final) + price
    return best


def knots(signal: np.ndarray, count: int) -> list[float]:
    """Between even steps of p and even shares of its samples, so no stretch is long or empty."""
    shares = np.linspace(0, 1, count)
    even = signal.min() + shares * np.ptp(signal)
    return ((even + np.quantile(signal, shares)) / 2).tolist()


def _tables(survey: Survey) -> Iterator[tuple[Task, float, float]]:
    """The predicting task, the pull and the price of each."""
    options = survey.options
    recording = survey.task.problem.recording
    nx = max(*_orders(options), 2)
    if options.pull is None:
        affine = predicting_task(recording, nx, options)
        yield from ((affine, pull, 0.0) for pull in _PULLS if pull != PULL)
    may_bend = recording.basis is None and not has_entries(options.structure)
    if may_bend and (basis := _kinks(survey.recording, options)):
        kinked = predicting_task(recording.with_basis(basis), nx, options)
        pulls = _PULLS if options.pull is None else [options.pull]
        yield from ((kinked, pull, _PRICE_OF_KINKS) for pull in pulls)


def _orders(options: Options) -> list[int]:
    most = min(options.max_nx or LOW_ORDERS, LOW_ORDERS)
    return [options.nx] if options.nx else sorted({min(2, most), most})


def _kinks(recording: Recording, options: Options) -> PiecewiseLinear | None:
    """Two for each signal that moves; or None, if a certificate is asked for and out of reach."""
    p = np.asarray(recording.p)
    if not np.ptp(p, axis=0).any():
        return None
    basis = PiecewiseLinear([knots(signal, 4) if np.ptp(signal) else [] for signal in p.T])
    try:
        if options.stable:
            enclosure(basis, np.array([p.min(axis=0), p.max(axis=0)]))
    except DataError:
        return None
    return basis


def _score(task: Task, final: Final) -> float:
    """In the user's units."""
    return float(final.held_out + task.problem.log_unit)
