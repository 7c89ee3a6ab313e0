import ast
import collections
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lpvjax"
LAYERS = [
    "core",
    "numerics",
    "data",
    "models",
    "records",
    "analysis",
    "estimation.pem",
    "estimation.state_space",
    "estimation.moving_average",
    "estimation.selection",
    "estimation.self_scheduled",
    "estimation.grey_box",
    "estimation.input_output",
    "estimation.reduce",
    "estimation.update",
    "estimation.train",
    "control",
    "studies",
    "io",
    "plots",
    "cli",
]
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if not path.name.startswith("__")
}


def imports_of(module):
    """Those within functions and those for type checkers too."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
    return {name.removeprefix("lpvjax.") for name in found} & TREES.keys()


def layer_of(module):
    (layer,) = (k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))
    return layer


def test_imports_go_one_way():
    graph = {module: imports_of(module) for module in TREES}
    upwards = [(a, b) for a in graph for b in graph[a] if layer_of(b) > layer_of(a)]
    assert upwards == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_class_name_is_defined_twice():
    classes = (node for tree in TREES.values() for node in tree.body)
    counts = collections.Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def python(code, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | variables
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )


def test_importing_turns_on_float64_and_loads_nothing_heavy():
    heavy = {
        "matplotlib",
        "pandas",
        "cvxpy",
        "control",
        "casadi",
        "fmpy",
        "optax",
        "h5py",
        "scipy.optimize",
    }
    run = python(
        f"import sys, lpvjax, jax; print(jax.config.jax_enable_x64, {heavy} & set(sys.modules))"
    )
    assert run.stdout == "True set()\n"


def test_a_users_float32_is_kept_and_a_fit_says_it_needs_more():
    run = python("import lpvjax as lpv; lpv.identify(lpv.Data(y=[1, 2, 4]))", JAX_ENABLE_X64="0")
    assert "Identification needs float64" in run.stderr


def test_the_loops_can_be_left_unmarked():
    model = "lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]])"
    lowered = f"jax.jit(lambda u: {model}.simulate(u)).lower(jax.numpy.ones(3)).as_text()"
    output = f"{model}.simulate([1, 1, 1]).ravel()"
    code = f"import jax, lpvjax as lpv; print('small_call' in {lowered}, *{output})"
    assert python(code, LPVJAX_PLAIN_LOOPS="1", JAX_PLATFORMS="cpu").stdout == "False 0.0 1.0 1.5\n"
    assert python(code, LPVJAX_PLAIN_LOOPS="", JAX_PLATFORMS="cpu").stdout == "True 0.0 1.0 1.5\n"


def test_worker_threads_follow_the_settings_of_a_with_block():
    code = """
import jax, numpy as np, lpvjax as lpv
from lpvjax.core.threads import concurrently
with jax.enable_x64(True):
    data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0, snr_db=20)
    result = lpv.identify(data, 2)
print(result.model.A.dtype, result.expected.fit.dtype)
with jax.default_device(jax.devices()[1]):
    print(*concurrently([lambda: jax.numpy.ones(1).device.id]))
"""
    run = python(code, JAX_ENABLE_X64="0", JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert run.stdout == "float64 float64\n1\n", run.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the memory maps.")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out():
    code = """
import numpy as np, lpvjax
from pathlib import Path
from lpvjax.numerics import compiled
def maps():
    return Path("/proc/self/maps").read_text().count("\\n")
run = compiled.unoptimised(lambda x: (x @ x.T + 1).sum())
run(np.ones((1, 2)))
limit = maps() + 60
compiled._SHARE_OF_MAPS = limit / int(Path("/proc/sys/vm/max_map_count").read_text())
sizes = range(2, 60)
print(all(run(np.ones((n, 2))) == 3 * n * n for n in sizes), maps() < limit + 60)
"""
    run = python(code, JAX_PLATFORMS="cpu")
    assert run.stdout == "True True\n", run.stderr
