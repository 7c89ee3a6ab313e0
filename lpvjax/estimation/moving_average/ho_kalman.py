"""Basis-reduced Ho-Kalman: a state-space model from a few sub-Markov parameters."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import as_count, check_choice, is_traced
from lpvjax.core.errors import DataError, FitError
from lpvjax.models import words
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import LPVSS, from_matrices
from lpvjax.numerics.algebra import dominant, spanning_rows
from lpvjax.numerics.levenberg import Status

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

    def spell(self, letters: int) -> list[tuple[int, tuple[int, ...]]]:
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
    fields = []
    letters = 1 + model.np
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
    letters = 1 + model.np
    longest = max(model.nb, model.nc) + 1
    power = jnp.asarray(letters ** np.arange(longest + 1))
    start = jnp.cumsum(power) - power - 1  # of the words of each length
    value = rows.value[:, None]
    length = rows.length[:, None]
    if letter is not None:
        value = value * letters + letter
        length = length + 1
    word = (
        start[length + columns.length[None]]
        + value * power[columns.length][None]
        + columns.value[None]
    )
    output = rows.channel[:, None]
    channel = columns.channel[None]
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


Source = Literal["process", "noise", "both"]

_RANK_TOLERANCE = 1e-13


class Realization(eqx.Module):
    """A realized model, the singular values that show its order, and the basis it came from.

    Attributes:
        model: the state-space model.
        singular_values: those of the Hankel matrix, largest first.
        status: `Status.CONVERGED` as an array, or under `jit` `FAILED` if the rank is below nx.

    Example:
        >>> long = lpv.studies.benchmark_system().to_max(nb=2)
        >>> found = lpv.ho_kalman(long, 2)
        >>> int(np.sum(found.singular_values > 1e-9)), found.rows[0]
        (2, (0, 0, ()))
    """

    model: LPVSS
    singular_values: Float[Array, " values"]
    status: Int[Array, ""]
    _rows: Side
    _columns: Side

    @property
    def rows(self) -> list[tuple[int, int, tuple[int, ...]]]:
        """(output, C index, A word) of each row."""
        return [(out, word[0], word[1:]) for out, word in self._rows.spell(len(self.model.A))]

    @property
    def columns(self) -> list[tuple[tuple[int, ...], int, int]]:
        """(A word, B index, input) of each column."""
        return [(word[:-1], word[-1], i) for i, word in self._columns.spell(len(self.model.A))]


def ho_kalman(
    model: LPVMAX,
    nx: int,
    *,
    rows: Triples | None = None,
    columns: Triples | None = None,
    source: Source | None = None,
    full: bool = False,
) -> Realization:
    """Realize A, B, C, D and K from a MAX model. It works under `jit` and `grad`.

    Rows and columns of the Hankel matrix that are not given are chosen for conditioning.

    Args:
        model: the MAX model.
        nx: the number of states.
        rows: each as (output, C index, A word), counted from 0.
        columns: each as (A word, B index, input). Inputs from nu on are the innovations.
        source: the part of the model that chosen columns come from, and with them the state basis.
            By default "process" if there is an input.
        full: take all the rows and columns that the orders allow, in place of choosing.

    Returns:
        The model, with the singular values and the rows and columns used.

    Raises:
        DataError: if nb or nc is too short for `nx`, or a row or column does not exist.
        FitError: if the Hankel matrix has a rank below `nx`. Under `jit` that is a status.

    Example:
        >>> long = lpv.studies.benchmark_system().to_max(nb=2)
        >>> model = lpv.ho_kalman(long, 2).model
        >>> np.allclose(model.sub_markov("012"), long.sub_markov("012"))
        True
    """
    if not isinstance(model, LPVMAX):
        raise DataError("ho_kalman takes an LPVMAX, such as fit_max(...).model.")
    nx = as_count("nx", nx, least=1)
    source = source or ("process" if model.nu else "noise")
    check_choice("source", source, ("process", "noise", "both") if model.nu else ("noise",))
    all_rows, all_columns = pools(
        model,
        nx,
        source,
        None if rows is None else given_rows(model, rows),
        None if columns is None else given_columns(model, columns),
    )
    height = len(all_rows.value)
    width = len(all_columns.value)
    enough = max(4 * nx, 12)
    sizes = (
        height if full or rows is not None else min(height, enough),
        width if full or columns is not None else min(width, enough),
    )
    words.check_memory(
        (4 + model.np) * sizes[0] * sizes[1],
        f"A {height} × {width} Hankel matrix",
        "Use full=False.",
    )
    result = realize(model, all_rows, all_columns, nx, sizes)
    if not is_traced(result) and result.status == Status.FAILED:
        values = np.asarray(result.singular_values)
        raise FitError(
            f"The Hankel matrix has rank {np.sum(values > _RANK_TOLERANCE * values[0])}, below "
            f"nx = {nx}. Lower nx, raise nb or nc, or take other rows and columns."
        )
    return result


def pools(
    model: LPVMAX, nx: int, source: Source, rows: Side | None = None, columns: Side | None = None
) -> tuple[Side, Side]:
    """The given rows and columns; or else all that the orders allow, split about evenly."""
    letters = 1 + model.np
    nu = model.nu
    ny = model.ny
    parts = {"nb": range(nu), "nc": range(nu, nu + ny)}
    used = {"process": ["nb"], "noise": ["nc"], "both": ["nb", "nc"]}[source]

    def least_depth(channels: int) -> int:
        return next(
            d for d in itertools.count() if channels * words.count(letters, range(d + 1)) >= nx
        )

    # The longest A word of the rows, and of the columns from each part: given, or the least needed.
    row_depth = least_depth(ny) if rows is None else int(rows.length.max()) - 1
    depths = dict.fromkeys(used, least_depth(sum(len(parts[order]) for order in used)))
    if columns is not None:
        lengths = {order: columns.length[np.isin(columns.channel, parts[order])] for order in parts}
        depths = {order: int(length.max()) - 1 for order, length in lengths.items() if len(length)}
    needed = {"nb": (row_depth + 1) * (nu > 0), "nc": (row_depth + 1) * (model.nc > 0)}
    needed |= {order: row_depth + depth + 2 for order, depth in depths.items()}
    short = [order for order, lag in needed.items() if getattr(model, order) < lag]
    if short:
        raise DataError(
            f"This basis for nx = {nx} needs {' and '.join(f'{o} = {needed[o]}' for o in short)}, "
            f"but the MAX model has nb = {model.nb} and nc = {model.nc}. Fit a longer one."
        )

    if rows is None:
        room = min(getattr(model, order) - lag for order, lag in needed.items() if lag)
        even = (min(getattr(model, order) for order in depths) - 1) // 2
        row_depth = int(np.clip(even, row_depth, row_depth + room))
        rows = every(range(ny), letters, row_depth)
    if columns is None:
        sides = [every(parts[o], letters, getattr(model, o) - row_depth - 2) for o in used]
        columns = Side(*map(np.concatenate, zip(*sides, strict=True)))
    if min(len(rows.value), len(columns.value)) < nx:
        raise DataError(f"nx = {nx} needs at least {nx} rows and {nx} columns.")
    return rows, columns


@functools.partial(jax.jit, static_argnames=("nx", "sizes"))
def realize(
    model: LPVMAX, rows: Side, columns: Side, nx: int, sizes: tuple[int, int]
) -> Realization:
    """With H ≈ O R: Aₖ = O⁺ Hₖ R⁺, [Bₖ Kₖ] = O⁺ (rows × [Bₖ Kₖ]), Cₖ = (Cₖ × columns) R⁺."""
    letters = 1 + model.np
    nu = model.nu
    ny = model.ny
    if sizes != (len(rows.value), len(columns.value)):
        rows, columns = choose(model, rows, columns, nx, sizes)
    H = entries(model, rows, columns)
    U, values, V = dominant(H, nx)
    root = jnp.sqrt(values[:nx])
    left = U.T / root[:, None]
    # This is V S^−½, written so that it stays right as the subspaces turn under differentiation.
    right = V @ jnp.linalg.inv(left @ H @ V)

    shifted = jax.vmap(lambda letter: entries(model, rows, columns, letter))(jnp.arange(letters))
    gains = left @ entries(model, rows, every(range(nu + ny), letters, 0))
    gains = gains.reshape(nx, letters, nu + ny).transpose(1, 0, 2)
    C = entries(model, every(range(ny), letters, 0), columns) @ right
    m = Matrices(
        A=jnp.einsum("xr,krc,cz->kxz", left, shifted, right),
        B=gains[..., :nu],
        C=C.reshape(letters, ny, nx),
        D=model.process[:letters],
        K=gains[..., nu:],
        b=jnp.zeros((letters, nx, 1)),
        d=jnp.zeros((letters, ny, 1)),
    )
    full_rank = values[nx - 1] > _RANK_TOLERANCE * values[0]
    status = jnp.where(full_rank, Status.CONVERGED.value, Status.FAILED.value)
    realized = LPVSS(**from_matrices(m), noise_covariance=model.noise_covariance, **model.labels)
    return Realization(realized, values, status, rows, columns)
