"""`estimate` against least squares by SciPy, and on records that are not tidy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from physics import Circuit, by_scipy, lag, lag_by_hand

import lpvjax as lpv

HELD = ["b[1]", "spare"]
START = lpv.GreyBox(lag(a=0.3, b=(40.0, 1.0), d=0.0), nx=1)
TRUE = np.array([0.8, 0.5, 2.0])


def measure(rng, samples=400, x0=3.0, noise=0.05):
    u, p = rng.normal(size=samples), rng.uniform(1, 2, samples)
    y = lag_by_hand(*TRUE, x0, u, p) + noise * rng.normal(size=samples)
    return lpv.Data(u=u, p=p, y=y)


@pytest.fixture
def data(rng):
    return measure(rng)


def estimate(data, model=START, **options):
    return lpv.estimate(model, data, **{"held": HELD} | options)


def least_squares(data, **options):
    def errors(z):
        return data.y[:, 0] - lag_by_hand(*z, data.u[:, 0], data.p[:, 0])

    return scipy.optimize.least_squares(errors, [0.5, 1, 0, 0], xtol=1e-14, ftol=1e-14, **options)


def is_near(fit, true=TRUE):
    return (abs(fit.values - true) < 4 * fit.deviations).all()


def test_estimates_deviations_and_correlations_equal_those_of_least_squares(data):
    fit, expected = estimate(data), least_squares(data)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (400 - 4)
    spread = np.sqrt(covariance.diagonal())
    assert (abs(np.append(fit.values, fit.x0) - expected.x) < 0.01 * spread).all()
    assert_allclose(fit.deviations, spread[:3], rtol=1e-3)
    assert_allclose(fit.correlation, (covariance / np.outer(spread, spread))[:3, :3], atol=1e-3)
    assert fit.names == ("a", "b[0]", "d") and fit.status == lpv.Status.CONVERGED

    equations, deviation = fit.model.equations, fit.deviation
    assert equations.b.tolist() == [fit.values[1], 1] and equations.constant == 1
    assert (
        deviation.b.tolist() == [fit.deviations[1], 0]
        and deviation.spare == deviation.constant == 0
    )
    assert_allclose(fit.model.noise_covariance, 2 * expected.cost / 400, rtol=1e-6)
    assert fit.model.K is None and "b[0]" in str(fit)


def test_a_wrong_sign_and_a_wrong_size_are_overcome(data):
    for a, b in [(-0.5, -1e-6), (0.999, 1e5), (0.0, 0.0)]:
        assert is_near(estimate(data, lpv.GreyBox(lag(a, (b, 1.0), -100.0), nx=1)))


def test_bounds_are_met_exactly(data):
    with pytest.warns(lpv.LPVWarning, match="a ended on its bound of 0.7"):
        fit = estimate(data, bounds={"a": (0, 0.7), "b": (0, None)})
    expected = least_squares(data, bounds=(-np.inf, [0.7, np.inf, np.inf, np.inf]))
    assert fit.model.equations.a == 0.7
    assert_allclose(fit.values, expected.x[:3], rtol=1e-3)
    assert is_near(estimate(data, bounds={"a": (0.3, 1), "d": (0, 5)}))


def test_what_the_data_cannot_tell_apart_is_named(data):
    with pytest.warns(lpv.LPVWarning) as caught:
        fit = estimate(data, held=())
    assert fit.indistinguishable == (("b[0]", "b[1]"), ("spare",))
    assert "cannot tell b[0] and b[1] apart" in str(caught[0].message)
    assert np.isinf(fit.deviation.b).all() and abs(fit.correlation[1, 2]) > 0.999
    assert_allclose(fit.deviation.a, estimate(data).deviation.a, rtol=0.01)
    assert_allclose(fit.model.equations.b.prod(), 0.5, atol=0.02)


def test_each_record_and_stretch_has_its_own_initial_state(rng):
    first, second = measure(rng, 100, x0=-4.0), measure(rng, 200, x0=5.0)
    u, y = second.u.copy(), second.y.copy()
    u[100], y[10:20] = np.nan, np.nan
    records = [first, second.with_signals(u=u, y=y)]
    with pytest.warns(lpv.LPVWarning, match="Record 2 has gaps"):
        fit = estimate(records, x0=[[-4.0], [np.nan]])
    assert is_near(fit) and fit.x0.shape == (3, 1) and fit.x0[0, 0] == -4
    assert_allclose(fit.x0[1], 5, atol=0.1)


def test_faulty_samples_are_set_aside(data):
    y = data.y.copy()
    y[[50, 300]], y[200], y[100:140] = -9999, 7.0, y[100]
    with pytest.warns(lpv.LPVWarning):
        fit = estimate(data.with_signals(y=y))
    found = {fault.cause: fault.samples.tolist() for fault in fit.set_aside}
    assert found == {"outlier": [50, 200, 300], "stuck": list(range(100, 140))}
    assert is_near(fit) and (fit.deviations < 1.2 * estimate(data).deviations).all()
    y[[50, 300]] = data.y[[50, 300]]
    assert estimate(data.with_signals(y=y), robust=False).set_aside == ()


def test_coloured_errors_widen_the_deviations_and_give_a_gain(rng):
    clean = measure(rng, 4000, noise=0.0)
    noise = scipy.signal.lfilter([0.05], [1, -0.8], rng.normal(size=4000))
    fit = estimate(clean.with_signals(y=clean.y[:, 0] + noise))
    assert is_near(fit) and fit.focus == "simulation"
    assert_allclose(fit.deviation.d, 0.05 / 0.2 / 4000**0.5, rtol=0.3)
    assert_allclose(fit.model.K, 0.8, atol=0.05)


def test_the_prediction_loss_and_windows_fit_an_unstable_plant_in_closed_loop(rng):
    x, u, y = 0.0, np.zeros(400), np.zeros(400)
    for t, e in enumerate(0.02 * rng.normal(size=400)):
        y[t] = x + 2 + e
        u[t] = rng.normal() - y[t]
        x = 1.1 * x + 0.5 * u[t] + 0.6 * e
    data = lpv.Data(u=u, p=np.ones(400), y=y)
    fit = estimate(data)
    assert fit.focus == "prediction" and is_near(fit, [1.1, 0.5, 2])
    assert_allclose(fit.model.K, 0.6, atol=0.15)
    assert_allclose(estimate(data, window=10).values, [1.1, 0.5, 2], rtol=0.05)


def test_a_nonlinear_circuit_in_si_units_on_uneven_stamps(rng):
    true = np.array([20.0, 1e-3, 1e-7])

    def measure(samples, step, unit):
        u, time = (
            np.repeat(3 * rng.normal(size=samples // 5), 5),
            rng.exponential(step, samples).cumsum(),
        )
        y = by_scipy(Circuit(*true), u, time, [0.01, -1]) + [[2e-4, 0.02]] * rng.normal(
            size=(samples, 2)
        )
        return lpv.Data(u=u, y=y, time=time / {"s": 1, "us": 1e-6}[unit], time_unit=unit)

    start = lpv.GreyBox(Circuit(*jnp.array([200.0, 1e-2, 1e-8])), nx=2, continuous=True)
    fit = lpv.estimate(start, [measure(100, 3e-6, "s"), measure(60, 8e-6, "us")])
    assert is_near(fit, true) and (fit.deviations < 0.01 * true).all()
    assert lpv.validate(fit.model, measure(200, 5e-6, "s")).simulation.fit.min() > 98


def test_it_runs_under_jit_vmap_and_grad_and_its_intervals_cover_the_truth(rng):
    clean = measure(rng, 200, noise=0.0)
    y = clean.y + 0.05 * rng.normal(size=(300, 200, 1))

    def fit(y):
        return estimate(clean.with_signals(y=y))

    fits, one = eqx.filter_jit(jax.vmap(fit))(y), fit(y[0])
    assert (fits.status == lpv.Status.CONVERGED).all()
    assert_allclose(fits.model.equations.a[0], one.model.equations.a, rtol=1e-5)
    assert_allclose(fits.deviations[0], one.deviations, rtol=1e-3)
    covered = np.mean(abs(np.asarray(fits.values) - TRUE) < 1.96 * fits.deviations, axis=0)
    assert ((covered > 0.9) & (covered < 0.98)).all()

    # More of the output is more gain and offset, and the same pole.
    slopes = jax.jit(jax.jacrev(lambda factor: fit(factor * y[0]).values))(1.0)
    assert_allclose(slopes, one.values * [0, 1, 1], atol=1e-3)


def test_a_grey_box_is_validated_and_reported(data, rng, tmp_path):
    validation = lpv.validate(estimate(data).model, measure(rng, x0=-2.0))
    assert validation.verdict == "good"
    assert_allclose(validation.runs[0].x0, -2, atol=0.1)
    lpv.plots.report(validation, tmp_path / "report.html")
    assert "nx = 1" in (tmp_path / "report.html").read_text()


def test_a_start_that_gives_nan_is_explained(data):
    p = data.p.copy()
    p[123] = 0
    with pytest.raises(lpv.DataError, match=r"NaN.*next x\[0\] at sample 123.*p = \[0\]"):
        estimate(data.with_signals(p=p))


def test_a_poor_fit_says_so(data, rng):
    with pytest.warns(lpv.LPVWarning) as caught:
        estimate(data.with_signals(y=rng.normal(size=400)))
    assert any("Poor fit" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"held": ["c"]}, r"held names 'c', but the parameters are \['a', 'b', 'd', 'spare'\]"),
        ({"held": ["a", "b", "d", "spare"]}, "nothing to estimate"),
        ({"bounds": {"a": (0.5, 1)}}, "a starts at 0.3, outside"),
        ({"bounds": {"a": 1}}, r"must be \(low, high\)"),
        ({"bounds": {"a": (1, 0)}}, "low below high"),
        ({"bounds": (0, 1)}, "bounds must be like"),
        ({"x0": [1, 2]}, r"x0 has shape \(2,\)"),
        ({"window": 9, "focus": "prediction"}, "window is for free runs"),
        ({"window": 1}, "too few samples"),
        ({"model": lag()}, "takes a GreyBox, not a Lag"),
        ({"model": lpv.GreyBox(lag(a=np.nan), nx=1)}, "a starts at NaN"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(lpv.DataError, match=message):
        estimate(data, **options)
