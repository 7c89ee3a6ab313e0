"""What is compiled, how often, and where it is kept. Nothing here measures time."""

import gc
import logging
import subprocess
import sys
import threading
import weakref

import jax
import kinds
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.core.threads import concurrently
from lpvjax.estimation.state_space.fits import descend_from
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models import stateful
from lpvjax.models.lpvss import matrices
from lpvjax.numerics.compiled import rounded_up
from lpvjax.records import recording as recordings
from lpvjax.records.recording import Recording

pytestmark = pytest.mark.usefixtures("on_cpu")


@pytest.fixture
def compilations(caplog):
    """The names of the programs that were compiled since the last call."""

    def since():
        words = [record.getMessage().split() for record in caplog.records]
        caplog.clear()
        return [name for verb, name, *_ in words if verb == "Compiling"]

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield since


def test_fifty_lengths_of_a_run_share_a_few_programs(rng, compilations):
    model = oracles.system(rng, nx=5).replace(p_lags=[1])
    u, p = oracles.signals(rng, model, 20_000)
    e = rng.normal(size=(20_000, model.ny))
    whole = np.asarray(jax.jit(lambda u: model.simulate(u, p, e=e))(u))
    model.simulate(u[:10], p[:10], e=e[:10])
    compilations()
    for n in np.geomspace(20, 20_000, 50).astype(int):
        assert_allclose(model.simulate(u[:n], p[:n], e=e[:n]), whole[:n], atol=1e-12)
    assert 0 < len(compilations()) <= 3


@pytest.mark.parametrize("kind", ["late and filtered", "learned late"])
def test_a_run_in_pieces_is_the_run_in_one(rng, kind, monkeypatch):
    model = kinds.KINDS[kind](rng)
    u, p, y, x0 = kinds.signals(rng, model, 1300)

    def runs():
        noisy = model.simulate(u, p, x0=x0, e=np.nan_to_num(y))
        return noisy, model.predict(u, p, y, x0=x0), model.states(u, p, x0=x0)

    whole = runs()
    monkeypatch.setattr(stateful, "_PIECE", 512)
    for pieces, one in zip(runs(), whole, strict=True):
        assert_allclose(pieces, one, atol=1e-11)


def test_other_lengths_and_counts_of_records_compile_nothing(rng, compilations):
    true = oracles.system(rng)
    lists = [[oracles.record(rng, true, 600 + 37 * k) for _ in range(k)] for k in range(1, 5)]
    lpv.identify(lists[0], 2, start="lti")
    compilations()
    for records in lists[1:]:
        lpv.identify(records, 2, start="lti")
    assert compilations() == []


@pytest.mark.parametrize("samples", [14_000, 16_000, 16_384, 35_000])
def test_windows_and_a_portion_have_the_shapes_of_the_whole(rng, samples):
    whole = Recording([lpv.Data(y=rng.normal(size=samples))], None, parallel=False)
    parts = whole, whole.in_windows(48), whole.portion(), whole.portion().in_windows(48)
    assert len({part.lay_out("y").y.shape for part in parts}) == 1


def test_the_portion_of_a_huge_record_is_a_share_of_it(rng):
    y = rng.normal(size=2**22)
    sizes = [len(Recording([lpv.Data(y=s)], None, parallel=False).portion()) for s in (y[::4], y)]
    assert sizes == [16_384, len(y) // 128]


@pytest.mark.parametrize(("pole", "memory"), [(0.0, 1), (0.98, 99)])
def test_thinning_keeps_the_memory_of_p(rng, monkeypatch, pole, memory):
    """That of a first-order process is (1 + pole) / (1 − pole)."""
    p = lfilter([1], [1, -pole], rng.normal(size=400_000))
    monkeypatch.setattr(recordings, "_LONG", len(p) // 20)
    recording = Recording([lpv.Data(p=p, y=p)], None, parallel=False)
    assert recording.p_memory == pytest.approx(memory, rel=0.3, abs=1)


@pytest.mark.parametrize(("barrier", "wished"), [(0.0, 0), (1.0, 0), (1.0, 4)])
def test_spare_states_change_nothing(rng, barrier, wished, monkeypatch):
    true = oracles.system(rng, nx=1)
    records = [oracles.record(rng, true, 200) for _ in range(2)]
    recording = Recording(records, None, parallel=False)

    def fit():
        problem = Problem(recording, 1, {}, ridge=1.0, barrier=barrier, shared_order=wished)
        found = descend_from(problem, problem.point(matrices(true)), 3)
        return problem.padding, (found.end, found.run)

    spare, shared = fit()
    monkeypatch.setattr("lpvjax.estimation.state_space.problem._SPARE_FLOPS", 0)
    none, alone = fit()
    assert spare.larger.A.shape[-1] == (wished or 2) and not none
    for ours, theirs in zip(jax.tree.leaves(shared), jax.tree.leaves(alone), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


def test_a_long_record_keeps_one_layout_and_no_run_for_the_same_model(rng, monkeypatch):
    data = oracles.record(rng, oracles.system(rng), 1000)
    usual = lpv.identify(data, 2)
    monkeypatch.setattr(recordings, "_LONG", len(data) - 1)
    assert_allclose(lpv.identify(data, 2).model.A, usual.model.A, atol=1e-9)

    recording = Recording([data], None, parallel=False)
    problem = Problem(recording, 2, {})
    fit = descend_from(problem, problem.point(matrices(usual.model)), 0)
    held = [weakref.ref(array) for array in (problem.chunks.weight, fit.run.states)]
    assert problem.but(structure={"d": "zero"}).chunks is recording.lay_out("p")
    gc.collect()
    assert [reference() for reference in held] == [None, None]


@given(count=st.integers(65, 10**7), per_octave=st.sampled_from([2, 8]))
def test_spare_room_is_a_bounded_share(count, per_octave):
    assert count <= rounded_up(count, 1, per_octave=per_octave) < count * (1 + 1 / per_octave)


def test_concurrent_jobs_have_streams_of_their_own():
    """JAX does not promise this function. Without it, fits in threads run one after another."""
    from jaxlib import _jax

    together = threading.Barrier(2)

    def job():
        together.wait(timeout=60)
        return _jax.get_execution_stream_id()

    assert len({*concurrently([job, job]), _jax.get_execution_stream_id()}) == 3


def test_the_package_does_without_the_module_that_has_streams():
    code = (
        "import sys, jax; sys.modules['jaxlib.xla_client'] = None\n"
        "from lpvjax.core.threads import concurrently; assert list(concurrently([int])) == [0]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_small_search_for_the_order_compiles_one_descent(rng, compilations):
    lpv.identify(oracles.record(rng, oracles.system(rng, nu=3, ny=1), 500))
    assert sum("descend" in name for name in compilations()) == 1


def test_the_cache_keeps_programs_within_its_limit(tmp_path, same_cache):
    folder = lpv.keep_compiled_code(tmp_path / "cache", max_bytes=10**7)
    jax.jit(lambda x: x + 0.123)(1.0)
    (other,) = folder.glob("*-cache")
    lpv.keep_compiled_code(folder, max_bytes=int(2.5 * other.stat().st_size))
    for k in range(2, 6):
        jax.jit(lambda x, k=k: x + 0.123 * k)(1.0)
    assert not other.exists() and len(list(folder.glob("*-cache"))) == 2
    other.write_text("a file")
    with pytest.raises(lpv.DataError, match="cannot be kept"):
        lpv.keep_compiled_code(other / "below")
