"""The further tables of a thorough search: other pulls, and kinks in p."""

from collections.abc import Iterator

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import DataError
from lpvjax.estimation.selection import blended
from lpvjax.estimation.selection.blended import Final
from lpvjax.estimation.selection.high_orders import is_open
from lpvjax.estimation.selection.options import LOW_ORDERS, Options
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.selection.table import Task, blended_task, predicting_task
from lpvjax.estimation.state_space.problem import PULL
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.bases import PiecewiseLinear
from lpvjax.models.polytope import enclosure
from lpvjax.records.recording import Recording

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
