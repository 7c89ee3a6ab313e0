import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import places
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.models.scheduled import Network

SAMPLE = places.SAMPLES / "self_scheduled_v1.json"
SEEDS = st.integers(0, 2**32 - 1)


def random_model(rng, lags):
    """One measured scheduling signal, and one from a network."""
    network = Network(
        hidden_weight=rng.normal(size=(3, 2 + 2 * max(lags, 1))),
        hidden_bias=rng.normal(size=3),
        output_weight=rng.uniform(-0.3, 0.3, (1, 3)),
        output_bias=[0.1],
    )
    lpvss, rest = oracles.system(rng, offsets=True), rng.normal(size=2)
    return lpv.SelfScheduled(lpvss, network, lags=lags, measured=1, rest_output=rest)


def signals(rng, samples=40):
    return rng.uniform(-1, 1, (samples, 2)), rng.uniform(-1, 1, (samples, 1))


def loop(model, u, p, x0, *, e=None, y=None):
    """The equations in NumPy, one sample at a time: a prediction if y is given."""
    W1, b1, W2, b2 = map(np.asarray, jax.tree.leaves(model.schedule))
    arrays = [np.asarray(array) for array in jax.tree.leaves(model.lpvss)[:7]]
    x, past, outputs = x0[:2], list(x0[2:].reshape(-1, 2)), []
    for t in range(len(u)):
        source = np.ravel(past[: model.lags]) if model.lags else x
        mu = np.r_[1, p[t], W2 @ np.tanh(W1 @ np.r_[source, u[t]] + b1) + b2]
        A, B, C, D, K, b, d = (np.tensordot(mu, M, 1) for M in arrays)
        past.insert(0, C @ x + D @ u[t] + d)
        innovation = e[t] if y is None else np.nan_to_num(y[t] - past[0])
        outputs.append(past[0] + innovation * (y is None))
        x = A @ x + B @ u[t] + K @ innovation + b
    return np.array(outputs)


@pytest.mark.parametrize("lags", [0, 2])
@given(SEEDS)
def test_runs_match_a_plain_loop(lags, seed):
    rng = np.random.default_rng(seed)
    model, (u, p) = random_model(rng, lags), signals(rng)
    x0, e = rng.normal(size=2 + 2 * lags), rng.normal(size=(40, 2))
    y = loop(model, u, p, x0, e=e)
    np.testing.assert_allclose(model.simulate(u, p, x0=x0, e=e), y, atol=1e-10)
    np.testing.assert_allclose(model.predict(u, p, y, x0=x0), y - e, atol=1e-10)
    y[rng.random(y.shape) < 0.2] = np.nan
    expected = loop(model, u, p, x0, y=y)
    np.testing.assert_allclose(model.predict(u, p, y, x0=x0), expected, atol=1e-10)
    rest = np.r_[0, 0, np.tile(np.asarray(model.rest_output), lags)]
    np.testing.assert_allclose(model.simulate(u, p), loop(model, u, p, rest, e=0 * e), atol=1e-10)


def test_its_states_and_scheduling_reproduce_the_run(rng):
    model, (u, p) = random_model(rng, 2), signals(rng)
    y = model.simulate(u, p)
    np.testing.assert_allclose(oracles.loop(model.lpvss, u, model.scheduling(u, p)), y, atol=1e-12)
    later = np.asarray(model.states(u, p)[10])
    np.testing.assert_allclose(loop(model, u[10:], p[10:], later, e=0 * u), y[10:], atol=1e-12)


def test_initial_state_and_its_derivative_under_jit_and_vmap(rng):
    model, (u, p) = random_model(rng, 0), signals(rng, 15)
    x0 = rng.normal(size=(3, 2))
    y = np.stack([loop(model, u, p, first, e=0 * u) for first in x0])
    y[0, 0, 1] = np.nan

    def first(y):
        return model.initial_state(lpv.Data(u=u, p=p, y=y))

    direction = rng.normal(size=y.shape)
    both = jax.jit(jax.vmap(lambda y: (first(y), jax.grad(lambda y: first(y).sum())(y))))
    np.testing.assert_allclose(both(y)[0], x0, atol=1e-7)
    y += 0.05 * rng.normal(size=y.shape)
    expected = oracles.directional_difference(lambda y: both(y)[0].sum(), y, direction, 1e-3)
    np.testing.assert_allclose(np.vdot(both(y)[1], direction), expected, rtol=1e-3)


