"""What `fit_self_scheduled` returns."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from lpvjax.analysis.verdict import LIMITS
from lpvjax.annotations import Focus
from lpvjax.data.faults import Fault
from lpvjax.data.scores import Scores
from lpvjax.estimation.pem.doubts import is_poor, poor_fits
from lpvjax.estimation.selection.summary import laid_out
from lpvjax.models.forecast import Forecasts
from lpvjax.models.self_scheduled import SelfScheduled

_OVERFIT = 3.0  # the ratio of held-out to training RMSE


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SelfScheduledFit(Forecasts):
    """What `fit_self_scheduled` returns. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's initial state.
        simulation, prediction: its scores on the training records.
        expected: the scores to expect on new data: those on samples that the fit did not see.
        held_out: the scores on the last fifth of each record, of the model as it was before it was
            fitted to those samples.
        tried: the held-out fit in percent of each size that was tried, the chosen one first. It is
            empty unless a network was grown.
        warnings: reasons to doubt the model.
        set_aside, baselines: as for `Identification`.

    Example:
        >>> u = np.random.default_rng(0).normal(size=300)
        >>> lpvss = lpv.LPVSS(A=[[[0.5]], [[0.3]]], B=[[1]], C=[[1]])
        >>> true = lpv.SelfScheduled(lpvss, lambda x, u: x / (1 + abs(x)))
        >>> fit = lpv.fit_self_scheduled(lpv.Data(u=u, y=true.simulate(u)), start=true)
        >>> fit.held_out.fit.round().tolist()
        [100.0]
    """

    model: SelfScheduled
    x0: np.ndarray
    simulation: Scores
    prediction: Scores
    held_out: Scores
    warnings: tuple[str, ...]
    expected: Scores
    tried: Mapping[str, float]
    _: dataclasses.KW_ONLY
    set_aside: tuple[Fault, ...] = ()
    baselines: tuple[np.ndarray, ...] | None = None

    def __repr__(self) -> str:
        source = f"its outputs up to lag {self.model.lags}" if self.model.lags else "its state"
        sections = {
            "To expect on new data": [f"held-out {row}" for row in str(self.expected).splitlines()],
            "Fit to the training data": f"{self.simulation}\n{self.prediction}".splitlines(),
            "Tried (held-out fit, the chosen one first)": [
                f"{fit:6.2f} %  {size}" for size, fit in self.tried.items()
            ],
            "Warnings": list(self.warnings),
        }
        return laid_out(f"nx = {self.model.nx}, scheduled by {source}", sections)


def doubts_of(result: SelfScheduledFit, focus: Focus) -> Iterator[str]:
    fitted, expected = getattr(result, focus), result.expected
    yield from poor_fits(fitted, "It is mostly noise, or it needs another schedule or more states.")
    for output in np.flatnonzero(~is_poor(fitted)):
        name, ratio = fitted.names[output], expected.rmse[output] / fitted.rmse[output]
        if not expected.fit[output] >= LIMITS[focus][0]:
            yield (
                f"Poor fit: the {focus} of {name} reaches {fitted.fit[output]:.0f} % on the "
                f"training data, but only {expected.fit[output]:.0f} % on held-out samples. Use a "
                "longer record that goes over its range more often."
            )
        elif ratio > _OVERFIT and expected.fit[output] < 99:
            yield (
                f"The error in {name} was {ratio:.1f} times larger on held-out samples: the model "
                "may not carry over to new data. Use a longer record or a smaller model."
            )
