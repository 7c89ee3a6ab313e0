"""What a prediction-error fit minimises: the negative log-likelihood, a prior and a penalty."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import namespace
from lpvjax.estimation.pem.losses import Weights, loss
from lpvjax.estimation.pem.normal_equations import normal_equations
from lpvjax.estimation.pem.rest import Rest
from lpvjax.estimation.pem.sensitivity import Trajectory, trajectory
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.gram import Columns
from lpvjax.numerics.levenberg import Bounds, Point, Quadratic
from lpvjax.records.chunks import Chunks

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
        xp, (records, nx), n = namespace(point), point.x0.shape, len(point.theta)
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
    is_sketched: Scalar | None = None  # see `normal_equations`
    columns: Columns | None = None  # the entries of θ whose Hessian is needed; by default all

    def settled(self, point: Point) -> Point:
        """With the x0 that follow from θ."""
        if self.rest is None:
            return point
        return point._replace(x0=self.rest.states(self.predictor.at(point.theta), point.x0))

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], tuple[Trajectory, Weights]]:
        """The cost, which is infinite if the predictor is unstable; and what `linearise` needs."""
        point, predictor = self.settled(point), self.predictor.at(point.theta)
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
        point = self.settled(point)
        data = normal_equations(
            predictor, run, self.chunks, weights, len(point.x0), self.is_sketched, self.columns
        )
        total = jax.tree.map(jnp.add, data, self.prior.quadratic(point))
        if self.rest is not None:
            total = self.rest.tied(total, predictor, point.x0)
        if self.penalty is None:
            return total
        hessian, gradient = self.penalty.derivatives(predictor, point.x0)
        return Quadratic(total.hessian + hessian, total.gradient + gradient, total.border)
