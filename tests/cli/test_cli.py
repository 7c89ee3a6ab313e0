import argparse
import csv
import html
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import kinds
import numpy as np
import openpyxl
import oracles
import pytest
import scipy.io
import scipy.signal

import lpvjax as lpv
from _lpvjax_launcher import main, parser
from lpvjax.cli import options

COLUMNS = "-u a -u b -p c -p d -y e -y f"


@pytest.fixture
def true(tmp_path, monkeypatch, rng):
    """A system, saved in the working folder beside three of its records."""
    monkeypatch.chdir(tmp_path)
    model = oracles.system(rng, noise=0.02).replace(
        u_names=["a", "b"], p_names=["c", "d"], y_names=["e", "f"], dt=0.5
    )
    lpv.save(model, "true.json")
    for name in ("one", "two", "test"):
        data = oracles.record(rng, model, 250)
        table = np.c_[0.5 * np.arange(250), data.u, data.p, data.y]
        np.savetxt(f"{name}.csv", table, delimiter=",", header="t,a,b,c,d,e,f", comments="")
    return model


@pytest.fixture
def lpvjax(capsys):
    def run(line):
        try:
            status = main([*line.split(), "--no-cache"])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    cached = jax.config.jax_enable_compilation_cache
    yield run
    jax.config.update("jax_enable_compilation_cache", cached)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def python(*arguments, **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=inherited | environment, capture_output=True, text=True)


def test_identify_saves_judges_and_reports(true, lpvjax, rng):
    status, out, err = lpvjax(
        f"identify one.csv two.csv {COLUMNS} --time t --max-nx 2 --start lti --no-offsets "
        "--validate test.csv --horizon 4 -o model.json --report report.html --json"
    )
    document, model = strict(out), lpv.load("model.json")
    assert status == 0 and "Fitting 500 samples" in err
    assert (model.nx, model.dt, model.y_names) == (2, 0.5, ("e", "f"))
    assert oracles.fit_to_truth(model, true, rng) > 98
    judged = document["validation"]
    assert (judged["verdict"], judged["horizon"], judged["on_training_data"]) == ("good", 4, False)
    again = strict(lpvjax("validate model.json test.csv --json")[1])["validation"]
    assert again["simulation"] == judged["simulation"]
    page = Path("report.html").read_text(encoding="utf-8")
    assert "These bands show" in page and "The 95 % band holds" in page
    assert "Evidence for the number of states" in page and "on a second record" not in page
    assert "Fitted to</dt><dd>one.csv, two.csv" in page and "Judged on</dt><dd>test.csv" in page
    assert "<dd>lpvjax identify one.csv two.csv -u a" in page
    assert f"<td>{document['identification']['expected_time_invariant']['fit'][0]:.2f}<" in page


def test_the_search_flags_reach_the_fit_and_the_document(true, lpvjax):
    flags = "--nx 2 --effort quick --stable --pull inf --window 50 --basis knots:2"
    status, out, _ = lpvjax(f"identify one.csv two.csv {COLUMNS} {flags} --json")
    found = strict(out)["identification"]
    values = {name: choice["value"] for name, choice in found["choices"].items()}
    assert (status, values["stable"], values["window"], values["pull"]) == (0, True, 50, None)
    assert len(values["basis"]["knots"]) == 2
    assert found["expected"] == found["expected_time_invariant"]
    assert options.fitting(argparse.Namespace(basis="auto")) == {"basis": "auto"}


def test_demo_prints_a_good_fit(lpvjax):
    status, out, err = lpvjax("demo --quiet")
    assert (status, err) == (0, "") and "Verdict: good" in out


def test_simulate_matches_a_plain_loop(true, lpvjax):
    data = lpv.read("test.csv", u=["a", "b"], p=["c", "d"], y=["e", "f"])
    assert lpvjax("simulate true.json test.csv -o out.csv -q") == (0, "", "")
    assert lpvjax("simulate true.json test.csv")[1] == Path("out.csv").read_text()
    table = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    expected = np.c_[0.5 * np.arange(250), oracles.loop(true, data.u, data.p)]
    np.testing.assert_allclose(table, expected, atol=1e-12)
    started = strict(lpvjax("simulate true.json test.csv -y 5 -y 6 --json")[1])["y"]
    expected = oracles.loop(true, data.u, data.p, x0=true.initial_state(data))
    np.testing.assert_allclose(started, expected, atol=1e-12)


def test_names_stay_text_in_a_spreadsheet(true, lpvjax):
    lpv.save(true.replace(y_names=["=1+1", 'a,"b"']), "odd.json")
    assert lpvjax("simulate odd.json test.csv")[1].startswith('time,\'=1+1,"a,""b"""\n')


