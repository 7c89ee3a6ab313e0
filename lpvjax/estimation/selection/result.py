"""What `identify` returns."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from lpvjax.analysis.next_experiment import NextExperiment, next_experiment
from lpvjax.data.faults import Fault
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection import summary
from lpvjax.estimation.selection.options import Attempt, Choice, OrderEvidence
from lpvjax.estimation.state_space.uncertainty import Uncertainty, uncertainty_of
from lpvjax.models.forecast import Forecasts
from lpvjax.models.lpvss import LPVSS
from lpvjax.records.experiment import Experiment


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identification(Forecasts):
    """What `identify` returns: the model, and how it came about. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's fitted initial state.
        choices: the `value` and the `why` of each option of `identify` that shapes the model.
        attempts: the fits that were tried.
        orders: the evidence for the order, if that was chosen.
        simulation, prediction: the model's scores on the training records, from `x0`.
        expected: the scores to expect on new data: those on samples that the fit did not see. They
            are of free runs; or of one step, if the model has no input or is unstable.
        expected_time_invariant: the same for a model that does not depend on p.
        explains: whether its prediction errors on them pass as noise.
        warnings: reasons to doubt it.
        set_aside: the faulty samples, which neither the fit nor the scores have seen.
        baselines: for each record, the drift that was taken off its outputs; or None.

    Example:
        >>> data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0, snr_db=20)
        >>> lpv.identify(data, nx=2).choices["focus"].value
        'prediction'
    """

    model: LPVSS
    x0: np.ndarray
    choices: Mapping[str, Choice]
    attempts: tuple[Attempt, ...]
    orders: OrderEvidence | None
    simulation: Scores
    prediction: Scores
    expected: Scores
    expected_time_invariant: Scores
    explains: bool
    warnings: tuple[str, ...]
    set_aside: tuple[Fault, ...]
    baselines: tuple[np.ndarray, ...] | None
    _experiment: Experiment
    _raised: tuple[str, ...]  # the warnings that are more than usual with measured data
    _rivals: Callable[[], tuple[LPVSS, ...]] = dataclasses.field(default=tuple, kw_only=True)

    @property
    def rivals(self) -> tuple[LPVSS, ...]:
        """The other models that the search fitted, in the order of `attempts`."""
        return self._rivals()

    @property
    def next_experiment(self) -> NextExperiment | None:
        """What to measure next: the `p`, `input` and `hold` at which the rivals disagree most.

        It is None if they agree everywhere to within half of the model's usual error.
        """
        return next_experiment(self.model)

    def uncertainty(self) -> Uncertainty:
        """The parameters' covariance, and confidence bands from it, as by `uncertainty`."""
        rules = self.choices["structure"].value
        entries = {name: rule for name, rule in rules.items() if not isinstance(rule, str)}
        return uncertainty_of(self.model, self._experiment, self.choices["focus"].value, entries)

    def __repr__(self) -> str:
        lengths = [len(record) for record in self._experiment.records]
        without_p = self.expected_time_invariant if self.model.np else None
        sections = {
            "To expect on new data": list(summary.expectation(self.expected, without_p)),
            "Fit to the training data": f"{self.simulation}\n{self.prediction}".splitlines(),
            "The model": list(summary.description(self.model, self.choices)),
            "Warnings": list(self.warnings),
            "Next": list(summary.next_steps(self.next_experiment, self.explains)),
        }
        return summary.laid_out(summary.headline(self.model, lengths), sections)
