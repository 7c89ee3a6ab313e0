import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.estimation.moving_average.gauss_newton import _inverse_diagonal, truncated_inverse
from lpvjax.estimation.moving_average.loss import MAXObjective, MAXProblem
from lpvjax.studies.paper import paper_chain

TRUE = oracles.system(np.random.default_rng(1), nu=1, n_p=1, ny=1, radius=0.4)
OPTIONS = {"nb": 4, "nc": 2, "method": "gn", "process_ridge": 0.01, "noise_ridge": 0.01}


def scarce(seed):
    """96 values for 74 weights."""
    return oracles.record(np.random.default_rng(seed), TRUE, 100)


def test_at_the_papers_weights_it_predicts_as_well_as_the_regression():
    system = lpv.studies.benchmark_system()
    study = lpv.monte_carlo(system, paper_chain(10, "gn"), seeds=2, snr_db=10)
    assert np.all(study.status == lpv.Status.CONVERGED)
    assert study.values["realized prediction"].min() > 88


@pytest.mark.filterwarnings("ignore:The MAX fit ended at the limit")  # the late one may
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_stops_before_it_overfits_and_keeps_the_filter_stable_if_made_to_go_on(rng, seed):
    data, fresh = scarce(seed), oracles.record(rng, TRUE, 400)
    early, late = (lpv.fit_max(data, tolerance=t, **OPTIONS) for t in (0.01, 0.001))
    assert early.status == lpv.Status.CONVERGED
    assert early.steps < late.steps
    errors = [oracles.max_errors(fit.model, fresh.u, fresh.p, fresh.y) for fit in (early, late)]
    assert errors[0].std() < errors[1].std() / 2
    impulse = oracles.max_errors(late.model, 0 * fresh.u, fresh.p, np.eye(400, 1))
    assert np.abs(impulse[300:]).max() < 1e-3


def test_wherever_it_stops_the_process_part_is_the_best_for_its_filter(rng):
    data = scarce(0)
    model = lpv.fit_max(data, **OPTIONS).model
    y = np.where(np.arange(100)[:, None] < 4, np.nan, data.y)

    def loss(process):
        changed = lpv.LPVMAX(process=process, noise=model.noise, np=1, nb=4, nc=2)
        errors = changed.prediction_error(data.u, data.p, y)
        return np.nansum(errors**2) + 0.01 * np.sum(process**2)

    direction = rng.normal(size=model.process.shape)
    assert abs(oracles.directional_difference(loss, model.process, direction, step=1e-3)) < 1e-6


@pytest.mark.parametrize("size", [0, 300])
def test_the_diagonal_of_an_inverse_is_found_in_bands(rng, size):
    J = rng.normal(size=(400, size))
    found = jax.jit(_inverse_diagonal)(np.linalg.cholesky(J.T @ J))
    assert_allclose(found, np.linalg.inv(J.T @ J).diagonal())


@given(st.integers(0, 1000))
def test_the_step_is_that_of_a_truncated_and_damped_svd(seed):
    rng = np.random.default_rng(seed)
    V, squares = np.linalg.qr(rng.normal(size=(5, 5)))[0], np.array([2, 2, 0.3, 0.01, 0.01])
    H, change, cut = V * squares @ V.T, np.cov(rng.normal(size=(5, 9))), jnp.array(0.1)

    def expected(H):
        U, s, Vt = np.linalg.svd(H)
        return U[:, :3] / (s[:3] + 0.1) @ Vt[:3]

    value, slope = jax.jvp(lambda H: truncated_inverse(H, cut), (H,), (change,))
    assert_allclose(value, expected(H), atol=1e-12)
    assert_allclose(slope, oracles.directional_difference(expected, H, change), atol=1e-6)


@pytest.mark.parametrize(
    "zeros", [(0.995, 0), (-1.005, 0), (0.97, 0.97), (0.99j, -0.99j), (1.01j, -1.01j), (1e9, 0)]
)
def test_a_time_invariant_filter_is_stable_if_its_zeros_are_inside_the_circle(zeros):
    ones = jnp.ones((200, 1))
    objective = MAXObjective(MAXProblem(ones, ones, ones, ones), jnp.zeros(3), 1, 0, 2, False)
    stable = jax.jit(MAXObjective.is_stable)(objective, jnp.array(np.poly(zeros).real))
    assert stable == (np.abs(zeros).max() < 1)


def test_a_fit_that_ends_at_the_limit_of_stability_says_so():
    data = lpv.Data(y=np.diff(np.random.default_rng(0).normal(size=121)))  # a zero at 1
    with pytest.warns(lpv.LPVWarning, match="limit of a stable noise filter"):
        fit = lpv.fit_max(data, nb=0, nc=1, method="gn", process_ridge=0.0, noise_ridge=0.0)
    assert fit.status == lpv.Status.STALLED


def test_at_the_default_tolerance_the_derivative_is_that_of_the_result(rng):
    data = oracles.record(rng, TRUE, 300)

    @jax.jit
    def summary(y):
        model = lpv.fit_max(data.with_signals(y=y), **OPTIONS).model
        return jnp.sin(3 * model.noise).sum() + model.process.sum()

    y, direction = jnp.asarray(data.y), rng.normal(size=data.y.shape)
    slope = jax.jit(lambda y: jax.jvp(summary, [y], [direction])[1])(y)
    assert_allclose(slope, oracles.directional_difference(summary, y, direction), rtol=1e-5)
