"""Grow a model from a linear one, for as long as it does better on samples that it has not seen.

Each size is fitted on every fold, from the fold's own smaller model, so no fit ever sees the
samples that judge it. The best size that has not grown yet grows next.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.core import progress
from lpvjax.core.threads import concurrently
from lpvjax.data.scores import correlation_time
from lpvjax.estimation.self_scheduled.search import weight_openings, with_guard
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData, descend_all
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.scheduled import Network, ScheduledPredictor
from lpvjax.numerics.trees import pack

_SLOPES = 0.5, 4.0  # the least and the most of a new unit, per deviation of what it reads
_VAGUE = 1e-8  # the precision of K, which is large where a state is the rate of a precise output


class Size(NamedTuple):
    """In the `full` form each unit reads the state and u, and moves all the matrices.

    Otherwise it reads one of the two, and moves only the offsets. That is a bounded static
    nonlinearity before, inside or after linear filters, and far from the data the model is linear.
    """

    nx: int
    width: int = 0
    full: bool = False

    def __str__(self) -> str:
        units = f"{self.width} {'full' if self.full else 'static'} unit{'s' * (self.width > 1)}"
        return f"nx = {self.nx}, {units if self.width else 'linear'}"


@dataclasses.dataclass(frozen=True)
class Limits:
    """Iterates have spare states and units, held at zero, so that many sizes share a program."""

    nx: range
    functions: int
    width: int

    def after(self, size: Size) -> list[Size]:
        """One growth on. A dead zone or a pair of limits needs its first two units at once."""
        nx, width, full = size
        if not width:
            return [Size(nx, 1), Size(nx, min(2, self.width)), Size(nx, 1, full=True)]
        wider = min(2 * width, self.width)
        longer = min(nx + 1, self.nx[-1])
        return [Size(nx, wider, full), Size(nx, width, full=True), Size(longer, width, full)]

    def padded(self, size: Size) -> Size:
        nx = min(max(4, size.nx + size.nx % 2), self.nx[-1])
        return Size(nx, min(max(8, size.width), self.width))


def linear_iterate(m: Matrices, x0: np.ndarray, lags: int, limits: Limits) -> Iterate:
    """Beside a network without units."""
    (_, nx, nu) = m.B.shape
    ny = m.C.shape[1]
    functions = limits.functions
    m = Matrices(*(np.pad(M, [(0, functions), (0, 0), (0, 0)]) for M in m))
    network = _no_network(0, (lags * ny or nx) + nu, functions)
    predictor = ScheduledPredictor(LinearPredictor(m), network, lags)
    return _as_iterate(*resize(predictor, x0, limits.padded(Size(nx))), Size(nx), np.ones(nx))


def enlarge(
    iterate: Iterate,
    old: Size,
    new: Size,
    limits: Limits,
    training: TrainingData,
    rng: np.random.Generator,
) -> Iterate:
    """The same model, with random new states and units that have no effect yet."""
    run = training.run(iterate)
    u = training.u
    x = run.states[:, : old.nx]
    y = np.nan_to_num(training.y - run.errors)
    source = run.states[:, -iterate.predictor.lags * y.shape[1] :] if iterate.predictor.lags else x
    predictor, x0 = resize(iterate.predictor, iterate.x0, limits.padded(new))
    (m, net) = _arrays(predictor)
    pace = np.diff(x, axis=0).std(axis=0)

    inputs = np.c_[source, u]
    read = np.r_[: source.shape[1], -u.shape[1] : 0]
    for unit in range(old.width, new.width):
        weight = _direction(source, u, y, net.hidden_weight[: old.width, read], rng)
        weight *= np.exp(rng.uniform(*np.log(_SLOPES)))
        net.hidden_weight[unit, read] = weight
        net.hidden_bias[unit] = -rng.choice(inputs @ weight)
        if unit < limits.functions:
            net.output_weight[unit, unit] = 1.0
    for state in range(old.nx, new.nx):  # a lag of the others and of u, faster than they are
        share = min(pace.max(), 0.7) ** rng.uniform(0.2, 1)
        mixture = share * rng.normal(size=old.nx + u.shape[1]) / np.sqrt(old.nx + 1)
        m.A[0, state, : old.nx], m.B[0, state] = np.split(mixture, [old.nx])
        m.A[0, state, state] = 1 - share
        pace = np.append(pace, share)
    return _as_iterate(predictor, x0, new, pace)


def _direction(
    source: np.ndarray, u: np.ndarray, y: np.ndarray, known: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Weights on [source, u] that give a signal of unit deviation.

    A plant is often nonlinear in an input, an output or its rate, or in what a unit reads already.
    """
    inputs = np.c_[source, u] - np.c_[source, u].mean(axis=0)
    weight = np.zeros(inputs.shape[1])
    own = inputs[:, : source.shape[1]]
    kinds = ["y", "rate", "any", "any"] + ["u"] * bool(u.size) + ["known"] * 2 * bool(known.size)
    match rng.choice(kinds):
        case "u":
            weight[rng.integers(source.shape[1], len(weight))] = 1.0
        case "known":
            weight += rng.choice(known)
        case kind:
            signals = {"y": y, "rate": np.gradient(y, axis=0)}
            signal = rng.choice(signals.get(kind, rng.normal(size=y.shape)), axis=1)
            weight[: source.shape[1]] = np.linalg.lstsq(own, signal, rcond=1e-6)[0]
    return weight / ((inputs @ weight).std() + 1e-12)


