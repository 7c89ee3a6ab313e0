"""How often a grey box's 95 % intervals cover the truth, and a two-RC cell on measured data.

    python benchmarks/grey_box.py [--runs 200] [--pole 0.7] [--battery battery.npz]

The file has u, p and y (current, charge and voltage), the same with _test, dt and skip.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from common import machine

import lpvjax as lpv

SAMPLES = 400


class Bicycle(eqx.Module):
    front: jax.Array
    rear: jax.Array
    inertia: jax.Array

    def __call__(self, x: jax.Array, u: jax.Array, p: jax.Array) -> tuple[list, list]:
        (lateral, yaw) = x
        mass = 1500.0
        a = 1.2
        b = 1.5
        front = self.front * (u[0] - (lateral + a * yaw) / p[0])
        rear = self.rear * (b * yaw - lateral) / p[0]
        acceleration = (front + rear) / mass
        return [acceleration - p[0] * yaw, (a * front - b * rear) / self.inertia], [
            yaw,
            acceleration,
        ]


class Cell(eqx.Module):
    R0: jax.Array
    R: jax.Array
    C: jax.Array
    ocv: jax.Array

    def __call__(self, x: jax.Array, u: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        rest = jnp.interp(p[0], jnp.linspace(0, 1, len(self.ocv)), self.ocv)
        return (u[0] - x / self.R) / self.C, rest + self.R0 * u[0] + x.sum()


def cell(knots: int) -> Cell:
    """A rough guess."""
    return Cell(jnp.array(0.05), jnp.full(2, 0.05), jnp.array([1e2, 1e4]), jnp.full(knots, 3.6))


def coverage(
    true: eqx.Module, start: eqx.Module, clean: dict, noise: list[float], runs: int, pole: float
) -> None:
    """`noise` is its size on each output, and `pole` that of its first-order filter."""
    y = lpv.GreyBox(true, nx=2, continuous=True, dt=clean["dt"]).simulate(clean["u"], clean["p"])
    white = np.random.default_rng(0).normal(size=(runs, *y.shape)) * noise
    noisy = np.asarray(y) + scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], white, axis=1)
    model = lpv.GreyBox(start, nx=2, continuous=True)
    fits = [lpv.estimate(model, lpv.Data(**clean, y=each)) for each in noisy]
    truth = np.concat([np.ravel(leaf) for leaf in jax.tree.leaves(true)])
    hits = np.mean([abs(fit.values - truth) < 1.96 * fit.deviations for fit in fits], axis=0)
    shares = ", ".join(f"{n} {100 * hit:.1f}" for n, hit in zip(fits[0].names, hits, strict=True))
    print(f"{type(true).__name__}, % of {runs} runs: {shares}", flush=True)


def generated(runs: int, pole: float) -> None:
    steps = np.repeat(np.random.default_rng(1).normal(size=SAMPLES // 10), 10)
    drive = {"u": 0.02 * steps, "p": np.linspace(8, 35, SAMPLES), "dt": 0.02}
    true, start = (Bicycle(*jnp.array(each)) for each in ([8e4, 9e4, 2500.0], [3e4, 3e4, 1e3]))
    coverage(true, start, drive, [0.005, 0.1], runs, pole)

    discharge = {"u": 3 * steps - 1, "p": np.linspace(1, 0, SAMPLES), "dt": 2.0}
    true = Cell(*map(jnp.array, (0.02, [0.01, 0.02], [500.0, 4000.0], [3.2, 3.7, 4.2])))
    coverage(true, cell(3), discharge, [0.002], runs, pole)


def measured(path: Path) -> None:
    case = np.load(path)
    train, test = (
        lpv.Data(**{name: case[name + part] for name in "upy"}, dt=float(case["dt"]))
        for part in ("", "_test")
    )
    fit = lpv.estimate(lpv.GreyBox(cell(11), nx=2, continuous=True), train)
    skip = int(case["skip"])
    simulated = fit.model.simulate(test.u, test.p, x0=fit.model.initial_state(test[:skip]))
    print(fit, lpv.score(test.y[skip:], simulated[skip:], kind="test simulation"), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="0 leaves the coverage out")
    parser.add_argument("--pole", type=float, default=0.0, help="colours the noise")
    parser.add_argument("--battery", type=Path)
    arguments = parser.parse_args()
    print(machine())
    if arguments.runs:
        generated(arguments.runs, arguments.pole)
    if arguments.battery:
        measured(arguments.battery)
