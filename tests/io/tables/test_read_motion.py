"""Between their samples, integers are held and angles go the short way round."""

import asammdf
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv

TIME = np.arange(400) / 10
Y = np.sin(TIME) + 0.5
SLOW = np.arange(41.0)
GEARS = np.repeat([1, 4, 2, 5], 10)


def on_one_grid(path, **options):
    with pytest.warns(lpv.LPVWarning, match="one grid"):
        return lpv.read(path, p="p", y="y", **options).p[:, 0]


def save_mdf(folder, values, **options):
    with asammdf.MDF() as file:
        file.append([asammdf.Signal(Y, TIME, name="y")])
        file.append([asammdf.Signal(values, SLOW, name="p", **options)])
        return file.save(folder / "log.mf4")


@pytest.mark.parametrize(
    "levels", [np.uint8([1, 3, 2, 6, 1]), np.float32([1, 3, 2, 6, 1]), np.bool_([0, 1, 0, 1, 0])]
)
def test_a_switch_that_is_logged_on_change_holds_to_the_end(tmp_path, levels):
    changes = [0, 0.1, 0.2, 0.3, 30.05]
    np.savez(path := tmp_path / "log.npz", t=TIME, y=Y, t_p=changes, p=levels)
    expected = np.repeat(levels, [1, 1, 1, 298, 99])
    np.testing.assert_array_equal(on_one_grid(path, time=["t", "t_p"]), expected)


@pytest.mark.parametrize("options", [{}, {"invalidation_bits": SLOW < 0}])
def test_a_slow_integer_channel_is_held(tmp_path, options):
    counts = np.arange(41, dtype="int16") ** 2
    path = save_mdf(tmp_path, counts, **options)
    np.testing.assert_array_equal(on_one_grid(path), np.repeat(counts[:40], 10))


