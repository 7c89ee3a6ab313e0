"""What a prediction-error fit minimises: the negative log-likelihood, a prior and a penalty."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.core.checks import namespace
from lpvjax.estimation.pem.losses import Weights, loss
from lpvjax.estimation.pem.panels import Columns, normal_equations_in_panels
from lpvjax.estimation.pem.sensitivity import Trajectory, normal_equations, trajectory
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.algebra import inverse_root
from lpvjax.numerics.levenberg import Bounds, Point, Quadratic
from lpvjax.records.chunks import Chunks
from lpvjax.records.recording import Recording

States = Float[Array, "records nx"]
Square = Float[Array, "records nx nx"]

_NEWTON_STEPS = 12
_FLOOR = 1e-15  # a pole whose squared distance from 1 is less integrates


class Rest(eqx.Module):
    """What drove each record before it began, and whether it had settled.

    An integrator rests anywhere. That of an affine model is put at zero, for its offsets to take
    up the rest. That of any other stays an unknown, as the charge of a cell does.
    """

    before: Sample
    holds: Bool[Tensor, " records"]
    is_affine: bool = eqx.field(static=True)

    @classmethod
    def of(cls, recording: Recording, centred: str, *, is_affine: bool = True) -> "Rest | None":
        """For the chunks that the recording lays out in these units."""
        r = recording
        if r.rests is None:
            return None
        u_scale, p_scale, _ = r.units(centred)
        u = np.array([r.rests.get(start, r.u[start]) for start in r.starts])
        before = Sample(u_scale.apply(u), p_scale.apply(r.functions[r.starts]))
        holds = r.lay_out(centred).padded(np.isin(r.starts, list(r.rests)))
        spare = [(0, len(holds) - len(u)), (0, 0)]
        return cls(jax.tree.map(lambda rows: np.pad(rows, spare, "edge"), before), holds, is_affine)

    def states(self, predictor: AbstractPredictor, x0: Array) -> States:
        """The nearest equilibria, by Newton's steps that are halved where they overshoot."""

        def advance(_: Array, carry: tuple) -> tuple:
            x, least, way = carry
            motion, gain, _ = self._linearise(predictor, x + way)
            size = (motion**2).sum(axis=1, keepdims=True)
            found = x + way, size, (gain @ motion[..., None])[..., 0]
            shorter = x, least, way / 2
            return jax.tree.map(lambda a, b: jnp.where(size < least, a, b), found, shorter)

        if self.is_affine:
            forcing, gain, _ = self._linearise(predictor, 0 * x0)
            settled = (gain @ forcing[..., None])[..., 0]
        else:
            start = x0, jnp.full((len(x0), 1), jnp.inf), 0 * x0
            settled = lax.fori_loop(0, _NEWTON_STEPS, advance, start)[0]
        return jnp.where(self.holds[:, None], settled, x0)

    def tie(self, quadratic: Quadratic, predictor: AbstractPredictor, x0: Array) -> Quadratic:
        """The model if x0 moves by G δθ + N δx0, with a border whose best δx0 is just that."""

        def step(theta: Array) -> Array:
            return jax.vmap(predictor.at(theta).step)(x0, self.before)[0]

        n = len(predictor.theta)
        holds = self.holds[:, None, None]
        _, gain, N = self._linearise(predictor, x0)
        G = jnp.where(holds, gain @ jax.jacfwd(step)(predictor.theta), 0.0)
        cross, own, gradient = jnp.split(quadratic.border, [n, n + x0.shape[1]], axis=2)
        weight = (1 + jnp.trace(own, axis1=1, axis2=2))[:, None, None]
        half = jnp.einsum("rxn,rxm->nm", G, cross + (own @ G + weight * G) / 2)
        eye = jnp.broadcast_to(jnp.eye(x0.shape[1]), own.shape)
        of_data = N @ jnp.concatenate([cross + own @ G, own @ N, gradient], axis=2)
        of_tie = weight * jnp.concatenate([-G, eye - N, 0 * gradient], axis=2)
        return Quadratic(
            quadratic.hessian + half + half.T,
            quadratic.gradient + jnp.einsum("rxn,rx->n", G, gradient[..., 0]),
            jnp.where(holds, of_data + of_tie, quadratic.border),
        )

    def _linearise(self, predictor: AbstractPredictor, x: Array) -> tuple[States, Square, Square]:
        """The step's change of x, the pseudo-inverse of I − A, and the projection on its kernel."""

        def step(x: Array, sample: Sample) -> tuple[Array, Array]:
            moved = predictor.step(x, sample)[0]
            return moved, moved

        A, moved = jax.vmap(jax.jacfwd(step, has_aux=True))(x, self.before)
        eye = jnp.eye(x.shape[1])[None]
        root = inverse_root((eye - A).mT @ (eye - A) + _FLOOR * eye)
        inverse = root.mT @ root
        return moved - x, inverse @ (eye - A).mT, (not self.is_affine) * _FLOOR * inverse


# A predictor is unstable if an initial error grows more than tenfold over a record. The margin
# admits the integrators of a simulation.
GROWTH_LIMIT = math.log(10)


