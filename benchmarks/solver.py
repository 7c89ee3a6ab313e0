"""The solver's time for one step and its memory, against the samples and the rows of a table.

python benchmarks/solver.py [--parallel] [SAMPLESxROWS ...]

It runs on the device that JAX finds, each size in a process of its own. The model has nx = 4,
nu = ny = np = 2 and 132 free parameters. `--parallel` gives a CPU the accelerator's form.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
from common import machine, seconds

import lpvjax as lpv
from lpvjax.core.threads import single_threaded_blas
from lpvjax.estimation.state_space.fits import Descent, fit_all
from lpvjax.estimation.state_space.problem import Problem
from lpvjax.estimation.state_space.structure import OFFSETS
from lpvjax.models.lpvss import matrices
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.recording import Recording

SIZES = ["10000x1", "100000x1", "1000000x1", "1000x16", "1000x160"]
STEPS = 2  # so few that none is rejected, which on a CPU would cost less


def peak_gigabytes() -> float:
    """Of an accelerator, or else of the whole process."""
    statistics = jax.devices()[0].memory_stats()
    if statistics:
        return statistics["peak_bytes_in_use"] / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


@single_threaded_blas()
def measure(samples: int, rows: int, parallel: bool | None) -> str:
    true = lpv.studies.random_system(3, nx=4, nu=2, ny=2, np=2)
    data = lpv.studies.experiment(true, 0, samples=samples, snr_db=20)
    problem = Problem(Recording([data], None, parallel=use_parallel(parallel)), 4, OFFSETS["none"])
    start = problem.point(matrices(true.replace(A=0.8 * true.A, B=1.1 * true.B)))
    table = [Descent(problem, start, STEPS, tolerance=0.0)] * rows
    first = seconds(lambda: fit_all(table))
    again = min(seconds(lambda: fit_all(table)) for _ in range(2))
    nanoseconds = 1e9 * again / (samples * rows * (STEPS + 1))  # the start costs as much as a step
    return f"{samples:9}{rows:6}{first:14.2f}{nanoseconds:22.1f}{peak_gigabytes():12.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES)
    parser.add_argument("--parallel", action="store_true", default=None)
    arguments = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        print(pool.submit(machine).result())
        print("  samples  rows  first call, s  ns a sample and step  memory, GB")
        for size in arguments.sizes:
            samples, rows = map(int, size.split("x"))
            print(pool.submit(measure, samples, rows, arguments.parallel).result(), flush=True)
