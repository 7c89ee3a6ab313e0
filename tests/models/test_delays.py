"""A model with dead time and past p is the plain one on signals that were shifted by hand."""

import control
import jax
import numpy as np
import oracles
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv

DELAYS, LAGS = (3, 0), (0, 2)


def later(signal, samples, before):
    return np.r_[np.full(samples, before), signal][: len(signal)]


def by_hand(u, p, delays=DELAYS):
    return (
        np.transpose(
            [later(signal, delay, 0.0) for signal, delay in zip(u.T, delays, strict=True)]
        ),
        np.transpose([later(p[:, 0], lag, p[0, 0]) for lag in LAGS]),
    )


@pytest.fixture
def plain(rng):
    return oracles.system(rng, offsets=True, noise=0.02)


@pytest.fixture
def model(plain):
    return plain.replace(input_delay=DELAYS, p_lags=LAGS, p_names=["speed"], p_range=[[-1], [1]])


@pytest.fixture
def data(plain, model, rng):
    u, p = oracles.signals(rng, model, 600)
    e = 0.02 * rng.normal(size=(600, 2))
    return lpv.Data(u=u, p=p, y=oracles.loop(plain, *by_hand(u, p), e=e))


@given(st.tuples(st.integers(0, 12), st.integers(0, 12)), st.booleans())
def test_runs_are_those_on_shifted_signals(delays, parallel):
    rng = np.random.default_rng(delays)
    plain = oracles.system(rng, offsets=True)
    model = plain.replace(input_delay=delays, p_lags=LAGS, p_names=None)
    (u, p), y, x0 = oracles.signals(rng, model, 10), rng.normal(size=(10, 2)), rng.normal(size=2)
    expected = oracles.loop(plain, *by_hand(u, p, delays), x0=x0, y=y)
    assert_allclose(model.predict(u, p, y, x0=x0, parallel=parallel), expected, atol=1e-12)


def test_a_run_goes_on_from_any_of_its_states(plain, data):
    model, p = plain.replace(input_delay=(4, 2)), np.c_[data.p, data.p]
    states = model.states(data.u, p)
    assert states.shape == (600, 2 + 6)
    assert_allclose(model.simulate(data.u[9:], p[9:], x0=states[9]), model.simulate(data.u, p)[9:])


def test_the_initial_state_finds_the_inputs_on_their_way(plain, rng):
    model = plain.replace(input_delay=(7, 2), noise_covariance=1e-10 * np.eye(2))
    u, p = oracles.signals(rng, model, 200)
    record = lpv.Data(u=u + 300, p=p, y=model.simulate(u + 300, p))[100:]
    y = model.simulate(record.u, record.p, x0=model.initial_state(record))
    assert_allclose(y, record.y, atol=1e-3)


def test_validate_refine_and_the_bands_know_the_delays(model, data):
    validation = lpv.validate(model, data)
    assert (validation.verdict, validation.stability.status) == ("good", "certified")
    assert validation.simulation.fit.min() < validation.k_step.fit.min() + 0.1 > 95
    refined = lpv.refine(model.replace(B=model.B / 2), data)
    assert (refined.model.input_delay, refined.model.p_lags) == (DELAYS, LAGS)
    y = refined.model.simulate(data.u, data.p, x0=refined.x0[0])
    assert lpv.score(model.simulate(data.u, data.p), y).fit.min() > 99
    low, centre, high = lpv.uncertainty(refined.model, data).output_band(data.u, data.p)
    assert_allclose(centre, refined.model.simulate(data.u, data.p))
    assert 0 < np.median(high - low) < 0.05


def test_gradients_pass_through_a_delay(model, data):
    def loss(u):
        return (model.simulate(u, data.p) ** 2).sum()

    direction = np.cos(np.arange(1200.0)).reshape(600, 2)
    expected = oracles.directional_difference(loss, data.u, direction)
    assert_allclose(np.vdot(jax.grad(loss)(data.u), direction), expected, rtol=1e-6)


def test_the_frozen_response_has_the_dead_time(plain, model):
    omega = np.array([0.1, 1.0, 2.5])
    expected = np.asarray(lpv.frequency_response(plain, [0.3, 0.3], omega))[0]
    expected = expected * np.exp(-1j * omega[:, None, None] * DELAYS)
    assert_allclose(lpv.frequency_response(model, 0.3, omega)[0], expected)
    system = lpv.export.to_statespace(model, 0.3)
    assert_allclose(system(np.exp(1j * omega)).transpose(2, 0, 1), expected)


def test_every_export_runs_as_the_model_does(model, data, tmp_path):
    u, p = data.u[:40], data.p[:40] * (np.arange(40) > 0)[:, None]
    y = np.asarray(model.simulate(u, p))
    response = control.input_output_response(
        lpv.export.to_nlsys(model), np.arange(40), np.c_[u, p].T
    )
    assert_allclose(response.outputs.T, y, atol=1e-12)

    lpv.export.to_mat(model, tmp_path / "model.mat")
    file = scipy.io.loadmat(tmp_path / "model.mat", simplify_cells=False)
    arrays = {name: np.moveaxis(file[name], -1, 0) for name in "ABCDbd"}
    offsets = {"state_offset": arrays.pop("b")[..., 0], "output_offset": arrays.pop("d")[..., 0]}
    assert_allclose(
        oracles.loop(lpv.LPVSS(**arrays, **offsets), u, by_hand(u, p)[1]), y, atol=1e-12
    )
    assert [name.item() for name in file["p_names"][:, 0]] == ["speed", "speed[-2]"]

    vertices = lpv.export.vertices(model)
    assert len(vertices) == 4 and {vertex.model.input_delay for vertex in vertices} == {DELAYS}
    response = model.replace(state_offset=None, output_offset=None).simulate(u[:4], p[:4])
    assert_allclose(model.to_max(nb=3).simulate(u, model.mu(p)[:, 1:])[:4], response, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"input_delay": -1}, "at least 0"),
        ({"input_delay": 1.5}, "whole number"),
        ({"input_delay": [1, 2, 3]}, "3 delays for 2 inputs"),
        ({"p_lags": [1, 0]}, "increasing"),
        ({"p_lags": 2}, "do not divide into 3 lags"),
    ],
)
def test_bad_delays_are_named(plain, changes, cause):
    with pytest.raises(lpv.DataError, match=cause):
        plain.replace(**changes)


def test_a_thorough_search_takes_a_clear_dead_time_and_no_other():
    true = lpv.studies.benchmark_system()
    for delay in ((12, 3), (0, 0)):
        data = lpv.studies.experiment(true.replace(input_delay=delay), 0, snr_db=20)
        assert lpv.identify(data, 2, effort="thorough").model.input_delay == delay
