"""`monte_carlo`: many identifications of one system, in batches."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array

from lpvjax.core.annotations import Scalar, Tensor
from lpvjax.core.checks import as_count, as_real
from lpvjax.core.errors import DataError, not_traceable
from lpvjax.core.files import PathLike
from lpvjax.core.progress import counting
from lpvjax.data.record import Data
from lpvjax.data.scores import score
from lpvjax.estimation.selection.search import Search
from lpvjax.models.base import AbstractModel
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.levenberg import Status
from lpvjax.studies.batching import in_batches
from lpvjax.studies.chain import Chain, Measure
from lpvjax.studies.signals import Excitation, experiment, white
from lpvjax.studies.study import Checkpoint, Outcome, Study, settings_of

# From a record to a model, or to something with a `model` and perhaps a `status`.
Estimator = Callable[[Data], Any]

# An output this many times the largest measured one has diverged, though it may still be finite.
_DIVERGED = 10.0


def measures_of(estimator: Estimator) -> list[Measure]:
    return estimator.measures if isinstance(estimator, Chain) else ["simulation", "prediction"]


def trial(
    system: AbstractModel,
    chain: Estimator,
    seed: int | Tensor,
    snr_db: Scalar,
    *,
    samples: int = 1000,
    u: Excitation = white,
    p: Excitation = white,
) -> tuple[dict[str, Tensor], Array]:
    """One Monte Carlo run: generate, identify, and score on a fresh record. It is pure.

    Simulation is compared with the noise-free output, and prediction with the true system's own
    prediction. The run has failed if either diverges for the last model. A chain's models
    start at zero, as in the paper. Any other starts where the noise-free output says.

    Args:
        system: the true system.
        chain: how to identify it, as for `monte_carlo`.
        seed: for the signals and the noise.
        snr_db: the signal-to-noise ratio, which may be infinite.
        samples: the length of each record.
        u: makes the inputs, as `u(key, samples, channels)`.
        p: likewise the scheduling signals.

    Returns:
        The best fit rate for each measure, and the status.

    Raises:
        DataError: if an option, or a setting of the chain, is unusable.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> rates, status = lpv.studies.trial(true, chain, 0, 20.0)
        >>> bool(rates["realized simulation"] > 80)
        True
    """
    train, test = (
        experiment(system, key, samples=samples, snr_db=snr_db, u=u, p=p)
        for key in jax.random.split(jax.random.key(seed))
    )
    parallel = getattr(chain, "parallel", None)
    truth = _outputs(system, test, parallel)
    result = _estimate(chain, train)
    if isinstance(chain, Chain):
        models = {"realized ": result.realized} | (
            {"refined ": result.model} if chain.refine else {}
        )
        found = {stage: _outputs(model, test, parallel) for stage, model in models.items()}
    else:
        model = getattr(result, "model", result)
        found = {"": _outputs(model, test, parallel, test.with_signals(y=truth["simulation"]))}
    rates = {
        stage + kind: score(truth[kind], y_hat, kind=kind).best_fit_rate
        for stage, outputs in found.items()
        for kind, y_hat in outputs.items()
    }
    *_, last = found.values()
    bounded = (jnp.abs(jnp.stack(list(last.values()))) < _DIVERGED * jnp.abs(test.y).max()).all()
    status = getattr(result, "status", Status.CONVERGED.value)
    return rates, jnp.where(bounded, status, Status.FAILED.value)


def _estimate(estimator: Estimator, record: Data) -> Any:
    try:
        result = estimator(record)
    except jax.errors.JAXTypeError as error:
        raise not_traceable("The estimator") from error
    if not isinstance(getattr(result, "model", result), AbstractModel):
        raise DataError(
            f"The estimator gives a {type(result).__name__}, which is no model and has no .model."
        )
    return result


def _outputs(
    model: Any, test: Data, parallel: bool | None, noise_free: Data | None = None
) -> dict[str, Array]:
    """From rest, or from the state that suits the noise-free record."""
    options: dict[str, Any] = {}
    if isinstance(model, AbstractStateSpace):
        x0 = None if noise_free is None else model.initial_state(noise_free)
        options = {"x0": x0, "parallel": parallel}
    return {
        "simulation": model.simulate(test.u, test.p, **options),
        "prediction": model.predict(test.u, test.p, test.y, **options),
    }


Key = tuple[float, int]  # a run's SNR and seed


def monte_carlo(
    system: AbstractModel,
    chain: Estimator | None = None,
    *,
    seeds: int | Iterable[int] = 100,
    snr_db: float | Iterable[float] = (np.inf, 40.0, 10.0),
    samples: int = 1000,
    u: Excitation = white,
    p: Excitation = white,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Identify a system from simulated records, once for each seed and noise level.

    Args:
        system: the true system: a model of any kind that has an input.
        chain: how to identify it: a `Chain`, a `Search`, or any function that JAX can trace from a
            record to a model, or to something with a `model`. By default `Chain(nx=system.nx)`.
        seeds: a list, or a count from 0.
        snr_db: one signal-to-noise ratio or several. Infinity is no noise.
        samples: the length of each record.
        u: makes the inputs, as `u(key, samples, channels)`.
        p: likewise the scheduling signals.
        batch_size: the most that run at a time. By default ten on a CPU, and on an accelerator as
            many as its memory holds.
        devices: where they run. By default on all that JAX knows, on all hosts.
        checkpoint: a folder in which each batch is saved. Runs found there are not done again.
        progress: whether to show a bar. By default only on a terminal.

    Returns:
        The best fit rates and the status of every run.

    Raises:
        DataError: if an option is unusable, or the folder is damaged or holds another study.

    Example:
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> study = lpv.monte_carlo(lpv.studies.benchmark_system(), chain, seeds=3, snr_db=20)
        >>> study.values["realized simulation"].shape
        (1, 3)
    """
    if not isinstance(system, AbstractModel) or not system.nu:
        raise DataError("monte_carlo takes a model that has an input.")
    if chain is None:
        if not isinstance(system, AbstractStateSpace):
            raise DataError("An LPVMAX has no order to fit. Pass Chain(nx=...) or Search(nx=...).")
        chain = Chain(nx=system.nx)
    if not callable(chain):
        raise DataError(
            f"chain must be a Chain, a Search or a function of a record, not {chain!r}."
        )
    measures = measures_of(chain)
    seeds = seeds if isinstance(seeds, Iterable) else range(as_count("seeds", seeds, least=1))
    seeds = tuple(as_count("A seed", seed, least=0) for seed in seeds)
    snr_db = list(snr_db) if isinstance(snr_db, Iterable) else [snr_db]
    levels = tuple(as_real("snr_db", snr_db).tolist())
    if not seeds or not levels or not all(level > -np.inf for level in levels):
        raise DataError("A study needs at least one seed and one snr_db, a number or infinity.")
    job = _Trial(as_count("samples", samples, least=2), u, p)
    trials = functools.partial(
        in_batches, job, (system, chain), batch_size=batch_size, devices=devices
    )
    folder = None
    if checkpoint is not None:
        settings = settings_of(system, chain, job.samples, u, p)
        if not isinstance(chain, Chain | Search):  # a function is known by what it finds
            rates, _ = next(trials([(20.0, 0)]))[0]
            settings["estimator"] = [round(float(rates[measure]), 4) for measure in measures]
        folder = Checkpoint(checkpoint, settings) if jax.process_index() == 0 else None

    wanted = list(dict.fromkeys(itertools.product(levels, seeds)))
    done = _saved_runs(folder, wanted, measures)
    waiting = [key for key in wanted if key not in done]
    batches = trials(waiting)
    with contextlib.closing(batches), counting(len(wanted), len(done), progress) as bar:
        keys = iter(waiting)
        for batch in batches:
            runs = [
                Outcome(seed, level, int(status), jax.tree.map(float, rates))
                for (rates, status), (level, seed) in zip(batch, keys, strict=False)
            ]
            done |= {(run.snr_db, run.seed): run for run in runs}
            if folder:
                folder.add(runs)
            bar.update(len(runs))

    grid = [[done[level, seed] for seed in seeds] for level in levels]
    values = {m: np.array([[run.rates[m] for run in row] for row in grid]) for m in measures}
    return Study(levels, seeds, values, np.array([[run.status for run in row] for row in grid]))


