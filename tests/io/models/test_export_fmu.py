"""The FMU, as FMPy reads and runs it."""

import contextlib
import json
import subprocess
import zipfile
from pathlib import Path

import fmpy
import kinds
import numpy as np
import oracles
import places
import pytest
from compiling import STRICT, needs_gcc, tool
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import _lpvjax_launcher
import lpvjax as lpv
from lpvjax.io.models import fmu

PYFMI = places.ROOT / "build" / "pyfmi" / "bin" / "python"
LAG = lpv.LPVSS(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[2]], p_range=[[0], [1]], dt=0.1)


def exported(model, path):
    lpv.export.to_fmu(model, path)
    assert validate_fmu(str(path)) == []
    return str(path)


def sources_only(model, path):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(lpv.LPVWarning, match="install gcc"):
        patch.setenv("PATH", "")
        patch.delenv("CC", raising=False)
        return exported(model, path)


@contextlib.contextmanager
def running(path, start=0.0):
    description = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, path + ".d"), description)
    unit.setupExperiment(startTime=start)
    yield unit, {v.name: v.valueReference for v in description.modelVariables}
    unit.freeInstance()


def simulated(path, model, u, p, **options):
    time = model.dt * np.arange(len(u))
    names = ["time", *model.u_names, *model.p_names]
    signals = np.rec.fromarrays([time, *u.T, *p.T], names=names)
    result = fmpy.simulate_fmu(path, input=signals, stop_time=time[-1], **options)
    return np.transpose([result[name] for name in model.y_names])


