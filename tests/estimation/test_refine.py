import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpvjax as lpv


def disturbed(rng, model, size=0.05):
    return model.replace(
        **{n: getattr(model, n) + size * rng.normal(size=getattr(model, n).shape) for n in "ABC"}
    )


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_noise_free_data_give_the_system_with_its_offsets_and_initial_state(rng, focus):
    true = oracles.system(rng, offsets=True)
    u, p = oracles.signals(rng, true, 400)
    y = oracles.loop(true, u, p, x0=[3.0, -2.0])
    start = disturbed(rng, true.replace(state_offset=None, output_offset=None))
    result = lpv.refine(start, lpv.Data(u=u, p=p, y=y), focus=focus)
    assert result.status == lpv.Status.CONVERGED
    assert_allclose(oracles.loop(result.model, u, p, x0=result.x0[0]), y, atol=1e-6)
    assert oracles.fit_to_truth(result.model, true, rng) > 99.999


def test_the_result_is_a_stationary_point_of_the_likelihood(rng):
    true = oracles.system(rng).replace(noise_covariance=np.diag([1e-4, 0.25]))
    data = oracles.record(rng, true, 600)
    result = lpv.refine(disturbed(rng, true), data, tolerance=1e-10)
    model = result.model

    def errors(model):
        return data.y - oracles.loop(model, data.u, data.p, x0=result.x0[0], y=data.y)

    def cost(A):
        e = errors(model.replace(A=A))
        return 300 * np.linalg.slogdet(e.T @ e)[1]

    assert abs(oracles.directional_difference(cost, model.A, rng.normal(size=(3, 2, 2)))) < 0.1
    assert_allclose(model.noise_covariance, errors(model).T @ errors(model) / 600, rtol=1e-8)
    assert_allclose(result.loss, np.trace(model.noise_covariance))
    assert_allclose(np.diag(model.noise_covariance), [1e-4, 0.25], rtol=0.2)
    assert not model.output_offset.any()


def test_a_simulation_fit_still_gets_its_gain(rng):
    true = lpv.studies.benchmark_system()
    data = lpv.studies.experiment(true, 0, samples=3000, snr_db=10)
    model = lpv.refine(true.replace(K=None), data, focus="simulation").model
    assert_allclose(
        model.sub_markov("00", part="noise"), true.sub_markov("00", part="noise"), atol=0.06
    )


def test_held_entries_come_back_exactly(rng):
    true = oracles.system(rng)
    true = true.replace(C=true.C[0] * 1e4, D=None, K=true.K / 1e4, noise_covariance=1e6 * np.eye(2))
    data = oracles.record(rng, true, 500)
    A = np.full((3, 2, 2), np.nan)
    A[1, 0, 1] = true.A[1, 0, 1]
    model = lpv.refine(
        disturbed(rng, true), data, structure={"A": A, "C": true.C[0], "D": "zero"}
    ).model
    assert model.A[1, 0, 1] == true.A[1, 0, 1]
    assert_array_equal(model.C, true.C)
    assert not model.D.any()
    assert_allclose(model.B, true.B, atol=0.06)  # C pins the state basis


def test_an_unstable_start_is_rescued_and_no_step_is_unstable(rng):
    true = oracles.system(rng)
    data = oracles.record(rng, true, 500)
    with pytest.warns(lpv.LPVWarning, match="unstable"):
        model = lpv.refine(true.replace(A=4 * true.A), data).model
    assert oracles.fit_to_truth(model, true, rng) > 95


def test_an_unstable_predictor_is_rejected_even_if_it_fits_best(rng):
    """The plant grows slowly and its noise-free record is fitted exactly by that growth."""
    true = oracles.system(rng).replace(A=np.diag([1.02, 0.5]), K=None)
    u, p = oracles.signals(rng, true, 300)
    data = lpv.Data(u=u, p=p, y=oracles.loop(true, u, p))
    start = true.replace(A=np.diag([0.9, 0.5]))
    structure = {"A": "constant", "K": "zero"}
    with pytest.warns(lpv.LPVWarning, match="stalled.*let K be free"):
        result = lpv.refine(start, data, structure=structure, max_steps=1000, tolerance=1)
    assert result.status == lpv.Status.STALLED
    assert np.abs(np.linalg.eigvals(result.model.A[0])).max() < 1.015
    with pytest.warns(lpv.LPVWarning, match="edge of stability"):
        lpv.uncertainty(result.model, data)
    with pytest.raises(lpv.FitError, match="unstable"):
        lpv.refine(true, data, structure={"A": true.A, "K": "zero"})


def test_the_step_limit_is_reported(rng):
    true = oracles.system(rng)
    with pytest.warns(lpv.LPVWarning, match="max_steps"):
        result = lpv.refine(
            disturbed(rng, true, 0.2), oracles.record(rng, true, 300), max_steps=1, offsets=False
        )
    assert result.status == lpv.Status.MAX_STEPS


