"""The inputs' dead times: a regression proposes them, and fits decide."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from lpvjax import progress
from lpvjax.data.dead_time import dead_times
from lpvjax.records.experiment import Experiment
from lpvjax.records.trials import Fitted, Fitter, Trial
from lpvjax.spelling import option

Lags = tuple[int, ...]
T = TypeVar("T")

# A trial is clearly better if it takes this share off the error of the free run.
CLEAR_GAIN = 0.1

# Two fits with other delays see a sample more or less, which alone moves them by so many nats.
_CHANCE = 4.0

_MOST_MOVES = 12


def with_dead_time_named(trial: Trial[Fitted]) -> Trial[Fitted]:
    """With a warning if longer delays are clearly better."""
    found = clear_dead_time(trial)
    if found is None:
        return trial
    delays, gain = found
    warned = warned_of_delays(delays, trial.experiment, f"{100 * gain:.0f} % off the error")
    return trial.noting(warned)


def clear_dead_time(trial: Trial[Fitted]) -> tuple[Lags, float] | None:
    """Longer delays that are clearly better, and the share that they take off the error."""
    experiment = trial.experiment
    own = experiment.delays.input_delay
    delays = tuple(map(max, dead_times(experiment.records), own)) if trial.leaves_a_pattern else own
    if delays == own:
        return None
    # What more steps alone still gain is also how far two such fits may differ by chance.
    gain = _with(delays, trial).gain_over(trial.again)
    return (delays, gain) if gain > CLEAR_GAIN + abs(trial.again.gain_over(trial)) else None


def with_best_delays(experiment: Experiment, fitter: Fitter[Fitted]) -> Trial[Fitted]:
    """Those that the regression proposes, or better ones near them."""
    delays = dead_times(experiment.records)
    values = int(np.isfinite(experiment.y).sum())

    def gain(trial: Trial, other: Trial) -> float:
        return -values * np.log1p(-min(trial.gain_over(other.again), 1 - 1e-12))

    return tuned(delays, fitter.tried(experiment.delayed(delays)), _with, gain)[1]


def tuned(
    delays: Lags, fit: T, refitted: Callable[[Lags, T], T], gain: Callable[[T, T], float]
) -> tuple[Lags, T]:
    """Move to the best neighbouring delays while that pays. `gain` is in nats."""
    # With feedthrough, every input acts a sample sooner than the regression takes it to.
    moves = np.r_[np.eye(len(delays)), -np.eye(len(delays)), np.ones((1, len(delays)))].astype(int)
    tried = {delays}
    for _ in range(_MOST_MOVES * bool(delays)):
        neighbours = {tuple(lags.tolist()) for lags in delays + moves if lags.min() >= 0} - tried
        tried |= neighbours
        progress.stage(f"dead times near {delays} samples")
        fits = {lags: refitted(lags, fit) for lags in sorted(neighbours)}
        gains = {lags: gain(other, fit) for lags, other in fits.items()}
        if not max(gains.values(), default=0.0) >= _CHANCE:
            break
        delays = max(gains, key=gains.__getitem__)
        fit = fits[delays]
    return delays, fit


def warned_of_delays(delays: Lags, experiment: Experiment, gain: str) -> Experiment:
    return experiment.warned(
        f"{lagging(experiment.logged[0].u_names, delays)}, which biases the time constants. Pass "
        f"{option('delay', delays[0] if len(delays) == 1 else delays)}, or "
        f"{option('delay', 'auto')}: in a trial it took {gain}."
    )


def lagging(names: Sequence[str], delays: Sequence[int]) -> str:
    late = (f"{name} by about {delay}" for name, delay in zip(names, delays, strict=True) if delay)
    return f"The output lags {' and '.join(late)} samples of dead time"


def _with(delays: Lags, trial: Trial[Fitted]) -> Trial[Fitted]:
    return trial.on(trial.experiment.delayed(delays))
