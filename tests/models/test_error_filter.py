"""The noise model beyond K: its equations, its plain form, and the loss that fits it."""

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import oracles
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.estimation.pem.losses import Errors, autoregression, best_lags


@pytest.fixture
def model(rng):
    return kinds.KINDS["filtered"](rng)


@given(lags=st.integers(1, 3), parallel=st.booleans())
def test_runs_follow_the_equations(lags, parallel):
    rng = np.random.default_rng(lags)
    model = kinds.scheduled(rng, 2, error_filter=kinds.error_filter(rng, lags))
    u, p, y, x0 = kinds.signals(rng, model)
    for run, signal in ((model.predict, {"y": y}), (model.simulate, {"e": np.nan_to_num(y)})):
        expected = oracles.loop(model, u, p, x0=x0, **signal)
        assert_allclose(run(u, p, x0=x0, parallel=parallel, **signal), expected, atol=1e-11)


def test_the_filter_changes_neither_the_free_run_nor_any_shape(rng, model):
    u, p, y, x0 = kinds.signals(rng, model)
    plain = model.replace(error_filter=None)
    assert_allclose(model.simulate(u, p, x0=x0), plain.simulate(u, p, x0=x0))
    assert model.states(u, p, y).shape == (len(u), model.nx)
    assert model.initial_state(lpv.Data(u=u, p=p, y=y)).shape == (model.nx,)


@pytest.mark.parametrize("kind", ["filtered", "late and filtered"])
def test_the_innovation_form_predicts_the_same(rng, kind):
    model = kinds.KINDS[kind](rng).replace(state_covariance=np.eye(3))
    u, p, y, _ = kinds.signals(rng, model)
    plain = model.innovation_form()
    assert plain.error_filter is None and plain.innovation_form() is plain
    assert plain.nx == 3 + model.error_filter.size // 2 and not plain.B[:, 3:].any()
    assert_allclose(plain.predict(u, p, y), model.predict(u, p, y), atol=1e-12)


def test_the_noise_response_includes_the_filter():
    model = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]], K=[[0.2]], error_filter=[0.9, -0.3])
    impulse = lfilter([1, -0.3], np.convolve([1, -0.5], [1, -0.9, 0.3]), np.eye(4)[0])
    assert_allclose(model.to_max(nb=1, nc=3).noise.ravel(), impulse[1:])
    assert_allclose(model.sub_markov("000", part="noise").item(), impulse[2])


def test_k_steps_ahead_is_a_prediction_without_the_last_samples(rng, model):
    data = oracles.record(rng, model, 120)
    run = lpv.validate(model, data, horizon=4, robust=False).runs[0]
    for t in (30, 77):
        known = np.where(np.arange(120)[:, None] <= t - 4, data.y, np.nan)
        expected = oracles.loop(model, data.u, data.p, x0=run.x0, y=known)
        assert_allclose(run.k_step[t], expected[t])
    assert_allclose(run.prediction, oracles.loop(model, data.u, data.p, x0=run.x0, y=data.y))


def test_under_jit_vmap_and_grad(rng, model):
    u, p, y, _ = kinds.signals(rng, model)

    def loss(F, run=lpv.LPVSS.predict):
        return jnp.sum(run(model.replace(error_filter=F), u, p, y=y) ** 2)

    F, direction = model.error_filter, kinds.error_filter(rng, 3)
    slope = oracles.directional_difference(lambda F: loss(F, oracles.loop), F, direction)
    assert_allclose(jnp.vdot(jax.jit(jax.grad(loss))(F), direction), slope, rtol=1e-6)
    both = jax.vmap(loss)(jnp.stack([F, direction]))
    assert_allclose(both, [loss(F, oracles.loop), loss(direction, oracles.loop)])


def test_a_mat_file_has_the_whole_noise_model(rng, model, tmp_path):
    lpv.export.to_mat(model, tmp_path / "model.mat")
    m = scipy.io.loadmat(tmp_path / "model.mat")
    terms = {name: np.moveaxis(m[name], -1, 0) for name in "ABCDK"}
    read = lpv.LPVSS(**terms, state_offset=m["b"][:, 0].T, output_offset=m["d"][:, 0].T)
    u, p, y, _ = kinds.signals(rng, model)
    assert_allclose(oracles.loop(read, u, p, y=y), oracles.loop(model, u, p, y=y), atol=1e-12)


def test_bad_filters_and_states_are_named(model):
    with pytest.raises(lpv.DataError, match=r"error_filter has shape \(2,\), not \(lags, 2, 2\)"):
        model.replace(error_filter=[0.5, 0.1])
    with pytest.raises(lpv.DataError, match="error_filter holds NaN"):
        model.replace(error_filter=np.full((1, 2, 2), np.nan))
    with pytest.raises(lpv.DataError, match="this model's reset"):
        model.step(model.replace(error_filter=None).reset(), [0, 0], [0, 0])


def test_an_autoregression_is_found_across_records_and_gaps(rng):
    F = np.array([[[1.2, 0.2], [0.0, 0.5]], [[-0.5, 0.0], [0.1, 0.0]]])
    source = lpv.LPVSS(A=[[0.0]], C=np.zeros((2, 1)), error_filter=F)
    nothing = np.zeros((3000, 0))
    runs = [oracles.loop(source, nothing, nothing, e=rng.normal(size=(3000, 2))) for _ in range(2)]
    seen = rng.random((6000, 2)) > 0.02
    errors = Errors(np.concat(runs) * seen, seen, [3000, 3000])
    assert best_lags(errors) == 2
    assert_allclose(autoregression(errors, 2), F, atol=0.04)
    assert best_lags(Errors(rng.normal(size=(6000, 2)), seen, [6000])) == 0


def test_a_fitted_filter_forgets_even_if_the_errors_grow(rng):
    v = 1.01 ** np.arange(500)[:, None] + 0.01 * rng.normal(size=(500, 1))
    F = autoregression(Errors(v, np.ones((500, 1), bool), [500]), 3)
    assert abs(np.roots(np.r_[1, -F.ravel()])).max() < 1


def test_a_filter_that_expects_an_offset_is_the_regression_on_errors_with_one(rng):
    v = lfilter([1], [1, -0.5], rng.normal(size=1000))
    both = np.r_[v + 2 * np.sqrt(np.mean(v**2)), v - 2 * np.sqrt(np.mean(v**2))][:, None]
    expecting = autoregression(Errors(v[:, None], np.ones((1000, 1), bool), [1000]), 4, 4.0)
    plain = autoregression(Errors(both, np.ones((2000, 1), bool), [1000, 1000]), 4)
    assert_allclose(expecting, plain, atol=1e-3)
