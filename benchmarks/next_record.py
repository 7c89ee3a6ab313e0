"""`identify` on physical plants outside its model class, whole and with one rule taken out.

python benchmarks/next_record.py [--seeds 71 72 73 74] [--rules all] [--processes 2]
"""

import argparse
import contextlib
import itertools
import math
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from unittest import mock

import numpy as np
import plants
from common import in_processes, machine

import lpvjax as lpv
from lpvjax.estimation.selection import chain, evidence, portfolio, routes

Context = contextlib.AbstractContextManager


def without_route(name: str) -> Context:
    return mock.patch.object(
        portfolio, "ROUTES", [other for other in routes.ROUTES if other != name]
    )


RULES = {
    "nothing": contextlib.nullcontext,
    "the price of a state": lambda: mock.patch.object(routes, "PRICE_OF_A_STATE", 0.0),
    "the one equilibrium": lambda: mock.patch.object(routes, "PRICE_OF_OFFSETS", -10.0),
    "the route by horizons": lambda: without_route(routes.BY_HORIZON),
    "the route without p": lambda: without_route(routes.WITHOUT_P),
    "the route from the predictor": lambda: without_route(routes.UNBOUND),
    "the check of smaller rivals": lambda: mock.patch.object(
        routes.Entry, "is_outdone_by", lambda *_: False
    ),
    "the check of the path": lambda: mock.patch.object(chain, "_FEW_TURNS", 1e-9),
    "the check of white fits": lambda: mock.patch.object(evidence, "_LARGE_GAP", math.inf),
    "stability": contextlib.nullcontext,
}


def shared(module: object, name: str, key: Callable[..., Hashable]) -> Context:
    """Meanwhile, calls of this function that have the same key share one result."""
    function, results = getattr(module, name), {}

    def call(*arguments: object) -> object:
        if key(*arguments) not in results:
            result = function(*arguments)
            results[key(*arguments)] = list(result) if isinstance(result, Iterator) else result
        return results[key(*arguments)]

    return mock.patch.object(module, name, call)


def outcome(case: tuple[str, int, list[str]]) -> list[tuple[float, float, bool]]:
    """The test fit, the expected one and whether anything warned, without each rule."""
    train, test = plants.draw(*case[:2])
    fits = []
    # Most rules only choose among the same fits, which are then made once.
    with (
        shared(sys.modules[lpv.identify.__module__], "prepared", lambda s, _: s.options.stable),
        shared(portfolio, "route", lambda name, p, h, s, o: (name, p.nx, o.stable)),
        shared(routes.Entry, "about_equilibrium", lambda entry: entry),
    ):
        for rule in case[2]:
            with RULES[rule](), warnings.catch_warnings(record=True, action="always") as raised:
                result = lpv.identify(train, stable=False if rule == "stability" else None)
                y = result.model.simulate(test.u, test.p, x0=result.model.initial_state(test))
            fit = lpv.score(test.y[50:], y[50:]).fit.mean()
            fits.append((fit, result.expected.fit.mean(), bool(raised)))
    row = (f"{fit:6.1f}" for fit, *_ in fits)
    print(f"{case[0]:8}{case[1]:4} expected {fits[0][1]:5.1f}:", *row, flush=True)
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[71, 72, 73, 74])
    parser.add_argument("--rules", choices=("all", "none"), default="all", help="to take out")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    rules = list(RULES)[: None if arguments.rules == "all" else 1]
    cases = list(itertools.product(plants.PLANTS, arguments.seeds, [rules]))
    fits, expected, warned = np.transpose(in_processes(outcome, cases, arguments.processes))
    print(machine(), f"{len(cases)} plants", sep="\n")
    far = expected[0] - fits[0] > 20
    print(f"over 20 points below expected: {far.sum()}, {(far & (warned[0] == 0)).sum()} unwarned")
    for rule, row, promised in zip(rules, fits, expected, strict=True):
        change = row - fits[0]
        print(
            f"without {rule:29} mean {row.mean():5.1f}, worst {row.min():5.1f}, "
            f"change {change.mean():+.1f} ± {change.std(ddof=1) / len(row) ** 0.5:.1f}, "
            f"expected within 10 points on {np.sum(abs(row - promised) <= 10)}"
        )


if __name__ == "__main__":
    main()
