"""Ordinary inputs that mislead a fit: each comes out right, or its cause is named."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.data.angles import wraps
from lpvjax.data.excitation import redundant
from lpvjax.data.faults import repeats


class Lag(eqx.Module):
    gain: jax.Array
    tau: jax.Array

    def __call__(self, x, u, p):
        return (self.gain * u - x) / self.tau, x


START = lpv.GreyBox(Lag(jnp.array(1.0), jnp.array(1.0)), nx=1, continuous=True)


def steps(rng, samples, hold):
    return np.repeat(rng.uniform(-1, 1, samples // hold + 1), hold)[:samples]


def lagged(u, delay=0):
    """A gain of 3, and a time constant of four samples."""
    pole = np.exp(-1 / 4)
    return lfilter([0] * (1 + delay) + [3 * (1 - pole)], [1, -pole], u)


def test_signals_that_move_evenly_between_samples_match_an_integrator(rng):
    def pendulum(x, u, p):
        return jnp.array([x[1], u[0] - p[0] * jnp.sin(x[0]) - x[1]]), x[0]

    time, u, p = np.cumsum(rng.uniform(0.1, 0.6, 12)), rng.normal(size=12), rng.uniform(1, 3, 12)

    def slope(t, x):
        return [x[1], np.interp(t, time, u) - np.interp(t, time, p) * np.sin(x[0]) - x[1]]

    exact = solve_ivp(slope, time[[0, -1]], [1, 0], t_eval=time, rtol=1e-11, atol=1e-12).y[0]
    model = lpv.GreyBox(pendulum, nx=2, continuous=True, between="linear")
    assert_allclose(model.simulate(u, p, x0=[1, 0], time=time)[:, 0], exact, atol=1e-6)
    with pytest.raises(lpv.DataError, match="continuous=True"):
        lpv.GreyBox(pendulum, nx=2, between="linear")


def test_a_smooth_input_is_named_and_has_an_option(rng):
    omega = np.array([0.2, 0.5, 0.9])
    turns = np.exp(1j * omega * 0.2 * np.arange(400)[:, None])
    y = (3 / (1 + 0.6j * omega) * turns).real.sum(axis=1) + 0.01 * rng.normal(size=400)
    data = lpv.Data(u=turns.real.sum(axis=1), y=y, dt=0.2)
    with pytest.warns(lpv.LPVWarning, match='between="linear": in a trial'):
        assert lpv.estimate(START, data).model.equations.tau < 0.55
    fit = lpv.estimate(START.replace(between="linear"), data)
    assert fit.model.equations.tau == pytest.approx(0.6, rel=0.01)


def test_a_smooth_input_that_is_held_is_not_doubted(rng):
    u = np.sin(np.arange(400) / 5) + np.sin(np.arange(400) / 13) + np.sin(np.arange(400) / 2)
    fit = lpv.estimate(START, lpv.Data(u=u, y=lagged(u) + 0.01 * rng.normal(size=400), dt=0.2))
    assert fit.warnings == () and fit.model.equations.tau == pytest.approx(0.8, rel=0.01)


@pytest.mark.parametrize(
    "fit", [lambda data: lpv.estimate(START, data), lambda data: lpv.fit_io(data, "oe", nb=1, nf=1)]
)
def test_dead_time_is_named_with_its_gain(fit, rng):
    u = steps(rng, 400, 8)
    data = lpv.Data(u=u, y=lagged(u, delay=4) + 0.01 * rng.normal(size=400), dt=0.2)
    with pytest.warns(lpv.LPVWarning, match=r"u1 by about 4 samples of dead time.* took 9\d %"):
        fit(data)


def test_pure_feedback_is_named_for_a_grey_box(rng):
    u, y = np.zeros((2, 400))
    x, load = 0.0, lfilter([0.1], [1, -0.9], rng.normal(size=400))
    for t in range(1, 400):
        y[t] = x + load[t]
        u[t] = 0.9 * u[t - 1] - 0.2 * y[t - 1]
        x += 0.2 * (3 * u[t] - x)
    with pytest.warns(lpv.LPVWarning) as raised:
        lpv.estimate(START, lpv.Data(u=u, y=y, dt=0.2))
    assert any("feedback of the output" in str(each.message) for each in raised)


class Store(eqx.Module):
    size: jax.Array
    drop: jax.Array

    def __call__(self, x, u, p):
        reading = jnp.interp(x, jnp.array([0.1, 0.4, 1.0]), jnp.array([1.0, 2.0, 2.5]))
        return x - u / self.size, reading - self.drop * u


def test_a_first_state_where_the_equations_are_flat_gets_another_start(rng):
    u = 1.0 * (steps(rng, 300, 10) > 0)
    true = lpv.GreyBox(Store(jnp.array(250.0), jnp.array(0.1)), nx=1)
    y = true.simulate(u, x0=[0.9]) + 0.002 * rng.normal(size=(300, 1))
    start = true.replace(equations=Store(jnp.array(150.0), jnp.array(0.05)))
    assert_allclose(lpv.estimate(start, lpv.Data(u=u, y=y)).values, [250, 0.1], rtol=0.02)


@pytest.mark.parametrize("records", [1, 2])
def test_a_plant_that_is_sampled_fast_reaches_its_noise(records, rng):
    f = np.poly([0.992, 0.985, 0.96, 0.94])

    def record():
        u = steps(rng, 1500, 80)
        return lpv.Data(u=u, y=lfilter([0, f.sum()], f, u) + 1e-4 * rng.normal(size=1500))

    fit = lpv.fit_io([record() for _ in range(records)], "oe", nb=1, nf=4)
    assert fit.simulation.rmse[0] < 1.05e-4


@pytest.mark.parametrize(("low", "turn"), [(-np.pi, 2 * np.pi), (0, 360), (-180, 360)])
@pytest.mark.parametrize("role", "upy")
def test_an_angle_that_wraps_is_named(low, turn, role, rng):
    angle = turn * lagged(steps(rng, 500, 25)) / 5 + 0.001 * rng.normal(size=500)
    signals = {"y": rng.normal(size=500), role: (angle - low) % turn + low}
    (sentence,) = wraps([lpv.Data(**signals)])
    assert sentence.startswith(f"{role}1 seems to be an angle") and "np.unwrap" in sentence


@pytest.mark.parametrize(
    "signal",
    [
        lambda rng: rng.uniform(-np.pi, np.pi, 500),
        lambda rng: 180 * steps(rng, 500, 5),
        lambda rng: 175 * np.sign(steps(rng, 500, 5)) + rng.normal(size=500),
        lambda rng: np.pi * np.sin(np.arange(500) / 9),
        lambda rng: np.arange(500) % 50.0,
    ],
)
def test_other_signals_of_that_range_are_not(signal, rng):
    assert list(wraps([lpv.Data(y=signal(rng))])) == []


@pytest.mark.parametrize(("own", "is_named"), [(0.002, True), (0.1, False)])
def test_inputs_that_move_almost_together_are_named(own, is_named, rng):
    a, b, c = rng.normal(size=(3, 500))
    found = list(redundant("input", "abc", np.c_[a, b, a / 2 + own * c]))
    assert [sentence.startswith("The input c duplicates a,") for sentence in found] == [
        True
    ] * is_named


def held(y, period):
    """Read every so many samples, which need not be a whole number, and repeated in between."""
    readings = np.floor(np.arange(len(y)) / period)
    return y[np.searchsorted(readings, readings)]


@pytest.mark.parametrize(
    "pole_of",
    [
        lambda data: np.exp(-0.2 / lpv.estimate(START, data).model.equations.tau),
        lambda data: -lpv.fit_io(data, "oe", nb=1, nf=1).model.f.item(),
        lambda data: lpv.identify(data, 1).model.A.item(),
    ],
    ids=["estimate", "fit_io", "identify"],
)
def test_the_repeats_of_a_slow_sensor_are_missing_samples(pole_of, rng):
    u = steps(rng, 400, 7)
    data = lpv.Data(u=u, y=held(lagged(u) + 0.01 * rng.normal(size=400), 4), dt=0.2)
    with pytest.warns(lpv.LPVWarning, match="y1 is measured at a lower rate"):
        assert pole_of(data) == pytest.approx(np.exp(-1 / 4), abs=0.005)


def test_one_slow_output_of_a_scheduled_plant_is_found():
    true = lpv.studies.benchmark_system()
    data = lpv.studies.experiment(true, 0, snr_db=30)
    slow = data.with_signals(y=np.c_[data.y[:, 0], held(data.y[:, 1], 3.3)])
    validation = lpv.validate(true, slow)
    (fault,) = validation.set_aside
    assert (fault.signal, fault.cause) == ("y2", "repeated") and validation.simulation.fit[1] > 95
    assert fault.samples.tolist() == np.flatnonzero(slow.y[:, 1] != data.y[:, 1]).tolist()


@pytest.mark.parametrize("step", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_coarse_sensor_does_not_pass_for_a_slow_one(step, noise, rng):
    for y in (lagged(steps(rng, 3000, 40)), np.linspace(0, 4, 3000), np.sin(np.arange(3000) / 200)):
        assert not len(repeats(step * np.round((y + noise * rng.normal(size=3000)) / step)))
