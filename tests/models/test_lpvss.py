import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv


@given(st.integers(1, 5), st.integers(0, 2), st.integers(0, 3), st.integers(1, 3))
def test_simulation_and_prediction_equal_a_plain_loop(nx, nu, n_p, ny):
    rng = np.random.default_rng(0)
    model = oracles.system(rng, nx, nu, n_p, ny, offsets=True)
    u, p = oracles.signals(rng, model, 40)
    x0, e = rng.normal(size=nx), rng.normal(size=(40, ny))
    y = oracles.loop(model, u, p, x0=x0, e=e)
    assert_allclose(model.simulate(u, p, x0=x0, e=e), y, atol=1e-12)
    assert_allclose(model.predict(u, p, y, x0=x0), y - e, atol=1e-12)


@pytest.mark.parametrize("parallel", [False, True])
def test_missing_outputs_are_skipped_in_either_form(rng, parallel):
    model = oracles.system(rng, 3, offsets=True)
    data = oracles.record(rng, model, 77)
    y = np.where(rng.random(data.y.shape) < 0.3, np.nan, data.y)
    predicted = model.predict(data.u, data.p, y, parallel=parallel)
    assert_allclose(predicted, oracles.loop(model, data.u, data.p, y=y), atol=1e-12)
    simulated = model.simulate(data.u, data.p, parallel=parallel)
    assert_allclose(simulated, oracles.loop(model, data.u, data.p), atol=1e-12)


def test_without_p_the_response_is_python_controls(rng):
    model = oracles.system(rng, 4, n_p=0)
    u, x0 = rng.normal(size=(60, 2)), rng.normal(size=4)
    peer = control.ss(model.A[0], model.B[0], model.C[0], model.D[0], 1)
    expected = control.forced_response(peer, inputs=u.T, initial_state=x0).outputs.T
    assert_allclose(model.simulate(u, x0=x0), expected, atol=1e-12)


def test_drawn_noise_has_the_models_covariance(rng):
    covariance = np.array([[4e-12, 1e-6], [1e-6, 1.0]])
    model = oracles.system(rng).replace(noise_covariance=covariance)
    u, p = oracles.signals(rng, model, 20000)
    y = model.simulate(u, p, key=jax.random.key(0))
    assert_allclose(np.cov((y - model.predict(u, p, y)).T), covariance, rtol=0.06)


def test_jit_vmap_and_grad(rng):
    model = oracles.system(rng)
    data = oracles.record(rng, model, 30)
    inputs = rng.normal(size=(3, 30, 2))
    batch = jax.jit(jax.vmap(lambda m, u: m.simulate(u, data.p), in_axes=(None, 0)))(model, inputs)
    assert_allclose(batch[2], oracles.loop(model, inputs[2], data.p), atol=1e-12)

    def loss(A):
        return jnp.sum(eqx.tree_at(lambda m: m.A, model, A).predict(data.u, data.p, data.y) ** 2)

    direction = rng.normal(size=model.A.shape)
    expected = oracles.directional_difference(loss, model.A, direction)
    assert_allclose(np.vdot(jax.grad(loss)(model.A), direction), expected, rtol=1e-6)


def test_a_large_batch_of_large_models_compiles(rng):
    """XLA hands large products to a library, which a loop compiled to one kernel cannot call."""
    model = oracles.system(rng, nx=20, nu=0, n_p=1)
    p, states = rng.uniform(-1, 1, (10, 1)), rng.normal(size=(2000, 20))
    batch = jax.vmap(lambda x0: model.simulate(None, p, x0=x0))(states)
    assert_allclose(batch[-1], oracles.loop(model, p[:, :0], p, x0=states[-1]), atol=1e-12)


def test_the_initial_state_is_recovered(rng):
    model = oracles.system(rng, 3, offsets=True)
    u, p = oracles.signals(rng, model, 10)
    x0 = rng.normal(size=3)
    y = oracles.loop(model, u, p, x0=x0)
    y[2, 0] = np.nan
    assert_allclose(model.initial_state(lpv.Data(u=u, p=p, y=y)), x0, atol=1e-9)


