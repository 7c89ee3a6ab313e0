"""Measurement files, MATLAB's objects, and channels at different rates."""

import gc
import pickle
import sys
import warnings

import asammdf
import h5py
import nptdms
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv

TIME = 0.01 * np.arange(200)
U, Y = np.sin(TIME), np.cos(TIME)
DATES = pd.date_range("2025-03-30 00:59:59", periods=200, freq="10ms", tz="UTC")
SLOW = 0.1 + 0.05 * np.arange(30)


def assert_signals(data, dt=0.01):
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y])
    assert data.labels["dt"] == dt


def assert_on_one_grid(path, **options):
    """`slow` is 3 t at the instants SLOW, and `y` is Y at TIME."""
    with pytest.warns(lpv.LPVWarning, match=r"one grid of step 0\.01, from 0\.1 to 1\.55"):
        data = lpv.read(path, u="slow", y="y", **options)
    np.testing.assert_allclose(np.c_[data.u, data.y], np.c_[3 * TIME, Y][10:156], atol=1e-12)
    assert data.dt == 0.01


def test_parquet(tmp_path):
    path, index = tmp_path / "log.parquet", DATES.tz_convert("Europe/Rome")
    on = pd.array([None, *[True] * 199], dtype="boolean")
    pd.DataFrame({"u": U, "y": Y, "on": on, "note": "fine"}, index=index).to_parquet(path)
    assert_signals(lpv.read(path, u="u", y="y", time="index"))
    np.testing.assert_array_equal(lpv.read(path, y="on").y[:2, 0], [np.nan, 1])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_polars_frame(lazy):
    stamps = pl.Series(DATES.tz_localize(None).to_numpy()).dt.replace_time_zone("UTC")
    frame = pl.DataFrame({"t": stamps, "u": U, "y": Y, "gear": [None, *[2] * 199]})
    data = lpv.read(frame.lazy() if lazy else frame, u="u", p="gear", y="y", time="t")
    assert_signals(data)
    np.testing.assert_array_equal(data.p[:2, 0], [np.nan, 2])


def test_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["run/t"], file["run/in/u"], file["run/y"] = 10 * np.arange(200), U, Y
        file["run/t"].attrs["units"], file["run"].attrs["period"] = "ms", 0.01
        file["counts"] = np.array([4, -1, 8], "int16")
        file["counts"].attrs.update({"_FillValue": -1, "scale_factor": 0.5, "add_offset": 10})
        file["far"] = h5py.ExternalLink("other.h5", "y")
    assert_signals(lpv.read(path, u="run/in/u", y="y", time="t"))
    assert_signals(lpv.read(path, u="u", y="/run/y", dt="period"))
    np.testing.assert_array_equal(lpv.read(path, y="counts").y[:, 0], [12, np.nan, 14])
    with pytest.raises(lpv.DataError, match="links are never followed"):
        lpv.read(path, y="far")