def _as_iterate(
    predictor: ScheduledPredictor, x0: np.ndarray, size: Size, pace: np.ndarray
) -> Iterate:
    """A term in p is expected to move a state by about its `pace`: what it moves in a sample."""
    free, precision = (predictor.at(np.full(len(predictor.theta), value)) for value in (0.0, 1.0))
    (m, net) = _arrays(free)
    weights = _arrays(precision)[0]
    terms, _, nu = m.B.shape
    own = terms - len(net.output_bias)
    functions = min(size.width, len(net.output_bias))
    for name, M in m._asdict().items():
        used = 1 if name == "K" else own + functions * (size.full or name in "bd")
        M[:used, : None if name in "CDd" else size.nx, : size.nx if name in "AC" else None] = 1
        if name in "ABb":
            getattr(weights, name)[own:, : size.nx] /= pace[:, None] ** 2 + 1e-12
    weights.K[:] = _VAGUE

    is_u = np.arange(net.hidden_weight.shape[1])[::-1] < nu
    reads = is_u | (np.arange(len(is_u)) < size.nx) | bool(predictor.lags)
    if not size.full:
        reads_u = _arrays(predictor)[1].hidden_weight[: size.width, is_u].any(axis=1)
        reads = reads & (is_u == reads_u[:, None])
    net.hidden_weight[: size.width] = reads
    net.hidden_bias[: size.width] = 1
    net.output_weight[:functions, : size.width] = 1
    return Iterate(predictor, x0, np.asarray(free.theta) > 0, np.asarray(precision.theta))


def resize(
    predictor: ScheduledPredictor, x0: np.ndarray, size: Size
) -> tuple[ScheduledPredictor, np.ndarray]:
    """Copies in arrays of this size, cut off or filled up with zeros."""
    (m, net) = _arrays(predictor)
    lags = predictor.lags
    (terms, nx, nu) = m.B.shape
    ny = m.C.shape[1]

    def fit_to_shape(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.pad(array, [(0, n) for n in shape])[tuple(map(slice, shape))]

    def with_states(columns: np.ndarray) -> np.ndarray:
        return np.c_[fit_to_shape(columns[:, :nx], (len(columns), size.nx)), columns[:, nx:]]

    weight = net.hidden_weight if lags else with_states(net.hidden_weight)
    network = _no_network(size.width, weight.shape[1], len(net.output_bias))
    zeros = ScheduledPredictor(
        LinearPredictor(Matrices.zeros(terms, size.nx, nu, ny)), network, lags
    )
    arrays = [*m, weight, net.hidden_bias, net.output_weight, net.output_bias]
    pairs = zip(arrays, jax.tree.leaves(zeros), strict=True)
    return zeros.at(pack([fit_to_shape(array, like.shape) for array, like in pairs])), with_states(
        x0
    )


def _no_network(width: int, inputs: int, functions: int) -> Network:
    return Network(
        hidden_weight=np.zeros((width, inputs)),
        hidden_bias=np.zeros(width),
        output_weight=np.zeros((functions, width)),
        output_bias=np.zeros(functions),
    )


def _arrays(predictor: ScheduledPredictor) -> tuple[Any, Any]:
    """Its matrices and its network. In an iterate they are NumPy's, and can be written to."""
    return predictor.linear.matrices, predictor.schedule


# A growth that takes less than this share off the error has only had more steps than its parent.
_WORTH = 0.01

# All else builds on the first units, so a single fold draws them this many times as often.
_FIRST_DRAWS = 3
_MOST_LOAD = 1.5  # beyond which a size on a single fold grows no further


class GrowthBudget(NamedTuple):
    """How hard a search tries."""

    draws: int  # of the new states or units, for each size and fold
    trial_steps: int  # the steps after which the best draw goes on alone
    steps: int  # that it then takes
    patience: int  # how many sizes in a row may grow in vain; twice as many on a short record
    sizes: int  # after so many, none grows further
    rounds: int  # of the final descent


BUDGETS = {
    "quick": GrowthBudget(draws=3, trial_steps=6, steps=25, patience=1, sizes=12, rounds=5),
    "normal": GrowthBudget(draws=4, trial_steps=8, steps=40, patience=3, sizes=22, rounds=12),
    "thorough": GrowthBudget(draws=10, trial_steps=12, steps=80, patience=5, sizes=40, rounds=40),
}


class SizeCandidate(NamedTuple):
    """One size, with its iterate and its held-out error for each fold.

    Its errors stay alike for `memory` samples, and its `load` is its parameters for each sample
    that is independent. Where few are, the held-out ones resemble the rest and flatter it.
    """

    size: Size
    iterates: list[Iterate]
    errors: np.ndarray
    growths: int
    memory: float
    load: float

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([iterate.cost for iterate in self.iterates]).all())

    @property
    def rank(self) -> float:
        """The logarithm of the error, with Akaike's allowance for the load."""
        return float(np.log(self.error) + self.load + _WORTH * self.growths)


