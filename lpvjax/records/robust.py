"""A fit of any kind without the samples that show a sensor's fault."""

import numpy as np

from lpvjax.data import faults
from lpvjax.data.record import end_to_end
from lpvjax.records.experiment import Experiment
from lpvjax.records.trials import Fitted, Trial

_ROUNDS = 5  # of setting samples aside and fitting the rest

# With less than this share of an output left, there is too little to judge the rest by.
_LEAST_LEFT = 0.1


def without_faults(trial: Trial[Fitted], *, eager: bool = False) -> Trial[Fitted]:
    """Set samples aside and fit the rest, by turns, until the same ones are found again."""
    given, first = trial.experiment, trial.outputs
    y = np.asarray(end_to_end(given.logged, "y"))
    suspects = found = [*given.suspects, *faults.plateaus(given.y, end_to_end(given.logged, "u"))]
    for turn in range(_ROUNDS):
        other = given.but(suspects=found)
        left = np.isfinite(other.y)
        if (left == np.isfinite(trial.experiment.y)).all():
            if turn:
                break
        elif (left.sum(axis=0) > _LEAST_LEFT * np.isfinite(y).sum(axis=0)).all():
            trial = trial.on(other)
        found = faults.confirmed(suspects, y, trial.outputs, first_y_hat=first, eager=eager)
        found = _without_guesses(found, trial.experiment)
    experiment, names = trial.experiment, given.logged[0].y_names
    listed, sentences = faults.reported(experiment.suspects, y, trial.outputs, names, given.origins)
    return trial.noting(experiment.warned(*sentences).but(set_aside=(*given.set_aside, *listed)))


def _without_guesses(found: list[faults.Suspect], fitted: Experiment) -> list[faults.Suspect]:
    """Where a whole stretch was left out the fit only guesses, and cannot show an outlier."""
    stretches = [suspect for suspect in fitted.suspects if suspect.cause != "outlier"]
    is_guess = faults.masked(stretches, fitted.y)
    kept = []
    for suspect in found:
        if suspect.cause == "outlier":
            samples = suspect.samples[~is_guess[suspect.samples, suspect.channel]]
            suspect = suspect._replace(samples=samples)
        kept += [suspect] * bool(len(suspect.samples))
    return kept
