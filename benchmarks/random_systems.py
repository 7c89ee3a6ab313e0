"""`identify` on random systems, against a fit started at the truth.

python benchmarks/random_systems.py [--systems 100] [--seeds 64 65 66] [--no-orders]
"""

import argparse
import functools
import itertools
import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.signal
from common import error_percent, in_processes, machine

import lpvjax as lpv
from lpvjax import studies

SIZES = [(1, 1, 1), (2, 2, 2), (2, 3, 1), (1, 4, 2)]  # nu, np, ny
POLES = {"fast": (0.4, 0.8), "slow": (0.9, 0.97)}
SAMPLES = 3000


def slow(key: jax.Array, samples: int, channels: int) -> np.ndarray:
    """Smooth, with a time constant of about a hundred samples, and often near ±1."""
    noise = np.asarray(jax.random.normal(key, (samples + 500, channels)))
    signal = scipy.signal.lfilter([1], np.poly([0.98, 0.98]), noise, axis=0)[500:]
    return np.sin(signal / signal.std(axis=0))


class Case(NamedTuple):
    sizes: tuple[int, int, int]
    nx: int
    poles: str
    p: str
    snr: int
    seeds: list[int]

    def draw(self) -> tuple[lpv.LPVSS, lpv.Data, lpv.Data]:
        """The system, a training record and a test record without noise."""
        (nu, n_p, ny) = self.sizes
        p = slow if self.p == "slow" else studies.white
        true = studies.random_system(
            self.seeds[0], nx=self.nx, nu=nu, ny=ny, np=n_p, poles=POLES[self.poles]
        )
        train = studies.experiment(true, self.seeds[1], samples=SAMPLES, snr_db=self.snr, p=p)
        return (
            true,
            train,
            studies.experiment(true, self.seeds[2], samples=SAMPLES, snr_db=np.inf, p=p),
        )


def cases(seed: int, count: int) -> list[Case]:
    rng = np.random.default_rng(seed)
    shapes = itertools.islice(itertools.cycle(itertools.product(range(2, 9), SIZES)), count)
    kinds = list(POLES), ["white", "slow"], [10, 20, 30, 40]
    return [
        Case(
            sizes, nx, *(rng.choice(k).item() for k in kinds), rng.integers(2**31, size=3).tolist()
        )
        for nx, sizes in shapes
    ]


def outcome(orders: bool, case: Case) -> tuple[float, bool, int | None]:
    """The error over that from the truth, whether there was a warning, and the order chosen."""
    true, train, test = case.draw()
    with warnings.catch_warnings(action="ignore", category=lpv.LPVWarning):
        result = lpv.identify(train, nx=case.nx)
        ratio = error_percent(result.model, test)
        ratio /= error_percent(lpv.refine(true, train, offsets=False).model, test)
        chosen = lpv.identify(train).model.nx if orders and case.snr >= 20 else None
    print(f"{case}: ratio {ratio:.2f}, {len(result.warnings)} warnings, order {chosen}", flush=True)
    return ratio, bool(result.warnings), chosen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=100, help="for each seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[64, 65, 66])
    parser.add_argument("--orders", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    drawn = sorted(case for seed in arguments.seeds for case in cases(seed, arguments.systems))
    ratios, warned, orders = zip(
        *in_processes(functools.partial(outcome, arguments.orders), drawn, arguments.processes),
        strict=True,
    )
    ratios = np.array(ratios)
    right = [nx == case.nx for nx, case in zip(orders, drawn, strict=True) if nx]
    print(machine())
    print(f"within 1.2 times the truth's error: {np.sum(ratios <= 1.2)} of {len(ratios)}")
    print(f"median ratio {np.median(ratios):.2f}, worst {ratios.max():.2f}")
    print(f"over twice its error with no warning: {np.sum((ratios > 2) & ~np.array(warned))}")
    print(f"right order at 20 dB or more: {sum(right)} of {len(right)}")


if __name__ == "__main__":
    main()
