"""What `identify` returns."""

import dataclasses
import textwrap
from collections.abc import Callable, Mapping

import numpy as np

from lpvjax.analysis.scores import Scores
from lpvjax.data.faults import Fault
from lpvjax.estimation.selection.options import Attempt, Choice
from lpvjax.estimation.selection.orders import OrderEvidence
from lpvjax.estimation.state_space.experiment import Experiment
from lpvjax.estimation.state_space.uncertainty import Uncertainty, uncertainty_of
from lpvjax.models.bases import Basis, PiecewiseLinear
from lpvjax.models.lpvss import LPVSS

_SHOWN = 10  # attempts


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` returns: the model, and how it came about. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's fitted initial state.
        choices: the `value` and the `why` of each option of `identify` that shapes the model.
        attempts: the fits that were tried.
        orders: the evidence for the order, if that was chosen.
        simulation, prediction: the model's scores on the training records, from `x0`.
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
    explains: bool
    warnings: tuple[str, ...]
    set_aside: tuple[Fault, ...]
    baselines: tuple[np.ndarray, ...] | None
    _experiment: Experiment
    _expected: Callable[[], Scores]
    _time_invariant: Callable[[], Scores]

    @property
    def expected(self) -> Scores:
        """The scores to expect on new data: those on samples that the fit did not see.

        They are of free runs that start as `initial_state` would; or of the one-step prediction, if
        the model has no input or is unstable. After white errors they are found when first read.
        """
        return self._expected()

    @property
    def expected_time_invariant(self) -> Scores:
        """The same for a model of this order that does not depend on p."""
        return self._time_invariant()

    def uncertainty(self) -> Uncertainty:
        """The parameters' covariance, and confidence bands from it, as by `uncertainty`."""
        rules = self.choices["structure"].value
        entries = {name: rule for name, rule in rules.items() if not isinstance(rule, str)}
        return uncertainty_of(self.model, self._experiment, self.choices["focus"].value, entries)

    def __repr__(self) -> str:
        model, lengths = self.model, [len(record) for record in self._experiment.records]
        samples, records = sum(lengths), f" in {len(lengths)} records" * (len(lengths) > 1)
        signals = f"{', '.join(model.u_names) or 'noise'} -> {', '.join(model.y_names)}"
        scheduled = f", scheduled by {', '.join(model.p_names)}" if model.np else ", time-invariant"
        expected = [
            f"{self.expected.kind} of {name}: fit {fit:.1f} %"
            for name, fit in zip(model.y_names, self.expected.fit, strict=True)
        ]
        if model.np:
            plain = self.expected_time_invariant.fit
            expected = [
                f"{line}; without p, {fit:.1f} %" for line, fit in zip(expected, plain, strict=True)
            ]
        sections = {
            "To expect on new data": expected,
            "Fit to the training data": f"{self.simulation}\n{self.prediction}".splitlines(),
            "Chosen": [
                f"{name:10} {_spelled(c.value)}: {c.why}" for name, c in self.choices.items()
            ],
            "Tried (error relative to the best)": [
                f"{a.error:8.3f}  {a.focus}, {a.steps} steps from {a.start}"
                for a in self.attempts[:_SHOWN]
            ],
            "Warnings": list(self.warnings),
        }
        lines = [f"{signals}{scheduled}: nx = {model.nx}, from {samples} samples{records}"]
        for title, rows in sections.items():
            wrapped = (
                textwrap.fill(row, 98, initial_indent="  ", subsequent_indent=" " * 13)
                for row in rows
            )
            lines += ["", title, *wrapped] if rows else []
        return "\n".join(lines)


def _spelled(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{name} {rule if isinstance(rule, str) else 'fixed entries'}"
            for name, rule in value.items()
        )
    if isinstance(value, PiecewiseLinear) and isinstance(value.knots, tuple):
        return f"piecewise linear with {' and '.join(str(len(row)) for row in value.knots)} knots"
    return type(value).__name__ if isinstance(value, Basis) else str(value).replace("None", "none")
