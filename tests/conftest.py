import contextlib
import gc
import os
import subprocess
import sys

import jax
import jaxtyping
import numpy as np
import pytest
import shapes
from hypothesis import settings
from jax.experimental.compilation_cache.compilation_cache import reset_cache

jaxtyping.jaxtyped = shapes.jaxtyped_where_shaped
jaxtyping.install_import_hook("lpvjax", "shapes.checked")

import lpvjax  # noqa: E402  (turns on float64 before any array is made)

jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Most of the time goes on compiling, so workers, notebooks and subprocesses share a cache.

    Most programs run once, on little data, and their machine code is not worth optimising.
    """
    _use_the_quick_emitters()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # many processes share a GPU
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin on another worker's core
    options = {
        "jax_traceback_in_locations_limit": 0,
        "jax_disable_most_optimizations": True,
        "jax_compilation_cache_dir": str(config.rootpath / ".pytest_cache" / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    config.addinivalue_line("filterwarnings", "error")
    # One worker may read an entry while another writes it, and then simply compiles.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def _use_the_quick_emitters():
    """As the solver does. test_sharding and test_loop_mark keep to those that users' code gets.

    Without unrolling, a quarter comes off the compilation. Only a whole process can ask for that.
    """
    if "XLA_FLAGS" in os.environ:
        return
    plain = "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
    flags = {
        "XLA_FLAGS": f"--xla_cpu_use_fusion_emitters=false --xla_backend_extra_options={plain}"
    }
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]  # XLA aborts on an unknown flag
    if subprocess.run(probe, env=os.environ | flags, capture_output=True).returncode == 0:
        os.environ.update(flags)


EXTRAS = {
    "asammdf",
    "casadi",
    "control",
    "cvxpy",
    "fmpy",
    "nbclient",
    "nbformat",
    "numpyro",
    "polars",
    "pyarrow",
}


@contextlib.contextmanager
def skipped_without_extras():
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, ModuleNotFoundError) else error.__cause__
        if isinstance(cause, ModuleNotFoundError) and cause.name in EXTRAS:
            pytest.skip(f"{cause.name} is not installed.", allow_module_level=True)
        raise


class Module(pytest.Module):
    def collect(self):
        with skipped_without_extras():
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipped_without_extras():
        return (yield)


pytest_runtest_setup = pytest_runtest_call


def pytest_collection_finish():
    """JAX's caches grow to millions of objects, which each full collection goes through."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def room_for_code():
    """Between modules, and so not within a test that counts compilations."""
    lpvjax.numerics.compiled.make_room_for_code(0.55)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, where JAX may have found a GPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def same_cache():
    """Puts the suite's compilation cache back after a test that sets another."""
    before = {name: value for name, value in jax.config.values.items() if "_cache" in name}
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
            reset_cache()
