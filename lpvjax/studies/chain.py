"""The method as one pure function of fixed shapes: MAX fit, Ho-Kalman, refinement."""

from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import Any, Literal, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from lpvjax.annotations import Focus, MAXForm
from lpvjax.data.checks import as_count, check_choice
from lpvjax.data.record import Data
from lpvjax.errors import DataError
from lpvjax.estimation.moving_average.fit import fit_max
from lpvjax.estimation.moving_average.loss import Ridge
from lpvjax.estimation.state_space.refine import refine
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Status
from lpvjax.realization.hankel import Triples
from lpvjax.realization.ho_kalman import ho_kalman
from lpvjax.studies.pbsid import pbsid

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
        model, failed = realized, status == Status.FAILED
        if self.refine:
            refined = refine(
                model, data, focus=self.focus, offsets=self.offsets, parallel=self.parallel
            )
            model, status = refined.model, refined.status
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(model)]).all()
        return ChainResult(
            model, realized, jnp.where(failed | ~finite, Status.FAILED.value, status)
        )

    def _realize(self, data: Data) -> tuple[LPVSS, Array]:
        check_choice("method", self.method, get_args(ChainMethod))
        if self.method == "pbsid":
            names = "process_ridge", "noise_ridge", "rows", "columns"
            if given := [name for name in names if getattr(self, name) is not None]:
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
