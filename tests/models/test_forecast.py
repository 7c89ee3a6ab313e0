"""The band for the measured output, and what `validate` makes of it."""

import copy
import html
import json
import pickle

import equinox as eqx
import jax
import numpy as np
import oracles
import places
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.core.errors import as_flags, option
from lpvjax.core.threads import Once
from lpvjax.data.coverage import Coverage, ErrorLevel
from lpvjax.estimation.pem.reliability import with_provenance
from lpvjax.models.forecast import reliability_of

SAMPLE = places.SAMPLES / "fitted_v3.json"
NOISE = 0.05
TRUE = lpv.LPVSS(A=[[[0.7]], [[0.15]]], B=[[[0.5]], [[0.2]]], C=[[1.0]], output_offset=[2.0])


def measured(seed, samples=1500, *, p=(-1, 1), size=1.0, gain=1.0, noise=lambda p: NOISE):
    rng = np.random.default_rng(seed)
    u = size * rng.uniform(-1, 1, (samples, 1))
    p = np.mean(p) + np.ptp(p) / 2 * np.sin(np.arange(samples)[:, None] / 40 + seed)
    y = oracles.loop(TRUE, gain * u, p) + noise(p) * rng.normal(size=(samples, 1))
    return lpv.Data(u=u, p=p, y=y)


def valve(seed, p=(-1, 1)):
    """Outside the model class: its input saturates, and its gain is curved in p."""
    data = measured(seed, p=p)
    drive = np.tanh(1.5 * data.u) * np.exp(0.5 * data.p)
    return data.with_signals(y=lfilter([0, 0.3], [1, -0.7], drive, axis=0))


def held(band, record):
    return np.mean((band.low <= record.y) & (record.y <= band.high))


@pytest.fixture(scope="module")
def result():
    return lpv.identify(measured(0), 1)


@pytest.fixture(scope="module")
def approximate():
    return lpv.identify(valve(0), max_nx=2, robust=False)


def test_in_the_model_class_the_band_is_that_of_the_noise(result):
    fresh = measured(1, 6000)
    band = result.forecast(fresh)
    assert_allclose(
        band.centre, result.model.simulate(fresh.u, fresh.p, x0=result.model.initial_state(fresh))
    )
    assert_allclose((band.high - band.centre)[50:], 1.96 * NOISE, rtol=0.15)
    assert 0.935 < held(band, fresh) < 0.965
    assert 0.47 < held(result.forecast(fresh, level=0.5), fresh) < 0.53


def test_only_the_first_outputs_are_read(result):
    fresh = measured(1)
    head = np.where(np.arange(len(fresh))[:, None] < 20, fresh.y, np.nan)
    blind = result.forecast(fresh.with_signals(y=head), samples=20)
    assert_array_equal(blind, result.forecast(fresh, samples=20))


def test_without_outputs_the_band_begins_as_wide_as_the_state_is_unknown(result):
    fresh = measured(1)
    low, centre, high = result.forecast(fresh.with_signals(y=np.nan * fresh.y))
    model = result.model
    C = model.frozen(fresh.p[0]).C[0]
    variance = (C @ model.state_covariance @ C.T).item() + NOISE**2
    assert (high - centre)[0, 0] == pytest.approx(1.96 * variance**0.5, rel=0.02)
    assert (high - low)[100, 0] < 5 * NOISE


def test_the_band_follows_a_noise_that_grows_with_p():
    def noise(p):
        return NOISE * np.exp(p)

    result = lpv.identify(measured(0, noise=noise), 1, robust=False)
    fresh = measured(1, noise=noise)
    band = result.forecast(fresh)
    ratio = (band.high - band.centre)[50:] / (1.96 * noise(fresh.p[50:]))
    assert 0.85 < np.median(ratio) < 1.25 and ratio.max() < 2


