"""The inputs' dead times: how the fits of a survey judge them."""

import math
from collections.abc import Callable

from lpvjax.estimation.selection.candidates import PRICE, lowest
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.predictors import race
from lpvjax.estimation.selection.survey import Survey
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.records.timing import CLEAR_GAIN, Lags, tuned


def raced(survey: Survey, nx: int) -> Fit:
    """A quick fit of one order."""
    problem, source = survey.problem.but(nx=nx), survey.source
    models = source.models(problem, source.usual) or {Start.LTI: problem.zeros}
    return lowest(race(problem, models, steps=20)).fit


def clear_gain(fit: Fit, other: Fit) -> str | None:
    """The larger of its two gains over the other in words, if it is clearly better."""
    gain = other.log_error - fit.log_error
    one_step = -math.expm1(-max(gain, 0.0))
    free_run = 1 - (fit.unexplained / min(other.unexplained + 1e-300, 1)) ** 0.5
    is_large = gain > PRICE or free_run > CLEAR_GAIN
    if not (is_large and gain * fit.problem.values > fit.problem.parameters / 4 + 10):
        return None
    if free_run > one_step:
        return f"{100 * free_run:.0f} % off the error of the free run"
    return f"{100 * one_step:.0f} % off the one-step error"


def best_near(delays: Lags, fit: Fit, survey_at: Callable[[Lags], Survey], *, fewer: bool) -> Lags:
    """With `fewer` states if that is allowed."""
    values = fit.problem.values
    price = math.log(math.log(max(values, 16)))

    def criterion(fit: Fit) -> float:
        return values * fit.log_error + price * fit.problem.parameters

    def refitted(lags: Lags, fit: Fit) -> Fit:
        survey, nx = survey_at(lags), fit.problem.nx
        fits = [fit_from(survey.problem.but(nx=nx), fit.unscaled[0], steps=20), raced(survey, nx)]
        return min(fits + ([raced(survey, nx - 1)] if fewer and nx > 1 else []), key=criterion)

    return tuned(delays, fit, refitted, lambda new, old: criterion(old) - criterion(new))[0]
