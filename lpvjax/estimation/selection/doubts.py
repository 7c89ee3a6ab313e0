"""The reasons to doubt a model that its training data show."""

from collections.abc import Iterator

import numpy as np

from lpvjax.data.scores import Scores
from lpvjax.estimation.pem.doubts import is_poor, poor_fits
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.selection.candidates import Selection
from lpvjax.estimation.state_space.noise import Predictor, residuals
from lpvjax.estimation.state_space.refine import stalled
from lpvjax.numerics.levenberg import Status
from lpvjax.spelling import either, option

_FEW = 5  # values for each parameter

# A gap between the training and the held-out fit is large from this many points on, if it also
# makes the error half as large again.
_LARGE_GAP = 10.0


def doubts(
    selection: Selection, delivered: Predictor, simulation: Scores, prediction: Scores
) -> Iterator[str]:
    """Those that are raised as warnings."""
    fitted, problem = selection.fit.problem, delivered.problem
    samples = len(problem.recording)
    diverges = selection.fit.diverges
    poles = problem.radius(delivered.point)
    predictor = problem.radius(delivered.point, predictor=True)
    if diverges:
        yield (
            "The model is unstable along the recorded scheduling signal: it can predict, but its "
            "simulation diverges. That is right only for an unstable plant measured in closed loop."
        )
    elif poles > np.exp(GROWTH_LIMIT / samples):
        yield (
            f"With p held still, the model has poles up to {poles:.4g} in size within the range "
            "seen. A simulation that dwells there diverges; "
            f"{option('stable', True)} rules that out."
        )
    elif predictor > np.exp(GROWTH_LIMIT / samples):
        yield (
            f"With p held still, the predictor has poles up to {predictor:.4g} in size within the "
            "range seen. A prediction that dwells there diverges; "
            f"{option('structure', {'K': 'zero'})} rules that out."
        )
    if fitted.values < _FEW * fitted.parameters:
        yield (
            f"There are only {fitted.values} values for {fitted.parameters} parameters, so the "
            "fit to the training data flatters the model."
        )
    judged = simulation if problem.recording.nu and not diverges else prediction
    yield from poor_fits(
        judged, "It is mostly noise, or an input, a scheduling signal or states are missing."
    )
    yield from _gaps(judged, selection.expected)


def _gaps(training: Scores, expected: Scores) -> Iterator[str]:
    """A sentence on each output that fits well, but only where the fit has seen it."""
    gap = np.asarray(training.fit - expected.fit)
    is_large = (gap > _LARGE_GAP) & (gap > (100 - training.fit) / 2)
    for k in np.flatnonzero(is_large & ~is_poor(training)):
        yield (
            f"The fit of {training.names[k]} is {training.fit[k]:.0f} % on the training data, but "
            f"{expected.fit[k]:.0f} % on samples that the fit did not see. Measure for longer "
            "and along other paths of p."
        )


def notes(selection: Selection, errors: np.ndarray | None) -> Iterator[str]:
    """Those that are usual with measured data, and so are reported but not raised.

    `errors` are the innovations if they are not white. Rounding passes the tests here.
    """
    r = selection.fit.problem.recording
    if errors is not None:
        names = r.records[0].y_names, r.records[0].u_names, ["μ"] * (r.terms - 1)
        if not all(test.passed for test in residuals(r, errors).tests(*names).values()):
            yield "The errors are more than noise, so the model is an approximation."
    status = selection.fit.end.status
    if status == Status.MAX_STEPS and selection.by_likelihood:
        way = either("refine", "--start with its file")
        yield f"The fit was still improving slowly when it was stopped; {way} can go on."
    if status == Status.STALLED and not selection.fit.problem.barrier:
        yield stalled()
