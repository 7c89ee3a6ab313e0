"""XLA may stop honouring the mark on `linear_scan`'s loop, and only the speed would show it."""

import os
import uuid

import jax
import numpy as np
import pytest

from lpvjax.numerics.recursion import linear_scan, times

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="The mark is for the CPU.")


def kernels(folder):
    """The machine code of a loop too big for XLA to mark by itself: one file a kernel.

    The optimised HLO would not tell, since it keeps the mark whether or not that is honoured.
    """

    def loop(x0, F):
        return linear_scan(lambda x, F: (times(F, x), x), x0, F, parallel=False)

    # A program found in the compilation cache is not dumped, and its name is part of the key.
    loop.__name__ = f"loop_{uuid.uuid4().hex}"
    lowered = jax.jit(loop).lower(np.ones((8, 64)), np.ones((100, 8, 8)))
    flag = "xla_cpu_use_fusion_emitters"  # which the suite turns off
    usual = {flag: True} if flag in os.environ.get("XLA_FLAGS", "") else {}
    assert " while(" in lowered.compile({"xla_dump_to": str(folder), **usual}).as_text()
    return [path.name for path in folder.glob("*.o")]


def test_a_marked_loop_is_one_kernel(tmp_path, monkeypatch):
    monkeypatch.delenv("LPVJAX_PLAIN_LOOPS", raising=False)
    assert len(kernels(tmp_path)) == 1


def test_the_same_loop_unmarked_is_several(tmp_path, monkeypatch):
    monkeypatch.setenv("LPVJAX_PLAIN_LOOPS", "1")
    assert len(kernels(tmp_path)) > 1


def test_a_gradient_passes_the_mark_where_only_empty_signals_are_batched():
    def total(gain):
        def step(x, u):
            return gain * x + times(u, u.T), x

        def run(nothing):
            return linear_scan(step, np.ones((1, 1)), nothing, parallel=False)[1]

        return jax.vmap(jax.jit(run))(np.ones((2, 3, 1, 0))).sum()

    assert jax.jit(jax.grad(total))(0.5) == 2 * (1 + 2 * 0.5)


def test_a_gradient_is_right_where_only_one_of_two_results_is_batched():
    def total(gain, loop):
        def run(u):
            def step(x, u):
                return gain * x, (x, x * u)

            return loop(step, np.ones((1, 1)), u)[1]

        return sum(part.sum() for part in jax.vmap(jax.jit(run))(np.ones((5, 3, 1, 1))))

    def marked(*arguments):
        return linear_scan(*arguments, parallel=False)

    for derivative in (jax.grad, jax.jacfwd, jax.hessian):
        assert derivative(total)(0.5, marked) == derivative(total)(0.5, jax.lax.scan)
