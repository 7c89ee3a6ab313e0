"""A slow plant whose only noise is the sensor's. A predictor that never forgets can fit that."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import slow_record

import lpvjax as lpv

pytestmark = pytest.mark.filterwarnings("ignore::lpvjax.LPVWarning")

FITTERS = {
    "refine": lambda data: lpv.refine(lpv.identify(data, 2).model, data),
    "armax": lambda data: lpv.fit_io(data, "armax"),
    "bj": lambda data: lpv.fit_io(data, "bj"),
}


@pytest.mark.parametrize("seed", range(4))
def test_identify_gives_it_no_noise_model(seed):
    result = lpv.identify(slow_record(seed), 2)
    assert not result.model.K.any() and not result.warnings


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_predictor_holds_on_the_next_record(fitter):
    fresh = slow_record(10)
    for seed in range(4):
        model = FITTERS[fitter](slow_record(seed)).model
        errors = model.predict(fresh.u, fresh.p, fresh.y, x0=model.initial_state(fresh)) - fresh.y
        assert errors.std() < 0.015


@pytest.mark.parametrize("nx", [None, 2])
@pytest.mark.parametrize("rise", [0.0, 2.0])
def test_a_drift_is_told_from_its_poles(nx, rise):
    data = slow_record(4)
    drift = np.linspace(0, rise, len(data))[:, None]
    result = lpv.identify(data.with_signals(y=data.y + drift), nx)
    assert (result.baselines is not None) == bool(rise)
    assert_allclose(np.abs(np.linalg.eigvals(result.model.A[0])), 0.975, atol=0.01)
