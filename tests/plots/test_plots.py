import base64
import re
import types
from xml.etree import ElementTree

import control
import numpy as np
import oracles
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import lpvjax as lpv
from lpvjax.analysis.response import steady_gains
from lpvjax.plots.responses import gains
from lpvjax.plots.timeline import Timeline, errors_against_p
from lpvjax.studies.study import Study

NAMES = {"u_names": [r"$\bad{$", "温度\x07"], "y_names": ["<script>alert(1)</script>", "a & b"]}


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    model = oracles.system(rng).replace(dt=0.5, p_range=[[-1, -1], [1, 1]], **NAMES)
    data = oracles.record(rng, model, 400)
    validation = lpv.validate(model, [data[:200], data[200:]])
    return types.SimpleNamespace(model=model, data=data, validation=validation)


def test_outputs_draws_each_record_in_turn(case):
    top, bottom, *_ = lpv.plots.outputs(case.validation, figure=Figure()).axes
    measured, simulated = [line for line in top.lines if len(line.get_xdata()) == 200][2:]
    expected = case.validation.runs[1].simulation[:, 0]
    np.testing.assert_array_equal(measured.get_xdata(), 0.5 * np.arange(200, 400))
    np.testing.assert_array_equal(measured.get_ydata(), case.data.y[200:, 0])
    np.testing.assert_array_equal(simulated.get_ydata(), expected)
    assert bottom.get_ylabel() == "error"


def test_residuals_marks_what_is_outside_the_bound(case):
    validation = lpv.validate(case.model.replace(D=None), case.data[:200])
    test = validation.residuals["u"]
    outside = lpv.plots.residuals(validation, figure=Figure()).axes[1].collections[1].get_offsets()
    assert 0 < len(outside) == np.sum(np.abs(test.scores[:, 0]) > test.bound)


def test_a_self_scheduled_model_is_drawn_where_it_goes():
    # x⁺ = (0.5 + 0.2 x) x + u has the frozen pole 0.5 + 0.2 x, and the local one 0.5 + 0.4 x.
    lpvss = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]], p_range=[[-1], [1]])
    model, u = lpv.SelfScheduled(lpvss, lambda x, u: x), 0.2 * np.sin(np.arange(200) / 9)
    data = lpv.Data(u=u, y=model.simulate(u))

    def drawn(**options):
        axes = lpv.plots.poles(model, figure=Figure(), **options).axes[0]
        return np.asarray(axes.collections[0].get_offsets())[[0, -1], 0]

    ends = np.array([data.y.min(), data.y.max()])
    np.testing.assert_allclose(drawn(), [0.3, 0.7])
    np.testing.assert_allclose(drawn(data=data), 0.5 + 0.4 * ends, atol=1e-6)
    curve = lpv.plots.bode(model, along="y1", data=[data], figure=Figure()).axes[0].lines[-1]
    gain = 1 / abs(np.exp(1j * curve.get_xdata()) - 0.5 - 0.4 * ends[1])
    np.testing.assert_allclose(curve.get_ydata(), 20 * np.log10(gain), atol=1e-4)


def test_bode_and_poles_sweep_the_named_signal(case):
    terms = (np.asarray(getattr(case.model, name)) for name in "ABCD")
    A, B, C, D = (M[0] + M[2] for M in terms)
    figure = lpv.plots.bode(case.model, along="p2", figure=Figure())
    omega, gain = figure.axes[1].lines[-1].get_data()
    G = [C @ np.linalg.solve(z * np.eye(2) - A, B) + D for z in np.exp(0.5j * omega)]
    np.testing.assert_allclose(gain, 20 * np.log10(np.abs(G)[:, 0, 1]))
    assert figure.axes[-1].get_ylabel() == "p2"
    drawn = lpv.plots.poles(case.model, along="p2", figure=Figure()).axes[0].collections[0]
    poles = np.asarray(drawn.get_offsets())[-2:] @ [1, 1j]
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(np.linalg.eigvals(A)))