def _saved_runs(
    folder: Checkpoint | None, wanted: list[Key], measures: Sequence[str]
) -> dict[Key, Outcome]:
    """Those of the wanted runs that the first host finds saved, on every host."""
    saved = {(run.snr_db, run.seed): run for run in folder.read()} if folder else {}
    table = np.full((len(wanted), 1 + len(measures)), np.nan)
    for row, key in enumerate(wanted):
        if key in saved:
            table[row] = saved[key].status, *(saved[key].rates[measure] for measure in measures)
    if jax.process_count() > 1:
        table = multihost_utils.broadcast_one_to_all(table)
    return {
        (level, seed): Outcome(seed, level, int(status), dict(zip(measures, rates, strict=True)))
        for (level, seed), (status, *rates) in zip(wanted, table.tolist(), strict=True)
        if not np.isnan(status)
    }


@dataclasses.dataclass(frozen=True)
class _Trial:
    """`trial` as a value that compares equal from call to call, and so is compiled once."""

    samples: int
    u: Excitation
    p: Excitation

    def __call__(
        self, shared: tuple[AbstractModel, Estimator], item: tuple[Array, Array]
    ) -> tuple[dict[str, Tensor], Array]:
        snr_db, seed = item
        return trial(*shared, seed, snr_db, samples=self.samples, u=self.u, p=self.p)
