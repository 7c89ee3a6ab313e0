import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given as given_values
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.core import progress
from lpvjax.estimation.self_scheduled import search
from lpvjax.estimation.self_scheduled.starts import from_model
from lpvjax.estimation.self_scheduled.training import (
    FOLDS,
    TrainingData,
    entries_of,
    fold_mask,
    record_head,
    spread_portion,
)

# Units far from one, so that a slip in the scaling shows.
GAIN, ZERO, U_GAIN = 40.0, 300.0, 1e-3
NOISE = 0.02 * GAIN


def softening(past, u):
    return jnp.cos((past[0] - ZERO) / GAIN)


def experiment(seed, samples, noise=NOISE, amplitude=1.0):
    """An oscillator whose stiffness depends on its last output."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-amplitude, amplitude, samples // 4), 4)
    position, speed, last, y = 0.3, 0.0, 0.3, []
    for force in u:
        y.append(position)
        speed = 0.6 * speed - (0.2 + 0.15 * np.cos(last)) * position + 0.4 * force
        last, position = position, position + speed
    y = ZERO + GAIN * np.array(y) + noise * rng.normal(size=samples)
    return lpv.Data(u=U_GAIN * u, y=y, dt=0.1, y_names="level")


def free_run_error(model):
    """On a fresh record that stays within the swing of the training records."""
    test = experiment(9, 400, noise=0.0, amplitude=0.7)
    return lpv.score(test.y, model.simulate(test.u, x0=model.initial_state(test))).rmse[0]


@pytest.fixture(scope="module")
def records():
    first = experiment(0, 1000)
    y = first.y.copy()
    y[100:105] = np.nan
    return [first.with_signals(y=y), experiment(1, 500)]


@pytest.fixture(scope="module")
def given(records):
    return lpv.fit_self_scheduled(records, 2, schedule=softening, lags=1)


def test_a_given_schedule_recovers_the_system(given, records):
    assert free_run_error(given.model) < 0.25 * NOISE
    np.testing.assert_allclose(given.model.noise_covariance, NOISE**2, rtol=0.1)
    np.testing.assert_allclose(given.held_out.rmse, NOISE, rtol=0.15)
    assert (given.model.dt, given.model.y_names, given.model.np) == (0.1, ("level",), 0)
    assert "held-out simulation of level" in str(given)


def test_the_scores_are_those_of_the_model_in_the_users_units(given, records):
    y = np.concat([record.y for record in records])
    pairs = list(zip(records, given.x0, strict=True))
    simulated = np.concat([given.model.simulate(r.u, x0=x0) for r, x0 in pairs])
    predicted = np.concat([given.model.predict(r.u, None, r.y, x0=x0) for r, x0 in pairs])
    np.testing.assert_allclose(lpv.score(y, simulated).rmse, given.simulation.rmse, rtol=1e-8)
    np.testing.assert_allclose(lpv.score(y, predicted).rmse, given.prediction.rmse, rtol=1e-8)


def test_a_network_learns_the_schedule(records):
    result = lpv.fit_self_scheduled(records, 2, effort="quick")
    assert free_run_error(result.model) < 0.6 * NOISE
    assert result.tried["nx = 2, linear"] < next(iter(result.tried.values()))
    assert "nx = 2, linear" in str(result) and not result.warnings
    assert 0.9 * NOISE < result.expected.rmse[0] < 1.5 * NOISE
    runs = [result.model.simulate(r.u, x0=x0) for r, x0 in zip(records, result.x0, strict=True)]
    scores = lpv.score(np.concat([record.y for record in records]), np.concat(runs))
    np.testing.assert_allclose(scores.rmse, result.simulation.rmse, rtol=1e-8)


def test_a_linear_plant_gets_a_linear_model_and_noise_a_warning(rng):
    u = rng.normal(size=400)
    y = scipy.signal.lfilter([0, 1, 0.5], [1, -1.2, 0.6], u) + 0.3 * rng.normal(size=400)
    result = lpv.fit_self_scheduled(lpv.Data(u=u, y=y), 2, effort="quick")
    assert next(iter(result.tried)) == "nx = 2, linear"
    assert not np.asarray(result.model.lpvss.A[1:]).any()
    with pytest.warns(lpv.LPVWarning, match="Poor fit"):
        lpv.fit_self_scheduled(lpv.Data(u=u, y=rng.normal(size=400)), 2, effort="quick")


def test_the_order_grows_to_that_of_a_limit_between_two_filters(rng):
    """The first filter's zero cancels the second's pole, so a linear model needs one state."""

    def plant(u):
        v = np.tanh(scipy.signal.lfilter([0, 1, -0.3], [1, -0.8], u) / 2)
        return scipy.signal.lfilter([1], [1, -0.3], v)

    u, fresh = rng.uniform(-2, 2, (2, 5000))
    result = lpv.fit_self_scheduled(
        lpv.Data(u=u, y=plant(u) + 0.01 * rng.normal(size=5000)), effort="quick"
    )
    assert "nx = 1, linear" in result.tried and result.model.nx > 1
    assert lpv.score(plant(fresh)[50:], result.model.simulate(fresh)[50:]).rmse[0] < 0.01
    np.testing.assert_allclose(result.expected.rmse, 0.01, rtol=0.3)


def test_an_integrator_starts_where_its_first_samples_say(rng):
    """Its force has a part that is not measured, which a free initial state would try to cancel."""
    u = np.repeat(rng.uniform(-1, 1, 100), 50)
    force = u + 0.1 * np.repeat(rng.normal(size=10), 500)
    y = scipy.signal.lfilter([0, 0, 1], np.convolve([1, -1], [1, -0.98]), force)
    data = lpv.Data(u=u, y=y)
    with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
        result = lpv.fit_self_scheduled(data, 2, effort="quick")
        run = result.model.simulate(u, x0=result.model.initial_state(data))
    assert lpv.score(y, run).rmse[0] < 1.5 * result.simulation.rmse[0]


@given_values(lengths=st.lists(st.integers(20, 3000), min_size=1, max_size=6))
def test_the_splits_of_the_records(lengths):
    records = [lpv.Data(y=np.arange(length) ** 2.0) for length in lengths]
    folds = [fold_mask(records, number) for number in range(FOLDS)]
    assert (sum(1 * fold for fold in folds) == 1).all()
    heads = [np.arange(len(r)) < len(record_head(r)) for r in records]
    np.testing.assert_array_equal(np.concat(heads), ~folds[-1][:, 0])
    assert 0 < sum(map(len, spread_portion(records, 900))) <= 900 * 16 / 15


def test_a_start_is_improved_and_noise_is_called_poor(rng, given, records):
    lpvss = given.model.lpvss
    start = lpv.SelfScheduled(lpvss.replace(B=0.7 * lpvss.B), softening, lags=1)
    assert free_run_error(start) > 5 * NOISE
    assert free_run_error(lpv.fit_self_scheduled(records, start=start).model) < 0.25 * NOISE
    noise = [r.with_signals(y=ZERO + GAIN * rng.normal(size=len(r))) for r in records]
    with pytest.warns(lpv.LPVWarning, match="Poor fit"):
        assert lpv.fit_self_scheduled(noise, start=start).warnings


def test_a_model_that_explodes_just_outside_the_data_is_doubted():
    # x⁺ = (0.5 + x) x + u has no equilibrium once u is above 1/16.
    u = np.repeat(np.tile([0.06, 0.0, 0.03, -0.06], 2), 60)
    y = np.zeros(len(u))
    for t in range(len(u) - 1):
        y[t + 1] = (0.5 + y[t]) * y[t] + u[t]
    lpvss = lpv.LPVSS(A=[[[0.5]], [[0.9]]], B=[[1.0]], C=[[1.0]])
    start = lpv.SelfScheduled(lpvss, lambda x, u: x)
    with pytest.warns(lpv.LPVWarning, match="diverges on an input 1.25 times"):
        result = lpv.fit_self_scheduled(lpv.Data(u=u, y=y), start=start)
    assert result.simulation.fit[0] > 99


def test_the_held_out_score_is_of_a_model_that_saw_none_of_those_samples(records):
    """If the model is the same, the square of the score is a parabola in a shift of them."""

    def square(shift):
        late = [np.arange(len(r))[:, None] >= 0.8 * len(r) for r in records]
        moved = [r.with_signals(y=r.y + shift * k) for r, k in zip(records, late, strict=True)]
        return lpv.fit_self_scheduled(moved, 2, schedule=softening, lags=1).held_out.rmse[0] ** 2

    np.testing.assert_allclose(square(NOISE) + square(-NOISE) - 2 * square(0), 2 * NOISE**2)


def test_it_is_validated_like_any_model(given):
    test = experiment(9, 400, amplitude=0.7)
    found = lpv.validate(given.model, test)
    assert (found.verdict, found.stability.status) == ("good", "not certified")
    simulated = given.model.simulate(test.u, x0=given.model.initial_state(test))
    np.testing.assert_allclose(found.runs[0].simulation, simulated)


def test_the_warning_filters_are_left_alone_during_a_fit(records, monkeypatch):
    filters, during = list(warnings.filters), []
    monkeypatch.setattr(progress, "tick", lambda: during.append(warnings.filters == filters))
    lpv.fit_self_scheduled(records, 2, schedule=softening, lags=1)
    assert during and all(during)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": softening}, "give lags"),
        ({"schedule": lambda past, u: jnp.log(past[0] - ZERO), "lags": 1}, "NaN or infinite"),
        ({"start": "lti"}, "must be a SelfScheduled"),
        ({"focus": "both"}, "focus must be"),
        ({"width": 0}, "width must be"),
        ({"effort": "more"}, "effort must be"),
    ],
)
def test_bad_options_are_named(records, options, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.fit_self_scheduled(records, **options)


def test_too_short_a_record_is_refused():
    with pytest.raises(lpv.DataError, match="too few"):
        lpv.fit_self_scheduled(experiment(0, 28), 2)


def cubic(gain):
    """x⁺ = (0.5 + gain x²) x + u, under inputs that the largest gain just survives."""
    u = np.repeat(np.tile([0.25, -0.1, 0.1, -0.25], 3), 40)
    lpvss = lpv.LPVSS(A=[[[0.5]], [[gain]]], B=[[1]], C=[[1]])
    model = lpv.SelfScheduled(lpvss, lambda x, u: x**2)
    records = [lpv.Data(u=u, y=model.simulate(u))]
    units, (iterate,) = from_model(model, records)
    return TrainingData(records, units, "simulation"), iterate


def test_a_model_that_explodes_on_a_stronger_input_is_tamed_no_more_than_it_must_be():
    # A steady state exists while 27 gain u² < 0.5: for 1.25 × 0.25, below a gain of 0.19.
    training, iterate = cubic(0.24)
    tame = search._shrink_p_terms(training, iterate)
    assert training.diverges_easily(iterate) and not training.diverges_easily(tame) and tame.guarded
    A, tamed = (each.predictor.linear.matrices.A for each in (iterate, tame))
    assert tamed[1] / A[1] == pytest.approx(0.75)


def test_a_tamed_model_wins_if_noise_hides_what_it_loses():
    training, iterate = cubic(0.24)
    noisy = [
        r.with_signals(y=r.y + 0.05 * np.sin(np.arange(len(r)) ** 2)[:, None])
        for r in training.records
    ]
    training = TrainingData(noisy, training.units, "simulation")
    assert training.diverges_easily(search.converge(training, iterate, 1))
    assert not training.diverges_easily(search.finish_descent(training, iterate, 1))


@pytest.mark.parametrize(
    ("before", "after", "kept"), [(0.0, 0.2, True), (0.0, 5.0, False), (5.0, 4.0, True)]
)
def test_a_step_may_not_lose_a_predictor_that_worked(rng, before, after, kept):
    """The predictor's pole is 0.5 − K, and the free run is the same for every K."""

    lpvss = lpv.LPVSS(A=[[[0.5]], [[0.01]]], B=[[1]], C=[[1]])
    model = lpv.SelfScheduled(lpvss, lambda past, u: jnp.tanh(past[0]), lags=1)
    u = rng.normal(size=300)
    records = [lpv.Data(u=u, y=model.simulate(u) + 0.01 * rng.normal(size=(300, 1)))]
    units, (iterate,) = from_model(model, records)
    gain = entries_of(iterate.predictor, "K") & ~entries_of(iterate.predictor, "K", first_term=1)
    size = units.frame.y.size / units.frame.x.size

    def with_gain(K):
        theta = np.where(gain, K * size, iterate.predictor.theta)
        return iterate._replace(predictor=iterate.predictor.at(theta))

    training = TrainingData(records, units, "simulation")
    assert search.keeps_predicting(training, with_gain(before), with_gain(after)) == kept
