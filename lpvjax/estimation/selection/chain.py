"""The design of `identify`, from the records to one fit and the reasons for it.

1. Race the starts for the best one-step predictor, at each order if that is open (`survey`). By it,
   take out of the records what is not the plant's (`preparation`).
2. If its errors are white, the plant seems to be in the model class, and the likelihood decides the
   rest (`evidence`). So it does where a free run says nothing: without an input, or if unstable.
3. If not, or if that model is stable only along the path of p, the likelihood cannot be trusted,
   and held-out samples decide (`portfolio`).
"""

import numpy as np

from lpvjax import progress
from lpvjax.estimation.selection.candidates import Candidate
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.evidence import by_evidence, has_stable_corners, is_overfitted
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.portfolio import by_holdout
from lpvjax.estimation.selection.routes import FROM_LTI, UNBOUND
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.fits import Fit

STAGES = 3


# Unmodelled effects can make a slow pole unstable, but only an unstable plant grows by e⁵⁰.
# Unless its errors are white, no stable model may reach this fit in percent either.
_UNSTABLE_PLANT, _NO_STABLE_FIT = 50.0, 40.0
_UNSTABLE = "the plant is unstable"

# With fewer independent values than this, p has followed one path, as in a cell's one discharge.
_FEW_TURNS = 10


def select(survey: Survey) -> Selection:
    recording, source, options = survey.recording, survey.source, survey.options
    if options.start in FROM_LTI:
        return by_holdout(recording, survey.problem, source, {}, options)
    (field, by_order, orders), best = survey.predictors, survey.best

    progress.stage("choice", 1)
    why = _reason_to_predict(best, options)
    asked = options.window or (options.pull and not survey.problem.pull)
    chosen = None
    if why and not asked and options.start != UNBOUND:
        chosen = by_evidence(recording, field, source, orders, why, options)
        may_simulate = recording.nu and options.focus != "prediction"
        if may_simulate and options.stable is None and _follows_the_path(chosen.fit):
            chosen = None
        elif not is_overfitted(chosen, options):
            return chosen
    predictors = by_order | {best.fit.problem.nx: best}
    other = by_holdout(recording, best.fit.problem, source, predictors, options)
    if chosen is not None:
        return max(chosen, other, key=lambda selection: np.mean(selection.expected().fit))
    is_free = not (asked or options.stable or options.focus)
    if is_free and _is_unstable(best) and np.mean(other.expected().fit) < _NO_STABLE_FIT:
        return by_evidence(recording, field, source, orders, _UNSTABLE, options)
    return other


def _is_unstable(best: Candidate) -> bool:
    return best.fit.free_run.growth > _UNSTABLE_PLANT


def _reason_to_predict(best: Candidate, options: Options) -> str | None:
    """Why the likelihood of the one-step errors may decide, if it may."""
    if not best.fit.problem.recording.nu:
        return "there is no input to simulate from"
    if best.is_white and _is_unstable(best):
        return _UNSTABLE
    if best.is_white:
        return "it leaves only noise, and is then the more accurate"
    return "given" if options.focus == "prediction" else None


def _follows_the_path(fit: Fit) -> bool:
    """Whether it is stable only along the one path that p took, and the data cannot tell."""
    recording = fit.problem.recording
    if has_stable_corners(fit) or fit.diverges:
        return False
    return recording.p_memory > len(recording) / _FEW_TURNS
