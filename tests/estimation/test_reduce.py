"""Fewer states, and the frozen model in continuous time."""

import control
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from physics import Circuit, lag

import lpvjax as lpv
from lpvjax.analysis.lyapunov import balance


def padded(rng, true):
    """With a state that nothing drives and one that nothing sees, in a basis of odd sizes."""
    A, B, K = (
        np.pad(M, [(0, 0), (0, 2), (0, 2 * (M is true.A))]) for M in (true.A, true.B, true.K)
    )
    C = np.pad(true.C, [(0, 0), (0, 0), (0, 2)])
    A[0, 2, 2], A[0, 3, 3], B[0, 2], C[0, :, 3] = 0.9, -0.7, 5.0, 5.0
    T = rng.normal(size=(4, 4)) * np.array([[1e-3], [1], [1e3], [1]])
    A, C = T @ A @ np.linalg.inv(T), C @ np.linalg.inv(T)
    return true.replace(A=A, B=T @ B, K=T @ K, C=C, state_offset=None)


def test_singular_values_are_hankels(rng):
    A, B, C = np.diag([0.9, 0.5, -0.3]), rng.normal(size=(3, 2)), rng.normal(size=(1, 3))
    P, Q = (scipy.linalg.solve_discrete_lyapunov(*pair) for pair in ((A, B @ B.T), (A.T, C.T @ C)))
    expected = np.sort(np.linalg.eigvals(P @ Q).real)[::-1] ** 0.5
    assert_allclose(balance(A[None], B[None], C[None]).singular_values, expected, rtol=1e-6)


def test_spare_states_go_and_the_noise_model_stays(rng):
    true = lpv.studies.benchmark_system().replace(p_range=[[-1, -1], [1, 1]])
    model, values, scores = lpv.reduce(padded(rng, true))
    assert model.nx == 2 and values[2] < 1e-4 and scores.fit.min() > 99.99
    (u, p), e = rng.uniform(-1, 1, (2, 500, 2)), rng.normal(size=(500, 2))
    assert_allclose(model.simulate(u, p), true.simulate(u, p), atol=1e-5)
    y = true.simulate(u, p, e=e)
    assert np.std(y - model.predict(u, p, y)) < 1.02 * np.std(e)

    data = lpv.studies.experiment(true, 0, snr_db=30)
    refitted = lpv.reduce(padded(rng, true), 2, data=data).model
    assert lpv.score(true.simulate(u, p), refitted.simulate(u, p)).fit.min() > 98


def test_the_box_decides_which_states_matter():
    B = [[[1], [0]], [[-1], [1]]]  # the first state is driven at p = 0, and the second at p = 1
    model = lpv.LPVSS(A=np.diag([0.9, -0.5]), B=B, C=[[1, 1]])
    for low, high, pole in [(0, 0.01, 0.9), (0.999, 1, -0.5)]:
        assert_allclose(lpv.reduce(model, 1, low=low, high=high).model.A[0], pole, atol=0.01)


def test_what_cannot_be_reduced_is_refused():
    model = lpv.LPVSS(A=[np.eye(2) / 2, np.eye(2)], B=np.ones((2, 1)), C=[[1, 2]])
    for options, message in [
        ({"nx": 3}, "more than the 2 states"),
        ({}, "no p_range"),
        ({"low": 0, "high": 1}, "unstable within the box"),
    ]:
        with pytest.raises(lpv.DataError, match=message):
            lpv.reduce(model, **options)


@given(st.integers(0, 1000))
def test_continuous_time_undoes_a_zero_order_hold(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)])
    plant = control.ss(A - 4 * np.eye(3), B, C, D)
    sampled = plant.sample(0.1)
    model = lpv.LPVSS(A=[sampled.A / 2] * 2, B=sampled.B, C=C, D=D, dt=0.1, input_delay=(0, 3))
    found = lpv.to_continuous(model, p=1)
    assert_allclose(np.c_[found.A, found.B], np.c_[plant.A, B], atol=1e-9)
    assert_allclose(found.gains, plant.dcgain(), atol=1e-9)
    assert_allclose(found.time_constants, np.sort(-1 / plant.poles().real)[::-1])
    assert_allclose(found.dead_time, [0, 0.3])


def test_poles_without_a_counterpart(rng):
    T = rng.normal(size=(3, 3))
    model = oracles.system(rng, nx=3, n_p=0).replace(
        A=T @ np.diag([0.8, -0.5, 1]) @ np.linalg.inv(T)
    )
    with pytest.warns(lpv.LPVWarning, match="negative pole"):
        found = lpv.to_continuous(model)
    u = rng.normal(size=(20, model.nu))
    sampled = scipy.signal.cont2discrete((found.A, found.B, found.C, found.D), 1.0)
    assert_allclose(scipy.signal.dlsim(sampled, u)[1], model.simulate(u), atol=1e-9)
    assert np.isinf(found.time_constants[0]) and np.isnan(found.gains).all()

    plain = lpv.to_continuous(lpv.LPVIO(b=[0, 1, 0.5], f=[-1.5, 0.7], d=[-0.9], dt=2))
    assert_allclose(np.sort(np.exp(2 * plain.poles)), np.sort(np.roots([1, -1.5, 0.7])))
    assert_allclose(plain.gains, 1.5 / 0.2)
    with pytest.warns(lpv.LPVWarning, match="added to D"):
        assert_allclose(lpv.to_continuous(lpv.LPVIO(b=[0, 1, 1], f=[-0.5])).gains, 4)


def test_a_grey_box_is_linearised_and_refused_elsewhere(tmp_path):
    circuit = lpv.GreyBox(Circuit(20.0, 1e-3, 1e-7), nx=2, continuous=True, dt=1e-6)
    found = lpv.to_continuous(circuit, x=[0.05, 0], u=0)
    assert_allclose(found.A, [[-4 * 20 / 1e-3, -1e3], [1e7, 0]])
    assert_allclose(found.damping, 0.4)
    assert_allclose(found.gains, [[0], [1]], atol=1e-12)

    model = lpv.GreyBox(lag(), nx=1)
    assert_allclose(model.frozen(2, u=0).simulate([1, 2, 3]), model.simulate([1, 2, 3], [2, 2, 2]))
    for call in (lpv.export.to_casadi, lpv.export.to_nlsys, lpv.stability, lpv.reduce):
        with pytest.raises(lpv.DataError, match=r"your own code.*frozen"):
            call(model)
    with pytest.raises(lpv.DataError, match="tree_serialise_leaves"):
        lpv.save(model, tmp_path / "model.json")
