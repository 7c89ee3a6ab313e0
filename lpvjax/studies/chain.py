"""The method as one pure function of fixed shapes: MAX fit, Ho-Kalman, refinement.

The paper's comparator, PBSID, can take the place of the first two. It follows van Wingerden and
Verhaegen, Automatica 45 (2009), and lets C and D depend on p too. The predictor
x⁺ = Ã(p) x + B̃(p) u + K(p) y is taken to be affine in p, which is exact if K is constant, or if C
and D are, and to forget its state within the window.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvjax.core.annotations import Focus, MAXForm
from lpvjax.core.checks import as_count, check_choice
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data, as_records
from lpvjax.data.scaling import scale_of
from lpvjax.estimation.moving_average.fit import fit_max
from lpvjax.estimation.moving_average.ho_kalman import Triples, ho_kalman
from lpvjax.estimation.moving_average.loss import Ridge
from lpvjax.estimation.state_space.refine import refine
from lpvjax.models import words
from lpvjax.models.bases import with_constant
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics import algebra
from lpvjax.numerics.algebra import dominant, gram
from lpvjax.numerics.levenberg import Status
from lpvjax.records.experiment import screen_records

_TUNING_ROUNDS = 6


def pbsid(data: Data | Sequence[Data], nx: int, window: int) -> LPVSS:
    """A model from past and future windows of this length. It is pure, and NaN if it fails."""
    records = screen_records(as_records(data)).records
    first = records[0]
    _check_sizes(records, nx, window)
    u, p, y = (jnp.concatenate([getattr(r, name) for r in records]) for name in "upy")
    seen = ~jnp.isnan(y).any(axis=1, keepdims=True)
    y = jnp.where(seen, y, 0.0)
    age = np.concat([np.arange(len(record)) for record in records])[:, None]
    # A sample counts if it and its whole window were measured, in one record.
    counts = jnp.stack([jnp.roll(seen, lag, axis=0) for lag in range(window + 1)]).all(axis=0)
    counts &= age >= window

    x = _states(u, p, y, counts, nx, window)
    mu = with_constant(p)
    (C, D), e = _regress(mu, [x, u], y, counts)
    following = jnp.roll(x, -1, axis=0), counts & jnp.roll(counts, -1, axis=0)
    (A, B, K), _ = _regress(mu, [x, u, e], *following)
    covariance = e.T @ e / counts.sum()
    return LPVSS(A=A, B=B, C=C, D=D, K=K, noise_covariance=covariance, **first.labels)


def _check_sizes(records: Sequence[Data], nx: int, window: int) -> None:
    first = records[0]
    samples = sum(map(len, records))
    if nx > window * first.ny:
        raise DataError(f"PBSID needs a window of nb = {-(-nx // first.ny)} to show nx = {nx}.")
    if samples - len(records) * (window + 1) <= (1 + first.np) * (nx + first.nu + first.ny):
        raise DataError(f"y has too few samples ({samples}) for nx = {nx} and nb = {window}.")
    size = (first.nu + first.ny) * words.count(1 + first.np, range(window + 1))
    cause = f"On {samples:,} samples, PBSID with a window of nb = {window}"
    words.check_memory(3 * size * (samples + size), cause, "Lower nb.")


def _states(
    u: Array, p: Array, y: Array, counts: Array, nx: int, window: int
) -> Float[Array, "time nx"]:
    """The dominant directions of what the past predicts of the future, with p at its mean there."""
    u, p, y = (scale_of(signal, centred=signal is p).apply(signal) for signal in (u, p, y))
    mu = with_constant(p)
    z = jnp.c_[u, y]
    pasts = [words.delay_by(words.regressors(mu, z, range(m, m + 1)), 1) for m in range(window)]

    # An LPV-ARX model, whose weights at lag m are the products Cᵢ Ãⱼ … [B̃ K]ₗ of m + 1 letters.
    blocks = [words.kron(mu, signal) for signal in (u, *pasts)]
    moments = algebra.Moments.of(gram(jnp.c_[*blocks, y] * counts), y.shape[1], counts.sum())
    size = len(moments.gram)
    level = algebra.tune(moments, jnp.zeros((0, size)), rounds=_TUNING_ROUNDS)  # one weight for all
    weights = algebra.solve(moments, jnp.full(size, jnp.exp(level[0])))
    _, *by_lag = jnp.split(weights, np.cumsum([block.shape[1] for block in blocks[:-1]]))

    # C₀ Ã₀ᵏ x, from the words that begin with k + 1 zeros, which come first in each lag.
    ahead = [
        sum(past @ W[: past.shape[1]] for past, W in zip(pasts, by_lag[k:], strict=False))
        for k in range(window)
    ]
    future = jnp.c_[*ahead] * counts
    return future @ dominant(future, nx)[2]


def _regress(
    mu: Array, signals: list[Array], target: Array, counts: Array
) -> tuple[list[Array], Float[Array, "time targets"]]:
    """The affine matrices for which Σ M(p) signal is nearest the target, and what they leave."""
    regressors = words.kron(mu, jnp.c_[*signals]) * counts
    target = target * counts
    moments = algebra.Moments.of(gram(jnp.c_[regressors, target]), target.shape[1], counts.sum())
    squares = moments.gram.diagonal()
    weights = algebra.solve(moments, jnp.where(squares > 0, 1e-12 * squares, 1.0))
    edges = list(itertools.accumulate(signal.shape[1] for signal in signals[:-1]))
    matrices = jnp.split(weights.reshape(mu.shape[1], -1, target.shape[1]).mT, edges, axis=2)
    return matrices, target - regressors @ weights


ChainMethod = Literal["plr", "gn", "pbsid"]
Measure = Literal[
    "realized simulation",
    "realized prediction",
    "refined simulation",
    "refined prediction",
    "simulation",
    "prediction",
]

# None only where `identify_batch` reports a failure, so no other caller has to rule that out.
ChainModel: TypeAlias = LPVSS | Any


class ChainResult(eqx.Module):
    """What a `Chain` made of one record.

    Attributes:
        model: the last model of the chain. `identify_batch` gives None if the chain failed.
        realized: the model before refinement, or None likewise.
        status: how it ended: a `Status` from `identify_batch`, and otherwise an array equal to one.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> result = chain(lpv.studies.experiment(true, 0, snr_db=20))
        >>> result.realized.nx, bool(result.status == lpv.Status.CONVERGED)
        (2, True)
    """

    model: ChainModel
    realized: ChainModel
    status: Status | Array


def _hashable(nested: Any) -> Any:
    if isinstance(nested, str) or not isinstance(nested, Iterable):
        return nested
    return tuple(map(_hashable, nested))


class Chain(eqx.Module):
    """Settings for `fit_max`, `ho_kalman` and `refine`. Call it on a record to run them in turn.

    Unlike `identify` it makes no choice that changes a shape, so it works under `jit` and `vmap`.

    Attributes:
        nx: the number of states.
        nb: the MAX model's longest lag of u.
        nc: its longest lag of e.
        method: pseudo-linear regression, "plr", or Gauss-Newton, "gn". The paper's comparator,
            "pbsid", takes the place of both the MAX fit and Ho-Kalman: it is LPV predictor-based
            subspace identification with past and future windows of `nb`, and tunes its own ridge.
        form: how the regression is solved, as for `fit_max`.
        process_ridge: the penalty on the MAX model's process part. By default it is tuned.
        noise_ridge: likewise on its noise part.
        rows: the Hankel rows, as for `ho_kalman`. By default they are chosen.
        columns: likewise the columns.
        refine: if False, stop at the realization, as the paper does.
        focus: the error that refinement lowers.
        offsets: whether refinement fits offsets.
        parallel: whether to run in parallel over time. By default only on an accelerator.

    Raises:
        DataError: if an order is not a count. The other settings are checked in the call.

    Example:
        >>> lpv.Chain(nx=2, refine=False).measures
        ['realized simulation', 'realized prediction']
    """

    _: KW_ONLY
    nx: int = eqx.field(static=True, converter=lambda n: as_count("nx", n, least=1))
    nb: int = eqx.field(static=True, default=4, converter=lambda n: as_count("nb", n, least=0))
    nc: int = eqx.field(static=True, default=2, converter=lambda n: as_count("nc", n, least=0))
    method: ChainMethod = eqx.field(static=True, default="plr")
    form: MAXForm = eqx.field(static=True, default="auto")
    process_ridge: float | Ridge | None = None
    noise_ridge: float | Ridge | None = None
    rows: Triples | None = eqx.field(static=True, default=None, converter=_hashable)
    columns: Triples | None = eqx.field(static=True, default=None, converter=_hashable)
    refine: bool = eqx.field(static=True, default=True)
    focus: Focus = eqx.field(static=True, default="prediction")
    offsets: bool = eqx.field(static=True, default=False)
    parallel: bool | None = eqx.field(static=True, default=None)

    @property
    def measures(self) -> list[Measure]:
        """The names of the rates that a `trial` gives."""
        return list(get_args(Measure)[: 4 if self.refine else 2])

    @jax.jit
    def __call__(self, data: Data) -> ChainResult:
        """Run the chain.

        Args:
            data: one record.

        Returns:
            The models and a status, which is how a failure of the fit is reported.

        Raises:
            DataError: if a setting is unusable, or the record is too short for the orders.

        Example:
            >>> true = lpv.studies.benchmark_system()
            >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
            >>> result = chain(lpv.studies.experiment(true, 0, snr_db=20))
            >>> result.model.A.shape
            (3, 2, 2)
        """
        realized, status = self._realize(data)
        model = realized
        failed = status == Status.FAILED
        if self.refine:
            refined = refine(
                model, data, focus=self.focus, offsets=self.offsets, parallel=self.parallel
            )
            model = refined.model
            status = refined.status
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(model)]).all()
        return ChainResult(
            model, realized, jnp.where(failed | ~finite, Status.FAILED.value, status)
        )

    def _realize(self, data: Data) -> tuple[LPVSS, Array]:
        check_choice("method", self.method, get_args(ChainMethod))
        if self.method == "pbsid":
            names = "process_ridge", "noise_ridge", "rows", "columns"
            given = [name for name in names if getattr(self, name) is not None]
            if given:
                raise DataError(f'method="pbsid" fits no MAX model. Leave out {", ".join(given)}.')
            return pbsid(data, self.nx, self.nb), jnp.array(Status.CONVERGED.value)
        fit = fit_max(
            data,
            nb=self.nb,
            nc=self.nc,
            method=self.method,
            form=self.form,
            parallel=self.parallel,
            process_ridge=self.process_ridge,
            noise_ridge=self.noise_ridge,
        )
        realization = ho_kalman(fit.model, self.nx, rows=self.rows, columns=self.columns)
        failed = realization.status == Status.FAILED
        return realization.model, jnp.where(failed, Status.FAILED.value, fit.status)
