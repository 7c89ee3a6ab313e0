"""Timing, and the description of the machine that every benchmark prints."""

import multiprocessing
import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvjax as lpv


def machine() -> str:
    name = platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        models = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        name = models[0].split(": ")[1] if models else name
    return (
        f"{name}, {os.cpu_count()} cores, jax {jax.__version__} on {jax.devices()[0].device_kind}"
    )


def in_processes(job: Callable[[Any], Any], cases: Sequence[Any], processes: int) -> list[Any]:
    """The job's results in order. A process is replaced now and then, to free its programs."""
    with multiprocessing.get_context("spawn").Pool(processes, maxtasksperchild=8) as pool:
        return pool.map(job, cases, chunksize=3)


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def medians(jobs: Mapping[str, Callable[[], Any]], repeats: int = 9) -> dict[str, float]:
    """Each job's median time after a first call, which compiles."""
    result = {}
    for name, job in jobs.items():
        seconds(job)
        time.sleep(0.3)  # BLAS threads spin for a while after the job before
        result[name] = float(np.median([seconds(job) for _ in range(repeats)]))
    return result


def error_percent(model: lpv.LPVSS, test: lpv.Data) -> float:
    """The free-run error from rest, relative to the output's spread; at most 100."""
    error = np.linalg.norm(test.y - np.asarray(model.simulate(test.u, test.p)))
    return float(np.fmin(100 * error / np.linalg.norm(test.y - test.y.mean(axis=0)), 100))
