import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.estimation.train import Subsequences


def squared(model, data):
    return jnp.mean((model.simulate(data.u, data.p) - data.y) ** 2)


def regression(weights, data):
    return jnp.mean((data.u @ weights - data.y[:, 0]) ** 2)


def first_order(A, B):
    return lpv.LPVSS(A=np.reshape(A, (-1, 1, 1)), B=np.reshape(B, (-1, 1, 1)), C=[[1.0]])


def experiment(rng, true, samples=400, noise=0.05):
    u, p = oracles.signals(rng, true, samples)
    return lpv.Data(u=u, p=p, y=oracles.loop(true, u, p) + noise * rng.normal(size=(samples, 1)))


def all_but_A_and_B(model):
    return model.C, model.D, model.K, model.state_offset, model.output_offset


@pytest.fixture
def table(rng):
    u = rng.normal(size=(200, 3))
    return lpv.Data(u=u, y=u @ [1.0, -2.0, 0.5] + 0.1 * rng.normal(size=200))


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.sgd(0.2), optax.polyak_sgd(0.3), optax.sgd(lambda step: 0.2 * (step > 20))],
    ids=["lbfgs", "sgd", "takes the loss", "warm-up"],
)
def test_it_finds_the_least_squares_solution(table, optimizer):
    result = lpv.train(jnp.zeros(3), regression, table, optimizer=optimizer)
    np.testing.assert_allclose(result.model, np.linalg.lstsq(table.u, table.y[:, 0])[0], atol=1e-4)
    assert result.status == lpv.Status.CONVERGED
    assert result.loss == result.losses.min() == pytest.approx(regression(result.model, table))


