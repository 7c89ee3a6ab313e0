"""The LPV moving-average model with exogenous inputs."""

import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, Part, Tensor
from lpvjax.core.checks import as_count, as_names, as_real, as_sample_time, check_choice
from lpvjax.core.devices import on_any_mesh
from lpvjax.core.errors import DataError
from lpvjax.models import words
from lpvjax.models.base import (
    AbstractModel,
    Recorded,
    as_covariance,
    as_parameter,
    recorded_property,
)
from lpvjax.models.bases import with_constant
from lpvjax.numerics.compiled import program
from lpvjax.numerics.recursion import linear_scan, times


class LPVMAX(AbstractModel):
    """y(t) = Σₘ Bₘ(p, t) u(t − m) + e(t) + Σₘ Cₘ(p, t) e(t − m), over lags 0…nb and 1…nc.

    It holds one sub-Markov parameter a word, shortest words first and in dictionary order within a
    length. `sub_markov` finds one by its word.

    Args:
        process: the parameters of B, (words, ny, nu).
        noise: the parameters of C, (words, ny, ny). By default zero.
        np: the number of scheduling signals.
        nb: the longest lag of u.
        nc: the longest lag of e.
        noise_covariance: that of e. By default the identity.
        dt: the sample time.
        u_names: one name an input. By default "u1", "u2", …
        p_names: likewise for the scheduling signals.
        y_names: likewise for the outputs.

    Raises:
        DataError: if an array is not finite, or its shape does not suit the orders.

    Example:
        >>> model = lpv.LPVMAX(process=[[[1.0]], [[0.5]]], np=1, nb=0)  # y = (1 + p / 2) u
        >>> print(model.simulate(u=[1, 1], p=[0, 2]).ravel())
        [1. 2.]
    """

    process: Float[Array, "process_words ny nu"]
    noise: Float[Array, "noise_words ny ny"]
    _noise_covariance: Recorded | None
    nb: int = eqx.field(static=True)
    nc: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    u_names: tuple[str, ...] = eqx.field(static=True)
    p_names: tuple[str, ...] = eqx.field(static=True)
    y_names: tuple[str, ...] = eqx.field(static=True)

    noise_covariance = recorded_property("noise_covariance")

    def __init__(
        self,
        *,
        process: ArrayLike,
        noise: ArrayLike | None = None,
        np: int,
        nb: int,
        nc: int = 0,
        noise_covariance: ArrayLike | None = None,
        dt: float | None = None,
        u_names: Iterable[str] | None = None,
        p_names: Iterable[str] | None = None,
        y_names: Iterable[str] | None = None,
    ) -> None:
        letters = 1 + as_count("np", np, least=0)
        self.nb = as_count("nb", nb, least=0)
        self.nc = as_count("nc", nc, least=0)
        process = as_real("process", process)
        if process.ndim != 3:
            raise DataError(f"process has shape {process.shape}, not (words, ny, nu).")
        _, ny, nu = process.shape
        self.process = as_parameter(
            "process", process, (words.count(letters, range(nb + 1)), ny, nu)
        )
        self.noise = as_parameter("noise", noise, (words.count(letters, range(1, nc + 1)), ny, ny))
        self._noise_covariance = Recorded.of(
            as_covariance("noise_covariance", noise_covariance, ny)
        )
        self.dt = as_sample_time(dt)
        self.u_names = as_names("u", u_names, nu)
        self.p_names = as_names("p", p_names, np)
        self.y_names = as_names("y", y_names, ny)

    @property
    def parameter_count(self) -> int:
        """The number of entries in `process` and `noise`."""
        return self.process.size + self.noise.size

    @property
    def arx_parameter_count(self) -> int:
        """What an LPV-ARX model of the same orders needs when all of its matrices depend on p."""
        letters = 1 + self.np
        inputs = sum(letters ** (2 * lag + 1) for lag in range(self.nb + 1))
        outputs = sum(letters ** (2 * lag) for lag in range(1, self.nc + 1))
        return self.ny * (self.nu * inputs + self.ny * outputs)

    def sub_markov(self, word: words.Word, *, part: Part = "process") -> Float[Array, "ny inputs"]:
        """One sub-Markov parameter.

        Args:
            word: indices into μ = [1, p], newest sample first, as (0, 2, 1) or "021".
            part: the model to look in.

        Returns:
            Cᵢ Aⱼ … Aₖ Bₗ for the word (i, j, …, k, l); with Kₗ in the "noise" part.

        Raises:
            DataError: if the model has no such word.

        Example:
            >>> model = lpv.LPVMAX(process=[[[1.0]], [[2.0]]], noise=[[[0.5]]], np=0, nb=1, nc=1)
            >>> model.sub_markov("00").item(), model.sub_markov("00", part="noise").item()
            (2.0, 0.5)
        """
        check_choice("part", part, ("process", "noise"))
        letters = 1 + self.np
        word = words.as_word(word, letters)
        first, last = (0, self.nb) if part == "process" else (1, self.nc)
        lag = len(word) - 1
        if not first <= lag <= last:
            raise DataError(
                f"The {part} model has words of length {first + 1} to {last + 1}, not {len(word)}."
            )
        start = words.count(letters, range(first, lag))
        return getattr(self, part)[start + words.value(word, letters)]

    @on_any_mesh
    def simulate(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        *,
        e: ArrayLike | None = None,
        key: Array | None = None,
    ) -> Float[Array, "time ny"]:
        """Run the model from rest, by default without noise.

        Args:
            u: the inputs, (time, nu), or None if the model has none.
            p: the scheduling signals, (time, np), or None if the model has none.
            e: innovations to apply, (time, ny).
            key: a JAX key from which to draw the innovations instead.

        Returns:
            The outputs.

        Raises:
            DataError: if the signals do not suit the model, or both `e` and `key` are given.

        Example:
            >>> model = lpv.LPVMAX(process=[[[1.0]], [[2.0]]], noise=[[[0.5]]], np=0, nb=1, nc=1)
            >>> print(model.simulate([1, 0, 0]).ravel())
            [1. 2. 0.]
        """
        u, p, e = self._signals(u=u, p=p, e=e)
        e = self._innovations(e, key)
        mu = with_constant(p)
        y = convolve(self.process, mu, u, range(self.nb + 1))
        return y if e is None else y + e + convolve(self.noise, mu, e, range(1, self.nc + 1))

    def prediction_error(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None,
        y: ArrayLike,
        *,
        parallel: bool | None = None,
    ) -> Float[Array, "time ny"]:
        """ε = Γ (y − B u), where Γ = C⁻¹ is applied recursively.

        Args:
            u: the inputs, (time, nu), or None if the model has none.
            p: the scheduling signals, (time, np), or None if the model has none.
            y: the measured outputs, (time, ny). NaN is a missing sample.
            parallel: whether to filter in parallel over time. By default only on an accelerator.

        Returns:
            The one-step errors, which are NaN where `y` is.

        Raises:
            DataError: if the signals do not suit the model or each other.

        Example:
            >>> model = lpv.LPVMAX(process=[[[1.0]], [[2.0]]], noise=[[[0.5]]], np=0, nb=1, nc=1)
            >>> print(model.prediction_error([1, 0, 0], None, [2, 2.5, 0]).ravel())
            [1. 0. 0.]
        """
        return jnp.asarray(self._signals(u=u, p=p, y=y)[2]) - self.predict(
            u, p, y, parallel=parallel
        )

    @on_any_mesh
    def predict(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None,
        y: ArrayLike,
        *,
        parallel: bool | None = None,
    ) -> Float[Array, "time ny"]:
        """Each output from the inputs up to its time and the outputs before it.

        Args:
            u: the inputs, (time, nu), or None if the model has none.
            p: the scheduling signals, (time, np), or None if the model has none.
            y: the measured outputs, (time, ny). NaN is a missing sample.
            parallel: whether to filter in parallel over time. By default only on an accelerator.

        Returns:
            The one-step predictions, from rest.

        Raises:
            DataError: if the signals do not suit the model or each other.

        Example:
            >>> model = lpv.LPVMAX(process=[[[1.0]], [[2.0]]], noise=[[[0.5]]], np=0, nb=1, nc=1)
            >>> print(model.predict([1, 0, 0], None, [2, 2.5, 0]).ravel())
            [1.  2.5 0. ]
        """
        inputs, scheduling, outputs = self._signals(u=u, p=p, y=y)
        return _predict(self, inputs, scheduling, outputs, parallel)

    def noise_filter(self, p: ArrayLike | None) -> Float[Array, "time nc ny ny"]:
        """The noise model's coefficients along a scheduling signal.

        Args:
            p: the scheduling signals, (time, np). Without any, an array of shape (time, 0).

        Returns:
            C₁(p, t) … C_nc(p, t).

        Raises:
            DataError: if `p` does not have the model's scheduling signals.

        Example:
            >>> model = lpv.LPVMAX(process=[[[1.0]], [[2.0]]], noise=[[[0.5]]], np=0, nb=1, nc=1)
            >>> print(model.noise_filter(np.zeros((3, 0)))[-1].ravel())
            [0.5]
        """
        return noise_filter(self.noise, with_constant(*self._signals(p=p)), self.nc)

    def inverse_noise_filter(
        self, p: ArrayLike | None, *, lags: int
    ) -> Float[Array, "time {lags}+1 ny ny"]:
        """The coefficients of Γ = C⁻¹, from Γᵢ(t) = −Σⱼ Γᵢ₋ⱼ(t) Cⱼ(t − i + j).

        Args:
            p: the scheduling signals, (time, np). Without any, an array of shape (time, 0).
            lags: the last lag wanted.

        Returns:
            Γ₀ = I, Γ₁(p, t), … up to that lag.

        Raises:
            DataError: if `p` does not have the model's scheduling signals, or `lags` is negative.

        Example:
            >>> model = lpv.LPVMAX(process=[[[1.0]], [[2.0]]], noise=[[[0.5]]], np=0, nb=1, nc=1)
            >>> print(model.inverse_noise_filter(np.zeros((3, 0)), lags=2)[-1].ravel())
            [ 1.   -0.5   0.25]
        """
        C = self.noise_filter(p)
        gamma = [jnp.broadcast_to(jnp.eye(self.ny), (len(C), self.ny, self.ny))]
        for i in range(1, as_count("lags", lags, least=0) + 1):
            terms = (
                gamma[i - j] @ words.delay_by(C[:, j - 1], i - j)
                for j in range(1, min(i, self.nc) + 1)
            )
            gamma.append(-sum(terms, jnp.zeros_like(gamma[0])))
        return jnp.stack(gamma, axis=1)


