"""The reasons to doubt a model that its training data show."""

from collections.abc import Iterator

import numpy as np

from lpvjax.analysis.scores import Scores
from lpvjax.estimation.pem.doubts import is_poor, poor_fits
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.evidence import is_scarce, overfitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.refine import STALLED
from lpvjax.numerics.levenberg import Point, Status

_FEW_VALUES = 5  # for each parameter


def doubts(
    selection: Selection, problem: Problem, point: Point, simulation: Scores, prediction: Scores
) -> Iterator[str]:
    """Those that are raised as warnings, of the model that is delivered at `point`."""
    fitted, samples = selection.fit.problem, len(problem.recording)
    diverges = selection.fit.diverges
    poles, predictor = problem.radius(point), problem.radius(point, predictor=True)
    if diverges:
        yield (
            "The model is unstable along the recorded scheduling signal: it can predict, but its "
            "simulation diverges. That is right only for an unstable plant measured in closed loop."
        )
    elif poles > np.exp(GROWTH_LIMIT / samples):
        yield (
            f"With p held still, the model has poles up to {poles:.4g} in size within the range "
            "seen. A simulation that dwells there diverges; stable=True rules that out."
        )
    elif predictor > np.exp(GROWTH_LIMIT / samples):
        yield (
            f"With p held still, the predictor has poles up to {predictor:.4g} in size within the "
            'range seen. A prediction that dwells there diverges: try structure={"K": "zero"}.'
        )
    if fitted.values < _FEW_VALUES * fitted.parameters:
        yield (
            f"There are only {fitted.values} values for {fitted.parameters} parameters, so the "
            "fit to the training data flatters the model."
        )
    judged = simulation if problem.recording.nu and not diverges else prediction
    yield from poor_fits(
        judged, "It is mostly noise, or an input, a scheduling signal or states are missing."
    )
    if selection.by_holdout or is_scarce(selection.fit):
        expected = selection.expected()
        for k in np.flatnonzero(overfitted(judged, expected) & ~is_poor(judged)):
            yield (
                f"The fit of {judged.names[k]} is {judged.fit[k]:.0f} % on the training data, but "
                f"{expected.fit[k]:.0f} % on samples that the fit did not see. Measure for longer "
                "and along other paths of p, or lower nx."
            )


def notes(selection: Selection, has_pattern: bool) -> Iterator[str]:
    """Those that are usual with measured data, and so are reported but not raised."""
    if has_pattern:
        yield (
            'The errors are more than noise: a higher nx, basis="auto" or another scheduling '
            "signal may do better."
        )
    status = selection.fit.end.status
    if status == Status.MAX_STEPS and not selection.by_holdout:
        yield "The fit was still improving slowly when it was stopped; refine can go on."
    if status == Status.STALLED and not selection.fit.problem.barrier:
        yield STALLED
