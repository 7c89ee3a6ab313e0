"""An `LPVSS` to fit to a recording: which parameters are free, and in which units they are held."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lpvjax.core.annotations import Loss, SameLibrary, Scalar, Tensor
from lpvjax.core.checks import is_traced, is_tracing, namespace
from lpvjax.core.errors import DataError, option
from lpvjax.data.scaling import Scale
from lpvjax.data.scores import diverges
from lpvjax.estimation.pem import solver
from lpvjax.estimation.pem.losses import NOISE_FLOOR
from lpvjax.estimation.pem.objective import GROWTH_LIMIT, Objective, Prior, Rest
from lpvjax.estimation.pem.panels import Columns
from lpvjax.estimation.pem.sensitivity import Trajectory, can_sketch, probe
from lpvjax.estimation.pem.solver import Row, run_along
from lpvjax.estimation.state_space.penalties import Contraction, OwnPenalty, combine
from lpvjax.estimation.state_space.structure import Frame, Structure, has_entries, held_values
from lpvjax.models.bases import with_constant
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.stateful import Restraint
from lpvjax.models.words import check_memory
from lpvjax.numerics.derivatives import stop_tracers
from lpvjax.numerics.levenberg import Minimum, Point, Quadratic
from lpvjax.numerics.trees import pack, unpack, while_loop
from lpvjax.records.chunks import Chunks
from lpvjax.records.recording import Recording

# With more added arithmetic in a step, the steps of a search take longer than a compilation.
_SPARE_FLOPS = 6e8


def size(terms: int, nx: int, nu: int, ny: int) -> int:
    """That of θ, or a little more."""
    return terms * (nx + ny) * (nx + nu + ny + 1)


def padding_for(zeros: Matrices, values: int, shared: int = 0) -> "Padding | None":
    """Pad to the `shared` order, or else to the next even one, when that is cheap."""
    (terms, nx, nu) = zeros.B.shape
    ny = zeros.C.shape[1]

    def flops(order: int) -> int:
        return values * size(terms, order, nu, ny) ** 2

    even = nx + nx % 2
    if shared >= nx and flops(shared) - flops(even) < _SPARE_FLOPS:
        order = shared
    else:
        order = even if flops(even) - flops(nx) < _SPARE_FLOPS else nx
    return Padding(zeros, Matrices.zeros(terms, order, nu, ny)) if order > nx else None


@dataclasses.dataclass(frozen=True, eq=False)
class Padding:
    """Fits and runs of the `own` order, by the programs of a `larger`."""

    own: Matrices
    larger: Matrices

    def padded(self, row: Row) -> Row:
        objective = row.objective
        (nx, states) = self._orders
        prior = objective.prior
        directions = max(states * (states + 1) - len(prior.gauge), 0)
        gauge = np.pad(self.widen(prior.gauge), [(0, directions), (0, 0)])
        precision = self.widen(self.widen(prior.precision).T)
        anchor = self.widen(prior.anchor)
        centre = self.widen(prior.centre)
        objective = dataclasses.replace(
            objective,
            predictor=LinearPredictor(self.larger),
            prior=Prior(precision, prior.x0_weight, gauge, anchor, centre),
            growth_limit=objective.growth_limit + self._lost_growth,
        )
        free = Point(self.widen(row.free.theta), (np.arange(states) < nx) & row.free.x0)
        return row._replace(objective=objective, start=self._pad(row.start), free=free)

    def crop(self, end: Minimum) -> Minimum:
        nx = self._orders[0]
        (hessian, gradient, border) = end.quadratic
        own = self._places
        columns = np.r_[own, len(gradient) + np.arange(nx), -1]
        return end._replace(
            point=Point(end.point.theta[own], end.point.x0[:, :nx]),
            quadratic=Quadratic(hessian[np.ix_(own, own)], gradient[own], border[:, :nx, columns]),
        )

    def run_along(self, point: Point, chunks: Chunks) -> Trajectory:
        theta, x0 = self._pad(point)
        run = solver.run_along(LinearPredictor(unpack(self.larger, theta)), x0, chunks)
        states = run.states[:, : self._orders[0]]
        return Trajectory(states, run.errors, run.growth - self._lost_growth)

    @property
    def _orders(self) -> tuple[int, int]:
        return self.own.A.shape[-1], self.larger.A.shape[-1]

    @cached_property
    def _places(self) -> Tensor:
        """Of the own θ in the larger."""
        places = unpack(self.larger, np.arange(len(pack(self.larger))))
        return pack([M[tuple(map(slice, m.shape))] for M, m in zip(places, self.own, strict=True)])

    @cached_property
    def _lost_growth(self) -> float:
        """The probe's part in the spare states is gone after one sample."""
        nx, states = self._orders
        return float(np.log(np.linalg.norm(probe(states)[:nx])))

    def _pad(self, point: Point) -> Point:
        nx, states = self._orders
        return Point(self.widen(point.theta), np.pad(point.x0, [(0, 0), (0, states - nx)]))

    def widen(self, array: Any) -> np.ndarray:
        """Along its last axis, which is θ's."""
        wide = np.zeros((*array.shape[:-1], sum(M.size for M in self.larger)), array.dtype)
        wide[..., self._places] = array
        return wide


