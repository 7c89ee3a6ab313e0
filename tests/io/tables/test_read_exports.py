"""What loggers and simulators write: marks for missing values, odd stamps, unfinished files."""

import re
import struct

import asammdf
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import lpvjax as lpv

TIME = 0.25 * np.arange(40)
U, Y = np.random.default_rng(1).normal(size=(2, 40)).round(3)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return lpv.read(tmp_path / "log.csv", **options)

    return read


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([10, -999, 30]), {"missing_value": -999, "scale_factor": 0.1}, [1, np.nan, 3]),
        (
            np.int16([-1, -2, -3, 4]),
            {"missing_value": [-1, -2], "_FillValue": -3},
            [np.nan] * 3 + [4],
        ),
        (np.float32([1, -999.9]), {"missing_value": -999.9}, [1, np.nan]),
        (np.float32([1, -999]), {"missing_value": "-999"}, [1, np.nan]),
    ],
)
def test_the_missing_value_of_a_dataset(tmp_path, stored, attributes, expected):
    with h5py.File(path := tmp_path / "log.nc", "w") as file:
        file["y"] = stored
        file["y"].attrs.update(attributes)
    np.testing.assert_allclose(lpv.read(path, y="y").y[:, 0], expected)


@pytest.mark.parametrize("dash", ["-", "\N{EN DASH}"])
@pytest.mark.parametrize("units", ["", "s,-,-\n", "-,-,-\n"])
def test_a_dash_is_a_missing_sample(read, dash, units):
    rows = f"0,{dash},{dash}\n1,-2,{dash}\n2,3,-4.5\n3,{dash},6\n4,1,2\n"
    data = read(f"t,u,y\n{units}{rows}", u="u", y="y", time="t")
    np.testing.assert_array_equal(data.u[:, 0], [np.nan, -2, 3, np.nan, 1])
    np.testing.assert_array_equal(data.y[:, 0], [np.nan, np.nan, -4.5, 6, 2])


def test_a_column_that_begins_with_many_dashes(read):
    rows = "".join(f"{k},{'-' if k < 1500 else k / 2}\n" for k in range(1502))
    y = read(f"t,y\n{rows}", y="y", time="t").y[:, 0]
    np.testing.assert_array_equal(y, [np.nan] * 1500 + [750, 750.5])


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        ([" 05/06  23:30:00", " 05/06  24:00:00", " 05/07  00:30:00"], 1800),
        (["06/05 23:00", "06/05 24:00", "07/05 01:00"], 3600),
        (["12/31 23:00:00", "12/31 24:00:00", "01/01 01:00:00"], 3600),
        (["02/28 12:00", "03/01 00:00", "03/01 12:00"], 43200),
        (["02/28 24:00", "02/29 24:00", "03/01 24:00"], 86400),
        (["May  9 23:59:59", "May 10 00:00:00", "May 10 00:00:01"], 1),
        (["2029/05/06/23:59:59.98", "2029/05/07/00:00:00.00", "2029/05/07/00:00:00.02"], 0.02),
        (["2029-05-06_10:00:00", "2029-05-06_10:00:05", "2029-05-06_10:00:10"], 5),
    ],
)
def test_stamps_without_a_year_or_a_space(read, stamps, dt):
    data = read("t,y\n" + "".join(f"{stamp},1\n" for stamp in stamps), y="y", time="t")
    assert (len(data), data.dt) == (3, dt)


def test_day_and_month_are_not_guessed_without_a_year():
    frame = pd.DataFrame({"t": ["05/06 12:00", "05/07 12:00", "05/08 12:00"], "y": 1.0})
    with pytest.raises(lpv.DataError, match=r"ambiguous.*'%m/%d' or '%d/%m'"):
        lpv.read(frame, y="y", time="t")
    assert lpv.read(frame, y="y", time="t", date_format="%m/%d").dt == 86400