def test_outside_the_class_it_holds_and_widens_beyond_the_training_range(approximate):
    fresh, beyond = valve(1), valve(2, p=(1.5, 2.5))
    inside = approximate.forecast(fresh)
    with pytest.warns(lpv.LPVWarning, match="outside the range"):
        outside = approximate.forecast(beyond)
    assert held(inside, fresh) > 0.9
    assert np.mean(outside.high - outside.low) > 1.5 * np.mean(inside.high - inside.low)


@pytest.mark.parametrize("name", ["result", "approximate"])
def test_the_band_and_the_loss_survive_a_file_and_a_pickle(name, request, tmp_path):
    found, fresh = request.getfixturevalue(name), measured(1)
    lpv.save(found, tmp_path / "model.json")
    loaded = lpv.load(tmp_path / "model.json")
    copies = loaded, pickle.loads(pickle.dumps(found.model)), copy.deepcopy(found.model)
    for model in (*copies, loaded.replace(y_names=["level"])):
        assert_array_equal(model.forecast(fresh), found.forecast(fresh))
    assert len(pickle.dumps(found.model)) < 30_000  # no record comes along
    data = measured(0) if name == "result" else valve(0)
    assert_allclose(lpv.uncertainty(loaded, data).covariance, found.uncertainty().covariance)


def test_a_given_focus_overrules_the_recorded_loss(approximate):
    given = lpv.uncertainty(approximate.model, valve(0), focus="prediction")
    unknown = lpv.uncertainty(jax.device_get(approximate.model), valve(0))
    assert_array_equal(given.covariance, unknown.covariance)
    assert not np.allclose(given.covariance, approximate.uncertainty().covariance)


def test_a_changed_model_has_no_band_and_the_same_tree(result):
    model = result.model
    for other in (model.replace(A=model.A / 2), jax.tree.map(lambda leaf: leaf, model)):
        assert jax.tree.structure(other) == jax.tree.structure(model)
        with pytest.raises(lpv.DataError, match="does not know its own error"):
            other.forecast(measured(1))
        assert lpv.validate(other, measured(1)).band is None
    assert held(lpv.refine(other, measured(0)).forecast(measured(1)), measured(1)) > 0.92


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda result, data: result.forecast([data]), "one lpvjax.Data"),
        (lambda result, data: result.forecast(data, level=95), "probability"),
        (lambda result, data: result.forecast(data, samples=0), "samples must be"),
        (lambda result, data: result.forecast(data.with_signals(u=np.nan * data.u)), "NaN"),
        (lambda result, data: jax.jit(lambda: result.forecast(data))(), "cannot be traced"),
    ],
)
def test_a_mistake_is_named(result, call, cause):
    with pytest.raises(lpv.DataError, match=cause):
        call(result, measured(1))


def test_a_free_run_that_diverges_has_no_band(rng, tmp_path):
    r, y = rng.normal(size=(2, 400)) * [[1], [0.02]]
    u, x = np.zeros(400), 0.0
    for t in range(400):
        y[t] += x
        u[t] = r[t] - 0.8 * y[t]
        x = 1.2 * x + u[t]
    data = lpv.Data(u=u, y=y)
    start = lpv.LPVSS(A=[[1.2]], B=[[1]], C=[[1]], K=[[0.4]])
    lpv.save(lpv.refine(start, data, offsets=False), tmp_path / "model.json")
    with pytest.raises(lpv.FitError, match="diverges even on the training data"):
        lpv.load(tmp_path / "model.json").forecast(data)
    with pytest.raises(lpv.DataError, match="cannot stand in"):
        lpv.update(lpv.load(tmp_path / "model.json"), data)


class Lag(eqx.Module):
    theta: np.ndarray

    def __call__(self, x, u, p):
        a, a_p, b, b_p, d = self.theta
        return (a + a_p * p) * x + (b + b_p * p) * u, x + d


