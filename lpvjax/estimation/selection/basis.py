"""`basis="auto"`: the knots of each scheduling signal, and the signals that are left out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from lpvjax.core import progress
from lpvjax.core.errors import LPVError
from lpvjax.data.excitation import still_signals
from lpvjax.estimation.selection.approximation import by_blended_loss
from lpvjax.estimation.selection.candidates import (
    Selection,
)
from lpvjax.estimation.selection.options import LOW_ORDERS, Start
from lpvjax.estimation.selection.survey import Survey, make_survey
from lpvjax.estimation.selection.thorough import knots
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.models.bases import PiecewiseLinear

# Where errors are not white, knots are a way to fit the path that p took. Each scheduling function
# must then take this share off the error.
_PRICE_OF_A_FUNCTION = 0.1

_KNOTS = (2, 3, 5)


def select_with_basis(survey: Survey, select: Callable[[Survey], Selection]) -> Selection:
    """Every basis that is tried is piecewise linear, and so stays level outside the range of p."""
    first = select(survey)
    p = np.asarray(survey.recording.p)
    if first.best.start == Start.UNREFINED or not p.size or has_entries(survey.options.structure):
        return first
    options = survey.options.but(max_nx=min(survey.options.max_nx or LOW_ORDERS, LOW_ORDERS))
    if first.by_likelihood or first.fit.problem.nx > LOW_ORDERS:
        options = options.but(nx=first.fit.problem.nx)
    choose = select if first.by_likelihood else by_blended_loss

    def select_for(counts: np.ndarray) -> Selection | None:
        progress.stage(f"a basis with {' and '.join(map(str, counts))} knots")
        basis = PiecewiseLinear([knots(*pair) for pair in zip(p.T, counts, strict=True)])
        try:
            return choose(make_survey(survey.recording.with_basis(basis), options))
        except LPVError:  # too many parameters for the data
            return None

    def score(selection: Selection) -> float:
        terms = selection.fit.problem.recording.terms
        return selection.score + _PRICE_OF_A_FUNCTION * terms * (not first.by_likelihood)

    moves = np.ptp(p, axis=0) > 0
    most = max(_KNOTS) * moves
    # With a knot at each of its levels, nothing would tie the states of one to those of the next.
    most[still_signals(survey.recording.records)] = max(len(survey.recording.records) - 1, 2)
    best = first
    counts = 2 * moves
    for count in _KNOTS if moves.any() else ():
        more = np.minimum(count, most)
        if count > 2 and (more == counts).all():
            break
        found = select_for(more)
        if found and score(found) < score(best):
            best = found
            counts = more
        elif count > 2:
            break
    for signal in np.flatnonzero(moves):
        fewer = counts * (np.arange(len(counts)) != signal)
        if fewer.any() and (found := select_for(fewer)) and found.score < best.score:
            best = found
            counts = fewer
    reasons = best.reasons | {"nx": first.reasons["nx"], "basis": "the least error for its size"}
    return dataclasses.replace(best, reasons=reasons, orders=best.orders or first.orders)
