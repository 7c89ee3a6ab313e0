"""What a prediction-error fit minimises: the negative log-likelihood, a prior and a penalty."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.checks import namespace
from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.pem.sensitivity import Trajectory, normal_equations, trajectory
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.numerics.levenberg import Point, Quadratic

# A scaled output is never trusted beyond this variance, which keeps noise-free data finite.
NOISE_FLOOR = 1e-18

# A predictor is unstable if an initial error grows more than tenfold over a record. The margin
# admits the integrators of a simulation.
GROWTH_LIMIT = math.log(10)

# Residuals r of a predictor and its x0, which cost ½ |r|². An infinite one is a hard constraint.
Penalty = Callable[[AbstractPredictor, Array], Float[Array, " residuals"]]


class Prior(NamedTuple):
    """The cost ½ Σ weights θ² + ½ x0_weight |x0|² + ½ |gauge (θ − anchor)|².

    The rows of the gauge hold still what the errors do not depend on, such as the state basis.
    """

    weights: Float[Tensor, " n"]
    x0_weight: Scalar
    gauge: Float[Tensor, "directions n"]
    anchor: Float[Tensor, " n"]

    @classmethod
    def ridge(cls, weight: Scalar, free: np.ndarray, directions: int = 0) -> "Prior":
        """One weight on x0 and on every free parameter, with room for a gauge."""
        nothing = np.zeros((directions, len(free))), np.zeros(len(free))
        return cls(weight * free, weight * np.ones(()), *nothing)

    def cost(self, point: Point) -> Scalar:
        drift = self.gauge @ (point.theta - self.anchor)
        squares = self.weights @ point.theta**2 + self.x0_weight * (point.x0**2).sum()
        return (squares + drift @ drift) / 2

    def quadratic(self, point: Point) -> Quadratic:
        xp, (records, nx), n = namespace(point), point.x0.shape, len(point.theta)
        own = xp.broadcast_to(xp.eye(nx, n + nx, n), (records, nx, n + nx))
        return Quadratic(
            xp.diag(self.weights) + self.gauge.T @ self.gauge,
            self.weights * point.theta + (self.gauge @ (point.theta - self.anchor)) @ self.gauge,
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
    penalty: Penalty | None = None
    growth_limit: Scalar = eqx.field(default=GROWTH_LIMIT, converter=np.asarray)

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], tuple[Trajectory, Array]]:
        """The cost, which is infinite if the predictor is unstable; and what `linearise` needs."""
        run = trajectory(self.predictor.at(point.theta), point.x0, self.chunks)
        cost, whitener = negative_log_likelihood(run, self.chunks)
        cost += self.prior.cost(point) + jnp.sum(self._residuals(*point) ** 2) / 2
        return jnp.where(run.growth <= self.growth_limit, cost, jnp.inf), (run, whitener)

    def linearise(self, point: Point, evaluated: tuple[Trajectory, Array]) -> Quadratic:
        (run, whitener), predictor = evaluated, self.predictor.at(point.theta)
        data = normal_equations(predictor, run, self.chunks, whitener, len(point.x0))
        total = jax.tree.map(jnp.add, data, self.prior.quadratic(point))
        if self.penalty is None:
            return total
        r, J = self._residuals(*point), jax.jacfwd(self._residuals)(*point)
        return total._replace(hessian=total.hessian + J.T @ J, gradient=total.gradient + r @ J)

    def _residuals(self, theta: Tensor, x0: Tensor) -> Array:
        if self.penalty is None:
            return jnp.zeros(0)
        return self.penalty(self.predictor.at(theta), jnp.asarray(x0))


def negative_log_likelihood(
    run: Trajectory, chunks: Chunks
) -> tuple[Float[Array, ""], Float[Array, "ny ny"]]:
    """Its value at the best noise covariance Σ, and the matrix W that makes W Σ Wᵀ = I.

    Its unit is the nat: a parameter that is not needed lowers it by about a half. Unless all the
    outputs of each sample have the same weight, Σ is diagonal.
    """

    def add(c: Array, chunk: Chunks, sums: tuple) -> tuple[Array, Array, Array]:
        weight = lax.stop_gradient(chunk.weight[0])
        errors, alike = run.errors[c] * jnp.sqrt(weight), (weight == weight[:, :1]).all()
        return sums[0] + errors.T @ errors, sums[1] + weight.sum(axis=0), sums[2] & alike

    eye = jnp.eye(run.errors.shape[-1])
    scatter, samples, alike = chunks.fold(add, (0 * eye, 0 * eye[0], jnp.array(True)))
    kept = jnp.maximum(eye, alike * (1 - 1e-10))  # short of 1, in case two outputs are one
    root_samples = jnp.sqrt(jnp.maximum(samples, 1.0))
    covariance = scatter * kept / jnp.outer(root_samples, root_samples) + NOISE_FLOOR * eye
    root = jnp.linalg.cholesky(covariance)
    return jnp.vdot(samples, jnp.log(jnp.diag(root))), solve_triangular(root, eye, lower=True)
