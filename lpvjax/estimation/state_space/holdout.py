"""A state-space fit again, each time without a third of the data."""

from collections.abc import Sequence

import numpy as np

from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Descent, Fit, fit_all
from lpvjax.estimation.state_space.noise import plants
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import NEAR_DAMPING
from lpvjax.records.experiment import Experiment
from lpvjax.records.folds import FOLDS, Holdout


def refitted(holdout: Holdout, fit: Fit) -> list[Fit]:
    """Each fold goes on from the fit to all the data. That suits a minimum beyond doubt."""
    if fit.problem.recording is not holdout.recording:
        fit = fit_from(fit.problem.but(recording=holdout.recording), fit.unscaled[0], near=True)
    descent = Descent(fit.problem, fit.point, 10, damping=NEAR_DAMPING, prior=fit.prior)
    if fit.diverges:  # no predictor can then cross a stretch without y
        return fit_all([descent._replace(counts=holdout.fold[:, None] != k) for k in range(FOLDS)])
    problems = [fit.problem.but(recording=fold) for fold in holdout.folds]
    return fit_all([descent._replace(problem=problem) for problem in problems])


def runs_of(holdout: Holdout, folds: Sequence[Fit], kind: str) -> list[np.ndarray]:
    """The errors of each fold's fit on all the data."""
    runs = []
    for fit in folds:
        problem = fit.problem.but(recording=holdout.recording)
        point = problem.without_gain(fit.point) if kind == "simulation" else fit.point
        runs.append(problem.run(point).errors)
    return runs


def fold_models(fit: Fit, experiment: Experiment) -> list[LPVSS]:
    return plants(refitted(Holdout(fit.problem.recording.portion()), fit), experiment)
