"""Input-output models against their difference equations, and `fit_io` against other estimates."""

import json

import kinds
import numpy as np
import places
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.models.input_output import LagPredictor, Lags
from lpvjax.models.predictor import Sample

# The constant term, and that in p.
POLYNOMIALS = {
    "a": [[-1.2, 0.5], [0.15, -0.1]],
    "b": [[0, 1, 0.5], [0, 0.3, -0.2]],
    "c": [[0.6], [0.2]],
    "d": [[-0.8], [0.1]],
    "f": [[-1.5, 0.7], [0.1, -0.05]],
}
KINDS = {"arx": "ab", "armax": "abc", "oe": "bf", "bj": "bcdf"}


def system(kind, terms=2):
    return lpv.LPVIO(**{name: POLYNOMIALS[name][:terms] for name in KINDS[kind]})


def orders(kind):
    return {f"n{name}": len(POLYNOMIALS[name][0]) - (name == "b") for name in KINDS[kind]}


def by_hand(model, u, mu, e):
    """A y = w + v, F w = B u + offset and D v = C e, from rest."""
    y, w, v = np.zeros((3, *e.shape))
    a, b, c, d, f, offset = (np.tensordot(mu, M, axes=1) for M in model._coefficients)

    def past(coefficients, signal, t, first=1):
        lags = enumerate(coefficients[t], start=first)
        return sum(M @ signal[t - lag] for lag, M in lags if lag <= t)

    for t in range(len(e)):
        w[t] = past(b, u, t, first=0) + offset[t] - past(f, w, t)
        v[t] = e[t] + past(c, e, t) - past(d, v, t)
        y[t] = w[t] + v[t] - past(a, y, t)
    return y


def measure(rng, model, samples=2000, noise=0.3):
    u, p = rng.normal(size=(samples, model.nu)), rng.uniform(-1, 1, (samples, model.np))
    mu = np.c_[np.ones(samples), p if model.basis is None else model.basis(p)]
    late = np.roll(u, max(model.input_delay), axis=0)
    y = by_hand(model, late, mu, noise * rng.normal(size=(samples, model.ny)))
    return lpv.Data(u=u, p=p, y=y)[100:]


def assert_recovered(fit, true):
    for found, spread, right in zip(
        fit.model._coefficients, fit.deviation, true._coefficients, strict=True
    ):
        assert (abs(found - right) <= 4 * spread + 1e-12).all() and (spread < 0.1).all()