def test_monte_carlo_shows_medians_and_failures(rng):
    values = {"refined simulation": rng.uniform(80, 100, (2, 9))}
    status = np.zeros((2, 9), dtype=int)
    status[1, 3] = lpv.Status.FAILED
    study = Study(snr_db=(np.inf, 10.0), seeds=tuple(range(9)), values=values, status=status)
    clean, noisy = lpv.plots.monte_carlo(study, figure=Figure()).axes
    assert (clean.get_title(), noisy.get_xlabel()) == ("no noise", "9 runs, 1 failed")
    median = np.median(values["refined simulation"][1])
    assert any(list(line.get_ydata()) == [median] * 2 for line in noisy.lines)


def test_the_report_is_self_contained_and_keeps_names_as_text(case, tmp_path):
    about = {"source": {"<script>": "<script>\udcff"}, "warnings": ["<script> in a file"]}
    lpv.plots.report(case.validation, tmp_path / "report.html", **about)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search("<h1>(.*)</h1>", page)[1] == f"Verdict: {case.validation.verdict}"
    assert "<script" not in page and "&lt;script&gt;" in page and "href" not in page
    sources = re.findall('src="(.*?)"', page)
    assert len(sources) == 14 and all(s.startswith("data:image/svg+xml;base64,") for s in sources)
    pictures = [ElementTree.fromstring(base64.b64decode(s.split(",")[1])) for s in sources]
    # On a phone, letters of 10 pt must keep about 10 px.
    least = 16 * int(re.search(r"img {.*min-width: (\d+)rem", page)[1])
    assert all(float(p.get("width").removesuffix("pt")) <= 1.02 * least for p in pictures)
    text = "".join(words for picture in pictures for words in picture.itertext())
    assert all(name in text for name in [r"$\bad{$", "温度", *NAMES["y_names"]])
    assert "<li>&lt;script&gt; in a file" in page and "μ ⊗ u for each" in page

    p, runs = np.tile(case.data.p.mean(axis=0), (200, 1)), case.validation.runs
    starts = [case.model.initial_state(run.record.with_signals(p=p)) for run in runs]
    held = [
        oracles.loop(case.model, r.record.u, p, x0=x) for r, x in zip(runs, starts, strict=True)
    ]
    assert f"<td>{lpv.score(case.data.y, np.concat(held)).fit[0]:.2f}</td>" in page


