"""The layouts of instruments' exports, and long files that are parsed a block at a time."""

import datetime
import functools
import warnings

import numpy as np
import openpyxl
import pytest
import tqdm
from hypothesis import given, settings
from hypothesis import strategies as st

import lpvjax as lpv
from lpvjax.core import progress
from lpvjax.io.tables import bulk, clocks, samples
from lpvjax.io.tables.layout import HEAD

U, Y = np.random.default_rng(0).normal(size=(2, 40)).round(4)


def lines(form, count=40):
    """`form` with the sample's number k, its time t at 2 Hz, its minute and second, u and y."""
    return "".join(
        form.format(k=k, t=k / 2, m=(50 + k) // 60, s=(50 + k) % 60, u=U[k], y=Y[k]) + "\n"
        for k in range(count)
    )


def nested():
    rows = lines(",,{k},00:{m:02}:{s:02},{u},{y}").splitlines(keepends=True)
    for start in (30, 20, 10, 0):
        rows.insert(start, f"{start},0.5,0.4,99,1,2\n" * (start % 20 == 0) + ",1,Rest,7,0.1,0.2\n")
    return "Cycle,a,b,c,d,e\n,Step,Mode,f,g,h\n,,No,t,u,y\n" + "".join(rows)


SETTINGS = "".join(f"option{k}   {k}   {2 * k}   \n" for k in range(60))
LAYOUTS = {
    "channel numbers under the units": (
        '"Car","7"\n\n"t","u","y",\n"s","deg","g",\n"","1","2",\n\n' + lines("{t},{u},{y}"),
        {"time": "t"},
        0.5,
    ),
    "nested levels": (nested(), {"time": "t"}, 1),
    "a tab before each date": (
        "No,t,u,y\n" + lines("{k},\t11/23/2025 08:{m:02}:{s:02}.125,{u},{y}"),
        {"time": "t"},
        1,
    ),
    "an empty column of time": (
        "Log\t\nChannels\t2\t\nStart\t0.0\t0.0\nStep\t0.02\t0.02\n***\t\t\nt\tu\ty\tNote\n"
        + lines("\t{u}\t{y}"),
        {"dt": "Step"},
        0.02,
    ),
    "more settings than samples": (
        SETTINGS + "\nmode\tt/s\tu\ty\t\n" + lines("1\t{t}\t{u}\t{y}", 6),
        {"time": "t/s"},
        0.5,
    ),
    "days and unpadded seconds": (
        "No\tt\tu\ty\n" + lines("{k}\t  2d 00:{m:02}:{s}\t{u}\t{y}"),
        {"time": "t"},
        1,
    ),
    "the step under its name": (
        "X,u,y,First,Step,\nIndex,V,V,-0.5,2.0e-06\n" + lines("{k},{u},{y},"),
        {"dt": "Step"},
        2e-6,
    ),
    "the step after its name": ("# Step: 0.25 s\nu,y\n" + lines("{u},{y}"), {"dt": "Step"}, 0.25),
    "dates among spaces": (
        "t u y\n" + lines("2025-11-23 08:{m:02}:{s:02}  {u} {y}"),
        {"time": "t"},
        1,
    ),
    "a long preamble": (SETTINGS * 10 + "u;y\n" + lines("{u};{y}"), {"dt": 3}, 3),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.txt"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_instruments_layout(path, layout):
    text, options, dt = LAYOUTS[layout]
    path.write_text(text)
    data = lpv.read(path, u="u", y="y", **options)
    count = 6 if "more settings" in layout else 40
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y][:count])
    assert data.dt == dt


def test_a_first_sample_that_happens_to_count_is_kept(path):
    path.write_text("a,b,c\n1,2,3\n2,5,1\n3,0,4\n4,1,1\n")
    assert lpv.read(path, y="c").y.ravel().tolist() == [3, 1, 4, 1]


REMARKS = ["", "  ", "# a remark", '# a 5" fan', "{0}{0}{0}", "\xa0"]
NOTES = ["ok", "", '"a{0} b"', '"two\nlines"', '"5"" fan"', "é"]


@settings(max_examples=25)
@given(
    st.sampled_from([",.", ";,", "\t.", "|."]),
    st.booleans(),
    st.dictionaries(st.integers(0, 39), st.sampled_from(REMARKS), max_size=5),
    st.dictionaries(st.integers(0, 39), st.sampled_from(NOTES), max_size=5),
    st.integers(150, 600),
    st.integers(1, 39),
)
def test_neither_values_nor_row_numbers_depend_on_the_blocks(
    tmp_path_factory, marks, quoted, remarks, notes, block, faulty
):
    path, (mark, decimal) = tmp_path_factory.mktemp("blocks") / "log.csv", marks

    def write(y):
        rows = [mark.join(["t", "u", "y", "note"])]
        for k in range(40):
            cells = [str(cell).replace(".", decimal) for cell in (k / 2, U[k], y[k])]
            cells = [f'"{cell}"' if quoted else cell for cell in cells]
            rows.append(mark.join([*cells, notes.get(k, "ok").format(mark)]))
            rows += [remarks[k].format(mark)] if k in remarks else []
        path.write_text(text := "\n".join(rows), encoding="utf-8")
        return text

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "BLOCK", block)
        write(Y)
        data = lpv.read(path, u="u", y="y", time="t")
        assert (np.c_[data.u, data.y].tolist(), data.dt) == (np.c_[U, Y].tolist(), 0.5)
        text = write([*Y[:faulty], "oops", *Y[faulty + 1 :]])
        row = text[: text.index("oops")].count("\n") + 1
        with pytest.raises(lpv.DataError, match=f"row {row}, column 'y': 'oops'"):
            lpv.read(path, y="y")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,3,4", "row 2002 has 4 cells"),
        ("1,2", "end early, first row 2002"),
        ("Total,2,3", "row 2002.*footer"),
        ('1,2,"3\n4,5,6\n7,8,9', "row 2002: a quote"),
    ],
)
def test_an_odd_row_is_noticed_beyond_the_rows_that_show_the_layout(
    path, monkeypatch, row, message
):
    monkeypatch.setattr(bulk, "BLOCK", 1000)
    path.write_text("a,b,c\n" + "1,2,3\n" * 2000 + row)
    raising = warnings.catch_warnings(action="error")
    with raising, pytest.raises((lpv.DataError, lpv.LPVWarning), match=message):
        lpv.read(path, y="c")


