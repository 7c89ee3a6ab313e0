"""The normal equations and their elimination of the initial states, against dense autodiff."""

import equinox as eqx
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import oracles
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lpvjax as lpv
from lpvjax.estimation.pem.losses import Weights, loss
from lpvjax.estimation.pem.objective import Objective, Prior
from lpvjax.estimation.pem.panels import Columns, normal_equations_in_panels
from lpvjax.estimation.pem.sensitivity import normal_equations, trajectory
from lpvjax.estimation.pem.solver import run_along
from lpvjax.estimation.self_scheduled.kernel import Restricted
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.lpvss import matrices
from lpvjax.models.predictor import Sample
from lpvjax.models.scheduled import Network
from lpvjax.numerics import algebra
from lpvjax.numerics.levenberg import Point, Quadratic
from lpvjax.records.chunks import make_chunks
from lpvjax.records.recording import Recording


def plain_errors(m, x0, record):
    def step(x, sample):
        u, p, y = sample
        A, B, C, D, K, b, d = (jnp.tensordot(jnp.append(1.0, p), M, 1) for M in m)
        e = jnp.where(jnp.isnan(y), 0.0, jnp.nan_to_num(y) - C @ x - D @ u - d[:, 0])
        return A @ x + B @ u + K @ e + b[:, 0], e

    return jax.lax.scan(step, x0, record)[1]


def dense(quadratic):
    """The Hessian and the gradient in [θ, every x0]."""
    n, border = len(quadratic.gradient), np.asarray(quadratic.border)
    cross = border[..., :n].reshape(-1, n)
    own = jax.scipy.linalg.block_diag(*quadratic.x0_hessian)
    hessian = np.block([[np.asarray(quadratic.hessian), cross.T], [cross, np.asarray(own)]])
    return hessian, np.append(quadratic.gradient, border[..., -1])


def check_normal_equations(rng, model, errors_of, parallel, predictor=None):
    """Records that span and share chunks, with missing samples, weights and a full whitener."""
    lengths = (4200 if parallel else 300), 45, 1, 64
    u, p, y = (rng.uniform(-1, 1, (sum(lengths), n)) for n in (model.nu, model.np, model.ny))
    y[rng.random(y.shape) < 0.1] = np.nan
    weight, whitener = rng.random(y.shape), rng.normal(size=(model.ny, model.ny))
    records = list(zip(*(np.split(s, np.cumsum(lengths)[:-1]) for s in (u, p, y)), strict=True))
    predictor, x0 = predictor or model._predictor, rng.normal(size=(4, len(model._rest)))
    n = len(predictor.theta)

    def errors(vector):
        pairs = zip(vector[n:].reshape(x0.shape), records, strict=True)
        parts = [errors_of(predictor.at(vector[:n]), first, record) for first, record in pairs]
        return (jnp.concatenate(parts) * np.sqrt(weight) @ whitener.T).ravel()

    @eqx.filter_jit
    def fast(predictor, chunks):
        run = trajectory(predictor, jnp.asarray(x0), chunks)
        arguments = predictor, run, chunks, Weights(jnp.asarray(whitener)), len(x0)
        if parallel:
            return normal_equations(*arguments)
        return normal_equations_in_panels(*arguments)

    vector = np.append(predictor.theta, x0)
    J = np.asarray(jax.jit(jax.jacfwd(errors))(vector))
    chunks = make_chunks(u, p, y, lengths, parallel=parallel, spare=True).reweight(weight, fed=True)
    hessian, gradient = dense(fast(predictor, chunks))
    assert_allclose(hessian, J.T @ J, rtol=1e-9, atol=1e-9)
    assert_allclose(gradient, J.T @ jax.jit(errors)(vector), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("sizes", "parallel"), [((4, 2, 3, 3), False), ((1, 0, 0, 1), False), ((2, 1, 1, 2), True)]
)
def test_the_tuned_normal_equations_equal_autodiffs(rng, sizes, parallel):
    model = oracles.system(rng, *sizes, offsets=True)
    check_normal_equations(rng, model, lambda f, x0, r: plain_errors(f.matrices, x0, r), parallel)


def test_so_do_those_of_a_predictor_that_has_only_a_step(rng):
    network = Network(
        hidden_weight=rng.normal(size=(2, 4)),
        hidden_bias=rng.normal(size=2),
        output_weight=[[0.4, -0.5]],
        output_bias=[0.1],
    )
    model = lpv.SelfScheduled(oracles.system(rng, offsets=True), network, lags=1, measured=1)
    check_normal_equations(
        rng, model, lambda f, x0, r: f.errors(x0, Sample(*r), jnp.ones(2)), False
    )


@pytest.mark.parametrize("lags", [0, 2])
def test_so_do_those_of_some_parameters_of_a_self_scheduled_model(rng, lags):
    model = kinds.learned(rng, lags=lags, measured=1)
    some = rng.permutation(len(model._predictor.theta))[:-9]
    check_normal_equations(
        rng,
        model,
        lambda f, x0, r: f.errors(x0, Sample(*r), jnp.ones(2)),
        False,
        Restricted(jax.device_get(model._predictor), some),
    )