def test_integers_with_a_missing_value_are_held_and_packed_ones_are_not(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.update({"gear": np.int8([1, 3, -9, 5]), "packed": np.int8([1, 3, -9, 5])})
        file["gear"].attrs["missing_value"] = -9
        file["packed"].attrs.update({"missing_value": -9, "scale_factor": 2})
    y = lpv.read(path, y=["gear", "packed"], dt=1, resample=0.5).y
    assert y.T.tolist() == [[1, 1, 3, 3, 3, 3, 5], [2, 4, 6, 7, 8, 9, 10]]


@pytest.mark.parametrize("kind", ["pandas", "polars", "csv", "parquet", "xlsx"])
def test_integers_with_an_empty_cell_are_held(tmp_path, kind):
    gear = [1, 3, None, 5, 5]
    frame = pd.DataFrame({"t": np.arange(5), "gear": pd.array(gear, dtype="Int64")})
    path = tmp_path / f"log.{kind}"
    savers = {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}
    if kind in savers:
        savers[kind](path, index=False)
    source = {"pandas": frame, "polars": pl.DataFrame({"t": range(5), "gear": gear})}.get(
        kind, path
    )
    data = lpv.read(source, y="gear", time="t", resample=0.5)
    assert data.y[:, 0].tolist() == [1, 1, 3, 3, 3, 3, 5, 5, 5]


def test_a_coarser_grid_picks_a_switch_and_filters_a_converters_counts():
    time = np.arange(400)
    counts = np.round(1000 * np.sin(0.8 * np.pi * time + time**2 / 4000)).astype(int)
    frame = pd.DataFrame({"t": time, "gear": np.repeat(GEARS, 10), "counts": counts})
    data = lpv.read(frame, p="gear", y="counts", time="t", resample=4)
    np.testing.assert_array_equal(data.p[:, 0], np.repeat(GEARS, 10)[::4])
    assert abs(data.y[20:-20]).max() < 1


def test_the_last_of_a_repeated_stamp_holds_and_a_pause_stays_missing():
    frame = pd.DataFrame({"t": [0, 1, 1, 2, 3, 100, 101], "gear": [1, 1, 2, 2, 3, 4, 4]})
    with pytest.warns(lpv.LPVWarning, match="gaps"):
        data = lpv.read(frame, y="gear", time="t", resample=True)
    np.testing.assert_array_equal(data.y[:, 0], [1, 2, 2, 3, *[np.nan] * 96, 4, 4])


@pytest.mark.parametrize(
    ("unit", "turn", "low"), [("deg", 360, 0), ("°", 360, -180), ("rad", 2 * np.pi, -np.pi)]
)
def test_an_angle_goes_the_short_way_round(tmp_path, unit, turn, low):
    def angle(time):
        return (turn * (0.7013 - time / 23)) % turn + low

    path = save_mdf(tmp_path, angle(SLOW), unit=unit)
    np.testing.assert_allclose(on_one_grid(path), angle(TIME), atol=1e-9)


def test_a_large_step_of_an_angle_is_no_wrap():
    frame = pd.DataFrame({"shaft (deg)": [0.5, 0.6, 350.5, 350.4]})
    data = lpv.read(frame, y="shaft", dt=1, resample=0.5)
    np.testing.assert_allclose(data.y[2:5, 0], [0.6, 175.55, 350.5])


def test_a_sharp_turn_elsewhere_hides_no_wrap():
    frame = pd.DataFrame({"heading (deg)": [200.5, 350.5, 20.5, 25.5]})
    data = lpv.read(frame, y="heading", dt=1, resample=0.5)
    np.testing.assert_allclose(data.y[:5, 0], [200.5, 275.5, 350.5, 5.5, 20.5])


def test_a_wrap_needs_a_unit_of_angle():
    heading = np.arange(345.5, 430, 10) % 360
    frame = pd.DataFrame({"course": heading, "heading_deg": heading})
    assert lpv.read(frame, y="heading_deg", dt=1, resample=0.5).y[3, 0] == 0.5
    with pytest.warns(lpv.LPVWarning, match="'course' jumps as an angle.*unwrap=.course."):
        assert lpv.read(frame, y="course", dt=1, resample=0.5).y[3, 0] == 180.5


@given(
    turn=st.sampled_from([2 * np.pi, 360]),
    low=st.sampled_from([0, -0.5]),
    turns=st.floats(1, 40) | st.floats(-40, -1),
)
def test_an_angle_is_unwrapped_across_missing_samples(turn, low, turns):
    angle = turn * (0.1 + turns * TIME / 40)
    angle[[7, 90]] = np.nan
    frame = pd.DataFrame({"Yaw": (angle - low * turn) % turn + low * turn, "y": Y})
    data = lpv.read(frame, y=["y", "Yaw"], unwrap="yaw")
    np.testing.assert_allclose(data.y, np.c_[Y, angle], atol=1e-9)


def test_angles_are_unwrapped_before_they_are_resampled():
    frame = pd.DataFrame({"course": [345.5, 355.5, 5.5], "shaft (deg)": [10.5, 170.5, -29.5]})
    data = lpv.read(frame, u="shaft", y="course", dt=1, resample=0.5, unwrap=["course", "shaft"])
    assert data.y[:, 0].tolist() == [345.5, 350.5, 355.5, 360.5, 365.5]
    assert data.u[:, 0].tolist() == [10.5, 90.5, 170.5, 250.5, 330.5]


def test_an_angle_that_never_wraps_is_left_as_it_is():
    data = lpv.read(pd.DataFrame({"yaw": 100 * Y}), y="yaw", unwrap="yaw")
    np.testing.assert_array_equal(data.y[:, 0], 100 * Y)


@pytest.mark.parametrize("turn", [1, 100, 4096])
def test_an_unknown_turn_is_refused(turn):
    with pytest.raises(lpv.DataError, match=r"'shaft' cannot be unwrapped.*2π or 360"):
        lpv.read(pd.DataFrame({"shaft": turn * (TIME / 7 % 1)}), y="shaft", unwrap="shaft")


def test_only_a_signal_that_is_read_can_be_unwrapped():
    with pytest.raises(lpv.DataError, match=r"'yaw' must be one of the signals read: \['y'\]"):
        lpv.read(pd.DataFrame({"y": Y, "yaw": Y}), y="y", unwrap="yaw")


@pytest.mark.parametrize("kind", ["mf4", "npz", "mat", "h5"])
@pytest.mark.parametrize("levels", [np.r_[GEARS, 5.0], SLOW % 2], ids=["gear", "flag"])
def test_a_switch_that_is_stored_as_floats_is_held(tmp_path, kind, levels):
    arrays, path = {"t": TIME, "y": Y, "t_p": SLOW, "p": levels}, tmp_path / f"log.{kind}"
    if kind == "mf4":
        save_mdf(tmp_path, levels)
    elif kind == "npz":
        np.savez(path, **arrays)
    elif kind == "mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    found = on_one_grid(path, time=None if kind == "mf4" else ["t", "t_p"])
    np.testing.assert_array_equal(found, np.repeat(levels[:40], 10))


@pytest.mark.parametrize("counts", [SLOW**2, np.round(5 * np.sin(SLOW))])
def test_whole_floats_that_keep_moving_are_interpolated(tmp_path, counts):
    found = on_one_grid(save_mdf(tmp_path, counts))
    np.testing.assert_allclose(found, np.interp(TIME, SLOW, counts), atol=1e-9)
