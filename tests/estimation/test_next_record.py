"""`identify` on plants outside its model class, judged on a record that it did not see."""

import pickle

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.estimation.selection import blended, likelihood
from lpvjax.estimation.selection.candidates import row_from
from lpvjax.estimation.selection.options import Options, Start
from lpvjax.estimation.selection.survey import make_survey
from lpvjax.estimation.selection.table import blended_task
from lpvjax.estimation.state_space.coordinates import add_states, fit_from
from lpvjax.estimation.state_space.fits import descend_from
from lpvjax.estimation.state_space.penalties import Contraction, barrier_cost
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.refits import runs_of
from lpvjax.models.lpvss import from_matrices, matrices
from lpvjax.records.recording import Holdout, Recording


def steps(rng, n, hold=10):
    return np.repeat(rng.uniform(-1, 1, n // hold + 1), hold)[:n]


def valve(seed, n=1500, scheduled=0.5):
    """A saturating input into a lag whose pole and gain follow p."""
    rng = np.random.default_rng(seed)
    u, p, y = steps(rng, n), np.sin(np.arange(n) / 40 + seed), np.zeros(n)
    for t in range(n - 1):
        y[t + 1] = (0.8 + 0.2 * scheduled * p[t]) * y[t] + 0.2 * np.tanh(1.5 * u[t])
    return lpv.Data(u=u, p=p, y=y + 0.002 * rng.normal(size=n))


def fit_on(model, data):
    y = model.simulate(data.u, data.p, x0=model.initial_state(data))
    return lpv.score(data.y[50:], y[50:]).fit[0]


@pytest.fixture(scope="module")
def result():
    return lpv.identify(valve(0), max_nx=2)


def test_the_expected_fit_is_that_of_the_next_record(result):
    assert result.model.nx == 1 and not result.explains
    assert result.expected.fit[0] == pytest.approx(fit_on(result.model, valve(1)), abs=3)
    plain = lpv.identify(valve(0), 1, pull=np.inf).model
    assert not any(getattr(plain, name)[1:].any() for name in ("A", "B", "C", "output_offset"))
    assert result.expected_time_invariant.fit[0] == pytest.approx(fit_on(plain, valve(1)), abs=5)
    assert result.expected.fit > result.expected_time_invariant.fit + 5
    assert str(result).splitlines()[2:4] == [
        "To expect on new data",
        f"  simulation of y1: fit {result.expected.fit[0]:.1f} %; "
        f"without p, {result.expected_time_invariant.fit[0]:.1f} %",
    ]


def test_it_is_stable_beyond_the_range_of_p(result):
    assert result.choices["stable"].value
    assert lpv.stability(result.model, low=[-1.29], high=[1.29]).status == "certified"


def test_a_p_that_does_not_matter_is_left_out():
    found = lpv.identify(valve(0, scheduled=0.0), 1)
    assert found.choices["pull"].value == np.inf
    assert not found.model.A[1:].any()


@pytest.mark.parametrize("white", [False, True])
def test_the_choices_repeat_the_fit(result, white):
    data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0) if white else valve(0)
    first = lpv.identify(data, 2) if white else result
    again = lpv.identify(data, **{name: choice.value for name, choice in first.choices.items()})
    outputs = (r.model.simulate(data.u, data.p, x0=r.x0[0]) for r in (first, again))
    assert_allclose(*outputs, atol=0.01 * white + 1e-9)
    assert [c.value for c in again.choices.values()][2:] == [
        c.value for c in first.choices.values()
    ][2:]


def test_shifts_and_scales_change_nothing(result):
    def moved(d):
        return lpv.Data(u=3 - 1e3 * d.u, p=273 + 20 * d.p, y=1e-4 * d.y + 0.1)

    model = lpv.identify(moved(valve(0)), max_nx=2).model
    assert fit_on(model, moved(valve(1))) == pytest.approx(fit_on(result.model, valve(1)), abs=0.1)


def test_a_window_and_a_pull_of_the_users_own_are_obeyed():
    found = lpv.identify(valve(0), 1, window=77, pull=5.0, effort="quick")
    assert (found.choices["window"], found.choices["pull"]) == ((77, "given"), (5.0, "given"))
    assert found.x0.shape == (1, 1) and fit_on(found.model, valve(1)) > 80


@pytest.mark.filterwarnings("ignore:The fit of y1 is")
@pytest.mark.parametrize("pull", [1e9, np.inf])
def test_a_pull_acts_on_the_prediction_loss_too(pull):
    found = lpv.identify(valve(0), 1, focus="prediction", pull=pull)
    assert found.choices["pull"] == (pull, "given")
    assert abs(found.model.A[1]).max() < 0.01  # and 0.1 without it


def test_a_result_can_be_pickled(result):
    assert_allclose(pickle.loads(pickle.dumps(result)).expected.fit, result.expected.fit)


def test_a_large_gap_to_the_training_fit_is_warned_of(rng):
    """The gain jumps by a signal that was not measured, and a fine basis in time follows it."""
    u, p = steps(rng, 1200, 3), np.linspace(0, 1, 1200)
    gain = np.interp(p, (np.arange(12) + 0.5) / 12, np.resize([1.0, 3.0], 12))
    y = lfilter([0, 0.2], [1, -0.8], np.tanh(u) * gain) + 0.01 * rng.normal(size=1200)
    basis = lpv.PiecewiseLinear((np.arange(12) + 0.5) / 12)
    with pytest.warns(lpv.LPVWarning) as caught:
        found = lpv.identify(lpv.Data(u=u, p=p, y=y), 1, basis=basis, pull=1.0, drift=False)
    assert found.expected.fit < found.simulation.fit - 10
    assert any("samples that the fit did not see" in str(w.message) for w in caught)


def test_auto_bends_one_signal_drops_the_other_and_stays_level_outside(rng):
    def record(n=1500):
        u, p = steps(rng, n, 3), rng.uniform(-1, 1, (n, 2))
        y = lfilter([0, 0.3], [1, -0.7], u * (0.2 + abs(p[:, 0])))
        return lpv.Data(u=u, p=p, y=y + 0.01 * rng.normal(size=n))

    found = lpv.identify(record(), 1, basis="auto", effort="quick")
    bent, dropped = found.model.basis.knots
    assert len(bent) >= 3 and dropped == ()
    assert fit_on(found.model, record()) > 90
    assert_allclose(found.model.mu([[bent[-1], 0.0]] * 2), found.model.mu([[50.0, -50.0]] * 2))


def test_a_basis_that_drops_a_signal_is_saved_and_certified(tmp_path):
    basis, names = lpv.PiecewiseLinear([[], [0, 1]]), ["idle", "used"]
    model = lpv.LPVSS(A=[[[0.5]], [[0.4]]], C=[[1]], basis=basis, p_names=names)
    lpv.save(model, tmp_path / "model.json")
    assert lpv.load(tmp_path / "model.json").basis == basis
    assert lpv.stability(model, low=[-9, -9], high=[9, 9]).rate == pytest.approx(0.9)
    with pytest.raises(lpv.DataError, match="two or more knots"):
        lpv.PiecewiseLinear([[], []])


def test_unstable_frozen_poles_are_kept_if_true_and_ruled_out_on_demand(rng):
    true = lpv.LPVSS(A=[[[0.5]], [[0.7]]], B=[[1.0]], C=[[1.0]], noise_covariance=[[1e-3]])
    data = oracles.record(rng, true, 1000)
    with pytest.warns(lpv.LPVWarning, match="With p held still"):
        free = lpv.identify(data, 1)
    assert free.choices["stable"] == (False, "the data contradict it")
    assert_allclose(free.model.A.ravel(), [0.5, 0.7], atol=0.01)
    assert lpv.stability(lpv.identify(data, 1, stable=True).model).status == "certified"
    with pytest.raises(lpv.DataError, match="stable=True needs"):
        lpv.identify(data, 1, stable=True, basis=lambda p: p**3)
    with pytest.raises(lpv.FitError, match="has no certificate"):
        lpv.identify(data, 1, stable=True, structure={"A": true.A})


@pytest.mark.parametrize("seed", range(8))
def test_the_predictor_of_a_slow_plant_is_stable(seed):
    rng = np.random.default_rng(seed)
    train, test = (
        lpv.Data(u=u, y=lfilter([0, 0.05], [1, -0.99], u) + 0.03 * rng.normal(size=len(u)))
        for u in (steps(rng, 1000, 5), steps(rng, 5000, 5))
    )
    model = lpv.identify(train, 1).model
    assert abs(model.A - model.K @ model.C).item() < 1
    predicted = model.predict(test.u, None, test.y, x0=model.initial_state(test))
    assert lpv.score(test.y, predicted).rmse[0] < 0.033


def test_a_gain_fitted_last_makes_no_horizon_worse_than_the_free_run(rng):
    """Errors that last a few samples tempt a one-step K to put them into the slow state."""
    u = steps(rng, 3000)
    ripple = lfilter([0.02], [1, -1.8, 0.9], rng.normal(size=3000))
    data = lpv.Data(u=u, y=lfilter([0, 0.1], [1, -0.99], u) + ripple)
    start = lpv.LPVSS(A=[[0.99]], B=[[0.1]], C=[[1.0]])
    for model in (
        lpv.identify(data, 1, focus="simulation").model,
        lpv.refine(start, data, focus="simulation").model,
    ):
        for horizon in (1, 5, 10, 30):
            found = lpv.validate(model, data, horizon=horizon)
            assert found.k_step.rmse[0] < 1.03 * found.simulation.rmse[0]


def test_a_diverging_predictor_is_never_good(rng):
    true = lpv.LPVSS(A=[[0.99]], B=[[0.05]], C=[[1.0]], noise_covariance=[[1e-5]])
    data = oracles.record(rng, true, 1000)
    assert lpv.validate(true, data).verdict == "good"
    found = lpv.validate(true.replace(K=[[-0.012]]), data)
    assert found.verdict == "fair" and "simulation only" in found.reason


def test_a_simplification_that_loses_the_model_is_undone(monkeypatch):
    true = lpv.studies.benchmark_system()

    def collapse(fit, inflation):
        problem = fit.problem
        return likelihood.fit_from(problem, problem.zeros, steps=0)

    monkeypatch.setattr(likelihood, "shrink", collapse)
    found = lpv.identify(lpv.studies.experiment(true, 0, snr_db=20), 2)
    assert "lost too much" in found.choices["ridge"].why
    assert oracles.fit_to_truth(found.model, true, np.random.default_rng(1)) > 98


def test_close_undamped_modes_are_told_apart(rng):
    modes = np.array([0.09, 0.15, 0.19])
    y = np.cos(np.outer(np.arange(1000), modes)) @ [8, 2, 3] + 0.1 * rng.normal(size=1000)
    poles = lpv.frozen_poles(lpv.identify(lpv.Data(y=y), 6).model, ())[0]
    assert_allclose(np.sort(np.angle(poles))[3:], modes, atol=1e-3)


def test_the_barrier_has_the_derivatives_of_its_formula(rng):
    model = oracles.system(rng, 3)
    predictor, x0 = model._predictor, np.zeros((1, 3))
    vertices = np.c_[np.ones(4), rng.uniform(-1, 1, (4, 2))]
    barrier = Contraction(vertices, np.array(2.5))
    A = np.tensordot(vertices, model.A, 1)
    expected = -np.linalg.slogdet(np.eye(3) - A.mT @ A)[1].mean()
    assert_allclose([barrier.cost(predictor, x0) / 2.5, barrier_cost(vertices, model.A)], expected)
    by_autodiff = super(Contraction, barrier).derivatives(predictor, x0)
    for ours, theirs in zip(barrier.derivatives(predictor, x0), by_autodiff, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


def test_each_held_out_error_is_that_of_the_fold_that_did_not_see_it(rng):
    models = [oracles.system(rng) for _ in range(3)]
    data = oracles.record(rng, models[0], 600)
    holdout = Holdout(Recording([data], None, parallel=False))
    problems = [Problem(fold, 2, {}) for fold in holdout.folds]
    points = [q.point(jax.device_get(matrices(m))) for q, m in zip(problems, models, strict=True)]
    fits = [descend_from(*pair, 0) for pair in zip(problems, points, strict=True)]
    errors = holdout.errors(runs_of(holdout, fits, "simulation"))
    assert np.isnan(errors[:50]).all()
    for model, fold in zip(models, holdout.folds, strict=True):
        expected = (data.y - oracles.loop(model, data.u, data.p)) / data.y.std(axis=0)
        assert_allclose(errors[~fold.seen], expected[~fold.seen], atol=1e-9)


def test_a_larger_order_can_start_at_the_smaller_ones_fit(rng):
    model = oracles.system(rng, offsets=True)
    data = oracles.record(rng, model, 100)
    larger = Problem(Recording([data], None, parallel=False), 3, {})
    bigger = lpv.LPVSS(**from_matrices(add_states(matrices(model), np.zeros((1, 2)), larger)[0]))
    assert_allclose(*(oracles.loop(m, data.u, data.p, y=data.y) for m in (model, bigger)))


def test_each_sample_after_the_heads_is_left_out_of_one_fold():
    holdout = Holdout(Recording([valve(k, 600) for k in range(3)], None, parallel=False))
    left_out = sum(~fold.seen for fold in holdout.folds)
    assert (left_out.reshape(3, -1) == (np.arange(600) >= 50)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effort": "hard"}, "effort must be"),
        ({"stable": "yes"}, "stable must be"),
        ({"pull": -1}, "pull must be"),
        ({"window": 2.5}, "window must be"),
        ({"window": 50, "focus": "prediction"}, "simulation loss"),
        ({"basis": "cubic"}, "basis must be"),
        ({"start": "best"}, "start must be"),
        ({"offsets": "few"}, "offsets must be"),
        ({"error_lags": -1}, "error_lags must be"),
        ({"error_lags": 1000}, "Lower error_lags"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.identify(valve(0), 1, **options)


def test_a_plant_outside_the_class_is_predicted_as_well_as_by_a_regression(result):
    def regression(d):
        past = [np.roll(np.c_[d.u, d.y], lag, axis=0) for lag in range(1, 7)]
        return np.c_[*past, d.u, np.ones(len(d))][50:], d.y[50:]

    model, fresh = result.model, valve(1)
    rows, y = regression(fresh)
    plain = np.std(y - rows @ np.linalg.lstsq(*regression(valve(0)))[0])
    predicted = model.predict(fresh.u, fresh.p, fresh.y, x0=model.initial_state(fresh))
    assert lpv.score(y, predicted[50:]).rmse[0] < plain
    assert result.choices["error_lags"].value == len(model.error_filter)


def test_the_scores_and_the_noise_are_those_of_the_whole_model(result):
    data = valve(0)
    errors = data.y - oracles.loop(result.model, data.u, data.p, x0=result.x0[0], y=data.y)
    assert_allclose(result.prediction.rmse, np.sqrt(np.mean(errors**2)))
    assert_allclose(result.model.noise_covariance, np.mean(errors**2))


def test_an_offset_on_the_next_record_does_not_stay_in_the_prediction(result):
    fresh, shift = valve(1), 3 * result.simulation.rmse
    errors = [y - result.model.predict(fresh.u, fresh.p, y) for y in (fresh.y, fresh.y + shift)]
    assert abs(np.mean(errors[1] - errors[0])) < 0.05 * shift


def test_the_losing_models_are_kept(result):
    assert len(result.rivals) == len(result.attempts) - 1 > 2
    assert {rival.nx for rival in result.rivals} == {1, 2}
    assert all(fit_on(rival, valve(1)) > 60 for rival in result.rivals)


def test_the_filter_has_the_length_that_is_asked_for():
    assert lpv.identify(valve(0), 1, error_lags=2).model.error_filter.shape == (2, 1, 1)
    assert lpv.identify(valve(0), 1, error_lags=0).model.error_filter is None
    assert lpv.identify(valve(0), 1, structure={"K": "zero"}).model.error_filter is None


def slow(key, samples, channels):
    noise = np.asarray(jax.random.normal(key, (samples + 500, channels)))
    signal = lfilter([1], np.poly([0.98, 0.98]), noise, axis=0)[500:]
    return np.sin(signal / signal.std(axis=0))


def test_with_slow_p_fits_of_the_free_run_confirm_the_minimum():
    true = lpv.studies.random_system(0, nx=3, nu=2, ny=1, np=3, poles=(0.9, 0.97))
    data = lpv.studies.experiment(true, 1, samples=3000, snr_db=20, p=slow)
    survey = make_survey(Recording([data], None, parallel=False), Options(3))
    assert Start.FREE_RUN in [candidate.start for candidate in survey.field]
    from_the_truth = fit_from(survey.task.problem, jax.device_get(matrices(true)))
    assert survey.best.fit.nll < from_the_truth.nll + 5


def test_a_minimum_that_slow_p_hides_is_noticed_and_left():
    """Both starts end where a factor of one mode's gain is in B and not in C, or the reverse."""
    true = lpv.studies.random_system(859497721, nx=3, nu=2, ny=1, np=3, poles=(0.9, 0.97))
    data = lpv.studies.experiment(true, 1980726797, samples=3000, snr_db=30, p=slow)
    hasty, found = (
        lpv.identify(data, 3, effort=effort, focus="prediction") for effort in ("quick", "normal")
    )
    assert not hasty.explains and found.explains
    noise = np.std(data.y - true.predict(data.u, data.p, data.y))
    assert found.prediction.rmse[0] < noise < hasty.prediction.rmse[0] / 1.2


@pytest.mark.parametrize("is_slow", [True, False])
def test_white_errors_do_not_decide_for_a_model_that_is_stable_only_along_one_path(rng, is_slow):
    """The pole is 1.3 in a corner of the box of p, far from the curve on which p stays."""
    along = np.linspace(-1, 1, 1500) if is_slow else rng.uniform(-1, 1, 1500)
    u, p = rng.normal(size=1500), np.c_[along, along**3]
    true = lpv.LPVSS(A=[[[0.5]], [[0.4]], [[-0.4]]], B=[[1.0]], C=[[1.0]])
    data = lpv.Data(u=u, p=p, y=true.simulate(u, p)[:, 0] + 0.02 * rng.normal(size=1500))
    found = lpv.identify(data, 1)
    assert ("a stable model" in found.choices["focus"].why) == is_slow
    assert found.simulation.fit[0] > 97


@pytest.mark.parametrize("focus", [None, "prediction"])
def test_heavy_tails_get_detours_only_for_a_predictor(rng, focus):
    data = valve(0)
    bursts = rng.normal(size=1500) * (np.arange(1500) % 300 < 20) / 3
    data = data.with_signals(y=data.y + lfilter([1], np.poly([0.7, 0.7, 0.7]), bursts)[:, None])
    survey = make_survey(Recording([data], None, parallel=False), Options(1, focus=focus))
    assert survey.predictors.are_hopeless
    starts = {candidate.start for candidate in survey.field}
    assert (Start.MAX in starts) == (focus == "prediction")
    assert (Start.FREE_RUN in starts) == (focus == "prediction")


def test_p_is_held_a_twentieth_beyond_its_range(result):
    model, p = result.model, valve(0).p
    margin = np.ptp(p) / 20
    assert_allclose(model.p_limits, [[p.min() - margin], [p.max() + margin]])
    u = np.ones(50)
    with pytest.warns(lpv.LPVWarning, match="outside the range"):
        far, near = (model.simulate(u, level * u) for level in (40.0, p.max() + margin))
    assert_allclose(far, near)


def test_the_same_data_give_the_same_choice_in_the_parallel_form(result):
    other = lpv.identify(valve(0), max_nx=2, parallel=True)
    for name in ("nx", "focus", "structure", "pull"):
        assert other.choices[name] == result.choices[name]
    assert fit_on(other.model, valve(1)) == pytest.approx(fit_on(result.model, valve(1)), abs=0.1)


def test_a_thorough_search_finds_a_kink_and_invents_none(rng):
    def record(gain, n=1500):
        u, p = steps(rng, n, 3), np.sin(np.arange(n) / 23 + rng.uniform(0, 6))
        y = lfilter([0, 0.3], [1, -0.7], np.tanh(u) * gain(p))
        return lpv.Data(u=u, p=p, y=y + 0.002 * rng.normal(size=n))

    def kinked(p):
        return 0.5 + np.maximum(p - 0.4, 0) * 3

    data, fresh = record(kinked), record(kinked)
    normal, thorough = (lpv.identify(data, 1, effort=e).model for e in ("normal", "thorough"))
    assert normal.basis is None and len(thorough.basis.knots[0]) == 4
    assert fit_on(thorough, fresh) > fit_on(normal, fresh) + 10
    assert lpv.identify(record(lambda p: 1 + p / 2), 1, effort="thorough").model.basis is None


@pytest.mark.filterwarnings("ignore::lpvjax.LPVWarning")
@pytest.mark.parametrize("seed", range(4))
def test_white_errors_do_not_excuse_a_model_that_loses_to_one_without_p(seed):
    """A short record and four idle signals, with which a predictor can fit the noise."""
    rng = np.random.default_rng(seed)
    u, p = steps(rng, 200, 5), lfilter([0.3], [1, -0.9], rng.normal(size=(200, 4)), axis=0)
    noise = lfilter([0.05], [1, -0.95], rng.normal(size=200))
    found = lpv.identify(lpv.Data(u=u, p=p, y=lfilter([0, 0.1], [1, -0.9], u) + noise), 2)
    assert found.expected.rmse[0] < 1.2 * found.expected_time_invariant.rmse[0]


def test_a_row_with_p_in_the_offset_alone_drops_the_other_terms_of_its_start():
    options = Options(1)
    survey = make_survey(Recording([valve(0)], None, parallel=False), options)
    task = blended_task(survey.task, options)
    start = row_from(task, Start.PREDICTOR, survey.best.fit.unscaled[0])
    field = blended.field_from(task, start, options)
    assert field.ends.free[0].sum() < field.ends.free[1].sum()
    for rows in (field.starts, field.ends):
        assert not rows.theta[~rows.free].any()
