"""`identify` on physical plants outside its model class, whole and with one rule taken out.

python benchmarks/next_record.py [--plants cell car] [--seeds 71 72] [--rules all] [--processes 2]
"""

import argparse
import contextlib
import itertools
import warnings
from unittest import mock

import numpy as np
import plants
from common import in_processes, machine

import lpvjax as lpv
from lpvjax.estimation.selection import blended, judges
from lpvjax.estimation.state_space import noise

RULES = {
    "nothing": contextlib.nullcontext,
    "the price of states and p": lambda: mock.patch.object(blended, "PRICE", 0.0),
    "the folds": lambda: mock.patch.object(blended, "_TRUST_IN_FOLDS", 0.0),
    "the check of the path": lambda: mock.patch.object(judges, "_FEW_TURNS", 1e-9),
    "the offset in the filter": lambda: mock.patch.object(noise, "EXPECTED_OFFSET", 0.0),
    "stability": contextlib.nullcontext,
}


def outcome(case: tuple[str, int, list[str]]) -> list[tuple[float, float, bool, float]]:
    """Without each rule: the test fit, the expected one, whether it warned, the one-step RMSE."""
    train, test = plants.draw(*case[:2])
    fits = []
    for rule in case[2]:
        with RULES[rule](), warnings.catch_warnings(record=True, action="always") as raised:
            result = lpv.identify(train, stable=False if rule == "stability" else None)
            x0 = result.model.initial_state(test)
            free_run = result.model.simulate(test.u, test.p, x0=x0)
            predicted = result.model.predict(test.u, test.p, test.y, x0=x0)
        fit = lpv.score(test.y[50:], free_run[50:]).fit.mean()
        one_step = lpv.score(test.y[50:], predicted[50:]).rmse.mean()
        expected = result.expected.fit.mean() if rule == "nothing" else np.nan
        fits.append((fit, expected, bool(raised), one_step))
    row = (f"{fit:6.1f}" for fit, *_ in fits)
    print(f"{case[0]:8}{case[1]:4} expected {fits[0][1]:5.1f}:", *row, flush=True)
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=plants.PLANTS, default=plants.PLANTS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[71, 72, 73, 74])
    parser.add_argument("--rules", choices=("all", "none"), default="all", help="to take out")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    rules = list(RULES)[: None if arguments.rules == "all" else 1]
    cases = list(itertools.product(arguments.plants, arguments.seeds, [rules]))
    outcomes = in_processes(outcome, cases, arguments.processes)
    fits, expected, warned, one_step = np.transpose(outcomes)
    print(machine(), f"{len(cases)} plants", sep="\n")
    far = expected[0] - fits[0] > 20
    print(f"over 20 points below expected: {far.sum()}, {(far & (warned[0] == 0)).sum()} unwarned")
    print(f"expected within 10 points on {np.sum(abs(fits[0] - expected[0]) <= 10)}")
    for rule, row, rmse in zip(rules, fits, one_step, strict=True):
        change = row - fits[0]
        print(
            f"without {rule:29} mean {row.mean():5.1f}, worst {row.min():5.1f}, "
            f"change {change.mean():+.1f} ± {change.std(ddof=1) / len(row) ** 0.5:.1f}, "
            f"one-step error times {np.exp(np.log(rmse / one_step[0]).mean()):.2f}"
        )


if __name__ == "__main__":
    main()
