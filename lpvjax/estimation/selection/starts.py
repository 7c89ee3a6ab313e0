"""The models from which fits set out."""

import functools
from collections.abc import Callable

import numpy as np

from lpvjax.estimation.selection.max_start import max_start
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.subspace import Subspace, subspace
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.linear import Matrices
from lpvjax.numerics.levenberg import Point
from lpvjax.records.recording import Recording
from lpvjax.threads import concurrently


class Starts:
    """The starting models of one recording, in the user's units, for any order."""

    def __init__(self, recording: Recording, most_states: int) -> None:
        self.recording = recording
        self.chunks = recording.interpolated()
        self.states = most_states
        self.usual = [Start.LTI, Start.LPV] if recording.terms > 1 else [Start.LTI]
        self._subspaces: dict[Start, Subspace] = {}

    def subspace(self, start: Start) -> Subspace:
        if start not in self._subspaces:
            kind = {"scheduled": start == Start.LPV, "long": start == Start.LONG}
            self._subspaces[start] = subspace(self.chunks, self.states, **kind)
        return self._subspaces[start]

    def get(self, start: Start, nx: int) -> Matrices | None:
        problem = Problem(self.recording, nx, {})
        if start == Start.MAX:
            scaled = max_start(self.chunks, nx)
        else:
            scaled = self.subspace(start).start(problem.zeros)
        if scaled is None or not all(np.isfinite(M).all() for M in scaled):
            return None
        return problem.frame.unscaled(scaled)

    def models(self, problem: Problem, starts: list[Start]) -> dict[Start, Matrices]:
        """Those of the starts that exist. The problem's programs are compiled meanwhile."""
        nothing = Point(np.full(len(problem.free), np.nan), problem.point(problem.zeros).x0)
        compilations: list[Callable] = [
            functools.partial(fitted, problem, nothing, 0),
            functools.partial(problem.run, nothing),
        ]
        jobs = [functools.partial(self.get, start, problem.nx) for start in starts]
        calls: list[Callable] = [*compilations, *jobs]
        _, _, *models = concurrently(calls)
        return {start: m for start, m in zip(starts, models, strict=True) if m is not None}


def redrawn(fit: Fit, seed: int) -> Matrices:
    """The mean A of a fit, with B and C drawn anew; every other time with a constant C.

    Slow p shows only the products of a mode's gains in B and in C. A descent cannot hand a factor
    that changes sign from the one to the other.
    """
    rng = np.random.default_rng(seed)
    frame, zeros = fit.problem.frame, fit.problem.zeros
    m = frame.scaled(coordinates.balanced(fit)[0])
    driven = "B" if m.B.size else "K"
    drive = getattr(m, driven)
    gains = {
        driven: rng.normal(size=drive.shape) * np.sqrt(np.mean(drive[0] ** 2)) / 2,
        "C": rng.normal(size=m.C.shape) / 10,
    }
    gains["C"][1:] *= 1 - seed % 2
    return frame.unscaled(zeros._replace(A=np.concat([m.A[:1], zeros.A[1:]]), **gains))
