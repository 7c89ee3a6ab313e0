"""A progress bar for long fits, on standard error."""

import contextlib
import contextvars
from collections.abc import Iterator

from tqdm import tqdm

# Within a stage the length of the work is unknown. The bar is halfway after so many ticks.
_HALFWAY = 8


class _Bar(tqdm):
    """It creeps on within a stage, and never goes back."""

    done = 0
    ticks = 0

    def move(self) -> None:
        position = self.done + self.ticks / (self.ticks + _HALFWAY)
        self.update(max(min(position, self.total) - self.n, 0))


_bar: contextvars.ContextVar[_Bar | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def shown(what: str, stages: int, wanted: bool | None) -> Iterator[None]:
    """A bar around a fit. By default it appears only on a terminal, and only after a second."""
    with _Bar(
        desc=what,
        total=stages,
        disable=None if wanted is None else not wanted,
        delay=1.0 if wanted is None else 0.0,
        leave=False,
        miniters=0,
        bar_format="{desc} {percentage:3.0f} % |{bar:20}| {elapsed}{postfix}",
    ) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def stage(name: str, done: int | None = None) -> None:
    """Name the work now under way; with `done`, also say how many stages are behind."""
    if (bar := _bar.get()) is None:
        return
    if done is not None and done > bar.done:
        bar.done = done
        bar.ticks = 0
    bar.set_postfix_str(name, refresh=False)
    bar.move()


def tick() -> None:
    """One more piece of the stage is done."""
    if (bar := _bar.get()) is not None:
        bar.ticks += 1
        bar.move()
