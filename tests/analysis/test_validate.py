import control
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv


@pytest.fixture
def true(rng):
    return oracles.system(rng, offsets=True)


def fit(y, y_hat):
    spread = y - np.nanmean(y, axis=0)
    return 100 * (1 - np.sqrt(np.nansum((y - y_hat) ** 2, axis=0) / np.nansum(spread**2, axis=0)))


@given(seed=st.integers(0, 10**6), horizon=st.integers(1, 50))
def test_runs_and_fits_match_a_plain_loop(seed, horizon):
    rng = np.random.default_rng(seed)
    model = oracles.system(rng, offsets=True)
    data = oracles.record(rng, model, 36)
    u, p, y = data.u, data.p, np.where(rng.random(data.y.shape) < 0.1, np.nan, data.y)
    found = lpv.validate(model, data.with_signals(y=y), horizon=horizon)
    x0 = model.initial_state(data.with_signals(y=y))

    def ahead(t):
        known = np.where(np.arange(36)[:, None] <= t - horizon, y, np.nan)
        return oracles.loop(model, u[: t + 1], p, x0=x0, y=known)[t]

    expected = {
        "simulation": oracles.loop(model, u, p, x0=x0),
        "prediction": oracles.loop(model, u, p, x0=x0, y=y),
        "k_step": np.array([ahead(t) for t in range(36)]),
    }
    for kind, outputs in expected.items():
        np.testing.assert_allclose(getattr(found.runs[0], kind), outputs, atol=1e-9)
        np.testing.assert_allclose(getattr(found, kind).fit, fit(y, outputs))


def test_the_free_run_does_not_see_later_outputs(true, rng):
    data = oracles.record(rng, true, 1000)
    other = data.with_signals(y=np.r_[data.y[:50], -data.y[50:]])
    ours, theirs = (lpv.validate(true, record).runs[0].simulation for record in (data, other))
    np.testing.assert_array_equal(ours, theirs)


def test_the_true_model_is_good_and_rarely_fails_a_test(true, rng):
    def draw():
        u, p = oracles.signals(rng, true, 1000)
        y = true.simulate(u, p, e=0.1 * rng.normal(size=(1000, 2)))
        return lpv.validate(true, lpv.Data(u=u, p=p, y=y))

    found = [draw() for _ in range(30)]
    tests = [test for each in found for test in each.residuals.values()]
    assert len(tests) == 90 and sum(not test.passed for test in tests) <= 3
    assert np.concat([test.scores.ravel() for test in tests]).std() == pytest.approx(1, abs=0.03)
    assert sum(each.verdict == "good" for each in found) >= 27
    assert str(found[0]).startswith("Verdict: good.")


def test_exact_data_leave_nothing_to_test(true, rng):
    u, p = oracles.signals(rng, true, 1000)
    found = lpv.validate(true, lpv.Data(u=u, p=p, y=oracles.loop(true, u, p)))
    assert found.verdict == "good" and all(test.passed for test in found.residuals.values())


@pytest.mark.parametrize(
    ("matrix", "terms", "test"),
    [("K", [0, 1, 2], "whiteness"), ("B", [0], "u"), ("B", [1], "mu_u"), ("C", [2], "mu_u")],
)
def test_each_fault_fails_its_own_test(matrix, terms, test, true, rng):
    data = oracles.record(rng, true, 4000)
    wrong = np.array(getattr(true, matrix))
    wrong[terms] *= -1
    found = lpv.validate(true.replace(**{matrix: wrong}), data)
    assert not found.residuals[test].passed and "pass as noise" not in found.reason
    assert test == "u" or found.residuals["u"].passed


def test_bursts_of_error_do_not_pass_as_noise(true, rng):
    data = oracles.record(rng, true, 1000)
    y = data.y + 0.3 * np.sin(np.arange(1000) / 9)[:, None]
    y[600:602] = 1e4
    found = lpv.validate(true.replace(K=None), data.with_signals(y=y), robust=False)
    assert found.verdict == "poor" and not found.residuals["whiteness"].passed


