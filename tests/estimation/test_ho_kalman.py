import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.studies.paper import COLUMNS, ROWS


def assert_same_up_to_basis(model, true):
    def reachable(m):
        blocks = [np.concatenate([*m.B, *m.K], axis=1)]
        for _ in range(3):
            blocks.append(np.concatenate(np.asarray(m.A) @ blocks[-1], axis=1))
        return np.concatenate(blocks, axis=1)

    T = reachable(true) @ np.linalg.pinv(reachable(model))
    inverse = np.linalg.inv(T)
    A, B, C, D, K = (np.asarray(getattr(model, name)) for name in "ABCDK")
    for name, M in zip("ABCDK", [T @ A @ inverse, T @ B, C @ inverse, D, T @ K], strict=True):
        assert_allclose(M, getattr(true, name), atol=1e-8, err_msg=name)


@pytest.mark.parametrize("source", ["process", "noise", "both"])
@pytest.mark.parametrize(
    ("sizes", "lags"), [((2, 2, 2, 2), 3), ((5, 1, 1, 1), 5), ((3, 1, 0, 1), 7), ((8, 2, 3, 2), 4)]
)
def test_exact_parameters_give_the_system(rng, sizes, lags, source):
    true = oracles.system(rng, *sizes)
    result = lpv.ho_kalman(true.to_max(nb=lags, nc=lags), nx=true.nx, source=source)
    assert_same_up_to_basis(result.model, true)
    assert np.all(result.singular_values[true.nx :] < 1e-12)


def test_the_papers_basis_and_the_full_matrix(rng):
    true = oracles.system(rng)
    exact = true.to_max(nb=4, nc=2)
    reduced = lpv.ho_kalman(exact, nx=2, rows=ROWS, columns=COLUMNS)
    assert (reduced.rows, reduced.columns) == (list(ROWS), list(COLUMNS))
    assert_same_up_to_basis(reduced.model, true)
    full = lpv.ho_kalman(exact, nx=2, full=True)
    assert len(full.rows) == len(full.columns) == 24
    assert_same_up_to_basis(full.model, true)


def test_states_that_only_long_words_reach_are_found():
    A = np.zeros((3, 3, 3))
    A[2, 1, 0] = A[1, 2, 1] = 0.5
    true = lpv.LPVSS(A=A, B=[[1.0], [0], [0]], C=np.eye(3))
    assert_same_up_to_basis(lpv.ho_kalman(true.to_max(nb=6), nx=3).model, true)


@pytest.mark.parametrize(
    ("orders", "options", "message"),
    [
        ((3, 2), {"rows": ROWS, "columns": COLUMNS}, "needs nb = 4"),
        ((4, 1), {"rows": ROWS, "columns": COLUMNS}, "needs nc = 2"),
        ((4, 1), {"source": "noise"}, "needs nc = 2"),
        ((1, 0), {}, "needs nb = 2"),
        ((4, 2), {"rows": [(2, 0, ()), (1, 0, ())]}, "count from 0"),
        ((4, 2), {"rows": ROWS[:1]}, "at least 2 rows"),
    ],
)
def test_a_basis_that_cannot_work_says_what_it_needs(rng, orders, options, message):
    exact = oracles.system(rng).to_max(nb=orders[0], nc=orders[1])
    with pytest.raises(lpv.DataError, match=message):
        lpv.ho_kalman(exact, nx=2, **options)


def test_too_high_an_order_is_an_error(rng):
    with pytest.raises(lpv.FitError, match="rank 2"):
        lpv.ho_kalman(oracles.system(rng).to_max(nb=4, nc=2), nx=3)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_gradients_equal_finite_differences(rng, noise):
    exact = oracles.system(rng).to_max(nb=4, nc=2)
    point = exact.process + noise * rng.normal(size=exact.process.shape)
    u, p = oracles.signals(rng, exact, 20)

    @jax.jit
    def energy(process):
        changed = eqx.tree_at(lambda m: m.process, exact, process)
        result = lpv.ho_kalman(changed, nx=2, rows=ROWS, columns=COLUMNS)
        return jnp.sum(result.model.simulate(u, p, e=u) ** 2) + result.singular_values[0]

    direction = rng.normal(size=point.shape)
    expected = oracles.directional_difference(energy, point, direction)
    assert_allclose(np.vdot(jax.grad(energy)(point), direction), expected, rtol=1e-6)
