"""Text tables, as people save them."""

import bz2
import gzip
import lzma
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import lpvjax as lpv
from lpvjax.io.tables.reader import read_signals
from lpvjax.io.tables.table import Typed

HEADER = "time,current,temp °C,voltage\n"
BODY = "0,1.5,20.25,-0.003\n0.5,-2,21,4.125\n1,1234.5,22.5,4\n1.5,0.25,23,1e-3\n"
CLEAN = HEADER + BODY
VALUES = [[1.5, 20.25, -0.003], [-2, 21, 4.125], [1234.5, 22.5, 4], [0.25, 23, 0.001]]
NAMES = {"u": "current", "p": "temp °C", "y": "voltage", "time": "time"}
NUMBERS = {"u": 1, "p": 2, "y": 3, "time": 0}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lpv.read(path, **(options or NAMES))

    return read


def assert_clean(data):
    np.testing.assert_array_equal(np.c_[data.u, data.p, data.y], VALUES)
    assert data.dt == 0.5


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-le")},
    **{name: CLEAN.encode(name) for name in ("utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": 'time current "temp °C" voltage\n' + BODY.replace(",", "   "),
    "spaces and units": '# time (s) current [A] "temp °C" voltage\n' + BODY.replace(",", " "),
    "full-width brackets": CLEAN.replace("current", "current（A）"),
    "padded quotes": "".join(f'"{row}"\n'.replace(",", '", "') for row in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "european thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Bench 3, run 7\nRate,2\n\n" + CLEAN,
    "padded title": "Bench 3,,,\n,,,\n" + CLEAN,
    "units": HEADER + "s,A,°C,V\n" + BODY,
    "hash header": "# logged today\n# " + CLEAN,
    "comments": HEADER + "# warm\n" + BODY.replace("\n1,", '\n# a 5" fan, on\n1,'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below": HEADER + BODY.replace("\n", ",\n"),
    "upper case": CLEAN.upper(),
    "text column": HEADER[:-1] + ",note\n" + BODY.replace("\n", ',"ok; so\nfar, good"\n'),
    "stray byte": (HEADER[:-1] + ",note\n").encode("cp1252")
    + BODY.encode().replace(b"\n", b",\xe9\n"),
    "nul in a note": HEADER[:-1] + ",note\n" + BODY.replace("\n", ",a\0b\n", 1),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "fortran": CLEAN.replace("1e-3", "0.1D-02"),
    "padded with nul": CLEAN + "\0" * 9,
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("columns", [NAMES, NUMBERS], ids=["names", "numbers"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_gives_the_clean_numbers(read, form, columns):
    assert_clean(read(FORMS[form], **columns))


@pytest.mark.parametrize("above", ["", "Bench 3\n", "# a remark\n"])
def test_no_header(read, above):
    data = read(above + BODY, **NUMBERS)
    assert_clean(data)
    assert data.y_names == ("column3",)
    with pytest.raises(lpv.DataError, match="no header"):
        read(above + BODY)


def test_names_are_the_files_own(read):
    data = read(HEADER + "s,A,°C,V\n" + BODY, u=["CURRENT", 2], y=3)
    assert (data.u_names, data.p_names, data.y_names) == (("current", "temp °C"), (), ("voltage",))


@pytest.mark.parametrize(
    ("name", "page"), [("Напряжение", "cp1251"), ("電圧", "cp932"), ("°C", "cp850")]
)
def test_another_code_page_needs_its_name(read, name, page):
    content = f"t,{name}\n0,1\n1,2\n".encode(page)
    with pytest.raises(lpv.DataError, match="set encoding"):
        read(content, y=name)
    assert read(content, y=name, encoding=page).y_names == (name,)


@pytest.mark.parametrize("text", ["0,1\n0.5,2.5\n1.5,3.5\n", "t,1\n0.5,2.5\n1.5,3.5\n"])
def test_names_that_are_numbers_need_the_header_row(read, text):
    with pytest.raises(lpv.DataError, match=r"row 1.*names or a sample"):
        read(text, y=1)
    assert read(text, y=1, header=1).y.ravel().tolist() == [2.5, 3.5]
    assert len(read(text, y=1, header=0)) == 3


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "#N/A", "null"])
def test_missing_cells(read, cell):
    data = read(f"u,y\n{cell},1\n2,{cell}\n3,4\n", u="u", y="y")
    np.testing.assert_array_equal(np.c_[data.u, data.y], [[np.nan, 1], [2, np.nan], [3, 4]])


@pytest.mark.parametrize("row", [2, 3, 5])
@pytest.mark.parametrize("cell", ["oops", "1_0", "inf", "1.2.3", "#DIV/0!", "__import__('os')"])
def test_a_bad_cell_is_named_by_row_and_column(read, row, cell):
    lines = CLEAN.splitlines()
    lines[row - 1] = lines[row - 1].rpartition(",")[0] + "," + cell
    with pytest.raises(lpv.DataError, match=f"row {row}, column 'voltage'"):
        read("\n".join(lines))


def test_a_comma_before_three_digits_is_not_guessed(read):
    text = "u;y\n1;1,234\n2;2,500\n"
    with pytest.raises(lpv.DataError, match=r"row 2.*'1,234' is ambiguous.*decimal"):
        read(text, y="y")
    assert read(text, y="y", decimal=",").y[0, 0] == 1.234
    assert read(text, y="y", decimal=".").y[0, 0] == 1234
    assert read(text.replace("2;", "2,5;"), y="y").y[0, 0] == 1.234
    with pytest.raises(lpv.DataError, match=r"'1\.234' is ambiguous"):
        read("u;y\n0,5;1.234\n2,5;2.500\n", y="y")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"y": "volts"}, "no column 'volts'.*0: 'time', 1: 'current'.*3: 'voltage'"),
        (CLEAN, {"y": 4}, "no column 4"),
        (CLEAN, {"y": 1.0}, "names or numbers"),
        (CLEAN, {"y": []}, "needs an output"),
        (CLEAN, {"y": 1, "encoding": "ascii"}, "cannot be read as ascii"),
        (CLEAN, {"y": 1, "max_bytes": 20}, "size limit"),
        (gzip.compress(b"1,2\n" * 9999, mtime=0), {"y": 1, "max_bytes": 9999}, "size limit"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {"y": 1}, "damaged"),
        ("a,a\n1,2\n", {"y": "a"}, "ambiguous"),
        ("a,b\n1,2\n1,5,2,5\n3,4\n", {"y": "b"}, "row 3 has 4 cells"),
        ("a b c\n1 2 3\n1 3\n1 2 3\n4 5 6\n", {"y": "b"}, "row 3 has 2 cells"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', {"y": "b"}, "row 2: a quote"),
        ("a,b\n1,\n2,\n", {"y": "b"}, "'b' holds no numbers"),
        ("a,b\n1 V,2 V\n3 V,4 V\n", {"y": "b"}, "row 2, column 'b'"),
        ("y\n1\n2\noops\n", {"y": "y"}, "row 4, column 'y'"),
        ("a,b\n1,2\n3,4\n5,6\nERR,ERR\n", {"y": "b"}, "row 5, column 'b'"),
        (CLEAN, {"y": 1, "delimiter": 3}, "one character"),
        (HEADER, {"y": "voltage"}, "no samples"),
        ("", {"y": 0}, "is empty"),
        ("\n\n", {"y": 0}, "no table"),
        (bytes(range(256)), {"y": 0}, "not a text table"),
        (b"\xd0\xcf\x11\xe0....", {"y": 0}, "Save it as .xlsx"),
    ],
)
def test_the_message_names_the_cause(read, content, options, message):
    with pytest.raises(lpv.DataError, match=message):
        read(content, **options)


def test_a_path_that_is_no_file(tmp_path):
    for source, message in [(tmp_path / "no.csv", "not exist"), (tmp_path, "folder"), (3, "path")]:
        with pytest.raises(lpv.DataError, match=message):
            lpv.read(source, y=0)


@pytest.mark.parametrize("footer", ["End of log\n", "Total,1234.25,86.75,8.123\n"])
def test_a_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(lpv.LPVWarning, match="row 6.*footer"):
        assert_clean(read(CLEAN + footer))


def test_a_cut_off_row_gives_a_warning(read):
    with pytest.warns(lpv.LPVWarning, match="end early, first row 6"):
        assert np.isnan(read(CLEAN + "2,0.7").y[-1, 0])


@given(
    arrays(float, (30, 3), elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.sampled_from([",.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_every_float_is_read_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("floats") / "log.txt"
    rows = (marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in values.tolist())
    path.write_text("\n".join([marks[0].join("abc"), *rows]))
    assert lpv.read(path, y=["a", "b", "c"]).y.tobytes() == values.tobytes()


def test_signals_without_an_output(tmp_path):
    (tmp_path / "log.csv").write_text(CLEAN, encoding="utf-8")
    signals = read_signals(tmp_path / "log.csv", u=[Typed("1")], p=[], time=0)
    assert signals.values["u"].ravel().tolist() == [1.5, -2, 1234.5, 0.25]
    assert signals.values["p"].shape == (4, 0)
    assert (signals.names["u"], signals.time.tolist()) == (("current",), [0, 0.5, 1, 1.5])


def test_importing_lpvjax_leaves_the_readers_unloaded():
    heavy = {"pandas", "scipy.io", "h5py", "openpyxl", "matio", "nptdms", "control"}
    code = f"import sys, lpvjax; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
