"""The exports that run the model somewhere else: C and CasADi."""

import re
import shutil
import subprocess
import sys

import casadi
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import oracles
import places
import pytest
from compiling import STRICT, needs_gcc, tool
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv

# It reads whether to feed y back and whether an x0 follows, and then rows of u, p and y.
DRIVER = """
#include <stdio.h>
#include <string.h>
#include "plant.h"

int main(void)
{
    plant_state s;
    REAL mode[2], row[PLANT_NU + PLANT_NP + PLANT_NY], *y = row + PLANT_NU + PLANT_NP;
    memset(&s, 0x55, sizeof s);
    plant_reset(&s);
    if (!fread(mode, sizeof mode, 1, stdin)) return 1;
    if (mode[1] > 0 && !fread(s.x, sizeof s.x, 1, stdin)) return 1;
    while (fread(row, sizeof row, 1, stdin)) {
        plant_step(&s, PLANT_NU ? row : 0, PLANT_NP ? row + PLANT_NU : 0, mode[0] > 0 ? y : 0, y);
        fwrite(y, sizeof *y, PLANT_NY, stdout);
    }
    return 0;
}
"""


def compiled(model, folder, precision):
    lpv.export.to_c(model, folder, precision=precision)
    (folder / "main.c").write_text(DRIVER.replace("REAL", precision))
    tool(folder, "gcc", *STRICT, "main.c", "plant.c", "-lm", "-o", "run")
    dtype = {"double": np.float64, "float": np.float32}[precision]

    def run(u, p, y, *, x0=(), free=False):
        numbers = np.r_[not free, len(x0), x0, np.c_[u, p, y].ravel()].astype(dtype)
        output = subprocess.check_output([folder / "run"], input=numbers.tobytes())
        return np.frombuffer(output, dtype).reshape(y.shape)

    return run


@needs_gcc
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("float", 1e-5)])
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_c_predicts_and_simulates_the_same(rng, tmp_path, kind, precision, tolerance):
    model = kinds.KINDS[kind](rng)
    run, (u, p, y, x0) = compiled(model, tmp_path, precision), kinds.signals(rng, model)
    assert_allclose(run(u, p, y, x0=x0), model.predict(u, p, y, x0=x0), rtol=0, atol=tolerance)
    blind = np.full_like(y, np.nan)
    assert_allclose(run(u, p, y, free=True), model.predict(u, p, blind), rtol=0, atol=tolerance)


@needs_gcc
def test_c_follows_a_plain_loop(rng, tmp_path):
    model = kinds.KINDS["affine"](rng)
    u, p, y, x0 = kinds.signals(rng, model, 2000)
    y_hat = compiled(model, tmp_path, "double")(u, p, y, x0=x0)
    assert_allclose(y_hat, oracles.loop(model, u, p, y=y, x0=x0), rtol=0, atol=1e-12)


@needs_gcc
@pytest.mark.skipif(not shutil.which("nm"), reason="nm is absent")
def test_c_needs_no_library_and_keeps_nothing_of_its_own(rng, tmp_path):
    for name, kind, calls in [("one", "late basis", []), ("two", "learned from y", ["tanh"])]:
        lpv.export.to_c(kinds.KINDS[kind](rng), tmp_path, name=name)
        tool(tmp_path, "gcc", *STRICT, "-ffreestanding", "-fno-stack-protector", "-c", f"{name}.c")
        symbols = [line.split()[-2:] for line in tool(tmp_path, "nm", f"{name}.o").splitlines()]
        seen = sorted(symbol for section, symbol in symbols if section not in "rt")
        assert seen == sorted([f"{name}_reset", f"{name}_step", *calls])
    both = '#include "one.h"\n#include "two.h"\none_state a;\ntwo_state b;\n'
    (tmp_path / "both.c").write_text(both)
    tool(tmp_path, "gcc", *STRICT, "-c", "both.c")


@needs_gcc
@given(name=st.text(st.sampled_from("*/?\\\n\r\"'#{}%\0\u202e\ud800é a"), max_size=12))
@example(name="*/ int broken; /*")
@example(name="a ??/\n#error b \\")
@example(name="/*/*/ {{ name }}")
def test_a_name_changes_nothing_but_a_comment(tmp_path_factory, name):
    def code(name):
        folder, names = tmp_path_factory.mktemp("c"), {f"{s}_names": [name] for s in "upy"}
        lpv.export.to_c(lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1]], C=[[1]], **names), folder)
        return tool(folder, "gcc", *STRICT, "-E", "-P", "plant.c")

    assert code(name) == code("plain")


@needs_gcc
def test_the_manuals_c_compiles(tmp_path):
    manual = (places.ROOT / "docs" / "export.md").read_text(encoding="utf-8")
    (tmp_path / "user.c").write_text(re.search(r"```c\n(.*?)```", manual, re.DOTALL)[1])
    lpv.export.to_c(lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1]], C=[[1]]), tmp_path)
    tool(tmp_path, "gcc", *STRICT, "-Wno-missing-prototypes", "-c", "user.c")
    assert "plant_step" in tool(tmp_path, "nm", "user.o")


def test_the_header_names_the_signals(rng, tmp_path):
    labels = {"u_names": ["T °C", "m/s"], "p_range": [[0, 1], [2, 3]], "input_delay": (0, 4)}
    lpv.export.to_c(oracles.system(rng).replace(dt=0.25, **labels), tmp_path / "new" / "folder")
    header = (tmp_path / "new" / "folder" / "plant.h").read_text(encoding="utf-8")
    assert "u[0]  'T °C'\n" in header and "u[1]  'm/s', with a dead time of 4" in header
    assert "p[1]  'p2', fitted from 1 to 3" in header and "sample time is 0.25" in header


