"""Reading leaves the warnings of the rest of the program alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pandas as pd
import pytest
import scipy.io

import lpvjax as lpv
from lpvjax.io.tables import matlab

Y = [1.5, 2.5, 4.0]


def save_mat(folder):
    scipy.io.savemat(folder / "log.mat", {"y": Y})
    return folder / "log.mat"


def save_workbook(folder):
    pd.DataFrame({"y": Y}).to_excel(folder / "log.xlsx", index=False)
    return folder / "log.xlsx"


@pytest.mark.parametrize(
    ("save", "owner", "parser"),
    [(save_mat, matlab, "_variables"), (save_workbook, openpyxl, "load_workbook")],
)
def test_reads_that_overlap_silence_only_their_parsers(tmp_path, monkeypatch, save, owner, parser):
    path = save(tmp_path)
    lpv.read(path, y="y")  # A library may add filters when it is first imported.
    before = list(warnings.filters)
    parse = getattr(owner, parser)
    entered = threading.Semaphore(0)
    gates = [threading.Event(), threading.Event()]
    turns = iter(gates)

    def waiting(*arguments, **options):
        gate = next(turns)
        entered.release()
        assert gate.wait(30)
        warnings.warn("a detail", UserWarning, stacklevel=1)  # The suite makes this an error.
        return parse(*arguments, **options)

    monkeypatch.setattr(owner, parser, waiting)
    with ThreadPoolExecutor(2) as pool:
        reads = []
        for _ in gates:
            reads.append(pool.submit(lpv.read, path, y="y"))
            assert entered.acquire(timeout=30)
        with pytest.raises(UserWarning, match="meanwhile"):
            warnings.warn("meanwhile", UserWarning, stacklevel=1)
        # The first to enter is the first to leave, which is what undoes `catch_warnings`.
        for gate, read in zip(gates, reads, strict=True):
            gate.set()
            assert read.result().y[:, 0].tolist() == Y
    assert warnings.filters == before
