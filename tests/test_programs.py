"""What is compiled, how often, and where it is kept. Nothing here measures time."""

import logging
import os

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.estimation.state_space import room
from lpvjax.estimation.state_space.fits import fitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.models.lpvss import matrices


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


def test_other_lengths_and_counts_of_records_compile_nothing(rng, compilations):
    true = oracles.system(rng)
    lists = [[oracles.record(rng, true, 600 + 37 * k) for _ in range(k)] for k in range(1, 5)]
    lpv.identify(lists[0], 2, start="lti")
    compilations()
    for records in lists[1:]:
        lpv.identify(records, 2, start="lti")
    assert compilations() == []


@pytest.mark.parametrize(("barrier", "wished"), [(0.0, 0), (1.0, 0), (1.0, 4)])
def test_spare_states_change_nothing(rng, barrier, wished, monkeypatch):
    true = oracles.system(rng, nx=1)
    records = [oracles.record(rng, true, 200) for _ in range(2)]
    recording = Recording(records, None, parallel=False)

    def fit():
        problem = Problem(recording, 1, {}, ridge=1.0, barrier=barrier, shared_order=wished)
        found = fitted(problem, problem.point(matrices(true)), 3)
        return problem._room, (found.end, found.run)

    spare, shared = fit()
    monkeypatch.setattr(room, "_SPARE_FLOPS", 0)
    monkeypatch.setattr(room, "_WISHED_FLOPS", 0)
    none, alone = fit()
    assert spare.larger.A.shape[-1] == (wished or 2) and not none
    for ours, theirs in zip(jax.tree.leaves(shared), jax.tree.leaves(alone), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


def test_the_cache_keeps_programs_within_its_limit(tmp_path, same_cache):
    folder = lpv.keep_compiled_code(tmp_path / "cache")
    for k in range(3):
        jax.jit(lambda x, k=k: x + 0.123 * k)(1.0)
    entries = sorted(folder.glob("*-cache"))
    assert len(entries) == 3
    for age, entry in enumerate(entries):
        os.utime(entry, (1e9 - age, 1e9 - age))
    (other := folder / "notes-cache").write_bytes(bytes(10**6))
    lpv.keep_compiled_code(folder, max_bytes=entries[0].stat().st_size)
    assert {*folder.iterdir()} == {entries[0], other}
    with pytest.raises(lpv.DataError, match="cannot be kept"):
        lpv.keep_compiled_code(other / "below")