def grow(
    folds: list[TrainingData], linear: Iterate, limits: Limits, budget: GrowthBudget, seed: int
) -> list[SizeCandidate]:
    """Every candidate that was tried, the best first."""

    def draws(parent: SizeCandidate, size: Size, number: int) -> list[Iterate]:
        rng = np.random.default_rng([seed, number, *size])
        is_random = (size.nx, size.width) != (parent.size.nx, parent.size.width)
        count = budget.draws * (1 if parent.size.width or len(folds) > 1 else _FIRST_DRAWS)
        return [
            enlarge(parent.iterates[number], parent.size, size, limits, folds[number], rng)
            for _ in range(count if is_random else 1)
        ]

    def leader(fold: TrainingData, iterates: list[Iterate]) -> Iterate:
        starts = [(fold, with_guard(fold, iterate)) for iterate in iterates]
        trials = descend_all(starts, budget.trial_steps)
        return min(trials, key=lambda iterate: iterate.cost)

    def child(
        parent: SizeCandidate, size: Size, weighted: list[TrainingData]
    ) -> SizeCandidate | None:
        """None if the records are too short for it."""
        progress.stage(str(size))
        drawn = [draws(parent, size, number) for number in range(len(folds))]
        if not folds[-1].affords(drawn[-1][0], memory if size.full else 1.0):
            return None
        leaders = list(map(leader, weighted, drawn))
        return _fit_size(size, weighted, leaders, parent.growths + 1, budget)

    first = Size(limits.nx[0])
    tried = {first: _fit_size(first, folds, [linear] * len(folds), 0, budget)}
    waiting = [tried[first]]
    idle = 0
    is_short = len(folds) > 1
    # The sizes of a short record are pooled. Elsewhere one must stand alone, and few independent
    # samples cannot show that it has only learned the record by heart.
    memory, patience = (
        (1.0, 2 * budget.patience) if is_short else (tried[first].memory, budget.patience)
    )
    while waiting and idle < patience and len(tried) < budget.sizes:
        waiting.sort(key=lambda each: each.rank)
        parent = waiting.pop(0)
        least = min(each.rank for each in tried.values())
        weighted = folds if is_short else [weight_openings(folds[0], parent.iterates[0])]
        sizes = [size for size in dict.fromkeys(limits.after(parent.size)) if size not in tried]
        jobs = [functools.partial(child, parent, size, weighted) for size in sizes]
        for candidate in filter(None, concurrently(jobs)):
            tried[candidate.size] = candidate
            if candidate.is_finite and (is_short or candidate.load < _MOST_LOAD):
                waiting.append(candidate)
        idle = 0 if min(each.rank for each in tried.values()) < least else idle + 1
    return sorted(tried.values(), key=lambda each: each.rank)


@np.errstate(all="ignore")
def _fit_size(
    size: Size, folds: list[TrainingData], starts: list[Iterate], growths: int, budget: GrowthBudget
) -> SizeCandidate:
    iterates = _finish_descents(list(zip(folds, starts, strict=True)), budget.steps)
    # A fold that diverges counts as no better than the mean, and not as infinitely bad.
    errors = [min(fold.judge(iterate), 1.0) for fold, iterate in zip(folds, iterates, strict=True)]
    fold = folds[-1]
    iterate = iterates[-1]
    memory = float(np.fmax(correlation_time(fold.run(iterate).errors * fold.fitted), 1.0))
    load = iterate.parameters * memory / fold.values
    return SizeCandidate(size, iterates, np.array(errors), growths, memory, load)


def _finish_descents(starts: list[tuple[TrainingData, Iterate]], steps: int) -> list[Iterate]:
    """If a descent ends where it diverges easily, it is made again guarded. The better is kept."""
    ends = descend_all([(fold, start._replace(guarded=False)) for fold, start in starts], steps)
    again = {
        number: (fold, with_guard(fold, start))
        for number, (fold, start) in enumerate(starts)
        if fold.diverges_easily(ends[number])
    }
    for number, end in zip(again, descend_all(list(again.values()), steps), strict=True):
        ends[number] = min(ends[number], end, key=again[number][0].judge)
    return ends