def test_the_gradient_by_the_network_matches_finite_differences(rng):
    model, (u, p) = random_model(rng, 2), signals(rng)
    x0, weight = rng.normal(size=6), model.schedule.hidden_weight
    direction = rng.normal(size=weight.shape)

    def with_weight(weight):
        return eqx.tree_at(lambda m: m.schedule.hidden_weight, model, weight)

    gradient = jax.jit(jax.grad(lambda m: m.simulate(u, p, x0=x0).sum()))(model)
    expected = oracles.directional_difference(
        lambda w: loop(with_weight(w), u, p, x0, e=0 * u).sum(), weight, direction
    )
    np.testing.assert_allclose(np.vdot(gradient.schedule.hidden_weight, direction), expected, 1e-6)


def test_a_runaway_is_reported():
    lpvss = lpv.LPVSS(A=[[[0.5]], [[1.0]]], B=[[1.0]], C=[[1.0]])
    with pytest.warns(lpv.LPVWarning, match="overflowed"):
        lpv.SelfScheduled(lpvss, lambda x, u: x).simulate(np.ones(50))
    fitted = lpv.SelfScheduled(lpvss.replace(p_range=[[0], [1]]), lambda x, u: x)
    with pytest.warns(lpv.LPVWarning, match=r"p1 spans \[0, 2.5\], outside the range"):
        fitted.simulate(np.ones(3))


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ("sin", "must be a function"),
        (lambda x, u: np.sin(x), "jax.numpy"),
        (lambda x: x, r"failed on the state, shaped \(2,\)"),
        (lambda x, u: x[0], "takes 2 scheduling signals, but the schedule gives 1"),
        (lambda x, u: [], "no values"),
    ],
)
def test_a_bad_schedule_is_named(rng, schedule, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.SelfScheduled(oracles.system(rng), schedule)


@pytest.mark.parametrize("lags", [0, 2])
def test_a_network_model_is_saved_bit_for_bit(rng, tmp_path, lags):
    model = random_model(rng, lags)
    lpv.save(model, tmp_path / "model.json")
    loaded = lpv.load(tmp_path / "model.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert [a.tobytes() for a in jax.tree.leaves(loaded)] == [
        a.tobytes() for a in jax.tree.leaves(model)
    ]


def test_a_version_1_file_keeps_its_meaning(tmp_path):
    model = lpv.load(SAMPLE)
    # y = x and x⁺ = (0.5 + 0.25 p) x + u, with p = 2 tanh(y(t − 1) − u + 0.5) + 1.
    expected = [0, 1, 0.5 + 0.25 * (2 * np.tanh(0.5) + 1)]
    np.testing.assert_allclose(model.simulate([1.0, 0.0, 0.0])[:, 0], expected)
    lpv.save(model, tmp_path / "model.json")
    migrated = json.loads(SAMPLE.read_text()) | {"version": 5}
    migrated["lpvss"] |= {"input_delay": [0], "p_lags": [0], "error_filter": None, "p_limits": None}
    assert json.loads((tmp_path / "model.json").read_text()) == migrated


@pytest.mark.parametrize("lags", [0, 1])
def test_a_function_is_saved_the_way_the_message_says(rng, tmp_path, lags):
    def waves(source, u):
        return jnp.sin(source.ravel() + u)

    model, path = lpv.SelfScheduled(oracles.system(rng), waves, lags=lags), tmp_path / "model.json"
    with pytest.raises(lpv.DataError, match=r"omit_function=True.*load\(path, schedule="):
        lpv.save(model, path)
    lpv.save(model, path, omit_function=True)
    assert eqx.tree_equal(lpv.load(path, schedule=waves), model)
    with pytest.raises(lpv.DataError, match="schedule=your_function"):
        lpv.load(path)
    with pytest.raises(lpv.DataError, match="not the function"):
        lpv.load(path, schedule=lambda source, u: waves(source, -u))
    with pytest.raises(lpv.DataError, match="Leave out schedule"):
        lpv.load(SAMPLE, schedule=waves)
