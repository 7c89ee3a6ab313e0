"""Cox and Tóth's Monte Carlo study. Run it with `python -m lpvjax.studies.paper`."""

import argparse
import math
from pathlib import Path

import numpy as np

from lpvjax.numerics.levenberg import Status
from lpvjax.studies.chain import Chain, ChainMethod
from lpvjax.studies.monte_carlo import monte_carlo
from lpvjax.studies.study import Study
from lpvjax.studies.systems import benchmark_system

# The paper's 8 × 10 selection, with outputs and inputs counted from 0.
ROWS = tuple((output, 0, word) for word in [(), (0,), (1,), (2,)] for output in (0, 1))
COLUMNS = (
    ((), 0, 0), ((), 0, 1), ((), 1, 0), ((0,), 0, 0), ((0,), 0, 1),
    ((1,), 0, 0), ((1,), 0, 1), ((2,), 0, 0), ((2,), 0, 1), ((1,), 1, 0),
)  # fmt: skip

# Its ridge weights for the process and the noise part, by SNR in dB.
RIDGES = {math.inf: (1.0, 100.0), 40.0: (0.1, 1.0), 10.0: (0.1, 1.0)}

# Its Table I: the mean and deviation of the best fit rate in simulation, then in prediction.
PRINTED = {
    "regularised LS": [
        (96.46, 0.5843, 96.46, 0.5840),
        (96.52, 0.5954, 97.08, 0.4496),
        (90.78, 1.570, 84.98, 1.780),
    ],
    "Gauss-Newton": [
        (96.69, 0.5511, 97.21, 0.4354),
        (96.87, 0.5429, 97.17, 0.4163),
        (90.76, 1.662, 84.29, 1.804),
    ],
    "PBSID": [
        (99.50, 0.1164, 99.64, 0.0834),
        (99.48, 0.1306, 99.04, 0.0553),
        (93.06, 0.8757, 85.25, 0.5100),
    ],
}


def paper_chain(snr_db: float, method: ChainMethod = "plr") -> Chain:
    """The paper's settings: its orders, its Hankel basis and its ridge weights.

    Args:
        snr_db: one of its noise levels: infinity, 40 or 10.
        method: pseudo-linear regression, "plr", Gauss-Newton, "gn", or its comparator, "pbsid",
            which has past and future windows of 3.

    Returns:
        A chain that stops at the realization.

    Raises:
        KeyError: at any other noise level.

    Example:
        >>> from lpvjax.studies.paper import paper_chain
        >>> paper_chain(40).process_ridge
        0.1
    """
    process, noise = RIDGES[snr_db]
    if method == "pbsid":
        return Chain(nx=2, nb=3, method=method, refine=False)
    return Chain(
        nx=2,
        nb=4,
        nc=2,
        method=method,
        form="kernel" if method == "plr" else "direct",  # the same fit, and quicker at this size
        process_ridge=process,
        noise_ridge=noise,
        rows=ROWS,
        columns=COLUMNS,
        refine=False,
    )


def table(runs: int, checkpoint: Path | None = None) -> str:
    """Run the study, which takes some minutes with the paper's 100 runs.

    Args:
        runs: how many at each noise level.
        checkpoint: a folder to save batches in and resume from.

    Returns:
        The study's figures as text, with the paper's beside them.

    Raises:
        DataError: if `runs` is below 1, or the folder is damaged or holds another study.

    Example:
        >>> from lpvjax.studies.paper import table
        >>> print(table(100))  # doctest: +SKIP
    """
    system = benchmark_system()
    tuned_gn = Chain(nx=2, method="gn", refine=False)

    def study(name: str, chain: Chain, snr_db: float) -> Study:
        folder = checkpoint and checkpoint / f"{name}-{snr_db:g}"
        return monte_carlo(system, chain, seeds=runs, snr_db=snr_db, checkpoint=folder)

    def line(label: str, cells: tuple[float, ...], failed: object) -> str:
        pairs = "".join(f"{cells[k]:10.3f} ({cells[k + 1]:.3f})" for k in (0, 2))
        return f"  {label:22}{pairs}{failed!s:>8}"

    lines = [
        f"Best fit rate in %, mean (deviation) of {runs} runs",
        f"{'simulation':>42}{'prediction':>18}{'failed':>8}",
    ]
    for level, snr_db in enumerate(RIDGES):
        tuned = study("tuned", Chain(nx=2), snr_db)
        rows = {
            "regularised LS": (study("plr", paper_chain(snr_db), snr_db), "realized"),
            "Gauss-Newton": (study("enhanced-gn", paper_chain(snr_db, "gn"), snr_db), "realized"),
            "PBSID": (study("pbsid", paper_chain(snr_db, "pbsid"), snr_db), "realized"),
            "self-tuned": (tuned, "realized"),
            "self-tuned, GN": (study("tuned-gn", tuned_gn, snr_db), "realized"),
            "refined": (tuned, "refined"),
        }
        lines.append(f"SNR {snr_db:g} dB")
        for label, (found, stage) in rows.items():
            measures = [measure for measure in found.values if measure.startswith(stage)]
            cells = tuple(of(measure)[0] for measure in measures for of in (found.mean, found.std))
            # The status is the last model's, and refinement can mend a realization that diverges.
            worst = np.min([found.values[measure] for measure in measures], axis=0)
            lines.append(line(label, cells, np.sum((found.status == Status.FAILED) | (worst == 0))))
        lines += [line(f"paper*, {label}", cells[level], "") for label, cells in PRINTED.items()]
    lines.append(
        "* From a system that the paper does not print: context, not a like-for-like comparison."
    )
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument(
        "--checkpoint", type=Path, help="a folder to save batches in and resume from"
    )
    arguments = parser.parse_args()
    print(table(arguments.runs, arguments.checkpoint))