# The weight of the one-step errors in the loss "both". With more, the free run suffers.
ONE_STEP_SHARE = 0.4

# The usual ridge on the terms in p, as a multiple of that on the others.
PULL = 30.0

_NEARLY_ALL = 0.999  # their weight for a predictor with a filter

_SHRINKAGES = (1.0, 0.995, 0.97, 0.9, 0.7, 0.4, 0.0)
_BLOCK = 2**14  # samples whose outputs are found at a time


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Its points are in the scaled `frame`. K is held at 0 unless the focus is prediction.

    The terms in p have `pull` times the ridge on top of it, and are held at zero if that is
    infinite. `barrier` is the weight of a `Contraction`.
    Lower orders may borrow the compiled programs of the `shared_order`.
    """

    recording: Recording
    nx: int
    structure: Structure
    focus: Loss = "prediction"
    ridge: Scalar = 0.0
    state_size: Tensor | None = None
    pull: float = 0.0
    barrier: float = 0.0
    shared_order: int = 0
    is_filtered: bool = False  # whether a prediction's errors are to have a filter
    ridge_grows: bool = False  # with all the data, of which an x0 sees its own record alone
    is_rough: bool = False  # whether nothing will be read from the Hessian at its end
    penalty: OwnPenalty | None = None  # which counts as a part of the likelihood

    def but(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @property
    def restraint(self) -> Restraint:
        samples = len(self.recording) * self.ridge_grows
        return Restraint(float(self.ridge), float(self.pull), float(self.barrier), samples)

    def with_restraint(self, restraint: Restraint) -> "Problem":
        growth = len(self.recording) / restraint.samples if restraint.samples else 1.0
        return self.but(
            ridge=growth * restraint.ridge,
            pull=restraint.pull,
            barrier=growth * restraint.barrier,
            ridge_grows=bool(restraint.samples),
        )

    def holding(self, **rules: str) -> "Problem":
        return self.but(structure={**self.structure, **rules})

    @cached_property
    def zeros(self) -> Matrices:
        return Matrices.zeros(self.recording.terms, self.nx, self.recording.nu, self.recording.ny)

    @cached_property
    def held(self) -> Matrices:
        no_gain = {"K": "zero"} if self.focus != "prediction" else {}
        held = held_values({**self.structure, **no_gain}, self.zeros)
        if self.pull == np.inf:
            for M in held:
                M[1:] = np.nan_to_num(M[1:])
        return held

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(pack(self.held))

    @cached_property
    def places(self) -> Matrices:
        """Where each entry of each matrix is in θ."""
        return unpack(self.zeros, np.arange(len(self.free)))

    @cached_property
    def shifts(self) -> bool:
        """Whether the offsets are free enough to absorb a shift of the state or of u."""
        m = self.held
        return _absorbs(m.b, m.A, m.B) and _absorbs(m.d, m.C, m.D)

    @cached_property
    def _centred(self) -> str:
        # Taking off a mean mixes parameters, so it is done only where all that it mixes are free.
        u = self.shifts
        p = not has_entries(self.structure)
        y = np.isnan(self.held.d[0]).all()
        return "u" * u + "p" * p + "y" * bool(y)

    @property
    def chunks(self) -> Chunks:
        return self.recording.lay_out(self._centred)

    @property
    def frame(self) -> Frame:
        size = np.ones(self.nx) if self.state_size is None else self.state_size
        u, p, y = self.recording.units(self._centred)
        return Frame(u, p, y, Scale(np.zeros(self.nx), size))

    def mu(self, samples: np.ndarray | slice) -> np.ndarray:
        """The scaled [1, functions] at these samples, along a last axis."""
        functions = self.recording.functions[samples]
        *shape, channels = functions.shape
        rows = self.frame.p.apply(functions.reshape(math.prod(shape), channels))
        return with_constant(rows).reshape(*shape, 1 + channels)

    @property
    def vertices(self) -> Tensor:
        return with_constant(self.frame.p.apply(self.recording.vertices))

    @property
    def y_variance(self) -> Tensor:
        return (self.recording.scales[2].size / self.frame.y.size) ** 2

    @property
    def log_unit(self) -> float:
        """What turns the logarithm of a scaled error into that of one in the user's units."""
        return float(np.log(self.frame.y.size).mean())

    @cached_property
    def values(self) -> int:
        """How many numbers are fitted. Under a trace, none is taken to be missing."""
        seen = self.recording.seen
        return seen.size if is_traced(seen) else int(seen.sum())

    @cached_property
    def parameters(self) -> int:
        """How many of the unknowns are more than a choice of state basis."""
        basis = 0 if has_entries(self.structure) else self.nx * (self.nx + self.shifts)
        return int(self.free.sum()) + self.nx * len(self.recording.lengths) - basis

    @property
    def tolerance(self) -> float:
        return float(least_gain(self.parameters, self.values))

    def check(self) -> None:
        """Refuse a problem that has no answer."""
        if self.focus != "prediction" and not self.recording.nu:
            remedy = option("focus", "prediction")
            raise DataError(f"Without an input there is nothing to simulate: use {remedy}.")
        r = self.recording
        cause = f"nx = {self.nx} with {r.terms - 1} scheduling functions"
        check_memory(
            12 * size(r.terms, self.nx, r.nu, r.ny) ** 2, cause, "Lower nx, or schedule by less."
        )
        if self.values <= self.parameters:
            states = f", with the initial states of {len(r.records)} records" * (len(r.records) > 1)
            raise DataError(
                f"y has too few samples: {self.values} values for {self.parameters} parameters at "
                f"nx = {self.nx}{states}. Measure for longer, lower nx, or hold matrices with "
                "structure."
            )

    def point(self, m: Matrices, x0: Tensor | None = None) -> Point:
        """From a model in the user's units, with the structure imposed."""
        x0 = np.zeros((len(self.recording.lengths), self.nx)) if x0 is None else x0
        return Point(pack(self.frame.scaled(self._impose(m))), self.frame.x.apply(x0))

    def matrices(self, point: Point) -> Matrices:
        return unpack(self.zeros, point.theta)

    def unscaled(self, point: Point) -> tuple[Matrices, Tensor]:
        m = self._impose(self.frame.unscaled(self.matrices(point)))
        return m, point.x0 * self.frame.x.size[None]

    def _impose(self, m: Matrices) -> Matrices:
        xp = namespace(m, self.frame)
        centre = self.frame.p.centre
        result = []
        for M, held in zip(m, self.held, strict=True):
            free = np.isnan(held)
            if not free.all():
                # A term that is dropped leaves its value at the mean p behind in the constant term.
                dropped = (xp.where(free[1:], 0.0, M[1:]) * centre[:, None, None]).sum(axis=0)
                M = xp.where(
                    free, xp.concat([M[:1] + dropped[None], M[1:]]), np.where(free, 0, held)
                )
            result.append(M)
        return Matrices(*result)

    def without_gain(self, point: Point) -> Point:
        return point._replace(theta=pack(self.matrices(point)._replace(K=self.zeros.K)))

    @property
    def prior(self) -> Prior:
        # What p adds straight to the output cannot build up in a state, and is not pulled.
        pulled = np.isin(np.arange(len(self.free)), pack([M[1:] for M in self.places[:-1]]))
        weights = self.free * (1 + pulled * (self.pull if self.pull < np.inf else 0.0))
        prior = Prior.ridge(self.ridge, weights, self.nx * (self.nx + 1))
        records = len(self.recording.lengths) if self.ridge_grows else 1
        return prior._replace(x0_weight=prior.x0_weight / records)

    def objective(self, prior: Prior | None = None) -> Objective:
        prior = self.prior if prior is None else prior
        barrier = None
        if self.chunks.may_branch or self.barrier:
            barrier = Contraction(self.vertices, np.array(self.barrier, dtype=float))
        shares = {"both": ONE_STEP_SHARE, "prediction": _NEARLY_ALL * self.is_filtered}
        share = np.array(shares.get(self.focus, 0.0))
        return Objective(
            LinearPredictor(self.zeros),
            self.chunks,
            prior,
            combine(barrier, self.penalty, self.frame),
            rest=self._rest,
            share=share if self.chunks.may_branch or share else None,
            is_sketched=self._is_sketched,
            columns=self._columns,
        )

    @property
    def _is_sketched(self) -> np.ndarray | None:
        is_sketched = self.is_rough and can_sketch(self.values, self.free.sum())
        return np.array(is_sketched) if is_sketched or self.chunks.may_branch else None

    @cached_property
    def free_with_constants(self) -> np.ndarray:
        """What is free, and each output's constant. A fit's Hessian is known in these alone."""
        free = self.free.copy()
        free[self.places.d[0]] = True
        return free

    @cached_property
    def _columns(self) -> Columns | None:
        if not self.chunks.may_branch:
            return None
        needed = self.free_with_constants
        return Columns.of(self.padding.widen(needed) if self.padding else needed)

    @cached_property
    def _rest(self) -> Rest | None:
        return Rest.of(self.recording, self._centred)

    def radius(self, point: Point, *, predictor: bool = False, beyond: bool = False) -> float:
        """The largest frozen pole of A, or of A − K C, where p was; and a little `beyond`."""
        m = self.matrices(point)
        mu = with_constant(self.frame.p.apply(self.recording.landmarks))
        mu = np.concat([mu, self.vertices]) if beyond else mu
        A, K, C = (np.tensordot(mu, M, axes=1) for M in (m.A, m.K, m.C))
        A = A - K @ C if predictor else A
        return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf

    def run(self, point: Point) -> Trajectory:
        if self.padding:
            return self.padding.run_along(point, self.chunks)
        return run_along(LinearPredictor(self.matrices(point)), point.x0, self.chunks)

    @np.errstate(all="ignore")
    def outputs(self, point: Point) -> Float[np.ndarray, "time ny"]:
        """Also where y is missing: those of the free run, or of the predictor if that diverges."""
        r = self.recording
        m = self.matrices(point)
        frame = self.frame
        size = frame.y.size
        run = self.run(self.without_gain(point)) if r.nu else None
        # Where p passes through an unstable stretch, a run diverges and may still end well.
        if (
            run is None
            or run.growth >= GROWTH_LIMIT
            or diverges(r.y, r.y - np.asfortranarray(run.errors) * size)
        ):
            run = self.run(point)
        if r.seen.all():
            return r.y - np.asfortranarray(run.errors) * size
        outputs = np.empty_like(r.y)
        for block in (slice(first, first + _BLOCK) for first in range(0, len(r), _BLOCK)):
            x = run.states[block]
            u = frame.u.apply(r.u[block])
            terms = zip(self.mu(block).T, m.C, m.D, m.d, strict=True)
            y_hat = sum(mu[:, None] * (x @ C.T + u @ D.T + d.T) for mu, C, D, d in terms)
            outputs[block] = y_hat * size + frame.y.centre
        return outputs

    @cached_property
    def padding(self) -> Padding | None:
        r = self.recording
        return padding_for(self.zeros, r.y.size, self.shared_order) if r.spare else None

    def gauge(self, point: Point) -> Float[np.ndarray, "directions n"]:
        """The unit directions in which θ moves, but the model does not, as the state basis changes.

        There is a row for each entry of T and of c in x → x + T x + c. Those of c need free
        offsets, and fixed entries rule out all.
        """
        nx = self.nx
        m = self.matrices(point)
        changes = np.eye(nx * (nx + 1)).reshape(-1, 1, nx, nx + 1) * (
            not has_entries(self.structure)
        )
        moves = basis_moves(m, changes[..., :nx], changes[..., nx:] * self.shifts) * self.free
        return moves / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-100)

    def stabilise(self, point: Point) -> Point:
        """With A − K C shrunk until the predictor is stable, and gains no more by it."""
        return stabilise(self.run, point, self.is_in("A", "K") & self.free, self.chunks)

    def is_in(self, *names: str) -> np.ndarray:
        """Whether each entry of θ is of one of these matrices."""
        places = pack([getattr(self.places, name) for name in names])
        return np.isin(np.arange(len(self.free)), places)


