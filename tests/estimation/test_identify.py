import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpvjax as lpv
from lpvjax.core import progress
from lpvjax.estimation.pem import solver

TRUE = lpv.studies.benchmark_system()


@pytest.fixture(scope="module")
def data():
    return lpv.studies.experiment(TRUE, 0, snr_db=20)


@pytest.fixture(scope="module")
def result(data):
    return lpv.identify(data, nx=2)


def test_it_matches_a_fit_started_at_the_truth(data, result):
    fits = [
        oracles.fit_to_truth(m, TRUE, np.random.default_rng(1))
        for m in (result.model, lpv.refine(TRUE, data).model)
    ]
    assert 100 - fits[0] < 1.05 * (100 - fits[1])
    assert result.explains
    assert not result.warnings


def test_the_result_says_what_was_chosen(data, result):
    values = {name: choice.value for name, choice in result.choices.items()}
    assert (values["focus"], values["offsets"]) == ("prediction", "none")
    assert values["structure"] == dict.fromkeys("ABCD", "varying") | {"K": "constant"}
    starts = {attempt.start for attempt in result.attempts}
    assert starts == {"LTI subspace", "LPV subspace", "MAX and Ho-Kalman"}
    assert result.model.p_limits is None
    for words in (
        "simulation of y1",
        "prediction of y2",
        "LPV in A, B, C, D:",
        "the gain K",
        "Next",
    ):
        assert words in str(result)
    slowest = lpv.frozen_poles(result.model, np.mean(result.model.p_range, 0)).real.max()
    assert f"at the middle of p: time constant {-1 / np.log(slowest):.3g} samples" in str(result)
    predicted = oracles.loop(result.model, data.u, data.p, x0=result.x0[0], y=data.y)
    assert_allclose(result.prediction.fit, lpv.score(data.y, predicted).fit)


def test_a_resonance_is_given_by_its_frequency_and_damping():
    pole = np.exp(0.5 * (-0.6 + 0.8j))
    A = np.zeros((3, 2, 2))
    A[0] = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    data = lpv.studies.experiment(TRUE.replace(A=A), 0, snr_db=80)
    assert "at the middle of p: 0.5 rad/sample, damping 0.6" in str(lpv.identify(data, nx=2))


def test_printing_a_result_fits_nothing(data, monkeypatch):
    fresh = lpv.identify(data, nx=2)
    monkeypatch.setattr(solver, "descend", pytest.fail)
    assert "without p" in str(fresh)


def test_constant_and_zero_matrices_are_found(rng):
    true = TRUE.replace(C=TRUE.C[0], D=None)
    model = lpv.identify(lpv.studies.experiment(true, 1), nx=2).model
    assert not model.C[1:].any()
    assert not model.D.any()
    assert model.B[1:].any()


@pytest.mark.parametrize(
    "start", ["max", "lti", "lpv", TRUE.replace(B=TRUE.B * 1e4, C=TRUE.C / 1e4, K=None)]
)
def test_each_start_alone(data, rng, start):
    result = lpv.identify(data, nx=2, start=start)
    assert len(result.attempts) == 1
    assert oracles.fit_to_truth(result.model, TRUE, rng) > 98


@pytest.mark.parametrize(
    ("u_gain", "p_shift", "y_gain", "y_shift", "loss"),
    [
        (1e-6, 0, 1, 0, 1e-3),
        (1, 273.15, 1, 0, 1e-3),
        (1, 0, np.array([1e5, 1e-3]), 0, 1e-3),
        (1, 0, 1, 100, 0.3),
    ],
)
def test_units_do_not_matter(data, result, rng, u_gain, p_shift, y_gain, y_shift, loss):
    other = lpv.Data(u=data.u * u_gain, p=data.p + p_shift, y=data.y * y_gain + y_shift, dt=5e-6)
    u, p = oracles.signals(rng, TRUE, 500)
    y = (
        np.asarray(lpv.identify(other, nx=2).model.simulate(u * u_gain, p + p_shift)) - y_shift
    ) / y_gain
    clean = oracles.loop(TRUE, u, p)
    assert np.all(
        lpv.score(clean, y).fit > lpv.score(clean, result.model.simulate(u, p)).fit - loss
    )


def test_offsets_are_found_and_the_zero_state_is_the_records_first(rng):
    true = oracles.system(rng, offsets=True)
    result = lpv.identify(oracles.record(rng, true, 1000), nx=2)
    assert result.choices["offsets"].value == "all"
    assert oracles.fit_to_truth(result.model, true, rng) > 97
    assert_allclose(result.x0, 0, atol=1e-12)


def test_options_are_obeyed(data, rng):
    options = {
        "focus": "simulation",
        "offsets": True,
        "ridge": 0.5,
        "structure": {"D": "constant", "K": "varying"},
    }
    result = lpv.identify(data, nx=2, **options)
    assert all(result.choices[name].why == "given" for name in ("focus", "offsets", "ridge"))
    model = result.model
    assert model.K[1:].any()
    assert model.state_offset.any()
    assert not model.D[1:].any()


