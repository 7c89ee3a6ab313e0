"""Every fitter takes the same care of its records, on a scheduled plant with two of each signal."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.data.faults import Suspect
from lpvjax.estimation.self_scheduled import routes
from lpvjax.estimation.self_scheduled.fit import _Searches
from lpvjax.estimation.self_scheduled.growth import BUDGETS
from lpvjax.estimation.self_scheduled.starts import from_model
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.models.lpvss import matrices
from lpvjax.models.scheduled import Network
from lpvjax.records.checks import trend
from lpvjax.records.experiment import Experiment

NOISE = 0.02
POLES, GAINS = np.array([0.8, 0.6]), np.array([[0.2, 0.1], [-0.1, 0.3]])
TRUE = lpv.LPVSS(A=[np.diag(POLES), np.diag([0.1, 0])], B=GAINS, C=np.eye(2))


class Lags(eqx.Module):
    poles: jax.Array
    gains: jax.Array

    def __call__(self, x, u, p):
        return (self.poles + jnp.array([0.1, 0]) * p[0]) * x + self.gains @ u, x


def self_scheduled_start():
    terms = {"A": [*TRUE.A, np.zeros((2, 2))], "B": 0.9 * GAINS, "C": np.eye(2)}
    return lpv.SelfScheduled(lpv.LPVSS(**terms), first_state, measured=1)


def first_state(x, u):
    return jnp.tanh(x[0])


GREY_BOX = lpv.GreyBox(Lags(jnp.array(0.9 * POLES), jnp.array(1.2 * GAINS)), nx=2)
FITTERS = {
    "identify": lambda data, **options: lpv.identify(data, 2, **options),
    "refine": lambda data, **options: lpv.refine(TRUE, data, focus="simulation", **options),
    "estimate": lambda data, **options: lpv.estimate(GREY_BOX, data, **options),
    "fit_io": lambda data, **options: lpv.fit_io(data, "oe", nb=1, nf=1, p_lags=[1], **options),
    "fit_self_scheduled": lambda data, **options: lpv.fit_self_scheduled(
        data, start=self_scheduled_start(), effort="quick", **options
    ),
}
every_fitter = pytest.mark.parametrize("fitter", FITTERS)


def measured(seed, delay=0, samples=800):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (samples // 5, 2)), 5, axis=0)
    p = np.sin(0.05 * np.arange(samples) + seed)
    y = TRUE.replace(input_delay=delay).simulate(u, p)
    return lpv.Data(u=u, p=p, y=y + NOISE * rng.normal(size=y.shape))


def fitted(fitter, data, **options):
    """Its warnings are both raised and kept."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = FITTERS[fitter](data, **options)
    assert {str(each.message) for each in raised} <= set(result.warnings)
    return result


def said(result, words):
    return any(words in sentence for sentence in result.warnings)


def error(model, delay=0):
    """Of the answer to a change of the inputs, which no offset enters, over the noise."""
    new = measured(99, delay)

    def answer(model):
        with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
            return model.simulate(new.u, new.p) - model.simulate(0 * new.u, new.p)

    return float(np.std(answer(model) - answer(TRUE.replace(input_delay=delay)))) / NOISE


@every_fitter
def test_a_clean_record_is_left_alone(fitter):
    result = fitted(fitter, measured(0))
    assert (result.warnings, result.set_aside, result.baselines) == ((), (), None)
    assert error(result.model) < 0.3


@every_fitter
def test_faulty_samples_are_set_aside(fitter):
    data = measured(1)
    y = data.y.copy()
    y[317, 0] = -9999
    y[[100, 222, 555], 0] += 1
    y[400:460, 1] = y[399, 1]
    result = fitted(fitter, data.with_signals(y=y))
    outliers, stuck = result.set_aside
    assert (outliers.signal, outliers.samples.tolist()) == ("y1", [100, 222, 317, 555])
    assert (stuck.signal, stuck.cause, len(stuck.samples)) == ("y2", "stuck", 61)
    assert said(result, "317 (-9999)") and error(result.model) < 0.3


@every_fitter
def test_drift_is_taken_off(fitter):
    data, drift = measured(2), np.linspace(0, 0.6, 800)
    drifting = data.with_signals(y=data.y + np.outer(drift, [0, 1]))
    result = fitted(fitter, drifting)
    assert said(result, "y2 drifts") and not said(result, "y1")
    assert np.std(result.baselines[0][:, 1] - drift) < NOISE and error(result.model) < 0.4
    assert fitted(fitter, drifting, drift=False).baselines is None


