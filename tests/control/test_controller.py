import re
import sys

import jax
import numpy as np
import plants
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.control.cells import at, closed_loops, vertex_pairs
from lpvjax.control.lmi import Regulation, scheduled_gain
from lpvjax.data.coverage import Coverage
from lpvjax.models.stateful import Provenance, Reliability


def run(controller, plant, reference, p, **options):
    return plants.closed_loop(plant, controller.step, controller.reset(), reference, p, **options)


def holds(values, samples):
    return np.repeat(np.reshape(values, (len(values), -1)), samples, axis=0)


@pytest.mark.parametrize("name", ["heater", "mixer", "untimed"])
@given(seed=st.integers(0, 10**6))
def test_the_lyapunov_function_falls_at_the_rate_wherever_p_jumps(name, seed):
    controller, rng = plants.controller(name), np.random.default_rng(seed)
    model, certificate = controller.model, controller.certificate
    free = lpv.Controller(certificate, controller._law.without_limits())
    p = np.clip(rng.normal(size=(12, 1)), -1, 1)

    def loop_states():
        plant = model.reset(rng.normal(size=model.nx))
        state, _ = free.step(free.reset(), np.zeros(model.ny), p[0], rng.normal(size=model.ny))
        plant, _ = model.step(plant, state.u, p[0])
        plant = plant._replace(x=np.r_[plant.x[: model.nx], state.x[model.nx :]])
        for now in p[1:]:
            yield np.r_[plant.x, (plant.x - state.x)[: model.nx], -state.disturbance]
            y = model.step(plant, state.u, now)[1]
            state, u = free.step(state, np.ones(model.ny), now, y)
            plant, _ = model.step(plant, u, now)

    s = np.array([*loop_states()]) - np.array([*loop_states()])
    lengths = np.sqrt(np.einsum("ti,ij,tj->t", s, certificate.P, s))
    assert (lengths[1:] <= certificate.rate * lengths[:-1]).all()
    assert np.linalg.eigvalsh(certificate.P[: model.nx, : model.nx]).min() > 0


def test_it_settles_in_time_and_leaves_no_error_on_another_plant():
    controller = plants.controller("heater")
    assert controller.certificate.rate == pytest.approx(np.exp(-4 / 30))
    reference, p = holds([22, 25, 21, 24], 120), holds([-1, 1, -1, 1], 120)
    errors = abs(run(controller, plants.heater(), reference, p)[0] - reference).reshape(4, 120)
    assert (errors[:, 30:].max(axis=1) < 0.02 * errors.max(axis=1)).all()
    true = plants.heater(B=1.25 * plants.heater().B, output_offset=[[19.0], [0.0]], input_delay=1)
    assert_allclose(run(controller, true, reference, p)[0][119::120], reference[::120], atol=1e-3)


def test_an_input_at_its_limit_winds_nothing_up():
    controller, p = plants.controller("heater"), np.zeros((400, 1))
    reference = np.r_[np.full((300, 1), 1000.0), np.full((100, 1), 25.0)]
    y, u = run(controller, plants.heater(), reference, p)
    assert (u[50:300] == 50).all() and u.max() == 50 and u[300] < 50
    assert abs(y[330:] - 25).max() < 0.02 * (y[299] - 25)


def test_spare_inputs_take_over_from_one_at_its_limit():
    reference = np.tile([30.0, 5.0], (80, 1))
    y, u = run(plants.controller("mixer"), plants.mixer(), reference, np.full((80, 1), 0.95))
    assert_allclose(y[-1], reference[-1], atol=1e-3)
    assert u[-1, 2] == pytest.approx(0.1, abs=1e-4) and u[:, 2].max() <= 0.1


def test_a_start_has_no_bump_and_a_missing_output_is_skipped():
    controller = plants.controller("heater")
    state = controller.reset(u=3.0)
    for y in (26.0, np.nan, None, 26.0):
        state, u = controller.step(state, {"y1": 26.0}, 0.5, y)
        assert_allclose(u, 3.0, atol=1e-9)
    inside, outside = (controller.step(state, 20, p, 21)[1] for p in (1, 7))
    assert inside == outside


