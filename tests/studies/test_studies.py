import functools
import json
import os
import shutil
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import oracles
import places
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lpvjax as lpv
from lpvjax import studies
from lpvjax.studies.chain import ChainResult
from lpvjax.studies.study import Checkpoint, Outcome, settings_of

SYSTEM = studies.benchmark_system()
CHAIN = lpv.Chain(nx=2, nb=3, nc=1, process_ridge=0.1, noise_ridge=1.0)
OPTIONS = {"seeds": 3, "snr_db": [np.inf, 20], "samples": 400}


@pytest.fixture(scope="module")
def study():
    return lpv.monte_carlo(SYSTEM, CHAIN, batch_size=2, **OPTIONS)


def assert_same(one, other, atol=0.0):
    assert_array_equal(one.status, other.status)
    for measure, values in one.values.items():
        assert_allclose(other.values[measure], values, rtol=0, atol=atol)


def test_refinement_improves_on_the_realization(study):
    assert study.failed.tolist() == [0, 0]
    assert np.all(study.values["refined simulation"] > study.values["realized simulation"])
    assert np.all(study.mean("refined simulation") > [99.999, 97])
    rates = study.values["refined prediction"][1]
    assert_allclose(study.std("refined prediction")[1], np.std(rates, ddof=1))
    assert_allclose(study.quantile("refined prediction", 0.5)[1], np.median(rates))
    assert "SNR 20 dB: 0 failed" in study.table()


def test_a_run_depends_on_its_seed_alone_and_nothing_is_compiled_again(study, caplog):
    with jax.log_compiles():
        alone = lpv.monte_carlo(SYSTEM, CHAIN, batch_size=2, seeds=[2], snr_db=20, samples=400)
    assert "Compiling" not in caplog.text
    assert alone.values["refined simulation"][0, 0] == study.values["refined simulation"][1, 2]


def test_the_trial_runs_under_vmap(study):
    run = functools.partial(studies.trial, SYSTEM, CHAIN, snr_db=20.0, samples=400)
    rates, status = jax.jit(jax.vmap(run))(np.arange(3))
    assert_array_equal(status, study.status[1])
    assert_allclose(rates["refined simulation"], study.values["refined simulation"][1], atol=1e-6)


def test_failed_runs_are_counted_and_kept():
    exploding = SYSTEM.replace(A=40 * SYSTEM.A)
    study = lpv.monte_carlo(exploding, CHAIN, batch_size=2, **OPTIONS)
    assert study.failed.tolist() == [3, 3]
    assert_array_equal(study.mean("refined simulation"), 0)


@pytest.mark.parametrize(("pole", "failed"), [(0.5, False), (1.05, True)])
def test_a_run_whose_predictor_diverges_has_failed(pole, failed):
    system = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]])
    model = system.replace(K=np.full((1, 1, 1), 0.5 - pole))

    class Fixed(lpv.Chain):
        def __call__(self, data):
            return ChainResult(model, model, lpv.Status.CONVERGED)

    rates, status = studies.trial(system, Fixed(nx=1, refine=False), 0, 20.0, samples=400)
    assert rates["realized simulation"] > 99.99
    assert (status == lpv.Status.FAILED) == failed


