"""An input-output model to fit to a recording, and its starts by linear regression."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lpvjax.core.annotations import Scalar
from lpvjax.core.errors import FitError
from lpvjax.data.scaling import Scale, basis_change, inverse
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, Objective, Prior, Rest
from lpvjax.estimation.pem.sensitivity import Trajectory
from lpvjax.estimation.pem.solver import outputs_along, run_along, solve
from lpvjax.estimation.state_space.noise import PRICE_OF_FORGETTING, TIME_CONSTANTS
from lpvjax.models.bases import with_constant
from lpvjax.models.input_output import LagPredictor, Lags, Weights
from lpvjax.models.words import kron
from lpvjax.numerics.levenberg import FIRST_DAMPING, Minimum, Point, Status
from lpvjax.records.recording import Recording, fill_gaps

# The past before a record is more than its outputs can show. This picks the smallest that serves.
_X0_WEIGHT = 1e-6

# Lags are a poor basis: with slow poles, a change of them swells this much more before it decays.
_SWELL = np.log(100)

# A descent ends when a step gains less than this in nats.
_TOLERANCE = 1e-3

# It also ends when it creeps: when so many steps gain less than this.
_ROUND = 20
_NOTHING = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class PolynomialProblem:
    """The columns of the weights that are `zero` or `constant` in p are named as in `Lags`."""

    recording: Recording
    lags: Lags
    zero: tuple[str, ...]
    constant: tuple[str, ...]

    def but(self, **changes: Any) -> "PolynomialProblem":
        return dataclasses.replace(self, **changes)

    def without(self, *names: str) -> "PolynomialProblem":
        return self.but(zero=self.zero + names)

    @cached_property
    def free(self) -> np.ndarray:
        varies = np.arange(self.recording.terms)[:, None, None] > 0
        held = self.lags.mask(*self.zero) | (varies & self.lags.mask(*self.constant))
        return ~held.repeat(self.lags.ny, axis=1)

    @property
    def scales(self) -> list[Scale]:
        """Of u, p and y."""
        return self.recording.units(self._centred)

    @property
    def _centred(self) -> str:
        """Only an offset can take up the means of u and y."""
        return "p" if "offset" in self.zero else "upy"

    @cached_property
    def state_scale(self) -> Scale:
        (u, _, y) = self.scales
        lags = self.lags
        noise = Scale(0 * y.centre, y.size)
        pairs = list(zip((y, u, noise, noise, y), lags[:5], strict=True))
        return Scale(*(np.concat([np.tile(scale[k], n) for scale, n in pairs]) for k in (0, 1)))

    @cached_property
    def objective(self) -> Objective:
        prior = Prior.ridge(_X0_WEIGHT, np.zeros(self.free.size))
        limit = GROWTH_LIMIT + (0.0 if self.lags.nc else _SWELL)
        chunks = self.recording.lay_out(self._centred)
        rest = Rest.of(self.recording, self._centred)
        return Objective(self.predictor(0.0 * self.free), chunks, prior, None, limit, rest)

    def predictor(self, G: Weights) -> LagPredictor:
        return LagPredictor(G, self.lags)

    def fitted(
        self, G: Weights, steps: int, x0: np.ndarray | None = None, damping: Scalar = FIRST_DAMPING
    ) -> "PolynomialFit":
        """From scaled weights, and from initial states in the user's units."""
        rest = np.zeros((len(self.recording.lengths), self.lags.nx))
        start = Point((G * self.free).ravel(), rest if x0 is None else self.state_scale.apply(x0))
        limits: dict[str, Any] = {"steps": steps, "tolerance": _TOLERANCE, "damping": damping}
        end = solve(self.objective, start, self.free.ravel(), **limits)
        return PolynomialFit(self, end)

    def unscaled(self, G: Weights) -> Weights:
        (u, p, y) = self.scales
        x = self.state_scale
        G = np.tensordot(basis_change(inverse(p)), G, axes=(0, 0))
        G = G * y.size[:, None] / np.r_[x.size, u.size, 1]
        G[..., -1] -= G[..., :-1] @ np.r_[x.centre, u.centre]
        G[0, :, -1] += y.centre
        return G