def test_fixed_entries_set_the_state_basis(data):
    model = lpv.identify(
        data.with_signals(y=data.y * 1e3), nx=2, structure={"C": TRUE.C * 1e3}
    ).model
    assert_array_equal(model.C, TRUE.C * 1e3)
    assert_allclose(model.A, TRUE.A, atol=0.02)


def test_another_length_or_a_few_more_records_compile_nothing(result, caplog):
    other = lpv.studies.experiment(TRUE, 3, samples=2345, snr_db=20)
    with jax.log_compiles():
        lpv.identify([other[:999], other[999:]], nx=2)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_a_start_keeps_its_hand_built_polynomial(rng):
    """Its matrices are in the basis as it stands, so placing that anew would spoil them."""
    true = TRUE.replace(basis=lpv.Polynomial(2), p_names=["p1"])
    u, p = rng.normal(size=(800, 2)), rng.uniform(0.2, 1, 800)
    data = lpv.Data(u=u, p=p, y=oracles.loop(TRUE, u, np.c_[p, p**2]))
    result = lpv.identify(data, start=true)
    assert result.model.basis == true.basis
    assert result.attempts[0].steps <= 3
    assert_allclose(result.model.simulate(u, p), data.y, atol=1e-6)


def test_explains_is_about_the_model_that_is_returned(data):
    """Without offsets the errors are white, but only until B is held at what it is not."""
    with pytest.warns(lpv.LPVWarning, match="Poor fit"):
        crushed = lpv.identify(data, nx=2, ridge=1e9, start=TRUE)
    assert not crushed.explains
    # K is fitted last after a simulation fit, and only then can it be too poor to whiten.
    assert not lpv.identify(data, nx=2, focus="simulation", structure={"K": "zero"}).explains
    assert lpv.identify(data, nx=2, focus="simulation").explains


def test_records_gaps_and_missing_samples(rng):
    first, second = (lpv.studies.experiment(TRUE, seed, snr_db=30) for seed in (1, 2))
    u, y = first.u.copy(), np.where(rng.random((1000, 2)) < 0.3, np.nan, second.y)
    u[400:410, 1] = np.nan
    with pytest.warns(lpv.LPVWarning, match="gaps in u2"):
        result = lpv.identify([first.with_signals(u=u), second.with_signals(y=y)[300:]], nx=2)
    assert result.x0.shape == (3, 2)
    assert "split into 2" in result.warnings[0]
    assert oracles.fit_to_truth(result.model, TRUE, rng) > 99.4


def test_an_unstable_plant_in_closed_loop(rng):
    true = TRUE.replace(A=TRUE.A.at[0].set([[1.2, 0.2], [0.0, 0.5]]), D=None, K=0.8 * np.eye(2))
    A, B, C, K = (np.asarray(getattr(true, name)) for name in "ABCK")
    u, p = oracles.signals(rng, true, 2000)
    x, y = np.zeros(2), 0.05 * rng.normal(size=(2000, 2))
    for t, mu in enumerate(np.c_[np.ones(2000), p]):
        e = y[t].copy()
        y[t] += np.tensordot(mu, C, 1) @ x
        u[t] -= [0.9, 0.3] * y[t]
        x = np.tensordot(mu, A, 1) @ x + np.tensordot(mu, B, 1) @ u[t] + K[0] @ e
    with pytest.warns(lpv.LPVWarning, match="unstable"):
        result = lpv.identify(lpv.Data(u=u, p=p, y=y), nx=2)
    assert result.choices["focus"] == ("prediction", "the plant is unstable")
    assert_allclose(lpv.frozen_poles(result.model, [0, 0]), [[1.2, 0.5]], atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, p: (u, np.c_[p[:, 0], np.full(len(p), 293.0)]), "p2 is constant"),
        (lambda u, p: (u, np.c_[p[:, 0], 1 - p[:, 0] / 2]), "p2 duplicates p1"),
        (lambda u, p: (np.c_[np.sin(0.3 * np.arange(len(u))), u[:, 1]], p), "u1 is a single sine"),
        (lambda u, p: (u * [1, 0], p), "u2 is constant"),
    ],
)
def test_poor_excitation_is_named_and_the_record_is_still_fitted(rng, change, message):
    u, p = change(*oracles.signals(rng, TRUE, 800))
    clean = oracles.loop(TRUE, u, p.clip(-2, 2))
    with pytest.warns(lpv.LPVWarning, match=message):
        result = lpv.identify(lpv.Data(u=u, p=p, y=clean + 0.01 * rng.normal(size=(800, 2))), nx=2)
    assert np.all(lpv.score(clean, result.model.simulate(u, p, x0=result.x0[0])).fit > 98)


def test_a_short_record_is_called_short(data):
    with pytest.warns(lpv.LPVWarning) as caught:
        lpv.identify(data[:60], nx=2)
    assert "only 120 values" in str(caught[0].message)
    assert all("samples that the fit did not see" in str(w.message) for w in caught[1:])


