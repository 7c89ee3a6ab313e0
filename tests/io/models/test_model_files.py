import dataclasses
import json
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import places
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import lpvjax as lpv
from lpvjax.core.files import check_output
from lpvjax.io.models.model_files import KINDS

SAMPLE = places.SAMPLES / "model_v1.json"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def assert_identical(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())


def one_signal(model, basis):
    return model.replace(basis=basis, p_names=["θ"], p_range=[[-1 / 3], [0.7]])


MODELS = {
    "affine": lambda m: m,
    "labelled": lambda m: m.replace(
        dt=1 / 3, u_names=['a "b"\n', "°C"], state_covariance=np.eye(2)
    ),
    "polynomial": lambda m: one_signal(m, lpv.Polynomial(2, centre=[0.1], scale=[1 / 7])),
    "bare polynomial": lambda m: one_signal(m, lpv.Polynomial(2)),
    "piecewise": lambda m: one_signal(m, lpv.PiecewiseLinear([-1, 1 / 3, 1])),
    "delayed": lambda m: m.replace(input_delay=[3, 0], p_lags=[0, 2], p_names=["θ"]),
    "filtered": lambda m: m.replace(error_filter=m.A / 3),
    "no p": lambda m: m.frozen([0.1, 0.2]),
    "no u": lambda m: lpv.LPVSS(A=m.A, C=m.C, K=m.K),
    "max": lambda m: m.to_max(nb=2, nc=1),
    "fir": lambda m: m.to_max(nb=1),
}


@pytest.mark.parametrize("name", MODELS)
def test_round_trip_is_bit_for_bit(rng, path, name):
    model = MODELS[name](oracles.system(rng, offsets=True))
    lpv.save(model, path)
    assert_identical(lpv.load(path), model)


