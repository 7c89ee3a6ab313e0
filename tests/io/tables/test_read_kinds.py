"""Exports with several tables, sources, units or clocks, which must not be misread in silence."""

import numpy as np
import pandas as pd
import pytest

import lpvjax as lpv

TIMES = pd.date_range("2030-05-01", periods=60, freq="min")
LEVEL = np.round(2 + np.sin(np.arange(60) / 9), 3)
SETTINGS = [3.5, 1.25, 4.75, 0.5, 2.25, 4.5]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "log.txt").write_text(text)
        return lpv.read(tmp_path / "log.txt", **options)

    return read


def rows(first, last, lead="", more=""):
    return "".join(f"{lead}{k / 10},{k % 7},{k}.5{more}\n" for k in range(first, last))


def test_digits_are_a_name_and_never_a_place(read):
    text = "Recorder\nChannel,2,3,3\ns,Max,Min,Max\n" + rows(0, 30, more=",9")
    assert read(text, y="2", time=0).y[:3, 0].tolist() == [0, 1, 2]
    with pytest.raises(lpv.DataError, match="ambiguous"):
        read(text, y="3", time=0)
    with pytest.raises(lpv.DataError, match="no column '1'"):
        read("t,a,b\n" + rows(0, 30), y="1")


@pytest.mark.parametrize("lead", ["", ",", "idle,"])
@pytest.mark.parametrize("length", [20, 1500])
def test_a_header_may_come_again(read, lead, length):
    heading = f"{lead.replace('idle', 'mode')}t,u,y\n{lead.replace('idle', '-')}s,V,A\n"
    title = "" if lead == "idle," else "Cycle,next\n"
    parts = (title + heading + rows(k * length, (k + 1) * length, lead) for k in range(3))
    data = read("".join(parts), u="u", y="y", time="t")
    assert data.dt == 0.1 and data.y[:, 0].tolist() == [k + 0.5 for k in range(3 * length)]


@pytest.mark.parametrize("length", [20, 1500])
def test_one_of_two_tables_must_be_picked(read, length):
    text = "t,i,y\n" + rows(0, length) + "Gain,4\nt,u,y,z\n" + rows(5000, 5040, more=",1")
    with pytest.raises(lpv.DataError, match=f"two tables.* 1 and {length + 3}. Set header"):
        read(text, y="y", time="t")
    with pytest.warns(lpv.LPVWarning, match="another table"):
        assert len(read(text, y="y", time="t", header=1)) == length
    assert read(text, y="y", time="t", header=length + 3).y[0, 0] == 5000.5


def test_a_name_may_take_two_lines(read):
    assert len(read('t,"valve\n(%)",y\n' + rows(0, 9), u="valve", y="y", time="t")) == 9


def test_a_count_must_keep_pace_with_the_dates_beside_it(read):
    frame = pd.DataFrame({"date": TIMES, "time_ms": 60.0 * np.arange(60), "y": LEVEL})
    with pytest.raises(lpv.DataError, match=r"clocks disagree.*'time_ms' counts 0\.001 s.*'date'"):
        read(frame, y="y", time="time_ms")
    assert read(frame, y="y", time="time_ms", time_unit="s").dt == 60
    assert read(frame.assign(time_ms=1000 * frame.time_ms), y="y", time="time_ms").dt == 60_000


@pytest.mark.parametrize(("step", "unit"), [(1 / 3, "d"), (1 / 96, "d"), (1.0, "s")])
def test_day_numbers_are_pointed_out(read, step, unit):
    frame = pd.DataFrame({"t": 47000 + step * np.arange(60), "y": LEVEL})
    with pytest.warns(lpv.LPVWarning, match="spreadsheet's dates.*time_unit"):
        assert read(frame, y="y", time="t").time_unit == unit


def long_table(**more):
    return pd.DataFrame({"t": np.arange(60), "tag": "level", "value": LEVEL} | more)


@pytest.mark.parametrize("by_tag", [None, ("tag", "value")])
@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (long_table(device=[7, 8] * 30), "'device' has '7', '8'"),
        (long_table(side=["left", "right"] * 30), "'side' has"),
        (long_table(t=[*range(30)] * 2, tank=["a"] * 30 + ["b"] * 30), "'tank' has 'a', 'b'"),
        (long_table(unit=["bar"] * 50 + ["kPa"] * 10), "not in one unit.*'bar', 'kPa'"),
    ],
)
def test_rows_that_are_not_one_signal_are_refused(read, frame, cause, by_tag):
    with pytest.raises(lpv.DataError, match=cause):
        read(frame, y="level", time="t", by_tag=by_tag)


def test_so_are_those_of_a_table_with_a_column_for_each_signal(read):
    frame = pd.DataFrame({"t": np.arange(60), "node": [1, 2] * 30, "u": LEVEL, "y": LEVEL})
    with pytest.raises(lpv.DataError, match="'node' has"):
        read(frame, u="u", y="y", time="t")


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad_NoCommunication"), (192, 24)])
@pytest.mark.parametrize("name", ["level", "value"])
def test_a_value_of_bad_quality_is_missing(read, good, bad, name):
    frame = long_table(quality=[bad if k in (5, 6) else good for k in range(60)])
    for data in (read(frame, y=name, time="t"), lpv.read(frame, y=name, time="t")):
        assert np.flatnonzero(np.isnan(data.y)).tolist() == [5, 6]


@pytest.mark.parametrize(
    ("logged", "held"), [(SETTINGS, SETTINGS), (["on", "off"] * 3, [1, 0] * 3)]
)
def test_what_is_logged_when_it_changes_is_held_to_the_end(read, logged, held):
    level = ["unavailable" if k == 7 else value for k, value in enumerate(LEVEL)]
    valve = pd.DataFrame({"entity": "valve", "state": logged, "t": TIMES[::10]})
    frame = pd.concat([valve, pd.DataFrame({"entity": "level", "state": level, "t": TIMES})])
    with pytest.warns(lpv.LPVWarning, match="one grid"):
        data = read(frame, u="valve", y="level", time="t")
    assert data.u[:, 0].tolist() == np.repeat(held, 10).tolist()
    assert np.flatnonzero(np.isnan(read(frame, y="level", time="t").y)).tolist() == [7]


def test_a_slow_measurement_is_still_interpolated(read):
    slow = pd.DataFrame({"tag": "air", "value": LEVEL[::5], "t": np.arange(0, 60, 5)})
    with pytest.warns(lpv.LPVWarning, match="one grid"):
        data = read(pd.concat([slow, long_table()]), u="air", y="level", time="t")
    assert abs(data.u - data.y).max() < 0.05
