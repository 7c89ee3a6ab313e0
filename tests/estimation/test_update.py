"""`update`, and the experiment that a fit asks for next."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import lpvjax as lpv
from lpvjax.data.coverage import Coverage
from lpvjax.estimation.update import Rehearsal

TRUE = lpv.LPVSS(A=[[[0.7]], [[0.15]]], B=[[[0.5]], [[0.2]]], C=[[1.0]])


def measured(seed, p=(-1, 1), samples=1500, plant=TRUE, noise=0.05, hold=1):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (samples, 1)), hold, axis=0)[:samples]
    p = np.mean(p) + np.ptp(p) / 2 * np.sin(np.arange(samples)[:, None] / 40)
    y = oracles.loop(plant, u, p) + noise * rng.normal(size=(samples, 1))
    return lpv.Data(u=u, p=p, y=y)


def discharge(seed, samples=3000):
    """A cell outside the model class, whose charge falls once."""
    rng = np.random.default_rng(seed)
    current = np.repeat(rng.uniform(-2, 6, samples), 10)[:samples]
    soc = np.linspace(1, 0.1, samples)
    load = (1.5 - soc) * 8 * np.arcsinh(current / 8)
    voltage = 3.4 + 0.6 * soc + 0.1 * soc**2 - 0.03 * lfilter([1, -0.85], [1, -0.9], load)
    return lpv.Data(u=current, p=soc, y=voltage + 0.001 * rng.normal(size=samples))


def fit_on(model, data):
    return lpv.validate(model, data).simulation.fit[0]


def gain(model, p):
    return np.asarray(lpv.frequency_response(model, p, 0.0)).real.ravel()


@pytest.fixture(scope="module")
def cell():
    return lpv.identify(discharge(0), 1).model


@pytest.fixture(scope="module")
def old():
    return lpv.identify(measured(0), 1).model


def test_a_short_log_does_not_make_it_forget(cell, tmp_path):
    fresh = discharge(1)
    lpv.save(cell, tmp_path / "cell.json")
    new = lpv.update(lpv.load(tmp_path / "cell.json"), fresh[:500])
    assert new.warnings == () and new.after.fit > new.before.fit
    assert fit_on(new.model, fresh) > fit_on(cell, fresh) - 0.5
    assert_allclose(new.model.p_range, cell.p_range)
    assert lpv.stability(new.model).status == "certified"
    assert lpv.validate(new.model, fresh).band.held > 90
    assert f"y1: {new.before.fit[0]:.1f} % before" in str(new)


def test_a_fit_from_the_model_warns_that_it_forgets(cell):
    for fit in (lpv.refine, lambda start, data: lpv.identify(data, start=start)):
        with pytest.warns(lpv.LPVWarning) as raised:
            fit(cell, discharge(1)[:500])
        assert any("cover p1 from 0.8503 to 1 only" in str(w.message) for w in raised)


def test_a_model_without_a_record_of_its_data_is_kept_over_its_range(cell):
    fresh = discharge(1)
    with pytest.warns(lpv.LPVWarning, match="no record of the data"):
        new = lpv.update(jax.device_get(cell), fresh[:500])
    assert fit_on(new.model, fresh) > fit_on(cell, fresh) - 1


def test_updates_in_turn_come_near_a_fit_to_all_the_records():
    records = [measured(seed, samples=400) for seed in range(4)]
    options = {"offsets": False, "structure": {"C": "constant", "D": "zero", "K": "zero"}}
    first = model = lpv.refine(TRUE, records[0], **options).model
    for record in records[1:]:
        model = lpv.update(model, record).model
    joint = lpv.refine(TRUE, records, **options).model
    u, p = measured(9).u, measured(9).p
    gaps = [np.std(oracles.loop(m, u, p) - oracles.loop(joint, u, p)) for m in (first, model)]
    assert gaps[1] < gaps[0] / 4
    assert model._provenance.reliability().coverage.samples == 1600


def test_a_new_region_is_learned_and_the_old_one_kept():
    narrow = lpv.identify(measured(0, p=(-1, -0.98)), 1).model
    new = lpv.update(narrow, measured(1, p=(0.5, 1)))
    assert abs(gain(narrow, [1.0]) / gain(TRUE, [1.0]) - 1) > 0.3
    assert_allclose(gain(new.model, [-1.0, 1.0]), gain(TRUE, [-1.0, 1.0]), rtol=0.04)
    assert lpv.validate(new.model, measured(2, p=(0.5, 1))).band.finding == "as expected"


def test_a_changed_plant_replaces_what_was_known_there(old):
    aged = TRUE.replace(B=1.4 * TRUE.B)
    with pytest.warns(lpv.LPVWarning, match="plant seems to have changed"):
        new = lpv.update(old, measured(1, plant=aged))
    assert_allclose(gain(new.model, [-1.0, 1.0]), gain(aged, [-1.0, 1.0]), rtol=0.03)


def test_a_change_that_the_form_cannot_keep_local_is_named(old):
    aged = TRUE.replace(B=3 * TRUE.B)
    with pytest.warns(lpv.LPVWarning) as raised:
        lpv.update(old, measured(1, p=(-0.2, 0.2), plant=aged))
    assert any("y1 has moved by" in str(w.message) for w in raised)


def test_a_faulty_sample_is_set_aside(old):
    data = measured(1)
    y = np.where(np.arange(1500)[:, None] == 700, -9999, data.y)
    with pytest.warns(lpv.LPVWarning, match="outliers"):
        new = lpv.update(old, data.with_signals(y=y))
    assert_allclose(gain(new.model, [0.0]), gain(TRUE, [0.0]), rtol=0.03)


def test_dead_time_stays():
    late = TRUE.replace(input_delay=5)

    def record(seed):
        data = measured(seed)
        return data.with_signals(
            y=data.y + late.simulate(data.u, data.p) - TRUE.simulate(data.u, data.p)
        )

    new = lpv.update(lpv.refine(late, record(0)).model, record(1))
    assert new.model.input_delay == (5,) and new.after.fit > 90


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda old: lpv.update(lpv.LPVIO(a=[-0.5], b=[0, 1]), measured(1)), "needs an LPVSS"),
        (lambda old: lpv.update(old, measured(1).with_signals(p=None, p_names=None)), "takes p"),
        (lambda old: lpv.update(old, measured(1), structure={"E": "zero"}), "key of structure"),
        (lambda old: jax.jit(lambda: lpv.update(old, measured(1)))(), "cannot be traced"),
    ],
)
def test_a_mistake_is_named(old, call, cause):
    with pytest.raises(lpv.DataError, match=cause):
        call(old)


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_the_rehearsal_is_like_the_old_experiment(pole, rng):
    u, fast = lfilter([1], [1, -pole], rng.normal(size=(2, 8000)))
    data = lpv.Data(u=5 + u, p=np.c_[fast, np.linspace(0, 1, 8000)], y=u)
    model = lpv.LPVSS(A=np.zeros((3, 1, 1)), B=[[1]], C=[[1]])
    like = Rehearsal.of(model, Coverage.of([data]), None).noise
    ours, theirs = (np.c_[record.u, record.p] for record in (like, data))
    assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=0.3)
    assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.25)
    assert np.corrcoef(like.u[1:, 0], like.u[:-1, 0])[0, 1] == pytest.approx(pole, abs=0.07)
    assert np.corrcoef(like.p[1:, 1], like.p[:-1, 1])[0, 1] > 0.98


def test_the_advised_experiment_beats_a_repeat():
    def habit(seed):
        """Its input hardly moves where p is high."""
        data = measured(seed)
        u = data.u * np.where(data.p > -0.8, 0.02, 1.0)
        y = data.y + oracles.loop(TRUE, u - data.u, data.p)
        return data.with_signals(u=u, y=y)

    result = lpv.identify(habit(0), 1)
    advice = result.next_experiment
    assert advice.p["p1"] == pytest.approx(1, abs=0.01) and advice.input == "u1"
    assert str(advice) in " ".join(str(result).split())
    advised = measured(1, p=(0.9, 1), hold=advice.hold)
    fits = [
        oracles.fit_to_truth(
            lpv.identify([habit(0), second], 1).model, TRUE, np.random.default_rng(0)
        )
        for second in (advised, habit(1))
    ]
    assert 100 - fits[0] < (100 - fits[1]) / 2


def test_rivals_that_agree_ask_for_nothing():
    assert lpv.identify(measured(0, samples=6000), 1).next_experiment is None