def test_a_step_works_under_jit_vmap_and_grad():
    controller = plants.controller("heater")

    def first_input(controller, reference):
        return controller.step(controller.reset(), reference, 0.0, 21.0)[1][0]

    both = jax.vmap(jax.value_and_grad(first_input, argnums=1), in_axes=(None, 0))
    (low, high), slopes = jax.jit(both)(controller, np.array([21.0, 22.0]))
    assert_allclose(slopes, high - low)


def test_an_unstable_plant_is_held_in_any_units():
    A = np.array([[[1.0, 0.1], [0.02, 0.9]], [[0.0, 0.0], [0.01, 0.02]]])
    x = np.array([1e-4, 1e3])
    B, C = np.array([[0.0], [1e-5]]) * x[:, None], np.array([[1e6, 0.0]]) / x
    plant = plants.heater(A=A * x[:, None] / x, B=B, C=C, D=None, state_offset=None)
    controller = lpv.design_controller(plant, settling_time=40, u_limits=(None, None))
    reference, p = holds([25, 30], 100), holds([1, -1], 100)
    assert_allclose(run(controller, plant, reference, p)[0][99::100], reference[::100], atol=1e-3)


@pytest.mark.filterwarnings("ignore:The loop amplifies")
def test_an_input_output_model_is_held_back_by_neither_its_slow_poles_nor_its_noise_model():
    f = np.poly([0.994, 0.985, 0.97, 0.96])
    b = f.sum() * np.array([[0, 1], [0, 0.5]])
    model = lpv.LPVIO(b=b, f=f[1:], d=[-0.9999], p_range=[[-1], [1]])
    controller = lpv.design_controller(model, settling_time=300)
    y, _ = run(controller, model.lpvss, np.ones((450, 1)), np.ones((450, 1)))
    assert y[-1, 0] == pytest.approx(1, abs=0.02)


def test_the_products_of_vertices_are_not_forgotten():
    """The gains −2 and −0.2 put the pole at 0 at both ends, and at −2.025 between them."""
    model = lpv.LPVSS(A=[[1.0]], B=[[[2.75]], [[2.25]]], C=[[1.0]])
    A, B, K = np.asarray(model.A), np.asarray(model.B), np.array([[[-1.1]], [[0.9]]])
    pairs = vertex_pairs(model, np.array([[-1.0], [1.0]]))
    assert abs(closed_loops(A, B, K, pairs)).max() > 2.025
    gain = scheduled_gain(Regulation(A, B, np.zeros((2, 1, 2)), 0.7), pairs, np.array([1.0, 0.0]))
    mu = np.c_[np.ones(201), np.linspace(-1, 1, 201)]
    assert abs(at(A, mu) + at(B, mu) @ at(gain.K, mu)).max() <= gain.rate < 0.7
    assert scheduled_gain(Regulation(A, B, np.zeros((2, 1, 2)), 0.3), pairs, np.eye(2)[0]) is None


@pytest.mark.filterwarnings("ignore:The loop amplifies")
def test_an_impossible_request_names_the_fastest_that_is_possible():
    """No input reaches the mode at 0.9, which takes 4 / −ln 0.9 = 38 samples."""
    plant = plants.heater(A=np.diag([0.9, 0.5]), B=[[0.0], [1.0]], C=[[1.0, 1.0]], dt=0.1)
    with pytest.raises(lpv.FitError, match="fastest that can") as refusal:
        lpv.design_controller(plant, settling_time=1)
    fastest = float(re.search(r"can is (\S+) s\.", str(refusal.value))[1])
    assert 3.79 < fastest < 4.05
    assert lpv.design_controller(plant, settling_time=fastest).certificate.settling_time == fastest
    with pytest.raises(lpv.FitError, match=r"No settling time.*out of reach"):
        lpv.design_controller(plant.replace(A=np.diag([1.1, 0.5])), settling_time=1000)


