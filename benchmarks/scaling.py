"""Time and peak memory against the problem's size, each point in a process of its own.

python benchmarks/scaling.py [--chart scaling.png] [--only samples]
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from common import machine, seconds

import lpvjax as lpv
from lpvjax import studies
from lpvjax.studies.paper import paper_chain

LONG = 30  # seconds, beside which compiling hardly counts


def identify(nx: int = 4, np: int = 2, samples: int = 5000) -> Callable:
    data = studies.experiment(
        studies.random_system(0, nx=nx, nu=2, ny=2, np=np), 0, samples=samples, snr_db=30
    )
    return lambda: lpv.identify(data, nx=nx).model


def records(count: int) -> Callable:
    data = studies.experiment(studies.benchmark_system(), 0, samples=100 * count, snr_db=30)
    parts = [data[start : start + 100] for start in range(0, len(data), 100)]
    return lambda: lpv.identify(parts, nx=2).model


def batch(size: int) -> Callable:
    system = studies.benchmark_system()
    return lambda: (
        lpv.monte_carlo(system, paper_chain(10.0), seeds=64, snr_db=10, batch_size=size).status
    )


def study(runs: int) -> Callable:
    system = studies.benchmark_system()
    chain = lpv.Chain(nx=2, nb=2, nc=1, refine=False)
    return lambda: lpv.monte_carlo(system, chain, seeds=runs, snr_db=20).status


def realization(nb: int, full: bool) -> Callable:
    exact = studies.random_system(0, nx=4, nu=2, ny=2, np=3).to_max(nb=nb)
    return lambda: lpv.ho_kalman(exact, nx=4, full=full).model


def kernel_form(nb: int) -> Callable:
    data = studies.experiment(studies.random_system(0, nx=4, nu=2, ny=2, np=5), 0, samples=5000)
    return lambda: lpv.ho_kalman(lpv.fit_max(data, nb=nb, nc=2).model, nx=4).model


SERIES = {
    "samples": (
        "identify, nx = 4, np = 2",
        {n: functools.partial(identify, samples=n) for n in (10**4, 10**5, 10**6, 10**7)},
    ),
    "records": (
        "identify, 100 samples each",
        {n: functools.partial(records, n) for n in (100, 1000, 10_000)},
    ),
    "nx": (
        "identify, N = 5000, np = 2",
        {n: functools.partial(identify, nx=n) for n in (2, 4, 8, 12, 20)},
    ),
    "np": (
        "identify, N = 5000, nx = 4",
        {n: functools.partial(identify, np=n) for n in (1, 2, 4, 7, 10)},
    ),
    "batch size": (
        "64 runs of the paper's study",
        {n: functools.partial(batch, n) for n in (1, 4, 16, 64)},
    ),
    "runs": (
        "monte_carlo, nb = 2",
        {n: functools.partial(study, n) for n in (100, 1000, 10_000)},
    ),
    "nb, reduced": (
        "Ho-Kalman, np = 3",
        {n: functools.partial(realization, n, False) for n in (4, 6, 8, 10)},
    ),
    "nb, full": (
        "Ho-Kalman, np = 3",
        {n: functools.partial(realization, n, True) for n in (4, 6, 8, 10)},
    ),
    "nb, kernel form": ("fit_max and Ho-Kalman, np = 5", {6: functools.partial(kernel_form, 6)}),
}


def measure(make: Callable[[], Callable]) -> tuple[float, float]:
    """Seconds once compiled, unless the first call is `LONG`; and the process's peak in GB."""
    warnings.simplefilter("ignore", lpv.LPVWarning)
    job = make()
    first = seconds(job)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    return first if first > LONG else seconds(job), peak


def chart(results: dict[str, dict[int, tuple[float, float]]], path: str) -> None:
    from matplotlib.figure import Figure

    panels = list(
        dict.fromkeys(name.split(",")[0] for name, points in results.items() if len(points) > 1)
    )
    figure = Figure(figsize=(2.7 * len(panels), 4.6), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex="col", squeeze=False)
    for name, points in results.items():
        if len(points) > 1:
            variable, _, label = name.partition(", ")
            top, bottom = axes[:, panels.index(variable)]
            top.semilogy(list(points), [time for time, _ in points.values()], "o-", label=label)
            bottom.plot(list(points), [peak for _, peak in points.values()], "o-")
            top.set_title(SERIES[name][0], fontsize=9)
            bottom.set(
                xlabel=variable,
                xscale="linear" if variable in ("nx", "np", "nb") else "log",
                ylim=(0, None),
            )
            if label:
                top.legend(frameon=False)
    axes[0, 0].set_ylabel("seconds, once compiled")
    axes[1, 0].set_ylabel("peak memory, GB")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart")
    parser.add_argument("--only", choices=SERIES)
    arguments = parser.parse_args()
    print(machine())
    results: dict[str, dict[int, tuple[float, float]]] = {}
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in [arguments.only] if arguments.only else SERIES:
            title, points = SERIES[name]
            for value, make in points.items():
                time, peak = results.setdefault(name, {})[value] = pool.submit(
                    measure, make
                ).result()
                print(f"{title}; {name} = {value}: {time:.3g} s, {peak:.2f} GB", flush=True)
    if arguments.chart:
        chart(results, arguments.chart)