@given(arrays(float, (2, 3, 3), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_every_float_survives(tmp_path_factory, A):
    path = tmp_path_factory.mktemp("floats") / "model.json"
    model = lpv.LPVSS(A=A, C=[[-0.0, 5e-324, 1.7e308]])
    lpv.save(model, path)
    assert_identical(lpv.load(path), model)


@pytest.mark.parametrize("kind", KINDS)
def test_the_format_covers_every_field(kind):
    cls, names = KINDS[kind]
    assert {field.name.lstrip("_") for field in dataclasses.fields(cls)} <= set(names)


def test_a_version_1_file_keeps_its_meaning(path):
    model = lpv.load(SAMPLE)
    assert (model.dt, model.u_names, model.p_names) == (0.5, ("current",), ("soc",))
    # At p = 1 the basis is (1 − 0.5) / 0.25 = 2: x(1) = B + b = [2.5, 1], and d = 3 + 2 · 0.5.
    y = model.simulate([1.0, 0.0, 0.0], [1.0, 1.0, 1.0])
    np.testing.assert_allclose(y[:, 0], [4.25, 6.5, 6.625])
    lpv.save(model, path)
    added = {
        "version": 5,
        "p_limits": None,
        "input_delay": [0],
        "p_lags": [0],
        "error_filter": None,
    }
    expected = json.loads(SAMPLE.read_text()) | added
    expected["basis"]["limit"] = None
    assert json.loads(path.read_text()) == expected


def test_a_version_2_file_keeps_its_meaning(path):
    sample = SAMPLE.with_name("model_v2.json")
    model = lpv.load(sample)
    # x⁺ = (0.5 + 0.25 p(t − 1)) x + u(t − 2), and y = x.
    y = model.simulate([1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0])
    assert y[:, 0].tolist() == [0, 0, 0, 1, 0.75, 0.375]
    lpv.save(model, path)
    added = {"version": 5, "p_limits": None, "error_filter": None}
    assert json.loads(path.read_text()) == json.loads(sample.read_text()) | added


def test_a_version_3_file_keeps_its_meaning(path):
    sample = SAMPLE.with_name("model_v3.json")
    model = lpv.load(sample)
    # x⁺ = 0.5 x + u + 0.25 v, y = x + v, and v = 0.75 v(t − 1) − 0.125 v(t − 2) + e.
    y = model.simulate([0, 0, 0], e=[1, 0, 0])
    assert y[:, 0].tolist() == [1, 0.25 + 0.75, 0.3125 + 0.4375]
    lpv.save(model, path)
    assert json.loads(path.read_text()) == json.loads(sample.read_text()) | {
        "version": 5,
        "p_limits": None,
    }


def test_a_version_4_file_keeps_its_meaning(path):
    sample = SAMPLE.with_name("model_v4.json")
    model = lpv.load(sample)
    # x⁺ = (0.5 + 0.25 p) x + u and y = x, with p held within −1 and 1.
    y = model.simulate([1, 0, 0, 0], [0, 9, -9, 0])
    assert y[:, 0].tolist() == [0, 1, 0.75, 0.1875]
    lpv.save(model, path)
    assert json.loads(path.read_text()) == json.loads(sample.read_text()) | {"version": 5}


def test_the_provenance_of_versions_4_and_5_gives_the_same_band(path):
    """Both samples are of one fit."""
    files = [SAMPLE.with_name(f"fitted_v{version}.json") for version in (4, 5)]
    time = np.arange(100)
    record = lpv.Data(u=np.sin(time / 7) / 2, p=np.sin(time / 15), y=np.full(100, np.nan))
    np.testing.assert_allclose(*(lpv.load(file).forecast(record) for file in files), atol=1e-9)
    lpv.save(lpv.load(files[1]), path)
    assert json.loads(path.read_text()) == json.loads(files[1].read_text())


def test_a_function_is_saved_the_way_the_message_says(rng, path):
    def waves(p):
        return jnp.array([jnp.sin(p[0]), jnp.cos(p[0])])

    model = one_signal(oracles.system(rng, offsets=True), waves)
    with pytest.raises(lpv.DataError, match=r"omit_function=True.*load\(path, basis="):
        lpv.save(model, path)
    assert not path.exists()
    lpv.save(model, path, omit_function=True)
    assert_identical(lpv.load(path, basis=waves), model)
    with pytest.raises(lpv.DataError, match="basis=your_function"):
        lpv.load(path)
    with pytest.raises(lpv.DataError, match="not the function"):
        lpv.load(path, basis=lambda p: waves(p)[::-1])
    with pytest.raises(lpv.DataError, match="Leave out basis"):
        lpv.load(SAMPLE, basis=waves)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 6', "version 6, newer.*Upgrade"),
        ('"version": 1', '"version": "1"', "no valid format version"),
        ("lpvjax-model", "other", "not a model file"),
        ('"LPVSS"', '"os.system"', "kind 'os.system' is unknown"),
        ('"K":', '"L":', "lacks K"),
        ('"dt":', '"delay": 1, "dt":', "unknown entries: delay"),
        ("[2, 2, 2]", "[2, 2, 3]", "damaged"),
        ("0.125", "NaN", "NaN"),
        ("0.125", '"0.125"', "text"),
    ],
)
def test_a_changed_file_gets_a_clear_error(path, old, new, message):
    path.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(lpv.DataError, match=message):
        lpv.load(path)


def test_a_truncated_file_gets_a_clear_error(path):
    for length in range(1, len(SAMPLE.read_bytes()) - 2, 37):
        path.write_bytes(SAMPLE.read_bytes()[:length])
        with pytest.raises(lpv.DataError, match="not a whole model file"):
            lpv.load(path)


def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    model = lpv.load(SAMPLE)
    path.write_text("old")
    with pytest.raises(lpv.DataError, match="NaN"):
        lpv.save(eqx.tree_at(lambda m: m.A, model, model.A * np.nan), path)
    with pytest.raises(lpv.DataError, match="a model and then a path"):
        lpv.save(path, model)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(lpv.DataError, match="No space left"):
        lpv.save(model, path)
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


def test_saving_keeps_links_and_permissions(path):
    path.write_text("old")
    path.chmod(0o640)
    link = path.with_name("latest.json")
    link.symlink_to(path)
    lpv.save(lpv.load(SAMPLE), link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, lpv.load(path).nx) == (True, 0o640, 2)


def test_output_paths_are_checked_without_writing(path):
    assert check_output(path, keep=[SAMPLE]) == path
    for bad, message in [(path / "m", "not exist"), (path.parent, "folder"), (path, "overwrite")]:
        with pytest.raises(lpv.DataError, match=message):
            check_output(bad, keep=[path])
    assert list(path.parent.iterdir()) == []
