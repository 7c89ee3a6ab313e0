"""The inputs' dead times: a regression proposes them, and fits decide."""

import math
from collections.abc import Callable

import numpy as np

from lpvjax import progress
from lpvjax.estimation.selection.candidates import lowest
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.predictors import race
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit

Lags = tuple[int, ...]

# A delay clearly helps if it lowers the one-step error by this share, or the free run's by that.
_ONE_STEP, _FREE_RUN = 0.03, 0.1

_MOST_MOVES = 12


def raced(survey: Survey, nx: int) -> Fit:
    """A quick fit of one order."""
    problem, source = survey.problem.but(nx=nx), survey.source
    models = source.models(problem, source.usual) or {Start.LTI: problem.zeros}
    return lowest(race(problem, models, steps=20)).fit


def clearly_better(fit: Fit, other: Fit) -> bool:
    gain = other.log_error - fit.log_error
    ours, theirs = fit.unexplained, min(other.unexplained, 1)
    is_large = gain > _ONE_STEP or ours < (1 - _FREE_RUN) ** 2 * theirs
    return is_large and gain * fit.problem.values > fit.problem.parameters / 4 + 10


def gain_in_words(fit: Fit, other: Fit) -> str:
    """The larger of the two gains by which a fit is clearly better."""
    one_step = 1 - math.exp(fit.log_error - other.log_error)
    free_run = 1 - (fit.unexplained / min(other.unexplained, 1)) ** 0.5
    if free_run > one_step:
        return f"{100 * free_run:.0f} % off the error of the free run"
    return f"{100 * one_step:.0f} % off the one-step error"


def tuned(delays: Lags, fit: Fit, survey_at: Callable[[Lags], Survey], *, fewer: bool) -> Lags:
    """Move to the best neighbouring delays while that pays, with `fewer` states if allowed."""
    values, tried = fit.problem.values, {delays}
    price = math.log(math.log(max(values, 16))) / values

    def criterion(fit: Fit) -> float:
        return fit.log_error + price * fit.problem.parameters

    def refitted(trial: Lags) -> Fit:
        progress.stage(f"dead times of {trial} samples")
        survey, nx = survey_at(trial), fit.problem.nx
        fits = [fit_from(survey.problem.but(nx=nx), fit.unscaled[0], steps=20), raced(survey, nx)]
        return min(fits + ([raced(survey, nx - 1)] if fewer and nx > 1 else []), key=criterion)

    # With feedthrough, every input acts a sample sooner than the regression takes it to.
    moves = np.r_[np.eye(len(delays)), -np.eye(len(delays)), np.ones((1, len(delays)))].astype(int)
    for _ in range(_MOST_MOVES):
        trials = {tuple(lags.tolist()) for lags in delays + moves if lags.min() >= 0} - tried
        tried |= trials
        fits = {trial: refitted(trial) for trial in sorted(trials)}
        best = min(fits, key=lambda trial: criterion(fits[trial]), default=None)
        # The two see a sample more or less, which alone moves the criterion by some nats.
        if best is None or criterion(fits[best]) > criterion(fit) - 4 / values:
            break
        delays, fit = best, fits[best]
    return delays
