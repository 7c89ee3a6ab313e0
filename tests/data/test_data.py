import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lpvjax as lpv
from lpvjax.data.record import as_records, split_at_gaps

COLUMN = np.arange(100.0)


def test_lists_integers_and_vectors_become_float_columns():
    data = lpv.Data(u=[1, 2, 3], y=np.array([[4], [5], [6]]))
    assert (data.u.shape, data.p.shape, data.y.shape) == ((3, 1), (3, 0), (3, 1))
    assert data.u.dtype == data.y.dtype == np.float64
    assert (data.u_names, data.y_names) == (("u1",), ("y1",))


def test_the_callers_arrays_are_copied_and_left_writable():
    y = COLUMN.copy()
    data = lpv.Data(y=y)
    y[0] = 7
    assert data.y[0, 0] == 0


def test_masked_samples_are_missing():
    assert np.isnan(lpv.Data(y=np.ma.masked_equal([1, -999, 3], -999)).y[1, 0])


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"u": COLUMN[:99]}, "u has 99, y has 100"),
        ({"u": np.ones((2, 100))}, "u has shape .* wrong axis"),
        ({"y": np.ones((2, 100))}, "y has shape .* wrong axis"),
        ({"p": np.r_[COLUMN[:99], np.inf]}, "p is infinite at sample 99"),
        ({"u": COLUMN * 1j}, "u is complex"),
        ({"u": ["a"] * 100}, "u holds text"),
        ({"u": [[1, 2], [3]]}, "u is ragged"),
        ({"y": np.ones((100, 2, 2))}, "y has shape"),
        ({"y": []}, "y is empty"),
        ({"dt": 0}, "dt must be"),
        ({"y_names": ["a", "b"]}, "y_names has 2 names"),
    ],
)
def test_bad_input_names_the_signal_and_the_cause(signals, message):
    with pytest.raises(lpv.DataError, match=message):
        lpv.Data(**{"y": COLUMN} | signals)


def test_gaps_split_a_record():
    u = np.where(np.isin(COLUMN, [0, 40, 41]), np.nan, COLUMN)
    first, second = split_at_gaps(lpv.Data(u=u, y=COLUMN, dt=0.1))
    assert_array_equal(first.y[:, 0], COLUMN[1:40])
    assert_array_equal(second.y[:, 0], COLUMN[42:])
    assert second.dt == 0.1


def test_records_must_be_of_one_plant():
    with pytest.raises(lpv.DataError, match="Record 2 has u"):
        as_records([lpv.Data(y=COLUMN), lpv.Data(u=COLUMN, y=COLUMN)])
    with pytest.raises(lpv.DataError, match="sample times"):
        as_records([lpv.Data(y=COLUMN, dt=1), lpv.Data(y=COLUMN, dt=2)])
