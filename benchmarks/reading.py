"""`read` against `pandas.read_csv` on a million rows: CPU time, and growth of the peak memory.

python benchmarks/reading.py

Each figure is a median over fresh processes that have read a short file first. It needs Linux.
"""

import multiprocessing
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import machine

import lpvjax as lpv

ROWS = 1_000_000
REPEATS = 5
EUROPEAN = {"sep": ";", "decimal": ","}
DOTTED = "%d.%m.%Y %H:%M:%S"

# How pandas writes each form, and what it must be told to read it. lpvjax is told nothing.
FORMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "numbers": ({}, {}),
    "decimal commas": (EUROPEAN, EUROPEAN),
    "quoted numbers": ({"quoting": 1}, {}),
    "spaces": ({"sep": " "}, {"sep": r"\s+"}),
    "ISO dates": ({}, {"parse_dates": ["t"]}),
    "dotted dates, decimal commas": (
        EUROPEAN | {"date_format": DOTTED},
        EUROPEAN | {"parse_dates": ["t"], "date_format": DOTTED},
    ),
}


def write(path: Path, form: str, rows: int) -> None:
    signals = np.random.default_rng(0).normal(size=(rows, 4)).round(5)
    frame = pd.DataFrame(signals, columns=["u1", "u2", "p", "y"])
    dates = pd.date_range("2024-01-01", periods=rows, freq="s")
    frame.insert(0, "t", dates if "dates" in form else np.arange(rows) / 100)
    frame.to_csv(path, index=False, **FORMS[form][0])


def memory(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def read(path: Path, form: str, ours: bool) -> object:
    if ours:
        return lpv.read(path, u=["u1", "u2"], p="p", y="y", time="t")
    return pd.read_csv(path, **FORMS[form][1])


def measure(short: Path, long: Path, form: str, ours: bool) -> tuple[float, float]:
    """Seconds and megabytes."""
    read(short, form, ours)
    before = memory("VmRSS")
    start = time.process_time()
    read(long, form, ours)
    return time.process_time() - start, memory("VmHWM") - before


if __name__ == "__main__":
    print(f"{machine()}, pandas {pd.__version__}")
    fresh = multiprocessing.get_context("forkserver")
    fresh.set_forkserver_preload(["lpvjax", "pandas"])
    with tempfile.TemporaryDirectory() as folder, fresh.Pool(1, maxtasksperchild=1) as pool:
        short = Path(folder) / "short.csv"
        long = Path(folder) / "long.csv"
        for form in FORMS:
            write(short, form, 100)
            write(long, form, ROWS)
            runs = [
                [pool.apply(measure, (short, long, form, ours)) for ours in (True, False)]
                for _ in range(REPEATS)
            ]
            ours, theirs = np.median(runs, axis=0)
            slower, larger = ours / theirs
            print(
                f"{form:30}{slower:5.2f} × the time of {theirs[0]:.2f} s,"
                f"{larger:5.2f} × the memory of {theirs[1]:.0f} MB"
            )
