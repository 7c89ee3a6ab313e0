"""Long tables: a row for each time and tag."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import lpvjax as lpv

TIME = 0.5 * np.arange(30)
U, Y = np.random.default_rng(3).normal(size=(2, 30)).round(3)


def blocks(**signals):
    signals = signals or {"flow": U, "level": Y}
    parts = [pd.DataFrame({"t": TIME, "what": tag, "x": one}) for tag, one in signals.items()]
    return pd.concat(parts, ignore_index=True)


def in_turn(**signals):
    return blocks(**signals).sort_values("t", kind="stable")


@pytest.fixture
def save(tmp_path):
    def save(frame, kind="csv", **options):
        if kind in ("pandas", "polars"):
            return frame if kind == "pandas" else pl.DataFrame(frame.to_dict("list"))
        savers = {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}
        savers[kind](tmp_path / f"log.{kind}", index=False, **options)
        return tmp_path / f"log.{kind}"

    return save


def assert_apart(source, **options):
    data = lpv.read(source, **{"u": "flow", "y": "level", "time": "t"} | options)
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y])
    assert data.dt == 0.5


@pytest.mark.parametrize("order", [blocks, in_turn])
@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "pandas", "polars"])
def test_signals_are_read_by_their_tags(save, order, kind):
    assert_apart(save(order(), kind))


def test_dates_decimal_commas_and_no_time(save):
    frame = in_turn()
    assert_apart(save(frame, sep=";", decimal=","), time=None, dt=0.5)
    frame["t"] = pd.Timestamp("2029-05-06") + pd.to_timedelta(frame["t"], "s")
    assert_apart(save(frame, sep=";", decimal=","))


def test_tags_that_are_polled_in_turn_lose_no_sample(save):
    frame = blocks(level=Y, flow=2 * (TIME + 0.375), gear=np.arange(30) // 10)
    frame["t"] += frame["what"].map({"level": 0, "gear": 0.125, "flow": 0.375})
    with pytest.warns(lpv.LPVWarning, match=r"one grid of step 0\.5"):
        data = lpv.read(save(frame.sort_values("t")), u="flow", p="gear", y="level", time="t")
    np.testing.assert_allclose(data.y[:, 0], Y)
    np.testing.assert_allclose(data.u[:, 0], [0.75, *2 * TIME[1:]])
    np.testing.assert_array_equal(data.p[:, 0], np.repeat([0, 1, 2], [11, 10, 9]))


def test_a_tag_may_start_far_down_and_another_hold_text(save):
    noise = pd.DataFrame({"t": np.arange(1500), "what": "state", "x": "idle"})
    path = save(pd.concat([noise, blocks()]).rename(columns={"x": "Value"}))
    assert_apart(path)
    with pytest.raises(lpv.DataError, match="row 2, column 'state': 'idle' is not a number"):
        lpv.read(path, y="state", time="t")


def test_other_columns_are_not_taken_for_the_value(save):
    frame = in_turn().assign(row=range(60), quality="good")
    assert_apart(save(frame.assign(series=frame["what"] == "flow")))
    path = save(frame.assign(spread=np.r_[Y, U]))
    with pytest.raises(lpv.DataError, match=r"any of \['x', 'spread'\].*by_tag"):
        assert_apart(path)
    assert_apart(path, by_tag=("what", "x"))


def test_tags_that_are_numbers_are_never_places(save):
    path = save(in_turn().replace({"flow": "7", "level": "0"}))
    assert_apart(path, u="7", y=0, by_tag=("what", "x"))
    with pytest.raises(lpv.DataError, match=r"no tag '1'.*'7', '0'"):
        lpv.read(path, y=1, by_tag=("what", "x"))


@pytest.mark.parametrize("kind", ["csv", "xlsx", "pandas"])
@pytest.mark.parametrize(("order", "name"), [(in_turn, "x"), (blocks, "Value")])
def test_the_column_of_values_is_said_to_mix_signals(save, kind, order, name):
    source = save(order().rename(columns={"x": name}), kind)
    with pytest.warns(lpv.LPVWarning, match="mix the signals that 'what' names") as caught:
        assert len(lpv.read(source, y=name)) == 60
    assert len(caught) == 1


@pytest.mark.parametrize("note", [["rest"] * 10 + ["run"] * 20, [[k] for k in range(30)]])
def test_a_note_beside_a_signal_is_no_tag(note):
    data = lpv.read(pd.DataFrame({"t": TIME, "note": note, "y": Y}), y="y", time="t")
    np.testing.assert_array_equal(data.y[:, 0], Y)


def test_a_tag_that_several_devices_share_is_pointed_out(save):
    path = save(blocks().assign(device=(["a"] * 15 + ["b"] * 15) * 2))
    with pytest.warns(
        lpv.LPVWarning, match="'level' may be several signals.*'device' has 'a', 'b'"
    ):
        lpv.read(path, y="level", time="t")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": "levle"}, "no column 'levle'.*tags in 'what' are 'flow', 'level'"),
        ({"u": "flwo", "y": "level"}, "no tag 'flwo'.*'flow', 'level'"),
        ({"y": "level", "time": ["t", "x"]}, "time must be one column"),
        ({"y": "level", "by_tag": "what"}, "two columns"),
    ],
)
def test_the_message_names_the_cause(save, options, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.read(save(in_turn()), **options)


def test_stamps_that_tags_share_are_doubted_once(save):
    frame = in_turn()
    frame["t"] = 1.8e12 + 1000 * frame["t"]
    with pytest.warns(lpv.LPVWarning, match="taken as ms") as caught:
        data = lpv.read(save(frame), u="flow", y="level", time="t")
    assert (len(caught), data.labels["dt"]) == (1, 0.5)


@pytest.mark.parametrize("length", [30, 1200])
def test_each_block_may_have_its_own_header(tmp_path, length):
    u, y = np.resize(U, length), np.resize(Y, length)
    text = ""
    for number, (tag, values) in enumerate({"flow": u, "level": y}.items()):
        text += "#datatype,long,double,double,string\n,series,t,_value,_field\n"
        text += (
            "".join(f",{number},{k / 2},{value},{tag}\n" for k, value in enumerate(values)) + "\n"
        )
    (tmp_path / "log.csv").write_text(text)
    data = lpv.read(tmp_path / "log.csv", u="flow", y="level", time="t")
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[u, y])
