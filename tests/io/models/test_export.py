import itertools
import re
import shutil
import subprocess
import sys

import control
import jax.numpy as jnp
import numpy as np
import oracles
import places
import pytest
import scipy.io
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import lpvjax as lpv

MANUAL = places.ROOT / "docs" / "export.md"


def quadratic(p):
    a, b = ((p - [0.1, -0.2]) / [1.5, 2.0]).T
    return np.c_[a, b, a * a, a * b, b * b]


def ramps(p):
    pieces = [(0, -0.8, 0.2), (0, 0.2, 0.9), (1, -0.5, 0.5)]
    return np.column_stack([np.interp(p[:, signal], ends, [0, 1]) for signal, *ends in pieces])


# Each basis with its number of signals, and the same functions written out in NumPy.
BASES = {
    "affine": (None, 2, lambda p: p),
    "constant": (None, 0, lambda p: p),
    "polynomial": (lpv.Polynomial(2, centre=[0.1, -0.2], scale=[1.5, 2.0]), 2, quadratic),
    "piecewise": (lpv.PiecewiseLinear([[-0.8, 0.2, 0.9], [-0.5, 0.5]]), 2, ramps),
    "function": (jnp.sin, 2, np.sin),
}
BUILT_IN = [name for name in BASES if name != "function"]


def case(rng, name):
    """A model with offsets, the affine model under it, and the map between their p."""
    basis, n_p, functions = BASES[name]
    affine = oracles.system(rng, nx=3, n_p=functions(np.zeros((1, n_p))).shape[1], offsets=True)
    labels = {"u_names": ["meas.u", "T °C"], "p_names": ["T °C", "it's"][:n_p], "dt": 0.5}
    return affine.replace(basis=basis, **labels), affine, functions


@pytest.mark.parametrize("name", BASES)
def test_python_control_simulates_the_same(rng, name):
    model, affine, functions = case(rng, name)
    u, p = oracles.signals(rng, model, 25)
    time = 0.5 * np.arange(25)
    whole = control.input_output_response(lpv.export.to_nlsys(model), time, np.c_[u, p].T)
    np.testing.assert_allclose(whole.outputs.T, oracles.loop(affine, u, functions(p)), atol=1e-12)

    held = functions(p[[0] * 25])
    frozen = lpv.export.to_statespace(model, p[0], offset_input=True)
    response = control.forced_response(frozen, time, np.c_[u, np.ones(25)].T)
    np.testing.assert_allclose(response.outputs.T, oracles.loop(affine, u, held), atol=1e-12)
    assert (frozen.dt, frozen.input_labels) == (0.5, ["meas_u", "T °C", "one"])

    response = control.forced_response(lpv.export.to_statespace(model, p[0]), time, u.T)
    deviation = oracles.loop(affine, u, held) - oracles.loop(affine, 0 * u, held)
    np.testing.assert_allclose(response.outputs.T, deviation, atol=1e-12)


