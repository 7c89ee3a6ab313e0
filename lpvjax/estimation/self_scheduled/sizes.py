"""The sizes of a model with a learned schedule, and an iterate's passage from one to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.network import Network
from lpvjax.models.scheduled import ScheduledPredictor
from lpvjax.numerics.vectors import packed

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
        wider, longer = min(2 * width, self.width), min(nx + 1, self.nx[-1])
        return [Size(nx, wider, full), Size(nx, width, full=True), Size(longer, width, full)]

    def padded(self, size: Size) -> Size:
        nx = min(max(4, size.nx + size.nx % 2), self.nx[-1])
        return Size(nx, min(max(8, size.width), self.width))


def linear_iterate(m: Matrices, x0: np.ndarray, lags: int, limits: Limits) -> Iterate:
    """Beside a network without units."""
    (_, nx, nu), ny, functions = m.B.shape, m.C.shape[1], limits.functions
    m = Matrices(*(np.pad(M, [(0, functions), (0, 0), (0, 0)]) for M in m))
    network = _no_network(0, (lags * ny or nx) + nu, functions)
    predictor = ScheduledPredictor(LinearPredictor(m), network, lags)
    return _as_iterate(*resized(predictor, x0, limits.padded(Size(nx))), Size(nx), np.ones(nx))


def enlarged(
    iterate: Iterate,
    old: Size,
    new: Size,
    limits: Limits,
    training: TrainingData,
    rng: np.random.Generator,
) -> Iterate:
    """The same model, with random new states and units that have no effect yet."""
    run, u = training.run(iterate), training.u
    x, y = run.states[:, : old.nx], np.nan_to_num(training.y - run.errors)
    source = run.states[:, -iterate.predictor.lags * y.shape[1] :] if iterate.predictor.lags else x
    predictor, x0 = resized(iterate.predictor, iterate.x0, limits.padded(new))
    (m, net), pace = _arrays(predictor), np.diff(x, axis=0).std(axis=0)

    inputs, read = np.c_[source, u], np.r_[: source.shape[1], -u.shape[1] : 0]
    for unit in range(old.width, new.width):
        weight = _direction(source, u, y, net.hidden_weight[: old.width, read], rng)
        weight *= np.exp(rng.uniform(*np.log(_SLOPES)))
        net.hidden_weight[unit, read], net.hidden_bias[unit] = weight, -rng.choice(inputs @ weight)
        if unit < limits.functions:
            net.output_weight[unit, unit] = 1.0
    for state in range(old.nx, new.nx):  # a lag of the others and of u, faster than they are
        share = min(pace.max(), 0.7) ** rng.uniform(0.2, 1)
        mixture = share * rng.normal(size=old.nx + u.shape[1]) / np.sqrt(old.nx + 1)
        m.A[0, state, : old.nx], m.B[0, state] = np.split(mixture, [old.nx])
        m.A[0, state, state], pace = 1 - share, np.append(pace, share)
    return _as_iterate(predictor, x0, new, pace)


def _direction(
    source: np.ndarray, u: np.ndarray, y: np.ndarray, known: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Weights on [source, u] that give a signal of unit deviation.

    A plant is often nonlinear in an input, an output or its rate, or in what a unit reads already.
    """
    inputs = np.c_[source, u] - np.c_[source, u].mean(axis=0)
    weight, own = np.zeros(inputs.shape[1]), inputs[:, : source.shape[1]]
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
    (m, net), weights = _arrays(free), _arrays(precision)[0]
    terms, _, nu = m.B.shape
    own, functions = terms - len(net.output_bias), min(size.width, len(net.output_bias))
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
    net.hidden_weight[: size.width], net.hidden_bias[: size.width] = reads, 1
    net.output_weight[:functions, : size.width] = 1
    return Iterate(predictor, x0, np.asarray(free.theta) > 0, np.asarray(precision.theta))


def resized(
    predictor: ScheduledPredictor, x0: np.ndarray, size: Size
) -> tuple[ScheduledPredictor, np.ndarray]:
    """Copies in arrays of this size, cut off or filled up with zeros."""
    (m, net), lags = _arrays(predictor), predictor.lags
    (terms, nx, nu), ny = m.B.shape, m.C.shape[1]

    def shaped(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.pad(array, [(0, n) for n in shape])[tuple(map(slice, shape))]

    def with_states(columns: np.ndarray) -> np.ndarray:
        return np.c_[shaped(columns[:, :nx], (len(columns), size.nx)), columns[:, nx:]]

    weight = net.hidden_weight if lags else with_states(net.hidden_weight)
    network = _no_network(size.width, weight.shape[1], len(net.output_bias))
    zeros = ScheduledPredictor(
        LinearPredictor(Matrices.zeros(terms, size.nx, nu, ny)), network, lags
    )
    arrays = [*m, weight, net.hidden_bias, net.output_weight, net.output_bias]
    pairs = zip(arrays, jax.tree.leaves(zeros), strict=True)
    return zeros.at(packed([shaped(array, like.shape) for array, like in pairs])), with_states(x0)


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
