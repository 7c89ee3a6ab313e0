"""The Kalman filter and the controller as C."""

import ctypes
import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import places
import plants
import pytest
from compiling import STRICT, needs_gcc, tool
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.core.threads import enable_x64
from lpvjax.io.models.statements import statements

pytestmark = needs_gcc

REALS = {"double": np.float64, "float": np.float32}
MATHEMATICS = {"sqrt", "exp", "log", "tanh", "fabs", "memset", "memcpy"}


def library(folder, name):
    """Compiled, and shown to call nothing that allocates and to keep no variable of its own."""
    options = [*STRICT, "-O0", "-fno-stack-protector", "-fPIC"]
    tool(folder, "gcc", *options, "-c", f"{name}.c")
    symbols = [line.split()[-2:] for line in tool(folder, "nm", f"{name}.o").splitlines()]
    called = {symbol.removesuffix("f") for section, symbol in symbols if section == "U"}
    assert {section for section, _ in symbols} <= set("rtTU")
    tool(folder, "gcc", "-shared", f"{name}.o", "-lm", "-o", f"{name}.so")
    return ctypes.CDLL(str(folder / f"{name}.so")), called - {"_GLOBAL_OFFSET_TABLE_"}


def stepper(exported, folder, precision, results):
    """Its step as a function of three signals, which gives results of this type, and a number."""
    lpv.export.to_c(exported, folder, name="unit", precision=precision)
    code, called = library(folder, "unit")
    assert called <= MATHEMATICS
    state = ctypes.create_string_buffer(b"\x55" * 8192)
    code.unit_reset(state)

    def step(*signals):
        arrays = [np.array(signal, REALS[precision]) for signal in signals]
        pointers = [None if np.isnan(a).all() and a is arrays[2] else a.ctypes for a in arrays]
        found = np.zeros(1, results)
        returned = code.unit_step(state, *pointers, found.ctypes)
        return found[0], returned

    return step


def assert_filters_alike(tracker, signals, folder, precision, tolerance):
    def advance(state, sample):
        return tracker.step(state, *sample)

    expected = jax.jit(lambda: jax.lax.scan(advance, tracker.reset(), signals)[1])()._asdict()
    types = {"f": REALS[precision], "b": np.intc}
    fields = [(name, types[a.dtype.kind], a.shape[1:]) for name, a in expected.items()]
    step = stepper(tracker, folder, precision, np.dtype(fields, align=True))
    found = np.array([step(*sample)[0] for sample in zip(*signals, strict=True)])
    for name, values in expected.items():
        assert_allclose(found[name], 1.0 * values, rtol=0, atol=tolerance, err_msg=name)
    return found


def spoiled(record):
    """With a bad value in each signal, a wrong first reading, and a burst of wrong ones."""
    u, p, y = (np.array(signal) for signal in (record.u, record.p, record.y))
    u[[0, 40], 0] = np.nan, np.inf
    p[50] = -np.inf
    y[60, 0] = np.inf
    y[2, 0] = 1e6
    y[70:73, -1] = -1e4
    return u, p, y


@pytest.mark.parametrize("kind", ["late and filtered", "learned and filtered"])
def test_the_filter_is_the_same(kind, tmp_path):
    tracker, record = plants.tracker_and_record(kind)
    found = assert_filters_alike(tracker, spoiled(record), tmp_path, "double", 1e-10)
    assert np.flatnonzero(found["had_bad_value"]).tolist() == [0, 40, 50, 60]
    assert np.flatnonzero(found["left_out"].any(axis=1)).tolist() == [2, 70, 71, 72]


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("float", 1e-4)])
def test_a_tracking_filter_is_the_same(precision, tolerance, tmp_path):
    record = plants.discharge(1, plants.cell(plants.BENT), noise=0.03)
    y = np.where(np.arange(len(record))[:, None] % 7 < 2, np.nan, record.y)
    signals = spoiled(record.with_signals(p=record.p - 0.3, y=y))
    assert_filters_alike(plants.cell_tracker(plants.BENT), signals, tmp_path, precision, tolerance)
    assert "'soc', tracked" in (tmp_path / "unit.h").read_text()


