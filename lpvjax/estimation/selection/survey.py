"""The best one-step predictor of a recording, from which every later choice sets out."""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from lpvjax import progress
from lpvjax.errors import DataError, FitError
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.candidates import Candidate, lowest, most_probable
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.orders import LOW_ORDERS, MOST_STATES, OrderEvidence, choose_order
from lpvjax.estimation.selection.predictors import race, with_detours
from lpvjax.estimation.selection.starts import Starts
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import has_entries, without_entries
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.records.folds import Holdout
from lpvjax.records.recording import Recording


class Predictors(NamedTuple):
    field: list[Candidate]  # at the most likely order
    orders: OrderEvidence | None = None


class Survey:
    """Its fits are of a portion of the recording, and are made when they are first needed.

    The `earlier` predictors are those of nearly the same samples, and may spare it a search.
    """

    def __init__(
        self, recording: Recording, options: Options, earlier: Predictors | None = None
    ) -> None:
        if options.nx is None and has_entries(options.structure):
            raise DataError("Fixed entries set the sizes of the matrices: give nx as well.")
        Problem(
            recording, options.nx or 1, options.structure, options.focus or "prediction"
        ).check()
        if options.window and not recording.nu:
            raise DataError("Without an input there is nothing to simulate: leave window out.")
        self.recording = recording
        self.options = options
        self.earlier = earlier
        is_unrefined = options.start is Start.UNREFINED  # whose order is too high for a descent
        self.has_sole_start = options.start is not None and not is_unrefined
        self.nx = None if is_unrefined else options.nx
        self.most = self.nx or options.max_nx or MOST_STATES
        self.must_predict = options.focus == "prediction" or not recording.nu
        self.problem = Problem(
            recording.portion(),
            self.nx or 1,
            without_entries(options.structure),
            ridge=WEAK_RIDGE if options.ridge is None else options.ridge,
            pull=(options.pull or 0.0) if self.must_predict else 0.0,
            shared_order=max(self.nx or min(self.most, LOW_ORDERS), 2),
        )

    @cached_property
    def source(self) -> Starts:
        return Starts(self.problem.recording, self.options.nx or self.most)

    @cached_property
    def holdout(self) -> Holdout:
        return Holdout(self.problem.recording)

    @cached_property
    def best(self) -> Candidate:
        best = most_probable(self.predictors.field)
        progress.stage("checking the records", 1)
        if not np.isfinite(best.fit.nll):
            raise FitError(
                "No start led to a stable prediction. Try another nx, start or structure."
            )
        return best

    @cached_property
    def predictors(self) -> Predictors:
        progress.stage("a first model")
        problem, source, start = self.problem, self.source, self.options.start
        if self.own is not None:
            return Predictors(race(self.own[0], {Start.OWN: self.own[1]}))
        sole = start if isinstance(start, Start) and self.has_sole_start else None
        if sole is None and (confirmed := self._confirmed()):
            return confirmed
        found = Predictors([])
        if self.nx is None:
            fits, orders = choose_order(problem, source, self.most, persist=self.must_predict)
            found = Predictors([fits[orders.best]], orders)
            problem = problem.but(nx=orders.best)
            # If the blended loss will decide, a better predictor is not worth a search.
            if sole is None and (fits[orders.best].is_white or not self.must_predict):
                return found
        models = source.models(problem, [sole] if sole else source.usual)
        if not models:
            raise FitError(f"That start cannot give nx = {problem.nx} here. Leave start out.")
        if sole:
            return found._replace(field=race(problem, models))
        rounds = self.options.budget.detours
        more = with_detours(problem, source, models, rounds, persist=self.must_predict)
        return found._replace(field=found.field + more)

    def _confirmed(self) -> Predictors | None:
        """The earlier best and the usual starts at its order, if they leave errors like its own."""
        if self.earlier is None:
            return None
        before = lowest(self.earlier.field)
        problem = self.problem.but(nx=before.nx)
        models = self.source.models(problem, self.source.usual)
        field = race(problem, {Start.PREDICTOR: before.fit.unscaled[0]} | models, steps=12)
        now = lowest(field)
        is_alike = now.is_white == before.is_white and now.has_heavy_tails == before.has_heavy_tails
        return self.earlier._replace(field=field) if is_alike else None

    @cached_property
    def own(self) -> tuple[Problem, Matrices] | None:
        """The user's start, and the problem in its state basis."""
        model, structure = self.options.start, self.options.structure
        if not isinstance(model, LPVSS):
            return None
        m = jax.device_get(matrices(model))
        problem = coordinates.sized(self.problem.but(structure=structure), m)
        if has_entries(structure):
            return problem, m
        size = problem.frame.x.size  # the basis is free, so scale the states in it
        m = coordinates.transformed(m, size, np.diag(1 / size), np.diag(size))[0]
        return problem.but(state_size=None), m
