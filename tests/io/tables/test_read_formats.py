"""Workbooks, arrays, frames, and public files as their authors saved them."""

import datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from oracles import SHARED

import lpvjax as lpv

TIME = 0.25 * np.arange(8)
U, Y = np.sin(TIME), np.cos(TIME)
P = np.c_[TIME**2, -TIME]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def save_v73(path, variables):
    """MATLAB's layout: a 512-byte header, transposed arrays, and a class on each."""

    def fill(group, variables):
        for name, value in variables.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            else:
                group.create_dataset(name, data=np.atleast_2d(np.transpose(value)), compression=9)
            kind = "struct" if isinstance(value, dict) else "double"
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


def test_a_workbook_with_a_title_units_dates_and_numbers_as_text(tmp_path):
    start = datetime.datetime(2024, 2, 28, 23, 59, 58)
    rows = [[None, start + datetime.timedelta(seconds=2 * k), k / 4, f"{k},5"] for k in range(4)]
    rows[1][3] = None
    above = [["Bench 3"], [], [None, "When", "In", "Out"], [None, None, "A", "V"]]
    path = workbook(tmp_path / "log.xlsx", notes=[["Nothing here"]], run=above + rows)
    data = lpv.read(path, u="in", y="out", time="when")
    np.testing.assert_array_equal(np.c_[data.u, data.y].T, [TIME[:4], [0.5, np.nan, 2.5, 3.5]])
    assert data.dt == 2


def test_sheets(tmp_path):
    path = workbook(tmp_path / "log.xlsx", a=[["y"], [1], [2]], b=[["y"], [3], [4], ["#REF!"], [5]])
    assert lpv.read(path, y="y", sheet="a").y.ravel().tolist() == [1, 2]
    for sheet, message in [(None, "Set sheet"), ("c", "Its sheets"), (2, "'b', row 4, column 'y'")]:
        with pytest.raises(lpv.DataError, match=message):
            lpv.read(path, y="y", sheet=sheet)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v7, save_v73])
def test_mat_files_with_structs(tmp_path, save):
    path = tmp_path / "log.mat"
    save(path, {"meas": {"Time": TIME, "Voltage": Y, "in": {"u": U}}, "P": P, "Ts": 0.25})
    for clock in ({"time": "meas.Time"}, {"dt": "Ts"}):
        data = lpv.read(path, u="meas.in.u", p="P", y="voltage", **clock)
        np.testing.assert_array_equal(np.c_[data.u, data.p, data.y], np.c_[U, P, Y])
        assert (data.dt, data.p_names, data.y_names) == (0.25, ("P[0]", "P[1]"), ("meas.Voltage",))
    with pytest.raises(lpv.DataError, match=r"no column 'meas\.Volts'.*meas\.Voltage"):
        lpv.read(path, y="meas.Volts")
    with pytest.raises(lpv.DataError, match="unequal lengths"):
        lpv.read(path, u="Ts", y="Voltage")


def test_npz(tmp_path):
    path = tmp_path / "log.npz"
    np.savez(path, P=P, wide=P.T, z=1j * Y, log=np.rec.fromarrays([U, Y], names="u,y"))
    data = lpv.read(path, u="log.u", p=["P[1]", 0], y="wide.T", dt="0.1")
    np.testing.assert_array_equal(np.c_[data.u, data.p, data.y], np.c_[U, P[:, ::-1], P])
    assert data.dt == 0.1
    with pytest.raises(lpv.DataError, match="not a real number"):
        lpv.read(path, y="z")


def test_nothing_is_unpickled(tmp_path):
    class Toucher:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    np.savez(tmp_path / "log.npz", y=Y, notes=np.array([Toucher()]))
    assert len(lpv.read(tmp_path / "log.npz", y="y")) == len(Y)
    with pytest.raises(lpv.DataError, match="pickled"):
        lpv.read(tmp_path / "log.npz", y="notes")
    assert not (tmp_path / "touched").exists()


