"""On an accelerator, concurrent fits run as one batch. Here the CPU is passed off as one."""

import functools
import threading

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from lpvjax import lockstep, threads
from lpvjax.estimation.state_space.fits import fitted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.lpvss import matrices
from lpvjax.records.recording import Recording


@pytest.fixture
def batches(monkeypatch):
    """The number of jobs in each call that was launched."""
    sizes, results = [], lockstep._results
    monkeypatch.setattr(threads, "on_cpu", lambda: False)
    monkeypatch.setattr(lockstep, "_PATIENCE", 100.0)
    monkeypatch.setattr(lockstep, "_results", lambda b: sizes.append(len(b)) or results(b))
    return sizes


@lockstep.joinable
@jax.jit
def doubled(x):
    return 2 * x


def doubling(times, size=1):
    return lambda: functools.reduce(lambda x, _: doubled(x), range(times), np.ones(size)).sum()


def test_a_race_as_one_batch_ends_as_it_does_one_by_one(rng, batches):
    true = oracles.system(rng, nx=2, nu=1, n_p=1, ny=1)
    problems = [
        Problem(Recording([oracles.record(rng, true, n)], None, parallel=False), 2, {}, ridge=1.0)
        for n in (200, 700, 300)
    ]
    starts = [problem.point(matrices(true)) for problem in problems]
    starts[2] = starts[2]._replace(theta=np.nan * starts[2].theta)
    jobs = [
        functools.partial(fitted, *job) for job in zip(problems, starts, (2, 20, 5), strict=True)
    ]
    for fit, job in zip(threads.concurrently(jobs), jobs, strict=True):
        for ours, theirs in zip(*map(jax.tree.leaves, (fit.end, job().end)), strict=True):
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)
    assert batches == [3]


def test_jobs_may_differ_in_their_number_of_calls_and_in_shape(batches):
    jobs = [doubling(0), doubling(1), doubling(3), doubling(2), doubling(1), doubling(1, size=3)]
    assert list(threads.concurrently(jobs)) == [1, 2, 8, 4, 2, 6]
    assert batches == [3, 2, 1, 1, 1]


def test_a_job_may_have_jobs(batches):
    jobs = [lambda: sum(threads.concurrently([doubling(1)] * 3)), doubling(1), doubling(1)]
    assert list(threads.concurrently(jobs)) == [6, 2, 2]
    assert sorted(batches) == [2, 3]


def test_an_error_comes_back_and_leaves_no_job_waiting(batches):
    with pytest.raises(ZeroDivisionError):
        list(threads.concurrently([doubling(2), lambda: 1 / 0]))
    with pytest.raises(TypeError, match="positional"):
        list(threads.concurrently([lambda: doubled(np.ones(1), np.ones(1))] * 2))


def test_a_lock_that_a_waiting_job_holds_stops_nothing(batches, monkeypatch):
    monkeypatch.setattr(lockstep, "_PATIENCE", 0.01)
    lock = threading.Lock()

    def job():
        with lock:
            return doubling(2)()

    assert list(threads.concurrently([job] * 3)) == [4, 4, 4]
