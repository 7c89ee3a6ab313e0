"""Derivatives of runs, of fits and of planned experiments, against plain JAX and differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import optax
import oracles
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import lpvjax as lpv

TRUE = lpv.LPVSS(
    A=[[[0.6, 0.3], [-0.3, 0.6]], 0.2 * np.eye(2)],
    B=[[[1.0], [0.5]], [[0.3], [0.0]]],
    C=[[1.0, 0.2]],
    noise_covariance=[[0.01]],
)
U, P, NEW = np.random.default_rng(0).uniform(-1, 1, (3, 256, 1))
DATA = lpv.Data(
    u=U, p=P, y=oracles.loop(TRUE, U, P) + 0.1 * np.random.default_rng(1).normal(size=(256, 1))
)


def difference(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("kind", ["late and filtered", "learned and filtered", "input-output"])
def test_the_adjoint_is_that_of_a_plain_loop(rng, kind, monkeypatch):
    model = kinds.KINDS[kind](rng)
    u, p, y, x0 = kinds.signals(rng, model)

    def derivatives():
        def loss(model, u, p, y, x0):
            return jnp.sum(jnp.sin(model.predict(u, p, y, x0=x0) + model.simulate(u, p)))

        def batched(model, *signals):
            inputs = jnp.stack([signals[0], signals[0] / 2])
            return jax.vmap(lambda u: loss(model, u, *signals[1:]))(inputs).sum()

        def along(scale):
            return loss(jax.tree.map(lambda leaf: scale * leaf, model), scale * u, p, y, x0)

        jax.clear_caches()
        gradient = jax.jit(jax.grad(batched, range(5)))(model, u, p, y, x0)
        orders = jax.jacfwd(along), jax.hessian(along), jax.grad(jax.jacfwd(along))
        second = jax.jit(lambda: [derivative(1.0) for derivative in orders])()
        return ravel_pytree((gradient, second))[0]

    ours = derivatives()
    monkeypatch.setenv("LPVJAX_PLAIN_LOOPS", "1")
    assert_allclose(ours, derivatives(), rtol=1e-9, atol=1e-9)
    jax.clear_caches()


def test_a_gradient_keeps_little_more_than_the_states():
    model = oracles.system(np.random.default_rng(0), nx=8)
    signal = jax.ShapeDtypeStruct((100_000, 2), float)
    gradient = jax.jit(jax.grad(lambda model, u: jnp.sum(model.predict(u, u, u) ** 2)))
    memory = gradient.lower(model, signal).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 5 * 8 * 8 * 100_000


def new_error(model):
    return jnp.mean((model.simulate(NEW, P) - TRUE.simulate(NEW, P)) ** 2)


def test_a_fit_has_the_derivatives_of_its_minimum_at_the_default_tolerance():
    def error(ridge, tolerance):
        return new_error(
            lpv.refine(TRUE, DATA, offsets=True, ridge=ridge, tolerance=tolerance).model
        )

    first = jax.value_and_grad(error)
    both = jax.jit(lambda ridge: jax.jvp(lambda ridge: first(ridge, 0.01), (ridge,), (1.0,)))
    (_, slope), (_, curvature) = both(3.0)
    assert_allclose(slope, difference(lambda ridge: both(ridge)[0][0], 3.0, 0.03), rtol=0.01)
    assert_allclose(curvature, difference(lambda ridge: both(ridge)[0][1], 3.0, 0.03), rtol=0.01)
    assert_allclose(both(3.0)[0][0], jax.jit(error)(3.0, 1e-12), rtol=1e-3)


def test_a_fit_that_has_not_converged_has_no_derivative():
    def error(y):
        start = TRUE.replace(A=TRUE.A / 3)
        return new_error(lpv.refine(start, DATA.with_signals(y=y), max_steps=1).model)

    value, gradient = jax.jit(jax.value_and_grad(error))(DATA.y)
    assert np.isfinite(value) and np.isnan(gradient).all()
    with pytest.raises(lpv.DataError, match="no derivative"):
        jax.grad(lambda y: new_error(lpv.Search(nx=2)(DATA.with_signals(y=y)).model))(DATA.y)


def test_a_penalty_on_the_poles_holds_and_is_differentiable_by_its_weight():
    def radius(model):
        return jnp.abs(lpv.frozen_poles(model, 1.0)[0, 0])

    def fitted(weight):
        return radius(
            lpv.refine(TRUE, DATA, offsets=False, penalty=lambda m: weight * radius(m) ** 2).model
        )

    assert fitted(2000.0) < radius(TRUE) - 0.03
    both = jax.jit(jax.value_and_grad(fitted))
    assert_allclose(both(50.0)[1], difference(lambda w: both(w)[0], 50.0, 0.5), rtol=0.01)
    assert np.isnan(both(500.0)[1])  # the two poles have met, where the radius has a kink


@pytest.mark.parametrize("traced", [False, True])
def test_a_fit_can_be_kept_stable(traced):
    p = np.where(np.arange(256)[:, None] % 8 == 0, 1.0, P / 10)
    true = lpv.LPVSS(A=[[[0.7]], [[0.5]]], B=[[1.0]], C=[[1.0]])
    data = lpv.Data(u=U, p=p, y=oracles.loop(true, U, p) + 0.1 * NEW)

    def fitted(data):
        return lpv.refine(true, data, focus="simulation", stable=True, robust=False).model

    model = (jax.jit(fitted) if traced else fitted)(data)
    assert lpv.stability(model).status == "certified" != lpv.stability(true, low=0, high=1).status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": 3}, "a function of the model"),
        ({"penalty": lambda model: model.A}, "one real number"),
        ({"penalty": lambda model: np.linalg.norm(model.A)}, "jax.numpy"),
        ({"penalty": lambda model: jnp.log(-model.A[0, 0, 0])}, "not finite at the start"),
        ({"stable": True, "structure": {"C": [[1.0, 0.0]]}}, "free state basis"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.refine(TRUE, DATA, **options)


def test_poles_and_responses_are_differentiable():
    def radius(p):
        return jnp.abs(lpv.frozen_poles(TRUE, p)).max()

    size = np.hypot(0.7, 0.3)  # the poles are 0.6 + 0.2 p ± 0.3 i
    assert_allclose(jax.grad(radius)(0.5), 0.2 * 0.7 / size)
    assert_allclose(jax.hessian(radius)(0.5), 0.04 * 0.09 / size**3)

    def gain(p, omega):
        return jnp.abs(lpv.frequency_response(TRUE, p, omega)).sum()

    slopes = jax.vmap(jax.grad(gain), (0, None))(jnp.array([0.0, 0.5]), 0.4)
    assert_allclose(slopes[1], difference(lambda p: gain(p, 0.4), 0.5, 1e-5), rtol=1e-7)


NAMES = ("A", "B", "C", "D", "K", "state_offset", "output_offset")


def slopes_of_predictions(model, u, p, y):
    names = NAMES + ("error_filter",) * (model.error_filter is not None)
    theta, unravel = ravel_pytree([getattr(model, name) for name in names])

    def predictions(theta):
        return model.replace(**dict(zip(names, unravel(theta), strict=True))).predict(u, p, y)

    return jax.jacfwd(predictions)(theta)


@pytest.mark.parametrize("kind", ["late basis", "late and filtered"])
def test_the_information_is_the_mean_over_experiments(rng, kind):
    model = kinds.KINDS[kind](rng).replace(noise_covariance=[[0.5, 0.2], [0.2, 0.3]])
    u, p = oracles.signals(rng, model, 64)
    precision = np.linalg.inv(model.noise_covariance)

    def of_one(key):
        J = slopes_of_predictions(model, u, p, model.simulate(u, p, key=key))
        return jnp.einsum("tyi,yz,tzj->ij", J, precision, J)

    mean = np.mean(jax.jit(jax.vmap(of_one))(jax.random.split(jax.random.key(0), 400)), axis=0)
    size = np.sqrt(np.asarray(mean).diagonal()) + 1e-12
    found = np.asarray(lpv.fisher_information(model, u, p))
    assert_allclose(found / np.outer(size, size), mean / np.outer(size, size), atol=0.08)


def test_the_information_is_null_along_a_change_of_basis_and_has_a_gradient():
    found = np.asarray(lpv.fisher_information(TRUE, U, P))
    T = np.array([[0.3, -1.0], [0.5, 0.2]])
    A, B, C = map(np.asarray, (TRUE.A, TRUE.B, TRUE.C))
    move = np.r_[(T @ A - A @ T).ravel(), (T @ B).ravel(), -(C @ T).ravel()]
    assert abs(found[:, : len(move)] @ move).max() < 1e-10 * found.max()
    total = jax.jit(
        jax.value_and_grad(lambda a: jnp.trace(lpv.fisher_information(TRUE, U + a * NEW, P)))
    )
    assert_allclose(total(0.5)[1], difference(lambda a: total(a)[0], 0.5, 1e-3), rtol=1e-6)
    with pytest.raises(lpv.DataError, match="singular"):
        lpv.fisher_information(TRUE.replace(noise_covariance=[[0.0]]), U, P)


def test_weight_decay_leaves_the_recorded_statistics():
    box = [[-0.7], [0.3]]
    model = TRUE.replace(p_range=box, p_limits=box, state_covariance=np.eye(2) / 3)
    optimizer = optax.adamw(0.02, weight_decay=1.0)

    @jax.jit
    def step(model, state):
        def loss(model):
            return jnp.mean((model.simulate(U, P, x0=model.initial_state(DATA)) - DATA.y) ** 2)

        updates, state = optimizer.update(jax.grad(loss)(model), state, model)
        return optax.apply_updates(model, updates), state

    trained, state = model, optimizer.init(model)
    for _ in range(20):
        trained, state = step(trained, state)
    assert abs(trained.A - model.A).max() > 0.05
    for name in ("p_range", "p_limits", "state_covariance", "noise_covariance"):
        assert_allclose(getattr(trained, name), getattr(model, name), rtol=1e-13)
    assert eqx.tree_at(lambda model: model.p_range, model, 2 * model.p_range).p_range[1, 0] == 0.6
