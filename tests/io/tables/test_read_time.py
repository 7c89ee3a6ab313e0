"""Time stamps, the sample time, and resampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv


def read(time, y=1.0, **options):
    return lpv.read(pd.DataFrame({"t": time, "y": y}), y="y", time="t", **options)


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        (["2024-02-28T23:59:59.5", "2024-02-29T00:00:00", "2024-02-29T00:00:00.5"], 0.5),
        (["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00", "2024-03-31T02:00Z"], 3600),
        (["31.12.2023 23:59:59,9", "01.01.2024 00:00:00,0", "01.01.2024 00:00:00,1"], 0.1),
        (["3/18/2017 11:59:58 AM", "3/18/2017 12:00:00 PM", "3/18/2017 12:00:02 PM"], 2),
        (["01/02/2024 10:00", "01/02/2024 10:01", "01/02/2024 10:02"], 60),
        (["28-Feb-2023", "01-Mar-2023", "02-Mar-2023"], 86400),
        (["Feb 28, 2023", "Mar 1, 2023", "Mar 2, 2023"], 86400),
        (["23:59:59", "00:00:00", "00:00:01"], 1),
        (["00:59.5", "01:00.0", "01:00.5"], 0.5),
        (["0 days 23:59:59", "1 days 00:00:00", "1 days 00:00:01"], 1),
    ],
)
def test_dates_give_seconds(tmp_path, stamps, dt):
    (tmp_path / "log.csv").write_text("t;y\n" + "".join(f"{stamp};1\n" for stamp in stamps))
    assert lpv.read(tmp_path / "log.csv", y="y", time="t").dt == dt


def test_the_order_of_day_and_month_is_not_guessed():
    stamps = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(lpv.DataError, match=r"ambiguous.*date_format"):
        read(stamps)
    assert read(stamps, date_format="%d/%m/%Y").dt == 86400


@given(st.sampled_from([0.001, 0.025, 0.1, 7.0]), st.sampled_from([0.0, -3.0, 700.0, 1.7e9]))
def test_rounding_in_the_stamps_does_not_reach_dt(dt, start):
    assert read(start + dt * np.arange(500)).dt == dt


def test_a_spreadsheets_day_numbers_are_pointed_out():
    with pytest.warns(lpv.LPVWarning, match="in days, which is 5 s.*time_unit"):
        days = read(45363.5 + 5 * np.arange(20) / 86400)
    assert days.labels["dt"] == pytest.approx(5)
    assert read(45363.5 + 0.01 * np.arange(20)).dt == 0.01


def test_small_jitter_passes(rng):
    time = 0.02 * (np.arange(1000) + rng.uniform(-0.1, 0.1, 1000))
    assert read(time).dt == pytest.approx(0.02, rel=5e-4)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([0, 1, 2, 2, 3, 4], r"repeated stamps \(1, first at row 3\)"),
        ([0, 1, 2, 6, 7, 8], r"gaps of up to 4 \(1, first at row 3\)"),
        ([0, 1, 2, 2.6, 4, 5], "uneven steps"),
        (np.cumsum([1] * 50 + [1.25] * 50), "changing rate"),
    ],
)
def test_uneven_stamps_are_reported(time, message):
    with pytest.warns(lpv.LPVWarning, match=message):
        assert len(read(time)) == len(time)


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([0, 1, 0.5, 2], {}, "row 2.*earlier"),
        ([0, 1, np.nan, 3], {}, "row 2.*: the time is missing"),
        (pd.to_datetime(["2024-01-01", None, "2024-01-03"]), {}, "row 1.*missing"),
        ([0, 0, 0, 1, 1, 1], {}, "too coarse"),
        (["2024-01-01", "soon"], {}, "row 1.*not a date"),
        (["2024-01-01", "2024-02-30"], {}, "row 1.*not a date"),
        ([0], {}, "only time stamp"),
        ([0, 1], {"dt": 1}, "not both"),
        ([0, 1], {"resample": -1}, "positive step"),
        ([0, 1], {"resample": 1e-12}, "Choose a step"),
        ([0, 1], {"resample": 5}, "Choose a step"),
    ],
)
def test_unusable_time(time, options, message):
    with pytest.raises(lpv.DataError, match=message):
        read(time, **options)


def test_resampling_averages_repeats_and_bridges_short_gaps_only():
    time = np.r_[0, 1, 2, 2, 3, 6, 7, 8, 100, 101, 102]
    y = 2.0 * time + np.r_[0, 0, -1, 1, np.zeros(7)]
    with pytest.warns(lpv.LPVWarning, match="bridged"):
        data = read(time, y, resample=True)
    grid = np.arange(103)
    expected = np.where((grid > 8) & (grid < 100), np.nan, 2 * grid)
    np.testing.assert_array_equal(data.y[:, 0], expected)


@pytest.mark.parametrize("step", [0.1, 0.075])
def test_resampling_keeps_slow_signals_in_phase_and_drops_what_would_alias(step):
    def slow(t):
        return 300 + 0.1 * t + np.sin(2 * np.pi * 0.5 * t)

    time = 0.01 * np.arange(4000)
    data = read(time, slow(time) + np.sin(2 * np.pi * 9 * time), resample=step)
    assert (data.dt, len(data)) == (step, int(time[-1] / step) + 1)
    error = data.y[:, 0] - slow(step * np.arange(len(data)))
    assert abs(error[20:-20]).max() < 5e-4
    np.testing.assert_allclose(
        read(time, 300 + time, resample=step).y[[0, 1], 0], [300, 300 + step]
    )


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *[(name, "ms") for name in ("Time (ms)", "t [msec]", "time/ms", "time_ms", "millis")],
        *[
            ("TimeUS", "us"),
            ("t (µs)", "us"),
            ("Zeit [min]", "min"),
            ("t（ms）", "ms"),
            ("Time (hours)", "h"),
        ],
        *[(name, "s") for name in ("t", "Time (s)", "items", "Time of day", "time (UTC)")],
    ],
)
def test_the_unit_of_time_is_taken_from_the_name(name, unit):
    data = lpv.read(pd.DataFrame({name: [0, 10, 20], "y": 1}), y="y", time=name)
    assert (data.dt, data.time_unit) == (10, unit)


@pytest.mark.parametrize(
    ("head", "options"),
    [("t,y\n[ms],V\n", {"time": "t"}), ("# Step: 10 ms\nt,y\n", {"dt": "Step"})],
)
def test_the_unit_of_time_is_taken_from_the_header(tmp_path, head, options):
    (tmp_path / "log.csv").write_text(head + "0,1\n10,2\n20,4\n30,3\n")
    data = lpv.read(tmp_path / "log.csv", y="y", **options)
    assert (data.dt, data.time_unit, data.labels["dt"]) == (10, "ms", 0.01)


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [("t (ticks)", 0, "'ticks' is no unit of time"), ("stamp", 5e13, "too high for seconds")],
)
def test_a_time_that_may_not_be_in_seconds_is_pointed_out(name, start, message):
    frame = pd.DataFrame({name: start + 10 * np.arange(5), "y": 1})
    with pytest.warns(lpv.LPVWarning, match=f"{message}.*taken as seconds"):
        assert lpv.read(frame, y="y", time=name).labels["dt"] == 10


def test_nanoseconds_since_1970_are_known():
    data = read(1_800_000_000 * 10**9 + 20_000_000 * np.arange(50))
    assert (data.time_unit, data.labels["dt"]) == ("ns", 0.02)


@pytest.mark.parametrize(("unit", "per_second"), [("ms", 10**3), ("us", 10**6)])
def test_a_smaller_count_since_1970_is_taken_with_a_warning(unit, per_second):
    time = 1_800_000_000 * per_second + per_second // 50 * np.arange(50)
    with pytest.warns(lpv.LPVWarning, match=f"taken as {unit} since 1970.*time_unit"):
        assert read(time).labels["dt"] == 0.02
    assert read(time, time_unit=unit).labels["dt"] == 0.02


def test_the_unit_of_time_can_be_given():
    frame = pd.DataFrame({"t (ticks)": [0, 5, 10], "step": 5, "y": 1.0})
    for options in ({"time": "t"}, {"dt": "step"}, {"dt": 5}):
        assert lpv.read(frame, y="y", time_unit="us", **options).labels["dt"] == 5e-6
    with pytest.raises(lpv.DataError, match="time_unit"):
        read([0, 1], time_unit="weeks")
    with pytest.raises(lpv.DataError, match="dates, which give seconds"):
        read(["10:00:00", "10:00:01"], time_unit="ms")