def test_noise_is_called_a_poor_fit(data, rng):
    with pytest.warns(lpv.LPVWarning) as caught:  # its meaningless poles may be warned of too
        result = lpv.identify(data.with_signals(y=rng.normal(size=(1000, 2))), nx=2)
    assert sum("Poor fit" in str(warning.message) for warning in caught) == 2
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.model))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: lpv.identify(d, nx=0), "nx must be"),
        (lambda d: lpv.identify(d, nx=2.5), "nx must be"),
        (lambda d: lpv.identify(d[:20], nx=2), "too few samples"),
        (lambda d: lpv.identify(d[:1]), "y1 is constant"),
        (lambda d: lpv.identify(d.with_signals(y=d.y * [1, 0] + 3), nx=2), "y2 is constant"),
        (lambda d: lpv.identify(d.with_signals(y=d.y * [1, np.nan]), nx=2), "y2 is missing"),
        (lambda d: lpv.identify(d.with_signals(u=d.u * 1e200), nx=2), "u1 reaches"),
        (lambda d: lpv.identify([d[:9]] * 300, nx=30), "300 records"),
        (lambda d: lpv.identify(d.y, nx=2), "lpvjax.Data"),
        (lambda d: lpv.identify(d, nx=2, focus="sim"), "focus must be"),
        (lambda d: lpv.identify(d, nx=2, structure={"E": "zero"}), "key of structure"),
        (lambda d: lpv.identify(d, nx=2, structure={"A": np.ones((5, 5))}), "has shape"),
        (lambda d: lpv.identify(d, nx=3, start=TRUE), "start sets nx = 2"),
        (lambda d: lpv.identify(d, nx=2, ridge=-1), "ridge must be"),
        (lambda d: lpv.identify(d, nx=2, basis=lambda p: jnp.log(p)), "basis gives NaN"),
        (lambda d: jax.jit(lambda d: lpv.identify(d, nx=2))(d), "cannot be traced"),
    ],
)
def test_bad_input_names_its_cause(data, call, message):
    with pytest.raises(lpv.DataError, match=message):
        call(data)


def test_progress_goes_to_stderr_only_on_request_or_a_terminal(data, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    lpv.identify(data, nx=2)
    assert not sys.stderr.getvalue()
    lpv.identify(data, nx=2, progress=True)
    assert "identify" in sys.stderr.getvalue()


def test_the_bar_moves_within_its_stages_and_never_back(data, monkeypatch):
    positions, move = [], progress._Bar.move

    def recorded(bar):
        move(bar)
        positions.append(bar.display.n)

    monkeypatch.setattr(progress._Bar, "move", recorded)
    monkeypatch.setattr(progress.tqdm, "update", lambda bar, step: setattr(bar, "n", bar.n + step))
    lpv.identify(data, nx=2)
    assert positions == sorted(positions) and len(set(positions)) > 10
    assert positions[0] < 0.5 and 3 <= positions[-1] <= 4


def test_options_hold_beside_a_given_initial_state(data):
    bound = lpv.identify(data, 2, stable=True, x0=[1.0, 2.0])
    assert bound.choices["stable"].value and lpv.stability(bound.model).status == "certified"
    assert_allclose(bound.x0, [[1, 2]])
    with pytest.warns(lpv.LPVWarning, match="state offset is held at zero"):
        lpv.identify(data, 2, x0=np.zeros(2), offsets=True)


def test_an_output_that_one_record_alone_has_is_judged_within_that_record():
    first, *rest = (lpv.studies.experiment(TRUE, k, snr_db=20, samples=500) for k in range(3))
    result = lpv.identify([first, *(r.with_signals(y=r.y * [1, np.nan]) for r in rest)], 2)
    assert_allclose(result.expected.fit, result.simulation.fit, atol=3)


@pytest.mark.parametrize(
    "basis",
    [lpv.Polynomial(2), lpv.PiecewiseLinear(3), lambda p: jnp.array([p[0], jnp.abs(p[0] - 20)])],
)
def test_a_basis_is_placed_and_kept_with_the_model(rng, basis):
    def functions(p):
        bend = (p / 10 - 2) ** 2 if isinstance(basis, lpv.Polynomial) else np.abs(p / 10 - 2)
        return np.c_[p / 10 - 2, bend]

    u, p = rng.normal(size=(800, 2)), rng.permutation(np.linspace(10, 30, 800))
    data = lpv.Data(u=u, p=p, y=oracles.loop(TRUE, u, functions(p)))
    model = lpv.identify(data, nx=2, basis=basis).model
    assert_allclose(
        model.simulate(u, p[::-1]), oracles.loop(TRUE, u, functions(p[::-1])), atol=1e-6
    )
    with pytest.warns(lpv.LPVWarning, match="outside the range"):
        model.simulate(u[:9], p[:9] + 25)
