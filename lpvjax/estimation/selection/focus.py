"""The choice between the prediction and the simulation loss."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from lpvjax.analysis.correlation import correlation_time
from lpvjax.estimation.selection.candidates import Candidate, preferred
from lpvjax.estimation.selection.search import finished, run_all
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import with_initial_states
from lpvjax.models.linear import Matrices

# Simulation takes over only if it lowers the free-run error by more than this.
_LEAST_GAIN = 0.02

# A misfit can make a slow pole slightly unstable, but only an unstable plant grows by e⁵⁰.
_UNSTABLE_PLANT = 50.0


def free_run(candidate: Candidate) -> Candidate:
    """The same model judged by its simulation, from the initial states that suit that best."""
    problem = candidate.fit.problem.but(focus="simulation")
    point = problem.without_gain(candidate.fit.point)
    return Candidate(candidate.start, with_initial_states(problem, point))


def reason_to_predict(best: Candidate) -> str | None:
    """Why the simulation loss need not be tried, if there is a reason."""
    if not best.fit.problem.recording.nu:
        return "there is no input to simulate from"
    if best.growth > _UNSTABLE_PLANT:
        return "the plant is unstable"
    return "it leaves only noise, and is then the more accurate" if best.is_white else None


def simulation_fits(
    field: Sequence[Candidate], models: Mapping[str, Matrices], ridge: float | None
) -> list[Candidate]:
    """Fits for the simulation loss, from the starts and from the distinct prediction fits.

    Free-run errors are far from independent, so the default ridge is their correlation time.
    """
    best = preferred(field)
    if ridge is None:
        ridge = 100.0 if best.diverges else correlation_time(free_run(best).fit.run.errors)
    problem = best.fit.problem.but(focus="simulation", ridge=ridge)
    distinct = [best]
    for candidate in sorted(field, key=lambda c: c.fit.nll):
        is_new = all(abs(candidate.error_ratio(other) - 1) > 1e-3 for other in distinct)
        if is_new and np.isfinite(candidate.fit.nll):
            distinct.append(candidate)
    routes = {
        f"{c.start}, via prediction": functools.partial(
            fit_from, problem, *coordinates.balanced(c.fit)
        )
        for c in distinct[:3]
    }
    routes |= {name: functools.partial(fit_from, problem, m) for name, m in models.items()}
    fits = run_all(routes)
    leader = preferred(fits)
    return [finished(candidate) if candidate is leader else candidate for candidate in fits]


def choose(prediction: Candidate, simulation: Candidate) -> tuple[Candidate, str]:
    """The winner and the reason, when the prediction errors are more than noise."""
    gain = 1 - simulation.error_ratio(free_run(prediction))
    chance = simulation.fit.problem.parameters / simulation.fit.problem.values
    if gain > _LEAST_GAIN + chance:
        why = f"the errors are more than noise, and it cuts the free-run error by {gain:.0%}"
        return simulation, why
    return prediction, "the simulation loss would not lower the free-run error enough to matter"
