"""The search for a grey box's parameters, by routes of a few descents. It can be traced.

The routes of a wave are the rows of one table, and take their descents side by side.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.checks import namespace
from lpvjax.data.scores import correlation_time, is_uncorrelated
from lpvjax.estimation.grey_box.parameters import Rescaled, Stride
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, Objective, Prior, Rest
from lpvjax.estimation.pem.sensitivity import Trajectory
from lpvjax.estimation.pem.solver import Row, fit_many, run_along
from lpvjax.models.physics import evaluate_equations
from lpvjax.models.predictor import Sample
from lpvjax.numerics.compiled import compiled
from lpvjax.numerics.derivatives import finite
from lpvjax.numerics.levenberg import FIRST_DAMPING, Bounds, Minimum, Point, Quadratic, Status
from lpvjax.numerics.trees import while_loop
from lpvjax.records.chunks import Chunks

_SWEEPS = 8  # over the outputs, in matching a state to them

# The observer trusts the outputs to this share of their variance, and settles within so many steps.
_OUTPUT_NOISE = 0.1
_RICCATI_STEPS = 200


@compiled
def first_states(
    predictor: Rescaled, guesses: Float[Tensor, "guesses nx"], firsts: Sample, lively: Tensor
) -> tuple[Float[Array, "records nx"], Float[Array, "records nx"]]:
    """For each record's first sample, the first usable guess; and that moved to match its y.

    If `lively`, it is the last guess at which more of the equations' slopes are not zero.
    The states, the result and y are in the user's units.
    """
    equations = predictor.physics(predictor.origin).equations
    nx = guesses.shape[1]
    candidates = jnp.asarray(guesses)

    def of(sample: Sample) -> tuple[Array, Array]:
        def both(x: Array) -> Array:
            return evaluate_equations(equations, x, sample.u, sample.p[: predictor.signals])

        def is_usable(x: Array) -> Array:
            return jnp.isfinite(both(x)).all() & jnp.isfinite(jax.jacfwd(both)(x)).all()

        def match_gain(k: Array, x: Array) -> Array:
            output = k % len(sample.y)
            error, slope = jax.value_and_grad(lambda x: (both(x)[nx:] - sample.y)[output])(x)
            moved = x - slope * error / (slope @ slope)
            nearer = abs((both(moved)[nx:] - sample.y)[output]) < abs(error)
            return jnp.where(nearer & is_usable(moved), moved, x)

        def showing(x: Array) -> Array:
            return jnp.count_nonzero(jax.jacfwd(both)(x))

        usable = jax.vmap(is_usable)(candidates)
        shown = jax.vmap(showing)(candidates) * usable
        is_better = lively & (shown > shown[usable.argmax()])
        rank = jnp.where(is_better, 2 + jnp.arange(len(candidates)), usable)
        guess = candidates[rank.argmax()]
        return guess, lax.fori_loop(0, _SWEEPS * len(sample.y), match_gain, guess)

    return jax.vmap(of)(firsts)


@compiled
def observer_gain(
    predictor: Rescaled, x: Float[Tensor, " nx"], typical: Sample
) -> Float[Array, "nx ny"]:
    """The Kalman gain of the linearised start, if noise on each state moves the outputs alike."""
    physics = predictor.physics(predictor.origin)
    A, C = jax.jacfwd(physics.step)(jnp.asarray(x), typical)
    C = C / predictor.y_size[:, None]
    views = lax.scan(lambda view, _: (view @ A, view), C, length=10 * len(x))[1]
    Q = jnp.diag(finite(1 / (views**2).sum(axis=(0, 1))))
    R = _OUTPUT_NOISE * jnp.eye(len(C))

    def update(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        P = carry[0]
        K = jnp.linalg.solve(C @ P @ C.T + R, C @ P @ A.T).T
        return (A - K @ C) @ P @ (A - K @ C).T + K @ R @ K.T + Q, K

    return finite(lax.fori_loop(0, _RICCATI_STEPS, update, (Q, C.T))[1] / predictor.y_size[None])


class Route(NamedTuple):
    """One way from the start to a minimum or, with a leading axis, several."""

    in_logs: Any  # logarithms cover decades, but keep each sign
    observed: Any  # an observer is fitted first, whose errors have fewer local minima
    matched: Any  # x0 starts where it matches y, which misleads if an offset is far off
    scatter: Any  # the start is moved by up to this power of e; a little lets twin parameters part


ROUTES = (
    Route(in_logs=True, observed=False, matched=True, scatter=0.0),
    Route(in_logs=True, observed=True, matched=False, scatter=0.1),
    Route(in_logs=True, observed=True, matched=True, scatter=2.0),
    Route(in_logs=False, observed=True, matched=True, scatter=0.1),
    Route(in_logs=False, observed=False, matched=False, scatter=0.1),
    Route(in_logs=True, observed=False, matched=False, scatter=2.0),
)

# Two that agree end the search only after so many, when a scattered one has had its turn.
_LEAST_ROUTES = 3

# Where the waves of routes end. The first is usually enough, and so goes alone.
_WAVES = (1, _LEAST_ROUTES, len(ROUTES))

# A route measures the start, fits the observer if any, descends, and ends in plain units.
_MEASURE, _OBSERVE, _DESCEND, _FINISH = range(4)

# Gains in nats for each independent sample's worth of error: one that ends a stage on the way, and
# one that leaves an estimate a few hundredths of its deviation from the minimum. The longer
# the errors' memory, the more of them is the model's own, and the second rises to the first.
_ROUGH = 0.1
_FINE = 1e-4

_ROUND = 8  # steps, after which the units are chosen anew

POOR = 0.6  # an RMS error, as a share of the output's spread

# Errors below this share of the output's spread are those of the integration.
_EXACT = 1e-6

# It keeps an initial state that hardly shows within a hundred times the largest later one.
_X0_WEIGHT = 1e-4

# In the last stage a parameter's unit may be this many times its value, if it has little effect.
_WIDEST = 1e6


class Stop(NamedTuple):
    """Where a descent ended. `end` and `run` are in the units of `predictor`, which is there."""

    predictor: Rescaled
    end: Minimum
    run: Trajectory

    @property
    def x0(self) -> Float[SameLibrary, "records nx"]:
        return self.end.point.x0 * self.predictor.x_size[None]

    @property
    def is_poor(self) -> Any:
        return ~((self.run.errors**2).mean() < POOR**2)

    @property
    def is_white(self) -> Any:
        errors = self.run.errors
        return (self.end.cost < np.inf) & (is_uncorrelated(errors) | (abs(errors).max() < _EXACT))


class _RouteState(NamedTuple):
    """How far a route has come."""

    route: Route
    values: Tensor  # those that it sets out from
    last: Stop
    stage: Any = _MEASURE
    taken: Any = 0  # steps in this stage


@dataclasses.dataclass(frozen=True, eq=False)
class GreyBoxSearch:
    """What stays the same along the way. The `bounds` are on a predictor's values."""

    chunks: Chunks
    bounds: Bounds
    free_x0: np.ndarray
    typical: Sample
    steps: int
    traced: bool
    rest: Rest | None = None

    @property
    def xp(self) -> Any:
        return jax.numpy if self.traced else np

    def outset(self, predictor: Rescaled, x0: Tensor) -> Stop:
        """A start, as a stop that knows nothing yet."""
        n = len(predictor.origin)
        (records, nx) = x0.shape
        samples = int(np.sum(np.asarray(self.chunks.age) >= 0))
        flat = Quadratic(np.zeros((n, n)), np.zeros(n), np.zeros((records, nx, n + nx + 1)))
        point = Point(predictor.change, x0 / predictor.x_size[None])
        end = Minimum(point, np.inf, flat, 1.0, 0, Status.FAILED.value)
        states, errors = (np.zeros((samples, width)) for width in (nx, len(predictor.y_size)))
        return Stop(predictor, end, Trajectory(states, errors, 0.0))

    @np.errstate(all="ignore")
    def best(
        self, start: Stop, guess: Tensor, *, predicts: bool, routes: Sequence[Route] = ROUTES
    ) -> Stop:
        """Try the routes in turn, until the errors are white or two have found the best.

        Of two that fit alike, the one nearer the start wins. The x0 of `start` match the outputs,
        and `guess` is what they were before.
        """
        xp = self.xp
        routes = routes if self.steps else routes[:1]
        table = jax.tree.map(lambda *column: xp.asarray(column), *routes)
        draws = np.random.default_rng(0).uniform(-1, 1, (len(routes), len(start.predictor.origin)))

        def first_walk(k: Any) -> _RouteState:
            route = jax.tree.map(lambda column: column[k], table)
            values = start.predictor.values * xp.exp(route.scatter * xp.asarray(draws)[k])
            outset = self.outset(start.predictor, xp.where(route.matched, start.x0, guess))
            return _RouteState(route, self._with_observer(outset, values, route), outset)

        def compare(state: tuple, found: Stop) -> tuple:
            k, best, is_confirmed = state
            gain = best.end.cost - found.end.cost
            chance = _chance(found)
            is_nearer = _distance(found, start) < _distance(best, start)
            is_better = xp.where(abs(gain) < chance, is_nearer, (gain > 0) | (k == 0))
            best = jax.tree.map(lambda a, b: xp.where(is_better, a, b), found, best)
            is_alike = (abs(gain) < chance) & (best.end.status == Status.CONVERGED.value)
            is_alike &= ~best.is_poor  # many routes may share a dead end
            return k + 1, best, is_alike | (is_confirmed & ~(gain > chance))

        def goes_on(state: tuple) -> Any:
            k, best, is_confirmed = state
            return (k < len(routes)) & ~(best.is_white | (is_confirmed & (k >= _LEAST_ROUTES)))

        def one_wave(state: tuple) -> tuple:
            k = state[0]
            # A traced loop has one shape, and one descent to compile.
            wave = [k] if self.traced else range(k, min(n for n in (*_WAVES, len(routes)) if n > k))
            first, *others = self._ends([first_walk(number) for number in wave], predicts)
            state = compare(state, first)
            for found in others:
                state = compare(state, found) if goes_on(state) else state
            return state

        return while_loop(goes_on, one_wave, (0, start, np.False_), traced=self.traced)[1]

    def with_gain(self, stop: Stop) -> Stop:
        """With the K that predicts best while all else stays."""
        row = self._row(stop, stop.predictor.values, _FINISH, in_logs=False, fed=True)
        free = Point(_is_gain(stop.predictor), np.zeros_like(self.free_x0))
        row = row._replace(free=free, steps=min(self.steps, 2 * _ROUND))
        return self._stop(stop, row, fit_many([row])[0])

    def objective(self, predictor: Rescaled, growth_limit: Any = np.inf) -> Objective:
        prior = Prior.ridge(_X0_WEIGHT, np.zeros(len(predictor.origin)))
        limits = {"growth_limit": growth_limit, "bounds": predictor.limits(self.bounds)}
        return Objective(predictor, self.chunks, prior, Stride(), rest=self.rest, **limits)

    def _with_observer(self, start: Stop, values: Tensor, route: Route) -> Tensor:
        if not (self.traced or route.observed):
            return values
        K = jax.device_get(observer_gain(start.predictor, start.x0[0], self.typical))
        observed = self.xp.append(values[~_is_gain(start.predictor)], K)
        return self.xp.where(route.observed, observed, values)

    def _ends(self, walks: list[_RouteState], predicts: bool) -> list[Stop]:
        def one_round(walks: list[_RouteState]) -> list[_RouteState]:
            busy = [k for k, walk in enumerate(walks) if self.traced or walk.stage <= _FINISH]
            rows = [self._next_row(walks[k], predicts) for k in busy]
            walks = list(walks)
            for k, row, end in zip(busy, rows, fit_many(rows), strict=True):
                walks[k] = self._after(walks[k], row, end)
            return walks

        def goes_on(walks: list[_RouteState]) -> Any:
            return self.xp.array([walk.stage <= _FINISH for walk in walks]).any()

        return [walk.last for walk in while_loop(goes_on, one_round, walks, traced=self.traced)]

    def _next_row(self, walk: _RouteState, predicts: bool) -> Row:
        xp = self.xp
        route, values, last, stage, taken = walk
        fed = predicts | (route.observed & (stage <= _OBSERVE))
        origin = xp.where(stage == _MEASURE, values, last.predictor.values)
        return self._row(last, origin, stage, in_logs=route.in_logs, fed=fed)._replace(
            steps=xp.minimum(_ROUND, self.steps - taken) * (stage != _MEASURE),
            damping=xp.where(taken > 0, last.end.damping, FIRST_DAMPING),
        )

    def _after(self, walk: _RouteState, row: Row, end: Minimum) -> _RouteState:
        xp = self.xp
        stop = self._stop(walk.last, row, end)
        # A whole round that gains next to nothing is creeping along a valley.
        creeps = (walk.taken > 0) & (walk.last.end.cost - end.cost < _chance(stop))
        creeps &= ~stop.is_poor & (row.steps == _ROUND) & (end.status == Status.MAX_STEPS.value)
        status = xp.where(creeps, Status.CONVERGED.value, end.status)
        taken = walk.taken + row.steps
        again = (status == Status.MAX_STEPS.value) & (row.steps > 0) & (taken < self.steps)
        following = xp.maximum(walk.stage + 1, xp.where(walk.route.observed, _OBSERVE, _DESCEND))
        return walk._replace(
            last=stop._replace(end=stop.end._replace(status=status)),
            stage=xp.where(again, walk.stage, following),
            taken=again * taken,
        )

    def _tolerance(self, last: Stop, stage: Any) -> Any:
        memory = self.xp.nan_to_num(correlation_time(last.run.errors), nan=1.0)
        return memory * self.xp.minimum(self.xp.where(stage == _FINISH, _FINE * memory, 1), _ROUGH)

    def _row(self, last: Stop, origin: Tensor, stage: Any, *, in_logs: Any, fed: Any) -> Row:
        """From these values and the last x0, in units that suit what the last descent saw."""
        xp = self.xp
        is_gain = _is_gain(last.predictor)
        is_last = xp.equal(stage, _FINISH)
        origin = xp.clip(xp.where(is_gain & xp.logical_not(fed), 0.0, origin), *self.bounds)
        predictor = _in_new_units(last, origin, in_logs & ~is_last, xp.where(is_last, _WIDEST, 1.0))
        # A free run may grow as its physics has it, but a gain must not make matters worse.
        limit = xp.maximum(last.run.growth, 0.0) + GROWTH_LIMIT
        return Row(
            objective=self.objective(predictor, xp.where(fed & (stage != _MEASURE), limit, np.inf)),
            start=Point(predictor.change, last.x0 / predictor.x_size[None]),
            free=Point(xp.where(is_gain, fed, True), self.free_x0),
            steps=self.steps,
            tolerance=self._tolerance(last, stage),
        )

    def _stop(self, last: Stop, row: Row, end: Minimum) -> Stop:
        predictor = cast(Rescaled, row.objective.predictor).at(end.point.theta)
        run = run_along(predictor, end.point.x0, self.chunks)
        return Stop(predictor, end._replace(steps=last.end.steps + end.steps), run)


