"""What differs between releases of JAX and Python, and between ways of running them."""

import subprocess
import sys
import threading
import time
import warnings

import equinox as eqx
import examples
import jax
import numpy as np
import oracles
import places
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.core import progress
from lpvjax.core.errors import ignoring_library_warnings, quietly, warn
from lpvjax.numerics import compiled


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = examples.run(places.ROOT / "README.md")
    assert "To expect on new data" in str(found["result"])


def test_a_record_outside_the_model_class_is_fitted_and_described(rng):
    u, p = np.repeat(rng.uniform(-1, 1, 150), 10), np.sin(np.arange(1500) / 40)
    y = lfilter([0, 0.2], [1, -0.8], np.tanh(1.5 * u) * np.exp(p / 2))
    data = lpv.Data(u=u, p=p, y=y + 0.002 * rng.normal(size=1500))
    result = lpv.identify(data, 1)
    assert "the free run and one-step prediction together" in str(result)
    validation = lpv.validate(result.model, data)
    assert validation.simulation.fit > 80 and validation.band.held > 90


def test_an_unknown_compiler_option_is_dropped_alone():
    ours = tuple((compiled._QUICK | compiled._ACCELERATOR).items())
    known = compiled._known_options(ours)
    assert compiled._known_options((*ours, ("xla_no_such_option", True))) == known
    assert len(known) >= 3 and "xla_gpu_autotune_level" in known


def test_a_bound_method_can_be_jitted_and_is_still_a_tree(rng):
    model = oracles.system(rng)
    u, p = oracles.signals(rng, model, 20)
    assert_allclose(jax.jit(model.simulate)(u, p), oracles.loop(model, u, p), atol=1e-12)
    y = oracles.loop(model, u, p) + 1
    assert_allclose(jax.jit(model.predict)(u, p, y), oracles.loop(model, u, p, y=y), atol=1e-12)
    called = eqx.filter_jit(eqx.debug.assert_max_traces(lambda run: run(u, p), max_traces=1))
    for other in (model, model.replace(A=model.A / 2)):
        assert_allclose(called(other.simulate), oracles.loop(other, u, p), atol=1e-12)
    assert model.simulate.__doc__ == lpv.LPVSS.simulate.__doc__


@pytest.mark.parametrize("wanted", [None, True])
def test_the_bar_needs_no_standard_error(wanted, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress.show("fit", 2, wanted):
        progress.stage("half", 1)
        assert progress._bar.get().done == 1


def test_a_cache_that_others_use_is_left_as_it_is(tmp_path, monkeypatch, same_cache):
    (theirs := tmp_path / f"jit_f-{'0' * 64}-cache").write_bytes(b"packed in another way")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    assert lpv.keep_compiled_code() == tmp_path and list(tmp_path.iterdir()) == [theirs]
    assert jax.config.jax_compilation_cache_max_size == -1
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    assert (
        lpv.keep_compiled_code() == jax.config.jax_compilation_cache_dir == "gs://bucket/programs"
    )
    assert list(tmp_path.iterdir()) == [theirs]


def test_one_thread_cannot_silence_another():
    filters, inside, done = list(warnings.filters), threading.Event(), threading.Event()

    def quiet():
        with quietly():
            warn("unheard")
            inside.set()
            done.wait()

    def library():
        for _ in range(200):
            with ignoring_library_warnings():
                time.sleep(0)

    threads = [threading.Thread(target=job) for job in (quiet, library, library, library)]
    threads[0].start()
    inside.wait()
    with pytest.warns(lpv.LPVWarning, match="heard") as raised:
        warn("heard")
    for thread in threads[1:]:
        thread.start()
    done.set()
    for thread in threads:
        thread.join()
    assert len(raised) == 1 and warnings.filters == filters


def test_no_worker_is_the_first_to_import_the_compiler():
    """In a fresh process, where nothing has been lowered yet."""
    code = """
import sys, threading, jax, lpvjax as lpv
from lpvjax.core.threads import concurrently

class Watch:
    def find_spec(self, name, *_):
        if "mlir" in name and threading.current_thread() is not threading.main_thread():
            print(name)

def job():
    model = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]])
    run = lambda u: jax.numpy.linalg.cholesky(model.simulate(jax.lax.erf(u))[:1] + 1)
    return jax.jit(run).lower(jax.ShapeDtypeStruct((3,), float))

sys.meta_path.insert(0, Watch())
print(len(list(concurrently([job, job]))))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2\n"
