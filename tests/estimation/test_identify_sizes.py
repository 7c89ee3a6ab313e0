"""`identify` on other sizes than the benchmark's, each of which is compiled anew."""

import control
import numpy as np
import oracles
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import lpvjax as lpv


def test_the_order_is_chosen_with_evidence(rng):
    true = lpv.studies.random_system(4, nx=2)
    result = lpv.identify(lpv.studies.experiment(true, 0, snr_db=25))
    assert result.model.nx == 2
    assert result.orders.nx == (1, 2, 3, 4)
    assert np.argmin(result.orders.criterion) == 1
    assert oracles.fit_to_truth(result.model, true, rng) > 98


def test_a_plant_outside_the_model_class_is_fitted_for_simulation(rng):
    u, p = rng.normal(size=(2, 3000))
    slow = scipy.signal.lfilter([0, 0.02], [1, -0.98], u)
    y = scipy.signal.lfilter(*scipy.signal.butter(4, 0.2), u) + 3 * slow
    data = lpv.Data(u=u, p=p, y=y + 1e-3 * rng.normal(size=3000))
    with pytest.warns(lpv.LPVWarning, match="Poor fit"):
        chosen, predicting = (lpv.identify(data, 2, focus=focus) for focus in (None, "prediction"))
    assert chosen.choices["focus"].value == "both"
    assert chosen.simulation.fit > predicting.simulation.fit + 5
    assert any("more than noise" in doubt for doubt in chosen.warnings)


def test_white_errors_are_sought_beyond_the_first_table(rng):
    true = lpv.studies.random_system(2, nx=6, nu=1, ny=1, np=0, poles=(0.8, 0.95))
    result = lpv.identify(lpv.studies.experiment(true, 1, samples=3000, snr_db=50))
    assert result.model.nx == 6 and result.explains
    assert oracles.fit_to_truth(result.model, true, rng) > 99.9


def test_many_lightly_damped_modes_get_a_high_order_unless_max_nx_is_given(rng):
    def record():
        u = rng.normal(size=4000)
        modes = [
            scipy.signal.lfilter([0, np.sin(w)], [1, -2 * 0.97 * np.cos(w), 0.97**2], u)
            for w in np.linspace(0.3, 2.7, 8)
        ]
        return lpv.Data(u=u, y=sum(modes) + 0.1 * rng.standard_t(3, 4000))

    data, fresh = record(), record()
    result = lpv.identify(data, robust=False)
    assert result.model.nx in (16, 18)
    assert lpv.score(fresh.y, result.model.simulate(fresh.u)).fit > 95
    assert result.expected.fit > 90
    again = lpv.identify(data, **{name: choice.value for name, choice in result.choices.items()})
    assert_allclose(again.model.simulate(fresh.u), result.model.simulate(fresh.u), atol=1e-6)
    with pytest.warns(lpv.LPVWarning, match="Poor fit"):
        assert lpv.identify(data, max_nx=2, robust=False).model.nx == 2


def test_a_long_record_is_searched_in_part_and_fitted_whole(rng):
    true = lpv.studies.random_system(4, nx=2)
    result = lpv.identify(lpv.studies.experiment(true, 0, samples=60000, snr_db=20), nx=2)
    assert oracles.fit_to_truth(result.model, true, rng) > 99.75


def test_without_p_it_is_time_invariant(rng):
    plant = control.tf([1, 0.5], [1, -1.5, 0.7], 1)
    u = rng.integers(-5, 5, 400)
    y = control.forced_response(plant, inputs=u).outputs
    model = lpv.identify(lpv.Data(u=u.tolist(), y=y), nx=2).model
    omega = np.linspace(0.1, 3, 7)
    assert_allclose(
        lpv.frequency_response(model, (), omega).ravel(), plant(np.exp(1j * omega)), atol=1e-6
    )


def test_output_only_data(rng):
    true = lpv.LPVSS(A=[[[0.6]], [[0.3]]], C=[[1.0]], K=[[0.7]])
    data = oracles.record(rng, true, 4000)
    model = lpv.identify(lpv.Data(p=data.p, y=data.y), nx=1).model
    assert_allclose(model.A.ravel(), [0.6, 0.3], atol=0.05)
    assert_allclose(model.noise_covariance, 1, rtol=0.06)
    with pytest.raises(lpv.DataError, match="Without an input"):
        lpv.identify(data, nx=1, focus="simulation")
