"""Where the work runs: on which kind of device, and under what mesh of the user's."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import (
    AbstractMesh,
    PartitionSpec,
    auto_axes,
    get_abstract_mesh,
    reshard,
    use_abstract_mesh,
)
from jaxtyping import Array

from lpvjax.core.errors import DataError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ROOM_IF_UNKNOWN = 2**31


def on_cpu() -> bool:
    """Whether the mesh in force, or else the default device, is a CPU."""
    device = get_abstract_mesh().abstract_device
    if device:
        return device.device_kind == "cpu"
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def preferring_cpu(is_sequential: bool = True) -> contextlib.AbstractContextManager:
    """Work that goes sample by sample is far quicker on a CPU. The user's own choice stands."""
    is_chosen = jax.default_device.value is not None or not get_abstract_mesh().empty
    if not is_sequential or is_chosen or on_cpu():
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS names no CPU
        return contextlib.nullcontext()


def free_memory(device: jax.Device | None = None) -> int | None:
    """The bytes that an accelerator has left, by default the current one. A CPU does not tell."""
    if device is None:
        chosen = jax.default_device.value
        device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    statistics = device.memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    return statistics["bytes_limit"] - statistics["bytes_in_use"]


def room(device: jax.Device | None = None) -> int:
    """The bytes that one program may plan for. Free memory is seldom in one piece."""
    free = free_memory(device)
    return _ROOM_IF_UNKNOWN if free is None else free // 2


def too_large(what: str) -> DataError:
    return DataError(
        f"{what} would need more memory than the device has free. Use fewer samples or a smaller "
        'model, or work on the CPU: with jax.default_device("cpu").'
    )


def by_device(*, cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """The one for the device that the program is compiled for, which a trace does not know."""
    if jax.default_backend() == "cpu":
        return cpu()
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def by_partition(*, whole: Callable[[], Result], split: Callable[[], Result]) -> Result:
    """`split` where XLA is left to spread the program over devices, and otherwise `whole`."""
    mesh = get_abstract_mesh()
    if jax.device_count() == 1 or (mesh.manual_axes and mesh.manual_axes == mesh.axis_names):
        return whole()
    return lax.cond(_for_one_device.bind(), whole, split)


def _count_devices(context: Any) -> Any:
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(lambda: np.bool_(alone), multiple_results=False)(context)


# A constant that is filled in at lowering, since a trace does not see `in_shardings` and its like.
_for_one_device = Primitive("for_one_device")
_for_one_device.def_impl(lambda: np.False_)
_for_one_device.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_for_one_device, _count_devices)


def loop_start(state: Array, moved: Callable[[], Array]) -> Array:
    """The state, typed for `jax.shard_map` to differ between devices as it does once it has moved.

    There a loop's state must say so from the start.
    """
    if not get_abstract_mesh().manual_axes:
        return state
    return jax.numpy.where(True, state, lax.stop_gradient(moved()))


def on_any_mesh(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a model's method take arrays whose sharding is explicit, that is, part of their type.

    JAX has no rule for a loop or a shift along such an axis, so inside the method XLA places the
    work. A result along time is sharded as the signals are.
    """

    @functools.wraps(method)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, tree = jax.tree.flatten((args, kwargs), is_leaf=lambda node: type(node) is list)
        placed = {k: leaf for k, leaf in enumerate(leaves) if _explicit_mesh(leaf)}
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in placed.values()):
            return method(*args, **kwargs)

        def run(arrays: dict[int, Array]) -> Result:
            given = [arrays.get(k, leaf) for k, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(tree, given)
            return method(*args, **kwargs)

        mesh: Any = _explicit_mesh(next(iter(placed.values())))
        specs = {k: jax.typeof(array).sharding.spec for k, array in placed.items()}
        is_set = not get_abstract_mesh().empty
        with contextlib.nullcontext() if is_set else use_abstract_mesh(mesh):
            # This moves nothing, but without it JAX 0.7 sums gradients under the wrong mesh.
            arrays = reshard(placed, specs)
            result = auto_axes(run, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(arrays)
            if not isinstance(result, jax.Array):
                return result
            axes = (specs[k][0] for k, a in placed.items() if a.shape[:1] == result.shape[:1])
            return reshard(result, PartitionSpec(next(filter(None, axes), None)))

    return cast(Callable[Arguments, Result], _Method(call))


class _Method:
    """It binds to a tree that can be hashed, as `jax.jit` needs. Those of equinox cannot be."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __get__(self, model: object, _: type | None = None) -> Callable:
        if model is None:
            return self.function
        bound = jax.tree_util.Partial(self.function, model)
        vars(bound).update(__name__=self.function.__name__, __doc__=self.function.__doc__)
        return bound


def _explicit_mesh(leaf: object) -> AbstractMesh | None:
    if not isinstance(leaf, jax.Array):
        return None
    mesh = jax.typeof(leaf).sharding.mesh
    return mesh if mesh.explicit_axes else None
