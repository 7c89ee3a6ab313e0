"""What goes wrong after a fit: in a filter, a loop, an update or a log."""

import json
import pathlib
import subprocess
import warnings

import jax
import numpy as np
import oracles
import pandas as pd
import plants
import pytest
from compiling import needs_gcc
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import _lpvjax_launcher
import lpvjax as lpv

NOISE = 0.01
TRUE = lpv.LPVSS(
    A=[[[0.8, 0.1], [0.0, 0.6]], 0.1 * np.eye(2)],
    B=[[0.2, 0.1, 0.1], [-0.1, 0.3, 0.1]],
    C=np.eye(2),
    dt=0.1,
)
LEVELS = np.array([50.0, -3.0, 3000.0])
UNITS = np.array([1.0, 0.01, 100.0])


def steps(rng, samples=1000, channels=3):
    return np.repeat(rng.uniform(-1, 1, (samples // 5, channels)), 5, axis=0)


def measured(seed, moves=(1, 1, 1), gains=(1, 1, 1)):
    """Three inputs in other units and about other levels, and two outputs."""
    rng = np.random.default_rng(seed)
    u = steps(rng) * moves
    p = np.sin(np.arange(1000) / 40 + seed)[:, None]
    y = oracles.loop(TRUE, u * gains, p) + NOISE * rng.normal(size=(1000, 2))
    return lpv.Data(u=LEVELS + UNITS * u, p=p, y=y, dt=0.1)


def spoiled(record, where, value):
    y = np.array(record.y)
    y[where] = value
    return record.with_signals(y=y)


def gains(model):
    return np.asarray(lpv.frequency_response(model, [0.0], 0.0)).real.reshape(2, 3)


@pytest.fixture(scope="module")
def fit():
    return lpv.identify(measured(0), 2)


@pytest.fixture(scope="module")
def tracker(fit):
    with pytest.warns(lpv.LPVWarning, match="y2 has outliers"):
        return lpv.kalman(fit, spoiled(measured(0), (517, 1), -9999))


@pytest.fixture(scope="module")
def controller(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("loop") / "model.json"
    lpv.save(fit, path)
    return lpv.design_controller(lpv.load(path), settling_time=3, u_limits=(-1e4, 1e4))


def test_spare_inputs_stay_where_they_work(controller):
    asked = controller.step(controller.reset(), [0, 0], 0.0, [0, 0])[1]
    assert_allclose((asked - LEVELS) / UNITS, 0, atol=0.1)
    elsewhere = LEVELS + UNITS * [0.5, 0.2, -0.8]
    state = controller.reset(elsewhere)
    for _ in range(20):
        state, asked = controller.step(state, [0.3, 0.1], 0.0, [0.3, 0.1])
    assert_allclose(asked, elsewhere, rtol=1e-9)


def test_a_loaded_model_is_tested_against_its_rivals(controller):
    assert controller.certificate.stable_with_rivals == (True,) * 3
    assert controller.certificate.is_stable_alone


@pytest.mark.filterwarnings("ignore:The loop amplifies")
def test_a_controller_that_is_unstable_by_itself_is_named():
    """A pole at 1.5 beyond a zero at 1.2 can be held by no stable controller."""
    plant = lpv.LPVSS(A=np.diag([1.5, 0.2]), B=[[1.0], [1.0]], C=[[0.3, 1.0]])
    with pytest.warns(lpv.LPVWarning, match="unstable by itself"):
        certificate = lpv.design_controller(plant, settling_time=30).certificate
    assert not certificate.is_stable_alone and "by itself" in " ".join(str(certificate).split())


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
@pytest.mark.parametrize("signal", range(3))
@pytest.mark.parametrize("sample", [0, 40])
def test_a_loop_outlives_a_bad_value(signal, value, sample):
    controller = plants.controller("mixer")
    flags = []

    def step(state, *signals):
        signals = [np.array(each) for each in signals]
        if len(flags) == sample:
            signals[signal][0] = value
        state, u = controller.step(state, *signals)
        flags.append(bool(state.had_bad_value))
        return state, u

    reference = np.tile([3.0, 1.0], (120, 1))
    y, u = plants.closed_loop(
        plants.mixer(), step, controller.reset(), reference, np.zeros((120, 1))
    )
    assert (abs(u) <= 9).all()
    assert_allclose(y[-1], reference[-1], atol=1e-3)
    is_only_missing = signal == 2 and np.isnan(value)
    assert np.flatnonzero(flags).tolist() == [sample] * (not is_only_missing)


def test_an_outlier_in_the_calibration_is_set_aside(tracker):
    assert_allclose(np.median(tracker.run(measured(1)).y_deviation, axis=0), NOISE, rtol=0.15)


@pytest.mark.parametrize("parallel", [False, True])
def test_wrong_readings_are_left_out_and_a_lasting_change_is_followed(tracker, parallel):
    clean = measured(1)
    record = spoiled(spoiled(clean, (0, 0), 1e4), (slice(300, 308), 1), 65.535)
    record = record.with_signals(y=record.y + np.outer(np.arange(1000) >= 600, [0.5, 0]))
    with pytest.warns(lpv.LPVWarning, match="left out"):
        found = tracker.run(record, parallel=parallel)
    assert np.argwhere(found.left_out[:600]).tolist() == [
        [0, 0],
        *([t, 1] for t in range(300, 308)),
    ]
    assert abs(found.y_hat - clean.y)[20:600].max() < 6 * NOISE
    assert found.left_out[600, 0] and not found.left_out[620:, 0].any()
    assert (abs(record.y - found.y_hat) < 4 * found.y_deviation)[900:].all()


def test_a_filter_outlives_bad_values_under_jit(tracker):
    record = measured(1)
    u, p, y = (np.array(signal) for signal in (record.u, record.p, record.y))
    u[102, 1], p[200], y[300, 0] = np.nan, np.inf, -np.inf

    def advance(state, sample):
        return tracker.step(state, *sample)

    found = jax.lax.scan(advance, tracker.reset(), (u, p, y))[1]
    assert np.flatnonzero(found.had_bad_value).tolist() == [102, 200, 300]
    assert abs(found.y_hat - record.y)[20:].max() < 6 * NOISE


@pytest.mark.filterwarnings("ignore:Of the readings")
@pytest.mark.parametrize(
    ("where", "value"), [(0, 0.0), (0, 3.1), (150, 65.535), (slice(150, 210), 0.0)]
)
def test_a_tracked_signal_outlives_wrong_readings(where, value):
    record = plants.discharge(1, plants.cell())
    found = plants.cell_tracker(plants.RIGHT).run(spoiled(record, where, value))
    assert abs(found.p - record.p)[30:].max() < 0.01


@pytest.mark.parametrize("fault", ["voltage", "current", "capacity"])
def test_the_deviation_allows_for_a_biased_sensor_and_a_faded_capacity(fault):
    record = plants.discharge(1, plants.cell())
    if fault == "capacity":
        p = 0.98 + (record.p - 0.98) / 0.85
        record = record.with_signals(p=p, y=plants.cell().simulate(record.u, p.clip(0)))[:300]
    else:
        bias = {"voltage": {"y": record.y + 0.02}, "current": {"u": record.u + 0.05}}[fault]
        record = record.with_signals(**bias)
    found = plants.cell_tracker(plants.RIGHT).run(record)
    errors = abs(found.p - record.p)[50:]
    assert errors.max() > 0.005 and (errors < 3 * found.p_deviation[50:]).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_deviation_allows_for_noise_that_the_outputs_hardly_show(seed):
    rng = np.random.default_rng(seed)
    model = lpv.LPVSS(A=[[0.9, 0.05], [0.0, 0.7]], B=[[0.0], [1.0]], C=[[1.0, 0.0]])
    u = rng.normal(size=2048)
    hidden = lfilter([0, 1], [1, -0.7], u + 0.1 * rng.normal(size=2048))
    shown = lfilter([0, 1], [1, -0.9], 0.05 * hidden + 0.05 * rng.normal(size=2048))
    record = lpv.Data(u=u, y=shown + 0.1 * rng.normal(size=2048))
    found = lpv.kalman(model, record).run(record)
    assert np.std((found.x[:, 1] - hidden) / np.sqrt(found.covariance[:, 1, 1])) < 1.5


def test_a_long_dead_time_is_no_part_of_the_covariance(rng):
    model = lpv.LPVSS(A=[[0.8]], B=[[0.2, 0.1]], C=[[1.0]], input_delay=(400, 3))
    u = steps(rng, 1500, 2)
    x = model.states(u)
    record = lpv.Data(u=u, y=x[:, :1] + NOISE * rng.normal(size=(1500, 1)))[500:]
    found = lpv.kalman(model, record).run(record)
    assert found.covariance.shape == (1000, 1, 1) and not found.left_out.any()
    assert_allclose(found.x[450:], x[950:], atol=NOISE)
    assert np.std((found.x[:400, 0] - x[500:900, 0]) / np.sqrt(found.covariance[:400, 0, 0])) < 1.5


@pytest.mark.parametrize("where", [(0, 0), (3, 1), (slice(10, 16), 0)])
def test_outliers_in_the_first_samples_move_no_run(fit, where):
    clean = measured(1)
    record = spoiled(clean, where, -9999)
    with pytest.warns(lpv.LPVWarning, match="set aside for the initial state"):
        centre = fit.forecast(record).centre
    assert abs(centre - clean.y)[2:].max() < 6 * NOISE
    traced = jax.jit(fit.model.initial_state)(record)
    assert_allclose(fit.model.simulate(clean.u, clean.p, x0=traced), centre, atol=1e-9)


def test_update_keeps_what_the_new_log_does_not_excite(fit):
    with pytest.warns(lpv.LPVWarning, match="seems to have changed"):
        new = lpv.update(fit.model, measured(2, moves=(1, 1, 0.003), gains=(1.2, 1, 0))).model
    assert_allclose(gains(new) * UNITS, gains(TRUE) * [1.2, 1, 1], atol=0.03)


@pytest.mark.filterwarnings("ignore::lpvjax.LPVWarning")
def test_refine_goes_on_as_the_model_was_fitted(tmp_path):
    def saturated(seed):
        record = measured(seed)
        return record.with_signals(y=np.tanh(2 * record.y))

    model = lpv.identify(saturated(0), 2, effort="quick").model
    lpv.save(model, tmp_path / "model.json")
    again = lpv.refine(lpv.load(tmp_path / "model.json"), saturated(0)).model
    assert again._provenance[::3] == model._provenance[::3] and model._provenance.loss == "both"
    assert lpv.stability(again).status == "certified"
    fits = [lpv.validate(each, saturated(1)).simulation.fit for each in (model, again)]
    assert_allclose(*fits, atol=1.5)


def test_the_band_widens_where_the_input_never_went(fit):
    record = measured(1, moves=(4, 1, 1))
    inside = ((record.u - LEVELS) / UNITS).clip(-1, 1)
    saturated = oracles.loop(TRUE, inside, record.p)
    with pytest.warns(lpv.LPVWarning, match="u1 spans .* far outside"):
        low, _, high = fit.forecast(record.with_signals(y=np.full((1000, 2), np.nan)))
    assert np.mean((low <= saturated) & (saturated <= high)) > 0.9


@pytest.mark.filterwarnings("ignore:The scheduling signal")
def test_a_mix_of_p_that_was_never_visited_is_named(rng, tmp_path):
    true = lpv.LPVSS(A=[[[0.7]], [[0.1]], [[0.1]]], B=[[0.3]], C=[[1.0]])
    time = np.linspace(0, 1, 1000)
    u, p = steps(rng, channels=1), np.c_[time, time + 0.03 * np.sin(40 * time)]
    y = true.simulate(u, p, e=NOISE * rng.normal(size=1000))
    model = lpv.refine(true, lpv.Data(u=u, p=p, y=y)).model
    model.simulate(u, p[::-1])
    with pytest.warns(lpv.LPVWarning, match="never fitted near p1 = 0.9 and p2 = 0.1 together"):
        model.simulate(u, np.tile([0.9, 0.1], (1000, 1)))
    lpv.export.to_c(model, tmp_path)
    assert (tmp_path / "plant.h").read_text().count("not all of p's box") == 1


def test_a_model_file_holds_no_samples(fit, tmp_path):
    lpv.save(fit, tmp_path / "model.json")
    numbers = []
    json.loads(
        (tmp_path / "model.json").read_text(), parse_float=lambda t: numbers.append(float(t))
    )
    record = measured(0)
    assert np.isin(record.p[1:], numbers).sum() <= 2 and not np.isin(record.y, numbers).any()
    cells = lpv.load(tmp_path / "model.json")._provenance.coverage()
    assert (np.diff(cells.p[:, 0]) > 0).all()


@pytest.mark.filterwarnings("ignore:.*the time has")
@pytest.mark.parametrize("kept", ["most", "every third later", "with jitter"])
def test_rows_go_where_their_stamps_say(rng, kept):
    u = np.repeat(rng.uniform(-1, 1, (75, 2)), 40, axis=0)
    y = lfilter([0, 0.1], [1, -0.9], u, axis=0) + 0.005 * rng.normal(size=u.shape)
    rows = np.arange(3000)
    time = 0.1 * (rows + 0.1 * rng.uniform(-1, 1, 3000) * (kept == "with jitter"))
    is_kept = (rows < 1800) | (rows % 3 == 0) if "later" in kept else rng.random(3000) > 0.2
    log = pd.DataFrame(np.c_[time, u, y], columns=["t", "a", "b", "v", "w"])[is_kept]
    record = lpv.read(log, u=["a", "b"], y=["v", "w"], time="t")
    with pytest.warns(lpv.LPVWarning, match="moved to a grid"):
        model = lpv.identify(record, 2, effort="quick").model
        centre = model.forecast(record).centre
    assert_allclose(np.linalg.eigvals(model.A[0]), 0.9, atol=0.005)
    assert np.std(centre - record.y) < 0.03


def test_stamps_that_only_jitter_move_no_row(rng):
    y = lfilter([1], [1, -0.9], rng.normal(size=200))
    record = lpv.Data(y=y, time=np.arange(200) + rng.uniform(-0.4, 0.4, 200), dt=1)
    (run,) = lpv.validate(lpv.LPVSS(A=[[0.9]], C=[[1]], K=[[0.9]]), record).runs
    assert_allclose(run.record.y[:, 0], y)


def in_a_loop(rng, law, samples):
    x, u, rows = np.zeros(2), np.ones(2), []
    for _ in range(samples):
        y = x + 0.02 * rng.normal(size=2)
        u = np.array([rng.normal(), law(y[1], u[1])])
        rows.append([*u, *y])
        x = 0.8 * x + 0.2 * u + 0.1 * rng.normal(size=2)
    return lpv.Data(u=np.array(rows)[:, :2], y=np.array(rows)[:, 2:])


@pytest.mark.parametrize(
    ("law", "samples"),
    [
        (lambda y, _: -np.sign(y), 1000),
        (lambda y, last: -np.sign(y) if abs(y) > 0.4 else last, 400),
        (lambda y, _: -np.sign(y) * (abs(y) > 0.1), 600),
        (lambda y, _: -1.5 * y, 100),
    ],
)
def test_on_off_feedback_and_that_in_a_short_log_are_named(rng, law, samples):
    (sentence,) = lpv.data.excitation.feedback([in_a_loop(rng, law, samples)])
    assert "u2 seems to be feedback" in sentence


@pytest.mark.parametrize("direct", [0.0, 0.3, 3.0])
@pytest.mark.parametrize("samples", [60, 150, 1000])
def test_an_open_loop_is_not_taken_for_one(direct, samples):
    for rng in map(np.random.default_rng, range(20)):
        noise = rng.normal(size=samples)
        square = np.sign(np.sin(np.arange(samples) / 3.1))
        for u in (noise, np.sign(noise), np.sign(noise).repeat(3)[:samples], square):
            y = lfilter([0, 0.2], [1, -0.8], u) + direct * u + 0.02 * rng.normal(size=samples)
            assert not list(lpv.data.excitation.feedback([lpv.Data(u=u, y=y)]))


def test_feedthrough_with_an_overshoot_is_not_taken_for_a_relay():
    for rng in map(np.random.default_rng, range(20)):
        u = np.resize([1.0, -1.0], 40).repeat(rng.integers(8, 60, 40))
        y = u - lfilter([0, 0.3], [1, -0.7, 0.4], u) + 0.03 * rng.normal(size=len(u))
        assert not list(lpv.data.excitation.feedback([lpv.Data(u=u, y=y)]))


def test_a_standstill_is_no_fault_of_the_sensor(rng):
    throttle = np.repeat(rng.uniform(0.5, 1, 10) * (np.arange(10) % 2), 100)
    speed = np.zeros(1000)
    for t in range(999):
        speed[t + 1] = max(0.95 * speed[t] + 0.1 * throttle[t] - 0.01, 0)
    speed *= 1 + 0.005 * rng.normal(size=1000)
    with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
        assert lpv.identify(lpv.Data(u=throttle, y=speed), 1).set_aside == ()


def test_a_limit_that_the_plant_keeps_to_is_no_clipping(rng):
    """A charger cuts its current at 4.2 V, where the cell's resistance is more than the model's."""
    asked = steps(rng, channels=1)[:, 0]
    current = np.minimum(asked, 0.8)
    volts = 3.6 + 0.5 * current + np.maximum(current - 0.7, 0) * 2
    volts = np.where(asked > 0.8, 4.2, np.minimum(volts + 0.002 * rng.normal(size=1000), 4.1999))
    model = lpv.LPVSS(A=[[0.0]], B=[[0.0]], C=[[1.0]], D=[[0.5]], output_offset=[3.6])
    faults = lpv.validate(model, lpv.Data(u=current, y=volts)).set_aside
    assert not [fault for fault in faults if fault.cause != "outlier"]


def test_a_code_for_no_value_is_missing(tmp_path):
    asammdf = pytest.importorskip("asammdf")
    raw = np.array([0, 1, 65535, 2], "u2")
    scale = {"a": 0.1, "b": -40.0}
    conversions = {
        "heat": {"val_0": 65535, "text_0": "fault", "default_addr": scale},
        "range": {"lower_0": 65000, "upper_0": 65535, "text_0": "fault", "default_addr": scale},
        "gear": {"val_0": 0, "text_0": "Park", "val_1": 65535, "text_1": "Gear_SNA"},
    }
    with asammdf.MDF(version="4.10") as log:
        time = np.arange(4.0)
        log.append(
            [asammdf.Signal(raw, time, name=n, conversion=c) for n, c in conversions.items()]
        )
        log.save(tmp_path / "log.mf4")
    scaled = [-40, -39.9, np.nan, -39.8]
    found = lpv.read(tmp_path / "log.mf4", y=list(conversions)).y
    assert_allclose(found.T, [scaled, scaled, [0, 1, np.nan, 2]])


@pytest.mark.parametrize("turn", [0.0, 0.3])
def test_a_mode_that_is_too_slow_for_float_is_refused(tmp_path, turn):
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    model = lpv.LPVSS(A=(1 - 1e-7) * rotation, B=1e-7 * np.eye(2), C=np.eye(2))
    with pytest.raises(lpv.DataError, match="Export it in double"):
        lpv.export.to_c(model, tmp_path, precision="float")


@needs_gcc
def test_a_slow_mode_that_float_takes_ends_where_it_should(tmp_path):
    lpv.export.to_c(lpv.LPVSS(A=[[1 - 1e-4]], B=[[1e-4]], C=[[1]]), tmp_path, precision="float")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "plant.c"\nint main(void) { plant_state s; float u = 1, y;'
        "plant_reset(&s); for (int k = 0; k < 300000; k++) plant_step(&s, &u, 0, 0, &y);"
        'printf("%g", y); }'
    )
    subprocess.run(["gcc", "main.c"], cwd=tmp_path, check=True)
    assert float(subprocess.check_output(tmp_path / "a.out")) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("has_earlier", [False, True])
def test_a_failed_export_writes_neither_file(tmp_path, monkeypatch, has_earlier):
    if has_earlier:
        lpv.export.to_c(TRUE, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    replace = pathlib.Path.replace

    def failing(draft, target):
        if target.suffix == ".c":
            raise OSError("No space left on device")
        return replace(draft, target)

    monkeypatch.setattr(pathlib.Path, "replace", failing)
    with pytest.raises(lpv.DataError, match="No space"):
        lpv.export.to_c(plants.heater(), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("fitter", [lpv.identify, lambda *a, **k: lpv.refine(TRUE, *a, **k)])
def test_a_filter_that_is_too_long_is_refused_at_once(fitter):
    with pytest.raises(lpv.DataError, match="over the limit of 128"):
        fitter(measured(0), error_lags=100_000)


def test_the_report_names_no_folder(tmp_path, same_cache):
    folder = tmp_path / "secret rig"
    folder.mkdir()
    record = measured(1)
    time = 0.1 * np.arange(1000) + 100 * (np.arange(1000) >= 500)  # a pause, which is reported
    table = np.c_[time, (record.u - LEVELS) / UNITS, record.p, record.y]
    np.savetxt(folder / "log.csv", table, delimiter=",", header="t,u1,u2,u3,p1,y1,y2", comments="")
    lpv.save(TRUE, folder / "model.json")
    files = [str(folder / name) for name in ("model.json", "log.csv")]
    report = folder / "report.html"
    options = ["--time", "t", f"--report={report}", "--no-cache", "--quiet"]
    assert _lpvjax_launcher.main(["validate", *files, *options]) == 0
    assert "log.csv" in report.read_text() and "secret" not in report.read_text()
