"""The forms that an accelerator runs, on whatever device is at hand, and lowered for CUDA."""

import dataclasses
import functools

import equinox as eqx
import jax
import kinds
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.core import devices
from lpvjax.estimation.pem import solver
from lpvjax.estimation.pem.solver import solve
from lpvjax.estimation.selection import starts
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.lpvss import matrices
from lpvjax.numerics import compiled
from lpvjax.numerics.compiled import peak_bytes
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.recursion import BLOCK, all_states, use_parallel
from lpvjax.records.chunks import make_chunks
from lpvjax.records.recording import Recording
from lpvjax.studies import batching

TRUE = lpv.studies.benchmark_system()


@functools.cache
def tracker():
    return lpv.kalman(TRUE, lpv.studies.experiment(TRUE, 0, samples=300, snr_db=20))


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
        "MAX start": lambda: starts._realized_max(chunks, 2, 3),
        "rescue": lambda: problem.stabilise(point),
        "descent": lambda: solve(objective, point, problem.free, **limits),
        "Kalman filter": lambda: tracker().run(data, parallel=True),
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
    tracker()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    module = jax.export.export(
        jax.jit(lambda: jax.tree.leaves(stage())), platforms=["cuda"]
    )().mlir_module()
    assert "callback" not in module
    assert "lapack" not in module


def test_the_parallel_form_is_the_default_on_an_accelerator_only(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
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
    assert "small_call" in cpu.mlir_module() and "small_call" not in cuda.mlir_module()
    assert f"x{BLOCK}x" in cuda.mlir_module()
    assert_allclose(run(u), oracles.loop(TRUE, u, p), atol=1e-12)


def test_short_records_are_packed():
    def padded(lengths, spare):
        signal = np.zeros((sum(lengths), 1))
        chunks = make_chunks(signal, signal, signal, lengths, parallel=True, spare=spare)
        return chunks.age[: chunks.count].size / sum(lengths)

    assert padded([100] * 100, spare=True) < 1.7
    assert padded([100] * 100, spare=False) < 1.3
    assert padded([500], spare=False) < 1.1
    assert all(padded([n], spare=True) < 1.5 for n in np.geomspace(1000, 10**6, 30).astype(int))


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


@given(length=st.integers(1, 200), seed=st.integers(0, 99))
def test_the_blocks_give_the_states_of_a_plain_loop(length, seed):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(length, 2, 2)) / 2 * (rng.random((length, 1, 1)) > 0.05)
    w = rng.normal(size=(length, 2, 3))
    states = [rng.normal(size=(2, 3))]
    for matrix, forcing in zip(F, w, strict=True):
        states.append(matrix @ states[-1] + forcing)
    assert_allclose(jax.jit(all_states)(F, w, states[0]), states, atol=1e-11)


