"""What `identify` returns."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lpvjax.analysis.scores import Scores
from lpvjax.annotations import Focus
from lpvjax.data.record import Data
from lpvjax.estimation.selection.orders import OrderEvidence
from lpvjax.estimation.state_space.structure import Rules
from lpvjax.estimation.state_space.uncertainty import Uncertainty, uncertainty
from lpvjax.models.lpvss import LPVSS


class Choice(NamedTuple):
    value: Any
    why: str


class Attempt(NamedTuple):
    """One fit that was tried. `error` is relative to the best with the same focus."""

    start: str
    focus: Focus
    steps: int
    error: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` returns: the model, and how it came about. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's fitted initial state.
        choices: the `value` and the `why` of "nx", "start", "focus", "offsets", "structure" and
            "ridge".
        attempts: the fits that were tried.
        orders: the evidence for the order, if that was chosen.
        simulation, prediction: the model's scores on the training records, from `x0`.
        explains: whether its prediction errors on them pass as noise.
        warnings: reasons to doubt it.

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
    _records: list[Data]
    _structure: Rules | None

    def uncertainty(self) -> Uncertainty:
        """The parameters' covariance, and confidence bands from it, as by `uncertainty`."""
        return uncertainty(
            self.model, self._records, focus=self.choices["focus"].value, structure=self._structure
        )

    def __repr__(self) -> str:
        model, samples = self.model, sum(map(len, self._records))
        records = f" in {len(self._records)} records" * (len(self._records) > 1)
        signals = f"{', '.join(model.u_names) or 'noise'} -> {', '.join(model.y_names)}"
        scheduled = f", scheduled by {', '.join(model.p_names)}" if model.np else ", time-invariant"
        sections = {
            "Fit to the training data": f"{self.simulation}\n{self.prediction}".splitlines(),
            "Chosen": [
                f"{name:10} {_spelled(c.value)}: {c.why}" for name, c in self.choices.items()
            ],
            "Tried (error relative to the best)": [
                f"{a.error:8.3f}  {a.focus}, {a.steps} steps from {a.start}" for a in self.attempts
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
        return ", ".join(f"{name} {rule}" for name, rule in value.items())
    return str(value)