class AbstractPenalty(eqx.Module):
    """A convex cost of a predictor, in nats. Where it is infinite or NaN, it is a constraint."""

    @abc.abstractmethod
    def cost(self, predictor: Any, x0: Array) -> Float[Array, ""]: ...

    def derivatives(self, predictor: Any, x0: Array) -> tuple[Array, Array]:
        """Its Hessian and gradient in θ."""
        gradient = jax.grad(lambda theta: self.cost(predictor.at(theta), x0))
        return jax.jacfwd(gradient)(predictor.theta), gradient(predictor.theta)

    def reach(self, predictor: Any, moved: Any) -> Scalar:
        """The share of the way to `moved` that a step may go, if that is known in advance."""
        return 1.0


class Prior(NamedTuple):
    """The cost ½ δᵀ precision δ + ½ x0_weight |x0|² + ½ |gauge (θ − anchor)|², δ = θ − centre.

    The rows of the gauge hold still what the errors do not depend on, such as the state basis.
    """

    precision: Float[Tensor, "n n"]
    x0_weight: Scalar
    gauge: Float[Tensor, "directions n"]
    anchor: Float[Tensor, " n"]
    centre: Float[Tensor, " n"]

    @classmethod
    def ridge(cls, weight: Scalar, free: np.ndarray, directions: int = 0) -> "Prior":
        """One weight on x0, and this times `free` on θ, with room for a gauge."""
        nothing = np.zeros((directions, len(free))), np.zeros(len(free)), np.zeros(len(free))
        return cls(weight * np.diag(1.0 * free), weight * np.ones(()), *nothing)

    def cost(self, point: Point) -> Scalar:
        drift = self.gauge @ (point.theta - self.anchor)
        change = point.theta - self.centre
        squares = change @ self.precision @ change + self.x0_weight * (point.x0**2).sum()
        return (squares + drift @ drift) / 2

    def quadratic(self, point: Point) -> Quadratic:
        xp = namespace(point)
        (records, nx) = point.x0.shape
        n = len(point.theta)
        drift = self.gauge @ (point.theta - self.anchor)
        own = xp.broadcast_to(xp.eye(nx, n + nx, n), (records, nx, n + nx))
        return Quadratic(
            self.precision + self.gauge.T @ self.gauge,
            self.precision @ (point.theta - self.centre) + drift @ self.gauge,
            self.x0_weight * xp.concat([own, point.x0[..., None]], axis=2),
        )


class Objective(eqx.Module):
    """A cost in nats of a `Point`, whose θ stands in for that of `predictor`.

    Everything here but the kind of predictor and of penalty is a value: changing it compiles
    nothing.
    """

    predictor: AbstractPredictor
    chunks: Chunks
    prior: Prior
    penalty: AbstractPenalty | None = None
    growth_limit: Scalar = eqx.field(
        default=GROWTH_LIMIT, converter=lambda v: namespace(v).asarray(v)
    )
    rest: Rest | None = None
    bounds: Bounds | None = None
    share: Scalar | None = None  # of the whitened errors in the loss: see `losses.blended`
    is_sketched: Scalar | None = None  # see `sensitivity.sketch`
    columns: Columns | None = None  # the entries of θ whose derivatives are needed; by default all

    def with_rest_states(self, point: Point) -> Point:
        """With the x0 that follow from θ."""
        if self.rest is None:
            return point
        return point._replace(x0=self.rest.states(self.predictor.at(point.theta), point.x0))

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], tuple[Trajectory, Weights]]:
        """The cost, which is infinite if the predictor is unstable; and what `linearise` needs."""
        predictor = self.predictor.at(point.theta)
        point = self.with_rest_states(point)
        run = trajectory(predictor, point.x0, self.chunks)
        cost, weights = loss(run.errors, self.chunks, self.share)
        cost += self.prior.cost(point) + (
            self.penalty.cost(predictor, point.x0) if self.penalty else 0
        )
        return jnp.where(run.growth <= self.growth_limit, cost, jnp.inf), (run, weights)

    def reach(self, point: Point, step: Point) -> Scalar:
        ends = (self.predictor.at(theta) for theta in (point.theta, point.theta + step.theta))
        return self.penalty.reach(*ends) if self.penalty else 1.0

    def linearise(self, point: Point, evaluated: tuple[Trajectory, Weights]) -> Quadratic:
        run, weights = evaluated
        predictor = self.predictor.at(point.theta)
        point = self.with_rest_states(point)
        arguments = predictor, run, self.chunks, weights, len(point.x0)
        # Panels pay only with our own compiler options, which a caller's trace rules out.
        if self.chunks.may_branch:
            data = normal_equations_in_panels(*arguments, self.is_sketched, self.columns)
        else:
            data = normal_equations(*arguments, is_sketched=self.is_sketched is not None)
        total = jax.tree.map(jnp.add, data, self.prior.quadratic(point))
        if self.rest is not None:
            total = self.rest.tie(total, predictor, point.x0)
        if self.penalty is None:
            return total
        hessian, gradient = self.penalty.derivatives(predictor, point.x0)
        return Quadratic(total.hessian + hessian, total.gradient + gradient, total.border)
