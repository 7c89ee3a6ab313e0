"""What the user has settled, and what `identify` reports of the rest."""

import dataclasses
import enum
from typing import Any, Literal, NamedTuple

import numpy as np

from lpvjax.core.annotations import LOSSES, Loss, Tensor
from lpvjax.core.checks import check_choice
from lpvjax.core.errors import DataError, option
from lpvjax.estimation.state_space.structure import Structure
from lpvjax.models.lpvss import LPVSS

Effort = Literal["quick", "normal", "thorough"]


class Start(enum.StrEnum):
    """Where a fit set out from."""

    LTI = "LTI subspace"
    LPV = "LPV subspace"
    POLES = "a bank of real poles"
    MAX = "MAX and Ho-Kalman"
    LONG = "LTI subspace, from a long past"
    UNREFINED = "LTI subspace, not refined"
    FREE_RUN = "a fit of the free run"
    REDRAWN = "the best poles, with random gains"
    TRUNCATED = "truncation of a higher order"
    PREDICTOR = "the best predictor"
    OWN = "your model"


# The strings that ask for one start alone.
SOLE_STARTS = {
    "max": Start.MAX,
    "lti": Start.LTI,
    "lpv": Start.LPV,
    Start.UNREFINED: Start.UNREFINED,
}


class Budget(NamedTuple):
    """How hard a search tries."""

    steps: int  # of each row under the blended loss, once p may act everywhere
    last_steps: int  # of the winner, if it is still improving
    detours: int  # rounds of further starts, while the best predictor is in doubt


BUDGETS = {
    "quick": Budget(steps=8, last_steps=0, detours=0),
    "normal": Budget(steps=23, last_steps=90, detours=4),
    "thorough": Budget(steps=23, last_steps=90, detours=8),
}

# Orders up to this share one table, and no fit goes beyond the other unless asked to.
LOW_ORDERS = 4
MOST_STATES = 10


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `identify`, checked. What is `None` is to be chosen."""

    nx: int | None
    max_nx: int | None = None
    effort: Effort = "normal"
    focus: Loss | None = None
    window: int | None = None
    structure: Structure = dataclasses.field(default_factory=dict)
    ridge: float | None = None
    pull: float | None = None
    stable: bool | None = None
    start: LPVSS | Start | None = None
    delay: tuple[int, ...] | Literal["auto"] | None = None
    p_lags: tuple[int, ...] | None = None
    x0: np.ndarray | str | None = None
    robust: bool | None = None
    drift: bool | None = None
    error_lags: int | None = None

    def __post_init__(self) -> None:
        check_choice("focus", self.focus, (None, *LOSSES))
        check_choice("effort", self.effort, BUDGETS)
        check_choice("stable", self.stable, (None, True, False))
        if self.window and self.focus == "prediction":
            focus = option("focus", self.focus)
            raise DataError(f"A window is for the simulation loss: leave it out with {focus}.")

    @property
    def budget(self) -> Budget:
        return BUDGETS[self.effort]

    def but(self, **changes: Any) -> "Options":
        return dataclasses.replace(self, **changes)


class Choice(NamedTuple):
    value: Any
    why: str


class Attempt(NamedTuple):
    """One fit that was tried. `error` is relative to that of the best."""

    start: str
    focus: Loss
    steps: int
    error: float


@dataclasses.dataclass(frozen=True)
class OrderEvidence:
    """The orders tried, each one's `criterion` above the best, and the subspace singular values.

    The criterion is in nats. After white errors it is Hannan and Quinn's: the negative
    log-likelihood, plus ln ln N for each parameter. Otherwise it is the priced blended loss.
    """

    nx: tuple[int, ...]
    criterion: tuple[float, ...]
    singular_values: tuple[float, ...]

    @classmethod
    def of(cls, criteria: dict[int, float], singular_values: Tensor) -> "OrderEvidence":
        orders = sorted(criteria)
        above_best = tuple(float(criteria[nx] - min(criteria.values())) for nx in orders)
        return cls(tuple(orders), above_best, tuple(singular_values.tolist()))

    @property
    def best(self) -> int:
        return self.nx[int(np.argmin(self.criterion))]
