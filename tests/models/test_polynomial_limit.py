"""A fitted polynomial is level far outside its data. `kinds.py` has one for the exports."""

import math

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import lpvjax as lpv

P = np.array([[0.0], [10.0]])


def test_a_fit_sets_a_limit_unless_it_is_told_otherwise():
    placed = lpv.Polynomial(2).placed(P)
    assert_allclose(
        placed(np.array([[11.0], [99], [-99]])), [[1.2, 1.44], [1.3, 1.69], [-1.3, 1.69]]
    )
    assert placed.placed(5 * P) == placed and lpv.Polynomial(2, limit=2).placed(P).limit == 2
    for basis in (
        lpv.Polynomial(1),
        lpv.Polynomial(2, limit=math.inf),
        lpv.Polynomial(2, scale=[5]),
    ):
        assert basis.placed(P)(np.array([[105.0]]))[0, 0] == 20
    with pytest.raises(lpv.DataError, match="limit must be one number, above 0"):
        lpv.Polynomial(2, limit=0)


def test_it_is_saved_exported_and_certified_with_its_limit(tmp_path):
    A = [[[0.1]], [[0.1]], [[0.4]]]
    model = lpv.LPVSS(A=A, B=[[1]], C=[[1]], basis=lpv.Polynomial(2).placed(P))
    lpv.save(model, tmp_path / "model.json")
    assert lpv.load(tmp_path / "model.json").basis == model.basis
    lpv.export.to_mat(model, tmp_path / "model.mat")
    assert scipy.io.loadmat(tmp_path / "model.mat")["clip"].tolist() == [[-1.3, 1.3]]
    found = lpv.stability(model, low=-100, high=100)
    assert found.status == "certified"
    assert_allclose(found.radius, 0.1 + 0.13 + 0.4 * 1.69)