def least_gain(parameters: Scalar, values: Scalar) -> Scalar:
    """A gain in nats that is statistically nothing, or a negligible share of the error."""
    xp = namespace(parameters, values)
    return xp.maximum(xp.maximum(parameters / 200, 0.3), 1e-4 * xp.minimum(values, 3e4))


def stabilise(
    run: Callable[[Point], Trajectory], point: Point, is_shrinkable: Tensor, chunks: Chunks
) -> Point:
    """With those entries shrunk until the run is stable, and gains no more by it."""
    traced = is_tracing(point, chunks)
    xp = jnp if traced else np
    theta, x0 = stop_tracers(point)

    def factors(k: Any) -> Tensor:
        return xp.where(is_shrinkable, xp.asarray(_SHRINKAGES)[k], 1.0)

    def attempt(state: tuple) -> tuple:
        k, best, least, _ = state
        _, errors, growth = stop_tracers(run(Point(theta * factors(k), x0)))
        errors = xp.asarray(errors).ravel()
        better = (xp.asarray(growth) < GROWTH_LIMIT) & (errors @ errors < 0.9 * least)
        least = xp.where(better, errors @ errors, least)
        return k + 1, xp.where(better, k, best), least, better | xp.isinf(least)

    def goes_on(state: tuple) -> Any:
        return state[3] & (state[0] < len(_SHRINKAGES))

    with np.errstate(all="ignore"):
        _, best, *_ = while_loop(goes_on, attempt, (0, 0, np.inf, True), traced=traced)
    return point._replace(theta=point.theta * factors(best))


