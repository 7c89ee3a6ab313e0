"""What the signals alone show, on scheduled plants with several inputs and outputs."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import butter, lfilter, welch

import lpvjax as lpv
from lpvjax.core.errors import as_flags
from lpvjax.data import faults
from lpvjax.data.angles import wraps
from lpvjax.data.dead_time import dead_times
from lpvjax.data.excitation import _spectrum, feedback, redundant, weaknesses
from lpvjax.records.experiment import screen_records

N = 1000
TIME = np.arange(N)
SEEDS = st.integers(0, 10**6)


def steps(rng, channels, hold=8):
    return np.repeat(rng.uniform(-1, 1, (N, channels)), hold, axis=0)[:N]


def sines(rng, channels, fastest=2.0, count=20):
    phases = rng.uniform(0, 7, (channels, count))
    return np.sin(TIME[:, None, None] * np.geomspace(0.02, fastest, count) + phases).sum(axis=2)


INPUTS = {
    "white": lambda rng, channels: rng.normal(size=(N, channels)),
    "coloured": lambda rng, channels: lfilter([0.6], [1, -0.8], rng.normal(size=(channels, N))).T,
    "smooth": lambda rng, channels: lfilter(*butter(2, 0.1), rng.normal(size=(channels, N))).T,
    "steps": steps,
    "sines": sines,
}


def schedule(rng):
    return np.sin(TIME[:, None] / rng.uniform(10, 40, 2) + rng.uniform(0, 6, 2))


def response(A, B, C, u, p):
    x, y = np.zeros(A.shape[1]), np.zeros((N, len(C)))
    for t, mu in enumerate(np.c_[np.ones(N), p]):
        y[t] = C @ x
        x = np.tensordot(mu, A, 1) @ x + np.tensordot(mu, B, 1) @ u[t]
    return y


def measured(rng, u, *, ny=3, noise=0.03, feedthrough=0.0, delays=None):
    """Of a random stable plant with three states, whose A and B depend on two signals."""
    nu, p = u.shape[1], schedule(rng)
    A = np.multiply.outer([1, 0.05, -0.05], np.diag(rng.uniform(0.5, 0.88, 3)))
    B = rng.normal(size=(3, 3, nu)) * np.reshape([1, 0.2, 0.2], (3, 1, 1))
    late = u.copy()
    for channel, delay in enumerate(delays or ()):
        late[:, channel] = np.r_[np.zeros(delay), u[: N - delay, channel]]
    y = response(A, B, rng.normal(size=(ny, 3)), late, p)
    y += feedthrough * late @ rng.normal(size=(nu, ny))
    return lpv.Data(u=u, p=p, y=y + noise * y.std(axis=0) * rng.normal(size=y.shape))


@pytest.mark.parametrize("feedthrough", [0, 1])
@pytest.mark.parametrize("kind", INPUTS)
def test_a_clean_record_raises_no_doubt(kind, feedthrough, rng):
    for ny in (2, 3):
        data = measured(rng, INPUTS[kind](rng, 2), ny=ny, feedthrough=feedthrough)
        assert weaknesses([data]) == []
        assert list(redundant("input", data.u_names, data.u)) == []
        assert faults.without_plain_faults([data])[1] == []
        assert max(dead_times([data])) <= 1


# The gain, the zero and the pole of each.
CONTROLLERS = {"P": (0.5, 0, 0), "PD": (0.8, 0.5, 0), "PI": (0.5, 0.9, 1), "lead": (0.7, 0.7, 0.4)}


def controlled(rng, controller, delay, *, set_point=0.0, scheduled=False):
    """Two coupled unstable states. The second loop acts in reverse, and the log of u is noisy."""
    gain, zero, pole = CONTROLLERS[controller]
    p, B = schedule(rng)[:, 0], np.array([[0.8, -0.1], [0.15, -0.7]])
    loads = lfilter([0.05], [1, -0.5], rng.normal(size=(2, N))).T
    y, target = 0.02 * rng.normal(size=(N, 2)), set_point + np.zeros((N, 2))
    u, errors, x = np.zeros((N, 2)), np.zeros((N, 2)), np.zeros(2)
    for t in range(1, N):
        y[t] += x
        errors[t] = (target[t] - y[t - delay]) * [1, -1] * (1 + 0.2 * scheduled * p[t])
        u[t] = pole * u[t - 1] + gain * (errors[t] - zero * errors[t - 1])
        x = (1.05 + 0.03 * p[t]) * x + B @ u[t] + loads[t]
    assert abs(y).max() < 20
    return lpv.Data(u=u + 3 + 1e-3 * rng.normal(size=u.shape), p=p, y=y + 20)


def fed_back(data):
    return [sentence.split()[2] for sentence in feedback([data])]


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_feedback_round_an_unstable_plant_is_named(controller, delay, scheduled, rng):
    data = controlled(rng, controller, delay, scheduled=scheduled)
    assert fed_back(data) == ["u1", "u2"]
    assert fed_back(data.with_signals(u=data.u + [0, 0.3] * steps(rng, 2))) == ["u1"]


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_moving_set_point_is_excitation(controller, delay, rng):
    for set_point in (steps(rng, 2, 50), INPUTS["smooth"](rng, 2), sines(rng, 2, 0.2, 5) / 2):
        assert fed_back(controlled(rng, controller, delay, set_point=set_point)) == []


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_feedback_is_named_across_missing_outputs(controller, rng):
    data = controlled(rng, controller, 1)
    y = data.y.copy()
    y[[200, 450, 451, 800], [0, 1, 1, 0]] = np.nan
    assert fed_back(data.with_signals(y=y)) == ["u1", "u2"]


@pytest.mark.parametrize("controller", ["P", "PI"])
def test_feedback_is_named_in_a_log_with_few_digits(controller, rng):
    data = controlled(rng, controller, 0)
    assert fed_back(data.with_signals(y=data.y.round(2))) == ["u1", "u2"]


@pytest.mark.parametrize("kind", INPUTS)
def test_a_lag_that_answers_at_once_is_no_controllers_inverse(kind, rng):
    u = INPUTS[kind](rng, 2)
    y = lfilter([-0.3], [1, -0.7], u, axis=0)
    for noise in (0, 0.01):
        assert fed_back(lpv.Data(u=u, y=y + noise * rng.normal(size=y.shape))) == []


@pytest.mark.parametrize("gain", [2, -2])
def test_a_static_plant_under_white_noise_is_no_controller(gain, rng):
    u = rng.normal(size=N)
    assert fed_back(lpv.Data(u=u, y=gain * u + 0.01 * rng.normal(size=N))) == []


@given(seed=SEEDS, periods=st.tuples(st.floats(2, 12), st.floats(2, 12)))
@example(seed=0, periods=(4.8, 2.9))
def test_each_slow_output_has_its_own_period(seed, periods):
    rng = np.random.default_rng(seed)
    data = measured(rng, steps(rng, 2))
    y = data.y.copy()
    for channel, period in zip((0, 2), periods, strict=True):
        readings = np.floor(TIME / period)
        y[:, channel] = y[np.searchsorted(readings, readings), channel]
    (cleaned,), found = faults.without_plain_faults([data.with_signals(y=y)])
    assert [fault.signal for fault in found] == ["y1", "y3"]
    np.testing.assert_array_equal(cleaned.y, np.where(y == data.y, y, np.nan))


@pytest.mark.parametrize("swing", [3, 60], ids=["near the end", "all round"])
def test_the_angles_that_wrap_are_named_among_other_signals(swing, rng):
    data = measured(rng, INPUTS["smooth"](rng, 2), noise=0.003)
    y = np.c_[data.y[:, 0], swing * data.y[:, 1] / data.y[:, 1].std() % 360, data.y[:, 2]]
    p = np.c_[data.p[:, 0], np.angle(np.exp(1j * TIME / 30))]
    wrapped = data.with_signals(p=p, y=y)
    of_p, of_y = wraps([wrapped[:400], wrapped[400:]])
    assert 'unwrap="p2", or use np.unwrap(angle, period=2 * np.pi)' in of_p and "5 times" in of_p
    assert 'unwrap="y2", or use np.unwrap(angle, period=360)' in of_y


def test_the_command_line_gets_a_flag_for_an_angle():
    with as_flags():
        (sentence,) = wraps([lpv.Data(y=TIME % 360, y_names=["true heading"])])
    assert sentence.endswith("Read it with --unwrap 'true heading'.")


@pytest.mark.parametrize(
    "signal", [TIME // 24 % 7, TIME // 20 % 6 + TIME / 1e5, TIME % 200 / 33, TIME % 330]
)
def test_a_staircase_or_a_sawtooth_is_no_angle(signal):
    assert list(wraps([lpv.Data(y=signal)])) == []


@pytest.mark.parametrize("kind", INPUTS)
def test_an_input_that_two_others_nearly_give_is_named(kind, rng):
    u = INPUTS[kind](rng, 3)
    mixed = u[:, 0] - u[:, 1] / 2 + 0.01 * u.std() * rng.normal(size=N)
    (sentence,) = redundant("input", "abcd", np.c_[u, 1e3 * mixed + 50])
    assert sentence.startswith("The input d duplicates a and b,")


@pytest.mark.parametrize("kind", ["white", "coloured", "smooth", "steps"])
def test_each_input_has_its_own_dead_time(kind, rng):
    for delays in ((0, 12), (25, 3), (7, 30)):
        data = measured(rng, INPUTS[kind](rng, 2), noise=0.01, delays=delays)
        assert dead_times([data]) == delays


@pytest.mark.parametrize(
    "seen",
    [TIME[:, None] % 3 == [0, 1, 2], TIME[:, None] % [1, 1, 5] == 0],
    ids=["in turn", "one slow"],
)
def test_outputs_at_different_instants_show_dead_time(seen, rng):
    data = measured(rng, steps(rng, 2, hold=5), delays=(17, 3))
    assert dead_times([data.with_signals(y=np.where(seen, data.y, np.nan))]) == (17, 3)


def test_a_few_sines_show_no_dead_time(rng):
    for _ in range(3):
        u = np.c_[sines(rng, 1), sines(rng, 1, fastest=1.7)]
        assert dead_times([measured(rng, u)]) == (0, 0)


def bursty(rng, cause):
    """A record, and the output of a model whose matrices are 1 % off."""
    angle, p, u = rng.uniform(0.2, 3.1), schedule(rng)[:, :1], rng.normal(size=(N, 2))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    if cause == "input":
        A = np.multiply.outer([0.6, 0.1], turn)
        u[np.isin(TIME // 8, rng.integers(0, N // 8, 4))] *= 30
    else:  # the frozen plant is unstable for some p
        A = np.multiply.outer([0.88, 0.2], turn)
    B, C = rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2))
    y = response(A, B, C, u, p) + 0.03 * rng.normal(size=(N, 2))
    y_hat = response(0.999 * A, B * (1 + 0.01 * rng.normal(size=B.shape)), C, u, p)
    return lpv.Data(u=u, p=p, y=y), y_hat


def set_aside(data, y_hat):
    found = faults.confirm(faults.wild_outputs([data]), data.y, y_hat)
    return np.argwhere(faults.mask_of(found, data.y)).tolist()


@pytest.mark.parametrize("cause", ["input", "plant"])
@given(seed=SEEDS)
def test_a_burst_is_kept_and_an_outlier_in_it_is_not(cause, seed):
    data, y_hat = bursty(np.random.default_rng(seed), cause)
    assert set_aside(data, y_hat) == []
    calm, *_, peak = abs(data.y[:, 0]).argsort()
    y = data.y.copy()
    y[[calm, peak], 0] += y[peak, 0]
    assert set_aside(data.with_signals(y=y), y_hat) == sorted([[calm, 0], [peak, 0]])


@pytest.mark.parametrize("width", [1, 12])
def test_pulses_that_a_fast_plant_passes_on_are_kept_and_a_sentinel_is_not(rng, width):
    u = 1.0 * (width > (TIME + 100) % 250)
    y = lfilter([0, 2], [1], u) + 1e-3 * rng.normal(size=N)
    y[170] = -9999
    (suspect,) = faults.wild_outputs([lpv.Data(u=u, y=y)])
    assert suspect.samples.tolist() == [170]


def test_a_cloudburst_that_a_slow_plant_answers_is_kept_and_a_sentinel_is_not(rng):
    u = 0.02 * rng.random(N)
    u[[200, 450, 700]] = 2
    y = lfilter([0, 1], [1, -0.998], u) + 1e-3 * rng.normal(size=N)
    u[850] = -9999
    (fault,) = faults.without_plain_faults([lpv.Data(u=u, y=y)])[1]
    assert fault.samples.tolist() == [850]


@pytest.mark.parametrize(("hold", "is_named"), [(4, True), (8, True), (5, False), (1, False)])
def test_inputs_that_change_in_step_with_a_slow_sensor_are_named(rng, hold, is_named):
    u = steps(rng, 1, hold)[:, 0]
    y = np.where(TIME % 4 == 1, lfilter([0, 1], [1, -0.8], u), np.nan)
    sentences = screen_records([lpv.Data(u=u, y=y)]).warnings
    assert any("only every 4 samples" in sentence for sentence in sentences) == is_named


def test_the_spectrum_is_welchs_up_to_a_factor(rng):
    signal = 3 + lfilter([1], [1, -0.8], rng.normal(size=N + 7))
    own, scipys = _spectrum(signal), welch(signal, nperseg=32)[1]
    np.testing.assert_allclose(own / own.max(), scipys / scipys.max(), rtol=1e-10)
