"""The unit of time and the pauses of a log, on their way to models, plots and commands."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import lpvjax as lpv
from _lpvjax_launcher import main

MODEL = lpv.LPVSS(A=[[0.9]], B=[[1.0]], C=[[1.0]], u_names=["u"], y_names=["y"], dt=0.01)


@pytest.fixture
def log(tmp_path, monkeypatch, rng):
    """Two runs in milliseconds, in one file with a pause and the first alone, and their model."""
    monkeypatch.chdir(tmp_path)
    time, u = 10.0 * np.arange(300) + np.repeat([0, 60_000], 150), rng.normal(size=(2, 150))
    y = np.concat([MODEL.simulate(part, x0=[x0]) for part, x0 in zip(u, [0, 40.0], strict=True)])
    table = np.c_[time, u.ravel(), y + rng.normal(scale=0.01, size=y.shape)]
    for name, rows in (("paused.csv", table), ("whole.csv", table[:150])):
        np.savetxt(name, rows, delimiter=",", header="Time (ms),u,y", comments="")
    lpv.save(MODEL, "model.json")
    return table


@pytest.fixture
def data(log):
    return lpv.read("whole.csv", u="u", y="y", time="Time")


@pytest.fixture
def command(capsys):
    def run(line):
        assert main([*line.split(), "--time", "Time", "--json", "--no-cache"]) == 0
        return json.loads(capsys.readouterr().out)

    cached = jax.config.jax_enable_compilation_cache
    yield run
    jax.config.update("jax_enable_compilation_cache", cached)


def test_a_record_keeps_its_unit(data):
    rebuilt = lpv.Data(y=data.y, dt=data.dt)
    copied = pickle.loads(pickle.dumps(data))[:9]
    for record in (data, data[:9], data.with_signals(y=-data.y), rebuilt, copied):
        assert (record.dt, record.time_unit, record.labels["dt"]) == (10, "ms", 0.01)
    assert (jnp.arange(2) * data.dt).tolist() == [0, 10]
    assert data.with_signals(dt=2).labels["dt"] == 2
    assert lpv.Data(y=data.y, dt=2, time_unit="min").labels["dt"] == 120
    with pytest.raises(lpv.DataError, match="time_unit"):
        lpv.Data(y=data.y, dt=2, time_unit="weeks")


def test_a_model_and_its_plot_and_export_are_in_seconds(data):
    model = lpv.refine(MODEL.replace(dt=None), data).model
    assert model.dt == 0.01
    lpv.export.to_mat(model, "model.mat")
    assert scipy.io.loadmat("model.mat")["Ts"] == 0.01
    axes = lpv.plots.bode(model).axes[-1]
    assert "rad/s" in axes.get_xlabel()
    assert axes.lines[0].get_xdata().max() == pytest.approx(np.pi / 0.01, rel=0.01)


def test_a_model_whose_dt_is_in_the_files_unit_is_still_taken(data, command):
    old = MODEL.replace(dt=10)
    with pytest.warns(lpv.LPVWarning, match=r"seems to be in ms.*dt = 0\.01"):
        assert lpv.validate(old, data).simulation.fit[0] > 99
    with pytest.raises(lpv.DataError, match=r"dt = 1, but the record has dt = 0\.01"):
        lpv.validate(MODEL.replace(dt=1), data)
    lpv.save(old, "old.json")
    assert command("validate old.json whole.csv")["model"]["dt"] == 0.01


def test_no_run_goes_across_a_pause(log, command):
    judged = command("validate model.json paused.csv --report report.html")["validation"]
    assert judged["simulation"]["fit"][0] > 99
    note = "paused.csv has a pause of 60010 ms before row 152. It was split into 2 records"
    assert note in judged["warnings"][0] and note in Path("report.html").read_text("utf-8")
    simulated = command("simulate model.json paused.csv -y y")
    assert simulated["time"] == log[:, 0].tolist()
    np.testing.assert_allclose(simulated["y"], log[:, 2:], atol=0.1)


def test_no_fit_goes_across_a_pause(log, command):
    document = command("identify paused.csv -u u -y y --nx 1 --effort quick -o fitted.json")
    assert document["model"]["dt"] == 0.01
    assert lpv.load("fitted.json").A.item() == pytest.approx(0.9, abs=1e-3)
    assert document["validation"]["simulation"]["fit"][0] > 99


def test_the_flags_for_a_long_table_and_its_unit(log, command):
    rows = [f"{t},{tag},{value}\n" for t, *pair in log[:150] for tag, value in enumerate(pair)]
    Path("long.csv").write_text("Time,id,x\n" + "".join(rows))
    flags = "-u 0 -y 1 --by-tag id x --time-unit ms"
    simulated = command(f"simulate model.json long.csv {flags}")
    np.testing.assert_allclose(simulated["y"], log[:150, 2:], atol=0.1)
