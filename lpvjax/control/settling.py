"""Settling times: a design for a given one, the fastest that there is, and what a design proves."""

import math

import numpy as np

from lpvjax.control.lmi import with_rate
from lpvjax.control.synthesis import Gains, Problem, estimation, regulation
from lpvjax.control.tuning import Design, tuned
from lpvjax.errors import FitError
from lpvjax.models.lpvss import LPVSS

SLOWEST = 1e6  # samples

_TIME_CONSTANTS = 4  # in a settling time, after which 1.8 % of a mode is left

_RESOLUTION = 1.03  # of the search for the fastest settling time
_PROOF_RESOLUTION = 1.15  # of that for the time which a design's gains are proven to keep

# A solver may break down at one time and succeed at a shorter one, as at these shares of it.
_SECOND_LOOKS = (0.85, 0.65)
_STAND_INS = 4


def rate_of(model: LPVSS, time: float) -> float:
    return math.exp(-_TIME_CONSTANTS / _samples_after_dead_time(model, time))


def designed(problem: Problem, input_weight: float | None, time: float | None) -> Design:
    """If the solver fails for these weights, gentler gains or a faster design take their place."""
    design = _for_time(problem, input_weight, time)
    if design is None and time is not None:
        design = _for_time(problem, math.inf, time)
    if design is not None:
        return design
    fastest, design = _fastest(problem)
    if time is not None and time < fastest:
        unit = "s" if problem.model.dt else "samples"
        narrower = " A narrower box, from low and high, may allow less." * bool(problem.model.np)
        raise FitError(
            f"That settling time cannot be certified. The fastest that can is {fastest:g} {unit}. "
            f"The peak sensitivity there is {design.peak:.3g}, so ask for more if that is above 2, "
            f"or leave settling_time out.{narrower}"
        )
    for shorter in np.geomspace(time or 8 * fastest, fastest, _STAND_INS + 1)[1:].tolist():
        for weight in (input_weight, math.inf):
            stand_in = _for_time(problem, weight, shorter)
            if stand_in is not None:
                return stand_in
    return design


def proven(problem: Problem, gains: Gains) -> tuple[Gains, float]:
    """About the shortest settling time that these gains keep, with its Lyapunov functions."""
    model = problem.model
    problems = regulation(problem, 1.0, 1.0), estimation(problem, gains.noise, 1.0)
    dt = model.dt or 1.0
    worst = max(gains.feedback.rate, gains.observer.rate, 1e-3)
    enough = _rounded(1.02 * dt * (max(model.input_delay) - _TIME_CONSTANTS / math.log(worst)))
    too_fast = _least_time(model)
    while enough > _PROOF_RESOLUTION * too_fast:
        middle = _rounded(math.sqrt(enough * too_fast))
        rate = rate_of(model, middle) ** 1.01
        feedback = with_rate(problems[0], problem.pairs, gains.feedback, rate)
        observer = feedback and with_rate(problems[1], problem.pairs, gains.observer, rate)
        if feedback and observer:
            gains = Gains(feedback, gains.noise, observer)
            enough = middle
        else:
            too_fast = middle
    return gains, enough


def _samples_after_dead_time(model: LPVSS, time: float) -> float:
    return time / (model.dt or 1.0) - max(model.input_delay)


def _least_time(model: LPVSS) -> float:
    """Whatever the poles, each input can bring only one state to rest in a sample."""
    return (model.dt or 1.0) * (max(model.input_delay) + math.ceil(model.nx / model.nu))


def _rounded(time: float) -> float:
    """As it is printed."""
    return float(f"{time:.3g}")


def _for_time(problem: Problem, input_weight: float | None, time: float | None) -> Design | None:
    if time is None:
        return tuned(problem, input_weight, 1.0)
    if time < _least_time(problem.model):
        return None
    return tuned(problem, input_weight, rate_of(problem.model, time))


def _fastest(problem: Problem) -> tuple[float, Design]:
    """The times that it tries do not depend on the request, so every refusal names the same."""
    least = _least_time(problem.model) / _RESOLUTION
    too_fast = least
    enough = _rounded(4 * least)
    design = _for_time(problem, math.inf, enough)
    while design is None:
        if enough > SLOWEST * (problem.model.dt or 1.0):
            raise FitError(
                "No settling time can be certified. A mode that does not decay is out of reach of "
                "the inputs or hidden from the outputs, or the model varies too much for a p that "
                "may jump. Narrow the box with low and high, or use a model with fewer states."
            )
        too_fast = enough
        enough = _rounded(4 * enough)
        design = _for_time(problem, math.inf, enough)
    shares = list(_SECOND_LOOKS)
    while enough > _RESOLUTION * too_fast or shares:
        is_second_look = enough <= _RESOLUTION * too_fast
        time = _rounded(shares.pop(0) * enough if is_second_look else math.sqrt(enough * too_fast))
        faster = _for_time(problem, math.inf, time)
        if faster is not None:
            design = faster
            enough = time
        if faster is None and not is_second_look:
            too_fast = time
        if faster is not None and is_second_look:
            too_fast = least
            shares = list(_SECOND_LOOKS)
    return enough, design
