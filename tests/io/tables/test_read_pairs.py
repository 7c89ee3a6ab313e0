"""Tables with a column of time for each channel, and the channels' settings above."""

import numpy as np
import openpyxl
import pytest

import lpvjax as lpv

U, Y = np.random.default_rng(2).normal(size=(2, 30)).round(3)


def rows(*channels):
    """Each channel is its name, its step and its values."""
    table = [["Name", "Bench"], ["File", "bench.csv"], []]
    for key, value in [("Name", "{0}"), ("Note", ""), ("Step [ms]", "{1}"), ("Unit", "V")]:
        table.append([cell for one in channels for cell in (key, value.format(*one))])
    table += [["Gain", 1] * len(channels), ["Bias", 0] * len(channels), []]
    for k in range(max(len(values) for *_, values in channels)):
        pairs = [
            (k * step, values[k]) if k < len(values) else ("", "") for _, step, values in channels
        ]
        table.append([cell for pair in pairs for cell in pair])
    return table


@pytest.fixture
def save(tmp_path):
    def save(table, delimiter="\t", decimal="."):
        lines = (delimiter.join(map(str, row)).replace(".", decimal) + "\n" for row in table)
        (tmp_path / "log.csv").write_text("".join(lines))
        return tmp_path / "log.csv"

    return save


@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
@pytest.mark.parametrize("options", [{}, {"dt": "Step"}, {"dt": 0.005}, {"header": 4}, {"time": 0}])
def test_settings_are_not_samples(save, marks, options):
    data = lpv.read(save(rows(("u", 5, U), ("y", 5, Y)), *marks), u="u", y="y", **options)
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y])
    assert data.labels["dt"] == 0.005


@pytest.mark.parametrize("key", ["y", 1])
def test_one_channel(save, key):
    data = lpv.read(save(rows(("y", 5, Y))), y=key)
    assert (data.y[:, 0].tolist(), data.y_names, data.labels["dt"]) == (Y.tolist(), ("y",), 0.005)


def test_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in rows(("u", 5, U), ("y", 10, Y[:15])):
        book.active.append(row)
    book.save(path := tmp_path / "log.xlsx")
    data = lpv.read(path, y="y")
    assert (data.y[:, 0].tolist(), data.labels["dt"]) == (Y[:15].tolist(), 0.01)


def test_each_channel_has_its_own_rate(save):
    path = save(rows(("u", 10, np.arange(16) + 0.5), ("y", 5, Y)))
    slow = lpv.read(path, y="u", dt="Step")
    assert (len(slow), slow.labels["dt"]) == (16, 0.01)
    with pytest.warns(lpv.LPVWarning, match="one grid of step 5"):
        data = lpv.read(path, u="u", y="y")
    np.testing.assert_allclose(np.c_[data.u, data.y], np.c_[np.arange(30) / 2 + 0.5, Y])
    with pytest.raises(lpv.DataError, match="unequal lengths"):
        lpv.read(path, u="u", y="y", dt=0.005)


def test_a_time_without_a_unit_is_pointed_out(save):
    path = save([["Name", "u", "Name", "y"], *rows(("u", 5, U), ("y", 5, Y))[-30:]])
    with pytest.warns(lpv.LPVWarning, match="'time of y' states no unit.*time_unit"):
        assert lpv.read(path, y="y").dt == 5
    assert lpv.read(path, y="y", time_unit="ms").labels["dt"] == 0.005


def test_settings_above_a_plain_header_make_no_pair(save):
    head = [["Name", "Bench"], ["Gain", 2], ["Bias", 3], ["t", "y"], []]
    data = lpv.read(save([*head, [0, 1.5], [2, 2.5], [4, 3.5]]), y="y", time="t")
    assert (data.y[:, 0].tolist(), data.dt) == ([1.5, 2.5, 3.5], 2)


def test_a_stray_row_and_a_blank_setting_change_nothing(save):
    table = rows(("u", 5, U), ("y", 5, Y))
    table[5][1] = ""  # the step of u
    table.insert(5, ["the rest of a note"])
    data = lpv.read(save(table), u="u", y="y")
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y])
    assert data.labels["dt"] == 0.005


def test_settings_in_another_arrangement_are_pointed_out(save):
    table = [["y", "t"], [1, "Gain"], [0, "Bias"], *zip(Y, range(30), strict=True)]
    with pytest.warns(lpv.LPVWarning, match="rows 2 to 3 have words.*start them with #"):
        assert len(lpv.read(save(table), y="y")) == 32
    table[1:3] = [["# 1", "Gain"], ["# 0", "Bias"]]
    assert lpv.read(save(table), y="y").y[:, 0].tolist() == Y.tolist()
