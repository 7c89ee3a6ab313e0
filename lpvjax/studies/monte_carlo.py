"""Many identifications at once: Monte Carlo studies, and batches of records."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array
from tqdm import tqdm

from lpvjax.annotations import Tensor
from lpvjax.data.checks import as_count, as_real
from lpvjax.data.record import Data, as_records
from lpvjax.errors import DataError, warn
from lpvjax.files import PathLike
from lpvjax.models.lpvss import LPVSS
from lpvjax.numerics.levenberg import Status
from lpvjax.studies.batching import in_batches
from lpvjax.studies.chain import Chain, ChainResult, trial
from lpvjax.studies.checkpoint import Checkpoint, Outcome, settings_of
from lpvjax.studies.signals import Excitation, white
from lpvjax.studies.study import Study

Key = tuple[float, int]  # a run's SNR and seed


def monte_carlo(
    system: LPVSS,
    chain: Chain | None = None,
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
        system: the true system. It needs an input, and no scheduling basis.
        chain: how to identify it. By default `Chain(nx=system.nx)`.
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
    if not isinstance(system, LPVSS) or system.basis is not None or not system.nu:
        raise DataError("monte_carlo takes an LPVSS that has an input and no scheduling basis.")
    if system._delays.longest:
        raise DataError("A Chain fits no delays. Leave the system's input_delay and p_lags out.")
    chain = Chain(nx=system.nx) if chain is None else chain
    seeds = seeds if isinstance(seeds, Iterable) else range(as_count("seeds", seeds, least=1))
    seeds = tuple(as_count("A seed", seed, least=0) for seed in seeds)
    snr_db = list(snr_db) if isinstance(snr_db, Iterable) else [snr_db]
    levels = tuple(as_real("snr_db", snr_db).tolist())
    if not seeds or not levels or not all(level > -np.inf for level in levels):
        raise DataError("A study needs at least one seed and one snr_db, a number or infinity.")
    job = _Trial(as_count("samples", samples, least=2), u, p)
    folder = None
    if checkpoint is not None and jax.process_index() == 0:
        folder = Checkpoint(checkpoint, settings_of(system, chain, job.samples, u, p))

    wanted = list(dict.fromkeys(itertools.product(levels, seeds)))
    done = _saved_runs(folder, wanted, chain.measures)
    waiting = [key for key in wanted if key not in done]
    batches = in_batches(job, (system, chain), waiting, batch_size=batch_size, devices=devices)
    with contextlib.closing(batches), _bar(len(wanted), len(done), progress) as bar:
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
    values = {m: np.array([[run.rates[m] for run in row] for row in grid]) for m in chain.measures}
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


def identify_batch(
    records: Sequence[Data],
    chain: Chain,
    *,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> list[ChainResult]:
    """A model for each of many records, batched as in `monte_carlo`.

    Args:
        records: records of one length, with the same signals.
        chain: how to identify each.
        batch_size: the most that run at a time. By default ten on a CPU, and on an accelerator as
            many as its memory holds.
        devices: where they run. By default on all that JAX knows, on all hosts.
        progress: whether to show a bar. By default only on a terminal.

    Returns:
        One result a record. A record that fails does not stop the others: it is named in a
        warning, and its models are None.

    Raises:
        DataError: if the records differ in length or in their signals, or an option is unusable.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> records = [lpv.studies.experiment(true, seed) for seed in range(2)]
        >>> [result.model.nx for result in lpv.identify_batch(records, chain)]
        [2, 2]
    """
    records = as_records(records)
    if len({len(record) for record in records}) > 1:
        raise DataError(
            "A batch needs records of one length. Cut them, or pad u and p, and y with NaN."
        )
    bare = [Data(u=record.u, p=record.p, y=record.y) for record in records]
    results: list[ChainResult] = []
    batches = in_batches(Chain.__call__, chain, bare, batch_size=batch_size, devices=devices)
    with contextlib.closing(batches), _bar(len(records), 0, progress) as bar:
        for batch in batches:
            results += batch
            bar.update(len(batch))
    if failed := [k for k, result in enumerate(results) if result.status == Status.FAILED]:
        warn(f"The records at {failed} gave no model. lpvjax.identify on one of them says why.")
    return [_labelled(result, record) for result, record in zip(results, records, strict=True)]


def _labelled(result: ChainResult, record: Data) -> ChainResult:
    status, models = Status(int(result.status)), (result.model, result.realized)
    model, realized = (
        None if status == Status.FAILED else m.replace(**record.labels) for m in models
    )
    return ChainResult(model, realized, status)


@dataclasses.dataclass(frozen=True)
class _Trial:
    """`trial` as a value that compares equal from call to call, and so is compiled once."""

    samples: int
    u: Excitation
    p: Excitation

    def __call__(
        self, shared: tuple[LPVSS, Chain], item: tuple[Array, Array]
    ) -> tuple[dict[str, Tensor], Array]:
        snr_db, seed = item
        return trial(*shared, seed, snr_db, samples=self.samples, u=self.u, p=self.p)


def _bar(total: int, done: int, wanted: bool | None) -> tqdm:
    return tqdm(
        total=total, initial=done, unit="run", disable=None if wanted is None else not wanted
    )