def _absorbs(offset: np.ndarray, *matrices: np.ndarray) -> bool:
    """Whether a held offset is free in the constant term, and in each that these matrices have."""
    is_used = np.concat(matrices, axis=2).any(axis=(1, 2))
    return bool(np.isnan(offset[0]).all() and np.isnan(offset[is_used]).all())


def statistics(
    frame: Frame, states: Tensor, errors: Tensor, seen: Tensor, p: Tensor
) -> dict[str, SameLibrary]:
    """What a model records of the run that it was fitted on, from scaled states and errors."""
    xp = namespace(frame, states, errors, p)
    x_size = frame.x.size
    size = frame.y.size / xp.sqrt(seen.sum(axis=0))
    floor = NOISE_FLOOR * xp.diag(frame.y.size**2)
    return {
        "noise_covariance": errors.T @ errors * xp.outer(size, size) + floor,
        "state_covariance": states.T @ states * xp.outer(x_size, x_size) / len(states),
        "p_range": xp.stack([p.min(axis=0), p.max(axis=0)]),
    }


def basis_moves(m: Matrices, T: np.ndarray, c: np.ndarray) -> Float[np.ndarray, "changes n"]:
    """How θ changes to first order, for each of the changes x → x + T x + c."""
    constant_term = np.eye(len(m.A))[0, :, None, None]
    b = T @ m.b + constant_term * c - m.A @ c
    moves = T @ m.A - m.A @ T, T @ m.B, -m.C @ T, np.zeros((len(T), m.D.size)), T @ m.K, b, -m.C @ c
    return np.concat([move.reshape(len(T), -1) for move in moves], axis=1)
