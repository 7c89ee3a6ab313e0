"""Channels are matched by name wherever the names are known."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.core.checks import places
from lpvjax.data.record import as_records

NAMES = {"u_names": ["heat", "fan"], "p_names": ["speed", "load"], "y_names": ["air", "wall"]}


@pytest.fixture
def model(rng):
    return oracles.system(rng).replace(**NAMES)


@pytest.fixture
def data(model, rng):
    return oracles.record(rng, model, 300).with_signals(**NAMES)


def backwards(data):
    return {
        s: pd.DataFrame(getattr(data, s), columns=NAMES[f"{s}_names"]).iloc[:, ::-1] for s in "upy"
    }


def test_frames_in_another_order_give_the_same_run(model, data):
    u, p, y = backwards(data).values()
    np.testing.assert_allclose(model.simulate(u, p), oracles.loop(model, data.u, data.p))
    np.testing.assert_allclose(
        model.predict(u, p, y), oracles.loop(model, data.u, data.p, y=data.y)
    )
    moving_average = model.to_max(nb=2)
    np.testing.assert_array_equal(
        moving_average.simulate(u, p), moving_average.simulate(data.u, data.p)
    )
    assert (lpv.score(y, y.iloc[:, ::-1]).fit == 100).all()


def test_one_frame_serves_for_every_signal(model, data):
    log = pd.concat(backwards(data).values(), axis=1).assign(remark="fine")
    np.testing.assert_allclose(model.simulate(log, log), oracles.loop(model, data.u, data.p))
    np.testing.assert_array_equal(lpv.Data(u=log, p=log, y=log, **NAMES).u, data.u)


def test_records_in_another_order_are_the_same_records(model, data):
    other = lpv.Data(**backwards(data))
    np.testing.assert_array_equal(model.initial_state(other), model.initial_state(data))
    np.testing.assert_array_equal(*(lpv.validate(model, r).simulation.fit for r in (data, other)))
    np.testing.assert_array_equal(*(lpv.refine(model, r).model.B for r in (data, other)))
    np.testing.assert_array_equal(as_records([data, other])[1].p, data.p)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_point_is_matched_by_name(model, kind):
    point = kind({"load": 0.5, "speed": -0.25})
    np.testing.assert_array_equal(model.frozen(point).A, model.frozen([-0.25, 0.5]).A)
    np.testing.assert_array_equal(*(lpv.frozen_poles(model, p) for p in (point, [-0.25, 0.5])))
    assert lpv.stability(model, low=point, high=[1, 1]).low.tolist() == [-0.25, 0.5]
    with pytest.raises(lpv.DataError, match="'speed', 'load'"):
        model.frozen(kind({"load": 0.5, "sped": 1.0}))


def test_default_names_match_only_in_full():
    assert places(["u1", "u2"], ["u0", "u1"]) == places(["u2", "u3"], ["u1", "u2"]) == [0, 1]
    assert places(["u1", "u2"], ["u2", "u1"]) == [1, 0]


def test_pandas_na_is_missing():
    y = pd.DataFrame({"a": pd.array([1, pd.NA, 3], dtype="Int64"), "b": [0.5, 1.5, pd.NA]})
    np.testing.assert_array_equal(lpv.Data(y=y).y, [[1, 0.5], [np.nan, 1.5], [3, np.nan]])


@given(st.permutations("abcde"), st.sets(st.sampled_from("abcde")))
def test_names_that_appear_are_matched_and_the_rest_keep_their_order(labels, renamed):
    labels = [label.upper() if label in renamed else label for label in labels]
    found = [labels[place] for place in places("abcde", labels)]
    assert all(label == name or name in renamed for label, name in zip(found, "abcde", strict=True))
    assert [n for n in found if n.isupper()] == [n for n in labels if n.isupper()]
