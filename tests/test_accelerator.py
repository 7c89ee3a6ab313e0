"""No GPU is at hand, so these check the forms that one would run, and that they lower for CUDA."""

import functools

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.estimation.pem.solver import solve
from lpvjax.estimation.selection import max_start
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.chunks import chunked
from lpvjax.records.recording import Recording

TRUE = lpv.studies.benchmark_system()


def stages():
    data = oracles.record(np.random.default_rng(0), TRUE, 300)
    problem = Problem(Recording([data], None, parallel=True), 2, {})
    chunks, point, objective = problem.chunks, problem.point(problem.zeros), problem.objective()
    limits = {"steps": 5, "tolerance": 0.1}

    def fit_max(**options):
        return lambda: lpv.fit_max(data, nb=2, nc=1, parallel=True, **options)

    return {
        "simulate": lambda: TRUE.simulate(data.u, data.p, parallel=True),
        "predict": lambda: TRUE.predict(data.u, data.p, data.y, parallel=True),
        "initial state": lambda: TRUE.initial_state(data),
        "MAX filter": lambda: TRUE.to_max(nb=2, nc=2).predict(
            data.u, data.p, data.y, parallel=True
        ),
        "kernel form": fit_max(form="kernel"),
        "Gauss-Newton": fit_max(method="gn"),
        "MAX start": lambda: max_start._realized_max(chunks, 2, 3),
        "rescue": lambda: problem.stabilised(point),
        "descent": lambda: solve(objective, point, problem.free, **limits),
        "trial": functools.partial(
            jax.vmap(
                lambda seed: lpv.studies.trial(TRUE, lpv.Chain(nx=2, parallel=True), seed, 20.0)
            ),
            np.arange(2),
        ),
    }


@pytest.mark.parametrize("name", stages())
def test_each_stage_lowers_for_cuda_without_host_calls(name, monkeypatch):
    stage = stages()[name]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    module = jax.export.export(
        jax.jit(lambda: jax.tree.leaves(stage())), platforms=["cuda"]
    )().mlir_module()
    assert "callback" not in module
    assert "lapack" not in module


def test_the_parallel_form_is_the_default_on_an_accelerator_only(monkeypatch):
    assert not use_parallel(None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert use_parallel(None)
    assert not use_parallel(False)
    with jax.default_device(jax.devices("cpu")[0]):
        assert not use_parallel(None)
    with jax.set_mesh(jax.sharding.Mesh(jax.devices("cpu")[:1], ("d",))):
        assert not use_parallel(None)


def test_a_traced_run_takes_the_form_of_the_device_that_it_is_compiled_for(monkeypatch, rng):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    u, p = oracles.signals(rng, TRUE, 7)
    run = jax.jit(lambda u: TRUE.simulate(u, p))
    cpu, cuda = (jax.export.export(run, platforms=[name])(u) for name in ("cpu", "cuda"))
    assert "while" in cpu.mlir_module() and "while" not in cuda.mlir_module()
    assert_allclose(run(u), oracles.loop(TRUE, u, p), atol=1e-12)


def test_short_records_are_packed():
    def padded(lengths, spare):
        signal = np.zeros((sum(lengths), 1))
        chunks = chunked(signal, signal, signal, lengths, parallel=True, spare=spare)
        return chunks.age[: chunks.count].size / sum(lengths)

    assert padded([100] * 100, spare=True) < 1.7
    assert padded([100] * 100, spare=False) < 1.3
    assert padded([500], spare=False) < 1.1


def test_an_unstable_plant_may_rest_for_long(rng):
    """Its first mode overflows within the rest, during which only the second is driven."""
    model = lpv.LPVSS(A=np.diag([1.1, 0.5]), B=np.eye(2), C=[[1.0, 1.0]])
    u = rng.normal(size=(20_050, 2))
    u[:20_000, 0] = 0

    @jax.jit
    def run(u):
        return jax.jvp(lambda u: model.simulate(u, parallel=True), [u], [u])

    y, tangent = run(u)
    assert_allclose(y, oracles.loop(model, u, u[:, :0]), atol=1e-9, equal_nan=False)
    assert_allclose(tangent, y, atol=1e-9)
    u[0, 0] = 1e-9
    assert not np.isfinite(run(u)[0][-1]).any()


def test_the_parallel_form_has_no_loop_over_time():
    u, p = np.ones((2, 1000, 2))
    program = str(jax.make_jaxpr(lambda: TRUE.simulate(u, p, parallel=True))())
    assert "scan" not in program
    assert "while" not in program


def test_a_refinement_is_the_same_in_both_forms():
    data = lpv.studies.experiment(TRUE, 0, samples=500)
    outputs = [
        lpv.refine(TRUE, data, offsets=False, parallel=form).model.predict(data.u, data.p, data.y)
        for form in (False, True)
    ]
    assert_allclose(*outputs, atol=1e-9)
