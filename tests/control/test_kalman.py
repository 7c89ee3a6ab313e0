import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plants
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpvjax as lpv


def slope(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.transpose([function(point + h) - function(point - h) for h in steps]) / 2e-5


def textbook(tracker, output, following, record, x0):
    """The extended filter with correlated noise, all outputs at once, by finite differences."""
    model = tracker.model
    states = len(model.reset().x)
    own = states - sum(model._input_delay)
    n = states + model.reset().v_past.size
    unknown = np.r_[:own, states:n]  # the inputs on their way are given
    belief = tracker.reset().belief
    z, P = np.zeros(n), np.zeros((n, n))
    z[unknown] = belief.z[: len(unknown)]
    z[:states] = x0
    P[np.ix_(unknown, unknown)] = belief.P[: len(unknown), : len(unknown)]
    R = np.asarray(tracker.noise_covariance)
    Q = np.diag(np.pad(tracker.process_variance, (0, n - model.nx)))
    for t, y in enumerate(record.y):
        y_hat, H = output(z, t), slope(lambda z, t=t: output(z, t), z)
        S = H @ P @ H.T + R + np.diag(tracker.sensor_variance)
        seen = ~np.isnan(y)
        cross = np.r_[P @ H.T, R][:, seen]
        gain = cross @ np.linalg.inv(S[np.ix_(seen, seen)])
        both = np.r_[z, np.zeros(len(y))] + gain @ (y - y_hat)[seen]
        joint = scipy.linalg.block_diag(P, R) - gain @ cross.T
        yield both[:states], joint[:own, :own], y_hat, np.sqrt(S.diagonal())
        F = slope(lambda both, t=t: following(both[:n], both[n:], t), both)
        z, P = following(both[:n], both[n:], t), F @ joint @ F.T + Q


def by_public_steps(model, record):
    """ŷ and the next z, from the model's own `step`."""
    start = model.reset()

    def step(z, t, y=None):
        x, v_past = np.split(z, [len(start.x)])
        p_past = record.p[np.maximum(t - 1 - np.arange(len(start.p_past)), 0)]
        state = type(start)(x, p_past, np.asarray(True), v_past.reshape(-1, model.ny))
        return model.step(state, record.u[t], record.p[t], y)

    def output(z, t):
        return np.asarray(step(z, t)[1])

    def following(z, e, t):
        state, _ = step(z, t, output(z, t) + e)
        return np.append(state.x, state.v_past)

    return output, following


@pytest.mark.parametrize("kind", ["late and filtered", "learned and filtered"])
def test_it_is_the_textbook_filter(kind):
    tracker, record = plants.tracker_and_record(kind)
    x0 = 0.1 * np.cos(np.arange(len(tracker.model.reset().x)))
    expected = textbook(tracker, *by_public_steps(tracker.model, record), record[:12], x0)
    for ours, theirs in zip(tracker.run(record, x0=x0), zip(*expected, strict=True), strict=False):
        assert_allclose(ours[:12], theirs, atol=1e-7)


@pytest.fixture(scope="module")
def noisy_plant():
    """Noise on the states and the sensors, of which the model says nothing."""
    model = oracles.system(np.random.default_rng(1), radius=0.9, offsets=True)
    model = model.replace(K=None, noise_covariance=None)

    def drawn(seed):
        rng = np.random.default_rng(seed)
        u, p = oracles.signals(rng, model, 2048)
        w = rng.normal(size=(2048, 2)) * [0.3, 0.1]
        x = model.replace(K=np.eye(2), C=np.eye(2), D=None, output_offset=None)
        x = oracles.loop(x, u, p, e=w) - w
        C, D, d = (np.tensordot(model.mu(p), M, 1) for M in (model.C, model.D, model.output_offset))
        y = (
            (C @ x[..., None] + D @ u[..., None])[..., 0]
            + d
            + rng.normal(size=w.shape) * [0.1, 0.2]
        )
        return x, lpv.Data(u=u, p=p, y=np.where(rng.random(y.shape) < 0.1, np.nan, y))

    return model, drawn, lpv.kalman(model, drawn(0)[1])


def test_the_noise_levels_are_found_and_the_errors_are_chi_square(noisy_plant):
    _, drawn, tracker = noisy_plant
    sensors = tracker.sensor_variance + tracker.noise_covariance.diagonal()
    assert_allclose(np.sqrt([*tracker.process_variance, *sensors]), [0.3, 0.1, 0.1, 0.2], rtol=0.2)
    x, record = drawn(1)
    found = tracker.run(record)
    errors = (x - found.x)[..., None]
    squares = (errors.mT @ np.linalg.solve(found.covariance, errors)).ravel()
    assert squares.mean() == pytest.approx(2, rel=0.15)
    assert np.mean(squares < scipy.stats.chi2.ppf(0.95, 2)) == pytest.approx(0.95, abs=0.02)
    innovations = (record.y - found.y_hat) / found.y_deviation
    assert_allclose(np.nanmean(innovations**2, axis=0), 1, rtol=0.12)
    assert abs(np.nanmean(innovations[1:] * innovations[:-1], axis=0)).max() < 0.07


def test_the_units_do_not_matter(noisy_plant):
    model, drawn, tracker = noisy_plant
    x, y = np.array([1e5, 1e-3]), np.array([1e-6, 1e4])
    other = model.replace(
        A=np.asarray(model.A) * x[:, None] / x,
        B=np.asarray(model.B) * x[:, None],
        C=np.asarray(model.C) * y[:, None] / x,
        D=np.asarray(model.D) * y[:, None],
        state_offset=np.asarray(model.state_offset) * x,
        output_offset=np.asarray(model.output_offset) * y,
    )
    record = drawn(0)[1]
    scaled = lpv.kalman(other, record.with_signals(y=record.y * y))
    assert_allclose(scaled.process_variance / x**2, tracker.process_variance, rtol=0.05)


def test_exact_data_and_an_unstable_model_give_finite_estimates(noisy_plant):
    model, drawn, _ = noisy_plant
    record = drawn(0)[1]
    exact = record.with_signals(y=model.simulate(record.u, record.p))
    assert_allclose(lpv.kalman(model, exact).run(exact).y_hat[5:], exact.y[5:], atol=1e-5)
    unstable = model.replace(A=2 * model.A)
    assert np.isfinite(lpv.kalman(unstable, record).run(record).x).all()
    with pytest.raises(lpv.FitError, match="diverges on these data"):
        lpv.kalman(model.replace(A=5 * model.A, C=0 * model.C), record)


@given(seed=st.integers(0, 10**6), missing=st.floats(0, 1))
@pytest.mark.filterwarnings("ignore:Of the readings")
def test_steps_make_a_run_with_a_definite_covariance(seed, missing):
    tracker, record = plants.tracker_and_record("late and filtered")
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((15, 2)) < missing, np.nan, rng.normal(size=(15, 2)))
    record, x0 = record[:15].with_signals(y=y), rng.normal(size=5)
    found, state = tracker.run(record, x0=x0), tracker.reset(x0)
    for t in range(len(record)):
        state, estimate = tracker.step(state, record.u[t], record.p[t], y[t])
    for along, last in zip(found, estimate, strict=True):
        assert_allclose(along[-1], last, atol=1e-10)
    assert np.linalg.eigvalsh(found.covariance).min() > -1e-12


