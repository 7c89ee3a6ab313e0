import sys

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.analysis import lyapunov


def between(first, second):
    """A model that is `first` at p = 0 and `second` at p = 1."""
    first, second = np.array(first), np.array(second)
    return lpv.LPVSS(A=[first, second - first], C=np.eye(len(first)), p_range=[[0.0], [1.0]])


def needing_a_solver(units=1.0):
    """Both ends contract diag(1, 400), but their mean is diagonal and suggests the identity."""
    T = np.diag([1.0, units])
    ends = ([[0.3, sign * 10.0], [0.0, 0.3]] for sign in (1, -1))
    return between(*(T @ A @ np.linalg.inv(T) for A in ends))


def assert_proves(found, model, rng):
    assert found.status == "certified"
    assert found.radius <= found.rate * (1 + 1e-12) and found.rate < 1
    p = rng.uniform(found.low, found.high, (200, model.np))
    x = rng.normal(size=(200, model.nx)) / np.sqrt(found.P.diagonal())
    for mu, now in zip(np.asarray(model.mu(p)), x, strict=True):
        after = np.tensordot(mu, np.asarray(model.A), 1) @ now
        assert 0 < after @ found.P @ after <= found.rate**2 * (now @ found.P @ now) * (1 + 1e-9)


@given(seed=st.integers(0, 10**6), radius=st.floats(0.1, 0.99))
def test_a_contraction_is_certified_in_any_state_basis(seed, radius):
    rng = np.random.default_rng(seed)
    model = oracles.system(rng, radius=radius)
    T = np.diag(10.0 ** rng.uniform(-4, 4, 2)) @ rng.normal(size=(2, 2))
    model = model.replace(A=T @ np.asarray(model.A) @ np.linalg.inv(T))
    assert_proves(lpv.stability(model, low=[-1, -1], high=[1, 1]), model, rng)


@pytest.mark.parametrize("units", [1.0, 1e-3])
def test_the_solver_finds_what_the_first_guess_misses(units, rng):
    model = needing_a_solver(units)
    assert_proves(lpv.stability(model), model, rng)


def test_without_cvxpy_only_easy_cases_are_certified(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    found = lpv.stability(needing_a_solver())
    assert found.status == "not certified" and "lpvjax[certify]" in found.reason
    assert lpv.stability(between([[0.5]], [[0.9999]])).status == "certified"


@pytest.mark.parametrize("answer", [np.eye(2), -np.eye(2), np.full((2, 2), np.nan)])
def test_a_wrong_answer_from_the_solver_is_no_certificate(answer, monkeypatch):
    monkeypatch.setattr(lyapunov, "_widest_margin", lambda A: answer)
    found = lpv.stability(needing_a_solver())
    assert (found.status, found.P) == ("not certified", None)


def test_an_unstable_pole_is_located_and_a_smaller_box_avoids_it():
    model = between([[0.5]], [[1.1]])
    found = lpv.stability(model)
    assert (found.status, found.radius, found.p) == ("unstable", pytest.approx(1.1), [1.0])
    assert lpv.stability(model, high=[0.8]).rate == pytest.approx(0.98)


def test_instability_between_stable_corners_is_found():
    found = lpv.stability(between([[0, 3], [0, 0]], [[0, 0], [3, 0]]))
    assert (found.status, found.radius) == ("unstable", pytest.approx(1.5, abs=1e-3))


def test_stable_frozen_poles_are_no_proof():
    found = lpv.stability(between([[0, 1.5], [0, 0]], [[0, 0], [1.5, 0]]))
    assert found.status == "not certified" and "jumps between" in found.reason
    assert lpv.stability(between([[0.5]], [[1.0]])).status == "not certified"


def test_a_basis_is_bounded_inside_the_box_too(rng):
    def hump(height, basis):
        A = [[[height]], [[0.0]], [[-height]]]
        return lpv.LPVSS(A=A, C=[[1.0]], basis=basis, p_range=[[-1.0], [1.0]])

    assert lpv.stability(hump(1.05, lpv.Polynomial(2))).status == "unstable"
    low = hump(0.98, lpv.Polynomial(2))
    assert_proves(lpv.stability(low), low, rng)
    own = lpv.stability(hump(0.45, lambda p: p[0] ** np.array([1, 2])))
    assert own.status == "not certified" and "your own basis function" in own.reason


def test_bad_input_is_named(rng):
    model = oracles.system(rng)
    with pytest.raises(lpv.DataError, match="no p_range"):
        lpv.stability(model)
    with pytest.raises(lpv.DataError, match="is above"):
        lpv.stability(model, low=[1, 1], high=[0, 0])
    with pytest.raises(lpv.DataError, match="not a LPVMAX"):
        lpv.stability(model.to_max(nb=1))
