"""The result of a Monte Carlo study."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from lpvjax.data.checks import check_choice
from lpvjax.numerics.levenberg import Status
from lpvjax.studies.chain import Measure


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