def wrong_start(record, by):
    p = np.full_like(record.p, np.nan)
    p[0] = record.p[0] + by
    return record.with_signals(p=p)


@pytest.mark.parametrize("by", [-0.3, 0.3, np.nan])
@pytest.mark.parametrize(("curve", "most"), [(plants.RIGHT, 0.002), (plants.BENT, 0.02)])
def test_a_tracked_signal_is_found_from_a_wrong_start(curve, most, by):
    record = plants.discharge(1, plants.cell(curve))
    found = plants.cell_tracker(curve).run(wrong_start(record, by))
    errors, deviations = (found.p - record.p)[50:], found.p_deviation[50:]
    assert np.sqrt(np.mean(errors**2)) < most
    # A bias of 1 % of the voltage's range alone is worth 0.011.
    assert np.mean(abs(errors) < 2 * deviations) > 0.85 and np.median(deviations) < 0.02 + most
    assert 0.5 < np.std((record.y - found.y_hat) / found.y_deviation) < 1.3


def test_without_outputs_a_tracked_signal_follows_its_rule():
    record = plants.discharge(1, plants.cell())
    blind = wrong_start(record, -0.1).with_signals(y=np.full(len(record), np.nan))
    found = plants.cell_tracker(plants.RIGHT).run(blind[:300])
    assert_allclose(found.p, record.p[:300] - 0.1, atol=1e-12)
    assert found.p_deviation.min() > 0.1


