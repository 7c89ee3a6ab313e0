"""`identify_batch`: a model for each of many records."""

import contextlib
import dataclasses
import functools
import itertools
import pickle
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np
from jax.experimental import multihost_utils

from lpvjax.core import progress as bar
from lpvjax.core.checks import as_count
from lpvjax.core.errors import DataError, LPVError, quietly, warn
from lpvjax.core.threads import concurrently, single_threaded_blas
from lpvjax.data.record import Data, as_records
from lpvjax.estimation.selection.identify import identify
from lpvjax.estimation.selection.result import Identification
from lpvjax.numerics.levenberg import Status
from lpvjax.studies.batching import as_devices, in_batches
from lpvjax.studies.chain import Chain, ChainResult

_MOST_NAMED = 10


@dataclasses.dataclass(frozen=True)
class Failure:
    """What `identify_batch` gives for a record from which `identify` makes no model.

    Attributes:
        error: what `identify` raised.
        model: None.
        status: `Status.FAILED`.

    Example:
        >>> lpv.Failure(lpv.DataError("The output y1 is constant.")).model is None
        True
    """

    error: LPVError
    model: None = None
    status: Status = Status.FAILED


@overload
def identify_batch(records: Sequence[Data], chain: Chain, **options: Any) -> list[ChainResult]: ...


@overload
def identify_batch(
    records: Sequence[Data | Sequence[Data]], chain: None = None, **options: Any
) -> list[Identification | Failure]: ...


def identify_batch(
    records: Sequence[Data | Sequence[Data]],
    chain: Chain | None = None,
    *,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[ChainResult] | list[Identification | Failure]:
    """A model for each of many records.

    Args:
        records: one entry for each model: a record, or a list of records of one plant. With a
            `chain` they are single records of one length, with the same signals.
        chain: the paper's method, in place of `identify`.
        batch_size: the most records that are worked on at a time. By default it suits the device.
        devices: where they run. By default on all that JAX knows, on all hosts.
        progress: whether to show a bar. By default only on a terminal.
        options: any of those of `identify`, for every record.

    Returns:
        One result a record: what `identify` returns, or with a chain a `ChainResult`. A record
        that fails does not stop the others. It is named in a warning, and its `model` is None.

    Raises:
        DataError: if an option is unusable, or a chain's records differ in length or signals.
        LPVError: if every record fails, and all for the same reason.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> records = [lpv.studies.experiment(true, 0, samples=n) for n in (800, 1000)]
        >>> [result.model.nx for result in lpv.identify_batch(records, nx=2)]
        [2, 2]
    """
    if not isinstance(records, Data | Sequence) or not len(records):
        raise DataError("identify_batch takes a list of lpvjax.Data records.")
    entries: list[Any] = [records] if isinstance(records, Data) else list(records)
    if chain is not None:
        if options:
            raise DataError(f"A Chain holds its own settings. Leave {', '.join(options)} out.")
        return _by_chain(as_records(entries), chain, batch_size, devices, progress)
    results = identify_each(entries, options, batch_size, devices, progress)
    failures = {k: str(result.error) for k, result in enumerate(results) if result.model is None}
    if len(failures) == len(results) and len(set(failures.values())) == 1:
        raise results[0].error
    for number, error in failures.items():
        warn(f"The record at {number} gave no model. {error}")
    doubted = [k for k, result in enumerate(results) if k not in failures and result._raised]
    if doubted:
        more = f" and {len(doubted) - _MOST_NAMED} more" * (len(doubted) > _MOST_NAMED)
        warn(
            f"There are reasons to doubt the models at {doubted[:_MOST_NAMED]}{more}: see each "
            f"result's warnings. The first is: {results[doubted[0]]._raised[0]}"
        )
    return results


def identify_each(
    entries: Sequence[Any],
    options: dict[str, Any],
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> list[Any]:
    """The devices take the entries in turn. Every host gets all the results, and none warns."""
    places = zip(range(len(entries)), itertools.cycle(as_devices(devices)), strict=False)
    own = {k: device for k, device in places if device.process_index == jax.process_index()}
    most = None if batch_size is None else as_count("batch_size", batch_size, least=1)

    def one(number: int) -> Identification | Failure:
        with _on(own[number]), quietly():
            try:
                return identify(entries[number], progress=False, **options)
            except LPVError as error:
                return Failure(error.with_traceback(None))

    results = {}
    outcomes = concurrently((functools.partial(one, number) for number in own), most)
    with (
        single_threaded_blas(),
        contextlib.closing(outcomes),
        bar.counting(len(own), 0, progress) as shown,
    ):
        for number, outcome in zip(own, outcomes, strict=True):
            results[number] = outcome
            shown.update()
    if jax.process_count() > 1:
        results = _from_all_hosts(results)
    return [results[number] for number in range(len(entries))]


def _on(device: jax.Device) -> contextlib.AbstractContextManager:
    """JAX compiles anew under another setting, even if that names the device in use."""
    is_in_use = jax.default_device.value is None and device == jax.local_devices()[0]
    return contextlib.nullcontext() if is_in_use else jax.default_device(device)


def _from_all_hosts(results: dict[int, Any]) -> dict[int, Any]:
    """The hosts run one script of the user's, and so may trust each other's pickles."""
    own = np.frombuffer(pickle.dumps(results), dtype=np.uint8)
    lengths = multihost_utils.process_allgather(np.int64(len(own)))
    parts = multihost_utils.process_allgather(np.pad(own, (0, lengths.max() - len(own))))
    shares = [pickle.loads(part[:n].tobytes()) for part, n in zip(parts, lengths, strict=True)]
    return {number: result for share in shares for number, result in share.items()}


def _by_chain(
    records: list[Data],
    chain: Chain,
    batch_size: int | None,
    devices: Sequence[jax.Device] | None,
    progress: bool | None,
) -> list[ChainResult]:
    if not isinstance(chain, Chain):
        raise DataError(
            f"chain must be a Chain, not a {type(chain).__name__}. Leave it out for identify's own "
            "search, and give the order as nx=."
        )
    if len({len(record) for record in records}) > 1:
        raise DataError(
            "A Chain needs records of one length. Cut them, or pad u and p, and y with NaN."
        )
    bare = [Data(u=record.u, p=record.p, y=record.y) for record in records]
    results: list[ChainResult] = []
    batches = in_batches(Chain.__call__, chain, bare, batch_size=batch_size, devices=devices)
    with contextlib.closing(batches), bar.counting(len(records), 0, progress) as shown:
        for batch in batches:
            results += batch
            shown.update(len(batch))
    failed = [k for k, result in enumerate(results) if result.status == Status.FAILED]
    if failed:
        warn(f"The records at {failed} gave no model. lpvjax.identify on one of them says why.")
    return [_label(result, record) for result, record in zip(results, records, strict=True)]


def _label(result: ChainResult, record: Data) -> ChainResult:
    status = Status(int(result.status))
    if status == Status.FAILED:
        return ChainResult(None, None, status)
    model, realized = (each.replace(**record.labels) for each in (result.model, result.realized))
    return ChainResult(model, realized, status)
