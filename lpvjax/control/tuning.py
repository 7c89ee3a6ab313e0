"""The weights of a design: the quickest observer that keeps the loop's peak sensitivity low.

A Riccati equation at the middle of the box is quick, and tells where to begin. From there the
scheduled gains are judged across the box.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from lpvjax.control import trials
from lpvjax.control.cells import Terms
from lpvjax.control.law import Law
from lpvjax.control.lmi import Gain, frozen_gain, scheduled_gain
from lpvjax.control.synthesis import (
    Gains,
    Noise,
    Problem,
    disturbances,
    estimation,
    law_of,
    regulation,
)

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


def tuned(problem: Problem, input_weight: float | None, rate: float) -> Design | None:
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


def _for_weight(problem: Problem, weight: float, rate: float) -> Design | None:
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


def _at_the_middle(problem: Problem, K: Terms, largest: Noise, rate: float) -> Iterator[_Guess]:
    """Until the aim is met."""
    middle = problem.box.mean(axis=0)[None, None]
    plant = trials.linear_plant(problem.model, middle)
    constant_term = np.eye(len(K))[0, :, None, None]
    for noise in _ever_gentler(largest, _HALVINGS):
        try:
            L = constant_term * frozen_gain(estimation(problem, noise, rate), problem.centre)
            law = trials.linear_law(law_of(problem, K, noise.EF, L), middle)
            rejection = trials.rejection(plant, law, problem.sizes.u, problem.sizes.y)
            peak = rejection.peak
        except np.linalg.LinAlgError:  # the outputs do not show this disturbance
            return
        yield _Guess(noise, peak, rejection.load_error)
        if peak < _AIM:
            return


def _across_the_box(
    problem: Problem, feedback: Gain, first: Noise, rate: float
) -> Iterator[Design]:
    """Until the aim is met, or a gentler observer no longer helps."""
    paths = trials.paths_in(problem.box)
    plant = trials.linear_plant(problem.model, paths)
    last_peak = math.inf
    for noise in _ever_gentler(first, _RETRIES):
        observer = scheduled_gain(estimation(problem, noise, rate), problem.pairs, problem.centre)
        if observer is None:
            return
        law = law_of(problem, feedback.K, noise.EF, observer.K)
        linear = trials.linear_law(law, paths)
        # The law's own code must be seen to keep the rate, despite rounding.
        if not trials.growth(plant, linear) <= rate:
            return
        rejection = trials.rejection(plant, linear, problem.sizes.u, problem.sizes.y)
        peak = rejection.peak
        yield Design(Gains(feedback, noise, observer), law, peak, rejection.load_error)
        if not _AIM <= peak < last_peak:
            return
        last_peak = peak
