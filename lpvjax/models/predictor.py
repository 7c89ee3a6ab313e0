"""The one interface between a kind of model and everything that runs or fits it."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.numerics.implicit import least_squares
from lpvjax.numerics.recursion import Step, linear_scan, scan, times
from lpvjax.numerics.trees import pack, unpack

Vector = Float[Array, " _"]

# For some columns of X = ∂x/∂θ, the step X ↦ (X⁺, ∂ŷ/∂θ) and what it takes at each sample. Nothing
# drives a column whose number is beyond θ.
Sensitivity = Callable[[Int[Tensor, " columns"]], tuple[Step, PyTree]]


class Sample(NamedTuple):
    """What drives one step or, with a leading axis of time, all of them.

    A measured `y` is fed back unless it is NaN. Without one, `e` is the innovation.
    """

    u: Float[SameLibrary, "*time nu"]
    p: Float[SameLibrary, "*time np"]
    y: Float[SameLibrary, "*time ny"] = None
    e: Float[SameLibrary, "*time ny"] = None

    def innovation(self, y_hat: Float[Array, "*time ny"]) -> Float[SameLibrary, "*time ny"]:
        """None in a run without noise."""
        return self.e if self.y is None else jnp.where(jnp.isnan(self.y), 0.0, self.y - y_hat)

    def with_noise(self, y_hat: Float[Array, "*time ny"]) -> Float[Array, "*time ny"]:
        """What a run gives out: with the innovations that drove it, if it was given any."""
        return y_hat if self.e is None else y_hat + self.e


class AbstractPredictor(eqx.Module):
    """A model's equations on bare arrays. A new kind states `step`, and may speed up the rest."""

    # Whether its runs measure how a change of the state grows, which doubles their cost.
    is_probed: ClassVar[bool] = True

    @abc.abstractmethod
    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        """The next state, and this sample's output before its innovation."""

    @property
    def is_linear(self) -> bool:
        """Whether its step is affine in the state. If not, it can only run sample by sample."""
        return False

    def split(self) -> tuple[Self, Self]:
        """The parameters, and all else. By default every floating-point array is a parameter."""
        return eqx.partition(self, eqx.is_inexact_array)

    @property
    def theta(self) -> Float[Tensor, " n"]:
        return pack(self.split()[0])

    def at(self, theta: Float[Tensor, " n"]) -> Self:
        """The same predictor with other parameters."""
        parameters, rest = self.split()
        return eqx.combine(unpack(parameters, theta), rest)

    def scan(self, step: Step, state: Array, samples: PyTree, parallel: bool | None) -> tuple:
        """`lax.scan` of a function that is built on `self.step`, with states as columns."""
        if self.is_linear:
            return linear_scan(step, state, samples, parallel=parallel)
        return scan(step, state, samples)

    def run(
        self, state: Float[Tensor, " nx"], samples: Sample, parallel: bool | None = False
    ) -> tuple[Float[Array, "time nx"], Float[Array, "time ny"]]:
        """The states and the outputs along a record."""

        def step(column: Array, sample: Sample) -> tuple[Array, tuple[Array, Array]]:
            state, y_hat = self.step(column[:, 0], sample)
            return state[:, None], (column[:, 0], y_hat)

        return self.scan(step, jnp.asarray(state)[:, None], samples, parallel)[1]

    def sensitivity(
        self, states: Float[Array, "time nx"], samples: Sample, W: Float[Array, "time ny ny"]
    ) -> Sensitivity:
        """That along a stretch of a known run, with the outputs multiplied by W.

        The derivatives of single steps can be taken for all samples at once.
        """

        def step(x: Array, theta: Array, sample: Sample) -> tuple[Array, Array]:
            return self.at(theta).step(x, sample)

        def advance(X: Array, derivatives: tuple) -> tuple[Array, Array]:
            F, G, H, direct = derivatives
            return times(F, X) + G, times(H, X) + direct

        derivatives = jax.vmap(jax.jacrev(step, argnums=(0, 1)), in_axes=(0, None, 0))
        (F, G), of_output = derivatives(states, jnp.asarray(self.theta), samples)
        H, direct = (times(W, part) for part in of_output)

        def recursion(columns: Int[Tensor, " columns"]) -> tuple[Step, PyTree]:
            def pick(M: Array) -> Array:
                return jnp.take(M, columns, axis=2, fill_value=0.0)

            return advance, (F, pick(G), H, pick(direct))

        return recursion

    def state_prior(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> tuple[Vector, Array, Array]:
        """x0 = centre + root z, where each z that is believed is standard normal."""
        believed = jnp.full(len(rest), moment is not None)
        if moment is None:
            return rest, jnp.eye(len(rest)), believed
        # This factor exists for a singular moment too, in any units.
        definite = moment + jnp.diag(1e-12 * jnp.diag(moment) + 1e-200)
        return rest, jnp.linalg.cholesky(definite), believed

    def initial_state(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> Vector:
        """The most likely x0, if the innovations have this `variance` and x this second moment."""
        centre, root, believed = self.state_prior(rest, samples, variance, moment)
        time = jnp.arange(len(samples.u))

        def residuals(z: Array, horizon: Array) -> Array:
            errors = self.errors(centre + root @ z, samples, variance)
            return jnp.append(jnp.where(time[:, None] < horizon, errors, 0.0), believed * z)

        # The first few outputs are nearly linear in the state, which keeps off the local minima.
        horizons = jnp.array([2 * len(rest), 6 * len(rest), len(time)])
        return centre + root @ least_squares(residuals, jnp.zeros(len(centre)), horizons)

    def errors(self, x0: Vector, samples: Sample, variance: Vector) -> Float[Array, "time ny"]:
        """The innovations along a measured record, in units of their deviations."""
        return samples.innovation(self.run(x0, samples)[1]) * variance[None] ** -0.5
