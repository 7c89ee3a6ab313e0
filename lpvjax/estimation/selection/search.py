"""The design of `identify`, from the records to one fit and the reasons for it.

1. Find the best one-step predictor, at each order if that is open (`survey`). By it, take out of
   the records what is not the plant's (`preparation`).
2. If its errors are white, the plant seems to be in the model class, and the likelihood decides the
   rest (`likelihood`). So it does where a free run says nothing: without an input, or if unstable.
3. If not, the likelihood cannot be trusted. The free run and the one-step errors are then fitted
   together at each order (`ladder`), and the least error for its size wins (`blended`).
"""

import dataclasses

from lpvjax import progress
from lpvjax.analysis.verdict import LIMITS
from lpvjax.estimation.selection.blended import by_blended_loss
from lpvjax.estimation.selection.candidates import PRICE, Candidate
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.likelihood import by_likelihood, has_stable_corners
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.noise import are_white

# Unmodelled effects can make a slow pole unstable, but only an unstable plant grows by e⁵⁰.
_UNSTABLE_PLANT = 50.0

# With fewer independent values than this, p has followed one path, as in a cell's one discharge.
_FEW_TURNS = 10

# Errors that fail the test of whiteness by chance still pass it at this rate of false alarms.
_BY_CHANCE = 1e-5

# Ratios of the free run's error: one that is as good as equal, and one that is far worse.
_AS_GOOD, _FAR_WORSE = 1.02, 1.25

_UNSTABLE = "the plant is unstable"


def select(survey: Survey) -> Selection:
    options, predictor = survey.options, survey.best
    progress.stage("choosing the model", 2)
    if not survey.recording.nu:
        return by_likelihood(survey, "there is no input to simulate from")
    if options.focus == "prediction":
        return by_likelihood(survey, "given")
    if options.window or options.pull or options.start is Start.UNREFINED:
        return by_blended_loss(survey)
    if predictor.is_white:
        return _after_white_errors(survey)

    chosen = by_blended_loss(survey)
    if options.focus or options.stable:
        return chosen
    is_poor = chosen.fit.unexplained > (1 - LIMITS["simulation"][0] / 100) ** 2
    if is_poor and _is_unstable(predictor):
        return by_likelihood(survey, _UNSTABLE)
    if _missed_white_by_chance(predictor, chosen.best):
        return by_likelihood(survey, "little but noise is left")
    return chosen


def _after_white_errors(survey: Survey) -> Selection:
    why = _UNSTABLE if _is_unstable(survey.best) else "only noise is left"
    chosen = by_likelihood(survey, why)
    if survey.options.stable is not None or not _follows_the_path(chosen.fit):
        return chosen
    stable = by_blended_loss(survey)
    if _error_ratio(stable.fit, chosen.fit) < _FAR_WORSE:
        return stable
    why += ", and a stable model fits far worse"
    return dataclasses.replace(chosen, reasons=chosen.reasons | {"focus": why})


def _missed_white_by_chance(predictor: Candidate, blended: Candidate) -> bool:
    """Whether the predictor fits as well, and it or the blended fit leaves little but noise."""
    if predictor.has_heavy_tails or predictor.fit.log_error > blended.fit.log_error + PRICE:
        return False
    judged = predictor if _error_ratio(predictor.fit, blended.fit) < _AS_GOOD else blended
    return are_white(judged.fit.problem.recording, judged.errors, _BY_CHANCE)


def _error_ratio(fit: Fit, other: Fit) -> float:
    return (fit.unexplained / (other.unexplained + 1e-300)) ** 0.5


def _is_unstable(predictor: Candidate) -> bool:
    return predictor.fit.free_run.growth > _UNSTABLE_PLANT


def _follows_the_path(fit: Fit) -> bool:
    """Whether it is stable only along the one path that p took, and the data cannot tell."""
    recording = fit.problem.recording
    if has_stable_corners(fit) or fit.diverges:
        return False
    return recording.p_memory > len(recording) / _FEW_TURNS