def test_without_python_control(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(lpv.LPVError, match=r"lpvjax\[control\]"):
        lpv.export.to_nlsys(oracles.system(rng))


def entries(model, mu):
    names = ("A", "B", "C", "D", "K", "state_offset", "output_offset")
    return np.concatenate([np.tensordot(mu, getattr(model, n), 1).ravel() for n in names])


def test_the_vertices_of_an_affine_model_are_its_corners(rng):
    model = oracles.system(rng, offsets=True).replace(p_range=[[-1, 0], [2, 3]])
    vertices = lpv.export.vertices(model)
    assert [tuple(v.p) for v in vertices] == list(itertools.product([-1, 2], [0, 3]))
    for vertex in vertices:
        np.testing.assert_allclose(entries(vertex.model, [1]), entries(model, [1, *vertex.p]))
    assert len(lpv.export.vertices(model, low=[2, 0])) == 2


@pytest.mark.parametrize("name", BUILT_IN)
@given(seed=st.integers(0, 1000))
def test_the_vertices_enclose_the_model(name, seed):
    rng = np.random.default_rng(seed)
    model, affine, functions = case(rng, name)
    low, p, high = np.sort(rng.uniform(-1.2, 1.2, (3, model.np)), axis=0)
    vertices = lpv.export.vertices(model, low=low, high=high)
    hull = np.array([np.r_[1, entries(vertex.model, [1])] for vertex in vertices])
    inside = np.r_[1, entries(affine, np.r_[1, functions(p[None])[0]])]
    assert scipy.optimize.nnls(hull.T, inside)[1] < 1e-10


def test_what_cannot_be_exported(rng):
    model = oracles.system(rng)
    for bad, box, message in [
        (model, {}, "no p_range"),
        (model, {"low": [0], "high": [1]}, "one finite value for each"),
        (model, {"low": [0, 2], "high": [1, 1]}, "above"),
        (model.replace(basis=jnp.sin), {"low": [0, 0], "high": [1, 1]}, "Bound them yourself"),
        (model.to_max(nb=1), {}, "ho_kalman"),
        (oracles.system(rng, n_p=13), {"low": [0] * 13, "high": [1] * 13}, "8192 vertices"),
    ]:
        with pytest.raises(lpv.DataError, match=message):
            lpv.export.vertices(bad, **box)


# Octave has none of the three toolboxes. These stand-ins follow the equations and the argument
# orders that the toolboxes document, so that the manual's lines run as they are printed.
STAND_INS = """
1;
function s = lpvss(names, data, Ts, varargin), s = data; end
function s = idafflpv(A, B, C, D, K, x0, Ts), s.terms = {A, B, C, D, K}; end
function s = lpvidss(A, B, C, D, form, K, H, variance, Ts), s = {A, B, C, D, K}; end
function names = timemap(shifts, domain, key, names), assert(domain, 'dt'); end
function f = pmatrix(M, varargin)
  options = struct('BasisParametrization', varargin(4), 'SchedulingTimeMap', varargin(6));
  names = options.SchedulingTimeMap;
  assert(isequal(names, sort(names)) && numel(names) == size(M, 3) - 1);
  index = cell2mat(options.BasisParametrization) + 1;
  f = @(mu) sum(M .* reshape(mu(index), 1, 1, []), 3);
end
"""
LPVCORE_LPVSS = "function s = lpvss(A, B, C, D, Ts), s = {A, B, C, D}; end"
SIMULATIONS = """
assert(pbsid.NoiseVariance, m.noise_covariance);
[x1, x2, x3, x4] = deal(zeros(size(m.A, 1), 1));
for k = 1:rows(u)
  [A, B, C, D, E, dx0, x0, u0, y0, delay] = sys(k, p(k, :)');
  assert(isempty([E, x0, u0, delay]));
  y_lpvss(k, :) = y0 + C * x1 + D * u(k, :)';
  x1 = dx0 + A * x1 + B * u(k, :)';

  w = [1; rho(k, :)']; v = u1(k, :)'; n = e(k, :)';
  [A, B, C, D, K] = pbsid.terms{:};
  y_pbsid(k, :) = C * kron(w, x2) + D * kron(w, v) + n;
  x2 = A * kron(w, x2) + B * kron(w, v) + K * kron(w, n);

  [A, B, C, D, K] = noisy{:};
  y_noisy(k, :) = C(w) * x3 + D(w) * v + n;
  x3 = A(w) * x3 + B(w) * v + K(w) * n;

  [A, B, C, D] = core{:};
  y_core(k, :) = C(w) * x4 + D(w) * v;
  x4 = A(w) * x4 + B(w) * v;
end
save -v7 outputs.mat y y_lpvss y_pbsid y_noisy y_core
"""


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is absent")
@pytest.mark.parametrize("name", BASES)
def test_the_manuals_lines_simulate_the_same_in_octave(rng, tmp_path, name):
    model, affine, functions = case(rng, name)
    u, p = oracles.signals(rng, model, 25)
    e, rho = rng.normal(size=(25, model.ny)), functions(p)
    if name == "polynomial":
        model = model.replace(p_limits=[[-0.5, -0.9], [0.4, 0.7]])
        rho = functions(p.clip(*np.asarray(model.p_limits)))
    if name == "function":
        with pytest.warns(lpv.LPVWarning, match="scheduled by its 2 values"):
            lpv.export.to_mat(model, tmp_path / "model.mat")
        p = rho
    else:
        lpv.export.to_mat(model, tmp_path / "model.mat")
    scipy.io.savemat(tmp_path / "signals.mat", {"u": u, "p": p, "e": e})
    lines = re.findall(r"```matlab\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    script = [STAND_INS, "load signals.mat", *lines, SIMULATIONS]
    (tmp_path / "check.m").write_text("\n".join(script), encoding="utf-8")
    (tmp_path / "+LPVcore").mkdir()
    (tmp_path / "+LPVcore" / "lpvss.m").write_text(LPVCORE_LPVSS)
    command = ["octave", "--no-gui", "--norc", "--no-history", "--quiet", "check.m"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    outputs = scipy.io.loadmat(tmp_path / "outputs.mat")
    noises = {"y": None, "y_lpvss": None, "y_core": None, "y_pbsid": e, "y_noisy": e}
    for variable, noise in noises.items():
        expected = oracles.loop(affine, u, rho, e=noise)
        np.testing.assert_allclose(outputs[variable], expected, atol=1e-12)


def test_the_mat_file_keeps_the_labels(rng, tmp_path):
    model = case(rng, "affine")[0].replace(p_range=[[-1, 0], [2, 3]])
    lpv.export.to_mat(model, tmp_path / "model.mat")
    m = scipy.io.loadmat(tmp_path / "model.mat", simplify_cells=True)
    assert (m["Ts"], list(m["p_names"])) == (0.5, ["T °C", "it's"])
    np.testing.assert_array_equal(m["p_range"], model.p_range)
    np.testing.assert_array_equal(m["noise_covariance"], model.noise_covariance)