def unfinalized(path):
    """As a logger leaves it when the power goes: no count of records, and data with no length."""
    with asammdf.MDF(version="4.11") as file:
        file.append([asammdf.Signal(U, TIME, name="u"), asammdf.Signal(Y, TIME, name="y")])
        content = bytearray(file.save(path).read_bytes())
    records = np.c_[TIME, U, Y].tobytes()
    content += bytes(-len(content) % 8)
    struct.pack_into("<Q", content, content.index(b"##DG") + 40, len(content))
    struct.pack_into("<Q", content, content.index(b"##CG") + 80, 0)
    content += struct.pack("<4s4xQQ", b"##DT", 24, 0) + records
    content[:8] = b"UnFinMF "
    content[60] = 0b101
    return content


def test_an_unfinalized_mdf_file_is_read_and_left_as_it_is(tmp_path, capfd):
    content = unfinalized(path := tmp_path / "log.mf4")
    path.write_bytes(content)
    data = lpv.read(path, u="u", y="y")
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y])
    assert data.dt == 0.25
    assert path.read_bytes() == content
    assert capfd.readouterr() == ("", "")


def test_an_unfinalized_mdf_file_with_chained_lists_is_refused(tmp_path):
    content = unfinalized(path := tmp_path / "log.mf4")
    path.write_bytes(content + struct.pack("<4s4xQQQ", b"##DL", 56, 2, 64) + bytes(24))
    with pytest.raises(lpv.DataError, match=r"chained lists.*Finalize a copy"):
        lpv.read(path, y="y")


def save_result(path, form, padding=" ", last=3):
    """A simulation with an event at its sixth sample, a parameter and a negated alias."""
    names = ["Time", "rig.u", "rig.y", "rig.minus_y", "rig.gain", "der(rig.y)"]
    letters = np.array([list(name.ljust(12)) for name in names])
    before_event = [TIME[5], 99, 99]
    matrices = {
        "dataInfo": np.int32([[0, 1], [2, 2], [2, 3], [2, -3], [1, 2], [2, last]]),
        "data_1": np.array([[0, 7.5], [TIME[-1], 7.5]]),
        "data_2": np.insert(np.c_[TIME, U, Y], 5, before_event, axis=0),
        "name": letters,
    }
    if form == "binTrans":
        matrices = {name: matrix.T.copy() for name, matrix in matrices.items()}
    matrices["name"] = ["".join(row) for row in matrices["name"]]
    scipy.io.savemat(path, {"Aclass": ["Atrajectory", "1.1", "", form], **matrices}, format="4")
    content = path.read_bytes()
    start = content.index(b"name\0")  # the last variable
    path.write_bytes(content[:start] + content[start:].replace(b" ", padding.encode()))
    return path


@pytest.mark.parametrize("padding", [" ", "\0"])
@pytest.mark.parametrize("form", ["binTrans", "binNormal"])
@pytest.mark.parametrize("time", ["Time", None])
def test_a_modelica_result(tmp_path, form, padding, time):
    path = save_result(tmp_path / "result.mat", form, padding)
    data = lpv.read(path, u="rig.u", p="gain", y=["rig.y", "rig.minus_y"], time=time)
    np.testing.assert_array_equal(np.c_[data.u, data.p, data.y], np.c_[U, [7.5] * 40, Y, -Y])
    assert data.dt == 0.25


def test_a_modelica_result_of_the_first_version(tmp_path):
    variables = {"Aclass": ["Atrajectory", "1.0"], "names": ["Time", "y"], "data": np.c_[TIME, Y]}
    scipy.io.savemat(path := tmp_path / "result.mat", variables, format="4")
    data = lpv.read(path, y="y")
    assert (data.y[:, 0].tolist(), data.dt) == (Y.tolist(), 0.25)
    assert lpv.read(path, y="data[1]").y[:, 0].tolist() == Y.tolist()


def test_a_modelica_result_that_lacks_values_is_called_damaged(tmp_path):
    with pytest.raises(lpv.DataError, match=f"damaged.*{re.escape('der(rig.y)')}"):
        lpv.read(save_result(tmp_path / "result.mat", "binTrans", last=9), y="rig.y")
