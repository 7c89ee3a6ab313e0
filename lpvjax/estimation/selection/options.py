"""What the user has settled, and what `identify` reports of the rest."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np

from lpvjax.annotations import Focus
from lpvjax.estimation.state_space.structure import Structure
from lpvjax.models.lpvss import LPVSS

Effort = Literal["quick", "normal", "thorough"]

GIVEN = "given"


class Budget(NamedTuple):
    """How hard a search tries."""

    steps: int  # for each stage of a candidate that is judged on held-out samples
    patience: int  # how many orders beyond the best one those candidates try
    detours: int  # how many ways out of a local minimum are tried while the fit is in doubt
    orders: int  # beyond which only a large gain, or white errors, call for more states
    slow_orders: int  # from which a predictor whose errors are not white must gain fast
    gap: float  # how far a rival is taken to lose as much as the leader on held-out samples


BUDGETS = {
    "quick": Budget(steps=10, patience=1, detours=0, orders=4, slow_orders=6, gap=2.0),
    "normal": Budget(steps=30, patience=1, detours=3, orders=100, slow_orders=6, gap=1.5),
    "thorough": Budget(steps=50, patience=2, detours=5, orders=100, slow_orders=100, gap=1.0),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `identify`, checked. What is `None` is to be chosen."""

    nx: int | None
    max_nx: int = 10
    effort: Effort = "normal"
    focus: Focus | None = None
    window: int | None = None
    structure: Structure = dataclasses.field(default_factory=dict)
    ridge: float | None = None
    pull: float | None = None
    stable: bool | None = None
    start: LPVSS | str | None = None
    one_equilibrium: bool = False
    delay: tuple[int, ...] | Literal["auto"] | None = None
    p_lags: tuple[int, ...] | None = None
    x0: np.ndarray | str | None = None
    robust: bool | None = None
    drift: bool | None = None

    @property
    def budget(self) -> Budget:
        return BUDGETS[self.effort]


class Choice(NamedTuple):
    value: Any
    why: str


class Attempt(NamedTuple):
    """One fit that was tried. `error` is relative to the best of those that were judged alike."""

    start: str
    focus: Focus
    steps: int
    error: float