def test_only_an_earlier_export_is_replaced(rng, tmp_path):
    model = oracles.system(rng)
    lpv.export.to_c(model, tmp_path)
    lpv.export.to_c(model, tmp_path, precision="float")
    assert "typedef float real" in (tmp_path / "plant.c").read_text()
    (tmp_path / "main.c").write_text("int main;")
    with pytest.raises(lpv.DataError, match="no earlier export"):
        lpv.export.to_c(model, tmp_path, name="main")
    assert (tmp_path / "main.c").read_text() == "int main;" and not (tmp_path / "main.h").exists()
    with pytest.raises(lpv.DataError, match="Cannot make the folder"):
        lpv.export.to_c(model, tmp_path / "main.c")


def test_what_c_cannot_take_is_refused_before_anything_is_written(rng, tmp_path):
    model = oracles.system(rng)
    narrow = model.replace(basis=lpv.Polynomial(1, scale=[1, 1e-50]))
    for bad, options, cause in [
        *((model, {"name": name}, "C identifier") for name in ("2nd", "../a", "a\n", "é", "", 3)),
        (model, {"name": "Math"}, "C library"),
        (model, {"precision": "half"}, "'double', 'float'"),
        (model.replace(B=1e40 * model.B), {"precision": "float"}, "float cannot hold"),
        (narrow, {"precision": "float"}, "float cannot hold"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            lpv.export.to_c(bad, tmp_path / "new", **options)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("export", [lpv.export.to_casadi, lambda m: lpv.export.to_c(m, "unused")])
def test_your_own_function_is_refused_with_a_way_out(rng, export, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = oracles.system(rng)
    own = model.replace(basis=jnp.sin, p_lags=1, p_names=["a"])
    with pytest.raises(lpv.DataError, match="basis is your own function") as refusal:
        export(own)
    export(eval(re.search(r"model\.replace\(.*?\)", str(refusal.value))[0], {"model": own}))
    with pytest.raises(lpv.DataError, match=r"schedule is your own function.*model\.lpvss"):
        export(lpv.SelfScheduled(model, lambda x, u: x))
    with pytest.raises(lpv.DataError, match="ho_kalman"):
        export(model.to_max(nb=1))
    with pytest.raises(lpv.DataError, match="inside jit"):
        jax.jit(export)(model)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_casadi_simulates_the_same(rng, kind):
    model = kinds.KINDS[kind](rng)
    u, p, y, x0 = kinds.signals(rng, model)
    step = lpv.export.to_casadi(model)
    assert (step.name_in(), step.name_out()) == (["x", "u", "p"], ["x_next", "y"])
    start = np.r_[x0, np.tile(p[0], len(model.reset().p_past))]
    _, outputs = step.mapaccum(len(y))(start, u.T, p.T)
    expected = model.predict(u, p, np.full_like(y, np.nan), x0=x0)
    assert_allclose(outputs.full().T, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", ["polynomial", "learned from x"])
def test_casadi_differentiates_as_jax_does(rng, kind):
    model = kinds.KINDS[kind](rng)
    (u, *_), (p, *_), _, x0 = kinds.signals(rng, model)
    symbols = [casadi.MX.sym("v", len(value)) for value in (x0, u, p)]
    slope = casadi.jacobian(lpv.export.to_casadi(model)(*symbols)[0], casadi.vertcat(*symbols))
    expected = jax.jacfwd(lambda x, u, p: model.step(model.reset(x), u, p)[0].x, (0, 1, 2))
    found = casadi.Function("slope", symbols, [slope])(x0, u, p).full()
    assert_allclose(found, np.hstack(jax.jit(expected)(x0, u, p)), atol=1e-12)


def test_without_casadi(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(lpv.LPVError, match=r"lpvjax\[casadi\]"):
        lpv.export.to_casadi(oracles.system(rng))


@needs_gcc
@pytest.mark.parametrize("scheduled", [False, True])
def test_slow_poles_get_states_that_suit_float(rng, tmp_path, scheduled):
    f = np.poly([0.994, 0.985, 0.97, 0.96])
    b = np.array([[0, f.sum()], [0, f.sum() / 2]])[: 1 + scheduled]
    model = lpv.LPVIO(b=b, f=f[1:], p_range=[[-1], [1]] if scheduled else None)
    u, p = np.repeat(rng.uniform(-1, 1, (2, 20, 1)), 100, axis=1)
    p = p[:, : model.np]
    with pytest.warns(lpv.LPVWarning, match="takes no x0"):
        run = compiled(model, tmp_path, "float")
    exact = oracles.loop(model.lpvss, u, p)
    assert_allclose(run(u, p, exact, free=True), exact, atol=1e-3 * abs(exact).max())
    assert "not those of the model's x0" in (tmp_path / "plant.h").read_text()


def test_a_model_that_float_cannot_hold_is_refused(tmp_path):
    offsets = {"output_offset": [[-1e9], [1e6]], "p_range": [[1000], [1000.0001]]}
    cancelling = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]], **offsets)
    with pytest.raises(lpv.DataError, match="Export it in double"):
        lpv.export.to_c(cancelling, tmp_path, precision="float")
    assert not list(tmp_path.iterdir())
