"""The choice of a basis: ever more knots while they pay, and then fewer signals."""

import dataclasses

import numpy as np

from lpvjax import progress
from lpvjax.data.excitation import still_signals
from lpvjax.errors import LPVError
from lpvjax.estimation.selection.candidates import Selection
from lpvjax.estimation.selection.options import LOW_ORDERS, Start
from lpvjax.estimation.selection.search import by_blended_loss, select
from lpvjax.estimation.selection.survey import Survey, surveyed
from lpvjax.estimation.selection.thorough import knots
from lpvjax.models.bases import PiecewiseLinear

# Where errors are not white, knots are a way to fit the path that p took. Each scheduling function
# must then take this share off the error.
_PRICE_OF_A_FUNCTION = 0.1

_KNOTS = (2, 3, 5)


def select_with_basis(survey: Survey) -> Selection:
    """Every basis that is tried is piecewise linear, and so stays level outside the range of p."""
    first = select(survey)
    if first.best.start == Start.UNREFINED:
        return first
    p = np.asarray(survey.recording.p)
    options = survey.options.but(max_nx=min(survey.options.max_nx or LOW_ORDERS, LOW_ORDERS))
    if first.by_likelihood or first.fit.problem.nx > LOW_ORDERS:
        options = options.but(nx=first.fit.problem.nx)
    choose = select if first.by_likelihood else by_blended_loss

    def fitted(counts: np.ndarray) -> Selection | None:
        progress.stage(f"a basis with {' and '.join(map(str, counts))} knots")
        basis = PiecewiseLinear([knots(*pair) for pair in zip(p.T, counts, strict=True)])
        try:
            return choose(surveyed(survey.recording.with_basis(basis), options))
        except LPVError:  # too many parameters for the data
            return None

    def score(selection: Selection) -> float:
        terms = selection.fit.problem.recording.terms
        return selection.score + _PRICE_OF_A_FUNCTION * terms * (not first.by_likelihood)

    moves = np.ptp(p, axis=0) > 0
    most = max(_KNOTS) * moves
    # With a knot at each of its levels, nothing would tie the states of one to those of the next.
    most[still_signals(survey.recording.records)] = max(len(survey.recording.records) - 1, 2)
    best, counts = first, 2 * moves
    for count in _KNOTS if moves.any() else ():
        more = np.minimum(count, most)
        if count > 2 and (more == counts).all():
            break
        found = fitted(more)
        if found and score(found) < score(best):
            best, counts = found, more
        elif count > 2:
            break
    for signal in np.flatnonzero(moves):
        fewer = counts * (np.arange(len(counts)) != signal)
        if fewer.any() and (found := fitted(fewer)) and found.score < best.score:
            best, counts = found, fewer
    reasons = best.reasons | {"nx": first.reasons["nx"], "basis": "the least error for its size"}
    return dataclasses.replace(best, reasons=reasons, orders=best.orders or first.orders)
