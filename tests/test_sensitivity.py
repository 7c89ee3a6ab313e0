import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from lpvjax.estimation.pem.chunks import chunked
from lpvjax.estimation.pem.sensitivity import normal_equations, run_predictor
from lpvjax.estimation.state_space.layout import Layout
from lpvjax.models.bases import with_constant
from lpvjax.models.lpvss import matrices


def plain_errors(m, x0, record):
    def step(x, sample):
        mu, u, y = sample
        A, B, C, D, K, b, d = (jnp.tensordot(mu, M, 1) for M in m)
        e = jnp.where(jnp.isnan(y), 0.0, jnp.nan_to_num(y) - C @ x - D @ u - d[:, 0])
        return A @ x + B @ u + K @ e + b[:, 0], e

    return jax.lax.scan(step, x0, record)[1]


@pytest.mark.parametrize(
    ("sizes", "parallel"), [((4, 2, 3, 3), False), ((1, 0, 0, 1), False), ((2, 1, 1, 2), True)]
)
def test_the_chunked_normal_equations_equal_autodiffs(rng, sizes, parallel):
    """Two records, of which one spans chunks, with missing samples and a full weight matrix."""
    model = oracles.system(rng, *sizes, offsets=True)
    records = [oracles.record(rng, model, n) for n in (4200 if parallel else 300, 45)]
    records = [
        (with_constant(r.p), r.u, np.where(rng.random(r.y.shape) < 0.1, np.nan, r.y))
        for r in records
    ]
    layout = Layout(model.nx, model.nu, model.ny, 1 + model.np, records=2)
    theta = layout.pack(matrices(model), rng.normal(size=(2, model.nx)))
    whitener = rng.normal(size=(model.ny, model.ny))

    def errors(theta):
        m, x0 = layout.unpack(theta)
        parts = [plain_errors(m, x0[k], record) for k, record in enumerate(records)]
        return (jnp.concatenate(parts) @ whitener.T).ravel()

    @jax.jit
    def fast(theta, chunks):
        run = run_predictor(theta, chunks, layout, parallel)
        return normal_equations(theta, run, chunks, jnp.asarray(whitener), layout, parallel)

    J = np.asarray(jax.jit(jax.jacfwd(errors))(theta))
    square, gradient = fast(theta, chunked(records, parallel=parallel, spare=True))
    assert_allclose(square, J.T @ J, rtol=1e-9, atol=1e-9)
    assert_allclose(gradient, J.T @ errors(theta), rtol=1e-9, atol=1e-9)


def test_the_gauge_directions_leave_the_errors_unchanged(rng):
    model = oracles.system(rng, 3, offsets=True)
    data = oracles.record(rng, model, 30)
    layout = Layout(3, 2, 2, 3, records=1)
    theta = layout.pack(matrices(model), rng.normal(size=(1, 3)))

    def errors(theta):
        m, x0 = layout.unpack(theta)
        return plain_errors(m, x0[0], (with_constant(data.p), data.u, data.y)).ravel()

    gauge = layout.gauge(theta, shifts=True)
    assert np.linalg.matrix_rank(gauge) == 12
    assert_allclose(np.asarray(jax.jacfwd(errors)(theta)) @ gauge.T, 0, atol=1e-12)
