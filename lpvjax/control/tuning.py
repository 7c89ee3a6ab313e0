"""The weights and the settling time of a design.

A Riccati equation at the middle of the box is quick, and tells where to begin. From there the
scheduled gains are judged across the box.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from lpvjax.control import certificate
from lpvjax.control.cells import Terms
from lpvjax.control.law import Law
from lpvjax.control.lmi import Gain, frozen_gain, scheduled_gain, with_rate
from lpvjax.control.synthesis import (
    DesignProblem,
    Gains,
    Noise,
    disturbances,
    estimation,
    law_of,
    regulation,
)
from lpvjax.core.errors import FitError
from lpvjax.models.lpvss import LPVSS

# The textbooks' bound. It gives a gain margin of 2 and a phase margin of 29°.
_AIM = 2.0

# Where the aim is out of reach, a peak that is lower by less than this factor is no gain.
_ALIKE = 1.1

# With no weight given, these are tried in turn. An unstable plant may need the last.
_WEIGHTS = (1.0, 10.0, 100.0, 0.1)

# The disturbance's largest step at a weight of 1. It is about the most of an error in y that the
# integral action passes on to u in a sample, and so bounds the effect of the sensor's noise.
_WALK = 0.3
_HALVINGS = 14
_RETRIES = 6  # of the scheduled gain, each with half the walk


class Design(NamedTuple):
    gains: Gains
    law: Law
    peak: float
    load_error: float


class _Guess(NamedTuple):
    noise: Noise
    peak: float
    load_error: float


Judged = TypeVar("Judged", Design, _Guess)


def tune(problem: DesignProblem, input_weight: float | None, rate: float) -> Design | None:
    """None if no gains are found. An infinite weight gives the gentlest that reach the rate."""
    designs = []
    for weight in _WEIGHTS if input_weight is None else (input_weight,):
        design = _for_weight(problem, weight, rate)
        if design is None:
            break
        designs.append(design)
        if design.peak < _AIM:
            break
    return next(iter(_robust(designs)), None)


def _robust(designs: Sequence[Judged]) -> list[Judged]:
    """Those that meet the aim, or else those that come about nearest."""
    least = min((design.peak for design in designs), default=0.0)
    bound = _AIM if least < _AIM else _ALIKE * least
    return [design for design in designs if design.peak < bound]


def _best(designs: Sequence[Judged]) -> Judged | None:
    return min(_robust(designs), key=lambda design: design.load_error, default=None)


def _for_weight(problem: DesignProblem, weight: float, rate: float) -> Design | None:
    feedback = scheduled_gain(regulation(problem, weight, rate), problem.pairs, problem.centre)
    if feedback is None:
        return None
    designs: list[Design] = []
    for EF in disturbances(problem):
        largest = Noise(EF, _WALK / math.sqrt(weight))
        guess = _best(list(_at_the_middle(problem, feedback.K, largest, rate)))
        if guess is not None:
            designs += _across_the_box(problem, feedback, guess.noise, rate)
    return _best(designs)


def _ever_gentler(noise: Noise, halvings: int) -> Iterator[Noise]:
    for halving in range(1 + halvings if noise.walk else 1):
        yield noise._replace(walk=noise.walk / 2**halving)


def _at_the_middle(
    problem: DesignProblem, K: Terms, largest: Noise, rate: float
) -> Iterator[_Guess]:
    """Until the aim is met."""
    middle = problem.box.mean(axis=0)[None, None]
    plant = certificate.linear_plant(problem.model, middle)
    constant_term = np.eye(len(K))[0, :, None, None]
    for noise in _ever_gentler(largest, _HALVINGS):
        try:
            L = constant_term * frozen_gain(estimation(problem, noise, rate), problem.centre)
            law = certificate.linear_law(law_of(problem, K, noise.EF, L), middle)
            rejection = certificate.rejection(plant, law, problem.sizes.u, problem.sizes.y)
            peak = rejection.peak
        except np.linalg.LinAlgError:  # the outputs do not show this disturbance
            return
        yield _Guess(noise, peak, rejection.load_error)
        if peak < _AIM:
            return


def _across_the_box(
    problem: DesignProblem, feedback: Gain, first: Noise, rate: float
) -> Iterator[Design]:
    """Until the aim is met, or a gentler observer no longer helps."""
    paths = certificate.paths_in(problem.box)
    plant = certificate.linear_plant(problem.model, paths)
    last_peak = math.inf
    for noise in _ever_gentler(first, _RETRIES):
        observer = scheduled_gain(estimation(problem, noise, rate), problem.pairs, problem.centre)
        if observer is None:
            return
        law = law_of(problem, feedback.K, noise.EF, observer.K)
        linear = certificate.linear_law(law, paths)
        # The law's own code must be seen to keep the rate, despite rounding.
        if not certificate.growth(plant, linear) <= rate:
            return
        rejection = certificate.rejection(plant, linear, problem.sizes.u, problem.sizes.y)
        peak = rejection.peak
        yield Design(Gains(feedback, noise, observer), law, peak, rejection.load_error)
        if not _AIM <= peak < last_peak:
            return
        last_peak = peak


SLOWEST = 1e6  # samples

_TIME_CONSTANTS = 4  # in a settling time, after which 1.8 % of a mode is left

_RESOLUTION = 1.03  # of the search for the fastest settling time
_PROOF_RESOLUTION = 1.15  # of that for the time which a design's gains are proven to keep

# A solver may break down at one time and succeed at a shorter one, as at these shares of it.
_SECOND_LOOKS = (0.85, 0.65)
_STAND_INS = 4


def rate_of(model: LPVSS, time: float) -> float:
    return math.exp(-_TIME_CONSTANTS / _samples_after_dead_time(model, time))


def find_design(problem: DesignProblem, input_weight: float | None, time: float | None) -> Design:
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


def prove_settling_time(problem: DesignProblem, gains: Gains) -> tuple[Gains, float]:
    """About the shortest settling time that these gains keep, with its Lyapunov functions."""
    model = problem.model
    problems = regulation(problem, 1.0, 1.0), estimation(problem, gains.noise, 1.0)
    dt = model.dt or 1.0
    worst = max(gains.feedback.rate, gains.observer.rate, 1e-3)
    enough = _round_time(1.02 * dt * (max(model.input_delay) - _TIME_CONSTANTS / math.log(worst)))
    too_fast = _least_time(model)
    while enough > _PROOF_RESOLUTION * too_fast:
        middle = _round_time(math.sqrt(enough * too_fast))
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


def _round_time(time: float) -> float:
    """As it is printed."""
    return float(f"{time:.3g}")


def _for_time(
    problem: DesignProblem, input_weight: float | None, time: float | None
) -> Design | None:
    if time is None:
        return tune(problem, input_weight, 1.0)
    if time < _least_time(problem.model):
        return None
    return tune(problem, input_weight, rate_of(problem.model, time))


def _fastest(problem: DesignProblem) -> tuple[float, Design]:
    """The times that it tries do not depend on the request, so every refusal names the same."""
    least = _least_time(problem.model) / _RESOLUTION
    too_fast = least
    enough = _round_time(4 * least)
    design = _for_time(problem, math.inf, enough)
    while design is None:
        if enough > SLOWEST * (problem.model.dt or 1.0):
            raise FitError(
                "No settling time can be certified. A mode that does not decay is out of reach of "
                "the inputs or hidden from the outputs, or the model varies too much for a p that "
                "may jump. Narrow the box with low and high, or use a model with fewer states."
            )
        too_fast = enough
        enough = _round_time(4 * enough)
        design = _for_time(problem, math.inf, enough)
    shares = list(_SECOND_LOOKS)
    while enough > _RESOLUTION * too_fast or shares:
        is_second_look = enough <= _RESOLUTION * too_fast
        time = _round_time(
            shares.pop(0) * enough if is_second_look else math.sqrt(enough * too_fast)
        )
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
