import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import from_matrices, matrices

TRUE = lpv.studies.benchmark_system()


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_95_percent_bands_cover_the_truth_in_90_to_98_percent(rng, focus):
    u, p = oracles.signals(rng, TRUE, 200)
    points, omega = rng.uniform(-1, 1, (6, 2)), np.linspace(0.1, 3, 8)
    y, gain = oracles.loop(TRUE, u, p), np.abs(lpv.frequency_response(TRUE, points, omega))
    covered = []
    for seed in range(12):
        uncertainty = lpv.identify(
            lpv.studies.experiment(TRUE, seed), nx=2, focus=focus
        ).uncertainty()
        bands = (
            (uncertainty.output_band(u, p), y),
            (uncertainty.frequency_band(points, omega)[0], gain),
        )
        covered.append(
            [np.mean((band.low <= truth) & (truth <= band.high)) for band, truth in bands]
        )
    assert np.all((np.mean(covered, axis=0) > 0.90) & (np.mean(covered, axis=0) < 0.98))


def test_the_frequency_band_is_that_of_finite_differences(rng):
    model = oracles.system(rng, nx=3, ny=1).replace(input_delay=(2, 0), dt=0.1)
    m = matrices(model)
    changes = Matrices(*(rng.normal(size=(4, *M.shape)) / 100 for M in m))
    points, omega = rng.uniform(-1, 1, (3, 2)), np.linspace(1, 30, 40)

    def polar(step, k):
        moved = Matrices(*(M + step * dM[k] for M, dM in zip(m, changes, strict=True)))
        G = lpv.frequency_response(model.replace(**from_matrices(moved)), points, omega)
        return np.array([abs(G), np.unwrap(np.angle(G), axis=1)])

    slopes = [(polar(1e-5, k) - polar(-1e-5, k)) / 2e-5 for k in range(4)]
    bands = np.array(lpv.Uncertainty(model, changes).frequency_band(points, omega))
    assert_allclose(bands[:, 1], polar(0, 0), atol=1e-12)
    assert_allclose(bands[:, 2] - bands[:, 1], 1.959964 * np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_the_covariance_of_a_linear_regression_in_the_users_units(rng):
    """With only D free, the model is y = D(p) u + e."""
    u, p = 1e-3 * rng.normal(size=(500, 2)), 20 + 5 * rng.normal(size=(500, 2))
    regressors = np.c_[u, p[:, :1] * u, p[:, 1:] * u]
    y = regressors @ rng.normal(size=(6, 2)) + 0.01 * rng.normal(size=(500, 2))
    start = lpv.LPVSS(A=np.zeros((3, 2, 2)), C=np.zeros((2, 2)), D=np.ones((3, 2, 2)))
    data = lpv.Data(u=u, p=p, y=y)
    model = lpv.refine(start, data, structure=dict.fromkeys("ABCK", "zero"), offsets=False).model
    uncertainty = lpv.uncertainty(model, data)
    rows = [
        uncertainty.names.index(f"D[{term}, 0, {column}]")
        for term in range(3)
        for column in range(2)
    ]
    expected = model.noise_covariance[0, 0] * np.linalg.inv(regressors.T @ regressors)
    assert_allclose(uncertainty.covariance[np.ix_(rows, rows)], expected, rtol=1e-3, atol=1e-9)


def test_the_covariance_under_the_simulation_loss_has_full_rank():
    data = lpv.studies.experiment(TRUE, 0, samples=2000)
    model = lpv.refine(TRUE, data, focus="simulation", offsets=False).model
    found = lpv.uncertainty(model, data, focus="simulation")
    # A, B, C and D have 48 entries, of which four directions only change the state basis.
    assert np.sum(np.linalg.eigvalsh(found.covariance) > 1e-8 * found.covariance.max()) >= 44
