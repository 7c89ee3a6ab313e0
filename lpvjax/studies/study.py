"""The result of a Monte Carlo study, and its finished batches as files in a folder."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import check_choice
from lpvjax.core.errors import DataError, quietly
from lpvjax.core.files import PathLike, check_output, write_atomically
from lpvjax.estimation.moving_average.loss import Ridge
from lpvjax.estimation.selection.search import Search
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.numerics.levenberg import Status
from lpvjax.studies.chain import Chain, Measure
from lpvjax.studies.signals import Excitation, experiment


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of `monte_carlo`. Print it for a table.

    A failed run stays in every statistic, with the rate that its model got: 0 if it diverged or
    there was none.

    Attributes:
        snr_db: the noise levels.
        seeds: the seed of each run.
        values: best fit rates in percent, (levels, runs), by measure: "simulation" and
            "prediction", which for a `Chain` come after "realized" or "refined".
        status: each run's `Status` as an integer, (levels, runs).

    Example:
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> study = lpv.monte_carlo(lpv.studies.benchmark_system(), chain, seeds=3, snr_db=20)
        >>> study.seeds, study.failed
        ((0, 1, 2), array([0]))
    """

    snr_db: tuple[float, ...]
    seeds: tuple[int, ...]
    values: dict[Measure, Float[np.ndarray, "levels runs"]]
    status: Int[np.ndarray, "levels runs"]

    @property
    def failed(self) -> Int[np.ndarray, " levels"]:
        """The number of failed runs at each noise level."""
        return np.sum(self.status == Status.FAILED, axis=1)

    def mean(self, measure: Measure) -> Float[np.ndarray, " levels"]:
        """The mean best fit rate over the runs.

        Args:
            measure: a key of `values`.

        Returns:
            One value a noise level.

        Raises:
            DataError: if the study has no such measure.

        Example:
            >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
            >>> true = lpv.studies.benchmark_system()
            >>> study = lpv.monte_carlo(true, chain, seeds=3, snr_db=20)
            >>> study.mean("realized simulation") > 80
            array([ True])
        """
        return self._of(measure).mean(axis=1)

    def std(self, measure: Measure) -> Float[np.ndarray, " levels"]:
        """The sample standard deviation of the best fit rate over the runs.

        Args:
            measure: a key of `values`.

        Returns:
            One value a noise level; 0 if there is only one run.

        Raises:
            DataError: if the study has no such measure.

        Example:
            >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
            >>> true = lpv.studies.benchmark_system()
            >>> study = lpv.monte_carlo(true, chain, seeds=3, snr_db=20)
            >>> study.std("realized simulation") < 5
            array([ True])
        """
        return self._of(measure).std(axis=1, ddof=min(1, len(self.seeds) - 1))

    def quantile(
        self, measure: Measure, q: float | Sequence[float]
    ) -> Float[np.ndarray, "... levels"]:
        """Quantiles of the best fit rate over the runs.

        Args:
            measure: a key of `values`.
            q: one share between 0 and 1, or several.

        Returns:
            One value a noise level, in one row a share if there are several.

        Raises:
            DataError: if the study has no such measure.

        Example:
            >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
            >>> true = lpv.studies.benchmark_system()
            >>> study = lpv.monte_carlo(true, chain, seeds=3, snr_db=20)
            >>> study.quantile("realized simulation", [0.05, 0.95]).shape
            (2, 1)
        """
        return np.quantile(self._of(measure), q, axis=1)

    def table(self) -> str:
        """The statistics of every measure at every noise level, as text."""
        header = "".join(f"{title:>9}" for title in ("mean", "std", "5 %", "median", "95 %"))
        lines = [f"Best fit rate in % over {len(self.seeds)} runs", f"{'':24}{header}"]
        stopped = np.sum(self.status == Status.MAX_STEPS, axis=1)
        for level, snr in enumerate(self.snr_db):
            lines.append(
                f"SNR {snr:g} dB: {self.failed[level]} failed, {stopped[level]} at the step limit"
            )
            for measure in self.values:
                row = (
                    self.mean(measure),
                    self.std(measure),
                    *self.quantile(measure, [0.05, 0.5, 0.95]),
                )
                lines.append(f"  {measure:22}" + "".join(f"{cell[level]:9.3f}" for cell in row))
        return "\n".join(lines)

    __repr__ = table

    def _of(self, measure: Measure) -> np.ndarray:
        check_choice("measure", measure, self.values)
        return self.values[measure]