def test_links_to_other_files_are_not_followed(tmp_path):
    for name in ("log.mat", "other.mat"):
        save_v73(tmp_path / name, {"y": Y})
    with h5py.File(tmp_path / "log.mat", "r+") as file:
        file["z"] = h5py.ExternalLink(tmp_path / "other.mat", "y")
    with pytest.raises(lpv.DataError, match="links"):
        lpv.read(tmp_path / "log.mat", y="z")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("log.mat", save_v7),
        ("log.mat", save_v73),
        ("log.npz", save_npz),
        ("log.xlsx", lambda path, _: workbook(path, a=[["y"]] + [[0]] * 3000)),
    ],
)
def test_the_limit_is_on_the_unpacked_size_and_damage_is_reported(tmp_path, name, save):
    path = tmp_path / name
    save(path, {"y": np.zeros(100_000)})
    assert path.stat().st_size < 100_000
    with pytest.raises(lpv.DataError, match=r"size limit of 0\.1 MB"):
        lpv.read(path, y="y", max_bytes=100_000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(lpv.DataError, match="damaged"):
        lpv.read(path, y="y")


@pytest.mark.parametrize("zone", [None, "Europe/Amsterdam"])
def test_a_frame(zone):
    index = pd.date_range("2024-03-31", periods=8, freq="30min", tz=zone)
    on = pd.array([1, None, 0, 1, 1, 0, 0, 1], dtype="Int64")
    frame = pd.DataFrame({"u": U, "on": on, "y": Y, "note": "fine"}, index=index)
    data = lpv.read(frame, u="u", p=1, y="Y", time="index")
    expected = np.c_[U, [1, np.nan, 0, 1, 1, 0, 0, 1], Y]
    np.testing.assert_array_equal(np.c_[data.u, data.p, data.y], expected)
    assert (data.dt, data.p_names) == (1800, ("on",))
    with pytest.raises(lpv.DataError, match=r"row 2024-03-31.*column 'note'"):
        lpv.read(frame, y="note")


def raw(name):
    path = SHARED / "data" / "raw" / name
    if not path.exists():
        pytest.skip(f"{name} is absent")
    return path


def test_the_battery_record():
    path = raw("03-18-17_02.17 25degC_Cycle_1_Pan18650PF.mat")
    with pytest.warns(lpv.LPVWarning, match=r"repeated stamps \(4.*gaps of up to 2\.349"):
        data = lpv.read(path, u="meas.Current", y="meas.Voltage", time="meas.Time")
    np.testing.assert_array_equal(data.y, scipy.io.loadmat(path)["meas"]["Voltage"][0, 0])
    assert data.dt == pytest.approx(0.1, rel=1e-4)


def test_the_race_car_record():
    path = raw("Putnam_park2023_run4_2.csv")
    data = lpv.read(path, u="delta(rad)", p="vx", y="omega", time="time(s)")
    expected = np.loadtxt(path, delimiter=",", usecols=(6, 3, 7))
    np.testing.assert_array_equal(np.c_[data.u, data.p, data.y], expected)
    assert data.dt == pytest.approx(0.04, rel=1e-5)


def test_the_gyroscope_record():
    data = lpv.read(raw("ML_estim.mat"), u="exp_u", p="exp_p", y="exp_y", dt="Ts")
    np.testing.assert_array_equal(data.p, scipy.io.loadmat(raw("ML_estim.mat"))["exp_p"])
    assert data.dt == 0.01


def test_the_tanks_record():
    data = lpv.read(raw("dataBenchmark.csv"), u="uEst", y="yEst", dt="Ts")
    expected = np.loadtxt(raw("dataBenchmark.csv"), delimiter=",", skiprows=1, usecols=(0, 2))
    np.testing.assert_array_equal(np.c_[data.u, data.y], expected)
    assert data.dt == 4