def test_gaps_split_a_record_into_separate_ones(true, rng):
    data = oracles.record(rng, true, 1000)
    u = data.u.copy()
    u[400:410] = u[411] = np.nan
    gappy = lpv.validate(true, data.with_signals(u=u))
    apart = lpv.validate(true, [data[412:], data[:400], data[410:411]])
    assert "11 samples" in gappy.warnings[0] and not apart.warnings
    np.testing.assert_allclose(gappy.k_step.fit, apart.k_step.fit)
    for name, test in gappy.residuals.items():
        np.testing.assert_allclose(test.scores, apart.residuals[name].scores, atol=1e-9)


def test_short_data_and_extrapolation_are_named(true, rng):
    model = true.replace(p_range=[[-0.5, -1], [0.5, 1]])
    found = lpv.validate(model, oracles.record(rng, true, 60))
    assert found.verdict == "fair"
    assert "p1 spans" in found.warnings[0] and "flatters" in found.warnings[1]
    assert found.stability.low[0] < -0.9 and found.stability.low[1] == -1


def test_an_unstable_plant_in_closed_loop_predicts_but_diverges(rng):
    plant = lpv.LPVSS(A=[[3.0]], B=[[1.0]], C=[[1.0]], K=[[3.0]])
    u, y = rng.normal(size=1000), np.zeros(1000)
    for t in range(999):
        u[t] -= 2.5 * y[t]
        y[t + 1] = 3 * y[t] + u[t] + 0.05 * rng.normal()
    found = lpv.validate(plant, lpv.Data(u=u, y=y))
    assert (found.verdict, found.stability.status) == ("unstable", "unstable")
    assert found.simulation.fit == 0 and found.prediction.fit > 90
    assert list(found.residuals) == ["whiteness", "u"]
    blind = lpv.validate(plant.replace(K=None), lpv.Data(u=u, y=y))
    assert not blind.residuals and "nan" not in str(blind).lower()


def test_without_inputs_the_prediction_is_judged(rng):
    model = lpv.LPVSS(A=[[[0.8]], [[0.1]], [[0.05]]], C=[[1.0]], K=[[0.8]], basis=lpv.Polynomial(2))
    p = rng.uniform(-1, 1, 1000)
    y = oracles.loop(model, np.zeros((1000, 0)), np.c_[p, p**2], e=rng.normal(size=(1000, 1)))
    found = lpv.validate(model, lpv.Data(p=p, y=y))
    assert found.verdict == "good" and "one-step prediction" in found.reason
    assert list(found.residuals) == ["whiteness"]


def test_poles_and_response_match_python_control(true, rng):
    data = oracles.record(rng, true, 1000)
    found = lpv.validate(true.replace(dt=0.1), data)
    assert found.omega[-1] == pytest.approx(np.pi / 0.1, rel=0.01)
    for p, poles, response in zip(found.p, found.poles, found.response, strict=True):
        at_p = (np.tensordot(np.r_[1, p], np.asarray(getattr(true, M)), 1) for M in "ABCD")
        system = control.ss(*at_p, 0.1)
        np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(system.poles()))
        expected = system(np.exp(0.1j * found.omega))
        np.testing.assert_allclose(np.moveaxis(response, 0, -1), expected, atol=1e-10)


def test_bad_input_is_named(true, rng):
    data = oracles.record(rng, true, 60)
    for model, records, options, cause in [
        (true.to_max(nb=1), data, {}, "not a LPVMAX"),
        (true, data.y, {}, "Expected a lpvjax.Data"),
        (true, lpv.Data(u=data.u, y=data.y), {}, "takes p"),
        (true, data.with_signals(y=0 * data.y), {}, "y1 is constant"),
        (true, data.with_signals(u=np.nan * data.u), {}, "No sample"),
        (true, data, {"horizon": 0}, "horizon"),
        (true, data, {"lags": 2.5}, "lags"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            lpv.validate(model, records, **options)
