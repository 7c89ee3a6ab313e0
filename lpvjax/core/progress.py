"""A progress bar for long fits, on standard error."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator

from tqdm import tqdm

# Within a stage the length of the work is unknown. The bar is halfway after so many ticks.
_HALFWAY = 8


class _Bar:
    """It creeps on within a stage, and never goes back."""

    def __init__(self, display: tqdm) -> None:
        self.display = display
        self.done = 0
        self.ticks = 0

    def move(self) -> None:
        position = min(self.done + self.ticks / (self.ticks + _HALFWAY), self.display.total)
        self.display.update(max(position - self.display.n, 0))


_bar: contextvars.ContextVar[_Bar | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def show(what: str, stages: int, wanted: bool | None) -> Iterator[None]:
    """A bar around a fit. By default it appears only on a terminal, and only after a second."""
    wanted = False if sys.stderr is None else wanted  # as under pythonw
    with tqdm(
        desc=what,
        total=stages,
        disable=None if wanted is None else not wanted,
        delay=1.0 if wanted is None else 0.0,
        leave=False,
        miniters=0,
        bar_format="{desc} {percentage:3.0f} % |{bar:20}| {elapsed}{postfix}",
    ) as display:
        token = _bar.set(_Bar(display))
        try:
            yield
        finally:
            _bar.reset(token)


def stage(name: str, done: int | None = None) -> None:
    """Name the work now under way; with `done`, also say how many stages are behind."""
    bar = _bar.get()
    if bar is None:
        return
    if done is not None and done > bar.done:
        bar.done = done
        bar.ticks = 0
    bar.display.set_postfix_str(name, refresh=False)
    bar.move()


def tick() -> None:
    """One more piece of the stage is done."""
    bar = _bar.get()
    if bar is not None:
        bar.ticks += 1
        bar.move()


def counting(total: int, done: int, wanted: bool | None) -> tqdm:
    """A bar of whole runs. By default it appears only on a terminal."""
    wanted = False if sys.stderr is None else wanted
    return tqdm(
        total=total, initial=done, unit="run", disable=None if wanted is None else not wanted
    )
