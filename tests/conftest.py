import os

import jax
import numpy as np
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jaxtyping import install_import_hook

install_import_hook("lpvjax", "shapes.checked")

import lpvjax  # noqa: E402, F401  (turns on float64 before any array is made)

jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Most of the time goes on compiling, so workers, notebooks and subprocesses share a cache."""
    options = {
        "jax_compilation_cache_dir": str(config.rootpath / ".pytest_cache" / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    config.addinivalue_line("filterwarnings", "error")
    # One worker may read an entry while another writes it, and then simply compiles.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def same_cache():
    """Puts the suite's compilation cache back after a test that sets another."""
    before = {name: value for name, value in jax.config.values.items() if "_cache" in name}
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
            reset_cache()
