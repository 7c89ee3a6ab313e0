"""A controller's weights and feedforward, its loop with each kind of plant, and its files."""

import json

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import places
import plants
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.control import lmi

SAMPLES = places.SAMPLES


def steps(rng, channels, samples=120):
    return np.repeat(rng.uniform(-1, 1, (6, channels)), samples // 6, axis=0)


def logged(model, u_size=1.0, y_size=1.0):
    """The same model in other units, as a fit of a record in which u has the size 3 gives it."""
    rng = np.random.default_rng(0)
    u = 3 * rng.normal(size=(400, model.nu))
    p = rng.uniform(-1, 1, (400, model.np))
    data = lpv.Data(u=u * u_size, p=p, y=model.simulate(u, p, e=rng.normal(size=400) / 99) * y_size)
    scaled = model.replace(B=model.B / u_size, C=model.C * y_size)
    with pytest.warns(lpv.LPVWarning, match="still improving"):
        return lpv.refine(scaled, data, max_steps=0, robust=False, offsets=False).model, data


def test_the_feedback_is_the_regulator_for_the_sizes_in_the_data():
    A = np.array([[0.9, 0.2], [-0.1, 0.8]])
    B = np.array([[0.0], [0.5]])
    C = np.array([[1.0, 0.3]])
    model, data = logged(lpv.LPVSS(A=A, B=B, C=C))
    R = np.array([[0.2 / data.u.var()]])
    P = scipy.linalg.solve_discrete_are(A, B, C.T @ C / data.y.var(), R)
    expected = np.linalg.eigvals(A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    frozen = lpv.export.to_statespace(lpv.design_controller(model, input_weight=0.2))
    closed = np.block(
        [[A + B @ frozen.D[:, 1:] @ C, B @ frozen.C], [frozen.B[:, 1:] @ C, frozen.A]]
    )
    assert abs(np.linalg.eigvals(closed)[:, None] - expected).min(axis=0).max() < 1e-3


def test_a_smaller_weight_gives_a_quicker_loop_in_any_units():
    plant = plants.heater(D=None, state_offset=None, output_offset=None)
    errors = []
    for weight, u_size, y_size in [(1000, 1, 1), (10, 1, 1), (0.1, 1, 1), (0.1, 1e4, 1e-3)]:
        model, _ = logged(plant, u_size, y_size)
        controller = lpv.design_controller(model, input_weight=weight)
        run = controller.simulate(model, np.zeros(300), 0.5, load=u_size)
        errors.append(float(abs(run.y - run.y[-1:]).sum()) / y_size)
        assert controller.certificate.peak_sensitivity < 2
    assert errors[0] > 1.2 * errors[1] > 1.2**2 * errors[2]
    assert errors[3] == pytest.approx(errors[2], rel=1e-3)


@pytest.mark.parametrize(
    "poles", [(1.0, 0.9), (0.999, 0.3), (1.02, 0.5), (0.98j + 0.1, 0.1 - 0.98j)]
)
def test_with_no_option_the_loop_is_robust_and_settles_as_it_says(poles):
    model = lpv.LPVIO(b=[[0, 0.1], [0, 0.02]], f=np.poly(poles)[1:].real, p_range=[[-1], [1]])
    controller = lpv.design_controller(model)
    samples = int(2 * controller.certificate.settling_time)
    y = controller.simulate(model, np.ones(samples), 1.0, load=0.1).y
    assert controller.certificate.peak_sensitivity < 2
    assert abs(y[-1, 0] - 1) < 0.02


def test_a_measured_disturbance_is_countered_as_it_arrives():
    """Here it acts just as the heater does, but later, so u is to wait for it."""
    alike = plants.room().replace(B=plants.room().B[..., np.array([1, 1, 2])])
    controller = lpv.design_controller(alike, disturbances=["outside", "sun"])
    d = np.repeat([[0.0, 0.0], [-5.0, 0.0]], [20, 40], axis=0)
    run = controller.simulate(alike, 0.0, 0.5, d)
    assert_allclose(np.c_[run.y, run.u], np.repeat([[0, 0], [0, 5]], [25, 35], axis=0), atol=0.1)
    assert (
        abs(run.y).max() < 0.01 * abs(alike.simulate(np.c_[d[:, :1], 0 * d], d[:, 1] + 0.5)).max()
    )

    told = plants.controller("room")
    assert (told.u_names, told.disturbances) == (("heater",), ("sun", "outside"))
    state, u = told.step(told.reset(u=3.0), 20, 0.5, 20, d={"outside": 5.0, "sun": 0.0})
    again, same = told.step(state, 20, 0.5, 20, d=[np.nan, np.inf])
    assert again.had_bad_value and not state.had_bad_value
    assert_allclose([u[0], same[0]], 3.0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"disturbances": ["wind"]}, r"'outside', 'heater', 'sun'\], and 'wind' is none"),
        ({"disturbances": [0]}, "takes names"),
        ({"disturbances": ["sun", "sun"]}, "twice"),
        ({"disturbances": ["sun", "heater", "outside"]}, "fewer disturbances"),
        ({"disturbances": "sun", "u_limits": (0, [1, 2, 3])}, "one for each of"),
        ({"input_weight": 0}, "above 0"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(lpv.DataError, match=cause):
        lpv.design_controller(plants.room(), **options)


def test_a_run_is_that_of_a_loop_written_by_hand(rng):
    controller = plants.controller("mixer")
    plant = plants.mixer().replace(A=0.95 * plants.mixer().A)
    reference, p = steps(rng, 2), 0.9 * steps(rng, 1)
    y, u = plants.closed_loop(plant, controller.step, controller.reset(np.zeros(3)), reference, p)
    run = jax.jit(controller.simulate)(plant, reference, p)
    assert_allclose(np.c_[run.y, run.u], np.c_[y, u], atol=1e-9)


def test_the_plant_may_be_of_any_kind(rng):
    model = lpv.LPVSS(A=[[[0.2]], [[0.1]]], B=[[1.0]], C=[[1.0]], p_range=[[-1], [1]], dt=0.5)
    controller = lpv.design_controller(model)
    reference, p = steps(rng, 1), steps(rng, 1)
    expected = controller.simulate(model, reference, p, load=0.3).y

    def lag(x, u, p):
        pole = 0.2 + 0.1 * p
        return jnp.log(pole) / 0.5 * (x - u / (1 - pole)), x

    for plant in (lpv.GreyBox(lag, nx=1, continuous=True), model.to_max(nb=9)):
        assert_allclose(controller.simulate(plant, reference, p, load=0.3).y, expected, atol=1e-4)

    own = lpv.SelfScheduled(model, lambda x, u: jnp.tanh(x))
    run = controller.simulate(own, reference)
    assert_allclose(controller.simulate(model, reference, np.tanh(run.y)).u, run.u, atol=1e-12)
    frozen = controller.simulate(model.frozen(0.4), reference, 0.4)
    assert_allclose(frozen.y, controller.simulate(model, reference, 0.4).y, atol=1e-12)

    def error(gain):
        plant = model.replace(B=gain * model.B)
        return jnp.sum((controller.simulate(plant, reference, p).y - reference) ** 2)

    assert_allclose(jax.grad(error)(1.0), (error(1.0001) - error(0.9999)) / 2e-4, rtol=1e-5)


def test_a_wrong_plant_or_signal_is_named():
    controller = plants.controller("room")
    room, ones = plants.room(), np.ones(20)
    for plant, signals, cause in [
        (room, (ones, 0.0), "d is missing"),
        (room, (1.0, 0.0, [0, 0]), "nothing sets the length"),
        (room, (ones, np.zeros(19), 0.0), "unequal lengths"),
        (room, (ones, 0.0, np.zeros((20, 3))), "d has 3 channels"),
        (room.replace(dt=1.0), (ones, 0.0, 0.0), "dt = 60"),
        (room.replace(u_names=["sun", "heater", "outside"]), (ones, 0.0, 0.0), "same order"),
        ("room.json", (ones, 0.0, 0.0), "not a str"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            controller.simulate(plant, *signals)


def test_the_frozen_controller_gives_the_same_inputs(rng):
    import control

    controller = lpv.design_controller(
        plants.room().replace(output_offset=[[3], [1]]), disturbances="outside"
    )
    frozen = lpv.export.to_statespace(controller, 0.3, offset_input=True)
    assert frozen.input_labels == ["y1_reference", "y1", "outside", "one"]
    assert (frozen.output_labels, frozen.dt) == (["heater", "sun"], 60)
    signals = np.r_[np.tile([3.3, 3.3, 0.0], (1, 1)), rng.normal(size=(30, 3))]
    state, inputs = controller.reset(np.zeros(2)), []
    for reference, y, d in signals:
        state, u = controller.step(state, reference, 0.3, y, d)
        inputs.append(u)
    response = control.forced_response(frozen, U=np.c_[signals, np.ones(31)].T)
    assert_allclose(response.outputs.T, inputs, atol=1e-9)


def test_a_solver_that_breaks_down_refuses_no_time_that_is_longer_than_the_fastest(monkeypatch):
    solved = lmi._solve_inequalities

    def fragile(regulation, *others):
        if 50 < -4 * 1.02 / np.log(regulation.rate) < 70:
            raise lmi._Breakdown
        return solved(regulation, *others)

    monkeypatch.setattr(lmi, "_solve_inequalities", fragile)
    plant = lpv.LPVSS(A=np.diag([0.9, 0.5]), B=[[0.0], [1.0]], C=[[1.0, 1.0]])
    with pytest.raises(lpv.FitError, match=r"fastest that can is (38|39|40)\b"):
        lpv.design_controller(plant, settling_time=10)
    assert lpv.design_controller(plant, settling_time=60).certificate.settling_time == 60


@pytest.mark.parametrize("kind", ["late and filtered", "input-output", "learned late", "bare"])
def test_a_model_stays_in_its_steady_state(kind, rng):
    model = kinds.KINDS[kind](rng)
    u, p = rng.uniform(-1, 1, model.nu), rng.uniform(-1, 1, model.np)
    held = np.tile(u, (400, 1)), np.tile(p, (400, 1))
    x = model.steady_state(u, p)
    assert_allclose(x, model.states(*held)[-1], atol=1e-9)
    assert_allclose(model.states(*held, x0="rest"), np.tile(x, (400, 1)), atol=1e-9)
    u, p, y, _ = kinds.signals(rng, model)
    expected = model.predict(u, p, y, x0=model.steady_state(u[0], p[0]))
    assert_allclose(jax.jit(lambda u: model.predict(u, p, y, x0="rest"))(u), expected, atol=1e-12)
    stepped = jax.lax.scan(
        lambda state, now: model.step(state, *now), model.reset("rest"), (u, p, y)
    )
    assert_allclose(stepped[1], expected, atol=1e-12)
    assert_allclose(model.step(model.reset("rest"), u[0], p[0])[1], expected[0], atol=1e-12)


def test_a_steady_state_is_found_in_any_units_and_is_differentiable():
    def tank(x, u, p):
        return 1e-7 * (u - jnp.sqrt(1e4 * x)), x

    model = lpv.GreyBox(tank, nx=1, continuous=True, dt=0.1, x0=[1e-4], between="linear")
    assert_allclose(model.steady_state(3.0), [9e-4])
    assert_allclose(model.simulate([3.0, 5.0], x0="rest")[0], [9e-4])
    assert_allclose(jax.grad(lambda u: model.steady_state(u)[0])(3.0), 6e-4, rtol=1e-6)
    unstable = lpv.LPVSS(A=[[1.5, 1e8], [0, 0.5]], B=[[0], [1e-8]], C=[[1, 0]])
    assert_allclose(unstable.steady_state(1), [-4, 2e-8])


def test_an_integrator_rests_only_without_an_input():
    model = lpv.LPVSS(A=[[0.75, 0.25], [0.25, 0.75]], B=[[1], [0]], C=[[1, 0]])
    assert not model.steady_state(0).any()
    with pytest.raises(lpv.DataError, match="no steady state"):
        model.simulate([1, 1], x0="rest")
    assert np.isnan(jax.jit(model.steady_state)(1.0)).all()
    with pytest.raises(lpv.DataError, match='or "rest"'):
        model.simulate([1, 1], x0="steady")


def test_a_filter_that_is_sure_of_its_guess_keeps_to_it():
    tracker = plants.cell_tracker(plants.BENT)
    record = plants.discharge(1, plants.cell((2.93, 0.35, 0.76)))
    rough, sure = (tracker.run(record, deviation=each).p - record.p for each in (None, 0.0))
    assert abs(sure[:10]).max() < 0.1 * abs(rough[:10]).min()
    assert_allclose(tracker.run(record, deviation={"soc": 1e6}).p - record.p, rough, atol=1e-9)

    tracker, record = plants.tracker_and_record("late and filtered")
    x0 = tracker.run(record).x[0, :3] + 0.05
    for parallel in (False, True):
        found = tracker.run(record, x0=x0, deviation=[0, 0, 1e-9], parallel=parallel)
        assert_allclose(found.x[0, :3], x0)
    for options in (
        {"deviation": 1.0},
        {"x0": x0, "deviation": -1},
        {"x0": x0, "deviation": [1, 2]},
    ):
        with pytest.raises(lpv.DataError, match="deviation is"):
            tracker.reset(**options)


@pytest.mark.parametrize("name", ["mixer", "room"])
def test_a_controller_comes_back_from_its_file(name, tmp_path, rng):
    controller = plants.controller(name)
    lpv.save(controller, tmp_path / "loop.json")
    json.loads((tmp_path / "loop.json").read_text(), parse_constant=pytest.fail)
    loaded = lpv.load(tmp_path / "loop.json")
    model = controller.model
    signals = steps(rng, model.ny), 0.9 * steps(rng, 1), steps(rng, len(controller.disturbances))
    assert np.array_equal(
        loaded.simulate(model, *signals).u, controller.simulate(model, *signals).u
    )
    assert str(loaded.certificate) == str(controller.certificate)
    assert np.array_equal(loaded.certificate.P, controller.certificate.P)


def test_a_filter_comes_back_with_its_rules_and_without_its_samples(tmp_path):
    tracker = plants.cell_tracker(plants.BENT)
    training = plants.discharge(0, plants.cell(plants.BENT))
    path = tmp_path / "filter.json"
    lpv.save(tracker, path)
    text = path.read_text()
    assert not any(repr(value) in text for value in np.c_[training.u, training.y].ravel().tolist())
    loaded = lpv.load(path, track={"soc": plants.charge})
    record = plants.discharge(1, plants.cell(plants.BENT))
    assert all(map(np.array_equal, loaded.run(record), tracker.run(record)))
    for folder, each in (("a", tracker), ("b", loaded)):
        lpv.export.to_c(each, tmp_path / folder, precision="float")
    assert (tmp_path / "a/plant.c").read_text() == (tmp_path / "b/plant.c").read_text()
    with pytest.raises(lpv.DataError, match=r"pass track=\{'soc'"):
        lpv.load(path)
    with pytest.raises(lpv.DataError, match="not that which the filter was saved with"):
        lpv.load(path, track={"soc": lambda p, u: p[0] + u[0] / 410})


def test_a_damaged_file_is_refused_and_one_laid_out_anew_is_not(tmp_path):
    path = tmp_path / "loop.json"
    text = (SAMPLES / "controller_v1.json").read_text()
    document = json.loads(text)
    path.write_text(json.dumps(document, indent=1, sort_keys=True))
    assert lpv.load(path).disturbances == ("sun", "outside")
    document["law"]["K"]["values"][0] *= 1.001
    for content, cause in [
        (json.dumps(document), "damaged, or was changed"),
        (json.dumps({key: document[key] for key in ("format", "version")}), "damaged"),
        (text[:-99], "damaged"),
        (json.dumps(document | {"version": 99}), "Upgrade"),
    ]:
        path.write_text(content)
        with pytest.raises(lpv.DataError, match=cause):
            lpv.load(path)


def test_the_files_of_version_1_open():
    controller = lpv.load(SAMPLES / "controller_v1.json")
    run = controller.simulate(plants.room(), np.ones(5), 0.5, [1.0, -2.0])
    assert_allclose(run.u[-1], [3.032353965])
    tracker = lpv.load(SAMPLES / "filter_v1.json", track={"soc": plants.charge})
    found = tracker.run(plants.discharge(1, plants.cell(plants.BENT)))
    assert_allclose([found.p[-1, 0], found.p_deviation[-1, 0]], [0.2072649811, 0.01476041487])


def test_the_loop_is_drawn_as_it_runs():
    import matplotlib.figure

    controller = plants.controller("untimed")
    figure = lpv.plots.loop(controller, figure=matplotlib.figure.Figure())
    tracking, _, loaded, sensitivity = figure.axes[4:8]
    assert tracking.get_title() == "y2, after a step of its reference"
    assert tracking.lines[0].get_ydata()[-1] == pytest.approx(1, abs=0.03)
    response = loaded.lines[0].get_ydata()
    assert abs(response[-1]) < 0.03 * abs(response).max()
    peak = 10 ** (max(line.get_ydata().max() for line in sensitivity.lines) / 20)
    assert 1 < peak < 1.01 * controller.certificate.peak_sensitivity


def test_the_report_shows_an_inverse_response_and_its_zero(tmp_path, rng):
    import matplotlib.figure

    model = lpv.LPVIO(b=[0, -0.19, 0.69], f=[-0.5], input_delay=2)
    u = rng.normal(size=200)
    data = lpv.Data(u=u, y=model.simulate(u, e=rng.normal(size=200) / 99))
    lpv.plots.report(lpv.validate(model, data), tmp_path / "report.html")
    assert "goes the wrong way by 19 % of its final" in (tmp_path / "report.html").read_text()
    (axes,) = lpv.plots.steps(model, figure=matplotlib.figure.Figure()).axes
    drawn = axes.lines[0].get_ydata()
    assert_allclose(drawn, model.simulate(np.ones(len(drawn)))[:, 0], atol=1e-12)
    nearer = model.replace(b=[0, -0.5, 1.0])
    rings = lpv.plots.poles(nearer, figure=matplotlib.figure.Figure()).axes[0].collections[1]
    assert abs(rings.get_offsets() - [2, 0]).sum(axis=1).min() < 1e-9