def test_a_filter_that_is_lost_begins_anew_in_the_same_way(tmp_path):
    record = plants.discharge(1, plants.cell())
    y = np.array(record.y)
    y[0] = 3.3
    y[200:240] = 0.0
    tracker = plants.cell_tracker(plants.RIGHT)
    found = assert_filters_alike(tracker, (record.u, record.p, y), tmp_path, "double", 1e-10)
    assert found["left_out"][1:10].all() and found["left_out"][200:240].all()
    assert abs(found["p"] - record.p)[20:].max() < 0.02


@pytest.mark.parametrize(
    ("name", "precision", "tolerance"),
    [("mixer", "double", 1e-10), ("heater", "float", 1e-3)],
)
def test_the_controller_is_the_same(name, precision, tolerance, tmp_path, rng):
    controller = plants.controller(name)
    model = controller.model
    step = stepper(controller, tmp_path, precision, (REALS[precision], (model.nu,)))
    reference = np.repeat(rng.uniform(0, 100, (10, model.ny)), 20, axis=0)
    reference[[0, 30, 31], 0] = np.nan, np.inf, np.nan
    p = rng.uniform(-1.04, 1.04, (200, 1))
    p[0] = 0.9

    def run(step, state):
        flags = []

        def with_faults(state, reference, p, y):
            y = np.where(p > 0.7, np.nan, y) if len(flags) != 90 else y + np.inf
            state, u, is_bad = step(state, reference, p if len(flags) != 60 else p + np.nan, y)
            flags.append(bool(is_bad))
            return state, u

        u = plants.closed_loop(model, with_faults, state, reference, p)[1]
        assert np.flatnonzero(flags).tolist() == [0, 30, 31, 60, 90]
        return u

    def in_python(*arguments):
        state, u = controller.step(*arguments)
        return state, u, state.had_bad_value

    in_c = run(lambda _, *signals: (None, *step(*signals)), None)
    assert np.isfinite(in_c).all()
    assert_allclose(in_c, run(in_python, controller.reset()), rtol=0, atol=tolerance)


def test_the_feedforward_is_the_same(tmp_path, rng):
    controller = plants.controller("room")
    step = stepper(controller, tmp_path, "double", (np.float64, (1,)))
    signals = [rng.normal(size=(40, count)) for count in (1, 1, 1, 2)]
    signals[3][[0, 20], [1, 0]] = np.nan
    state = controller.reset()
    for sample in zip(*signals, strict=True):
        state, u = controller.step(state, *sample)
        in_c, is_bad = step(*sample)
        assert_allclose(in_c, u, atol=1e-10)
        assert is_bad == state.had_bad_value
    assert "d[1]  'outside', measured" in (tmp_path / "unit.h").read_text()


def test_a_sure_guess_is_taken_in_the_same_way(tmp_path):
    tracker = plants.cell_tracker(plants.BENT)
    record = plants.discharge(1, plants.cell())
    lpv.export.to_c(tracker, tmp_path, name="unit")
    with (tmp_path / "unit.c").open("a") as file:
        file.write("""
double first_estimate(const double *u, const double *p, const double *y);
double first_estimate(const double *u, const double *p, const double *y)
{
    unit_state s;
    unit_estimate found;
    unit_reset(&s);
    s.guess_deviation[0] = 0.004;
    unit_step(&s, u, p, y, &found);
    return found.p[0];
}
""")
    code, _ = library(tmp_path, "unit")
    code.first_estimate.restype = ctypes.c_double
    sample = [np.array(signal[0]) for signal in (record.u, record.p - 0.05, record.y)]
    expected = tracker.step(tracker.reset(deviation=0.004), *sample)[1].p[0]
    assert_allclose(code.first_estimate(*(value.ctypes for value in sample)), expected)


