import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

# PENDING: the shapes in these modules are not checked yet. Without them, HOOKED is "lpvjax".
PENDING = {
    *(f"estimation.{name}" for name in ("pem", "state_space", "selection", "self_scheduled")),
    *(f"models.{name}" for name in ("base", "filters", "loop", "lpvss", "self_scheduled")),
    *(f"analysis.{name}" for name in ("correlation", "residuals", "runs", "validation", "verdict")),
    *("estimation.moving_average.fit", "numerics.levenberg", "numerics.recursion", "threads"),
}
PACKAGE = Path(__file__).parents[1] / "lpvjax"
HOOKED = [
    f"lpvjax.{name}"
    for path in PACKAGE.rglob("[!_]*.py")
    if (name := ".".join(path.relative_to(PACKAGE).with_suffix("").parts)) not in PENDING
    and name.rpartition(".")[0] not in PENDING
]

install_import_hook(HOOKED, "shapes.checked")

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