@given(seed=st.integers(0, 10**6), records=st.integers(1, 9), nx=st.integers(1, 4))
def test_eliminating_the_initial_states_solves_the_dense_equations(seed, records, nx):
    rng, n = np.random.default_rng(seed), 5
    rows = rng.normal(size=(records, 12, n + nx + 1))
    gram = rows.mT @ rows
    quadratic = Quadratic(gram.sum(axis=0)[:n, :n], gram.sum(axis=0)[-1, :n], gram[:, n:-1])
    ridge, free = rng.random((records, nx)), rng.random((records, nx)) < 0.8
    reduced, gains = quadratic.eliminate_x0(ridge, free)
    theta = -np.linalg.solve(reduced.hessian, reduced.gradient)

    hessian, gradient = dense(quadratic)
    hessian, moves = hessian + np.diag(np.append(np.zeros(n), ridge)), np.append([True] * n, free)
    expected = np.zeros(len(moves))
    expected[moves] = -np.linalg.solve(hessian[np.ix_(moves, moves)], gradient[moves])
    assert_allclose(np.append(theta, gains @ np.append(theta, 1)), expected, atol=1e-10)


@given(lengths=st.lists(st.integers(1, 300), min_size=1, max_size=4), pole=st.floats(0.9, 1.05))
def test_records_keep_their_samples_and_their_own_growth(lengths, pole):
    y = np.arange(1.0, sum(lengths) + 1)[:, None]
    chunks = make_chunks(y[:, :0], y[:, :0], y, lengths, parallel=False, spare=True)
    assert_array_equal(chunks.joined(chunks.y), y)
    run = run_along(lpv.LPVSS(A=[[pole]], C=[[1]])._predictor, np.ones((len(lengths), 1)), chunks)
    assert_allclose(run.states.ravel(), np.concat([pole ** np.arange(n) for n in lengths]))
    assert_allclose(run.growth, max(n * np.log(pole) for n in lengths), atol=1e-9)


def test_the_gauge_directions_leave_the_errors_unchanged(rng):
    model = oracles.system(rng, 3, offsets=True)
    data = oracles.record(rng, model, 300)
    problem = Problem(Recording([data], None, parallel=False), 3, {})
    point = problem.point(jax.device_get(matrices(model)))
    record = tuple(problem.chunks.joined(signal) for signal in problem.chunks.samples[:3])

    def late_errors(theta):
        m = problem.matrices(point._replace(theta=theta))
        return plain_errors(m, jnp.zeros(3), record)[200:].ravel()  # x0 has died out by then

    gauge = problem.gauge(point)
    assert np.linalg.matrix_rank(gauge) == 12
    assert_allclose(np.asarray(jax.jacfwd(late_errors)(point.theta)) @ gauge.T, 0, atol=1e-12)


@pytest.mark.parametrize("columns", [1, 31, 97, 160, 259])
def test_tiles_add_up_to_the_gram_matrix(rng, columns):
    J = rng.normal(size=(40, columns))
    assert_allclose(algebra.gram(J), J.T @ J, atol=1e-12)


@pytest.mark.parametrize("share", [None, 0.4])
def test_panels_equal_one_product_in_the_needed_columns_and_spare_the_rest(rng, share):
    lengths = 300, 45, 1, 64, 500
    predictor = oracles.system(rng, 4, 2, 2, 2, offsets=True)._predictor
    u, p, y = rng.uniform(-1, 1, (3, sum(lengths), 2))
    y[rng.random(y.shape) < 0.02] = np.nan
    chunks = make_chunks(u, p, y, lengths, parallel=False, spare=False)
    run = trajectory(predictor, rng.normal(size=(5, 4)), chunks)
    arguments = predictor, run, chunks, loss(run.errors, chunks, share)[1], 5
    hessian, gradient = dense(eqx.filter_jit(normal_equations)(*arguments))
    in_panels = eqx.filter_jit(normal_equations_in_panels)
    for needed, computed in [(0, 28), (28, 28), (29, 60), (100, 124), (150, 150)]:
        is_needed = rng.permutation(150) < needed
        found = dense(in_panels(*arguments, None, Columns.of(is_needed)))
        own = np.append(is_needed, np.ones(5 * 4, dtype=bool))
        assert_allclose(found[0][np.ix_(own, own)], hessian[np.ix_(own, own)], atol=1e-8)
        assert_allclose(found[1][own], gradient[own], atol=1e-8)
        assert np.count_nonzero(found[0].diagonal()[:150]) == computed


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_a_sketch_has_the_exact_gradient_and_nearly_the_hessian_in_every_direction(rng, share):
    lengths, model = (5000, 3100), oracles.system(rng, nx=2, nu=1, n_p=1, ny=2)
    u, p, y = (rng.uniform(-1, 1, (sum(lengths), n)) for n in (1, 1, 2))
    y = y.cumsum(axis=0) / 30
    y[rng.random(y.shape) < 0.02] = np.nan
    chunks = make_chunks(u, p, y, lengths, parallel=False, spare=True).reweight(fed=False)
    predictor = model._predictor
    prior = Prior.ridge(1.0, np.ones(len(predictor.theta)))
    point = Point(predictor.theta, rng.normal(size=(2, 2)))

    @eqx.filter_jit
    def quadratic(is_sketched):
        objective = Objective(predictor, chunks, prior, share=share, is_sketched=is_sketched)
        return objective.linearise(point, objective.evaluate(point)[1])

    objective = Objective(predictor, chunks, prior, share=share)
    slopes = jax.jit(jax.jacfwd(lambda point: objective.evaluate(point)[0]))(point)
    exact, sketch = (dense(quadratic(np.array(flag))) for flag in (False, True))
    for _, gradient in (exact, sketch):
        assert_allclose(gradient, np.append(*slopes), rtol=1e-6, atol=1e-6)
    ratios = scipy.linalg.eigvalsh(sketch[0], exact[0])
    assert 0.5 < ratios.min() < 0.99 and 1.01 < ratios.max() < 1.6