def test_an_interrupted_study_resumes(study, tmp_path, monkeypatch):
    add, saved = Checkpoint.add, []

    def add_then_interrupt(self, runs):
        add(self, runs)
        saved.extend(runs)
        if len(saved) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "add", add_then_interrupt)
    run = functools.partial(lpv.monte_carlo, SYSTEM, CHAIN, batch_size=2, checkpoint=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run(**OPTIONS)
    assert_same(study, run(**OPTIONS))
    assert len(saved) == 6  # no run was done twice

    with pytest.raises(lpv.DataError, match="differs in u"):
        run(**OPTIONS, u=studies.binary)
    next(tmp_path.iterdir()).write_text('{"version": 1, "sett')
    with pytest.raises(lpv.DataError, match="damaged"):
        run(**OPTIONS)


def test_a_version_1_checkpoint_opens(tmp_path):
    sample = places.SAMPLES / "study-v1"
    folder = shutil.copytree(sample, tmp_path / "study")
    (saved,) = json.loads(next(sample.iterdir()).read_text())["runs"]
    study = lpv.monte_carlo(SYSTEM, CHAIN, seeds=1, snr_db=np.inf, samples=400, checkpoint=folder)
    assert {measure: rates[0, 0] for measure, rates in study.values.items()} == saved["rates"]
    assert len(list(folder.iterdir())) == 1


def test_a_version_1_batch_is_written_again_as_it_was(tmp_path):
    (sample,) = (places.SAMPLES / "study-v1").iterdir()
    settings = settings_of(SYSTEM, CHAIN, 400, studies.white, studies.white)
    copy = shutil.copytree(sample.parent, tmp_path / "old")
    outcomes = Checkpoint(copy, settings).read()
    Checkpoint(tmp_path / "new", settings).add(outcomes)
    assert (tmp_path / "new" / sample.name).read_bytes() == sample.read_bytes()


def test_runs_by_the_first_gauss_newton_open(tmp_path):
    chain = lpv.Chain(nx=2, method="gn")
    settings = settings_of(SYSTEM, chain, 400, studies.white, studies.white)
    old, new = (Outcome(seed, 10.0, 1, {"realized simulation": 92.0}) for seed in (0, 1))
    Checkpoint(tmp_path, {k: v for k, v in settings.items() if k != "search"}).add([old])
    folder = Checkpoint(tmp_path, settings)
    assert folder.read() == [old]
    folder.add([new])
    assert sorted(folder.read()) == [old, new]


def test_a_batch_of_records_survives_a_bad_one(rng):
    records = [studies.experiment(SYSTEM, seed, samples=400, snr_db=30) for seed in range(3)]
    records[1] = records[1].with_signals(u=np.full((400, 2), np.nan))
    records[2] = records[2].with_signals(dt=0.5, y_names=["a", "b"])
    with pytest.warns(lpv.LPVWarning, match=r"at \[1\] gave no model"):
        results = lpv.identify_batch(records, CHAIN)
    assert results[1].model is None
    assert [result.status == lpv.Status.FAILED for result in results] == [False, True, False]
    assert oracles.fit_to_truth(results[2].model, SYSTEM, rng) > 99
    assert (results[2].model.dt, results[2].model.y_names) == (0.5, ("a", "b"))


WORKER = """
import json, sys, jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 3:
    address, rank = sys.argv[3:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import lpvjax as lpv
chain = lpv.Chain(nx=2, nb=3, nc=1, process_ridge=0.1, noise_ridge=1.0)
true = lpv.studies.benchmark_system()
study = lpv.monte_carlo(true, chain, seeds=3, snr_db=[float("inf"), 20],
                        samples=400, batch_size=4, checkpoint=sys.argv[2])
records = [lpv.studies.experiment(true, 0, samples=n, snr_db=20) for n in (400, 500, 600)]
fits = [result.simulation.fit.tolist() for result in lpv.identify_batch(records, nx=2)]
print(json.dumps([jax.device_count(), study.values["refined simulation"].tolist(), fits]))
"""


@pytest.mark.parametrize("hosts", [1, 2])
def test_several_devices_and_hosts_give_the_one_device_results(study, tmp_path, hosts):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = (
        [["4", tmp_path]] if hosts == 1 else [["2", tmp_path, address, rank] for rank in "01"]
    )
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, *rest], stdout=subprocess.PIPE, text=True, env=direct
        )
        for rest in arguments
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    records = [studies.experiment(SYSTEM, 0, samples=n, snr_db=20) for n in (400, 500, 600)]
    alone = [lpv.identify(record, 2).simulation.fit for record in records]
    for output in outputs:
        devices, rates, fits = json.loads(output.splitlines()[-1])
        assert_allclose(fits, alone, atol=1e-4)
        assert devices == 4
        assert_allclose(rates, study.values["refined simulation"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("snr_db", [0, 25])
def test_noise_is_scaled_to_the_snr(snr_db):
    data = studies.experiment(SYSTEM, 0, snr_db=snr_db)
    clean = oracles.loop(SYSTEM, data.u, data.p)
    assert_allclose(
        10 * np.log10(clean.var(0).sum() / (data.y - clean).var(0).sum()), snr_db, atol=1e-9
    )


def test_excitation_signals():
    key = jax.random.key(0)
    steps = np.asarray(studies.binary(key, 100, 2, hold=7))
    assert set(steps.ravel()) == {-1, 1}
    assert np.all(np.nonzero(np.diff(steps, axis=0))[0] % 7 == 6)
    sines = np.asarray(studies.multisine(key, 200, 1, band=(0.1, 0.2)))[:, 0]
    spectrum = np.abs(np.fft.rfft(sines))
    assert_allclose(spectrum, spectrum[20] * np.isin(np.arange(101), range(20, 41)), atol=1e-9)
    assert_allclose(np.abs(sines).max(), 1)


@given(st.integers(0, 1000), st.integers(1, 8), st.integers(0, 4))
def test_random_systems_contract_everywhere_in_the_box(seed, nx, n_p):
    system = studies.random_system(seed, nx=nx, ny=2, np=n_p, poles=(0.9, 0.97))
    mu = np.c_[np.ones(50), np.random.default_rng(0).uniform(-1, 1, (50, n_p))]
    A, C, K = (np.tensordot(mu, np.asarray(M), 1) for M in (system.A, system.C, system.K))
    assert np.linalg.norm([A, A - K @ C], 2, axis=(2, 3)).max() < 1
    assert np.abs(np.linalg.eigvals(system.A[0])).min() >= 0.9


def through_the_origin(data):
    """The least-squares static gain."""
    D = jnp.linalg.lstsq(data.u, data.y)[0].T
    return lpv.LPVSS(A=[[0.0]], B=jnp.zeros((1, data.nu)), C=jnp.zeros((data.ny, 1)), D=D)


def test_any_function_is_an_estimator_and_resumes_only_as_itself(tmp_path):
    static = lpv.LPVSS(A=[[0.0]], B=[[0.0]], C=[[0.0]], D=[[2.0]])
    run = functools.partial(lpv.monte_carlo, static, seeds=200, snr_db=0, samples=100)
    study = run(through_the_origin, checkpoint=tmp_path)
    # The gain's relative error is normal, with a variance of 1 / samples.
    expected = 100 * (1 - np.sqrt(2 / np.pi / 100))
    assert study.mean("simulation")[0] == pytest.approx(expected, abs=1.3)
    assert_same(study, run(through_the_origin, checkpoint=tmp_path))
    with pytest.raises(lpv.DataError, match="differs in estimator"):
        run(lambda data: through_the_origin(data[:50]), checkpoint=tmp_path)


@pytest.mark.parametrize("kind", ["polynomial", "delayed", "input-output", "learned from x", "max"])
def test_any_kind_of_model_is_a_system(rng, kind):
    system = SYSTEM.to_max(nb=2, nc=1) if kind == "max" else kinds.KINDS[kind](rng)
    study = lpv.monte_carlo(system, lambda data: system, seeds=2, snr_db=20, samples=200)
    assert not study.failed.any()
    assert np.all(study.values["simulation"] > 99) and np.all(study.values["prediction"] > 99)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("identify", "must be a Chain"),
        (lambda data: data.y, "no model"),
        (lambda data: np.asarray(data.y), "jax.numpy"),
        (lpv.identify, "Use Search"),
    ],
)
def test_an_unusable_estimator_is_named(estimator, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.monte_carlo(SYSTEM, estimator, **OPTIONS)
