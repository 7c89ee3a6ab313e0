"""From the fit that was chosen to the one that is delivered."""

import numpy as np

from lpvjax.errors import FitError
from lpvjax.estimation.selection.candidates import Candidate
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit, started, unfitted
from lpvjax.estimation.state_space.structure import has_entries
from lpvjax.records.recording import Recording


def on_everything(best: Candidate, recording: Recording, options: Options) -> Fit:
    """From the portion that was searched, and the structure that was, to the user's."""
    fit, problem = best.fit, best.fit.problem
    if problem.recording.lengths != recording.lengths:
        # Under the blended loss, the priors keep their weight against the data.
        growth = len(recording) / len(problem.recording)
        whole = problem.but(
            recording=recording,
            ridge=problem.ridge * (growth if problem.ridge_grows else 1.0),
            barrier=problem.barrier * growth,
        )
        m = fit.unscaled[0] if problem.barrier else coordinates.balanced(fit)[0]
        if best.start == Start.UNREFINED:
            fit = unfitted(whole, whole.point(m))
        elif options.window:
            fit = fit_from(whole, m, steps=0).continued_in_windows(40, options.window)
        else:
            fit = fit_from(whole, *whole.unscaled(started(whole, m)), near=True)
    elif problem.is_rough and best.start != Start.UNREFINED:
        fit = fit.continued(options.budget.last_steps)
    if has_entries(options.structure) and not has_entries(problem.structure):
        problem = fit.problem.but(structure=options.structure, barrier=0.0, pull=0.0)
        m, x0 = coordinates.matching_entries(problem, *coordinates.balanced(fit))
        fit = fit_from(coordinates.sized(problem, m, x0), m, x0, steps=100)
    if not np.isfinite(fit.nll):
        raise FitError("No stable model has this structure. Hold less, or give a start.")
    return fit
