"""The predictor of an LPV-SS model, with the kernels that its linearity allows."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.checks import namespace
from lpvjax.models.predictor import AbstractPredictor, Sample, Sensitivity, Vector
from lpvjax.numerics.recursion import Step, times


class Matrices(NamedTuple):
    """x⁺ = A x + B u + K e + b and y = C x + D u + d + e, each affine in μ = [1, p]."""

    A: Shaped[SameLibrary, "terms nx nx"]
    B: Shaped[SameLibrary, "terms nx nu"]
    C: Shaped[SameLibrary, "terms ny nx"]
    D: Shaped[SameLibrary, "terms ny nu"]
    K: Shaped[SameLibrary, "terms nx ny"]
    b: Shaped[SameLibrary, "terms nx 1"]
    d: Shaped[SameLibrary, "terms ny 1"]

    @classmethod
    def zeros(cls, terms: int, nx: int, nu: int, ny: int) -> "Matrices":
        shapes = (nx, nx), (nx, nu), (ny, nx), (ny, nu), (nx, ny), (nx, 1), (ny, 1)
        return cls(*(np.zeros((terms, *shape)) for shape in shapes))

    def in_basis(self, left: Tensor, right: Tensor) -> "Matrices":
        """In the state z = left x, where x = right z."""
        A, B, C, D, K, b, d = self
        return Matrices(left @ A @ right, left @ B, C @ right, D, left @ K, left @ b, d)

    def about(self, origin: Tensor) -> "Matrices":
        """In the state x − origin."""
        column = origin[None, :, None]
        b = self.b + self.A @ column - np.eye(len(self.A))[0, :, None, None] * column
        return self._replace(b=b, d=self.d + self.C @ column)

    def padded(self, like: "Matrices") -> "Matrices":
        """With zeros for further terms and states. Leading axes stay as they are."""

        def pad(M: Tensor, larger: Tensor) -> Tensor:
            ends = [n - k for n, k in zip(larger.shape, M.shape[-3:], strict=True)]
            return namespace(M).pad(M, [(0, 0)] * (M.ndim - 3) + [(0, end) for end in ends])

        return Matrices(*map(pad, self, like))

    def crop(self, nx: int) -> "Matrices":
        """Without the states after the first nx."""
        A, B, C, D, K, b, d = self
        rows = np.s_[..., :nx, :]
        return Matrices(A[..., :nx, :nx], B[rows], C[..., :nx], D, K[rows], b[rows], d)


def frozen(
    coefficients: Float[Tensor, "basis rows cols"], mu: Float[Array, "... basis"]
) -> Float[Array, "... rows cols"]:
    """M(p) = Σᵢ μᵢ Mᵢ, at one scheduling value or along a record."""
    terms = (
        mu[..., i, None, None] * jnp.expand_dims(M, range(mu.ndim - 1))
        for i, M in enumerate(coefficients)
    )
    return functools.reduce(jnp.add, terms)


def plant(m: Matrices) -> Float[Array, "basis rows columns"]:
    """[[A B b], [C D d]], which takes [x; u; 1] to the next state and the output."""
    return jnp.block([[m.A, m.B, m.b], [m.C, m.D, m.d]])


class LinearPredictor(AbstractPredictor):
    """Its step is affine in the state, so it runs as one kernel or in parallel over time."""

    matrices: Matrices

    def step(self, state: Vector, sample: Sample) -> tuple[Vector, Vector]:
        m = self.matrices
        one = jnp.ones(1)
        mu, known = (jnp.concatenate(parts) for parts in ([one, sample.p], [state, sample.u, one]))
        both = times(frozen(plant(m), mu), known[:, None])
        x = both[: len(state), 0]
        y_hat = both[len(state) :, 0]
        e = sample.innovation(y_hat)
        return x if e is None else x + times(frozen(m.K, mu), e[:, None])[:, 0], y_hat

    @property
    def is_linear(self) -> bool:
        return True

    def sensitivity(
        self, states: Float[Array, "time nx"], samples: Sample, W: Float[Array, "time ny ny"]
    ) -> Sensitivity:
        """X obeys the predictor's own recursion. With Y = ∂ŷ/∂θ,

        Y = C X + (what each parameter of C, D, d multiplies, in its own row),
        X⁺ = A X − K Y + (the same for A, B, K, b).
        """
        m = self.matrices
        nx = states.shape[1]
        one = jnp.ones((len(states), 1))
        mu = jnp.concatenate([one, samples.p], axis=1)
        y_hat = jax.vmap(lambda x, sample: self.step(x, sample)[1])(states, samples)
        signals = jnp.concatenate([states, samples.u, samples.innovation(y_hat), one], axis=1)
        sizes = mu.shape[1], nx + y_hat.shape[1], signals.shape[1]
        C = frozen(m.C, mu)
        K = frozen(m.K, mu) * ~jnp.isnan(samples.y)[:, None, :]
        F = frozen(m.A, mu) - times(K, C)
        WC = times(W, C)

        def recursion(columns: Int[Tensor, " columns"]) -> tuple[Step, PyTree]:
            term, owner, signal = selectors(roles(m), sizes, columns)

            def step(X: Array, sample: tuple) -> tuple[Array, Array]:
                F, K, WC, W, regressor = sample
                forcing = (owner[:nx] - times(K, owner[nx:])) * regressor[None]
                direct = times(W, owner[nx:]) * regressor[None]
                return times(F, X) + forcing, times(WC, X) + direct

            return step, (F, K, WC, W, times(mu, term) * times(signals, signal))

        return recursion

    def initial_state(
        self, rest: Vector, samples: Sample, variance: Vector, moment: Array | None
    ) -> Vector:
        """The predictions are affine in x0, so it is a matter of least squares."""
        J = -jax.jacfwd(self.errors)(rest, samples, variance).reshape(-1, len(rest))
        target = self.errors(rest, samples, variance).ravel()
        if moment is None:
            return jnp.linalg.lstsq(J, target, rcond=1e-10)[0]
        return moment @ jnp.linalg.solve(J.T @ J @ moment + jnp.eye(len(rest)), J.T @ target)


def roles(m: Matrices) -> Int[np.ndarray, "3 n"]:
    """Each parameter's term of μ, its row of [x⁺; ŷ] and its signal of [x; u; e; 1]."""
    (_, nx, nu) = m.B.shape
    ny = m.C.shape[1]
    u = nx
    e = nx + nu
    one = nx + nu + ny
    firsts = (0, 0), (0, u), (nx, 0), (nx, u), (0, e), (0, one), (nx, one)
    return block_roles([M.shape for M in m], firsts)


def block_roles(
    shapes: Sequence[tuple[int, ...]], firsts: Sequence[tuple[int, int]]
) -> Int[np.ndarray, "3 n"]:
    """The same for any arrays (term, row, signal), from the first row and signal of each."""
    places = [
        np.indices(shape).reshape(3, -1) + np.array([0, *first])[:, None]
        for shape, first in zip(shapes, firsts, strict=True)
    ]
    return np.concat(places, axis=1)


def selectors(
    roles: Int[Tensor, "3 n"], sizes: Sequence[int], columns: Int[Tensor, " columns"]
) -> list[Float[Array, "_ columns"]]:
    """The unit vectors that pick each column's term, row and signal. Beyond θ they are zero."""
    own = jnp.take(roles, columns, axis=1, fill_value=-1)
    units = [jax.nn.one_hot(index, size, axis=0) for index, size in zip(own, sizes, strict=True)]
    return jax.lax.optimization_barrier(units)  # or XLA would build them anew at every sample