def test_a_late_first_output_is_as_good_as_a_prompt_one():
    record = plants.discharge(1, plants.cell())
    late = record.with_signals(y=np.where(np.arange(len(record))[:, None] < 30, np.nan, record.y))
    found = plants.cell_tracker(plants.RIGHT).run(wrong_start(late, -0.75))
    assert (abs(found.p - record.p) < 4 * found.p_deviation)[30:].all()
    assert found.p_deviation[40] < 0.025


@pytest.mark.filterwarnings("ignore:Of the readings")
def test_the_deviation_grows_when_the_model_fits_worse_than_in_training():
    tracker = plants.cell_tracker(plants.BENT)
    usual, worse = (
        tracker.run(plants.discharge(1, plants.cell(plants.BENT), noise)) for noise in (0.005, 0.1)
    )
    assert worse.p_deviation[-1] > 3 * usual.p_deviation[-1]


def test_a_signal_that_the_outputs_do_not_show_is_warned_of():
    flat = plants.cell((3.0, 0.0, 0.0))
    flat = flat.replace(A=flat.A.at[1:].set(0))
    with pytest.warns(lpv.LPVWarning, match="say little about soc"):
        lpv.kalman(flat, plants.discharge(0, flat), track={"soc": plants.charge})


def test_it_works_under_jit_vmap_and_grad():
    tracker = plants.cell_tracker(plants.BENT)
    record = wrong_start(plants.discharge(1, plants.cell())[:20], -0.2)
    record = record.with_signals(y=np.where(np.arange(20)[:, None] % 3 == 1, np.nan, record.y))

    def last_charge(gain):
        other = eqx.tree_at(lambda t: t.model.B, tracker, gain * tracker.model.B)
        found = other.run(record)
        return found.p[-1, 0] + found.p_deviation[-1, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last_charge)))(jnp.array([1.0, 2.0]))
    assert_allclose(values[1], last_charge(2.0), atol=1e-12)
    assert_allclose(slopes[1], oracles.directional_difference(last_charge, 2, 1), rtol=1e-5)


def test_a_continuous_grey_box_follows_the_records_time(rng):
    model = lpv.GreyBox(lambda x, u, p: (u - x**3, x), nx=1, continuous=True)
    time, u = np.cumsum(rng.uniform(0.05, 0.4, 200)), np.repeat(rng.uniform(-2, 2, 20), 10)
    x = model.simulate(u, time=time)
    record = lpv.Data(u=u, y=x + 0.1 * rng.normal(size=x.shape), time=time)
    found = lpv.kalman(model, record).run(record)
    assert np.std((found.x - x)[20:]) < 0.02


def test_bad_input_is_named():
    model, record = plants.cell(), plants.discharge(0, plants.cell())
    blind = np.full(len(record), np.nan)
    for arguments, cause in [
        ((model.to_max(nb=1), record), "ho_kalman"),
        ((model, record[:5]), "20 samples in a row"),
        ((model, record.with_signals(p=blind)), "must be known in these data"),
        ((model, record.with_signals(y=blind)), "measured at 0 samples"),
        ((model, record.with_signals(p=None, p_names=None)), "takes p = "),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            lpv.kalman(*arguments)
    for track, cause in [
        (["soc"], "a function for each"),
        ({"charge": plants.charge}, r"signals are \['soc'\]"),
        ({"soc": lambda p, u: p[1]}, "fails on p of shape"),
        ({"soc": lambda p, u: max(p[0], 0)}, "jax.numpy"),
        ({"soc": lambda p, u: jnp.r_[p, u]}, "gives 2 values"),
        ({"soc": lambda p, u: p[0] + jnp.sqrt(u[0])}, "not finite at"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            lpv.kalman(model, record, track=track)
    with pytest.raises(lpv.DataError, match="outside jit"):
        jax.jit(lpv.kalman)(model, record)

    tracker = plants.cell_tracker(plants.RIGHT)
    for call, cause in [
        (lambda: tracker.run(record.with_signals(u=blind)), "u is NaN"),
        (lambda: tracker.run([record]), "one lpvjax.Data"),
        (lambda: tracker.reset([1.0]), "its own start"),
        (lambda: tracker.step(model.reset(), 1, 1, 1), "that reset or step returned"),
        (lambda: tracker.step(tracker.reset(), None, 1, 1), "u is missing"),
        (lambda: tracker.step(tracker.reset(), 1, 1, [1, 2]), "one value for each"),
    ]:
        with pytest.raises(lpv.DataError, match=cause):
            call()
    runaway = dataclasses.replace(tracker, model=model.replace(A=100 * model.A))
    with pytest.raises(lpv.FitError, match="diverged at sample"):
        runaway.run(record.with_signals(y=blind))