def _markov(block: Float[Array, "words ny n"], mu: Array, lag: int) -> Float[Array, "time ny n"]:
    """One lag's Markov coefficient along the record, without forming a (time, words) array."""
    new, old = words.halves(mu, lag)
    factored = block.reshape(new.shape[1], old.shape[1], *block.shape[1:])
    return jnp.einsum("tb,tbyn->tyn", old, jnp.einsum("ta,abyn->tbyn", new, factored))


@functools.partial(jax.jit, static_argnames="lags")
def convolve(
    parameters: Float[Array, "words ny n"], mu: Array, signal: Float[Array, "time n"], lags: range
) -> Float[Array, "time ny"]:
    """Σₘ Mₘ(p, t) signal(t − m) over the lags."""
    blocks = words.by_lag(parameters, mu.shape[1], lags)
    terms = (
        jnp.einsum("tyn,tn->ty", _markov(block, mu, lag), words.delay_by(signal, lag))
        for lag, block in zip(lags, blocks, strict=True)
    )
    return sum(terms, jnp.zeros((len(mu), parameters.shape[1])))


def noise_filter(noise: Array, mu: Array, nc: int) -> Float[Array, "time nc ny ny"]:
    """The noise model's Markov coefficients along the record."""
    if nc == 0:
        return jnp.zeros((len(mu), 0, *noise.shape[1:]))
    blocks = words.by_lag(noise, mu.shape[1], range(1, nc + 1))
    return jnp.stack([_markov(block, mu, lag) for lag, block in enumerate(blocks, start=1)], axis=1)