def _chance(stop: Stop) -> Any:
    """A difference of cost that means nothing. It rises to one nat an independent sample."""
    memory = correlation_time(stop.run.errors)
    return memory * namespace(memory).minimum(_ROUGH * memory, 1.0)


def _distance(stop: Stop, start: Stop) -> Any:
    """In powers of e, over the parameters that do not start at zero."""
    new, old = (each.predictor.values[~_is_gain(start.predictor)] for each in (stop, start))
    xp = namespace(new, old)
    return xp.where(old == 0, 0.0, xp.log(abs(new / old)) ** 2).sum()


def _is_gain(predictor: Rescaled) -> np.ndarray:
    return np.arange(len(predictor.origin)) >= len(predictor.parameters.names)


@np.errstate(all="ignore")
def _in_new_units(last: Stop, origin: Tensor, in_logs: Any, widest: Any) -> Rescaled:
    """Each unknown's unit is its own size or, at zero, what moves the outputs by their spread."""
    old = last.predictor
    quadratic = last.end.quadratic
    errors = last.run.errors
    xp = namespace(last, origin, in_logs)
    is_gain = _is_gain(old)

    def usable(size: Tensor, otherwise: Tensor) -> Tensor:
        return xp.where((size > 0) & (size < np.inf), size, otherwise)

    def telling(unit: Tensor, curvature: Tensor) -> Tensor:
        return usable(unit * (len(errors) / curvature / xp.mean(errors**2)) ** 0.5, unit)

    slope = xp.where(old.logarithmic, abs(old.values), old.size)
    size = telling(slope, quadratic.hessian.diagonal())
    own = xp.abs(origin)
    size = xp.where(own > 0, xp.clip(size, own, widest * own), size)

    of_x0 = (quadratic.x0_hessian - _X0_WEIGHT).diagonal(axis1=1, axis2=2).sum(axis=0)
    largest = abs(xp.concat([last.run.states, last.end.point.x0])).max(axis=0) * old.x_size
    x_size = usable(largest, telling(old.x_size, of_x0))
    return dataclasses.replace(
        old,
        change=np.zeros(len(origin)),
        origin=origin,
        size=xp.append(size[~is_gain], xp.outer(x_size, 1 / old.y_size)),
        logarithmic=in_logs & ~is_gain & (own > 0),
        x_size=x_size,
    )
