"""What the user has settled, and what `identify` reports of the rest."""

import dataclasses
import enum
from typing import Any, Literal, NamedTuple

import numpy as np

from lpvjax.annotations import Loss
from lpvjax.estimation.state_space.structure import Structure
from lpvjax.models.lpvss import LPVSS

Effort = Literal["quick", "normal", "thorough"]


class Start(enum.StrEnum):
    """Where a fit set out from."""

    LTI = "LTI subspace"
    LPV = "LPV subspace"
    MAX = "MAX and Ho-Kalman"
    LONG = "LTI subspace, from a long past"
    UNREFINED = "LTI subspace, not refined"
    FREE_RUN = "a fit of the free run"
    REDRAWN = "the best poles, with random gains"
    TRUNCATED = "truncation of a higher order"
    EXTENDED = "extension of a lower order"
    PREDICTOR = "the best predictor"
    OWN = "your model"


class Budget(NamedTuple):
    """How hard a search tries."""

    steps: int  # for each order, under the blended loss
    given_steps: int  # for an order that was given, whose fit need not share the time with others
    detours: int  # rounds of further starts, while the best predictor is in doubt


BUDGETS = {
    "quick": Budget(steps=14, given_steps=14, detours=0),
    "normal": Budget(steps=40, given_steps=120, detours=4),
    "thorough": Budget(steps=40, given_steps=120, detours=8),
}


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
