import equinox as eqx
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv

KINDS = kinds.KINDS | {
    "own basis": lambda rng: kinds.with_basis(rng, jnp.sin, 2, ["a"], p_lags=1),
    "own schedule": lambda rng: lpv.SelfScheduled(oracles.system(rng), lambda x, u: jnp.sin(x * u)),
}


def stepped(model, state, *signals):
    outputs = []
    for sample in zip(*signals, strict=True):
        state, y_hat = model.step(state, *sample)
        outputs.append(y_hat)
    return np.array(outputs)


@pytest.mark.parametrize("kind", KINDS)
def test_steps_are_the_prediction(rng, kind):
    model = KINDS[kind](rng)
    u, p, y, x0 = kinds.signals(rng, model)
    expected = model.predict(u, p, y, x0=x0)
    assert_allclose(stepped(model, model.reset(x0), u, p, y), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["late basis", "learned from y"])
def test_without_y_they_are_the_simulation(rng, kind):
    model = KINDS[kind](rng)
    u, p, *_ = kinds.signals(rng, model)
    assert_allclose(stepped(model, model.reset(), u, p), model.simulate(u, p), atol=1e-12)


@given(delay=st.integers(0, 5), lag=st.integers(1, 14))
def test_steps_follow_the_equations_on_shifted_signals(delay, lag):
    rng = np.random.default_rng([delay, lag])
    plain = oracles.system(rng, nu=1, offsets=True)
    model = plain.replace(input_delay=delay, p_lags=(0, lag), p_names=None)
    u, p, y, _ = kinds.signals(rng, model, 12)
    late, past = np.r_[np.zeros((delay, 1)), u][:12], np.r_[p[[0] * lag], p][:12]
    expected = oracles.loop(plain, late, np.c_[p, past], y=y, x0=[1, 2])
    assert_allclose(stepped(model, model.reset([1, 2]), u, p, y), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["late basis", "learned from y"])
def test_under_jit_vmap_scan_and_grad(rng, kind):
    model = KINDS[kind](rng)

    def run(model, u, p, y, x0):
        return jax.lax.scan(lambda s, now: model.step(s, *now), model.reset(x0), (u, p, y))[1]

    records = [kinds.signals(rng, model) for _ in range(3)]
    batch = map(np.array, zip(*records, strict=True))
    expected = [model.predict(u, p, y, x0=x0) for u, p, y, x0 in records]
    assert_allclose(jax.jit(jax.vmap(run, (None, 0, 0, 0, 0)))(model, *batch), expected, atol=1e-12)

    u, p, y, x0 = records[0]
    slope = jax.jit(jax.grad(lambda u: run(model, u, p, y, x0).sum()))(u)
    along = oracles.directional_difference(lambda u: model.predict(u, p, y, x0=x0).sum(), u, u)
    assert_allclose(np.vdot(slope, u), along, rtol=1e-6)
    assert_allclose(eqx.filter_jit(model.step)(model.reset(x0), u[0], p[0])[1], expected[0][0])


def test_a_sample_may_be_a_number_or_be_named():
    model = lpv.LPVSS(A=[[[0.5]], [[1]]], B=[[1, 10]], C=[[1]], u_names=["a", "b"])
    state, y_hat = model.step(model.reset([2]), {"b": 1, "a": 3}, 0.5, np.nan)
    assert (state.x.item(), y_hat.item()) == (15, 2)


def test_bad_input_is_named(rng):
    model = oracles.system(rng)
    state, two = model.reset(), [0, 0]
    for arguments, cause in [
        ((np.zeros(2), two, two), r"reset\(x0\)"),
        ((model.replace(input_delay=1).reset(), two, two), "this model's reset"),
        ((model.replace(p_lags=[1]).reset(), two, two), "this model's reset"),
        ((state, two), "p is missing"),
        ((state, np.zeros((5, 2)), two), r"u has shape \(5, 2\)"),
        ((state, two, two, 1.0), r"y has shape \(\)"),
        ((state, [0, np.nan], two), "u must be finite"),
        ((state, two, two, [0, np.inf]), "y must be finite"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            model.step(*arguments)
    with pytest.raises(lpv.DataError, match="x0 has shape"):
        model.reset([1, 2, 3])