@dataclasses.dataclass(frozen=True, eq=False)
class PolynomialFit:
    problem: PolynomialProblem
    end: Minimum

    @property
    def G(self) -> Weights:
        return self.end.point.theta.reshape(self.problem.free.shape)

    @property
    def x0(self) -> np.ndarray:
        return inverse(self.problem.state_scale).apply(self.end.point.x0)

    def moved(self, problem: PolynomialProblem, steps: int) -> "PolynomialFit":
        """On from here, as a fit of this problem."""
        fit = self
        taken = 0
        while True:
            # With slow poles, a damped step gains less than rounding, which would pass for the end.
            damping = min(fit.end.damping, FIRST_DAMPING)
            end = problem.fitted(fit.G, min(_ROUND, steps - taken), fit.x0, damping).end
            is_idle = taken > 0 and end.steps == _ROUND and fit.end.cost - end.cost < _NOTHING
            taken += end.steps
            status = Status.CONVERGED.value if is_idle else end.status
            fit = PolynomialFit(problem, end._replace(steps=self.end.steps + taken, status=status))
            if status != Status.MAX_STEPS or taken >= steps:
                return fit

    @cached_property
    def run(self) -> Trajectory:
        problem = self.problem
        return run_along(problem.predictor(self.G), self.end.point.x0, problem.objective.chunks)

    @np.errstate(all="ignore")
    def outputs(self, *, fed: bool) -> np.ndarray:
        """In the user's units. A free run starts without the noise that came before it."""
        problem = self.problem
        y = self.problem.scales[2]
        x0 = self.end.point.x0 * (fed | ~problem.lags.mask("c", "d")[: problem.lags.nx])
        scaled = outputs_along(problem.predictor(self.G), x0, problem.objective.chunks, fed=fed)[1]
        return scaled * y.size + y.centre


def with_stable_noise_model(fit: PolynomialFit) -> PolynomialFit:
    """With the roots of C pulled inside the unit circle wherever p was. The plant stays as it is.

    Roots outside it let the initial state fit the noise, and the next prediction then diverges.
    """
    problem = fit.problem
    lags = problem.lags
    recording = problem.recording
    if not lags.nc or not recording.may_freeze_p:
        return fit
    own = lags.columns["c"]
    mu = with_constant(problem.scales[1].apply(recording.landmarks))
    companions = np.tile(np.eye(lags.nc * lags.ny, k=-lags.ny), (len(mu), 1, 1))
    companions[:, : lags.ny] = -np.tensordot(mu, fit.G[..., own], axes=1)
    radius = np.abs(np.linalg.eigvals(companions)).max()
    if radius < 1:
        return fit
    G = np.array(fit.G)
    factor = np.exp(-TIME_CONSTANTS / len(recording)) / radius
    G[..., own] *= factor ** np.arange(1, lags.nc + 1).repeat(lags.ny)
    start = Point(G.ravel(), 0 * fit.end.point.x0)
    end = solve(
        problem.objective, start, np.zeros(G.size, dtype=bool), steps=1, tolerance=0.0, damping=1e-9
    )
    if not end.cost < fit.end.cost + recording.seen.sum() * np.log(PRICE_OF_FORGETTING):
        return fit
    return PolynomialFit(problem, end._replace(steps=fit.end.steps, status=fit.end.status))


_MOST_ROWS = 30_000
_MOST_EDGES = 32
_REFINEMENTS = 6  # of a regression's filter
_SLOW_POLE = 0.9  # of the first filter for a plant that is sampled fast
_RACE_STEPS = 15

# The poles of a start whose predictor is unstable are scaled by each of these in turn.
_SHRINKAGES = (1.0, 0.99, 0.95, 0.8, 0.0)


def search_starts(problem: PolynomialProblem, steps: int) -> PolynomialFit:
    """The best of a few short descents, carried on."""
    race = min(steps, _RACE_STEPS)
    fits = [fit for start in _starts(problem) if (fit := _descend(problem, *start, race))]
    if not fits:
        raise FitError("No start has a stable predictor. Lower the orders, or try another kind.")
    return min(fits, key=lambda fit: float(fit.end.cost)).moved(problem, steps)


def _starts(problem: PolynomialProblem) -> Iterator[tuple[Weights, tuple[str, ...]]]:
    """Each has the polynomials of the noise that are left out at first."""
    lags = problem.lags
    regression = Regression(problem)
    plain = regression.solve(np.ones((lags.ny, 1)))
    yield _copy_polynomial(problem, plain, "f", "d"), ()
    if not (lags.nc or lags.nf):
        return
    for pole in (0.0, _SLOW_POLE):
        G = regression.solve(np.tile(np.poly([pole] * max(regression.order, 1)), (lags.ny, 1)))
        for _ in range(_REFINEMENTS):
            G = regression.solve(regression.denominators(G))
        yield (_copy_polynomial(problem, -G, "a", "c", onto=G), ()) if lags.na else (G, ("c", "d"))