def test_a_function_of_your_own_is_the_same(tmp_path, rng):
    def function(a, b):
        M = jnp.outer(a, b) + jnp.eye(3)[::-1]
        value = [
            jnp.einsum("ij,kj->ik", M, M.T).ravel(),
            jnp.where((a > 0) & ~(b >= 0.2) | (a == b), jnp.sin(a) ** 2, -(jnp.abs(b) ** 1.5)),
            jnp.arctan2(a, b) * jnp.sign(a) - jax.nn.sigmoid(b) / jnp.exp(-a),
            jnp.pad(a[np.array([2, 0])], (1, 0)) + (b < 0) - jnp.clip(a, -0.1, jnp.inf).prod(),
            M.reshape(9, order="F")[:3].at[1].set(a.max() - b.min()),
            jax.grad(lambda a: jnp.log1p(jnp.maximum(a, 0)).sum() * jnp.sqrt(a @ a))(a),
            jnp.where(a > 0, 1, -1) * jnp.round(3 * b) + a % b + jnp.floor_divide(a, 0.3),
            (5 * a).astype(int) // 2 + (5 * b).astype(int) % 3 + jax.lax.clamp(-0.2, a, 0.3),
            jnp.array([jnp.maximum(a[0], 0.0), jnp.minimum(0.0, a[0]), jnp.sign(a[0])]),
            jax.grad(lambda b: jnp.tanh(b).sum())(b) / 3,
        ]
        return (jnp.concatenate(value),)

    with enable_x64(False):
        body = statements(function, {"a": 3, "b": 3}, ["c"], "double")
    head = "void f(const real *a, const real *b, real *c)"
    text = f"#include <math.h>\ntypedef double real;\n{head};\n{head}\n{{\n{body}\n}}\n"
    (tmp_path / "own.c").write_text(text)
    code, _ = library(tmp_path, "own")
    c = np.zeros(36)
    for a, b in rng.normal(size=(20, 2, 3)):
        code.f(a.ctypes, b.ctypes, c.ctypes)
        assert_allclose(c, jax.jit(function)(a, b)[0], atol=1e-13, rtol=0)
    a[0] = np.nan
    code.f(a.ctypes, b.ctypes, c.ctypes)
    assert np.isnan(c[30:33]).all()


def test_what_c_cannot_take_is_refused_before_anything_is_written(tmp_path):
    tracker = plants.cell_tracker(plants.BENT)
    sorting = jax.tree_util.Partial(lambda p, u: jnp.sort(jnp.r_[p, u])[0])
    indexing = jax.tree_util.Partial(lambda p, u: jnp.arange(3.0)[u[0].astype(int)])
    for rule in (sorting, indexing):
        with pytest.raises(lpv.DataError, match="cannot be written as C"):
            lpv.export.to_c(dataclasses.replace(tracker, _rules=(rule,)), tmp_path)

    model = tracker.model.replace(output_offset=tracker.model.output_offset.at[0].add(1e6))
    example = tracker._example._replace(y=tracker._example.y + 1e6)
    controller = plants.controller("heater")
    law = dataclasses.replace(controller._law, model=plants.heater(output_offset=[[1e8], [0.0]]))
    for far_from_zero in (
        dataclasses.replace(tracker, model=model, _example=example),
        lpv.Controller(controller.certificate, law),
    ):
        with pytest.raises(lpv.DataError, match="Export it in double"):
            lpv.export.to_c(far_from_zero, tmp_path, precision="float")
    with pytest.raises(lpv.DataError, match="Use to_c"):
        lpv.export.to_fmu(controller, tmp_path / "loop.fmu")
    assert not list(tmp_path.iterdir())


def test_the_manuals_c_compiles(tmp_path):
    manual = (places.ROOT / "docs" / "control.md").read_text(encoding="utf-8")
    (tmp_path / "user.c").write_text(re.search(r"```c\n(.*?)```", manual, re.DOTALL)[1])
    lpv.export.to_c(plants.cell_tracker(plants.BENT), tmp_path, name="filter")
    lpv.export.to_c(plants.controller("heater"), tmp_path, name="loop")
    tool(tmp_path, "gcc", *STRICT, "-Wno-missing-prototypes", "-c", "user.c")
    assert {"filter_step", "loop_step"} <= set(tool(tmp_path, "nm", "user.o").split())
