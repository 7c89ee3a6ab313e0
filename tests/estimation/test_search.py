"""`Search`, which is `identify` as a pure function, and the starts that they share."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.estimation.selection.options import Start
from lpvjax.estimation.selection.starts import Starts
from lpvjax.models.lpvss import from_matrices
from lpvjax.records.recording import Recording

SAMPLES = 600
TRUE = lpv.LPVSS(A=[[[0.6, 0.3], [-0.3, 0.6]], 0.2 * np.eye(2)], B=[[1.0], [0.5]], C=[[1.0, 0.0]])


def record(seed, *, saturated=False):
    rng = np.random.default_rng(seed)
    u, p = rng.uniform(-1, 1, (2, SAMPLES, 1))
    u = u[::12].repeat(12, axis=0) if saturated else u
    y = oracles.loop(TRUE, np.tanh(2 * u) if saturated else u, p)
    return lpv.Data(u=u, p=p, y=y + 0.01 * rng.normal(size=y.shape))


@pytest.fixture(scope="module")
def records():
    """In the model class; outside it; the first cut short; one with no answer; and slow ones."""
    white, bent = record(0), record(1, saturated=True)
    short = white.with_signals(y=np.where(np.arange(SAMPLES)[:, None] < 400, white.y, np.nan))
    return [
        white,
        bent,
        short,
        white.with_signals(u=white.u * np.nan),
        *map(oracles.slow_record, range(6)),
    ]


@pytest.fixture(scope="module")
def found(records):
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *records)
    batch = jax.jit(jax.vmap(lpv.Search(nx=2)))(stacked)
    return [jax.tree.map(lambda array, k=k: array[k], batch) for k in range(len(records))]


@pytest.mark.parametrize("number", [0, 2])
def test_it_finds_a_plant_in_the_class_and_sets_no_limits(found, rng, number):
    model = found[number].model
    assert found[number].status == lpv.Status.CONVERGED
    assert oracles.fit_to_truth(model, TRUE, rng) > 99.5
    assert np.abs(model.p_limits).min() > 1e20 and not np.any(model.error_filter)
    assert_allclose(model.output_offset, 0, atol=1e-12)


def test_outside_the_class_it_gives_the_model_of_identify(records, found):
    alone = lpv.identify(records[1], 2)
    assert alone.choices["focus"].value == "both"
    fresh = record(2, saturated=True)
    outputs = [
        model.simulate(fresh.u, 0.9 * fresh.p)[50:] for model in (alone.model, found[1].model)
    ]
    assert_allclose(*outputs, atol=1e-4)
    assert_allclose(found[1].model.p_limits, alone.model.p_limits)


def test_a_record_without_an_answer_fails_alone(found):
    assert [bool(each.status == lpv.Status.FAILED) for each in found] == [False] * 3 + [True] + [
        False
    ] * 6


def test_its_predictor_of_a_slow_plant_holds_on_the_next_record(found):
    fresh = oracles.slow_record(10)
    for each in found[4:]:
        errors = (
            each.model.predict(fresh.u, fresh.p, fresh.y, x0=each.model.initial_state(fresh))
            - fresh.y
        )
        assert each.status == lpv.Status.CONVERGED and errors.std() < 0.0125


def test_it_is_an_estimator_for_a_study():
    study = lpv.monte_carlo(TRUE, lpv.Search(nx=2, effort="quick"), seeds=3, snr_db=30)
    assert not study.failed.any()
    assert study.mean("simulation")[0] > 99.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpv.Search(nx=0), "nx must be"),
        (lambda: lpv.Search(nx=2, effort="thorough"), "effort must be"),
        (lambda: lpv.Search(nx=2)([record(0)]), "one lpvjax.Data"),
        (lambda: lpv.Search(nx=2)(record(0)[:12]), "too few samples"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(lpv.DataError, match=message):
        call()


@pytest.mark.parametrize(("start", "least"), [(Start.LPV, 95), (Start.LTI, 80), (Start.MAX, 60)])
def test_each_start_is_near_the_plant(rng, start, least):
    starts = Starts(Recording([record(0)], None, parallel=False), 2)
    model = lpv.LPVSS(**from_matrices(starts.get(start, 2)))
    assert oracles.fit_to_truth(model, TRUE, rng) > least


def test_a_bank_of_one_pole_finds_the_gain_of_a_lag_with_that_pole(rng):
    pole = np.exp(-1 / np.sqrt(1.5 * SAMPLES / 20))
    u = rng.normal(size=SAMPLES)
    data = lpv.Data(u=u, y=lfilter([0, 3 * (1 - pole)], [1, -pole], u - u.mean()))
    m = Starts(Recording([data], None, parallel=False), 1).get(Start.POLES, 1)
    assert_allclose(m.A, pole)
    assert_allclose(m.C @ m.B / (1 - pole) + m.D, 3, rtol=0.01)


@pytest.mark.parametrize("parallel", [False, True])
def test_missing_outputs_are_filled_from_their_own_record(parallel):
    nan = np.nan
    outputs = [[nan, 1, nan, 3, nan], [nan, nan, 10, nan, nan], [20, nan, nan, 23, nan]]
    parts = [lpv.Data(u=np.arange(5.0), y=np.array(y)) for y in outputs]
    recording = Recording(parts, None, parallel=parallel)
    chunks = recording.lay_out("")
    found = chunks.joined(chunks.interpolate().y)[:, 0] * recording.scales[2].size
    assert_allclose(found, [1, 1, 2, 3, 3, 10, 10, 10, 10, 10, 20, 21, 22, 23, 23], rtol=1e-7)


def test_a_slow_sensor_does_not_hide_a_resonance_from_the_starts(rng):
    poles = 0.95 * np.exp([-0.5j, 0.5j])
    u = rng.normal(size=2400)
    y = lfilter([0, 1], np.poly(poles), u)
    data = lpv.Data(u=u, y=np.where(np.arange(len(y)) % 3, np.nan, y))
    m = Starts(Recording([data], None, parallel=False), 2).get(Start.LTI, 2)
    assert_allclose(np.sort_complex(np.linalg.eigvals(m.A[0])), poles, atol=0.06)
