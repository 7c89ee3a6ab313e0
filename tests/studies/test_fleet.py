"""`identify_batch` without a chain: what `identify` gives, for each of many records."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpvjax as lpv

TRUE = lpv.studies.benchmark_system()


def record(seed, samples=600):
    return lpv.studies.experiment(TRUE, seed, samples=samples, snr_db=20)


def test_each_entry_gets_the_result_of_identify_with_its_band():
    entries = [record(0), record(1, 900).with_signals(y_names=["a", "b"]), [record(2), record(3)]]
    fresh = record(4, 100)
    fresh = fresh.with_signals(p=0.9 * fresh.p)
    for entry, result in zip(entries, lpv.identify_batch(entries, nx=2, ridge=0.5), strict=True):
        alone = lpv.identify(entry, nx=2, ridge=0.5)
        assert str(result) == str(alone)
        assert_allclose(result.model.A, alone.model.A)
        named = fresh.with_signals(y_names=alone.model.y_names)
        assert_allclose(result.forecast(named), alone.forecast(named))


def test_a_bad_record_fails_alone_and_a_doubtful_one_is_named():
    flat = record(1).with_signals(y=np.ones((600, 2)))
    with pytest.warns(lpv.LPVWarning) as caught:
        good, bad, short, wrong = lpv.identify_batch([record(0), flat, record(0, 60), "log"], nx=2)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "record at 1 gave no model. The output y1 is constant" in messages
    assert "record at 3 gave no model" in messages and "doubt the models at [2]" in messages
    assert bad.model is None and wrong.model is None and isinstance(bad.error, lpv.DataError)
    assert not good.warnings and "only 120 values" in short.warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpv.identify_batch([]), "list of"),
        (lambda: lpv.identify_batch([record(0)] * 2, focus="sim"), "focus must be"),
        (lambda: lpv.identify_batch([record(0)], batch_size=0), "batch_size must be"),
        (lambda: lpv.identify_batch([record(0)], 2), "give the order as nx="),
        (lambda: lpv.identify_batch([record(0)], lpv.Chain(nx=2), nx=2), "Leave nx out"),
    ],
)
def test_bad_options_are_raised_and_not_blamed_on_the_records(call, message):
    with pytest.raises(lpv.DataError, match=message):
        call()
