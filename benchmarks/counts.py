"""What bounds the time of `identify` on an accelerator, and can be counted on any machine.

python benchmarks/counts.py [CASE ...]

Each program that a fit calls is traced, and its loops are counted as often as they then ran.
Operations are the arithmetic on array entries. Depth is the longest chain of array operations that
wait for each other, before XLA fuses any. A round trip is a call whose result Python waits for.
"""

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Var, jaxprs_in_params

CALLS: list[tuple[Callable, tuple, Any]] = []

# These only say where entries are, and cost nothing once fused.
FREE = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "iota"),
    *("optimization_barrier", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack"),
    *("stop_gradient", "transpose", "unstack", "xla_metadata_value"),
}
FACTORIZATIONS = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}


def recorded(function: Callable, *, jit: Callable = eqx.filter_jit, **options: Any) -> Callable:
    program = jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        result = program(*arguments)
        if not isinstance(jax.device_put(0), jax.core.Tracer):
            CALLS.append((function, arguments, result))
        return result

    return call


recording = functools.partial(mock.patch.object, eqx, "filter_jit", recorded)

# Some programs are made on import, and the others when they are first called.
with recording():
    import lpvjax as lpv
    from lpvjax import threads
    from lpvjax.numerics.levenberg import Minimum
    from lpvjax.records.chunks import Chunks


def operations(equation: Any) -> float:
    name, result = equation.primitive.name, equation.outvars[0].aval
    given = [variable.aval for variable in equation.invars]
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return 2 * result.size * math.prod(given[0].shape[axis] for axis in summed)
    if name in FACTORIZATIONS:
        return given[-1].size * given[0].shape[-1]
    if name == "dynamic_update_slice" or name.startswith("scatter"):
        return given[2 if name.startswith("scatter") else 1].size
    return given[0].size if name.startswith(("reduce", "arg")) else result.size


def has_while(jaxpr: Any) -> bool:
    return any(
        e.primitive.name == "while" or any(map(has_while, jaxprs_in_params(e.params)))
        for e in jaxpr.eqns
    )


def cost(equation: Any, steps: int, chunks: int) -> np.ndarray:
    """Operations and depth. A `while` goes over the chunks, or else over a descent's steps."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        return total(params["jaxprs"].solve.jaxpr, steps, chunks)
    if not (inner := list(jaxprs_in_params(params))):
        return np.zeros(2) if name in FREE else np.array([operations(equation), 1.0])
    trips = params["length"] if name == "scan" else 1
    if name == "while":
        trips = steps if any(map(has_while, inner)) else chunks
    return trips * np.max([total(jaxpr, steps, chunks) for jaxpr in inner], axis=0)


def total(jaxpr: Any, steps: int, chunks: int) -> np.ndarray:
    """Backwards from the results, so that what they do not need is left out."""
    work, depths = 0.0, {v: 0.0 for v in jaxpr.outvars if isinstance(v, Var)}
    for equation in reversed(jaxpr.eqns):
        if later := [depths[v] for v in equation.outvars if v in depths]:
            own_work, own_depth = cost(equation, steps, chunks)
            work += own_work
            for v in (v for v in equation.invars if isinstance(v, Var)):
                depths[v] = max(depths.get(v, 0.0), max(later) + own_depth)
    return np.array([work, max(depths.values(), default=0.0)])


def nodes(tree: Any, kind: type) -> list:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def counted(function: Callable, arguments: tuple, result: Any) -> np.ndarray:
    """A batch runs as long as its longest member. The start is the first step of a descent."""
    steps = max((int(np.max(end.steps)) + 1 for end in nodes(result, Minimum)), default=1)
    chunks = max((int(c.count or len(c.y)) for c in nodes(arguments, Chunks)), default=1)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    jaxpr = jax.make_jaxpr(on_arrays(function, *frozen(rest)))(arrays).jaxpr
    return np.append(total(jaxpr, steps, chunks), 1)


def frozen(tree: Any) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(leaves)


@functools.cache
def on_arrays(function: Callable, structure: Any, leaves: tuple) -> Callable:
    """The same object each time, so that JAX keeps its trace."""
    rest = jax.tree.unflatten(structure, leaves)
    return lambda arrays: eqx.filter(function(*eqx.combine(arrays, rest)), eqx.is_array)


def saturated(data: lpv.Data) -> lpv.Data:
    size = 1.5 * data.y.std(axis=0)
    return data.with_signals(y=size * np.tanh(data.y / size))


record = functools.partial(lpv.studies.experiment, lpv.studies.benchmark_system(), snr_db=20)
CASES = {
    "long": lambda: record(0, samples=4000),
    "many": lambda: [record(seed, samples=100) for seed in range(100)],
    "saturated": lambda: saturated(record(0, samples=4000)),
}
FORMS = {"sequential": (False, False), "parallel": (True, False), "parallel, batched": (True, True)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lpv.LPVWarning)
    print(f"{'case':11}{'form':19}{'operations':>11}{'depth':>12}{'round trips':>13}{'fit, %':>9}")
    for case in sys.argv[1:] or CASES:
        data = CASES[case]()
        for form, (parallel, batched) in FORMS.items():
            CALLS.clear()
            as_accelerator = mock.patch.object(threads, "on_cpu", lambda: False)
            with recording(), as_accelerator if batched else contextlib.nullcontext():
                result = lpv.identify(data, 2, parallel=parallel)
            work, depth, trips = sum(counted(*call) for call in list(CALLS))
            fit = result.expected.fit.mean()
            print(
                f"{case:11}{form:19}{work:11.2e}{depth:12,.0f}{trips:13.0f}{fit:9.3f}", flush=True
            )