def test_dead_time_counts_in_the_settling_time():
    assert plants.controller("mixer").certificate.rate == pytest.approx(np.exp(-4 / 18))
    late = lpv.LPVSS(A=[[0]], B=[[1]], C=[[1]], input_delay=2)  # y can follow after 3 samples
    with pytest.raises(lpv.FitError, match=r"can is 3(\.\d+)? samples"):
        lpv.design_controller(late, settling_time=2)


def test_a_gain_that_changes_its_sign_is_refused_where_it_does():
    model = lpv.LPVSS(A=[[0.5]], B=[[[0.3]], [[1.0]]], C=[[1.0]])
    with pytest.raises(lpv.FitError, match=r"zero or singular near p1 = -0\.(3|299)"):
        lpv.design_controller(model, settling_time=20, low=-1, high=1)


def test_each_rival_is_tried_as_the_plant():
    model = plants.heater()
    turned = model.replace(C=-model.C, D=-model.D)
    # Its frozen poles are 0, but it diverges when p jumps.
    switching = model.replace(A=[[[0, 0.7], [0.7, 0]], [[0, 0.7], [-0.7, 0]]], B=0 * model.B)
    rivals = model.replace(B=1.1 * model.B), turned, switching
    with pytest.warns(lpv.LPVWarning, match="unstable with 2 of the 3"):
        coverage = Coverage.of([lpv.Data(u=np.arange(9.0), p=np.linspace(-1, 1, 9), y=np.ones(9))])
        known = Provenance.of("both", Reliability(coverage, None, rivals, False))
        certificate = lpv.design_controller(
            model._with_provenance(known), settling_time=30
        ).certificate
    assert certificate.stable_with_rivals == (True, False, False)
    text = " ".join(str(certificate).split())
    assert "1 of 3 rivals" in text and "does not cover inputs at their limits" in text


@pytest.mark.filterwarnings("ignore:The controller is unstable")
def test_the_peak_sensitivity_is_that_of_a_sine_in_the_loop():
    model = lpv.LPVSS(A=[[1.2]], B=[[1.0]], C=[[1.0]])
    with pytest.warns(lpv.LPVWarning, match="amplifies"):
        controller = lpv.design_controller(model, settling_time=3)

    def disturbed(state, reference, p, y):
        seen.append(y + (len(seen) == 1))
        return controller.step(state, reference, p, seen[-1])

    seen = []
    plants.closed_loop(model, disturbed, controller.reset(), np.zeros((64, 1)), np.zeros((64, 0)))
    peak = abs(np.fft.rfft(np.ravel(seen), 4096)).max()
    assert controller.certificate.peak_sensitivity == pytest.approx(peak, rel=1e-3)


def test_bad_input_is_named(monkeypatch):
    model = plants.heater()
    wide = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1], [2]])
    for bad, options, cause in [
        (model.to_max(nb=1), {}, "ho_kalman"),
        (lpv.GreyBox(lambda x, u, p: (x, x), nx=1), {}, r"model\.frozen"),
        (lpv.SelfScheduled(model, lambda x, u: u), {}, r"model\.lpvss"),
        (model.replace(basis=jax.numpy.sin), {}, "your own basis"),
        (wide, {}, "takes as many inputs"),
        (model.replace(input_delay=70), {}, "72 states"),
        (model.replace(p_range=None), {}, "low and high"),
        (model, {"settling_time": -1}, "above 0"),
        (model, {"settling_time": 1e9}, "longer sample time"),
        (model, {"u_limits": 3}, "a pair"),
        (model, {"u_limits": (1, 0)}, "must be below"),
        (model, {"u_limits": (0, [1, 2])}, "one for each"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            lpv.design_controller(bad, **{"settling_time": 30} | options)
    controller = plants.controller("heater")
    with pytest.raises(lpv.DataError, match="reference is missing"):
        controller.step(controller.reset(), None, 0, 0)
    with pytest.raises(lpv.DataError, match="same object's reset"):
        controller.step(plants.controller("mixer").reset(), 0, 0, 0)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(lpv.LPVError, match=r"lpvjax\[certify\]"):
        lpv.design_controller(model, settling_time=30)