def test_the_report_has_the_error_filter(rng, tmp_path):
    model = lpv.LPVSS(A=[[0.5]], B=[[1.0]], C=[[1.0]], error_filter=[[[0.625]], [[-0.125]]])
    u, e = rng.normal(size=(2, 200))
    validation = lpv.validate(model, lpv.Data(u=u, y=model.simulate(u, e=e / 9)))
    lpv.plots.report(validation, tmp_path / "report.html")
    page = re.sub(r"<.*?>|\s", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "F1=0.625F2=-0.125" in page


def test_a_model_that_overflows_still_gets_a_report(rng, tmp_path):
    model = lpv.LPVSS(A=[[3.0]], B=[[1.0]], C=[[1.0]])
    validation = lpv.validate(model, lpv.Data(u=rng.normal(size=1000), y=rng.normal(size=1000)))
    lpv.plots.report(validation, tmp_path / "report.html")
    page = re.sub('src(set)?=".*?"', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Verdict: unstable" in page and not re.search(r"\b(nan|inf)\b", page)


def test_a_good_verdict_explains_its_failed_tests(rng, tmp_path):
    model = lpv.LPVSS(A=[[0.5]], B=[[2.0]], C=[[1.0]], dt=0.1, input_delay=3)
    u = rng.normal(size=500)
    validation = lpv.validate(model, lpv.Data(u=u, y=1.03 * model.simulate(u)))
    lpv.plots.report(validation, tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())
    assert validation.verdict == "good" and "of the 2 residual tests failed" in page
    assert "<dd>4</dd>" in page and f"<dd>{0.1 / np.log(2):.3g} s</dd>" in page
    assert "dead time of 3 samples, or 0.3 s" in page


def timeline(p, errors, starts):
    y, nothing = np.cos(np.arange(len(p)))[:, None], np.zeros((len(p), 0))
    signals = nothing, p[:, None], y, y - errors[:, None]
    return Timeline("simulation", None, np.array(starts), *signals, (), ("p",), ("y",))


@given(seed=st.integers(0, 1000), joint=st.integers(1, 299))
def test_the_worst_stretch_is_that_of_a_search_through_each_record(seed, joint):
    errors = np.random.default_rng(seed).standard_cauchy(300)
    errors[::7] = np.nan
    stretches = [
        slice(first, min(first + 40, end))
        for start, end in [(0, joint), (joint, 300)]
        for first in range(start, max(end - 40, start) + 1)
    ]
    found = timeline(np.zeros(300), errors, [0, joint, 300]).worst_stretch()
    worst = max(np.nansum(errors[stretch] ** 2) for stretch in stretches)
    assert found in stretches and np.nansum(errors[found] ** 2) == pytest.approx(worst)


def test_the_error_against_p_is_that_of_each_region(rng):
    p, errors = np.r_[1, rng.uniform(0.3, 1, 299)], rng.normal(size=300)
    errors[:9], training = np.nan, np.r_[0, rng.uniform(0, 0.6, 50)]
    line = timeline(p, errors, [0, 300])
    top, bottom = errors_against_p(line, signal=0, training=training, figure=Figure()).axes
    known = ~np.isnan(errors)
    means = scipy.stats.binned_statistic(
        p[known], [errors[known] ** 2, errors[known]], bins=12, range=(0, 1)
    ).statistic
    np.testing.assert_allclose(top.lines[1].get_ydata(), np.sqrt(means[0]))
    np.testing.assert_allclose(top.lines[2].get_ydata(), means[1])
    for stairs, values in zip(bottom.patches, (training, p), strict=True):
        np.testing.assert_array_equal(stairs.get_data()[0], np.histogram(values, 12, (0, 1))[0])
    still = timeline(np.full(300, 1e9), errors, [0, 300]).regions(0, np.zeros(0))
    assert still.counts.max() == 300 and (np.diff(still.edges) > 0).all()


def test_gains_and_time_constants_are_those_of_python_control(case):
    figure = gains(case.model, along="p2", low=None, high=None, figure=Figure())
    frozen = lpv.export.to_statespace(case.model, [0, 1])
    *drawn, times = ([line.get_ydata()[-1] for line in axes.lines] for axes in figure.axes)
    np.testing.assert_allclose(np.reshape(drawn[:4], (2, 2)), frozen.dcgain())
    at_rest = oracles.loop(case.model, np.zeros((200, 2)), np.tile([0.0, 1.0], (200, 1)))[-1]
    np.testing.assert_allclose(np.ravel(drawn[4:]), at_rest, atol=1e-9)
    omega, damping, poles = control.damp(frozen, doprint=False)
    slowest_first = np.argsort(omega * damping)
    solid, dotted = np.reshape(times, (2, 2))
    np.testing.assert_allclose(np.fmax(solid, dotted), 1 / (omega * damping)[slowest_first])
    assert np.isnan(solid).tolist() == (poles.real < 0)[slowest_first].tolist() == [True, False]

    settles = lpv.LPVSS(A=[[[0.0]], [[1.0]]], B=[[1.0]], C=[[1.0]])
    found = steady_gains(settles, np.array([0, 0.5, 1, 2])).ravel()
    np.testing.assert_array_equal(found, [1, 2, np.nan, np.nan])


def test_bad_input_is_named(case, tmp_path):
    for draw, cause in [
        (lambda: lpv.plots.outputs(case.model), "result of lpvjax.validate"),
        (lambda: lpv.plots.orders(case.validation), "result of lpvjax.identify"),
        (lambda: lpv.plots.poles(case.model, along="speed"), "'p1', 'p2'"),
        (lambda: lpv.plots.poles(case.model, data=case.data), "for a self-scheduled model"),
        (lambda: lpv.plots.report(case.validation, tmp_path / "r.html", source="a"), "Judged on"),
        (lambda: lpv.plots.bode(lpv.LPVSS(A=[[0.5]], C=[[1.0]])), "no input"),
        (lambda: lpv.plots.report(case.validation, tmp_path / "no" / "r.html"), "does not exist"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            draw()
