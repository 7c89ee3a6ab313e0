"""The Kalman filter and the controller as C."""

import ctypes
import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plants
import pytest
from compiling import STRICT, needs_gcc, tool
from numpy.testing import assert_allclose

import lpvjax as lpv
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
    """Its step as a function of three signals, which gives so many numbers."""
    lpv.export.to_c(exported, folder, name="unit", precision=precision)
    code, called = library(folder, "unit")
    assert called <= MATHEMATICS
    state = ctypes.create_string_buffer(b"\x55" * 8192)
    code.unit_reset(state)

    def step(*signals):
        arrays = [np.array(signal, REALS[precision]) for signal in (*signals, np.zeros(results))]
        pointers = [None if np.isnan(a).all() and a is arrays[2] else a.ctypes for a in arrays]
        code.unit_step(state, *pointers)
        return arrays[-1]

    return step


def assert_filters_alike(tracker, record, folder, precision, tolerance):
    expected = np.hstack([np.reshape(part, (len(record), -1)) for part in tracker.run(record)])
    step = stepper(tracker, folder, precision, expected.shape[1])
    found = [step(*sample) for sample in zip(record.u, record.p, record.y, strict=True)]
    assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("kind", ["late and filtered", "learned and filtered"])
def test_the_filter_is_the_same(kind, tmp_path):
    assert_filters_alike(*plants.tracker_and_record(kind), tmp_path, "double", 1e-10)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("float", 1e-4)])
def test_a_tracking_filter_is_the_same(precision, tolerance, tmp_path):
    record = plants.discharge(1, plants.cell(plants.BENT), noise=0.03)
    y = np.where(np.arange(len(record))[:, None] % 7 < 2, np.nan, record.y)
    record = record.with_signals(p=record.p - 0.3, y=y)
    assert_filters_alike(plants.cell_tracker(plants.BENT), record, tmp_path, precision, tolerance)
    assert "'soc', tracked" in (tmp_path / "unit.h").read_text()


@pytest.mark.parametrize(
    ("name", "precision", "tolerance"),
    [("mixer", "double", 1e-10), ("heater", "float", 1e-3)],
)
def test_the_controller_is_the_same(name, precision, tolerance, tmp_path, rng):
    controller = plants.controller(name)
    model = controller.model
    step = stepper(controller, tmp_path, precision, model.nu)
    reference = np.repeat(rng.uniform(0, 100, (10, model.ny)), 20, axis=0)
    p = rng.uniform(-1.04, 1.04, (200, 1))

    def run(step, state):
        def with_gaps(state, reference, p, y):
            return step(state, reference, p, np.where(p > 0.7, np.nan, y))

        return plants.closed_loop(model, with_gaps, state, reference, p)[1]

    in_c = run(lambda _, *signals: (None, step(*signals)), None)
    assert_allclose(in_c, run(controller.step, controller.reset()), rtol=0, atol=tolerance)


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
        ]
        return (jnp.concatenate(value),)

    body = statements(function, {"a": 3, "b": 3}, ["c"], "double")
    head = "void f(const real *a, const real *b, real *c)"
    text = f"#include <math.h>\ntypedef double real;\n{head};\n{head}\n{{\n{body}\n}}\n"
    (tmp_path / "own.c").write_text(text)
    code, _ = library(tmp_path, "own")
    for a, b in rng.normal(size=(20, 2, 3)):
        c = np.zeros(24)
        code.f(a.ctypes, b.ctypes, c.ctypes)
        assert_allclose(c, jax.jit(function)(a, b)[0], atol=1e-13)


def test_what_c_cannot_take_is_refused_before_anything_is_written(tmp_path):
    tracker = plants.cell_tracker(plants.BENT)
    sorting = jax.tree_util.Partial(lambda p, u: jnp.sort(jnp.r_[p, u])[0])
    with pytest.raises(lpv.DataError, match="cannot be written as C"):
        lpv.export.to_c(dataclasses.replace(tracker, _rules=(sorting,)), tmp_path)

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
    manual = (Path(__file__).parents[1] / "docs" / "control.md").read_text(encoding="utf-8")
    (tmp_path / "user.c").write_text(re.search(r"```c\n(.*?)```", manual, re.DOTALL)[1])
    lpv.export.to_c(plants.cell_tracker(plants.BENT), tmp_path, name="filter")
    lpv.export.to_c(plants.controller("heater"), tmp_path, name="loop")
    tool(tmp_path, "gcc", *STRICT, "-Wno-missing-prototypes", "-c", "user.c")
    assert {"filter_step", "loop_step"} <= set(tool(tmp_path, "nm", "user.o").split())