def fit_self_scheduled(data):
    silent = TRUE.replace(
        **{n: np.pad(getattr(TRUE, n), [(0, 1), (0, 0), (0, 0)]) for n in "ABCDK"},
        state_offset=None,
        output_offset=[2.0],
        p_names=None,
    )
    start = lpv.SelfScheduled(silent, lambda x, u: x / (1 + abs(x)), measured=1)
    return lpv.fit_self_scheduled(data, start=start)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: lpv.fit_io(data, "oe", nb=1, nf=1, p_lags=(1,)),
        lambda data: lpv.estimate(lpv.GreyBox(Lag(np.full(5, 0.3)), nx=1), data),
        fit_self_scheduled,
    ],
    ids=["fit_io", "estimate", "fit_self_scheduled"],
)
def test_every_fitter_gives_a_band(fit):
    found, fresh = fit(measured(0)), measured(1, 4000)
    band = found.forecast(fresh)
    assert 0.93 < held(band, fresh) < 0.97
    assert np.median(band.high - band.centre) == pytest.approx(1.96 * NOISE, rel=0.1)
    assert found.model._provenance.reliability().rivals


@pytest.mark.parametrize(
    ("record", "finding", "words"),
    [
        (measured(1), "as expected", "The 95 % band holds 9"),
        (measured(1, p=(0.5, 1.8)), "outside", "training data covered, in p1."),
        (measured(1, size=3), "outside", "training data covered, in u1."),
        (measured(1, gain=1.3), "changed", "the plant has changed"),
        (measured(1, gain=1.3, p=(-1, 1.3)), "changed", "outside what the training"),
    ],
)
def test_validate_tells_a_new_region_from_a_changed_plant(result, record, finding, words):
    validation = lpv.validate(result.model, record)
    assert validation.band.finding == finding
    assert words in " ".join(str(validation).split())
    assert validation.band.held[0] == pytest.approx(100 * held(validation.band.bands[0], record))


def test_a_corner_of_p_that_was_never_visited_is_outside():
    path = np.linspace(0, 1, 2000)
    coverage = Coverage.of([lpv.Data(p=np.c_[path, 20 * path], y=path)])
    points = np.array([[0.5, 10], [0.52, 10], [0.1, 18], [1.1, 22]])
    assert coverage.p_outside(points).tolist() == [False, False, True, True]


@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(-100, 100))
def test_the_error_level_does_not_depend_on_units(seed, decades, shift):
    data = measured(seed, 300)
    errors, factor = data.y - data.y.mean(), 10.0**decades
    other = data.with_signals(u=factor * (data.u + shift), p=data.p / factor + shift / factor)
    levels = [
        ErrorLevel.of([d], f * errors, np.ones(1)).along(d) / f
        for d, f in ((data, 1), (other, factor))
    ]
    assert_allclose(*levels, rtol=1e-6)
    assert np.mean((errors / levels[0]) ** 2) == pytest.approx(1, abs=1e-3)


def test_the_report_shows_the_band_the_matrices_and_what_was_not_measured(tmp_path):
    true = TRUE.replace(A=[[[0.1]], [[0.6]]])
    data = measured(0)
    u = data.u * (data.p < 0.5)
    noise = data.y - oracles.loop(TRUE, data.u, data.p)
    data = data.with_signals(u=u, y=oracles.loop(true, u, data.p) + noise)
    model = lpv.refine(true, data, offsets=True).model
    validation = lpv.validate(model, data)
    lpv.plots.report(validation, tmp_path / "report.html")
    page = " ".join(html.unescape((tmp_path / "report.html").read_text(encoding="utf-8")).split())
    errors = (data.y - validation.runs[0].simulation)[:, 0]
    worst = abs(errors).argmax()
    assert validation.band.reason in page
    assert f"<dd>{errors[worst]:.3g}, at sample {worst}</dd>" in page
    assert f"<td>{model.A[1, 0, 0]:.4g}</td>" in page
    assert "For p1 from -1 to -0.2 the model has a negative pole" in page
    assert "For p1 from 0.5 to 1 the training data never excited u1" in page


