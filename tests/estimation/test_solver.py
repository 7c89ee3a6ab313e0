"""What the prediction-error solver gives a new kind of model, a new loss and a new constraint."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.estimation.pem.information import deviations
from lpvjax.estimation.pem.objective import AbstractPenalty, Objective, Prior
from lpvjax.estimation.pem.solver import solve
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.predictor import AbstractPredictor
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.algebra import inverse_root
from lpvjax.numerics.levenberg import Point, Quadratic, minimise
from lpvjax.records.chunks import make_chunks
from lpvjax.records.recording import Recording


class Saturation(AbstractPredictor):
    """x⁺ = a x + tanh(b u), y = x."""

    a: jax.Array
    b: jax.Array

    def step(self, state, sample):
        return self.a * state + jnp.tanh(self.b * sample.u), state


class SaturationModel(AbstractStateSpace):
    equations: Saturation
    noise_covariance: jax.Array
    dt: None = None
    u_names: tuple = ("u1",)
    p_names: tuple = ()
    y_names: tuple = ("y1",)

    @property
    def nx(self):
        return 1

    @property
    def _predictor(self):
        return self.equations


def by_hand(a, b, x, u):
    y = np.zeros(len(u))
    for t in range(len(u)):
        y[t], x = x, a * x + np.tanh(b * u[t])
    return y


FREE, START = np.ones(2, dtype=bool), Point(np.array([0.3, 0.5]), np.zeros((1, 1)))
FORM = Saturation(np.zeros(()), np.zeros(()))


@pytest.fixture
def data(rng):
    u = rng.normal(size=400)
    return lpv.Data(u=u, y=by_hand(0.8, 1.5, 2.0, u) + 0.1 * rng.normal(size=400))


def fit(data, weight=1.0, penalty=None):
    chunks = make_chunks(data.u, data.p, data.y, [len(data)], parallel=False, spare=True)
    chunks = chunks.reweight(weight * np.ones(data.y.shape), fed=True)
    objective = Objective(FORM, chunks, Prior.ridge(0.0, FREE), penalty)
    return objective, solve(objective, START, FREE, steps=100, tolerance=1e-10)


def by_scipy(data, weight=1.0):
    def errors(z):
        return (data.y[:, 0] - by_hand(*z, data.u[:, 0])) * np.sqrt(np.ravel(weight))

    return scipy.optimize.least_squares(errors, [0.5, 1, 0], xtol=1e-14, ftol=1e-14)


def test_a_step_is_enough_for_a_fit_its_covariance_and_validation(data):
    objective, end = fit(data)
    expected = by_scipy(data)
    assert end.status == lpv.Status.CONVERGED
    assert_allclose(np.append(*end.point), expected.x, rtol=1e-5)

    root = np.hstack(deviations(objective, end, FREE, np.zeros((0, 2)), white=True))
    covariance = np.mean(expected.fun**2) * np.linalg.inv(expected.jac.T @ expected.jac)
    assert_allclose(root.T @ root, covariance, rtol=0.01)

    model = SaturationModel(FORM.at(end.point.theta), jnp.array([[0.01]]))
    found = lpv.validate(model, data)
    assert found.verdict == "good" and found.residuals["whiteness"].passed
    run = found.runs[0]
    assert_allclose(run.x0, 2.0, atol=0.2)
    assert_allclose(run.simulation[:, 0], by_hand(*end.point.theta, run.x0[0], data.u[:, 0]))


def test_weights_give_weighted_least_squares(data, rng):
    weight = rng.random((400, 1)) * (np.arange(400)[:, None] % 7 > 0)
    spoiled = data.with_signals(y=np.where(weight > 0, data.y, -9999.0))
    assert_allclose(np.append(*fit(spoiled, weight)[1].point), by_scipy(data, weight).x, rtol=1e-5)


class Pull(AbstractPenalty):
    def cost(self, predictor, x0):
        return (300 * (predictor.a + predictor.b - 2)) ** 2 / 2


class Ceiling(AbstractPenalty):
    def cost(self, predictor, x0):
        return jnp.where(predictor.a > 0.6, jnp.inf, 0.0)


def test_a_penalty_adds_to_the_negative_log_likelihood(data):
    def cost(z):
        errors = data.y[:, 0] - by_hand(*z, data.u[:, 0])
        return 200 * np.log(np.mean(errors**2)) + (300 * (z[0] + z[1] - 2)) ** 2 / 2

    expected = scipy.optimize.minimize(cost, [0.8, 1.25, 2], method="Nelder-Mead", tol=1e-9)
    end = fit(data, penalty=Pull())[1]
    assert_allclose(np.append(*end.point), expected.x, rtol=1e-4)
    assert_allclose(end.cost, expected.fun, rtol=1e-8)


def test_an_infinite_penalty_is_a_constraint_at_which_the_fit_stalls(data):
    end = fit(data, penalty=Ceiling())[1]
    assert 0.59 < end.point.theta[0] <= 0.6
    assert end.status == lpv.Status.STALLED


def test_a_step_to_the_far_side_of_the_minimum_does_not_end_the_descent():
    """With half the true curvature, the first step goes from 10 to −9.98 and gains only 0.4."""
    end = minimise(
        lambda point: (point.theta @ point.theta, None),
        lambda point, _: Quadratic(jnp.eye(1), 2 * point.theta),
        Point(np.array([10.0])),
        free=Point(np.array([True])),
        max_steps=100,
        tolerance=0.5,
    )
    assert end.status == lpv.Status.CONVERGED
    assert end.cost < 0.5


def test_ten_thousand_records_are_fitted(rng):
    u, x0 = rng.normal(size=(10_000, 8)), rng.normal(size=10_000)
    y = np.stack([x0, *np.zeros((7, 10_000))], axis=1)
    for t in range(7):
        y[:, t + 1] = 0.8 * y[:, t] + 0.5 * u[:, t]
    y += 0.01 * rng.normal(size=y.shape)
    records = [lpv.Data(u=a, y=b) for a, b in zip(u, y, strict=True)]
    result = lpv.identify(records, 1)
    assert_allclose(lpv.frozen_poles(result.model, ()), [[0.8]], atol=1e-3)
    assert_allclose(result.model.sub_markov("00"), [[0.5]], atol=1e-3)
    first = np.array([result.model.simulate(u[k], x0=result.x0[k])[0, 0] for k in (0, 77, 9999)])
    assert_allclose(first, x0[[0, 77, 9999]], atol=0.04)


def test_small_factorizations_equal_numpys(rng):
    M = (M := rng.normal(size=(7, 5, 9))) @ M.mT
    assert_allclose(inverse_root(jnp.asarray(M)), np.linalg.inv(np.linalg.cholesky(M)), atol=1e-12)
    assert np.isnan(inverse_root(jnp.array([[[1.0, 2.0], [2.0, 1.0]]]))).any()


def test_a_descent_hands_no_batch_to_lapack(on_cpu):
    """Fits run side by side, and two such calls at once can deadlock JAX's thread pool."""
    data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0)
    problem = Problem(Recording([data], None, parallel=False), 2, {}, barrier=1.0)
    objective, start = problem.objective(), problem.point(problem.zeros)
    program = jax.jit(lambda: solve(objective, start, problem.free, steps=5, tolerance=0.1).cost)
    calls = [line for line in program.lower().as_text().splitlines() if "@lapack" in line]
    assert calls and not any(re.search(r"tensor<(\d+x){3,}f64>", call) for call in calls)
