"""Ordinary experiments on a known scheduled plant with two inputs and two outputs."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.data import faults
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.lpvss import matrices
from lpvjax.records.recording import Recording

pytestmark = pytest.mark.filterwarnings("ignore::lpvjax.LPVWarning")

NOISE = 0.03
TRUE = lpv.LPVSS(
    A=[[[0.9, 0.05], [-0.05, 0.8]], [[0.04, 0.0], [0.0, -0.08]]],
    B=[[[0.2, 0.05], [-0.1, 0.3]], [[0.05, 0.0], [0.0, 0.05]]],
    C=[[1.0, 0.3], [-0.2, 1.0]],
    noise_covariance=NOISE**2 * np.eye(2),
)


def steps(rng, samples, hold=5, channels=2):
    return np.repeat(rng.uniform(-1, 1, (samples, channels)), hold, axis=0)[:samples]


def measured(rng, samples=1000, true=TRUE, u=None, p=None):
    u = steps(rng, samples) if u is None else u
    p = np.sin(np.arange(len(u)) / 17 + rng.uniform(0, 6))[:, None] if p is None else p
    return lpv.Data(u=u, p=p, y=true.simulate(u, p) + NOISE * rng.normal(size=(len(u), true.ny)))


def assert_right_gains(model, share=0.03, true=TRUE):
    ours, theirs = (np.real(lpv.frequency_response(m, [-0.7, 0.7], 0.0)) for m in (model, true))
    assert_allclose(ours, theirs, atol=share * np.abs(theirs).max())


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


def test_a_clean_record_is_left_alone(rng):
    result = lpv.identify(data := measured(rng))
    assert (result.warnings, result.set_aside, result.baselines) == ((), (), None)
    assert [result.choices[name].value for name in ("x0", "delay")] == ["free", (0, 0)]
    assert_right_gains(result.model)
    assert lpv.validate(result.model, data).verdict == "good"


def step_tests(rng, level=0.0):
    """One step on each input, four samples into its record, from a steady state at this level."""
    time, p = np.arange(-500, 300), np.sin(np.arange(-500, 300).clip(4) / 17)[:, None]
    inputs = [level + np.outer(time >= 4, unit) for unit in np.eye(2)]
    return [measured(rng, u=u, p=p)[500:] for u in inputs]


@pytest.mark.parametrize(("x0", "level"), [(None, 0), (None, 1), ("rest", 1), ([0, 0], 0)])
def test_step_tests_begin_at_rest(rng, x0, level):
    result = lpv.identify(records := step_tests(rng, level), 2, x0=x0)
    assert_right_gains(result.model, 0.05)
    assert np.array_equal(result.choices["x0"].value, "rest" if x0 != [0, 0] else np.zeros((2, 2)))
    assert_right_gains(lpv.refine(result.model, records).model, 0.1)
    magnitude = result.uncertainty().frequency_band(0.0, 0.0)[0]
    assert (magnitude.high - magnitude.low).max() < 0.3


def test_a_record_that_is_still_settling_is_not_at_rest(rng):
    u = np.outer(np.arange(400) >= 10, [1.0, 0.5]) + np.outer(np.arange(400) >= 200, [0, -1.0])
    y = TRUE.simulate(u, np.zeros(400), x0=[3.0, -2.0]) + NOISE * rng.normal(size=(400, 2))
    assert lpv.identify(lpv.Data(u=u, y=y), 2).choices["x0"].value == "free"


def test_a_given_initial_state_is_held(rng):
    u, p, x0 = np.ones((300, 2)) * [1, 0], np.sin(np.arange(300) / 17), np.array([3.0, -2.0])
    u[150:, 1] = 1
    y = TRUE.simulate(u, p, x0=x0) + NOISE * rng.normal(size=(300, 2))
    structure = {"C": TRUE.C, "D": "zero", "K": "zero"}
    result = lpv.identify(lpv.Data(u=u, p=p, y=y), x0=x0, structure=structure, offsets=False)
    assert_allclose(result.x0, [x0])
    assert_allclose(result.model.B[0], TRUE.B[0], atol=0.02)
    free = lpv.identify(measured(rng), x0=x0)
    assert_allclose(free.x0, [x0])
    assert_right_gains(free.model)


def test_the_derivatives_at_rest_are_those_of_the_cost(rng):
    model = oracles.system(rng, offsets=True)
    records = [oracles.record(rng, model, 40) for _ in range(2)]
    recording = Recording(records, None, parallel=False, spare=False, rests=[np.ones(2), None])
    problem = Problem(recording, 2, {}, ridge=1.0)
    point, objective = problem.point(matrices(model), np.ones((2, 2))), problem.objective()
    point = point._replace(theta=np.asarray(point.theta))
    settled = problem.unscaled(objective.with_rest_states(point))[1]
    still = np.ones((200, 2)), np.tile(records[0].p[0], (200, 1))
    assert_allclose(settled, [model.states(*still)[-1], [1, 1]], atol=1e-9)

    quadratic = objective.linearise(point, objective.evaluate(point)[1])
    direction = rng.normal(size=len(point.theta))
    slope = oracles.directional_difference(
        lambda theta: objective.evaluate(point._replace(theta=theta))[0], point.theta, direction
    )
    assert_allclose(quadratic.gradient @ direction, slope, rtol=1e-5)


@pytest.mark.parametrize("nx", [None, 2])
@pytest.mark.parametrize("shape", ["ramp", "walk"])
def test_drift_is_not_the_plant(rng, nx, shape):
    data = measured(rng)
    drift = np.linspace(0, 0.5, 1000) if shape == "ramp" else 0.01 * rng.normal(size=1000).cumsum()
    result = lpv.identify(data.with_signals(y=data.y + np.outer(drift, [0, 1])), nx)
    assert_right_gains(result.model)
    assert result.model.nx == 2 and said(result, "y2 drifts") and not said(result, "y1")
    assert np.std(result.baselines[0][:, 1] - drift) < NOISE


@pytest.mark.parametrize("nx", [None, 2])
def test_each_record_may_have_its_own_zero(rng, nx):
    zeros, records = rng.normal(size=(3, 2)), [measured(rng, 400) for _ in range(3)]
    result = lpv.identify(
        [r.with_signals(y=r.y + z) for r, z in zip(records, zeros, strict=True)], nx
    )
    assert_right_gains(result.model)
    assert said(result, "y1 differs from record to record")
    assert_allclose(
        [b.mean(axis=0) for b in result.baselines], zeros - zeros.mean(axis=0), atol=0.02
    )


def test_a_slow_mode_that_the_input_drives_is_no_drift(rng):
    u = steps(rng, 1000, channels=1)[:, 0]
    y = lfilter([0, 0.2], [1, -0.9], u) + lfilter([0, 0.01], [1, -0.998], u)
    result = lpv.identify(lpv.Data(u=u, y=y + NOISE * rng.normal(size=1000)))
    assert result.baselines is None
    assert_allclose(np.sort(np.linalg.eigvals(result.model.A[0])), [0.9, 0.998], atol=0.005)


@pytest.mark.parametrize("seed", [1, 8])
def test_the_level_of_a_tank_is_no_drift(seed):
    rng = np.random.default_rng(seed)
    u = steps(rng, 1000, hold=7, channels=1)[:, 0]
    p = np.sin(np.arange(1000) / 40)
    y = lfilter([0, 0.01], np.poly([1, 0.9]), u * (1 + 0.3 * p))
    result = lpv.identify(lpv.Data(u=u, p=p, y=y + 1e-3 * y.std() * rng.normal(size=1000)), 2)
    assert result.baselines is None
    assert np.std(result.model.simulate(u, p)[:, 0] - y) < 1e-3 * y.std()


def test_bad_samples_are_set_aside_and_named(rng):
    records = [measured(rng, 600) for _ in range(2)]
    y, u, spikes = records[1].y.copy(), records[0].u.copy(), np.arange(20, 500, 37)
    y[spikes, 0] += 0.6 * (-1.0) ** spikes
    y[517, 0], y[300:308, 1], u[100, 1] = -9999, 5.0, -9999
    faulty = [records[0].with_signals(u=u), records[1].with_signals(y=y)]
    result = lpv.identify(faulty)
    assert_right_gains(result.model)
    found = {(f.signal, f.record): f.samples.tolist() for f in result.set_aside}
    assert found == {("u2", 0): [100], ("y1", 1): [*spikes, 517], ("y2", 1): [*range(300, 308)]}
    assert said(result, "worst at sample 517 of record 2 (-9999)")

    validation = lpv.validate(result.model, faulty)
    assert validation.verdict == "fair" and validation.simulation.fit.min() > 90
    assert {(f.signal, f.record): f.samples.tolist() for f in validation.set_aside} == found
    assert lpv.validate(result.model, faulty[1], robust=False).verdict == "poor"
    assert lpv.identify(faulty[1], 2, robust=False, effort="quick").set_aside == ()


@pytest.mark.parametrize("spike", [0.3, 1.5])
def test_spikes_that_only_a_model_shows_give_the_model_that_gaps_would(rng, monkeypatch, spike):
    data = measured(rng, 4000)
    y, gaps = data.y.copy(), data.y.copy()
    y[[700, 2900], 0] += spike
    gaps[[700, 2900], 0] = np.nan
    expected = lpv.identify(data.with_signals(y=gaps))

    monkeypatch.setattr(faults, "wild_outputs", lambda records: [])
    result = lpv.identify(data.with_signals(y=y), robust=True)
    assert [f.samples.tolist() for f in result.set_aside] == [[700, 2900]]
    assert result.model.nx == expected.model.nx
    ours, theirs = (r.model.simulate(data.u, data.p)[50:] for r in (result, expected))
    assert_allclose(ours, theirs, atol=NOISE / 20)


def test_frequent_dropouts_to_zero_are_set_aside(rng):
    data = measured(rng)
    y = (data.y + 2) * (rng.uniform(size=(1000, 2)) > 0.08)
    assert_right_gains(lpv.identify(data.with_signals(y=y), 2).model)


def test_a_clipped_and_a_stuck_sensor_are_set_aside(rng, tmp_path):
    data = measured(rng)
    y = np.c_[np.clip(data.y[:, 0], -0.8, 0.4), data.y[:, 1]]
    y[450:600, 1] = y[449, 1]
    result = lpv.identify(faulty := data.with_signals(y=y))
    assert_right_gains(result.model, 0.05)
    assert said(result, "y1 is clipped at -0.8 and 0.4") and said(result, "sample 449 to 599")
    lpv.plots.report(validation := lpv.validate(result.model, faulty), tmp_path / "report.html")
    assert validation.verdict == "fair" and "is stuck" in (tmp_path / "report.html").read_text()


def test_a_coarse_sensor_at_a_steady_state_is_not_stuck(rng):
    u = np.sign(steps(rng, 1500, 80, 1))[:, 0]
    y = np.round(lfilter([0, 0.2], [1, -0.9], u) + 0.005 * rng.normal(size=1500), 1)
    assert lpv.identify(lpv.Data(u=u, y=y), 1).set_aside == ()


def test_rounding_errors_of_uneven_size_are_not_called_a_pattern(rng):
    u = np.sign(steps(rng, 3000, 25, 1))[:, 0]
    y = np.round(
        lfilter([0, 1.0], [1, -0.5], u) + 0.035 * rng.normal(size=3000) + 0.025 * (u + 1), 1
    )
    result = lpv.identify(lpv.Data(u=u, y=y), 1)
    assert not result.explains and result.warnings == ()


def test_a_steady_reading_that_the_model_misses_is_not_stuck(rng):
    u = np.r_[steps(rng, 600, channels=1)[:, 0], np.zeros(200)]
    model = lpv.LPVSS(A=[[0.9]], B=[[0.2]], C=[[1.0]], noise_covariance=[[1e-6]])
    y = model.simulate(u)[:, 0] + 1e-3 * rng.normal(size=800) + 0.05 * (np.arange(800) > 620)
    y = np.where(np.arange(800) // 10 == 75, y[749], y)
    assert lpv.validate(model, lpv.Data(u=u, y=y)).set_aside == ()


def test_dead_time_is_named_and_fitted(rng):
    true = TRUE.replace(input_delay=(25, 7))
    data, fresh = (measured(rng, 1500, true)[200:] for _ in range(2))
    plain = lpv.identify(data, 2, effort="quick")
    assert plain.model.input_delay == (0, 0) and said(plain, "delay=(25, 7)")
    assert said(lpv.validate(plain.model, fresh), "u1 by about 25 samples")
    for delay in ("auto", (25, 7)):
        result = lpv.identify(data, delay=delay)
        assert (result.model.nx, result.model.input_delay, result.warnings) == (2, (25, 7), ())
        assert_right_gains(result.model)
        y = result.model.simulate(data.u, data.p, x0=result.x0[0])
        assert np.std(y - data.y) < 1.1 * NOISE
        assert lpv.validate(result.model, fresh).verdict == "good"
    assert lpv.identify(measured(rng), 2, delay="auto").model.input_delay == (0, 0)


def test_a_step_test_shows_its_dead_time(rng):
    u = 1.0 * (np.arange(400) >= 5)
    y = lfilter(np.r_[np.zeros(31), 0.1], [1, -0.95], u) + 0.02 * rng.normal(size=400)
    model = lpv.identify(lpv.Data(u=u, y=y), delay="auto").model
    assert model.nx == 1 and model.input_delay in ((29,), (30,), (31,))
    assert_allclose(lpv.frequency_response(model, (), 0.0).item(), 2, atol=0.05)


def test_past_p_needs_no_shifted_copies(rng):
    true = TRUE.replace(p_lags=[3])
    data = measured(rng, true=true, p=rng.uniform(-1, 1, (1000, 1)))
    model = lpv.identify(data, 2, p_lags=[0, 3]).model
    assert (model.np, model.p_lags, model.p_range.shape) == (1, (0, 3), (2, 1))
    u, p = oracles.signals(rng, true, 300)
    assert lpv.score(true.simulate(u, p), model.simulate(u, p)).fit.min() > 97


def loop(rng, integral_gain, lag, excitation):
    load = lfilter([1], [1, -0.95], 0.05 * rng.normal(size=1000))
    u, y, x, integral = np.zeros(1000), np.zeros(1000), 0.0, 0.0
    for k, set_point in enumerate(excitation * steps(rng, 1000, 10)[:, 0]):
        y[k] = x + load[k] + 0.01 * rng.normal()
        error = set_point - y[k - lag]
        integral += integral_gain * error
        u[k] = integral + 0.5 * error
        x = 0.9 * x + 0.2 * u[k]
    return lpv.Data(u=u + 0.002 * rng.normal(size=1000), y=y)


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("integral_gain", [0.0, 0.05])
def test_feedback_alone_is_warned_of(rng, integral_gain, lag):
    result = lpv.identify(data := loop(rng, integral_gain, lag, 0.0), 1, effort="quick")
    assert said(result, "u1 seems to be feedback")
    assert lpv.validate(result.model, data).verdict != "good"
    assert not said(lpv.identify(loop(rng, integral_gain, lag, 1.0), 2, effort="quick"), "feedback")


@pytest.mark.parametrize("varying", "BC")
def test_fixed_operating_points_widen_the_band(rng, varying):
    matrices = {"A": [[0.95]], "B": [[0.05]], "C": [[1.0]]}
    true = lpv.LPVSS(**matrices | {varying: np.multiply.outer([1, 0.6], matrices[varying])})
    levels = [np.full((400, 1), level) for level in (-1.0, 0.0, 1.0)]
    records = [measured(rng, true=true, u=3 * steps(rng, 400, 20, 1), p=p) for p in levels]
    result = lpv.identify(records, 1)
    assert said(result, "p1 is constant in each record")
    assert lpv.validate(result.model, records).verdict == "fair"
    u, p, found = 3 * steps(rng, 500, 20, 1), steps(rng, 500, 7, 1), result.uncertainty()
    low, _, high = found.output_band(u, p, level=0.999)
    y = true.simulate(u, p)
    assert np.mean((low - 0.01 <= y) & (y <= high + 0.01)) > 0.95
    low, _, high = found.output_band(u, 0 * p)
    assert (high - low).max() < 0.1


def test_a_noisy_sine_and_an_output_in_p_are_named(rng):
    u = np.c_[steps(rng, 1000)[:, 0], np.sin(0.2 * np.arange(1000))]
    data = measured(rng, u=u + [0, 0.03] * rng.normal(size=(1000, 2)))
    assert said(lpv.validate(TRUE, data), "u2 is a single sine")
    assert lpv.validate(TRUE, data).verdict == "fair"
    for p in (3 * data.y[:, 1] + 1, np.exp(np.roll(data.y[:, 1], 1))):
        assert said(lpv.validate(TRUE, data.with_signals(p=p)), "p1 follows the output y2")


def test_a_perfect_fit_through_p_is_returned_with_its_warning(rng):
    u = steps(rng, 1000, channels=1)[:, 0]
    y = lfilter([0, 0.2], [1, -0.9], u) + NOISE * rng.normal(size=1000)
    assert said(lpv.identify(lpv.Data(u=u, p=y, y=y), 1), "p1 follows the output y1")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": "long"}, "delay must be"),
        ({"delay": [1, 2, 3]}, "3 delays for 2 inputs"),
        ({"delay": 500}, "delay's 500 samples"),
        ({"x0": "zero"}, "x0 must be"),
        ({"x0": [1.0, 2.0, 3.0]}, "x0 has shape"),
        ({"x0": [1.0, np.nan]}, "NaN"),
        ({"x0": [1.0, 2.0], "delay": 2}, "With a delay"),
        ({"robust": "huber"}, "robust must be"),
    ],
)
def test_bad_options_are_named(rng, options, cause):
    with pytest.raises(lpv.DataError, match=cause):
        lpv.identify(measured(rng, 300), 2, **options)
