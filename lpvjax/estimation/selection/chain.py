"""The design of `identify`, from the records to one fit and the reasons for it.

1. Race the starts for the best one-step predictor, at each order if that is open.
2. If its errors are white, the plant seems to be in the model class, and the likelihood decides the
   rest (`evidence`). So it does where a free run says nothing: without an input, or if unstable.
3. If not, the likelihood cannot be trusted, and held-out samples decide (`portfolio`).
"""

import jax
import numpy as np

from lpvjax import progress
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.candidates import Candidate, preferred
from lpvjax.estimation.selection.chosen import Selection
from lpvjax.estimation.selection.evidence import by_evidence, is_overfitted
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.orders import OrderEvidence, choose_order
from lpvjax.estimation.selection.portfolio import by_holdout
from lpvjax.estimation.selection.routes import FROM_LTI, OWN, UNBOUND
from lpvjax.estimation.selection.search import START_NAMES, Starts, race, search
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.models.lpvss import LPVSS, matrices

STAGES = 3


# Unmodelled effects can make a slow pole unstable, but only an unstable plant grows by e⁵⁰.
# Unless its errors are white, no stable model may reach this fit in percent either.
_UNSTABLE_PLANT, _NO_STABLE_FIT = 50.0, 40.0
_UNSTABLE = "the plant is unstable"


def select(recording: Recording, options: Options) -> Selection:
    if options.nx is None and has_entries(options.structure):
        raise DataError("Fixed entries set the sizes of the matrices: give nx as well.")
    Problem(recording, options.nx or 1, options.structure, options.focus or "prediction").check()
    ridge = WEAK_RIDGE if options.ridge is None else options.ridge
    structure = without_entries(options.structure)
    if options.window and not recording.nu:
        raise DataError("Without an input there is nothing to simulate: leave window out.")
    # A pull on free runs is one stage of a route; on one-step errors it is there from the start.
    pull = options.pull if options.focus == "prediction" or not recording.nu else None
    problem = Problem(
        recording.portion(), options.nx or 1, structure, ridge=ridge, pull=pull or 0.0
    )
    source = Starts(problem.recording, options.nx or options.max_nx)

    progress.stage("starts", 0)
    if options.start in FROM_LTI:
        return by_holdout(recording, problem, source, {}, options)
    field, predictors, orders = _predictors(problem, source, options)
    best = preferred(field)
    if not np.isfinite(best.fit.nll):
        raise FitError("No start led to a stable prediction. Try another nx, start or structure.")

    progress.stage("choice", 1)
    why, asked = _reason_to_predict(best, options), options.window or (options.pull and not pull)
    chosen = None
    if why and not asked and options.start != UNBOUND:
        chosen = by_evidence(recording, field, source, orders, why, options)
        if not is_overfitted(chosen, options):
            return chosen
    predictors[best.fit.problem.nx] = best
    other = by_holdout(recording, best.fit.problem, source, predictors, options)
    if chosen is not None:
        return max(chosen, other, key=lambda selection: np.mean(selection.expected().fit))
    is_free = not (asked or options.stable or options.focus)
    if is_free and _is_unstable(best) and np.mean(other.expected().fit) < _NO_STABLE_FIT:
        return by_evidence(recording, field, source, orders, _UNSTABLE, options)
    return other


def _is_unstable(best: Candidate) -> bool:
    return best.fit.free_run.growth > _UNSTABLE_PLANT


def _predictors(
    problem: Problem, source: Starts, options: Options
) -> tuple[list[Candidate], dict[int, Candidate], OrderEvidence | None]:
    """The one-step fits at the most likely order, and the best at each order that was tried."""
    if isinstance(options.start, LPVSS):
        m = jax.device_get(matrices(options.start))
        problem = coordinates.sized(problem.but(structure=options.structure), m)
        if not has_entries(options.structure):  # the basis is free, so scale the states for good
            size = problem.frame.x.size
            m = coordinates.transformed(m, size, np.diag(1 / size), np.diag(size))[0]
            problem = problem.but(state_size=None)
        return race(problem, {OWN: m}), {}, None

    field, predictors, orders = list[Candidate](), dict[int, Candidate](), None
    name = START_NAMES.get(str(options.start))
    if options.nx is None:
        predictors, orders = choose_order(problem, source, options)
        field = [predictors[orders.best]]
        problem = field[0].fit.problem
        if name is None and (field[0].is_white or _reason_to_predict(field[0], options) is None):
            return field, predictors, orders
    models = source.models(problem, source.names if name is None else [name])
    if not models:
        raise FitError(f"That start cannot give nx = {problem.nx} here. Leave start out.")
    if name is None:
        return field + search(problem, source, models, options.budget.detours), predictors, orders
    return race(problem, models), {}, orders


def _reason_to_predict(best: Candidate, options: Options) -> str | None:
    """Why the likelihood of the one-step errors may decide, if it may."""
    if not best.fit.problem.recording.nu:
        return "there is no input to simulate from"
    if best.is_white:
        return (
            _UNSTABLE
            if _is_unstable(best)
            else "it leaves only noise, and is then the more accurate"
        )
    if options.focus == "prediction":
        return "given"
    return None
