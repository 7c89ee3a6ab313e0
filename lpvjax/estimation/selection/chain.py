"""The chain of choices behind `identify`, each made from the training data and written down."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from lpvjax import progress
from lpvjax.annotations import Focus
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection import focus, pruning
from lpvjax.estimation.selection.candidates import Candidate, lowest, preferred
from lpvjax.estimation.selection.orders import OrderEvidence, choose_order
from lpvjax.estimation.selection.result import Attempt, Choice
from lpvjax.estimation.selection.search import START_NAMES, Starts, race, search
from lpvjax.estimation.selection.shrinkage import shrunk, steadied
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.offsets import choose_offsets
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import Structure, has_entries, without_entries
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, matrices

GIVEN = "given"

# The fits for the prediction loss, and the way to the starting models by name.
Field = tuple[list[Candidate], Callable[[], dict[str, Matrices]]]


class Selection:
    """One run of the chain. Afterwards it holds the choices, and the fits that were tried."""

    STAGES = 5

    def __init__(self, recording: Recording, structure: Structure, ridge: float | None) -> None:
        self.recording, self.structure, self.ridge = recording, structure, ridge
        self.choices: dict[str, Choice] = {}
        self.attempts: list[Attempt] = []
        self.orders: OrderEvidence | None = None

    def run(
        self, nx: int | None, max_nx: int, loss: Focus | None, start: LPVSS | str | None
    ) -> Fit:
        if nx is None and has_entries(self.structure):
            raise DataError("Fixed entries set the sizes of the matrices: give nx as well.")
        Problem(self.recording, nx or 1, self.structure, loss or "prediction").check()
        ridge = WEAK_RIDGE if self.ridge is None else self.ridge
        problem = Problem(
            self.recording.portion(), nx or 1, without_entries(self.structure), ridge=ridge
        )
        self.choices["nx"] = Choice(nx, GIVEN)

        progress.stage("starts", 0)
        if isinstance(start, LPVSS):
            field = self._from_own_start(problem, start)
        else:
            field = self._from_our_starts(problem, None if nx else max_nx, start)
        progress.stage("loss", 1)
        best = self._choose_focus(*field, loss)
        if start is not None:
            self.choices["start"] = Choice(best.start, GIVEN)

        progress.stage("offsets", 2)
        fit = self._on_everything(best.fit)
        inflation = fit.inflation
        fit = self._choose_offsets(fit)
        progress.stage("structure", 3)
        fit = self._choose_structure(fit, inflation)
        progress.stage("ridge", 4)
        return self._choose_ridge(fit, inflation)

    def _from_our_starts(self, problem: Problem, max_nx: int | None, start: str | None) -> Field:
        """With `max_nx`, the order is chosen first."""
        source, field = Starts(problem.recording, max_nx or problem.nx), []
        if max_nx:
            found, self.orders = choose_order(problem, source, max_nx)
            problem, highest = found.fit.problem, self.orders.nx[-1]
            why = f"the best of 1 to {highest} by the Hannan-Quinn criterion"
            self.choices["nx"] = Choice(
                problem.nx, why + "; more may do better" * (problem.nx == highest)
            )
            if start is None and found.is_white:
                return [found], lambda: source.models(problem, source.subspace_names)
            field = [found]
        models = source.models(problem, source.names if start is None else [START_NAMES[start]])
        if not models:
            raise FitError(f"That start cannot give nx = {problem.nx} here. Leave start out.")
        field = race(problem, models) if start else field + search(problem, source, models)
        return field, lambda: models

    def _from_own_start(self, problem: Problem, start: LPVSS) -> Field:
        m = jax.device_get(matrices(start))
        problem = coordinates.sized(problem.but(structure=self.structure), m)
        if not has_entries(self.structure):  # the basis is then free, so scale the states for good
            size = problem.frame.x.size
            m = coordinates.transformed(m, size, np.diag(1 / size), np.diag(size))[0]
            problem = problem.but(state_size=None)
        models = {"your model": m}
        return race(problem, models), lambda: models

    def _choose_focus(
        self, field: list[Candidate], models: Callable[[], dict[str, Matrices]], loss: Focus | None
    ) -> Candidate:
        best = self._winner(field)
        why = GIVEN if loss else focus.reason_to_predict(best)
        if loss == "simulation" or why is None:
            simulations = focus.simulation_fits(field, models(), self.ridge)
            simulation = self._winner(simulations)
            best, why = (simulation, GIVEN) if loss else focus.choose(best, simulation)
            field = simulations if best is simulation else field
        self.choices["focus"] = Choice(best.fit.problem.focus, why)
        why = "the best fit" if best is lowest(field) else "likelier or steadier than the best"
        self.choices["start"] = Choice(best.start, why)
        return best

    def _winner(self, field: Sequence[Candidate]) -> Candidate:
        best = lowest(field)
        if not np.isfinite(best.fit.nll):
            loss = best.fit.problem.focus
            raise FitError(f"No start led to a stable {loss}. Try another nx, start or structure.")
        for c in field:
            error = c.error_ratio(best) if np.isfinite(c.fit.nll) else np.inf
            self.attempts.append(Attempt(c.start, c.fit.problem.focus, int(c.fit.end.steps), error))
        return preferred(field)

    def _on_everything(self, fit: Fit) -> Fit:
        """From the portion that was searched, and the structure that was, to the user's."""
        if fit.problem.recording is not self.recording:
            whole = fit.problem.but(recording=self.recording)
            fit = fit_from(whole, coordinates.balanced(fit)[0], near=True)
        if has_entries(self.structure) and not has_entries(fit.problem.structure):
            problem = fit.problem.but(structure=self.structure)
            m, x0 = coordinates.matching_entries(problem, *coordinates.balanced(fit))
            fit = fit_from(coordinates.sized(problem, m, x0), m, x0, steps=100)
        if not np.isfinite(fit.nll):
            raise FitError("No stable model has this structure. Hold less, or give a start.")
        return fit

    def _choose_offsets(self, fit: Fit) -> Fit:
        if self.structure.keys() & {"b", "d"}:
            some = any(np.any(offset != 0) for offset in (fit.problem.held.b, fit.problem.held.d))
            level, why = "all" if fit.problem.shifts else "some" if some else "none", GIVEN
        else:
            fit, level = choose_offsets(fit)
            why = "by BIC, among none, a constant on the output, and all"
        self.choices["offsets"] = Choice(level, why)
        return fit

    def _choose_structure(self, fit: Fit, inflation: float) -> Fit:
        fit, evidence = pruning.choose_structure(coordinates.rebalanced(fit), inflation)
        unruled = "varying" if self.recording.terms > 1 else "constant"
        rules = {name: fit.problem.structure.get(name, unruled) for name in "ABCDK"}
        rules = {name: r if isinstance(r, str) else "fixed entries" for name, r in rules.items()}
        tests = [f"{name} {found:.0f} / {needed:.0f}" for name, (found, needed) in evidence.items()]
        why = f"by AIC (evidence / needed: {', '.join(tests)})" if tests else GIVEN
        self.choices["structure"] = Choice(rules, why)
        return fit

    def _choose_ridge(self, fit: Fit, inflation: float) -> Fit:
        if self.ridge is not None or has_entries(self.structure):
            why = "kept weak, since fixed entries set the state basis"
            self.choices["ridge"] = Choice(fit.problem.ridge, why if self.ridge is None else GIVEN)
            return fit.continued(40)
        fit, effective = shrunk(fit, inflation)
        why = f"by marginal likelihood; {effective:.0f} parameters stay effective"
        if steady := steadied(fit, inflation):
            fit, why = steady, f"{why}; raised on A to keep the frozen poles stable"
        self.choices["ridge"] = Choice("a weight for each term", why)
        return fit
