"""Run one function over many items, a batch at a time, on every device of every host."""

import functools
import math
import operator
from collections.abc import Callable, Generator, Sequence

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from lpvjax.core.checks import as_count
from lpvjax.core.devices import room
from lpvjax.core.errors import DataError
from lpvjax.core.threads import concurrently, single_threaded_blas
from lpvjax.numerics.compiled import peak_bytes, program

# A CPU takes the runs in turn, and a batch only spreads the cost of a call.
_RUNS_ON_A_CPU = 10

# So many keep a large accelerator busy. With more, progress would be shown and saved too seldom.
_MOST_RUNS = 1024


def in_batches(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: Sequence[PyTree],
    *,
    batch_size: int | None,
    devices: Sequence[jax.Device] | None,
) -> Generator[list[PyTree]]:
    """`function(shared, item)` for each item, as NumPy, yielded a batch at a time on every host.

    Batches are padded to one size, a multiple of the device count, so there is one compilation.
    """
    devices = as_devices(devices)
    shared, fixed = eqx.partition(shared, lambda leaf: eqx.is_array(leaf) or type(leaf) is float)
    function = eqx.Partial(_with_fixed, function, fixed)
    mesh = Mesh(np.array(devices), ("runs",))
    asked = None
    if batch_size is not None:
        asked = math.ceil(as_count("batch_size", batch_size, least=1) / len(devices))
    if len(items) and _is_accelerator(devices[0]):
        most = _runs_that_fit(function, mesh, shared, items[0])
        runs = min(asked or _even_share(len(items) / len(devices), most), most)
    else:
        runs = asked or _RUNS_ON_A_CPU
    size = runs * len(devices)

    def place(tree: PyTree, *axes: str) -> PyTree:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(
                np.shape(a), sharding, np.asarray(a).__getitem__
            ),
            tree,
        )

    def run(start: int) -> list[PyTree]:
        batch = list(items[start : start + size])
        padded = batch + batch[-1:] * (size - len(batch))
        stacked = (
            jax.tree.map(lambda *leaves: np.stack(leaves), *padded),
            np.arange(size) < len(batch),
        )
        with single_threaded_blas():
            results = jax.device_get(
                _spread(function, mesh, place(shared), *place(stacked, "runs"))
            )
        return [jax.tree.map(operator.itemgetter(k), results) for k in range(len(batch))]

    jobs = [functools.partial(run, start) for start in range(0, len(items), size)]
    # A lone CPU device has several cores. Several devices must all take the batches in one order.
    if len(devices) == 1 and not _is_accelerator(devices[0]):
        return concurrently(jobs)
    return (job() for job in jobs)


def as_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """By default all, unless the user has made one the default."""
    chosen = jax.default_device.value
    if devices is None:
        return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)
    if not devices:
        raise DataError("devices is empty.")
    return list(devices)


def _with_fixed(function: Callable, fixed: PyTree, shared: PyTree, item: PyTree) -> PyTree:
    return function(eqx.combine(shared, fixed), item)


def _runs_that_fit(function: Callable, mesh: Mesh, shared: PyTree, item: PyTree) -> int:
    """On each device. It is a power of two, so a little less free memory compiles nothing anew."""
    available = min(map(room, mesh.local_devices), default=math.inf)
    if jax.process_count() > 1:
        available = multihost_utils.process_allgather(np.float64(available)).min()
    one_each = jax.tree.map(lambda leaf: np.stack([leaf] * mesh.size), (item, True))
    fitting = available / peak_bytes(_spread, function, mesh, shared, *one_each)
    return 2 ** int(math.log2(max(fitting, 1)))


def _even_share(runs: float, most: int) -> int:
    """The size of the fewest equal batches that hold the runs."""
    return math.ceil(runs / math.ceil(runs / min(most, _MOST_RUNS)))


def _is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


@program
def _spread(
    function: Callable, mesh: Mesh, shared: PyTree, batch: PyTree, real: jax.Array
) -> PyTree:
    def on_one_device(shared: PyTree, batch: PyTree, real: jax.Array) -> PyTree:
        run = functools.partial(function, shared)
        if _is_accelerator(mesh.devices.flat[0]):
            return jax.vmap(run)(batch)

        # A CPU gains nothing from vmap, under which every run waits for the slowest one's steps.
        def run_unless_padding(pair: tuple[PyTree, jax.Array]) -> PyTree:
            nothing = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(run, pair[0]))
            return lax.cond(pair[1], run, lambda _: nothing, pair[0])

        return lax.map(run_unless_padding, (batch, real))

    whole = PartitionSpec()
    split = PartitionSpec("runs")
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(sharded(shared, batch, real), NamedSharding(mesh, whole))