def lowered(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_a_gradient_does_not_grow_with_the_record():
    gradient = jax.grad(lambda model, u: (model.predict(u, u, u, parallel=True) ** 2).sum())
    short, long = (
        lowered(gradient, TRUE, jax.ShapeDtypeStruct((n, 2), float)) for n in (99, 10**6)
    )
    assert long.count("\n") < 1.05 * short.count("\n")


def row_of(data, *, parallel=True, start=TRUE, **options):
    problem = Problem(Recording([data], None, parallel=parallel), 2, {}, **options)
    point = problem.point(matrices(start.replace(A=start.A / 2)))
    return solver.Row(problem.objective(), point, Point(problem.free, np.array(True)), 30, 1e-6)


def test_a_descent_has_no_branch_and_does_not_grow_with_the_record(monkeypatch):
    def traced(samples):
        u, p, y = np.random.default_rng(0).normal(size=(3, samples, 2))
        row = row_of(lpv.Data(u=u, p=p, y=y), focus="both", barrier=1.0)
        fit = jax.jit(lambda rest: solver.fit_many([rest._replace(free=row.free)]))
        return fit.trace(row._replace(free=()))

    monkeypatch.setattr(devices, "free_memory", lambda device=None: 2**36)
    programs = traced(2**12), traced(2**18)
    program = str(programs[1].jaxpr)
    # JAX's own routines choose by platform, which is settled before a program runs.
    assert program.count("cond[") == program.count("branches_platforms=(")
    short, long = (each.lower(lowering_platforms=("cuda",)).as_text() for each in programs)
    assert long.count("stablehlo.while") == short.count("stablehlo.while")
    assert len(long) < 1.1 * len(short)


@functools.cache
def table(parallel):
    """Rows that differ in their record, start, mask, prior, weights and number of steps."""
    first, second, long = (
        row_of(lpv.studies.experiment(TRUE, seed, samples=n, snr_db=20), parallel=parallel)
        for seed, n in enumerate((700, 900, 2000))
    )
    objective = first.objective
    held = first.free._replace(theta=first.free.theta & (np.arange(len(first.free.theta)) % 7 > 0))
    prior = objective.prior._replace(precision=50 * np.eye(len(held.theta)))
    weighted = objective.chunks.reweight(np.linspace(0, 1, 700)[:, None])
    return [
        first._replace(steps=2),
        long,
        second._replace(start=second.start._replace(theta=0.9 * second.start.theta)),
        first._replace(free=held),
        first._replace(objective=dataclasses.replace(objective, prior=prior)),
        first._replace(objective=dataclasses.replace(objective, chunks=weighted)),
        first._replace(start=first.start._replace(theta=np.nan * first.start.theta)),
    ]


def check_table(ends, numbers=slice(None)):
    alone = [solver.fit_many([row])[0] for row in table(False)[numbers]]
    assert [end.status for end in ends] == [end.status for end in alone]
    assert_allclose([end.cost for end in ends], [end.cost for end in alone], atol=1e-4)
    assert len({round(float(end.cost), 1) for end in ends}) == len(ends)


@pytest.mark.parametrize("parallel", [False, True])
def test_each_row_of_a_table_ends_as_it_does_alone(parallel):
    check_table(solver.fit_many(table(parallel)))


@pytest.mark.parametrize("parallel", [False, True])
def test_so_it_does_under_jit(parallel):
    some = table(parallel)[2:5]
    check_table(jax.jit(lambda: solver.fit_many(some))(), slice(2, 5))


@pytest.fixture
def widths(monkeypatch):
    """The rows, and the pieces of a record, in each call to the device."""
    seen, call = [], solver.descend_together

    def watched(table, records):
        seen.append((len(records), len(records[0].y)))
        return call(table, records)

    monkeypatch.setattr(solver, "descend_together", watched)
    return seen


def with_memory_for(monkeypatch, row, count):
    free = int(2 * count * peak_bytes(solver.descend, solver._prepare(row)))
    monkeypatch.setattr(devices, "free_memory", lambda device=None: free)


def test_batches_are_as_wide_as_the_free_memory_allows(monkeypatch, widths):
    with_memory_for(monkeypatch, table(True)[0], 2.5)
    check_table(solver.fit_many(table(True)[2:]), slice(2, None))
    assert widths == [(2, 1)] * 3


def test_a_long_descent_returns_now_and_then(monkeypatch, widths):
    monkeypatch.setattr(solver, "_FLOPS_A_CALL", 1)
    monkeypatch.setattr(solver, "_ACCELERATOR_FLOPS_A_CALL", 1)
    with_memory_for(monkeypatch, table(True)[0], 2.5)
    slow = table(True)[2]._replace(damping=1e7)
    short, long = solver.fit_many([table(True)[0], slow])
    assert len(widths) > 1 and short.steps == 2 and long.steps > 8
    check_table([long], slice(2, 3))


def test_a_record_that_is_too_large_is_taken_in_pieces(monkeypatch, widths):
    with_memory_for(monkeypatch, table(True)[1], 0.4)
    check_table(solver.fit_many(table(True)[1:2]), slice(1, 2))
    assert widths == [(1, 4)]


def test_or_else_it_is_refused_before_any_fit(monkeypatch, widths):
    with_memory_for(monkeypatch, table(True)[1], 0.005)
    with pytest.raises(lpv.DataError, match="more memory than the device has free"):
        solver.fit_many(table(True)[1:2])
    monkeypatch.setattr("lpvjax.records.chunks.free_memory", lambda: 10**4)
    with pytest.raises(lpv.DataError, match="The signals of 1,024 samples"):
        lpv.refine(TRUE, lpv.studies.experiment(TRUE, 0), parallel=True)
    assert not widths


def test_the_estimate_of_memory_is_above_what_xla_plans():
    row = solver._prepare(table(True)[1])
    plan = (
        jax.jit(solver.descend_together)
        .lower(
            solver._with_chunks(jax.tree.map(lambda a: a[None], row), None), [row.objective.chunks]
        )
        .compile()
        .memory_analysis()
    )
    planned = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    assert planned < peak_bytes(solver.descend, row) < 5 * planned


def test_a_program_that_runs_out_of_memory_says_what_to_do(monkeypatch):
    def exhausted(_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(compiled, "on_cpu", lambda: False)
    with pytest.raises(lpv.DataError, match="work on the CPU"):
        compiled.program(exhausted)(np.ones(1))


def test_a_study_fills_an_accelerator_but_no_more(monkeypatch):
    def sizes(count, room, batch_size=None):
        monkeypatch.setattr(batching, "room", lambda device: room)
        options = {"batch_size": batch_size, "devices": jax.devices()[:1]}
        batches = list(batching.in_batches(total, 2.0, np.arange(count), **options))
        assert_allclose(np.concat(batches), 2000.0 * np.arange(count))
        return [len(batch) for batch in batches]

    def total(shared, item):
        return jax.numpy.full(1000, shared * item).sum()

    monkeypatch.setattr(batching, "_is_accelerator", lambda device: True)
    assert sizes(500, room=2**30) == [500]
    assert sizes(2500, room=2**30) == [834, 834, 832]
    assert sizes(90, room=200 * 8000) == [30, 30, 30]
    assert sizes(90, room=200 * 8000, batch_size=90) == [32, 32, 26]


@pytest.mark.parametrize("kind", ["affine", "late and filtered"])
def test_a_linear_kalman_filter_is_the_same_in_both_forms(rng, kind):
    model = kinds.KINDS[kind](rng)
    u, p = oracles.signals(rng, model, 700)
    y = np.array(model.simulate(u, p, e=0.1 * rng.normal(size=(700, model.ny))))
    y[rng.random(y.shape) < 0.2] = np.nan
    y[100:170] = np.nan
    data = lpv.Data(u=u, p=p, y=y)
    found = lpv.kalman(model, data)
    for at_once, in_turn in zip(
        *(found.run(data, parallel=form) for form in (True, False)), strict=True
    ):
        assert_allclose(at_once, in_turn, rtol=1e-7, atol=1e-9)


def test_what_goes_sample_by_sample_moves_to_the_cpu(monkeypatch, rng):
    """Each fit is stopped at its first program."""

    class Stopped(Exception):
        pass

    class Decay(eqx.Module):
        a: jax.Array

        def __call__(self, x, u, p):
            return self.a * x + u, x

    def stop(*_, **__):
        raise Stopped(jax.default_device.value)

    def device_of(job):
        with pytest.raises(Stopped) as stopped:
            job()
        return stopped.value.args[0]

    data = lpv.studies.experiment(TRUE, 0, samples=300, snr_db=20)
    learned = kinds.KINDS["learned late"](rng)
    box = lpv.GreyBox(lambda x, u, p: (x / 2 + u, x), nx=2)
    u, p, *_ = kinds.signals(rng, learned, 50)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("lpvjax.records.checks.Checks.examine", stop)
    monkeypatch.setattr("lpvjax.control.noise._along", stop)
    monkeypatch.setattr("lpvjax.models.stateful.run", stop)
    monkeypatch.setattr("lpvjax.models.self_scheduled._along_run", stop)
    cpu = jax.devices("cpu")[0]
    assert device_of(lambda: lpv.fit_self_scheduled(data)) == cpu
    assert device_of(lambda: lpv.kalman(box, data)) == cpu
    assert device_of(lambda: box.simulate(data.u, data.p)) == cpu
    assert device_of(lambda: lpv.estimate(lpv.GreyBox(Decay(np.array(0.5)), nx=2), data)) == cpu
    assert device_of(lambda: learned.simulate(u, p)) == cpu
    assert device_of(lambda: lpv.refine(TRUE, data)) is None
    assert device_of(lambda: TRUE.simulate(data.u, data.p)) is None
    with jax.default_device("cpu"):
        assert device_of(lambda: lpv.fit_self_scheduled(data)) == "cpu"


def test_a_refinement_is_the_same_in_both_forms():
    data = lpv.studies.experiment(TRUE, 0, samples=500)
    outputs = [
        lpv.refine(TRUE, data, offsets=False, parallel=form).model.predict(data.u, data.p, data.y)
        for form in (False, True)
    ]
    assert_allclose(*outputs, atol=1e-9)


def test_so_is_a_fit_from_a_sketch():
    """Or the two would take other steps, and a search could choose another model."""
    data = lpv.studies.experiment(TRUE, 0, samples=5000, snr_db=10)
    options = {"focus": "both", "is_rough": True}
    forms = [row_of(data, parallel=form, **options)._replace(steps=2) for form in (False, True)]
    assert all(row.objective.is_sketched for row in forms)
    assert_allclose(*(solver.fit_many([row])[0].point.theta for row in forms), atol=1e-8)
