"""The method as one pure function of fixed shapes: MAX fit, Ho-Kalman, refinement."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from lpvjax.analysis.scores import score
from lpvjax.data.checks import as_count
from lpvjax.data.record import Data
from lpvjax.estimation.moving_average.fit import fit_max
from lpvjax.estimation.moving_average.loss import Ridge
from lpvjax.estimation.state_space.refine import refine
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Status
from lpvjax.realization.ho_kalman import ho_kalman
from lpvjax.studies.signals import Excitation, experiment, white


class ChainResult(eqx.Module):
    """The last `model` of the chain, the `realized` one before refinement, and how it ended."""

    model: Any
    realized: Any
    status: Any


class Chain(eqx.Module):
    """Settings for `fit_max`, `ho_kalman` and `refine`. Call it on a record to run them in turn.

    Unlike `identify` it makes no choice that changes a shape, so it works under `jit` and `vmap`.
    A failure is a `status`. With `refine=False` it stops at the realization, as the paper does.
    """

    process_ridge: float | Ridge | None
    noise_ridge: float | Ridge | None
    nx: int = eqx.field(static=True)
    nb: int = eqx.field(static=True)
    nc: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    form: str = eqx.field(static=True)
    rows: tuple | None = eqx.field(static=True)
    columns: tuple | None = eqx.field(static=True)
    refine: bool = eqx.field(static=True)
    focus: str = eqx.field(static=True)
    offsets: bool = eqx.field(static=True)
    parallel: bool | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        nx: int,
        nb: int = 4,
        nc: int = 2,
        method: str = "plr",
        form: str = "auto",
        process_ridge: float | Ridge | None = None,
        noise_ridge: float | Ridge | None = None,
        rows: Iterable[Sequence[Any]] | None = None,
        columns: Iterable[Sequence[Any]] | None = None,
        refine: bool = True,
        focus: str = "prediction",
        offsets: bool = False,
        parallel: bool | None = None,
    ) -> None:
        self.nx = as_count("nx", nx, least=1)
        self.nb, self.nc = as_count("nb", nb, least=0), as_count("nc", nc, least=0)
        self.method, self.process_ridge, self.noise_ridge = method, process_ridge, noise_ridge
        self.form, self.rows, self.columns = form, _hashable(rows), _hashable(columns)
        self.refine, self.focus, self.offsets, self.parallel = refine, focus, offsets, parallel

    @property
    def measures(self) -> list[str]:
        """The names of the rates that a `trial` gives."""
        stages = ["realized", "refined"] if self.refine else ["realized"]
        return [f"{stage} {kind}" for stage in stages for kind in ("simulation", "prediction")]

    @jax.jit
    def __call__(self, data: Data) -> ChainResult:
        ridges: dict[str, Any] = {
            "process_ridge": self.process_ridge,
            "noise_ridge": self.noise_ridge,
        }
        fit = fit_max(
            data,
            nb=self.nb,
            nc=self.nc,
            method=self.method,
            form=self.form,
            parallel=self.parallel,
            **ridges,
        )
        realization = ho_kalman(fit.model, self.nx, rows=self.rows, columns=self.columns)
        model, status = realization.model, fit.status
        if self.refine:
            refined = refine(
                model, data, focus=self.focus, offsets=self.offsets, parallel=self.parallel
            )
            model, status = refined.model, refined.status
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(model)]).all()
        failed = ~finite | (fit.status == Status.FAILED) | (realization.status == Status.FAILED)
        return ChainResult(model, realization.model, jnp.where(failed, Status.FAILED.value, status))


def trial(
    system: LPVSS,
    chain: Chain,
    seed: Any,
    snr_db: Any,
    *,
    samples: int = 1000,
    u: Excitation = white,
    p: Excitation = white,
) -> tuple[dict[str, Array], Array]:
    """One Monte Carlo run: generate, identify, and score on a fresh record. It is pure.

    Returns best fit rates and the status. Simulation is compared with the noise-free output, and
    prediction with the true system's own prediction.
    """
    train, test = (
        experiment(system, key, samples=samples, snr_db=snr_db, u=u, p=p)
        for key in jax.random.split(jax.random.key(seed))
    )
    result = chain(train)
    models = {"realized": result.realized} | ({"refined": result.model} if chain.refine else {})

    def outputs(model: LPVSS) -> dict[str, Array]:
        return {
            "simulation": model.simulate(test.u, test.p, parallel=chain.parallel),
            "prediction": model.predict(test.u, test.p, test.y, parallel=chain.parallel),
        }

    truth = outputs(system)
    rates = {
        f"{stage} {kind}": score(truth[kind], y_hat, kind=kind).best_fit_rate
        for stage, model in models.items()
        for kind, y_hat in outputs(model).items()
    }
    diverged = ~jnp.isfinite(result.model.simulate(test.u, test.p, parallel=chain.parallel)).all()
    return rates, jnp.where(diverged, Status.FAILED.value, result.status)


def _hashable(nested: Any) -> Any:
    if isinstance(nested, str) or not isinstance(nested, Iterable):
        return nested
    return tuple(map(_hashable, nested))