FORMAT = "lpvjax study batch"
VERSION = 1


class Outcome(NamedTuple):
    """How one trial ended. The names of the fields are the keys in a saved batch."""

    seed: int
    snr_db: float
    status: int
    rates: dict[str, float]


def settings_of(
    system: Any, chain: object, samples: int, u: Excitation, p: Excitation
) -> dict[str, object]:
    """All that a run's result depends on, besides its seed, its noise level and a function."""

    def plain(value: object) -> object:
        if isinstance(value, Ridge):
            return [float(value.weight), float(value.lag_growth), float(value.p_growth)]
        return float(value) if isinstance(value, np.generic | np.ndarray | jax.Array) else value

    def signature(signal: Tensor) -> list[float]:
        """A function cannot be saved, but a few sums over one of its signals can."""
        weights = np.cos(np.outer([1, 2, 3], np.arange(samples) ** 2))
        return np.round(weights @ np.asarray(signal), 6).ravel().tolist()

    if _is_plain(system):
        arrays = [np.asarray(M).tolist() for M in (*matrices(system), system.noise_covariance)]
        if system.error_filter is not None:
            arrays.append(np.asarray(system.error_filter).tolist())
    else:
        with quietly():
            y = experiment(system, 0, samples=samples, snr_db=0.0).y
        arrays = [signature(y / y.std(axis=0)), [float(f"{size:.6g}") for size in y.std(axis=0)]]
    key = jax.random.key(0)
    signals = {"system": arrays, "samples": samples}
    signals |= {"u": signature(u(key, samples, 1)), "p": signature(p(key, samples, 1))}
    if isinstance(chain, Search):
        return {"estimator": "Search", "nx": chain.nx, "effort": chain.effort} | signals
    if not isinstance(chain, Chain):
        return signals
    # A batch's name is a hash of its text, in which the ridges come first.
    fields = sorted(dataclasses.fields(chain), key=lambda f: not f.name.endswith("ridge"))
    names = [f.name for f in fields if f.name not in ("parallel", "form")]
    search = {"search": "enhanced"} if chain.method == "gn" else {}
    return {name: plain(getattr(chain, name)) for name in names} | signals | search


def _is_plain(system: object) -> bool:
    """Whether its matrices and its noise model say all of it."""
    if not isinstance(system, LPVSS):
        return False
    return system.basis is None and system.p_limits is None and not system._delays.longest


class Checkpoint:
    """A folder that belongs to one study, known by `settings`. Its files are never changed."""

    def __init__(self, folder: PathLike, settings: dict[str, object]) -> None:
        self.folder = Path(folder)
        self.settings = json.loads(json.dumps(settings))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"The checkpoint folder {folder} cannot be made: {error.strerror}."
            ) from error
        check_output(self.folder / "batch.json")

    def read(self) -> list[Outcome]:
        return [
            run for path in sorted(self.folder.glob("batch-*.json")) for run in self._runs(path)
        ]

    def add(self, runs: list[Outcome]) -> None:
        rows = [
            run._asdict() | {"snr_db": repr(run.snr_db)} for run in runs
        ]  # JSON has no infinity
        text = json.dumps(
            {"format": FORMAT, "version": VERSION, "settings": self.settings, "runs": rows}
        )
        write_atomically(
            self.folder / f"batch-{hashlib.sha256(text.encode()).hexdigest()[:16]}.json", text
        )

    def _runs(self, path: Path) -> list[Outcome]:
        try:
            saved = json.loads(path.read_text())
            if saved["version"] > VERSION:
                raise DataError(f"{path} was saved by a newer lpvjax. Upgrade to resume it.")
            changed = [
                key for key, value in saved["settings"].items() if self.settings.get(key) != value
            ]
            if changed:
                raise DataError(
                    f"{self.folder} holds another study, which differs in {', '.join(changed)}. "
                    "Give each study its own folder."
                )
            return [Outcome(**row | {"snr_db": float(row["snr_db"])}) for row in saved["runs"]]
        except DataError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"{path} is damaged. Delete it, and its runs will be done again."
            ) from error