def test_a_saved_band_keeps_its_meaning(tmp_path):
    """The level is exp((ln 0.04 + p ln 4) / 2), and the one rival is 0.1 higher."""
    model = lpv.load(SAMPLE)
    record = lpv.Data(u=[1, 0, 0], p=[0, 1, -1], y=[0, 1, 0.75])
    low, centre, high = model.forecast(record)
    assert_allclose(centre[:, 0], [0, 1, 0.75], atol=1e-12)
    assert_allclose((high - low)[:, 0] / 2, 1.959964 * np.array([0.3, 0.5, 0.2]), rtol=1e-6)
    lpv.save(model, tmp_path / "again.json")
    expected = json.loads(SAMPLE.read_text()) | {"version": 5}
    for each in (expected, *expected["provenance"]["rivals"]):
        each["p_limits"] = None
    found = json.loads((tmp_path / "again.json").read_text())
    del found["provenance"]["restraint"]
    for added in ("share", "p_axes", "p_extent", "y_deviation"):
        del found["provenance"]["coverage"][added]
    assert found == expected


@pytest.mark.parametrize(
    "damage",
    [
        lambda known: known.update(loss="best"),
        lambda known: known.update(rivals=[3]),
        lambda known: known.pop("coverage"),
        lambda known: known["level"].update(memory={"shape": [2], "values": [1, 1]}),
        lambda known: known["coverage"].update(reach=float("nan")),
    ],
)
def test_a_damaged_band_is_refused(damage, tmp_path):
    document = json.loads(SAMPLE.read_text())
    damage(document["provenance"])
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(lpv.DataError, match=r"model\.json"):
        lpv.load(tmp_path / "model.json")


def test_a_band_is_saved_without_a_function_of_the_users(tmp_path):
    found = lpv.refine(TRUE.replace(basis=jax.numpy.sin), measured(0), offsets=True)
    lpv.save(found, tmp_path / "model.json", omit_function=True)
    loaded = lpv.load(tmp_path / "model.json", basis=jax.numpy.sin)
    assert_array_equal(loaded.forecast(measured(1)), found.forecast(measured(1)))


def test_no_option_is_advised_without_a_gain_that_it_showed(approximate):
    text = f"{approximate}{lpv.validate(approximate.model, valve(1))}"
    assert not any(word in text for word in ("may do better", "basis", "thorough", "higher nx"))


@pytest.mark.parametrize(
    ("name", "value", "python", "flag"),
    [
        ("delay", "auto", 'delay="auto"', "--delay auto"),
        ("delay", (25, 0), "delay=(25, 0)", "--delay 25,0"),
        ("robust", False, "robust=False", "--no-robust"),
        ("stable", True, "stable=True", "--stable"),
        ("structure", {"K": "zero"}, 'structure={"K": "zero"}', "--structure K=zero"),
    ],
)
def test_advice_is_spelled_for_its_reader(name, value, python, flag):
    assert option(name, value) == python
    with as_flags():
        assert option(name, value) == flag


def test_a_rival_that_diverges_leaves_the_band_finite():
    model = lpv.load(SAMPLE)
    known = model._provenance.reliability()
    wild = known.rivals[0].replace(A=100 * model.A)
    lasting = model._provenance._replace(reliability=Once.of(known._replace(rivals=(wild,))))
    record = lpv.Data(u=np.ones(400), p=np.zeros(400), y=np.zeros(400))
    _, centre, high = model._with_provenance(lasting).forecast(record)
    assert (high - centre)[-1, 0] == pytest.approx(1.96 * 31 * 0.2, rel=1e-3)


@pytest.mark.parametrize(("is_white", "kept"), [(True, 0), (False, 1)])
def test_an_approximate_model_keeps_its_nearest_rival_though_none_is_near(rng, is_white, kept):
    u = rng.normal(size=500)
    model = lpv.LPVSS(A=[[0.0]], B=[[0.0]], C=[[0.0]], D=[[1.0]])
    data = lpv.Data(u=u, y=u + 0.1 * rng.normal(size=500))
    rivals = [model.replace(D=[[gain]]) for gain in (1.8, 1.5)]
    known = with_provenance(model, [data], "both", lambda: rivals, is_white=is_white)
    assert [rival.D.item() for rival in reliability_of(known).rivals] == [1.5] * kept
