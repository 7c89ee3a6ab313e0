"""Random systems, and plain NumPy versions of the model equations to compare with."""

import itertools
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import lpvjax as lpv

SHARED = Path(__file__).parents[2] / "shared"


def system(rng, nx=2, nu=2, n_p=2, ny=2, *, radius=0.6, offsets=False, noise=0.1):
    """A stable system with a stable predictor for |p| ≤ 1, in which everything depends on p."""

    def affine(rows, columns):
        size = np.r_[1.0, np.full(n_p, 0.4 / max(n_p, 1))]
        return rng.normal(size=(1 + n_p, rows, columns)) * size[:, None, None]

    def bound(M):
        return sum(np.linalg.norm(term, 2) for term in M)

    A, C, K = affine(nx, nx), affine(ny, nx), affine(nx, ny)
    A[0] = 2 * np.sqrt(nx) * np.linalg.qr(A[0])[0]
    return lpv.LPVSS(
        A=A * radius / bound(A),
        B=affine(nx, nu),
        C=C,
        D=0.3 * affine(ny, nu),
        K=K * (1 - radius) / bound(K) / bound(C),
        state_offset=affine(nx, 1)[..., 0] * offsets,
        output_offset=affine(ny, 1)[..., 0] * offsets,
        noise_covariance=noise**2 * np.eye(ny),
    )


def signals(rng, model, samples):
    return rng.uniform(-1, 1, (samples, model.nu)), rng.uniform(-1, 1, (samples, model.np))


def record(rng, model, samples):
    """A noisy record from rest."""
    u, p = signals(rng, model, samples)
    e = rng.normal(size=(samples, model.ny)) * np.sqrt(np.diag(model.noise_covariance))
    return lpv.Data(u=u, p=p, y=loop(model, u, p, e=e))


def loop(model, u, p, *, x0=None, e=None, y=None):
    """The state-space equations, one sample at a time: a prediction if y is given."""
    names = ("A", "B", "C", "D", "K", "state_offset", "output_offset")
    arrays = [np.asarray(getattr(model, name)) for name in names]
    x = np.zeros(model.nx) if x0 is None else np.asarray(x0)
    F = np.zeros((0, model.ny, model.ny)) if model.error_filter is None else model.error_filter
    outputs, errors = [], []
    for t in range(len(u)):
        A, B, C, D, K, b, d = (np.tensordot(np.r_[1, p[t]], M, 1) for M in arrays)
        expected = sum(M @ v for M, v in zip(np.asarray(F), errors, strict=False))
        output = C @ x + D @ u[t] + d + expected
        if y is None:
            innovation = np.zeros(model.ny) if e is None else e[t]
            output = output + innovation
        else:
            innovation = np.nan_to_num(y[t] - output)
        outputs.append(output)
        errors = [expected + innovation, *errors[: len(F)]]
        x = A @ x + B @ u[t] + K @ errors[0] + b
    return np.array(outputs)


def max_errors(model, u, p, y):
    """The MAX prediction error as a sum over words."""
    mu = np.c_[np.ones(len(p)), p]
    errors = np.zeros_like(y)
    parts = [
        (np.asarray(model.process), u, range(model.nb + 1)),
        (np.asarray(model.noise), errors, range(1, model.nc + 1)),
    ]
    for t in range(len(y)):
        errors[t] = y[t]
        for parameters, signal, lags in parts:
            words = (w for m in lags for w in itertools.product(range(mu.shape[1]), repeat=m + 1))
            for parameter, word in zip(parameters, words, strict=True):
                if len(word) <= t + 1:
                    weight = np.prod([mu[t - k, letter] for k, letter in enumerate(word)])
                    errors[t] -= weight * parameter @ signal[t - len(word) + 1]
    return errors


def fit_to_truth(model, true, rng, samples=500):
    """The free-run fit in percent to the true system's noise-free output on fresh signals."""
    u, p = signals(rng, true, samples)
    y = loop(true, u, p)[50:]
    error = y - loop(model, u, p)[50:]
    return 100 * (1 - np.linalg.norm(error) / np.linalg.norm(y - y.mean(axis=0)))


def directional_difference(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def slow_record(seed):
    """Of a slow plant, whose only noise is the sensor's, of 0.01."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, 600)
    p = np.sin(np.arange(600) / 40 + seed)
    y = lfilter([0, 0.01], np.poly([0.97, 0.98]), u * (1 + 0.3 * p))
    return lpv.Data(u=u, p=p, y=y + 0.01 * rng.normal(size=600))