def test_a_diverging_model_gives_a_verdict_and_no_nan(true, lpvjax):
    lpv.save(true.replace(A=100 * true.A), "wild.json")
    status, out, _ = lpvjax("validate wild.json test.csv --json")
    judged = strict(out)["validation"]
    assert (status, judged["verdict"], judged["simulation"]["fit"]) == (0, "unstable", [0, 0])
    status, out, _ = lpvjax("simulate wild.json test.csv -o out.csv --json")
    assert status == 1 and "diverges" in strict(out)["error"] and not Path("out.csv").exists()


def test_export_can_freeze_the_model(true, lpvjax):
    assert lpvjax("export true.json -o frozen.mat --at -0.5 1")[0] == 0
    expected = np.tensordot([1, -0.5, 1], np.asarray(true.A), 1)
    np.testing.assert_allclose(scipy.io.loadmat("frozen.mat")["A"].squeeze(), expected)


def test_an_export_warns_of_what_the_model_does_not_know(true, lpvjax):
    lpv.save(true.replace(p_range=[[0, 0], [1, 1]]), "ranged.json")
    lpv.save(true.replace(dt=None), "timeless.json")
    assert lpvjax("export ranged.json -o m.mat --at 0 1 -q") == (0, "", "")
    status, _, err = lpvjax("export ranged.json -o m.mat --at 0.5 7 -q")
    assert status == 0 and "warning: d is 7, outside the range [0, 1]" in err
    for name in ("m.mat", "m.c"):
        assert "no sample time" in lpvjax(f"export timeless.json -o {name}")[2]


def test_export_writes_the_librarys_c(true, lpvjax):
    status, _, err = lpvjax("export true.json -o motor.c --precision float --at 0 1")
    assert (status, err) == (0, "Wrote motor.h and motor.c\n")
    lpv.export.to_c(true.frozen([0, 1]), "library", name="motor", precision="float")
    for name in ("motor.c", "motor.h"):
        assert Path(name).read_text() == Path("library", name).read_text()


def test_simulate_writes_the_format_that_the_name_promises(true, lpvjax):
    lpv.save(true.replace(y_names=["=1+1", "bell\a"]), "odd.json")
    for name in ("sim.XLSX", "sim.tsv", "sim.out"):
        assert lpvjax(f"simulate odd.json test.csv -o {name}")[0] == 0
    expected = np.loadtxt("sim.out", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.loadtxt("sim.tsv", delimiter="\t", skiprows=1), expected)
    header, *rows = openpyxl.load_workbook("sim.XLSX", data_only=True).active.values
    assert header == ("time", "=1+1", "bell ")
    np.testing.assert_allclose(rows, expected, rtol=1e-15)


def test_a_self_scheduled_model_goes_through_the_commands(true, lpvjax, rng):
    model = kinds.learned(rng, lags=1, measured=1)
    lpv.save(model, "own.json")
    u, p = oracles.signals(rng, model, 250)
    y = np.asarray(model.simulate(u, p))
    rows = "\n".join(",".join(map(str, row)) for row in np.c_[u, p, y].tolist())
    Path("own.csv").write_text(f"u1,u2,p1,y1,y2\n{rows}\nEnd of the log\n")
    simulated = strict(lpvjax("simulate own.json own.csv --json")[1])
    np.testing.assert_allclose(simulated["y"], y, atol=1e-12)
    assert simulated["model"]["p_names"] == ["p1"]

    judged = strict(lpvjax("validate own.json own.csv --report own.html --json")[1])
    assert min(judged["validation"]["simulation"]["fit"]) > 99
    page = html.unescape(Path("own.html").read_text(encoding="utf-8"))
    assert "<b>p2, p3</b> to schedule itself" in page and "Frozen poles" in page
    assert page.count("The error against a scheduling signal") == 3
    assert "footer" in judged["warnings"][0] and f"<li>{judged['warnings'][0]}</li>" in page

    assert lpvjax("export own.json -o own.c")[0] == 0 and "tanh" in Path("own.c").read_text()
    assert "Export to a .c file" in lpvjax("export own.json -o own.mat")[2]
    assert "each of p1, p2, p3" in lpvjax("export own.json -o own.c --at 1")[2]
    assert "not its linearisation" in lpvjax("export own.json -o own.mat --at 0.5 0 0")[2]
    assert "Add --self-scheduled" in lpvjax("identify own.csv -y y1 --start own.json")[2]