@pytest.mark.parametrize(
    "row",
    ["1.5,2,3\n", '"1.5","2","3"\n', "1,5;2;3\n", "1.5  2 3\n", "10:00:00 2 3\n", '"a b" 2 3\n'],
)
def test_plain_and_blank_rows_are_not_judged_one_by_one(path, monkeypatch, row):
    judged = []
    monkeypatch.setattr(samples, "_is_footer", lambda row, _: judged.append(row))
    split = bulk.next_row

    def next_row(source, number, *others):
        if number > HEAD + 1:  # the first rows give the layout
            judged.append(number)
        return split(source, number, *others)

    monkeypatch.setattr(bulk, "next_row", next_row)
    path.write_text(row * 20_000 + "\n" * 20_000 + row)
    assert lpv.read(path, y=2).y.sum() == 3 * 20_001
    assert len(judged) < 10


def test_a_long_read_shows_its_progress(path, monkeypatch):
    seen = []

    class Bar(tqdm.tqdm):
        def display(self, *_, **__):
            seen.append(self.n)

    # These stand in for a terminal, and for the second after which the bar appears.
    shown = {"disable": False, "delay": 0, "mininterval": 0}
    monkeypatch.setattr(progress, "tqdm", lambda **options: Bar(**options | shown))
    monkeypatch.setattr(bulk, "BLOCK", 10_000)
    path.write_text("u,y\n" + "1.5,2.5\n" * 20_000)
    lpv.read(path, y="y")
    assert len(set(seen)) > 10 and max(seen) == 100


def test_a_line_without_an_end_is_refused(path):
    path.write_text("1," * 2_000_000)
    with pytest.raises(lpv.DataError, match="a line of over"):
        lpv.read(path, y=0)


@settings(max_examples=25)
@given(
    st.datetimes(datetime.datetime(1980, 1, 1), datetime.datetime(2060, 1, 1)),
    st.sampled_from([0.25, 7.0, 3600.0]),
    st.sampled_from(
        [
            "{0:%Y-%m-%dT%H:%M:%S.%f}Z",
            "{0:%d.%m.%Y %H:%M:%S,%f}",
            "{0.month}/{0.day}/{0.year} {0:%I:%M:%S.%f %p}",
            "{0:%d-%b-%Y} {0.hour}:{0:%M:%S.%f}",
            "{0:%H:%M:%S.%f}",
        ]
    ),
)
def test_stamps_give_their_step_wherever_they_start(tmp_path_factory, start, dt, form):
    path = tmp_path_factory.mktemp("stamps") / "log.csv"
    moments = (start + datetime.timedelta(seconds=dt * k) for k in range(60))
    path.write_text("t;y\n" + "".join(f"{form.format(moment)};1\n" for moment in moments))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clocks, "_BATCH", 16)
        assert lpv.read(path, y="y", time="t").dt == dt


def test_a_format_that_an_error_suggests_works(path):
    path.write_text("t;y\n" + "".join(f"0{day}.03.2025 12:00;1\n" for day in range(1, 5)))
    read = functools.partial(lpv.read, path, y="y", time="t")
    with pytest.raises(lpv.DataError, match=r"ambiguous.*'%d\.%m\.%Y' or '%m\.%d\.%Y'"):
        read()
    assert read(date_format="%d.%m.%Y").dt == read(date_format="%d.%m.%Y %H:%M").dt == 86400


def sheet(path, rows, style="General"):
    book = openpyxl.Workbook()
    for row in [["t", "y"], *rows]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = style
    book.save(path := path.with_suffix(".xlsx"))
    return path


@pytest.mark.parametrize(
    ("start", "dt", "style"),
    [(45800.5, 0.0025, "yyyy-mm-dd hh:mm:ss.000"), (0, 1800, "h:mm:ss"), (0, 1800, "[h]:mm:ss")],
)
def test_a_workbooks_times_are_not_rounded_or_wrapped(path, start, dt, style):
    rows = [[start + k * dt / 86400, k] for k in range(200)]
    assert lpv.read(sheet(path, rows, style), y="y", time="t").dt == dt


def test_a_formula_without_a_value_is_named(path):
    with pytest.raises(lpv.DataError, match=r"row 3.*'=A3\*2' is a formula with no saved value"):
        lpv.read(sheet(path, [[0, 1], [1, "=A3*2"], [2, 5]]), y="y")
