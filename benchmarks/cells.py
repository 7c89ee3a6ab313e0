"""`kalman` tracks the charge of measured cells, from a start that is 30 % off.

python benchmarks/cells.py FOLDER [CELL ...]

FOLDER has a NAME.npz for each cell, with `u`, `p` and `y`, the same with `_test`, the first row of
each record in `starts` and `starts_test`, and `dt`. The first u is the current, the first p the
charge.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import machine

import lpvjax as lpv

# The capacity in Ah, with the sign of a current that charges.
CELLS = {
    "battery": 2.9,
    "cell_0C": 2.9,
    "cell_cold": 2.9,
    "hg2_temperatures": 3.0,
    "hg2_self_heating": 3.0,
    "pouch_cell": 12.5,
    "lfp_battery": -2.56,
}
MODELS = {"no option": {}, "nx=2, quadratic": {"nx": 2, "basis": lpv.Polynomial(2)}}
OFF = 0.3
SKIPPED = 300


def records(arrays: dict[str, np.ndarray], suffix: str) -> list[lpv.Data]:
    parts = (np.split(arrays[name + suffix], arrays["starts" + suffix][1:]) for name in "upy")
    return [lpv.Data(u=u, p=p, y=y, dt=arrays["dt"]) for u, p, y in zip(*parts, strict=True)]


def scores(tracker: lpv.Tracker, tests: list[lpv.Data]) -> str:
    """Over all records, each started once too low and once too high."""
    errors = []
    deviations = []
    for record in tests:
        for off in (-OFF, OFF):
            found = tracker.run(record.with_signals(p=record.p + off * np.eye(record.np)[0]))
            errors.append((found.p - record.p)[SKIPPED:, 0])
            deviations.append(found.p_deviation[SKIPPED:, 0])
    error = 100 * np.concat(errors)
    deviation = 100 * np.concat(deviations)
    within = 100 * np.mean(abs(error) < 2 * deviation)
    return f"{np.sqrt(np.mean(error**2)):.2f} | {np.median(deviation):.2f} | {within:.0f}"


def row(path: Path, options: dict) -> str:
    arrays = dict(np.load(path))
    train = records(arrays, "")
    tests = records(arrays, "_test")
    step = float(arrays["dt"]) / 3600 / CELLS[path.stem]
    model = lpv.identify(train, **options).model
    tracker = lpv.kalman(model, train, track={"p1": lambda p, u: p[0] + step * u[0]})
    later = [record[len(record) // 3 :] for record in tests]
    return f"{scores(tracker, tests)} | {scores(tracker, later)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cells", nargs="*", default=list(CELLS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lpv.LPVWarning)
    print(machine())
    print("RMS error, median deviation and share within two, in %; whole, and from a third in")
    for cell in arguments.cells:
        for label, options in MODELS.items():
            found = row(arguments.folder / f"{cell}.npz", options)
            print(f"| `{cell}` | {label} | {found} |", flush=True)


if __name__ == "__main__":
    main()
