import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.studies.paper import paper_chain

CHAIN = paper_chain(10, "pbsid")
SAMPLES = 4000


@pytest.fixture(scope="module")
def true():
    """Everything but K depends on p, and A − K C is nilpotent, so a window of 3 is exact."""
    rng = np.random.default_rng(0)
    system = oracles.system(rng, nu=1, n_p=1, ny=2)
    K, C = 3 * np.asarray(system.K[0]), np.asarray(system.C)
    A = np.triu(rng.uniform(0.2, 0.4, (2, 2, 2)), 1) + K @ C
    return system.replace(A=A, K=np.stack([K, 0 * K]))


def record(true, seed=0):
    return oracles.record(np.random.default_rng(seed), true, SAMPLES)


def test_it_finds_both_parts_and_the_noise_of_a_known_system(true):
    result = CHAIN(record(true))
    found, wanted = (model.to_max(nb=3, nc=2) for model in (result.model, true))
    assert result.status == lpv.Status.CONVERGED
    assert_allclose(found.process, wanted.process, atol=0.03)
    assert_allclose(found.noise, wanted.noise, atol=0.1)
    assert np.abs(wanted.noise).max() > 0.15
    assert_allclose(found.noise_covariance, true.noise_covariance, atol=1e-3)


def test_without_noise_it_is_exact(true, rng):
    data = record(true)
    model = CHAIN(data.with_signals(y=oracles.loop(true, data.u, data.p))).model
    assert oracles.fit_to_truth(model, true, rng) > 99.99


def test_units_do_not_matter(true):
    data, test, units = record(true), record(true, 1)[:50], np.array([[1e5, 1e-3]])
    other = CHAIN(lpv.Data(u=data.u * 1e-6, p=data.p * 10 + 5, y=data.y * units)).model
    y = oracles.loop(other, test.u * 1e-6, test.p * 10 + 5, y=test.y * units) / units
    assert_allclose(y, oracles.loop(CHAIN(data).model, test.u, test.p, y=test.y), atol=1e-6)


def test_missing_outputs_are_left_out_and_no_data_is_a_failure(true, rng):
    data = record(true)
    gappy = data.with_signals(y=np.where(rng.random(data.y.shape) < 0.05, np.nan, data.y))
    assert oracles.fit_to_truth(CHAIN(gappy).model, true, rng) > 97
    assert CHAIN(data.with_signals(u=np.nan * data.u)).status == lpv.Status.FAILED


@pytest.mark.parametrize(
    ("settings", "samples", "cause"),
    [
        ({"nx": 7, "nb": 3}, 100, "window of nb = 4"),
        ({"nx": 2, "nb": 3}, 12, "too few samples"),
        ({"nx": 2, "nb": 30}, 100, "Lower nb"),
        ({"nx": 2, "noise_ridge": 1.0}, 100, "Leave out noise_ridge"),
        ({"nx": 2, "method": "n4sid"}, 100, "pbsid"),
    ],
)
def test_unusable_settings_are_named(true, rng, settings, samples, cause):
    with pytest.raises(lpv.DataError, match=cause):
        lpv.Chain(**{"method": "pbsid"} | settings)(oracles.record(rng, true, samples))
