"""How often `identify` warns, or `validate` doubts, on records with which nothing is wrong.

python benchmarks/false_alarms.py [--records 300] [--seed 2] [--processes 2]
"""

import argparse
import collections
import itertools
import warnings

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


def record(kind: str, rng: np.random.Generator) -> lpv.Data:
    """Of a stable plant with two states, with or without p, K and a coarse sensor."""
    samples, scheduled = int(rng.integers(600, 2000)), int(rng.integers(2))
    radius, angle = rng.uniform(0.5, 0.95), rng.uniform(0.1, 1)
    A = radius * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    B, C = rng.normal(size=(2, 1)), rng.normal(size=(1, 2))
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
    return lpv.Data(u=u, p=p, y=step * np.round(y / step) if step else y)


def alarms(case: tuple[int, int, str]) -> list[str]:
    data = record(case[2], np.random.default_rng(case[:2]))
    with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
        result = lpv.identify(data)
    found = list(dict.fromkeys(result.warnings + lpv.validate(result.model, data).warnings))
    if found:
        print(case, *found, sep="\n  ", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=300)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    kinds = zip(range(arguments.records), itertools.cycle(INPUTS))
    cases = [(arguments.seed, number, kind) for number, kind in kinds]
    found = in_processes(alarms, cases, arguments.processes)
    print(machine(), f"{sum(map(bool, found))} of {len(cases)} records have a warning", sep="\n")
    for start, count in collections.Counter(w[:40] for each in found for w in each).most_common():
        print(f"{count:5} {start}…")


if __name__ == "__main__":
    main()