def invert(
    C: Float[Array, "time nc ny ny"],
    signal: Float[Array, "time ny columns"],
    seen: Float[Array, "time ny"],
    *,
    parallel: bool | None,
) -> Float[Array, "time ny columns"]:
    """ε(t) = signal(t) − Σⱼ Cⱼ(t) ε(t − j), where ε is fed back only if `seen` is 1."""
    length, nc, ny, _ = C.shape
    if nc == 0:
        return signal

    def step(past: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, value, seen = sample
        error = value - times(row, past)
        return jnp.concatenate([seen[:, None] * error, past[:-ny]]), error

    rows = C.transpose(0, 2, 1, 3).reshape(length, ny, nc * ny)
    rest = jnp.zeros((nc * ny, signal.shape[2]))
    return linear_scan(step, rest, (rows, signal, seen), parallel=parallel)[1]


@program
def _predict(model: LPVMAX, u: Tensor, p: Tensor, y: Tensor, parallel: bool | None) -> Array:
    mu = with_constant(p)
    seen = ~jnp.isnan(y)
    y = jnp.where(seen, y, 0.0)
    disturbance = y - convolve(model.process, mu, u, range(model.nb + 1))
    C = noise_filter(model.noise, mu, model.nc)
    return y - invert(C, disturbance[:, :, None], seen * 1.0, parallel=parallel)[:, :, 0]