@pytest.mark.parametrize(("focus", "ridge"), [("prediction", 0.0), ("simulation", 5.0)])
def test_gradients_by_implicit_differentiation(rng, focus, ridge):
    true = oracles.system(rng, nu=1, n_p=1, ny=1, offsets=True)
    true = true.replace(A=true.A.at[0].set([[0.5, 0.4], [-0.4, 0.5]]))
    data, test = oracles.record(rng, true, 250), oracles.record(rng, true, 40)

    def response(x):
        changed = lpv.Data(
            u=data.u + x[:250, None], p=data.p + x[250:500, None], y=data.y + x[500:750, None]
        )
        options = {"focus": focus, "ridge": ridge * (1 + x[750]), "structure": {"K": "constant"}}
        model = lpv.refine(
            true, changed, offsets=True, tolerance=1e-13, max_steps=3000, **options
        ).model
        return jnp.sum(model.sub_markov("010") + model.sub_markov("00", part="noise")) + jnp.sum(
            model.predict(test.u, test.p, test.y)[30:]
        )

    both = jax.jit(jax.value_and_grad(response))
    point, direction = np.zeros(751), rng.normal(size=751)
    expected = oracles.directional_difference(lambda x: both(x)[0], point, direction, step=1e-4)
    assert_allclose(np.vdot(both(point)[1], direction), expected, rtol=5e-3)


def test_a_record_of_other_signals_is_refused(rng):
    true = oracles.system(rng).replace(dt=0.1)
    data = oracles.record(rng, true, 100)
    with pytest.raises(lpv.DataError, match="takes p"):
        lpv.refine(true, lpv.Data(u=data.u, y=data.y))
    with pytest.raises(lpv.DataError, match="dt"):
        lpv.refine(true, lpv.Data(u=data.u, p=data.p, y=data.y, dt=1))


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_without_steps_the_model_comes_back_as_it_is(rng, focus):
    true = oracles.system(rng)
    start, data = disturbed(rng, true), oracles.record(rng, true, 300)
    with pytest.warns(lpv.LPVWarning, match="max_steps = 0"):
        result = lpv.refine(start, data, focus=focus, max_steps=0)
    assert result.steps == 0
    for name in ("A", "B", "C", "D", "K", "state_offset", "output_offset"):
        assert_allclose(getattr(result.model, name), getattr(start, name), atol=1e-12)


@pytest.mark.filterwarnings("ignore:The fit was still improving")
def test_the_steps_that_choose_the_offsets_are_counted(rng):
    true = oracles.system(rng)
    start, data = disturbed(rng, true), oracles.record(rng, true, 300)
    with_all = lpv.refine(start, data, offsets=True).steps
    for most in (with_all + 1, 100):
        result = lpv.refine(start, data, max_steps=int(most))
        assert not result.model.state_offset.any()
        assert with_all < result.steps <= most


def coloured(rng, samples):
    """A scheduled plant whose errors are an autoregression, with a gap."""
    true = oracles.system(rng, nu=1, n_p=1, ny=1).replace(K=None, error_filter=[1.5, -0.7])
    data = oracles.record(rng, true, samples)
    return true, data.with_signals(y=np.where(np.arange(samples)[:, None] == 270, np.nan, data.y))


def test_both_losses_together_end_at_a_stationary_point_of_their_formula(rng):
    true, data = coloured(rng, 600)
    result = lpv.refine(disturbed(rng, true), data, focus="both", tolerance=1e-10, max_steps=500)

    def cost(A):
        v = (data.y - oracles.loop(result.model.replace(A=A), data.u, data.p, x0=result.x0[0]))[
            :, 0
        ]
        windows = np.lib.stride_tricks.sliding_window_view(v, 7)
        windows = windows[~np.isnan(windows).any(axis=1)]
        squares = np.linalg.lstsq(windows[:, :-1], windows[:, -1])[1].item()
        return (0.6 * 599 * np.log(np.nansum(v**2)) + 0.4 * len(windows) * np.log(squares)) / 2

    direction = rng.normal(size=(2, 2, 2))
    assert abs(oracles.directional_difference(cost, result.model.A, direction)) < 0.01
    assert abs(oracles.directional_difference(cost, true.A, direction)) > 1


def test_both_losses_together_find_the_plant_and_its_filter(rng):
    true, data = coloured(rng, 4000)
    start = disturbed(rng, true.replace(error_filter=None))
    model = lpv.refine(start, data, focus="both").model
    assert_allclose(model.error_filter.ravel(), [1.5, -0.7], atol=0.03)
    assert_allclose(model.noise_covariance, true.noise_covariance, rtol=0.08)
    assert oracles.fit_to_truth(model, true, rng) > 97
    assert lpv.refine(model, data).model.noise_covariance < 1.01 * model.noise_covariance


def test_the_gradient_of_a_fit_with_both_losses(rng):
    true, _ = coloured(rng, 300)
    data = oracles.record(rng, true, 300)

    def response(y):
        options = {"focus": "both", "ridge": 1.0, "tolerance": 1e-13, "max_steps": 3000}
        model = lpv.refine(true, data.with_signals(y=y), **options).model
        return model.sub_markov("010").sum() + model.error_filter[0].sum()

    both, direction = jax.jit(jax.value_and_grad(response)), rng.normal(size=data.y.shape)
    expected = oracles.directional_difference(lambda y: both(y)[0], data.y, direction, step=1e-4)
    assert_allclose(np.vdot(both(data.y)[1], direction), expected, rtol=5e-3)