@given(st.integers(0, 1000))
def test_the_model_and_its_predictor_follow_the_difference_equations(seed):
    rng = np.random.default_rng(seed)
    model, (u, p, e) = kinds.input_output(rng), rng.normal(size=(3, 12, 2))
    y = by_hand(model, u, np.c_[np.ones(12), p], e)
    assert_allclose(model.simulate(u, p, e=e), y, atol=1e-12)
    assert_allclose(y - model.predict(u, p, y), e, atol=1e-12)

    lags, x = Lags.of(model._coefficients), rng.normal(size=model.nx)
    predictor, sample = (
        LagPredictor(lags.weights(model._coefficients), lags),
        Sample(u[0], p[0], y[0]),
    )
    assert_allclose(*(np.concat(k.step(x, sample)) for k in (predictor, model._predictor)))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_recovers_its_system(rng, kind):
    true = system(kind)
    fit = lpv.fit_io(measure(rng, true), kind=kind, **orders(kind))
    assert_recovered(fit, true)
    assert fit.status == lpv.Status.CONVERGED
    assert not np.any(fit.model.b[:, 0]) and not np.any(fit.model.offset)
    assert_allclose(fit.model.noise_covariance, 0.09, rtol=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_without_p_each_agrees_with_least_squares_on_scipys_filters(rng, kind):
    true = system(kind, terms=1)
    data = measure(rng, true)
    u, y, names = data.u[:, 0], data.y[:, 0], KINDS[kind]

    def errors(z):
        k = dict.fromkeys("acdf", (1.0,))
        for name, part in zip(
            names, np.split(z, np.cumsum(list(orders(kind).values()))), strict=False
        ):
            k[name] = np.r_[name != "b", part]
        return lfilter(k["d"], k["c"], lfilter(k["a"], 1, y) - lfilter(k["b"], k["f"], u))[50:]

    def vector(polynomials):
        return np.concat([np.ravel(getattr(polynomials, n))[int(n == "b") :] for n in names])

    expected = scipy.optimize.least_squares(errors, vector(true))
    covariance = np.mean(expected.fun**2) * np.linalg.inv(expected.jac.T @ expected.jac)
    fit = lpv.fit_io(data, kind=kind, **orders(kind))
    assert (abs(vector(fit.model) - expected.x) < 0.5 * covariance.diagonal() ** 0.5).all()
    assert_allclose(vector(fit.deviation), covariance.diagonal() ** 0.5, rtol=0.05)


def test_odd_units_an_offset_a_delay_and_faults_in_several_records(rng, tmp_path):
    true = system("oe").replace(input_delay=7)
    records = [measure(rng, true, 900, noise=0.05) for _ in range(3)]
    records = [lpv.Data(u=1e-4 * r.u + 1, p=r.p + 300, y=1e5 * r.y - 7e6, dt=0.1) for r in records]
    y = records[0].y.copy()
    y[200], y[300:320] = 1e12, np.nan
    with pytest.warns(lpv.LPVWarning, match="outliers"):
        fit = lpv.fit_io([records[0].with_signals(y=y), records[1]], "oe", delay="auto")
    assert fit.model.input_delay == (7,) and fit.set_aside[0].samples.tolist() == [200]
    assert_allclose(fit.model.f[1].ravel(), POLYNOMIALS["f"][1], atol=0.01)
    simulated = fit.model.simulate(records[1].u, records[1].p, x0=fit.x0[1])
    assert lpv.score(records[1].y[50:], simulated[50:]).fit > 98

    lpv.save(fit.model, tmp_path / "model.json")
    loaded = lpv.load(tmp_path / "model.json")
    assert type(loaded) is lpv.LPVIO and np.array_equal(loaded.b, fit.model.b)
    validation = lpv.validate(loaded, records[2])
    assert validation.verdict == "good" and validation.poles.shape == (7, 4)


def test_two_outputs_with_a_basis_and_a_constant_polynomial(rng):
    basis = lpv.Polynomial(2, centre=[0], scale=[1])
    true = lpv.LPVIO(
        a=rng.uniform(-0.4, 0.4, (1, 2, 2)), b=rng.normal(size=(3, 2, 2, 1)), basis=basis
    )
    fit = lpv.fit_io(measure(rng, true), na=1, nb=1, basis=basis, structure={"a": "constant"})
    assert_recovered(fit, true)


def test_a_saved_file_keeps_its_meaning(tmp_path):
    sample = places.SAMPLES / "input_output_v2.json"
    model = lpv.load(sample)
    # y = (0.5 + 0.25 clip(p, ±1)) y₋₁ + u₋₂.
    y = model.simulate([1, 0, 0, 0, 0], [0, 0, 0, 9, 0])
    assert y[:, 0].tolist() == [0, 0, 1, 0.75, 0.375]
    lpv.save(model, tmp_path / "again.json")
    migrated = json.loads(sample.read_text()) | {"version": 5}
    assert json.loads((tmp_path / "again.json").read_text()) == migrated


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "narx"}, "kind must be one of"),
        ({"kind": "oe", "na": 2}, "has no na: it takes nb, nf"),
        ({"nb": -1}, "nb must be a whole number"),
        ({"na": 0, "nb": 0}, "no dynamics"),
        ({"na": 20}, "too few samples"),
        ({"basis": lpv.Polynomial(2)}, "no p"),
        ({"delay": (1, 2)}, "2 delays for 1 inputs"),
        ({"structure": {"f": "constant"}}, "A key of structure"),
    ],
)
def test_bad_options_are_refused(rng, options, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.fit_io(lpv.Data(u=rng.normal(size=30), y=rng.normal(size=30)), **options)


def test_it_is_drawn_reported_and_run_from_the_command_line(rng, tmp_path):
    from matplotlib.figure import Figure

    from _lpvjax_launcher import main

    model, u = lpv.LPVIO(b=[0, 1], f=[-0.5]), rng.normal(size=200)
    y = np.asarray(model.simulate(u))[:, 0]
    omega, gain = lpv.plots.bode(model, figure=Figure()).axes[0].lines[0].get_data()
    assert_allclose(gain, -20 * np.log10(abs(np.exp(1j * omega) - 0.5)), atol=1e-9)
    lpv.plots.report(lpv.validate(model, lpv.Data(u=u, y=y)), tmp_path / "report.html")
    assert "Gain, u1 → y1" in (tmp_path / "report.html").read_text()
    saved, log, output = (str(tmp_path / name) for name in ("io.json", "log.csv", "y.csv"))
    lpv.save(model, saved)
    np.savetxt(log, u, header="u1", comments="")
    assert main(["simulate", saved, log, "-o", output, "--no-cache"]) == 0
    assert_allclose(np.loadtxt(output, skiprows=1), y, atol=1e-6)