def test_sub_markov_parameters_by_word(rng):
    model = oracles.system(rng, 3)
    A, B, C, D, K = (np.asarray(getattr(model, name)) for name in "ABCDK")
    for source in (model, model.to_max(nb=3, nc=2)):
        assert_allclose(source.sub_markov((2, 0, 1, 2)), C[2] @ A[0] @ A[1] @ B[2])
        assert_allclose(source.sub_markov("120", part="noise"), C[1] @ A[2] @ K[0])
        assert_allclose(source.sub_markov([1]), D[1])
        with pytest.raises(lpv.DataError, match="at most np = 2"):
            source.sub_markov((0, 3))


def test_constant_matrices_need_no_leading_axis(rng):
    model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1]], C=[[2]])
    assert_allclose(model.simulate([1, 0, 0], [0, 1, 0])[:, 0], [0, 2, 1.4])
    assert_allclose(model.frozen([1.0]).A, [[[0.7]]])


@pytest.mark.parametrize(
    ("basis", "expanded"),
    [
        (lpv.Polynomial(2), lambda p: np.c_[p, p**2]),
        (lpv.PiecewiseLinear([-1, 0, 1]), lambda p: np.c_[(p + 1).clip(0, 1), p.clip(0, 1)]),
        (lambda p: [jnp.sin(p[0]), jnp.cos(p[0])], lambda p: np.c_[np.sin(p), np.cos(p)]),
    ],
)
def test_a_model_with_a_basis_takes_the_raw_p(rng, basis, expanded):
    plain = oracles.system(rng)
    model = plain.replace(basis=basis, p_names=["speed"])
    u, p = rng.normal(size=(30, 2)), rng.uniform(-1.2, 1.2, 30)
    y = jax.jit(lambda m, p: m.simulate(u, p))(model, p)
    assert_allclose(y, oracles.loop(plain, u, expanded(p)), atol=1e-12)


def test_leaving_the_fitted_range_warns_by_name(rng):
    model = oracles.system(rng).replace(p_range=[[-1, -1], [1, 0]], p_names=["a", "speed"])
    with pytest.warns(lpv.LPVWarning, match="speed spans") as caught:
        model.simulate(*oracles.signals(rng, model, 30))
    assert caught[0].filename == __file__


def test_overflow_warns():
    with pytest.warns(lpv.LPVWarning, match="unstable"):
        lpv.LPVSS(A=[[10.0]], B=[[1]], C=[[1]]).simulate(np.ones(400))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.simulate(np.ones((9, 3)), np.ones((9, 2))), "u has 3 channels"),
        (lambda m: m.simulate(np.ones((9, 2))), "p has 0 channels"),
        (lambda m: m.simulate(np.full((9, 2), np.nan), np.ones((9, 2))), "u is NaN"),
        (lambda m: m.simulate(np.ones((9, 2)), np.ones((9, 2)), x0=[1]), "x0 has shape"),
        (lambda m: m.replace(B=np.ones((3, 5, 2))), "B has shape"),
        (lambda m: m.replace(noise_covariance=-np.eye(2)), "positive semidefinite"),
        (lambda m: m.replace(basis=lambda p: np.sin(p)), "jax.numpy"),
        (lambda m: m.to_max(nb=40), "GB"),
    ],
)
def test_bad_input_names_its_cause(rng, call, message):
    with pytest.raises(lpv.DataError, match=message):
        call(oracles.system(rng))


@pytest.mark.parametrize("samples", [1, 2])
@pytest.mark.parametrize(("nu", "n_p"), [(0, 0), (1, 1)])
def test_arguments_that_the_compiler_finds_unused(rng, samples, nu, n_p):
    """Constants, empty signals, and K in a record of one sample: each could abort XLA."""
    model = oracles.system(rng, 6, nu, n_p, ny=1)
    data = oracles.record(rng, model, samples)
    expected = oracles.loop(model, data.u, data.p, y=data.y)
    assert_allclose(model.predict(data.u, data.p, data.y), expected, atol=1e-12)
    assert_allclose(jax.jit(lambda: model.predict(data.u, data.p, data.y))(), expected, atol=1e-12)
