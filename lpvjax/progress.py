"""A progress bar for long fits, on standard error."""

import contextlib
import contextvars
from collections.abc import Iterator

from tqdm import tqdm

_bar: contextvars.ContextVar[tqdm | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def shown(what: str, stages: int, wanted: bool | None) -> Iterator[None]:
    """A bar around a fit. By default it appears only on a terminal, and only after a second."""
    with tqdm(
        desc=what,
        total=stages,
        disable=None if wanted is None else not wanted,
        delay=1.0 if wanted is None else 0.0,
        leave=False,
        miniters=0,
        bar_format="{desc} |{bar:20}| {elapsed}{postfix}",
    ) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def stage(name: str, done: int | None = None) -> None:
    """Name the work now under way; with `done`, also say how many stages are behind."""
    if (bar := _bar.get()) is not None:
        bar.set_postfix_str(name, refresh=False)
        bar.update(0 if done is None else done - bar.n)


def tick() -> None:
    if (bar := _bar.get()) is not None:
        bar.update(0)