SGD = optax.sgd(0.2)
WRAPPED = {
    "MultiSteps": optax.MultiSteps(SGD, 12),
    "lookahead": optax.chain(optax.clip(1.0), optax.lookahead(optax.MultiSteps(SGD, 2), 4, 0.5)),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
    "SAM": optax.contrib.sam(SGD, optax.sgd(0.01), opaque_mode=True),
    "Sophia": optax.contrib.sophia(0.1, weight_decay=0.0),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers_and_line_searches_find_it_too(table, name):
    result = lpv.train(jnp.zeros(3), regression, table, optimizer=WRAPPED[name], max_steps=2000)
    np.testing.assert_allclose(result.model, np.linalg.lstsq(table.u, table.y[:, 0])[0], atol=1e-3)


def test_lookahead_takes_its_own_steps():
    """Two steps halve the value twice, and then the slow one goes half of that way."""
    optimizer = optax.lookahead(optax.sgd(0.25), 2, 0.5)
    result = lpv.train(jnp.ones(1), lambda w, _: w @ w, None, optimizer=optimizer, max_steps=4)
    np.testing.assert_allclose(result.losses**0.5, [1, 0.5, 0.625, 0.3125, 0.625**2])


def test_a_robust_loss_ignores_outliers(rng):
    true = first_order([0.7, 0.2], [1.0, 0.3])
    data = experiment(rng, true)
    data = data.with_signals(y=data.y + 20 * (rng.random((400, 1)) < 0.05))

    def huber(model, data):
        return optax.huber_loss(model.simulate(data.u, data.p), data.y, delta=0.1).mean()

    start = first_order([0.5, 0.0], [0.5, 0.0])
    plain, robust = (
        lpv.train(start, loss, data, frozen=all_but_A_and_B).model for loss in (squared, huber)
    )
    assert (
        oracles.fit_to_truth(plain, true, rng) < 85 < 98 < oracles.fit_to_truth(robust, true, rng)
    )


def test_a_group_penalty_drops_a_useless_signal(rng):
    data = experiment(rng, first_order([0.6, 0.25, 0.0], [1.0, 0.4, 0.0]), noise=0.2)

    def sizes(model):
        return jnp.sqrt((model.A[1:] ** 2 + model.B[1:] ** 2).sum(axis=(1, 2)) + 1e-12)

    def loss(model, weighted):
        return squared(model, data) + weighted * sizes(model).sum()

    start = first_order([0.5, 0.1, 0.1], [0.5, 0.1, 0.1])
    plain, sparse = (
        sizes(lpv.train(start, loss, weight, frozen=all_but_A_and_B).model) for weight in (0, 0.03)
    )
    assert sparse[1] < 1e-5 < 1e-3 < plain[1]
    assert sparse[0] > 0.35


class Tank(eqx.Module):
    """A heated mass that loses heat faster in a draught p."""

    capacity: jax.Array
    conductance: jax.Array
    draught: jax.Array

    def simulate(self, u, p):
        A = jnp.array([1 - self.conductance / self.capacity, -self.draught / self.capacity])
        return lpv.LPVSS(A=A[:, None, None], B=[[1 / self.capacity]], C=[[1.0]]).simulate(u, p)


def test_a_grey_box_gives_back_the_physical_parameters(rng):
    data = experiment(rng, first_order([1 - 0.8 / 4, -0.3 / 4], [1 / 4, 0]), noise=0.002)
    tank = lpv.train(Tank(*jnp.array([3.0, 1.0, 0.0])), squared, data).model
    np.testing.assert_allclose(jax.tree.leaves(tank), [4, 0.8, 0.3], rtol=0.02)


def test_weight_decay_reaches_neither_frozen_entries_nor_statistics(rng):
    data = experiment(rng, first_order([0.7, 0.2], [1.0, 0.0]))
    lpvss = first_order([0.5, 0.1], [0.5, 0.1]).replace(p_range=[[-1], [1]], state_covariance=[[2]])
    start = {"plant": lpv.SelfScheduled(lpvss, lambda y, u: jnp.sin(y), lags=1, rest_output=[0.5])}
    frozen = jax.tree.map(lambda array: array == 0.1, start)
    trained = lpv.train(
        start,
        lambda model, data: jnp.mean((model["plant"].simulate(data.u) - data.y) ** 2),
        data,
        optimizer=optax.adamw(0.01, weight_decay=0.5),
        frozen=frozen,
        max_steps=20,
    ).model["plant"]
    assert trained.lpvss.A[0] != 0.5
    assert trained.lpvss.A[1] == trained.lpvss.B[1] == 0.1
    assert trained.rest_output == 0.5
    for name in ("p_range", "state_covariance", "noise_covariance"):
        np.testing.assert_array_equal(getattr(trained.lpvss, name), getattr(lpvss, name))


def test_a_network_with_a_frozen_layer_trains_on_minibatches(table):
    def loss(network, data):
        return jnp.mean((jax.vmap(network)(data.u) - data.y) ** 2)

    start = eqx.nn.MLP(3, 1, 32, 1, key=jax.random.key(0))
    options = {"optimizer": optax.adam(0.05), "window": 10, "batch": 4, "max_steps": 303}
    result = lpv.train(start, loss, table, frozen=lambda m: m.layers[0], **options)
    assert result.loss == pytest.approx(loss(result.model, table))
    assert result.loss < 0.02 * result.losses[0]
    assert (result.steps, result.status) == (303, lpv.Status.MAX_STEPS)
    assert eqx.tree_equal(result.model.layers[0], start.layers[0])


@given(st.integers(0, 1000), st.integers(1, 20))
def test_subsequences_cross_no_gap_and_cover_the_records(seed, window):
    rng = np.random.default_rng(seed)
    time = np.arange(100.0)
    gappy = lpv.Data(u=np.where(time == 30, np.nan, time), y=time)
    stretches = Subsequences([gappy, lpv.Data(u=time[:25], y=time[:25] + 200)], window)
    for batch in stretches.draw(rng, 50), stretches.covering():
        assert batch.y.shape[1:] == (window, 1)
        assert np.isfinite(batch.u).all() and (np.diff(batch.y, axis=1) == 1).all()
    assert set(stretches.covering().y.ravel()) == {*time, *(time[:25] + 200)} - {30}


@pytest.mark.parametrize("options", [{}, {"max_steps": 30}, {"window": 50}])
def test_a_diverged_run_says_so_and_keeps_the_best_model(table, options):
    optimizer = optax.sgd(lambda step: jnp.where(step < 5, 0.1, 100.0))
    with pytest.warns(lpv.LPVWarning, match="diverged"):
        result = lpv.train(jnp.zeros(3), regression, table, optimizer=optimizer, **options)
    assert result.status == lpv.Status.FAILED
    assert result.loss == result.losses[5] == pytest.approx(regression(result.model, table))


def test_a_run_without_gain_is_no_success():
    with pytest.warns(lpv.LPVWarning, match="None of 15 steps"):
        result = lpv.train(jnp.ones(1), lambda w, _: jnp.round(w).sum(), None, max_steps=15)
    assert result.status == lpv.Status.FAILED
    with pytest.raises(lpv.FitError, match="nan at the start"):
        lpv.train(jnp.ones(1), lambda w, _: jnp.log(-w).sum(), None, optimizer=optax.sgd(0.1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {"gain": 1.0}}, "nothing to train"),
        ({"loss": lambda w, data: data.u @ w}, "one floating-point number"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"optimizer": optax.lookahead(optax.lbfgs(), 5, 0.5)}, "such as a line search"),
        ({"optimizer": optax.MultiSteps(optax.lookahead(SGD, 5, 0.5), 2)}, "outermost"),
        (
            {"optimizer": optax.contrib.differentially_private_aggregate(1, 1, 0)},
            "for each example",
        ),
        ({"frozen": lambda w: w.A}, "frozen must pick"),
        ({"frozen": np.array([True, False])}, "one for each entry"),
        ({"window": 201}, "longest stretch"),
    ],
)
def test_bad_input_is_named(table, changes, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.train(**{"model": jnp.zeros(3), "loss": regression, "data": table} | changes)
