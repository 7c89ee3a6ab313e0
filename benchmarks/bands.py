"""How often the band of `forecast` holds, and whether the advised next experiment pays.

python benchmarks/bands.py [--systems 100] [--plants 30]
"""

import argparse
import warnings

import numpy as np
from common import error_percent, in_processes, machine
from random_systems import slow

import lpvjax as lpv
from lpvjax import studies

SAMPLES = 2000


def coverage(seed: int) -> tuple[float, float, bool]:
    """The share held, the width over that of the true noise, and whether `validate` doubts."""
    rng = np.random.default_rng([1, seed])
    nx = int(rng.integers(1, 5))
    ny = int(rng.integers(1, 3))
    true = studies.random_system(seed, nx=nx, nu=ny, ny=ny, np=ny)
    options = {"samples": SAMPLES, "snr_db": rng.choice([10, 20, 30])}
    options["p"] = (studies.white, slow)[rng.integers(2)]
    train, test = (
        studies.experiment(true, k, **options) for k in rng.integers(2**31, size=2).tolist()
    )
    with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
        result = lpv.identify(train, nx)
        low, _, high = result.forecast(test)
        finding = lpv.validate(result.model, test).band.finding
    noise = test.y - np.asarray(true.simulate(test.u, test.p))
    width = np.mean((high - low)[50:] / (2 * 1.96 * noise.std(axis=0)))
    return np.mean(((low <= test.y) & (test.y <= high))[50:]), width, finding == "changed"


def advice(seed: int) -> tuple[float, float]:
    """The error over all of p after repeating the first experiment, and after the advised one."""
    rng = np.random.default_rng([2, seed])
    true = studies.random_system(seed, nx=2, nu=1, ny=1, np=1)
    test = studies.experiment(true, 0, samples=SAMPLES, snr_db=np.inf, p=slow)
    deviation = 0.1 * test.y.std()

    def measured(hold: int, p: np.ndarray) -> lpv.Data:
        u = np.repeat(rng.uniform(-1, 1, len(p)), hold)[: len(p)]
        y = true.simulate(u, p)[:, 0] + deviation * rng.normal(size=len(p))
        return lpv.Data(u=u, p=p, y=y)

    # The first experiment has long steps, and keeps to one end of p but for one brief excursion.
    path = rng.choice([-1, 1]) * (2 * np.exp(-(np.linspace(-25, 25, 1000) ** 2)) - 1)
    first = measured(25, path)
    with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
        found = lpv.identify(first, 2).next_experiment
        seconds = [measured(25, path)]
        if found is not None:
            near = np.clip(found.p["p1"] + 0.2 * np.sin(np.arange(1000) / 30), -1, 1)
            seconds.append(measured(found.hold, near))
        errors = [error_percent(lpv.identify([first, second], 2).model, test) for second in seconds]
    return errors[0], errors[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=100, help="for the band")
    parser.add_argument("--plants", type=int, default=30, help="for the advice")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    print(machine())
    found = in_processes(coverage, range(arguments.systems), arguments.processes)
    held, width, doubted = np.transpose(found)
    low, median, high = 100 * np.quantile(held, [0, 0.5, 1])
    print(f"held {100 * held.mean():.1f} %; by record {low:.1f} to {high:.1f}, median {median:.1f}")
    print(f"records within 93 to 97 %: {np.sum(abs(held - 0.95) <= 0.02)}")
    print(f"width over the true noise's: median {np.median(width):.2f}, most {width.max():.2f}")
    print(f"said to have changed: {doubted.sum():.0f}")
    found = in_processes(advice, range(arguments.plants), arguments.processes)
    repeated, advised = np.transpose(found)
    ratio = np.exp(np.log(advised / repeated).mean())
    print(f"error after the advised experiment: {ratio:.2f} of that after a repeat")
    print(f"better on {np.sum(advised < repeated)}, worse on {np.sum(advised > repeated)}")


if __name__ == "__main__":
    main()
