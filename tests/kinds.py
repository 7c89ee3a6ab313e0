"""One model of each form that `step` and the exports must cover."""

import numpy as np
import oracles

import lpvjax as lpv
from lpvjax.models.scheduled import Network


def scheduled(rng, functions, **options):
    return oracles.system(rng, nx=3, n_p=functions, offsets=True).replace(p_names=None, **options)


def learned(rng, lags, measured, nu=2, **options):
    network = Network(
        hidden_weight=rng.normal(size=(4, (2 * lags or 3) + nu)),
        hidden_bias=rng.normal(size=4),
        output_weight=rng.uniform(-0.2, 0.2, (2, 4)),
        output_bias=rng.uniform(-0.2, 0.2, 2),
    )
    lpvss = oracles.system(rng, nx=3, nu=nu, n_p=measured + 2, offsets=True).replace(**options)
    return lpv.SelfScheduled(lpvss, network, lags=lags, measured=measured, rest_output=[0.3, -2])


def error_filter(rng, lags):
    return rng.uniform(-0.4, 0.4, (lags, 2, 2)) / lags


def with_basis(rng, basis, functions, signals, **options):
    return scheduled(rng, functions).replace(basis=basis, p_names=signals, **options)


def sparse(rng):
    model = oracles.system(rng)
    return model.replace(C=model.C[0], D=None, K=None, B=model.B.at[1].set(0))


def input_output(rng, **options):
    shapes = {"a": 1, "b": 3, "c": 1, "d": 2, "f": 1}
    polynomials = {name: rng.uniform(-0.1, 0.1, (3, lags, 2, 2)) for name, lags in shapes.items()}
    return lpv.LPVIO(**polynomials, offset=rng.normal(size=(3, 2)) / 9, **options)


LEVELLED = lpv.Polynomial(3, centre=[0.1], scale=[-0.5], limit=0.9)
QUADRATIC = lpv.Polynomial(2, centre=[0.1, -0.2], scale=[1.5, -2.0])
RAMPS = lpv.PiecewiseLinear([[-0.8, 0.2, 0.9], [], [-0.5, 0.5]])
KINDS = {
    "affine": lambda rng: scheduled(rng, 2),
    "sparse": sparse,
    "bare": lambda rng: oracles.system(rng, nx=1, nu=0, n_p=0, ny=1),
    "polynomial": lambda rng: with_basis(rng, QUADRATIC, 5, ["a", "b"]),
    "levelled": lambda rng: with_basis(rng, LEVELLED, 3, ["a"]),
    "input-output": lambda rng: input_output(rng, input_delay=(2, 0), p_lags=1),
    "piecewise": lambda rng: with_basis(rng, RAMPS, 3, ["a", "b", "c"]),
    "delayed": lambda rng: scheduled(rng, 4, input_delay=(3, 1), p_lags=(0, 3)),
    "late basis": lambda rng: with_basis(rng, RAMPS, 3, ["a"], input_delay=(0, 2), p_lags=2),
    "last p": lambda rng: scheduled(rng, 2, p_lags=[1]),
    "filtered": lambda rng: scheduled(rng, 2, error_filter=error_filter(rng, 3)),
    "late and filtered": lambda rng: scheduled(
        rng, 4, input_delay=(0, 2), p_lags=1, error_filter=error_filter(rng, 1)
    ),
    "held": lambda rng: scheduled(rng, 4, p_lags=1, p_limits=[[-0.5, -0.2], [0.3, 0.6]]),
    "held basis": lambda rng: with_basis(rng, LEVELLED, 3, ["a"], p_limits=[[-0.2], [0.9]]),
    "learned and held": lambda rng: learned(rng, 1, 1, p_limits=[[-0.5, -0.1, 0], [0.3, 0.1, 1]]),
    "learned and filtered": lambda rng: learned(rng, 2, 1, error_filter=error_filter(rng, 2)),
    "learned from x": lambda rng: learned(rng, lags=0, measured=1),
    "learned from y": lambda rng: learned(rng, lags=3, measured=0),
    "learned late": lambda rng: learned(rng, lags=2, measured=1, input_delay=(0, 2)),
    "learned without u": lambda rng: learned(rng, lags=1, measured=2, nu=0),
}


def signals(rng, model, samples=30):
    """u, p, a y with gaps, and an x0."""
    y = np.where(
        rng.random((samples, model.ny)) < 0.2, np.nan, rng.normal(size=(samples, model.ny))
    )
    return *oracles.signals(rng, model, samples), y, rng.normal(size=len(model.reset().x))
