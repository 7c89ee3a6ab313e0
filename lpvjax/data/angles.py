"""Angles that are logged within one turn, and jump by a turn where they leave it."""

from collections.abc import Iterator, Sequence

import numpy as np

from lpvjax.data.record import Data

_TURNS = {"2 * np.pi": 2 * np.pi, "360": 360.0}


def wraps(records: Sequence[Data]) -> Iterator[str]:
    """A sentence on each such signal."""
    first = records[0]
    for role in "upy":
        for channel, name in enumerate(getattr(first, f"{role}_names")):
            signals = (getattr(record, role)[:, channel] for record in records)
            parts = [signal[~np.isnan(signal)] for signal in signals]
            for period, turn in _TURNS.items():
                if jumps := _jumps(parts, turn):
                    yield (
                        f"{name} seems to be an angle that wraps round: it jumps by a whole turn "
                        f"{jumps} times, which no linear model can. Unwrap it first, with "
                        f"np.unwrap(angle, period={period})."
                    )


def _jumps(parts: list[np.ndarray], turn: float) -> int:
    """None count unless the signal spans a usual range of angles, and otherwise moves gradually."""
    low = min(part.min(initial=np.inf) for part in parts) / turn
    high = max(part.max(initial=-np.inf) for part in parts) / turn
    is_within = any(end - 1e-3 <= low and high <= end + 1.001 for end in (-0.5, 0.0))
    if not (is_within and high - low > 0.9):
        return 0
    steps = np.concat([abs(np.diff(part)) for part in parts]) / turn
    jumps = int(np.sum(steps > 0.75))
    is_gradual = 10 * np.sum(abs(steps - 0.5) < 0.15) <= jumps < np.count_nonzero(steps) / 4
    # A noisy switch between two levels jumps too, but visits nothing else.
    visits = len(np.unique(np.floor(40 * np.concat(parts) / turn)))
    return jumps if is_gradual and visits >= 8 else 0