def test_a_self_scheduled_model_is_fitted(true, lpvjax, rng):
    u = np.repeat(rng.uniform(-2, 2, 100), 4)
    y = scipy.signal.lfilter([0, 1, 0.5], [1, -1.2, 0.6], np.tanh(2 * u))
    table = np.c_[u, y + 0.02 * rng.normal(size=400)]
    np.savetxt("limit.csv", table, delimiter=",", header="u,y", comments="")
    line = "identify limit.csv -u u -y y --self-scheduled --nx 2 --effort quick"
    found = strict(lpvjax(f"{line} -o own.json --report own.html --json")[1])["identification"]
    assert found["expected"]["fit"][0] > 97 > 85 > found["tried"]["nx = 2, linear"]
    assert lpv.score(y, lpv.load("own.json").simulate(u)).fit[0] > 90
    assert "nx = 2, linear" in Path("own.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("identify one.csv -u a", "required: -y"),
        ("identify one.csv -y e --nx 0", "at least 1"),
        ("identify none.csv -y e", "does not exist"),
        ("identify one.csv -y volts", "5: 'e'"),
        ("identify one.csv -y e --validate none.csv", "does not exist"),
        ("identify one.csv -y e -o one.csv", "would overwrite"),
        ("identify one.csv -y e --validate test.csv --report ./test.csv", "would overwrite"),
        ("identify one.csv -y e -o same --report same", "would overwrite"),
        ("identify one.csv -y e --report no/report.html", "does not exist"),
        ("identify one.csv -y e --basis cubic", "poly:3"),
        ("identify one.csv -y e --basis knots:1", "at least 2"),
        ("identify one.csv -y e --structure D", "D=zero"),
        ("identify one.csv -y e --start best", "or a model file"),
        ("identify one.csv -y e --width 4", "--width needs --self-scheduled"),
        ("identify one.csv -y e --self-scheduled --max-nx 3", "--max-nx does not go with"),
        ("identify one.csv -y e --self-scheduled --start true.json", "must be a SelfScheduled"),
        ("validate one.csv test.csv", "model file"),
        ("validate true.json test.csv -u b", "The model takes u"),
        ("simulate true.json test.csv --dt 2", "dt = 0.5"),
        ("simulate true.json test.csv -o true.json", "would overwrite"),
        ("export true.json -o model.txt", ".mat"),
        ("export true.json -o my-model.c", "C identifier"),
        ("export true.json -o model.mat --precision float", "is for C"),
        ("simulate true.json test.csv -o sim.parquet", ".csv or .tsv or .xlsx"),
        ("export true.json -o model.mat --at 1", "takes 2"),
    ],
)
def test_a_mistake_is_named_before_any_work(line, cause, true, lpvjax):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = lpvjax(line)
    assert status in (1, 2) and out == ""
    assert cause in err and len(err.splitlines()) <= 2 and "Fitting" not in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_columns_in_another_order_are_matched_by_name(true, lpvjax):
    ours = lpvjax("simulate true.json test.csv")
    assert ours[0] == 0 and lpvjax("simulate true.json test.csv -u b -u a") == ours


def test_a_model_is_saved_under_any_name_but_a_misleading_one_is_warned_of(true, lpvjax):
    status, _, err = lpvjax(f"identify one.csv {COLUMNS} --nx 2 -o model.mat")
    assert status == 0 and "End it in .json" in err and lpv.load("model.mat").nx == 2


def test_a_delay_and_a_bad_sample_go_through_every_command(true, lpvjax, rng):
    late = true.replace(input_delay=(9, 4))
    u, p = oracles.signals(rng, late, 600)
    table = np.c_[u, p, late.simulate(u, p, e=0.02 * rng.normal(size=(600, 2)))]
    table[300, 4] = -9999
    np.savetxt("late.csv", table, delimiter=",", header="a,b,c,d,e,f", comments="")
    found = strict(lpvjax(f"identify late.csv {COLUMNS} --nx 2 --delay auto -o m.json --json")[1])
    assert found["model"]["input_delay"] == [9, 4]
    assert found["identification"]["set_aside"] == [
        {"signal": "e", "cause": "outlier", "record": 0, "samples": [300]}
    ]
    simulated = strict(lpvjax("simulate m.json late.csv --json")[1])["y"]
    assert lpv.score(late.simulate(u, p), simulated).fit.min() > 97
    for flag, verdict in {"": "fair", "--no-robust": "poor"}.items():
        judged = strict(lpvjax(f"validate m.json late.csv --json {flag}")[1])
        assert judged["validation"]["verdict"] == verdict
    assert lpvjax("export m.json -o m.mat")[0] == 0
    assert scipy.io.loadmat("m.mat")["A"].shape == (2 + 9 + 4, 2 + 9 + 4, 3)


