"""Words: strings of indices into μ = [1, p], newest sample first.

A word of length m + 1 belongs to lag m. Words are stored by length, and within a length as numbers
in base `letters` = 1 + np, so that a lag's regressor is a Kronecker product.
"""

from collections.abc import Sequence
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.checks import as_count
from lpvjax.core.errors import DataError

Word = Sequence[int] | str

MEMORY_LIMIT = 4e9  # bytes


def check_memory(floats: int, cause: str, way_out: str) -> None:
    """The number of words is exponential in the lag: refuse an order before it is allocated."""
    if 8 * floats > MEMORY_LIMIT:
        size = f"{Decimal(8 * floats) / 10**9:.3g} GB"
        raise DataError(
            f"{cause} would take {size}; the memory limit is {MEMORY_LIMIT / 1e9:g} GB. {way_out}"
        )


def as_word(word: Word, letters: int) -> tuple[int, ...]:
    """A word given as indices, (0, 2, 1), or as their digits, "021"."""
    if isinstance(word, str):
        if word and not word.isdecimal():
            raise DataError(f"The word {word!r} must be digits, one index into μ each.")
        word = [int(digit) for digit in word]
    indices = tuple(as_count("A word's letter", letter, least=0) for letter in np.ravel(word))
    if any(letter >= letters for letter in indices):
        raise DataError(f"The letters of the word {indices} must be at most np = {letters - 1}.")
    return indices


def count(letters: int, lags: range) -> int:
    """How many words belong to these lags."""
    return sum(letters ** (lag + 1) for lag in lags)


def value(word: Sequence[int], letters: int) -> int:
    """The word's place among those of its length."""
    return sum(letter * letters**power for power, letter in enumerate(reversed(word)))


def by_lag(stacked: Array, letters: int, lags: range) -> list[Array]:
    """Cut an array with one row a word into one array a lag."""
    starts = [count(letters, range(lags.start, lag)) for lag in lags]
    return [
        stacked[start : start + letters ** (lag + 1)]
        for start, lag in zip(starts, lags, strict=True)
    ]


def lag_and_degree(letters: int, lags: range) -> Int[np.ndarray, "2 words"]:
    """For each word, its lag and the number of its letters that are not the constant."""
    rows = [np.zeros((2, 0), dtype=int)]
    degree = np.zeros(1, dtype=int)
    for lag in range(lags.stop):
        degree = np.add.outer(np.arange(letters) > 0, degree).ravel()
        if lag in lags:
            rows.append(np.stack([np.full_like(degree, lag), degree]))
    return np.concatenate(rows, axis=1)


def delay_by(signal: Float[Array, "time ..."], lag: int) -> Float[Array, "time ..."]:
    """The signal `lag` samples ago, zero before the record starts."""
    return jnp.pad(signal, [(lag, 0)] + [(0, 0)] * (signal.ndim - 1))[: len(signal)]


def kron(
    left: Float[Tensor, "time a"], right: Float[Tensor, "time b"]
) -> Float[SameLibrary, "time a*b"]:
    """The Kronecker product at each sample."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def products(mu: Float[Array, "time letters"], lags: range) -> Float[Array, "time words"]:
    """The Kronecker product of μ(t − lag) over the lags, in their order."""
    product = jnp.ones((len(mu), 1))
    for lag in lags:
        product = kron(product, delay_by(mu, lag))
    return product


def halves(mu: Float[Array, "time letters"], lag: int) -> tuple[Array, Array]:
    """A lag's products as two Kronecker factors, each about the square root of its size."""
    middle = (lag + 2) // 2
    return products(mu, range(middle)), products(mu, range(middle, lag + 1))


def regressors(
    mu: Float[Array, "time letters"], signal: Float[Array, "time channel"], lags: range
) -> Float[Array, "time regressors"]:
    """μ(t) ⊗ … ⊗ μ(t − m) ⊗ signal(t − m) for each lag m, side by side."""
    blocks = [kron(mu, signal)]
    for _ in range(1, lags.stop):
        blocks.append(kron(mu, delay_by(blocks[-1], 1)))
    return jnp.concatenate([signal[:, :0], *blocks[lags.start : lags.stop]], axis=1)