def _copy_polynomial(
    problem: PolynomialProblem, G: Weights, source: str, target: str, onto: Weights | None = None
) -> Weights:
    """With one polynomial's weights for another too, as far as both have lags."""
    result = np.array(G if onto is None else onto)
    columns = problem.lags.columns
    old = columns[source]
    new = columns[target]
    count = min(old.stop - old.start, new.stop - new.start)
    result[..., new.start : new.start + count] = G[..., old.start : old.start + count]
    return result


def _descend(
    problem: PolynomialProblem, G: Weights, later: tuple[str, ...], steps: int
) -> PolynomialFit | None:
    lags = problem.lags
    first = problem.without(*later)
    power = np.zeros(G.shape)
    for name, order in (("c", lags.nc), ("f", lags.nf), ("a", lags.na)):
        power[..., lags.columns[name]] = np.arange(1, order + 1).repeat(lags.ny)
    power[1:] *= 10  # the dependence on p goes first
    for shrinkage in _SHRINKAGES:
        fit = first.fitted(G * shrinkage**power, steps)
        if fit.end.cost < np.inf:
            if later and lags.nd:  # from zero, C and D would move as one
                fit = fit.moved(problem.without("c"), steps)
            return fit.moved(problem, steps) if later and (lags.nc or lags.nd) else fit
    return None


class Regression:
    """y on its own past and on u, in scaled units, with missing outputs filled in.

    Filtering each column by 1 / F turns its equation error into nearly the output error, which is
    Steiglitz and McBride's iteration. The filter is that at the mean p.
    """

    def __init__(self, problem: PolynomialProblem) -> None:
        r = problem.recording
        lags = problem.lags
        y = np.concat([fill_gaps(part, r.scales[2].centre) for part in np.split(r.y, r.starts[1:])])
        u, p, y = (s.apply(x) for s, x in zip(problem.scales, (r.u, r.functions, y), strict=True))
        self.own = lags.columns["a" if lags.na else "f"]
        self.order = lags.na or lags.nf
        blocks = np.array_split(np.arange(len(y)), -(-len(y) // _MOST_ROWS))
        time = max(blocks, key=lambda block: y[block].var(axis=0).sum())

        def past(signal: np.ndarray, order: int) -> np.ndarray:
            earlier = np.maximum(time[:, None] - np.arange(1, order + 1), 0)
            return signal[earlier].reshape(len(time), order * signal.shape[1])

        known = np.zeros((len(time), problem.free.shape[2]))
        known[:, self.own] = past(y, self.order)
        known[:, lags.columns["b"]] = past(u, lags.nb)
        known[:, lags.nx :] = np.c_[u[time], np.ones(len(time))]
        self.free = problem.free[:, 0] & ~lags.mask("c", "d")
        age = np.concat([np.arange(length) for length in r.lengths])[time]
        is_whole = (age >= max(self.order, lags.nb))[:, None]
        self.columns = is_whole * kron(with_constant(p[time]), known)[:, self.free.ravel()]
        self.targets = is_whole * y[time]
        # The filter rings where the equations begin and end. With slow poles that would swamp them.
        edges = np.flatnonzero(np.diff(is_whole[:, 0], prepend=False))[:_MOST_EDGES]
        instants = (edges[:, None] + np.arange(self.order)).ravel()
        self.impulses = np.arange(len(time))[:, None] == instants

    def solve(self, denominators: np.ndarray) -> Weights:
        from scipy.signal import lfilter

        G = np.zeros((len(denominators), *self.free.shape))
        for row, target, denominator in zip(G, self.targets.T, denominators, strict=True):
            both = lfilter([1.0], denominator, np.c_[self.columns, self.impulses, target], axis=0)
            sizes = np.linalg.norm(both[:, :-1], axis=0) + 1e-300
            weights = np.linalg.lstsq(both[:, :-1] / sizes, both[:, -1], rcond=1e-12)[0] / sizes
            row[self.free] = weights[: self.columns.shape[1]]
        return G.swapaxes(0, 1)

    def denominators(self, G: Weights) -> np.ndarray:
        """Each output's polynomial in its own past, with unstable roots mirrored."""
        ny = G.shape[1]
        roots = np.array([np.roots(np.r_[1, -G[0, i, self.own][i::ny]]) for i in range(ny)])
        return np.array(
            [np.atleast_1d(np.poly(z / np.maximum(abs(z), 1) ** 2).real) for z in roots]
        )
