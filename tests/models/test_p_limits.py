"""A model with `p_limits` is the model without them, on a p that is clipped."""

import jax
import numpy as np
import oracles
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import lpvjax as lpv

LIMITS = np.array([[-0.5, -0.2], [0.3, 0.6]])


@pytest.fixture
def free(rng):
    return oracles.system(rng, offsets=True)


@pytest.fixture
def held(free):
    return free.replace(p_limits=LIMITS)


def test_every_run_holds_p(rng, free, held):
    data = oracles.record(rng, free, 60)
    u, p, y, inside = data.u, data.p, data.y, data.p.clip(*LIMITS)
    assert_allclose(held.simulate(u, p), oracles.loop(free, u, inside), atol=1e-12)
    assert_allclose(jax.jit(held.predict)(u, p, y), oracles.loop(free, u, inside, y=y), atol=1e-12)
    assert_allclose(held.initial_state(data), free.initial_state(data.with_signals(p=inside)))
    assert_allclose(held.frozen([9, -9]).A, free.frozen([0.3, -0.2]).A)
    assert_allclose(lpv.frozen_poles(held, [9, -9]), lpv.frozen_poles(free, [0.3, -0.2]))
    assert_array_equal(held.replace(p_limits=None).simulate(u, p), free.simulate(u, p))


def test_a_schedule_of_the_state_is_held_too(rng):
    lpvss = lpv.LPVSS(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[1]])
    held = lpv.SelfScheduled(lpvss.replace(p_limits=[[-1], [1]]), lambda x, u: x)
    clipped = lpv.SelfScheduled(lpvss, lambda x, u: x.clip(-1, 1))
    u = 3 * rng.normal(size=40)
    assert_allclose(held.simulate(u), clipped.simulate(u))


def test_a_filter_holds_p(rng, free, held):
    data = oracles.record(rng, held, 400)
    inside = data.with_signals(p=data.p.clip(*LIMITS))
    ours, theirs = lpv.kalman(held, data).run(data), lpv.kalman(free, inside).run(inside)
    assert_allclose(ours.y_hat, theirs.y_hat, atol=1e-6)


def test_stability_then_holds_for_every_p():
    model = lpv.LPVSS(A=[[[0.5]], [[0.4]]], B=[[1]], C=[[1]], p_limits=[[-1], [1]])
    assert lpv.stability(model, low=-99, high=99).rate == pytest.approx(0.9)
    assert [v.model.A.item() for v in lpv.export.vertices(model, low=0, high=99)] == [0.5, 0.9]


def test_a_controller_is_certified_for_the_plant_that_holds_p():
    """Without the limits, the gain would pass through zero in this box."""
    model = lpv.LPVSS(A=[[0.8]], B=[[[1.0]], [[0.5]]], C=[[1]], p_limits=[[-1], [1]])
    controller = lpv.design_controller(model, settling_time=40, low=-3, high=3)
    state, x = controller.reset(), 0.0
    for _ in range(100):
        state, u = controller.step(state, 1.0, -3.0, x)
        x = 0.8 * x + 0.5 * float(u[0])
    assert x == pytest.approx(1, abs=0.01)


def test_the_exports_hold_p(rng, free, held, tmp_path):
    u, p = oracles.signals(rng, free, 20)
    system = lpv.export.to_nlsys(held)
    x, outputs = np.zeros(2), []
    for inputs in np.c_[u, p]:
        outputs.append(system.output(0, x, inputs))
        x = system.dynamics(0, x, inputs)
    assert_allclose(outputs, oracles.loop(free, u, p.clip(*LIMITS)), atol=1e-12)
    lpv.export.to_mat(held, tmp_path / "model.mat")
    assert_array_equal(scipy.io.loadmat(tmp_path / "model.mat")["p_limits"], LIMITS)


def test_a_refit_moves_the_limits_to_its_data_and_training_leaves_them(rng, free, held):
    data = oracles.record(rng, free, 400)
    low, high = data.p.min(axis=0), data.p.max(axis=0)
    expected = [low - 0.05 * (high - low), high + 0.05 * (high - low)]
    assert_allclose(lpv.refine(held, data).model.p_limits, expected)
    assert lpv.refine(free, data).model.p_limits is None

    def loss(model, data):
        return ((model.simulate(data.u, data.p) - data.y) ** 2).mean()

    assert_array_equal(lpv.train(held, loss, data, max_steps=3).model.p_limits, LIMITS)


def test_they_go_with_the_range_and_are_checked(held):
    assert held.replace(p_range=None).p_limits is None
    with pytest.raises(lpv.DataError, match="lowest p first"):
        held.replace(p_limits=LIMITS[::-1])
    with pytest.raises(lpv.DataError, match="p_limits has shape"):
        held.replace(p_limits=[0, 1])
