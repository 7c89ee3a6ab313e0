"""Starts for an input-output model by linear regression, and the race among them."""

from collections.abc import Iterator

import numpy as np

from lpvjax.errors import FitError
from lpvjax.estimation.input_output.problem import PolynomialFit, PolynomialProblem
from lpvjax.models.bases import with_constant
from lpvjax.models.lags import Weights
from lpvjax.models.words import kron
from lpvjax.records.recording import filled

_MOST_ROWS, _MOST_EDGES = 30_000, 32
_REFINEMENTS = 6  # of a regression's filter
_SLOW_POLE = 0.9  # of the first filter for a plant that is sampled fast
_RACE_STEPS = 15

# The poles of a start whose predictor is unstable are scaled by each of these in turn.
_SHRINKAGES = (1.0, 0.99, 0.95, 0.8, 0.0)


def searched(problem: PolynomialProblem, steps: int) -> PolynomialFit:
    """The best of a few short descents, carried on."""
    race = min(steps, _RACE_STEPS)
    fits = [fit for start in _starts(problem) if (fit := _descended(problem, *start, race))]
    if not fits:
        raise FitError("No start has a stable predictor. Lower the orders, or try another kind.")
    return min(fits, key=lambda fit: float(fit.end.cost)).moved(problem, steps)


def _starts(problem: PolynomialProblem) -> Iterator[tuple[Weights, tuple[str, ...]]]:
    """Each has the polynomials of the noise that are left out at first."""
    lags, regression = problem.lags, Regression(problem)
    plain = regression.solved(np.ones((lags.ny, 1)))
    yield _copied(problem, plain, "f", "d"), ()
    if not (lags.nc or lags.nf):
        return
    for pole in (0.0, _SLOW_POLE):
        G = regression.solved(np.tile(np.poly([pole] * max(regression.order, 1)), (lags.ny, 1)))
        for _ in range(_REFINEMENTS):
            G = regression.solved(regression.denominators(G))
        yield (_copied(problem, -G, "a", "c", onto=G), ()) if lags.na else (G, ("c", "d"))


def _copied(
    problem: PolynomialProblem, G: Weights, source: str, target: str, onto: Weights | None = None
) -> Weights:
    """With one polynomial's weights for another too, as far as both have lags."""
    result, columns = np.array(G if onto is None else onto), problem.lags.columns
    old, new = columns[source], columns[target]
    count = min(old.stop - old.start, new.stop - new.start)
    result[..., new.start : new.start + count] = G[..., old.start : old.start + count]
    return result


def _descended(
    problem: PolynomialProblem, G: Weights, later: tuple[str, ...], steps: int
) -> PolynomialFit | None:
    lags, first = problem.lags, problem.without(*later)
    power = np.zeros(G.shape)
    for name, order in (("c", lags.nc), ("f", lags.nf), ("a", lags.na)):
        power[..., lags.columns[name]] = np.arange(1, order + 1).repeat(lags.ny)
    power[1:] *= 10  # the dependence on p goes first
    for shrinkage in _SHRINKAGES:
        if (fit := first.fitted(G * shrinkage**power, steps)).end.cost < np.inf:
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
        r, lags = problem.recording, problem.lags
        y = np.concat([filled(part, r.scales[2].centre) for part in np.split(r.y, r.starts[1:])])
        u, p, y = (s.apply(x) for s, x in zip(problem.scales, (r.u, r.functions, y), strict=True))
        self.own, self.order = lags.columns["a" if lags.na else "f"], lags.na or lags.nf
        blocks = np.array_split(np.arange(len(y)), -(-len(y) // _MOST_ROWS))
        time = max(blocks, key=lambda block: y[block].var(axis=0).sum())

        def past(signal: np.ndarray, order: int) -> np.ndarray:
            earlier = np.maximum(time[:, None] - np.arange(1, order + 1), 0)
            return signal[earlier].reshape(len(time), order * signal.shape[1])

        known = np.zeros((len(time), problem.free.shape[2]))
        known[:, self.own], known[:, lags.columns["b"]] = past(y, self.order), past(u, lags.nb)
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

    def solved(self, denominators: np.ndarray) -> Weights:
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
