import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv

UNPENALISED = {"process_ridge": 1e-9, "noise_ridge": 1e-9}


@pytest.fixture(scope="module")
def true():
    system = oracles.system(np.random.default_rng(1), nu=1, n_p=1, radius=0.4)
    return system.replace(K=1.5 * system.K).to_max(nb=2, nc=1)


def record(true, samples, seed=0):
    u, p = oracles.signals(np.random.default_rng(seed), true, samples)
    return lpv.Data(u=u, p=p, y=true.simulate(u, p, key=jax.random.key(seed)))


def test_fits_from_different_starts_reach_one_minimum(true, rng):
    data = record(true, 1000)
    options = {"nb": 2, "nc": 1, "method": "gn", "tolerance": 1e-10, **UNPENALISED}
    reference = lpv.fit_max(data, **options).model
    for size in (0.2, 0.2, 0.2, 50):  # the last filter's inverse overflows
        process, noise = rng.normal(size=true.process.shape), rng.normal(size=true.noise.shape)
        start = lpv.LPVMAX(process=process, noise=size * noise, np=1, nb=2, nc=1)
        model = lpv.fit_max(data, start=start, **options).model
        assert_allclose(model.process, reference.process, atol=1e-5)
        assert_allclose(model.noise, reference.noise, atol=1e-5)


@pytest.mark.parametrize("method", ["plr", "gn"])
def test_the_fit_is_consistent(true, method):
    """The loss tends to Tr Σe, surplus coefficients to zero, and the error falls as 1 / √N."""
    fits = [
        lpv.fit_max(record(true, n), nb=3, nc=2, method=method, **UNPENALISED)
        for n in (1000, 16000)
    ]

    def distances(fit):
        parts = [(fit.model.process, true.process), (fit.model.noise, true.noise)]
        wrong = [np.linalg.norm(found[: len(real)] - real) for found, real in parts]
        return np.array(wrong + [np.linalg.norm(found[len(real) :]) for found, real in parts])

    assert np.all(distances(fits[1]) < 0.45 * distances(fits[0]))
    assert_allclose(fits[1].loss, np.trace(true.noise_covariance), rtol=0.02)


def test_without_a_noise_part_it_is_ridge_regression(rng):
    u, p, y = rng.normal(size=(3, 60))
    columns = [u, p * u] + [a * np.roll(b * u, 1) for a in (1, p) for b in (1, p)]
    regressors = np.transpose(columns)[1:]
    penalty = 3 * np.array([1, 5, 2, 10, 10, 50])
    expected = np.linalg.solve(regressors.T @ regressors + np.diag(penalty), regressors.T @ y[1:])
    ridge = lpv.Ridge(3, lag_growth=2, p_growth=5)
    fit = lpv.fit_max(lpv.Data(u=u, p=p, y=y), nb=1, process_ridge=ridge)
    assert_allclose(fit.model.process.ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("ridges", [{}, {"process_ridge": 0.1, "noise_ridge": 1.0}])
def test_the_kernel_form_equals_the_direct_form(rng, ridges):
    data = oracles.record(rng, oracles.system(rng), 200)
    kernel = lpv.fit_max(data, nb=3, nc=1, **ridges)
    direct = lpv.fit_max(data, nb=3, nc=1, form="direct", **ridges)
    assert kernel.form == "kernel"  # 240 regressors
    assert_allclose(kernel.model.process, direct.model.process, atol=1e-8)
    assert_allclose(kernel.model.noise, direct.model.noise, atol=1e-8)


def test_tuned_weights_grow_with_the_lag_and_ignore_units(rng):
    system = oracles.system(rng, noise=0.4)
    data, test = oracles.record(rng, system, 500), oracles.record(rng, system, 500)
    fit = lpv.fit_max(data, nb=3, nc=1)
    flat = lpv.fit_max(data, nb=3, nc=1, process_ridge=0.1, noise_ridge=1.0)
    clean = oracles.loop(system, test.u, test.p)
    tuned_error, flat_error = (
        np.std(f.model.simulate(test.u, test.p) - clean) for f in (fit, flat)
    )
    assert fit.process_ridge.lag_growth > 1.5
    assert tuned_error < 0.7 * flat_error

    other = lpv.fit_max(lpv.Data(u=data.u * 1e-6, p=data.p * 10 + 5, y=data.y * 1e5), nb=3, nc=1)
    y = other.model.predict(test.u * 1e-6, test.p * 10 + 5, test.y * 1e5) / 1e5
    assert_allclose(y, fit.model.predict(test.u, test.p, test.y), atol=1e-6)


def test_several_records_with_missing_samples(true):
    first, second = record(true, 700, 1)[200:], record(true, 800, 2)[100:]
    second = second.with_signals(y=np.where(np.arange(700)[:, None] % 9 == 0, np.nan, second.y))
    assert_allclose(lpv.fit_max([first, second], nb=2, nc=1).model.process, true.process, atol=0.05)


@pytest.mark.parametrize("method", ["plr", "gn"])
def test_gradients_with_respect_to_data_and_penalty(true, rng, method):
    data = record(true, 80)

    @jax.jit
    def size(x, y, scale, tolerance):
        changed = lpv.Data(u=data.u + x[:80, None], p=data.p, y=y + x[80:160, None])
        ridges = {"process_ridge": scale * (0.5 + x[160]), "noise_ridge": scale * (0.2 + x[161])}
        model = lpv.fit_max(changed, nb=1, nc=1, method=method, tolerance=tolerance, **ridges).model
        return jnp.sum(model.process**2) + jnp.sum(model.noise)

    point, direction = np.zeros(162), rng.normal(size=162)

    def check(*case, step):
        expected = oracles.directional_difference(lambda x: size(x, *case), point, direction, step)
        assert_allclose(np.vdot(jax.grad(size)(point, *case), direction), expected, rtol=1e-3)

    check(np.asarray(data.y), 1.0, 1e-13, step=1e-4)
    # On so few samples the fit stops far short of the minimum.
    few = np.where(np.arange(80)[:, None] < 30, data.y, np.nan)
    check(few, 0.1, 0.01, step=1e-7)
    if method == "gn":
        assert abs(size(point, few, 0.1, 0.01) - size(point, few, 0.1, 1e-13)) > 0.1


def test_an_order_too_large_for_memory_is_refused_with_the_count(rng):
    data = lpv.Data(
        u=rng.normal(size=(500, 2)), p=rng.normal(size=(500, 5)), y=rng.normal(size=500)
    )
    with pytest.raises(lpv.DataError, match=r"671,844 regressors.*kernel"):
        lpv.fit_max(data, nb=6, form="direct")
    with pytest.raises(lpv.DataError, match="Lower nb"):
        lpv.fit_max(data, nb=450)


@pytest.mark.filterwarnings("ignore:The MAX fit ended at the limit")  # nb = 0 leaves it all to C
@pytest.mark.parametrize("method", ["plr", "gn"])
def test_errors_do_not_cross_from_one_record_into_the_next(rng, method):
    true = oracles.system(rng, nu=1, n_p=1, ny=1)
    first, second = oracles.record(rng, true, 60), oracles.record(rng, true, 60)
    options = {"nb": 0, "nc": 3, "method": method, "process_ridge": 1.0, "noise_ridge": 1.0}
    fit = lpv.fit_max([first, second], **options)
    errors = np.concat([oracles.max_errors(fit.model, r.u, r.p, r.y) for r in (first, second)])
    np.testing.assert_allclose(fit.loss, np.mean(errors**2), rtol=1e-9)