def test_each_group_is_timed_by_its_own_column(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.update({"a/t": TIME, "a/y": Y, "b/t": 1000 * SLOW, "b/slow": 3 * SLOW})
        file.update({"c/t": 9 + TIME, "c/late": Y})
        file["b/t"].attrs["unit"] = "ms"
    assert_on_one_grid(path, time="t")
    with pytest.raises(lpv.DataError, match=r"share no time: 'a/t' ends at 1\.99"):
        lpv.read(path, u="late", y="y", time="t")
    with pytest.raises(lpv.DataError, match="each needs its own time"):
        lpv.read(path, u="slow", y="y", dt=0.01)


@given(st.sampled_from([0.003, 0.01, 0.07]), st.floats(-1, 1), st.sampled_from([True, 0.05]))
def test_channels_at_any_rate_stay_in_step(tmp_path_factory, step, start, resample):
    path, other = tmp_path_factory.mktemp("rates") / "log.npz", start + np.arange(0, 8, step)
    np.savez(path, t1=(time := 0.02 * np.arange(450)), y=time, t2=other, u=other)
    data = lpv.read(path, u="u", y="y", time=["t1", "t2"], resample=resample)
    assert data.dt == (0.02 if resample is True else resample)
    np.testing.assert_allclose(data.u[20:-20], data.y[20:-20], atol=1e-6)
    assert abs(data.y[0, 0] - max(start, 0)) < 0.0201 and data.y[-1, 0] > other[-1] - 0.06


def save_mdf(path, version="4.10"):
    gears = {"val_0": 1, "text_0": b"first", "val_1": 2, "text_1": b"second"}
    counts = np.arange(200, dtype="int16")
    with asammdf.MDF(version=version) as file:
        file.append(
            [
                asammdf.Signal(U, TIME, name="u"),
                asammdf.Signal(Y, TIME, name="y"),
                asammdf.Signal(counts, TIME, name="scaled", conversion={"a": 0.5, "b": 1.0}),
                asammdf.Signal(1 + counts // 100, TIME, name="gear", conversion=gears),
                asammdf.Signal(Y, TIME, name="faulty", invalidation_bits=counts == 1),
            ]
        )
        file.append([asammdf.Signal(3 * SLOW, SLOW, name="slow")])
        return file.save(path)


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf(tmp_path, version):
    path = save_mdf(tmp_path / "log.mf4", version)
    data = lpv.read(path, u="u", p=["scaled", "gear"], y="y")
    assert_signals(data)
    assert data.p[[0, -1]].tolist() == [[1, 1], [100.5, 2]]
    assert_on_one_grid(path)
    assert_on_one_grid(path, time="time")


def test_an_invalid_sample_of_an_mdf_file_is_missing(tmp_path):
    data = lpv.read(save_mdf(tmp_path / "log.mf4"), y="faulty")
    np.testing.assert_array_equal(data.y[:3, 0], [Y[0], np.nan, Y[2]])


def save_tdms(path):
    def waveform(name, values, step, late):
        start = np.datetime64("2025-01-01T12:00:00", "us") + np.timedelta64(late, "ms")
        properties = {"wf_increment": step, "wf_start_offset": 0.0, "wf_start_time": start}
        return nptdms.ChannelObject("rig", name, values, properties)

    with nptdms.TdmsWriter(path) as file:
        file.write_segment([waveform("u", U, 0.01, 0), waveform("y", Y, 0.01, 0)])
        file.write_segment([waveform("slow", 3 * SLOW, 0.05, 100)])
        file.write_segment([nptdms.ChannelObject("other", "plain", Y)])
    return path


def test_tdms(tmp_path):
    path = save_tdms(tmp_path / "log.tdms")
    assert_signals(lpv.read(path, u="rig/u", y="y"))
    assert_signals(lpv.read(path, u="u", y="plain"), dt=None)
    with pytest.warns(lpv.LPVWarning, match=r"one grid of step 0\.01"):
        data = lpv.read(path, u="slow", y="y")
    np.testing.assert_allclose(np.c_[data.u, data.y], np.c_[3 * TIME, Y][10:156], atol=1e-5)


def test_a_tdms_file_that_ends_early_gives_what_it_has(tmp_path):
    path = save_tdms(tmp_path / "log.tdms")
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.warns(lpv.LPVWarning, match="ends in the middle"):
        np.testing.assert_array_equal(lpv.read(path, y="plain").y[:, 0], Y[:-10])


def save_parquet(path):
    pd.DataFrame({"y": Y}).to_parquet(path)
    return path


@pytest.mark.parametrize(
    ("save", "module", "extra"),
    [(save_mdf, "asammdf", "mdf"), (save_parquet, "pyarrow.parquet", "parquet")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, save, module, extra):
    path = save(tmp_path / "log")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lpv.DataError, match=rf"pip install 'lpvjax\[{extra}\]'"):
        lpv.read(path, y="y")


@pytest.mark.parametrize("save", [save_mdf, save_parquet, save_tdms])
def test_a_file_that_is_cut_off_is_called_damaged(tmp_path, save):
    path = save(tmp_path / "log")
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(lpv.DataError, match="damaged"):
        lpv.read(path, y="y")
    gc.collect()


def test_the_limit_is_on_what_parquet_unpacks_to(tmp_path):
    pd.DataFrame({"y": np.zeros(100_000)}).to_parquet(path := tmp_path / "log.parquet")
    with pytest.raises(lpv.DataError, match="size limit"):
        lpv.read(path, y="y", max_bytes=10 * path.stat().st_size)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_timetables_and_other_objects(tmp_path, version):
    def timetable(time, **columns):
        return pd.DataFrame(columns, index=pd.to_timedelta(time.round(6), unit="s").rename("Time"))

    variables = {
        "rig": pd.DataFrame({"t": TIME, "drive": U, "sense": Y}),
        "fast": timetable(TIME, u=U, y=Y),
        "other": timetable(SLOW, slow=3 * SLOW),
    }
    with warnings.catch_warnings(action="ignore"):
        import matio

        variables["ident"] = matio.utils.MatlabOpaque({"Ts": np.ones((1, 1))}, classname="iddata")
        matio.save_to_mat(path := str(tmp_path / "log.mat"), variables, version=version)
    assert_signals(lpv.read(path, u="rig.drive", y="sense", time="rig.t"))
    assert_signals(lpv.read(path, u="u", y="fast.y"))
    assert_on_one_grid(path)
    with pytest.raises(lpv.DataError, match=r"no column 'ident'.*cannot be read.*ident \(iddata\)"):
        lpv.read(path, y="ident")
    with pytest.raises(lpv.DataError, match=r"no column 'rig'.*'rig\.drive'"):
        lpv.read(path, y="rig")


@pytest.mark.parametrize("fields", [("Name", "Data"), ("label", "values")])
def test_names_that_are_stored_beside_the_data(tmp_path, fields):
    channels = np.array([("drive", U), ("sense", Y)], [(field, object) for field in fields])
    scipy.io.savemat(path := tmp_path / "log.mat", {"out": {"time": TIME, "signals": channels}})
    assert_signals(lpv.read(path, u="drive", y="sense", time="time"))


def test_one_unreadable_variable_does_not_cost_the_others(tmp_path):
    scipy.io.savemat(path := tmp_path / "log.mat", {"note": "abcdefgh", "y": Y})
    utf8, unknown = (bytes([kind, 0, 0, 0, 8, 0, 0, 0]) + b"abcdefgh" for kind in (16, 7))
    path.write_bytes(path.read_bytes().replace(utf8, unknown))
    np.testing.assert_array_equal(lpv.read(path, y="y").y[:, 0], Y)
    with pytest.raises(lpv.DataError, match=r"cannot be read.*note \(char\)"):
        lpv.read(path, y="note")


@pytest.mark.parametrize(
    ("name", "save", "what"),
    [
        ("log.npy", lambda path: np.save(path, Y), "single NumPy array"),
        ("log.pkl", lambda path: path.write_bytes(pickle.dumps({"y": Y})), "a pickle"),
        ("log.arrow", pl.DataFrame({"y": Y}).write_ipc, "Arrow or Feather"),
        ("log.json", pl.DataFrame({"y": Y}).write_json, "JSON"),
        ("log.xls", lambda path: pd.DataFrame({"y": Y}).to_html(path), "XML or HTML"),
        ("log.wav", lambda path: scipy.io.wavfile.write(path, 100, Y), "WAV"),
        ("log.nc", lambda path: scipy.io.netcdf_file(path, "w").close(), "classic netCDF"),
    ],
)
def test_a_format_that_cannot_be_read_is_named(tmp_path, name, save, what):
    save(tmp_path / name)
    with pytest.raises(lpv.DataError, match=what):
        lpv.read(tmp_path / name, y="y")