@every_fitter
def test_a_sensor_that_was_zeroed_anew_is_named(fitter):
    parts = [measured(seed, samples=300) for seed in range(3)]
    zeros = [[-2, 0], [1.5, 0], [0.5, 0]]
    result = fitted(fitter, [r.with_signals(y=r.y + z) for r, z in zip(parts, zeros, strict=True)])
    assert said(result, "y1 differs from record to record") and error(result.model) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_spare_pole_hides_neither_a_drift_nor_an_offset(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 200), 5)
    y = lpv.LPVIO(b=[0, 0.2], f=[-0.9]).simulate(u, e=0.03 * rng.normal(size=1000))[:, 0]
    with pytest.warns(lpv.LPVWarning, match="y1 drifts"):
        model = lpv.fit_io(lpv.Data(u=u, y=y + np.linspace(0, 1, 1000)), "oe").model
    assert abs(lpv.frequency_response(model, (), 0.0).item() - 2) < 0.1


@every_fitter
def test_dead_time_is_named_and_fitted(fitter):
    data = measured(3, delay=(6, 0))
    assert said(fitted(fitter, data), "u1 by about 6 samples of dead time")
    for delay in ((6, 0), "auto"):
        result = fitted(fitter, data, delay=delay)
        assert not result.warnings and error(result.model, (6, 0)) < 0.4
    run = result.model.simulate(data.u, data.p, x0=result.x0[0])
    assert np.std(run - data.y) < 1.2 * NOISE


@every_fitter
def test_inputs_in_step_are_named(fitter):
    data = measured(4)
    u = np.c_[data.u[:, 0], data.u[:, 0] / 2 + 1e-3 * data.u[:, 1]]
    y = data.y + TRUE.simulate(u - data.u, data.p)
    assert said(fitted(fitter, data.with_signals(u=u, y=y)), "u2 duplicates u1")


@pytest.mark.parametrize("fitter", ["identify", "refine", "estimate", "fit_io"])
def test_a_record_at_rest_begins_in_the_model_s_equilibrium(fitter):
    data = measured(5)
    u = data.u + np.array([1.0, -2.0])
    rest = np.linalg.solve(np.eye(2) - TRUE.frozen(data.p[0]).A[0], GAINS @ u[0])
    y = data.y + TRUE.simulate(u - data.u, data.p, x0=rest)
    result = fitted(fitter, data.with_signals(u=u, y=y), x0="rest")
    still = result.model.simulate(u[[0] * 9], data.p[[0] * 9], x0=result.x0[0])
    assert np.ptp(still, axis=0).max() < 1e-7 and abs(still[0] - rest).max() < NOISE


class Cell(eqx.Module):
    capacity: jax.Array
    resistance: jax.Array

    def __call__(self, x, u, p):
        rates = jnp.array([-u[0] / self.capacity, (self.resistance * jnp.sinh(u[0]) - x[1]) / 30])
        return x + rates, 3 + x[:1] ** 2 - x[1]


def test_at_rest_an_integrator_is_still_fitted(rng):
    true = lpv.GreyBox(Cell(jnp.array(900.0), jnp.array(0.1)), nx=2)
    u = 1.0 * (np.arange(200) >= 3) * (np.arange(200) < 120)
    y = true.simulate(u, x0=[0.8, 0]) + 1e-3 * rng.normal(size=(200, 1))
    start = true.replace(equations=Cell(jnp.array(500.0), jnp.array(0.3)), x0=[0.5, 0.1])
    fit = lpv.estimate(start, lpv.Data(u=u, y=y), x0="rest")
    assert abs(fit.x0[0, 0] - 0.8) < 1e-3 and abs(fit.x0[0, 1]) < 1e-9
    assert (abs(fit.values - [900, 0.1]) < 4 * fit.deviations).all()


@pytest.mark.parametrize("between", ["held", "linear"])
def test_a_grey_box_s_delay_is_a_shift_of_its_input(between, rng):
    plain = lpv.GreyBox(lambda x, u, p: (u**2 - x, x), nx=1, continuous=True, dt=0.5)
    plain = plain.replace(between=between)
    late, u = plain.replace(input_delay=3), np.r_[0, rng.normal(size=59)]
    y = late.simulate(u, x0=[2.0])
    assert np.allclose(y, plain.simulate(np.r_[0, 0, 0, u[:-3]], x0=[2.0]))
    assert abs(late.initial_state(lpv.Data(u=u, y=y))[0] - 2) < 0.1
    assert late.frozen(u=1).input_delay == (3,)


def test_a_filter_follows_a_grey_box_with_dead_time():
    data = measured(6, delay=(3, 0), samples=300)
    tracker = lpv.kalman(fitted("estimate", data, delay=(3, 0)), data)
    assert np.std((tracker.run(data).y_hat - data.y)[20:]) < 1.1 * NOISE


