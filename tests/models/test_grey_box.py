"""A user's equations as a model: integration, time stamps, and the errors that they get."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from physics import by_scipy, lag, lag_by_hand

import lpvjax as lpv
from lpvjax.numerics.ode import flow


@jax.jit
def linear_flow(A, b, x, duration):
    return flow(lambda x: A @ x + b, x, duration)


@given(seed=st.integers(0, 1000), stiffness=st.integers(0, 9))
def test_a_linear_plant_is_integrated_exactly_however_stiff(seed, stiffness):
    rng = np.random.default_rng(seed)
    rates, b, x = -np.array([0.1, 2.0, 10.0**stiffness]), *rng.normal(size=(2, 3))
    A = np.diag(rates) + np.tril(rng.normal(size=(3, 3)), -1)
    values, axes = scipy.linalg.eig(A)
    rest = -np.linalg.solve(A, b)
    exact = rest + (axes * np.exp(0.7 * values)) @ np.linalg.solve(axes, x - rest)
    assert_allclose(linear_flow(A, b, x, 0.7), exact.real, rtol=1e-8, atol=1e-12)


def stiff(x, u, p):
    return [-1e5 * (x[0] ** 3 + x[0] - u[0] - x[1]), x[0] - 9 * x[1] ** 3], x


def test_a_stiff_nonlinear_run_on_uneven_stamps_equals_scipys_and_has_a_gradient(rng):
    u, time = rng.normal(size=15), np.cumsum(rng.exponential(0.3, 15))
    model = lpv.GreyBox(stiff, nx=2, continuous=True)
    expected = by_scipy(stiff, u, time, [0, 1])
    assert_allclose(model.simulate(u, x0=[0, 1], time=time), expected, atol=1e-6)

    slope = jax.grad(lambda gain: model.simulate(gain * u, x0=[0, 1], time=time).sum())(1.0)
    ends = [by_scipy(stiff, gain * u, time, [0, 1]).sum() for gain in (0.9999, 1.0001)]
    assert_allclose(slope, np.diff(ends)[0] / 0.0002, rtol=1e-4)


def test_a_tank_may_start_empty_and_run_dry():
    def tank(x, u, p):
        return u - jnp.sqrt(jnp.maximum(x, 0)), x

    level = lpv.GreyBox(tank, nx=1, continuous=True, dt=1).simulate([1] * 40 + [0] * 5)[:, 0]
    assert_allclose(level[40:], [1, 0.25, 0, 0, 0], atol=1e-4)


def test_a_discrete_model_simulates_predicts_and_steps(rng):
    (u, y), p = rng.normal(size=(2, 20)), rng.uniform(1, 2, 20)
    model = lpv.GreyBox(lag(), nx=1, K=[[0.3]])
    assert_allclose(model.simulate(u, p, x0=[1])[:, 0], lag_by_hand(0.8, 0.5, 2, 1, u, p))
    predicted = lag_by_hand(0.8, 0.5, 2, 0, u, p, 0.3, y)
    assert_allclose(model.predict(u, p, y)[:, 0], predicted)
    state = model.reset()
    for t in range(3):
        state, y_hat = model.step(state, u[t], p[t], y[t])
        assert_allclose(y_hat, predicted[t])


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda x, u, p: x, "must return two things"),
        (lambda x, u, p: (x[:1], x), r"state of shape \(1,\), but nx = 2"),
        (lambda x, u, p: (x[:, None], x), r"state of shape \(2, 1\)"),
        (lambda x, u, p: (x, jnp.outer(x, x)), r"y of shape \(2, 2\)"),
        (lambda x, u, p: (x, x), r"y of shape \(2,\), but the outputs are \['y1'\]"),
        (lambda x, u, p: (x, x[2]), "index 2 is out of bounds"),
        (lambda x, u, p: (x, p[0]), r"p of shape \(0,\)"),
        (lambda x, u, p: (jnp.eye(3) @ x, x[0]), r"fail on x of shape \(2,\)"),
        (lambda x, u, p: (x, math.sin(x[0])), "jax.numpy"),
        (lambda x, u, p: (x if u[0] > 0 else -x, x[0]), "jnp.where"),
        (lambda x, u, p: (x, 1j * x[0]), "complex"),
        (lambda x, u: (x, x[0]), "takes 2 positional arguments"),
    ],
)
def test_equations_of_the_wrong_form_are_refused(equations, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.estimate(lpv.GreyBox(equations, nx=2), lpv.Data(u=[1, 2, 3], y=[1, 2, 3]))


def test_nan_is_traced_to_its_sample_and_divergence_is_not_mistaken_for_it():
    with pytest.raises(lpv.DataError, match=r"NaN.*the next x\[0\] at sample 2.*p = \[0\]"):
        lpv.GreyBox(lag(), nx=1).simulate([1, 1, 0, 1], [1, 1, 0, 1])
    with pytest.warns(lpv.LPVWarning, match="overflowed"):
        lpv.GreyBox(lag(a=1e20), nx=1).simulate(np.ones(30), np.ones(30))


def test_the_time_must_be_known_and_of_use():
    with pytest.raises(lpv.DataError, match="needs the time"):
        lpv.GreyBox(stiff, nx=2, continuous=True).simulate([1, 2])
    with pytest.raises(lpv.DataError, match="Only a continuous model"):
        lpv.GreyBox(stiff, nx=2).simulate([1, 2], time=[0, 1])


def test_a_record_keeps_its_stamps():
    data = lpv.Data(y=[1, 2, 3, 4], time=[0, 10, 20, 50], time_unit="ms")
    assert data.dt == 10 and data[2:].time.tolist() == [20, 50]
    assert data.with_signals(y=data.y + 1).time.tolist() == [0, 10, 20, 50]
    assert_allclose(data.with_signals(**data.labels).time, [0, 0.01, 0.02, 0.05])
    dates = pd.to_datetime(["2024-01-01 00:00", "2024-01-01 00:01"], utc=True)
    assert lpv.Data(y=[1, 2], time=dates).time.tolist() == [0, 60]
    for time, message in {
        (0, 2, 1): "back at sample 2",
        (0, np.nan, 1): "missing",
        (0, 1): "3 rows",
    }.items():
        with pytest.raises(lpv.DataError, match=message):
            lpv.Data(y=[1, 2, 3], time=time)


def test_read_keeps_stamps_that_are_uneven_but_not_those_that_are_rounded(rng):
    def read(time):
        return lpv.read(pd.DataFrame({"t": time, "y": np.arange(99.0)}), y="y", time="t")

    jittered = np.arange(99) + rng.uniform(-0.05, 0.05, 99)
    assert_allclose(read(jittered).time, jittered)
    assert read(np.arange(99) / 10).time is None
    assert read(np.round(np.arange(99) / 3, 2)).time is None


def test_a_discrete_model_takes_the_rows_where_their_stamps_say():
    data = lpv.Data(y=[8, 4, 2, 1], time=[0, 1, 2, 5])
    with pytest.warns(lpv.LPVWarning, match="At the 2 that have no row"):
        (run,) = lpv.validate(lpv.LPVSS(A=[[0.5]], C=[[1]]), data).runs
    assert_allclose(run.record.y[:, 0], [8, 4, 2, np.nan, np.nan, 1])