@needs_gcc
@pytest.mark.parametrize("kind", ["late basis", "learned from y", "input-output", "bare"])
def test_it_simulates_the_same(rng, tmp_path, kind):
    model = kinds.KINDS[kind](rng)
    u, p, _, x0 = kinds.signals(rng, model)
    expected = model.simulate(u, p, x0=x0)
    with running(exported(model, tmp_path / "2nd plant.fmu"), start=1e3) as (unit, places):
        inputs = [places[name] for name in model.u_names + model.p_names]
        outputs = [places[name] for name in model.y_names]
        unit.setReal([places[f"x0[{i + 1}]"] for i in range(len(x0))], x0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        for t in range(len(u)):
            unit.setReal(inputs, np.r_[u[t], p[t]])
            assert_allclose(unit.getReal(outputs), expected[t], atol=1e-12)
            unit.doStep(1e3 + t, 1.0)


@needs_gcc
def test_fmpy_runs_it_at_any_step(rng, tmp_path):
    path = exported(LAG, tmp_path / "lag.fmu")
    u, p = np.repeat(rng.uniform(size=(2, 10, 1)), 3, axis=1)
    still = {"start_values": {"x0[1]": 0.0}}
    assert_allclose(simulated(path, LAG, u, p, **still), oracles.loop(LAG, u, p), atol=1e-12)
    u, p = np.ones((2, 31, 1))
    y = oracles.loop(LAG, u, p)
    assert_allclose(simulated(path, LAG, u, p, output_interval=0.3, **still), y[::3], atol=1e-12)
    assert_allclose(simulated(path, LAG, u, p, output_interval=0.05, **still), y.repeat(2, 0)[:-1])


def measured_before_each_input(model, u, p):
    """From rest for the first inputs: y from each state, and the inputs of the sample before."""
    state = model.reset()
    for _ in range(500):
        state, _ = model.step(state, u[0], p[0])
    outputs = []
    for t in range(len(u)):
        outputs.append(model.step(state, u[max(t - 1, 0)], p[max(t - 1, 0)])[1])
        state, _ = model.step(state, u[t], p[t])
    return np.array(outputs)


@needs_gcc
@pytest.mark.parametrize("kind", ["late basis", "learned from y", "input-output"])
def test_it_starts_at_rest_and_answers_from_the_new_state(rng, tmp_path, kind):
    model = kinds.KINDS[kind](rng)
    u, p, _, _ = kinds.signals(rng, model)
    expected = measured_before_each_input(model, u, p)
    with running(exported(model, tmp_path / "plant.fmu")) as (unit, places):
        inputs = [places[name] for name in model.u_names + model.p_names]
        unit.enterInitializationMode()
        unit.setReal(inputs, np.r_[u[0], p[0]])
        unit.exitInitializationMode()
        for t in range(len(u)):
            assert_allclose(
                unit.getReal([places[y] for y in model.y_names]), expected[t], atol=1e-9
            )
            unit.setReal(inputs, np.r_[u[t], p[t]])
            saved = unit.serializeFMUstate(state := unit.getFMUstate())
            unit.freeFMUstate(state)
            unit.doStep(t, 2.5)
            unit.setFMUstate(state := unit.deSerializeFMUstate(saved))
            unit.freeFMUstate(state)
            unit.doStep(t, 1.0)


@needs_gcc
@pytest.mark.skipif(not PYFMI.exists(), reason="PyFMI is absent")
def test_pyfmi_runs_it_too(rng, tmp_path):
    model = oracles.system(rng, offsets=True).replace(dt=0.1)
    u, p = oracles.signals(rng, model, 20)
    job = {
        "path": exported(model, tmp_path / "plant.fmu"),
        "inputs": model.u_names + model.p_names,
        "outputs": model.y_names,
        "values": np.c_[u, p].tolist(),
        "dt": model.dt,
    }
    script = places.ROOT / "tests" / "pyfmi_run.py"
    y = subprocess.check_output([PYFMI, "-I", script], input=json.dumps(job), text=True)
    assert_allclose(json.loads(y), measured_before_each_input(model, u, p), atol=1e-9)


def test_each_output_declares_what_feeds_through_to_it(tmp_path):
    C = [np.eye(3), np.zeros((3, 3)), np.diag([0, 0, 1.0])]
    model = lpv.LPVSS(A=np.eye(3) / 2, B=np.ones((3, 2)), C=C, D=[[0, 0], [1, 1], [0, 0]])
    path = sources_only(model.replace(input_delay=(2, 0)), tmp_path / "plant.fmu")
    outputs = fmpy.read_model_description(path).outputs
    assert [[v.name for v in output.dependencies] for output in outputs] == [[], ["u2"], ["p2"]]


@needs_gcc
def test_a_clock_that_is_summed_slips_no_sample(tmp_path):
    delay = lpv.LPVSS(A=[[0.0]], B=[[1.0]], C=[[1.0]], dt=1e-3)
    time = 1.7e9
    with running(exported(delay, tmp_path / "delay.fmu"), start=time) as (unit, places):
        for k in range(5000):
            unit.setReal([places["u1"]], [k])
            unit.doStep(time, (time + 1e-3) - time)
            time += 1e-3
            assert unit.getReal([places["y1"]]) == [k]


@needs_gcc
def test_the_binary_is_for_the_compilers_target(tmp_path, monkeypatch):
    script = tmp_path / "clang"
    script.write_text(
        '#!/bin/sh\ncase "$*" in *-dumpmachine*) echo i686-pc-windows-msvc ;; *-fPIC*) exit 1 ;;\n'
        '*) exec gcc -fPIC "$@" ;; esac\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    lpv.export.to_fmu(LAG, tmp_path / "lag.fmu")
    assert "binaries/win32/lag.dll" in zipfile.ZipFile(tmp_path / "lag.fmu").namelist()
    monkeypatch.setattr(fmu.sys, "platform", "win32")
    monkeypatch.setattr(fmu.shutil, "which", lambda name: None)
    monkeypatch.setenv("CC", r"C:\tools\gcc.exe -O1")
    with pytest.raises(lpv.LPVError, match=r"C:\\+tools\\+gcc"):
        lpv.export.to_fmu(LAG, tmp_path / "lag.fmu")


@needs_gcc
def test_misuse_and_divergence_are_errors(tmp_path):
    with running(exported(LAG, tmp_path / "lag.fmu")) as (unit, places):
        unit.doStep(0.0, 0.1)
        for call in (
            lambda: unit.setReal([places["u1"]], [np.nan]),
            lambda: unit.setReal([places["y1"]], [1.0]),
            lambda: unit.setReal([places["x0[1]"]], [1.0]),
            lambda: unit.getReal([99]),
            lambda: unit.doStep(0.1, -0.1),
            lambda: unit.deSerializeFMUstate(b"other"),
        ):
            with pytest.raises(FMICallException):
                call()
        unit.setReal([places["u1"], places["p1"]], [1.0, 1e3])
        with pytest.raises(FMICallException):
            unit.doStep(0.1, 100.0)
        unit.reset()
        assert unit.getReal(list(places.values())) == [0.0, 0.5, 0.0, 0.0]


@needs_gcc
def test_the_sources_agree_with_the_standards_headers(tmp_path):
    folder = Path(fmpy.extract(sources_only(LAG, tmp_path / "lag.fmu"), str(tmp_path / "lag")))
    assert not (folder / "binaries").exists()
    headers = Path(fmpy.__file__).parent / "c-code"
    tool(folder / "sources", "gcc", *STRICT, "-I", headers, "-c", "lag.c", "lag_model.c")
    assert tool(folder / "sources", "nm", "lag.o").count(" T fmi2") == 34  # as those headers say


@needs_gcc
def test_two_units_link_statically(tmp_path):
    for name in ("first", "second"):
        fmpy.extract(sources_only(LAG, tmp_path / f"{name}.fmu"), str(tmp_path / name))
    sources = sorted(tmp_path.glob("*/sources/*.c"))
    tool(tmp_path, "gcc", "-r", "-nostdlib", *sources, "-o", "both.o")
    symbols = tool(tmp_path, "nm", "both.o")
    assert symbols.count(" T first_fmi2") == symbols.count(" T second_fmi2") == 34


@given(name=st.text(st.sampled_from("<>&\"'*/]\\\n\t\0\ud800\ufffeé a"), max_size=8))
@example(name='"/><Injected a="')
@example(name="]]><!-- &amp; °C")
def test_a_name_stays_text(tmp_path_factory, name):
    model = LAG.replace(u_names=[name], y_names=[name])
    path = sources_only(model, tmp_path_factory.mktemp("fmu") / "lag.fmu")
    names = [variable.name for variable in fmpy.read_model_description(path).modelVariables]
    assert len(set(names)) == 4 and names[2] == names[0] + "_"
    assert names[0] == name or not (name and name.isprintable())


@needs_gcc
def test_an_input_that_also_schedules_is_one_variable(tmp_path):
    path = exported(LAG.replace(u_names="valve", p_names="valve"), tmp_path / "lag.fmu")
    result = fmpy.simulate_fmu(path, start_values={"valve": 0.8, "x0[1]": 0}, stop_time=0.9)
    assert_allclose(result["y1"], oracles.loop(LAG, *np.full((2, 10, 1), 0.8))[:, 0])


def test_a_failure_says_what_to_do_and_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "lag.fmu"
    sources_only(LAG, path)
    sources_only(LAG, path)
    before = path.read_bytes()
    for command, cause in [("no-such-compiler", "not found"), ("false", "made no library")]:
        monkeypatch.setenv("CC", command)
        with pytest.raises(lpv.LPVError, match=f"{cause}.*variable CC"):
            lpv.export.to_fmu(LAG, path)
    with pytest.raises(lpv.DataError, match=r"model\.frozen"):
        lpv.export.to_fmu(lpv.GreyBox(lambda x, u, p: (x, x), nx=1), path)
    assert path.read_bytes() == before
    zipfile.ZipFile(path, "w").close()
    with pytest.raises(lpv.DataError, match="no earlier export"):
        lpv.export.to_fmu(LAG, path)


@needs_gcc
def test_the_command_line_writes_one(tmp_path, monkeypatch, same_cache):
    monkeypatch.chdir(tmp_path)
    lpv.save(LAG, "lag.json")
    assert _lpvjax_launcher.main(["export", "lag.json", "-o", "lag.fmu", "--no-cache"]) == 0
    assert fmpy.simulate_fmu("lag.fmu", start_values={"u1": 3.0})["y1"][-1] == pytest.approx(16)