@pytest.mark.parametrize(("dropped", "spike", "searches"), [(3, 0, 1), (80, 0, 2), (3, 30, 2)])
def test_a_search_is_repeated_only_without_samples_that_shaped_it(dropped, spike, searches):
    data, samples = measured(0), np.arange(300, 300 + dropped)
    y = data.y.copy()
    y[samples, 0] += spike * NOISE
    whole = Experiment.of([data.with_signals(y=y)])
    start = self_scheduled_start()
    starts = functools.partial(from_model, start)
    made = _Searches(
        lambda records: routes.given(
            routes.ScheduleTask(records, "simulation", BUDGETS["quick"]), starts
        ),
        start,
    )
    made.of(whole)
    outcome = made.of(whole.but(suspects=[Suspect("stuck", 0, samples)]))
    assert len(made.made) == searches
    assert np.array_equal(np.flatnonzero(~outcome.training.seen[:, 0]), samples)


@pytest.mark.parametrize("lags", [0, 2])
def test_a_self_scheduled_model_s_delay_holds_for_its_schedule(lags, rng, tmp_path):
    lpvss = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
    weights = {"hidden_weight": rng.normal(size=(2, 1 + max(lags, 1))), "hidden_bias": [0.1, 0.2]}
    network = Network(**weights, output_weight=[[0.5, -0.5]], output_bias=[0.0])
    plain = lpv.SelfScheduled(lpvss, network, lags=lags)
    lpv.save(lpv.SelfScheduled(lpvss.replace(input_delay=2), network, lags=lags), tmp_path / "m")
    late, u = lpv.load(tmp_path / "m"), rng.normal(size=20)
    assert np.allclose(late.simulate(u), plain.simulate(np.r_[0, 0, u[:-2]]))
    assert np.allclose(late.scheduling(u), plain.scheduling(np.r_[0, 0, u[:-2]]))


@pytest.mark.parametrize("fitter", ["refine", "estimate"])
@pytest.mark.parametrize(
    "option", [{"robust": True}, {"drift": True}, {"delay": "auto"}, {"x0": "rest"}]
)
def test_what_is_chosen_cannot_be_traced(fitter, option):
    with pytest.raises(lpv.DataError, match=f"{next(iter(option))}=.* cannot be traced"):
        jax.jit(lambda data: FITTERS[fitter](data, **option).x0)(measured(0))


@every_fitter
@pytest.mark.parametrize("option", [{"robust": "yes"}, {"drift": 2}, {"delay": "long"}])
def test_a_bad_option_is_named(fitter, option):
    with pytest.raises(lpv.DataError, match=next(iter(option))):
        FITTERS[fitter](measured(0), **option)


def test_faults_are_not_judged_by_a_free_run_that_explodes_on_its_way(rng):
    """The plant is unstable for a while, and its predictor is not."""
    p, u = 1.0 * (np.arange(600) // 100 == 1), rng.normal(size=600)
    model = lpv.LPVSS(A=[[[0.5]], [[0.8]]], B=[[1.0]], C=[[1.0]], K=[[[0.5]], [[0.8]]])
    data = lpv.Data(u=u, p=p, y=rng.normal(size=600))
    problem = Problem(Experiment.of([data]).recording(None), 1, {})
    outputs = problem.outputs(problem.point(matrices(jax.device_get(model))))
    assert np.allclose(outputs, model.predict(u, p, data.y))


@given(st.lists(st.integers(0, 59), max_size=8), st.integers(0, 4))
def test_each_sample_knows_where_it_came_from(gaps, delay):
    u = np.arange(60.0)
    u[gaps] = np.nan
    records = [lpv.Data(u=u + 100 * k, y=np.arange(60.0) + 100 * k) for k in range(2)]
    experiment = Experiment.of(records).delayed([delay])
    assert np.array_equal(experiment.y.ravel(), experiment.origins @ [100, 1])
    recording = experiment.recording(None)
    assert np.array_equal(recording.y, experiment.y[experiment.kept])
    assert np.array_equal(recording.u, recording.y - delay)


@given(st.lists(st.integers(5, 30), min_size=1, max_size=3), st.integers(0, 2**16))
def test_a_trend_is_each_record_s_least_squares_line(lengths, seed):
    signal = np.random.default_rng(seed).normal(size=(sum(lengths), 1))
    signal[1] = np.nan
    lines = []
    for part in np.split(signal[:, 0], np.cumsum(lengths)[:-1]):
        time, seen = np.arange(len(part)), ~np.isnan(part)
        lines.append(np.polyval(np.polyfit(time[seen], part[seen], 1), time))
    assert np.allclose(trend(signal, lengths, 1).ravel(), np.concat(lines))
