import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose


@pytest.fixture
def case(rng):
    true = oracles.system(rng, 3)
    return true.to_max(nb=2, nc=2), oracles.record(rng, true, 25)


@pytest.mark.parametrize("parallel", [False, True])
def test_the_scan_equals_a_sum_over_words(case, parallel):
    model, data = case
    errors = model.prediction_error(data.u, data.p, data.y, parallel=parallel)
    assert_allclose(errors, oracles.max_errors(model, data.u, data.p, data.y), atol=1e-12)


def test_prediction_inverts_simulation(case, rng):
    model, data = case
    e = rng.normal(size=data.y.shape)
    y = model.simulate(data.u, data.p, e=e)
    assert_allclose(model.prediction_error(data.u, data.p, y), e, atol=1e-12)


def test_a_long_max_model_is_the_state_space_model(rng):
    true = oracles.system(rng, n_p=1)
    u, p = oracles.signals(rng, true, 7)
    e = rng.normal(size=(7, 2))
    y = true.to_max(nb=6, nc=6).simulate(u, p, e=e)
    assert_allclose(y, oracles.loop(true, u, p, e=e), atol=1e-12)


def test_gamma_is_the_inverse_of_c(case):
    model, data = case

    def operator(coefficients):
        dense = np.zeros((25, 2, 25, 2))
        for t, lag in np.ndindex(coefficients.shape[:2]):
            if lag <= t:
                dense[t, :, t - lag] = coefficients[t, lag]
        return dense.reshape(50, 50)

    C = np.concatenate([np.tile(np.eye(2), (25, 1, 1, 1)), model.noise_filter(data.p)], axis=1)
    gamma = np.asarray(model.inverse_noise_filter(data.p, lags=24))
    assert_allclose(operator(gamma) @ operator(C), np.eye(50), atol=1e-12)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_gradients_equal_finite_differences(case, rng, derivative):
    model, data = case

    def loss(noise):
        changed = eqx.tree_at(lambda m: m.noise, model, noise)
        return jnp.sum(changed.prediction_error(data.u, data.p, data.y) ** 2)

    direction = rng.normal(size=model.noise.shape)
    expected = oracles.directional_difference(loss, model.noise, direction)
    assert_allclose(np.vdot(derivative(loss)(model.noise), direction), expected, rtol=1e-6)


def test_the_papers_parameter_counts(case):
    model, _ = case
    assert (model.parameter_count, model.arx_parameter_count) == (300, 1452)
