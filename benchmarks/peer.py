"""`identify` against jax-sysid 1.1.0, which pins an old jax and so needs its own environment.

python -m venv peer && peer/bin/pip install jax-sysid==1.1.0
python benchmarks/peer.py peer/bin/python compiled CASE.npz ...
python benchmarks/peer.py peer/bin/python fresh CASE.npz ... [--ways given chosen quick cached]

A case has `nx`, and `u`, `p` and `y`: as (run, time, channel), or as (time, channel) with the
`starts` of its records.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import machine, seconds

import lpvjax as lpv

PEER = Path(__file__).with_name("jax_sysid_fit.py")
FRESH = """
import sys, numpy as np, lpvjax as lpv
case, way = np.load(sys.argv[1]), sys.argv[2]
parts = (np.split(case[n], case["starts"][1:]) if "starts" in case else case[n][:1] for n in "upy")
if way == "cached":
    lpv.keep_compiled_code(sys.argv[3])
lpv.identify(
    [lpv.Data(u=u, p=p, y=y) for u, p, y in zip(*parts)],
    nx=int(case["nx"]) if way in ("given", "cached") else None,
    effort="quick" if way == "quick" else "normal",
)
"""
WAYS = ("given", "chosen", "quick", "cached")

# jax-sysid is stopped after this many times lpvjax's time, which leaves a bound on the ratio.
PATIENCE = 3


def compiled(python: str, path: Path) -> float:
    case = np.load(path)
    records = [
        lpv.Data(u=u, p=p, y=y) for u, p, y in zip(*(case[name] for name in "upy"), strict=True)
    ]
    for _ in range(2):
        ours = np.mean(
            [
                seconds(lambda r=record: lpv.identify(r, nx=int(case["nx"])).model)
                for record in records
            ]
        )
    output = subprocess.run(
        [python, PEER, path, str(len(records))], capture_output=True, text=True, check=True
    )
    theirs = np.mean([float(line) for line in output.stdout.split()[-len(records) :]])
    print(f"{path.stem:22}{ours:8.2f} s{theirs:8.2f} s{theirs / ours:7.1f} ×", flush=True)
    return theirs / ours


def fresh(python: str, path: Path, ways: list[str], repeats: int) -> list[float]:
    """Whole processes, over jax-sysid's. Only "cached" finds compiled code on disk."""
    unset = "JAX_", "PYTHONDONTWRITEBYTECODE"  # an installed package has its bytecode
    plain = {name: value for name, value in os.environ.items() if not name.startswith(unset)}

    def process(*command: object, limit: float | None = None) -> float:
        start = time.perf_counter()
        with contextlib.suppress(subprocess.TimeoutExpired):
            words = list(map(str, command))
            subprocess.run(words, env=plain, check=True, stdout=subprocess.DEVNULL, timeout=limit)
        return time.perf_counter() - start

    def in_turn(commands: list[tuple]) -> list[float]:
        ours = [process(*command) for command in commands]
        return [*ours, process(python, PEER, path, 1, limit=PATIENCE * max(ours))]

    with tempfile.TemporaryDirectory() as folder:
        commands = [(sys.executable, "-c", FRESH, path, way, folder) for way in ways]
        if "cached" in ways:
            process(*commands[ways.index("cached")])
        *ours, theirs = np.median([in_turn(commands) for _ in range(repeats)], axis=0)
    ratios = [own / theirs for own in ours]
    row = ", ".join(f"{way} {ratio:.2f}" for way, ratio in zip(ways, ratios, strict=True))
    stopped = " (stopped)" * bool(theirs >= PATIENCE * max(ours))
    print(f"{path.stem:22}jax-sysid {theirs:5.1f} s{stopped}; {row}", flush=True)
    return ratios


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("python")
    parser.add_argument("measure", choices=("compiled", "fresh"))
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lpv.LPVWarning)
    print(machine())
    if arguments.measure == "fresh":
        rows = [
            fresh(arguments.python, path, arguments.ways, arguments.repeats)
            for path in arguments.cases
        ]
        print("geometric means", np.exp(np.log(rows).mean(axis=0)).round(2))
        print("worst", np.max(rows, axis=0).round(2))
    else:
        print(f"{'case':22}{'lpvjax':>10}{'jax-sysid':>10}")
        ratios = [compiled(arguments.python, path) for path in arguments.cases]
        print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.1f} ×, least {min(ratios):.1f} ×")
