"""How often a fitter warns, or `validate` doubts, on records with which nothing is wrong.

python benchmarks/false_alarms.py [--records 300] [--seed 2] [--processes 2] [--fitters ...]
"""

import argparse
import collections
import functools
import itertools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import plants
from common import in_processes, machine
from scipy.signal import lfilter

import lpvjax as lpv

INPUTS = {
    "white": lambda rng, n: rng.normal(size=n),
    "steps": lambda rng, n: plants.steps(rng, n, int(rng.integers(3, 30))),
    "binary": lambda rng, n: np.sign(plants.steps(rng, n, int(rng.integers(2, 30)))),
    "coloured": lambda rng, n: lfilter([1], [1, -0.8], rng.normal(size=n)),
    "sines": lambda rng, n: np.sin(
        np.outer(np.arange(n), np.geomspace(0.02, 2, 20)) + rng.uniform(0, 7, 20)
    ).sum(axis=1),
}


def record(kind: str, rng: np.random.Generator) -> tuple[lpv.LPVSS, lpv.Data]:
    """A stable plant with two states, with or without p, K and a coarse sensor; and its record."""
    samples = int(rng.integers(600, 2000))
    scheduled = int(rng.integers(2))
    radius = rng.uniform(0.5, 0.95)
    angle = rng.uniform(0.1, 1)
    A = radius * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    B = rng.normal(size=(2, 1))
    C = rng.normal(size=(1, 2))
    terms = slice(1 + scheduled)
    true = lpv.LPVSS(
        A=np.array([A, (1 - radius) / 2 * A])[terms],
        B=np.array([B, 0.3 * B[::-1]])[terms],
        C=C,
        D=rng.integers(2) * rng.normal(size=(1, 1)),
        K=rng.integers(2) * 0.4 * A @ np.linalg.pinv(C),
    )
    u = INPUTS[kind](rng, samples)
    p = np.tanh(plants.smooth(rng, samples, 20)) if scheduled else None
    noise = np.std(true.simulate(u, p)) * 10 ** -rng.uniform(0.75, 2)
    y = np.asarray(true.simulate(u, p, e=noise * rng.normal(size=samples)))
    step = rng.integers(2) * noise * rng.uniform(0.5, 3)
    return true, lpv.Data(u=u, p=p, y=step * np.round(y / step) if step else y)


class Oscillator(eqx.Module):
    """The plant's own form. Its C is known, which ties the states down."""

    A: jax.Array
    B: jax.Array
    C: jax.Array
    D: jax.Array

    def __call__(self, x: jax.Array, u: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        mu = jnp.append(1.0, p)
        (real, imaginary) = mu @ self.A
        B = jnp.tensordot(mu, self.B, axes=1)
        return real * x + imaginary * jnp.array([x[1], -x[0]]) + B @ u, self.C @ x + self.D @ u


def grey_box(true: lpv.LPVSS, data: lpv.Data) -> lpv.Estimate:
    start = Oscillator(0.9 * true.A[:, 0], 1.2 * true.B, true.C[0], true.D[0])
    return lpv.estimate(lpv.GreyBox(start, nx=2), data, held="C")


def self_scheduled(true: lpv.LPVSS, data: lpv.Data) -> lpv.SelfScheduledFit:
    terms = {name: np.pad(getattr(true, name), [(0, 1), (0, 0), (0, 0)]) for name in "ABCD"}
    start = lpv.SelfScheduled(lpv.LPVSS(**terms), squashed, measured=true.np)
    return lpv.fit_self_scheduled(data, start=start, effort="quick")


def squashed(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.tanh(x[0])


FITTERS = {
    "identify": lambda true, data: lpv.identify(data),
    "refine": lambda true, data: lpv.refine(true.replace(A=0.9 * true.A), data),
    "estimate": grey_box,
    "fit_io": lambda true, data: lpv.fit_io(data, "armax"),
    "fit_self_scheduled": self_scheduled,
}


def alarms(fitters: list[str], case: tuple[int, int, str]) -> dict[str, list[str]]:
    true, data = record(case[2], np.random.default_rng(case[:2]))
    found = {}
    for fitter in fitters:
        with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
            result = FITTERS[fitter](true, data)
            judged = lpv.validate(result.model, data).warnings if fitter == "identify" else ()
        found[fitter] = list(dict.fromkeys(result.warnings + judged))
        if found[fitter]:
            print(f"{fitter} {case}", *found[fitter], sep="\n  ", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=300)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--fitters", nargs="+", choices=FITTERS, default=list(FITTERS))
    arguments = parser.parse_args()
    kinds = zip(range(arguments.records), itertools.cycle(INPUTS))
    cases = [(arguments.seed, number, kind) for number, kind in kinds]
    job = functools.partial(alarms, arguments.fitters)
    found = in_processes(job, cases, arguments.processes)
    print(machine())
    for fitter in arguments.fitters:
        own = [each[fitter] for each in found]
        print(f"{fitter}: {sum(map(bool, own))} of {len(cases)} records have a warning")
        for start, count in collections.Counter(w[:40] for each in own for w in each).most_common():
            print(f"{count:5} {start}…")


if __name__ == "__main__":
    main()
