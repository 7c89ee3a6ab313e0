"""Whether units matter, and how often the 95 % bands cover the truth.

python benchmarks/trust.py
"""

import numpy as np
from common import error_percent, machine

import lpvjax as lpv
from lpvjax import studies

RUNS = 100
SYSTEMS = {
    "benchmark": studies.benchmark_system(),
    "random, nx = 4": studies.random_system(1, nx=4, nu=2, ny=2, np=2),
}


def units(true: lpv.LPVSS) -> None:
    records = [studies.experiment(true, seed, snr_db=snr) for seed, snr in ((0, 20), (1, np.inf))]
    spread = records[0].y.std(axis=0)
    changes = {
        "u × 1e-6": lambda d: {"u": d.u * 1e-6},
        "y × 1e5": lambda d: {"y": d.y * 1e5},
        "p + 273.15": lambda d: {"p": d.p + 273.15},
        "dt = 5e-6": lambda d: {"dt": 5e-6},
        "y + 100 deviations": lambda d: {"y": d.y + 100 * spread},
    }
    reference = error_percent(lpv.identify(records[0], nx=true.nx).model, records[1])
    for name, change in changes.items():
        train, test = (record.with_signals(**change(record)) for record in records)
        lost = error_percent(lpv.identify(train, nx=true.nx).model, test) - reference
        print(f"  {name:20} costs {lost:+.4f} points")


def coverage(true: lpv.LPVSS, focus: str) -> None:
    test = studies.experiment(true, 10_000, samples=300, snr_db=np.inf)
    points = test.p[:8]
    omega = np.linspace(0.05, 3, 12)
    gain = np.abs(lpv.frequency_response(true, points, omega))
    covered = []
    for seed in range(RUNS):
        bands = lpv.identify(studies.experiment(true, seed), nx=true.nx, focus=focus).uncertainty()
        pairs = (
            (bands.output_band(test.u, test.p), test.y),
            (bands.frequency_band(points, omega)[0], gain),
        )
        covered.append(
            [np.mean((band.low <= truth) & (truth <= band.high)) for band, truth in pairs]
        )
    output, magnitude = 100 * np.mean(covered, axis=0)
    print(f"  {focus:10} loss: output covered {output:.1f} %, frozen magnitude {magnitude:.1f} %")


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", lpv.LPVWarning)
    print(machine())
    for name, system in SYSTEMS.items():
        print(name)
        units(system)
        coverage(system, "prediction")
        coverage(system, "simulation")
