"""The user's records with what is known of them beyond their signals: delays and initial states."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.data.checks import as_real, check_choice, namespace
from lpvjax.data.excitation import begins_at_rest, resting_input
from lpvjax.data.record import Data
from lpvjax.estimation.state_space.noise import Predictor
from lpvjax.estimation.state_space.recording import Recording, end_to_end
from lpvjax.models.bases import Basis
from lpvjax.models.delays import Delays, Rests
from lpvjax.models.lpvss import LPVSS

Beginning = Literal["rest", "free"]


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Records without gaps. For each, `rests` has the input at which it rested before, or None."""

    records: list[Data]
    delays: Delays
    rests: Rests

    def but(self, **changes: Any) -> "Experiment":
        return dataclasses.replace(self, **changes)

    @property
    def y(self) -> np.ndarray:
        return np.asarray(end_to_end(self.records, "y"))

    @property
    def kept(self) -> np.ndarray:
        """Which samples of the records, end to end, are those of the recording."""
        pairs = zip(self.records, self.rests, strict=True)
        return np.concat([np.arange(len(r)) >= self.delays.lost(rest) for r, rest in pairs])

    def recording(self, basis: Basis | None, *, parallel: bool, spare: bool = True) -> Recording:
        """For a model without delays."""
        aligned, rests = zip(*self.delays.aligned(self.records, self.rests), strict=True)
        return Recording(aligned, basis, parallel=parallel, spare=spare, rests=rests)

    def model(self, predictor: Predictor, labels: dict[str, Any]) -> LPVSS:
        """The model of the records, from the fit of the recording."""
        names = labels["p_names"]
        plain = predictor.model(labels | {"p_names": self.delays.p_names(names)})
        return plain._delayed(self.delays, names)

    def initial_states(self, model: LPVSS, fitted: Tensor) -> Tensor:
        """From those of the recording to those of the records, with the inputs on their way."""
        if not self.delays.longest:
            return fitted
        states = [model.initial_state(record) for record in self.records]
        return namespace(states).stack(states)


def rests_of(
    records: Sequence[Data], x0: Beginning | ArrayLike | None, origins: np.ndarray
) -> Rests:
    """By the user's word, or as the signals show. A stretch after a gap is never at rest."""
    numbers = origins[np.cumsum([0, *map(len, records[:-1])]), 0]
    pairs = list(zip(records, np.diff(numbers, prepend=-1) > 0, strict=True))
    if x0 is None:
        x0 = "rest" if all(begins_at_rest(r) for r, first in pairs if first) else "free"
    if not isinstance(x0, str):
        is_zero = not as_real("x0", x0).any()
        return [np.zeros(r.nu) if first and is_zero else None for r, first in pairs]
    check_choice("x0", x0, ("rest", "free"))
    return [resting_input(r) if first and x0 == "rest" else None for r, first in pairs]