def test_flags_become_the_options_of_identify_and_read():
    def parsed(flags):
        return parser().parse_args(f"identify f -y e {flags}".split())

    assert options.fitting(parsed("")) == options.reading(parsed("")) == {}
    assert options.fitting(parsed("--basis poly:3 --structure C=constant,D=zero --ridge 0")) == {
        "basis": lpv.Polynomial(3),
        "structure": {"C": "constant", "D": "zero"},
        "ridge": 0,
    }
    assert options.fitting(parsed("--delay 25,0 --p-lags 2 --x0 rest --no-drift --robust")) == {
        "delay": [25, 0],
        "p_lags": 2,
        "x0": "rest",
        "drift": False,
        "robust": True,
    }
    assert options.fitting(parsed("--basis knots:5"))["basis"].knots == 5
    assert options.fitting(parsed("--basis knots:0,1:-2,3"))["basis"].knots == ((0, 1), (-2, 3))


def test_every_option_of_the_reader_is_a_flag():
    arguments = parser().parse_args(["identify", "a.csv", "-y", "e"])
    flags = argparse.Namespace(**dict.fromkeys(vars(arguments), "set"))
    offered = {*options.reading(flags), "source", *"upy"}
    keywords = set(inspect.signature(lpv.read).parameters)
    assert offered == keywords


def test_help_and_version_do_not_import_jax():
    script = "import sys; sys.modules['jax'] = None; from _lpvjax_launcher import main; main()"
    assert python("-c", script, "--version").stdout == f"lpvjax {lpv.__version__}\n"
    assert "--basis" in python("-c", script, "identify", "--help").stdout


def test_only_the_command_keeps_a_cache_and_it_works_without(true):
    script = (
        "import sys, jax, lpvjax; from _lpvjax_launcher import main;"
        "assert 'matplotlib' not in sys.modules and not jax.config.jax_compilation_cache_dir;"
        "main()"
    )
    line = ("simulate", "true.json", "test.csv")
    kept = python("-c", script, *line, XDG_CACHE_HOME=str(Path("cache").resolve()))
    assert kept.stderr == "" and any(Path("cache/lpvjax").iterdir())
    blocked = python("-m", "lpvjax", *line, JAX_COMPILATION_CACHE_DIR="one.csv/cache")
    assert (blocked.returncode, blocked.stderr, blocked.stdout) == (0, "", kept.stdout)


def test_a_band_and_an_update_go_through_the_commands(true, lpvjax):
    assert lpvjax(f"identify one.csv {COLUMNS} --nx 2 -o old.json")[0] == 0
    found = strict(lpvjax("update old.json two.csv -o new.json --json")[1])["update"]
    assert min(np.subtract(found["after"]["fit"], found["before"]["fit"])) > 0
    assert "--band adds" in lpvjax("simulate new.json test.csv -o plain.csv")[2]
    assert lpvjax("simulate new.json test.csv -y e -y f --band -o band.csv")[0] == 0
    assert Path("plain.csv").read_text().startswith("e,f\n")
    assert Path("band.csv").read_text().startswith("e,f,e_low,f_low,e_high,f_high\n")
    data = lpv.read("test.csv", u=["a", "b"], p=["c", "d"], y=["e", "f"])
    low, centre, high = lpv.load("new.json").forecast(data)
    table = np.loadtxt("band.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table, np.c_[centre, low, high], atol=1e-12)
    band = strict(lpvjax("validate new.json test.csv --json")[1])["validation"]["band"]
    assert band["finding"] == "as expected" and min(band["held"]) > 88
    assert "has no band" in lpvjax("simulate true.json test.csv --band")[2]
    assert "would overwrite" in lpvjax("update old.json two.csv -o old.json")[2]


def test_each_file_gets_a_model_and_a_row_and_a_bad_one_fails_alone(true, lpvjax):
    Path("=bad.csv").write_text("t,a\n0,1\n")
    files = "one.csv =bad.csv two.csv"
    status, out, err = lpvjax(f"identify {files} {COLUMNS} --nx 2 --each -o fleet")
    assert status == 1 and "=bad.csv gave no model" in err
    assert sorted(os.listdir("fleet")) == ["one.json", "summary.csv", "two.json"]
    lpvjax(f"identify two.csv {COLUMNS} --nx 2 -o alone.json")
    np.testing.assert_allclose(lpv.load("fleet/two.json").A, lpv.load("alone.json").A)
    with open("fleet/summary.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["file"], row["nx"]) for row in rows] == [
        ("one.csv", "2"),
        ("'=bad.csv", "failed"),
        ("two.csv", "2"),
    ]
    assert float(rows[2]["expected fit, f"]) > 80 and rows[2]["expected fit, f"] in out


def test_each_refuses_what_would_overwrite_or_be_ignored(true, lpvjax):
    os.mkdir("old")
    Path("old/one.csv").write_bytes(Path("one.csv").read_bytes())
    for rest, message in [
        ("one.csv old/one.csv -o fleet", "the same name"),
        ("one.csv --validate test.csv", "--validate does not go with --each"),
    ]:
        status, _, err = lpvjax(f"identify {rest} {COLUMNS} --each")
        assert status == 1 and message in err
    assert not Path("fleet").exists()
