"""The best one-step predictors of a recording, from which every later choice sets out."""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from lpvjax import progress
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.candidates import Candidate, preferred
from lpvjax.estimation.selection.options import Options
from lpvjax.estimation.selection.orders import OrderEvidence, choose_order
from lpvjax.estimation.selection.routes import OWN
from lpvjax.estimation.selection.search import START_NAMES, Starts, race, search
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.threads import concurrently

# If setting samples aside changes the best error by less than this share, they did not mislead.
_SAME_ERROR = 0.02


class Predictors(NamedTuple):
    field: list[Candidate]  # at the most likely order
    by_order: dict[int, Candidate]
    orders: OrderEvidence | None


class Survey:
    """Its fits are of a portion of the recording, and are made when they are first needed."""

    def __init__(self, recording: Recording, options: Options) -> None:
        if options.nx is None and has_entries(options.structure):
            raise DataError("Fixed entries set the sizes of the matrices: give nx as well.")
        nx, focus = options.nx or 1, options.focus
        Problem(recording, nx, options.structure, focus or "prediction").check()
        if options.window and not recording.nu:
            raise DataError("Without an input there is nothing to simulate: leave window out.")
        self.recording, self.options = recording, options
        self.problem = Problem(
            recording.portion(),
            nx,
            without_entries(options.structure),
            ridge=WEAK_RIDGE if options.ridge is None else options.ridge,
            # A pull on free runs is a stage of a route; on one-step errors it is there throughout.
            pull=(options.pull or 0.0) if focus == "prediction" or not recording.nu else 0.0,
            # Nearly every search gets to the third order, and so compiles the fourth anyway.
            shared_order=4 if options.nx is None and options.max_nx > 2 else 0,
        )

    def take_over(self, earlier: "Survey") -> None:
        """Skip the search, if the fits to the same records with other samples aside still hold."""
        recording = self.problem.recording

        def adjusted(candidate: Candidate) -> Candidate:
            old = candidate.fit
            if not np.isfinite(old.nll):
                return candidate
            fit = fit_from(old.problem.but(recording=recording), *old.unscaled, steps=10, near=True)
            return Candidate(candidate.start, fit.with_end(steps=old.end.steps + fit.end.steps))

        if recording.lengths != earlier.problem.recording.lengths:
            return
        before, best = earlier.best, adjusted(earlier.best)
        change = abs(best.fit.log_error - before.fit.log_error)
        if change < _SAME_ERROR and best.is_white == before.is_white:
            field, by_order, orders = earlier.predictors
            others = [c for c in dict.fromkeys([*field, *by_order.values()]) if c is not before]
            found = concurrently(partial(adjusted, c) for c in others)
            new = {before: best, **dict(zip(others, found, strict=True))}
            by_order = {nx: new[candidate] for nx, candidate in by_order.items()}
            self.predictors = Predictors([new[c] for c in field], by_order, orders)

    @cached_property
    def source(self) -> Starts:
        return Starts(self.problem.recording, self.options.nx or self.options.max_nx)

    @cached_property
    def best(self) -> Candidate:
        best = preferred(self.predictors.field)
        if not np.isfinite(best.fit.nll):
            raise FitError(
                "No start led to a stable prediction. Try another nx, start or structure."
            )
        return best

    @cached_property
    def predictors(self) -> Predictors:
        progress.stage("starts", 0)
        problem, source, options = self.problem, self.source, self.options
        if isinstance(options.start, LPVSS):
            m = jax.device_get(matrices(options.start))
            problem = coordinates.sized(problem.but(structure=options.structure), m)
            if not has_entries(options.structure):  # the basis is free, so scale the states in it
                size = problem.frame.x.size
                m = coordinates.transformed(m, size, np.diag(1 / size), np.diag(size))[0]
                problem = problem.but(state_size=None)
            return Predictors(race(problem, {OWN: m}), {}, None)

        field, by_order, orders = list[Candidate](), dict[int, Candidate](), None
        name = START_NAMES.get(str(options.start))
        if options.nx is None:
            by_order, orders = choose_order(problem, source, options)
            field = [by_order[orders.best]]
            problem = field[0].fit.problem
            # Where held-out samples will decide, a better predictor is not worth a search.
            is_final = options.focus == "prediction" or not problem.recording.nu
            if name is None and (field[0].is_white or not is_final):
                return Predictors(field, by_order, orders)
        models = source.models(problem, source.subspace_names if name is None else [name])
        if not models:
            raise FitError(f"That start cannot give nx = {problem.nx} here. Leave start out.")
        if name is not None:
            return Predictors(race(problem, models), {}, orders)
        field += search(problem, source, models, options.budget.detours)
        return Predictors(field, by_order, orders)
