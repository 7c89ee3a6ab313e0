"""Rows and columns of the Hankel matrix of sub-Markov parameters, and the entries they meet at."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lpvjax.annotations import Tensor
from lpvjax.data.checks import as_count
from lpvjax.errors import DataError
from lpvjax.models import words
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.numerics.subspaces import spanning_rows

# Rows as (output, C index, A word), or columns as (A word, B index, input).
Triples = Iterable[Sequence[int | words.Word]]


class Side(NamedTuple):
    """Some rows, or some columns. Each is a channel and a word, held as its value and length.

    A row's word is its C index and then its A word, and its channel an output. A column's word is
    its A word and then its B index, and its channel counts through the inputs and then the noises.
    """

    channel: Int[Tensor, " count"]
    value: Int[Tensor, " count"]
    length: Int[Tensor, " count"]

    def take(self, which: Array) -> "Side":
        return Side(*(jnp.asarray(field)[which] for field in self))

    def spelled(self, letters: int) -> list[tuple[int, tuple[int, ...]]]:
        return [
            (channel, tuple(value // letters**k % letters for k in reversed(range(length))))
            for channel, value, length in np.transpose(self).tolist()
        ]


def every(channels: Iterable[int], letters: int, depth: int) -> Side:
    """All rows or columns of these channels whose A word has at most `depth` letters."""
    lag, _ = words.lag_and_degree(letters, range(depth + 1))
    value = np.arange(len(lag)) - np.searchsorted(lag, lag)
    channel = np.fromiter(channels, dtype=int)
    return Side(np.tile(channel, len(lag)), *(np.repeat(x, len(channel)) for x in (value, lag + 1)))


def given_rows(model: LPVMAX, rows: Triples) -> Side:
    triples = _triples(rows, "row", "(output, C index, A word)")
    return _side(model, "output", model.ny, [(out, [index], word) for out, index, word in triples])


def given_columns(model: LPVMAX, columns: Triples) -> Side:
    triples = _triples(columns, "column", "(A word, B index, input)")
    entries = [(channel, word, [index]) for word, index, channel in triples]
    return _side(model, "input", model.nu + model.ny, entries)


def _triples(given: Triples, what: str, form: str) -> list[Sequence[Any]]:
    triples = list(given)
    if not triples or not all(isinstance(t, list | tuple) and len(t) == 3 for t in triples):
        raise DataError(f"Each {what} is {form}, and there must be at least one.")
    return triples


def _side(
    model: LPVMAX, what: str, channels: int, entries: Sequence[tuple[int, words.Word, words.Word]]
) -> Side:
    fields, letters = [], 1 + model.np
    for channel, head, tail in entries:
        if as_count(f"An {what}", channel, least=0) >= channels:
            raise DataError(f"There is no {what} {channel}: count from 0, where the paper has 1.")
        word = words.as_word(head, letters) + words.as_word(tail, letters)
        fields.append((channel, words.value(word, letters), len(word)))
    return Side(*np.transpose(fields))


def entries(
    model: LPVMAX, rows: Side, columns: Side, letter: Array | None = None
) -> Float[Array, "rows cols"]:
    """The Hankel matrix, or the one with `letter` between each row's word and each column's."""
    letters, longest = 1 + model.np, max(model.nb, model.nc) + 1
    power = jnp.asarray(letters ** np.arange(longest + 1))
    start = jnp.cumsum(power) - power - 1  # of the words of each length
    value, length = rows.value[:, None], rows.length[:, None]
    if letter is not None:
        value, length = value * letters + letter, length + 1
    word = (
        start[length + columns.length[None]]
        + value * power[columns.length][None]
        + columns.value[None]
    )
    output, channel = rows.channel[:, None], columns.channel[None]
    process = model.process[word, output, channel] if model.nu else 0.0
    noise = model.noise[word - letters, output, channel - model.nu] if model.nc else 0.0
    return jnp.where(channel < model.nu, process, noise) + jnp.zeros(word.shape)


def choose(
    model: LPVMAX, rows: Side, columns: Side, nx: int, sizes: tuple[int, int]
) -> tuple[Side, Side]:
    """A well-conditioned submatrix of these sizes, found by looking at a few slabs of the whole.

    Starting from the shortest columns, it takes in turn the rows that best span the chosen
    columns, and the columns that best span the chosen rows.
    """
    model = lax.stop_gradient(model)

    def sweep(chosen: tuple[Side, Side], _: None) -> tuple[tuple[Side, Side], None]:
        some_rows = rows.take(spanning_rows(entries(model, rows, chosen[1]), nx, sizes[0]))
        some_columns = columns.take(
            spanning_rows(entries(model, some_rows, columns).T, nx, sizes[1])
        )
        return (some_rows, some_columns), None

    shortest = (
        rows.take(jnp.arange(sizes[0])),
        columns.take(jnp.argsort(columns.length)[: sizes[1]]),
    )
    return lax.scan(sweep, shortest, length=2)[0]
