"""How long each input takes to show in the outputs, by a linear regression."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.data.record import Data
from lpvjax.data.scaling import scale_of

_MOST_LAGS = 200
_MOST_COLUMNS = 500
_MOST_ROWS = 4000
_OUTPUT_LAGS = 10

# On a long record every lag is significant. It must also carry this share of its input's effect.
_LEAST_SHARE = 0.002

# An input must keep this share of its innovation when a long past takes the place of a short one.
# A few sines do not: their old values stand in for the new, and any dead time fits.
_LEAST_NEW = 0.02
_SHORT_PAST = 8

# A regression on so few lags costs a tenth as much, and settles most records.
_GLANCE = 16
_PLAIN_SHARE = 0.05
_PLAIN_EVIDENCE = 100.0


def dead_times(records: Sequence[Data]) -> tuple[int, ...]:
    """For each input, the samples by which it first acts later than at the next one.

    The outputs are regressed on their own past and on a long past of the inputs. Of each input, the
    latest values are then left out for as long as they explain no more than chance would.
    """
    u, y = (np.concat([getattr(record, name) for record in records]) for name in "uy")
    u, y = (scale_of(signal, centred=True).apply(signal) for signal in (u, y))
    nu = u.shape[1]
    ny = y.shape[1]
    age = np.concat([np.arange(len(record)) for record in records])
    seen = ~np.isnan(y) & (age > 0)[:, None]
    # Outputs at different rates share few samples or none, and then each has its own regression.
    is_shared = 2 * seen.all(axis=1).sum() > seen.sum(axis=0).max()
    groups = [list(range(ny))] if is_shared else [[output] for output in range(ny)]
    rows = [np.flatnonzero(seen[:, group].all(axis=1)) for group in groups]
    rows = [each[:: 1 + len(each) // _MOST_ROWS] for each in rows]
    columns = min(min(map(len, rows)) // 4, _MOST_COLUMNS)
    lags = min(_MOST_LAGS, max(map(len, records)) // 2, columns // max(nu, 1))
    if not nu or lags < 4:
        return (0,) * nu

    @functools.cache
    def evidence(lags: int) -> np.ndarray:
        parts = zip(rows, groups, strict=True)
        return np.sum([_evidence(u, y, age, *part, lags) for part in parts], axis=0)

    if lags > 2 * _GLANCE and _act_at_once(evidence(_GLANCE)):
        return (0,) * nu

    def of(channel: int) -> int:
        # A periodic input may still show its effect over a shorter past.
        length = lags if evidence(lags)[channel].any() else lags // 2
        return max(_onset(evidence(length)[channel], ny) - 1, 0)

    return tuple(map(of, range(nu)))


def _evidence(
    u: np.ndarray, y: np.ndarray, age: np.ndarray, rows: np.ndarray, outputs: list[int], lags: int
) -> Float[np.ndarray, "nu lag"]:
    """Each lag's χ², for these outputs at these rows. `age` is a sample's place in its record."""
    from scipy.linalg import solve_triangular

    def past(signal: np.ndarray, lags: np.ndarray) -> np.ndarray:
        values = signal.take(rows[:, None] - np.minimum(lags, age[rows, None]), axis=0)
        return values.mT.reshape(len(rows), -1)

    nu = u.shape[1]
    ny = len(outputs)
    columns = np.c_[
        np.ones(len(rows)),
        np.nan_to_num(past(y, np.arange(1, _OUTPUT_LAGS + 1))),
        past(u, np.arange(lags)[::-1]),
        y[rows][:, outputs],
    ]
    gram = columns.T @ columns + 1e-9 * len(rows) * np.eye(columns.shape[1])

    def of(channel: int) -> np.ndarray:
        last = np.r_[np.arange(lags) + (channel - nu) * lags - ny, -ny:0] % len(gram)
        order = np.r_[np.setdiff1d(np.arange(len(gram)), last), last]
        root = np.linalg.cholesky(gram[np.ix_(order, order)])
        own = slice(-ny - lags, -ny)
        latest = order[own][-_SHORT_PAST - 1 :]
        innovation = np.linalg.cholesky(gram[np.ix_(latest, latest)])[-1, -1] ** 2
        if root[own, own][-1, -1] ** 2 < _LEAST_NEW * innovation:
            return np.zeros(lags)
        whitened = np.linalg.solve(root[-ny:, -ny:], root[-ny:, own])
        evidence = (whitened**2).sum(axis=0) * (len(rows) - len(gram))
        # On a scheduled plant the errors peak after each step, and so does what chance explains.
        whitener = solve_triangular(root, np.eye(len(root))[order], lower=True)
        shares = (whitener[-ny - lags :] @ columns.T) ** 2
        inflation = np.maximum(len(rows) * shares[own] @ shares[-ny:].mean(axis=0), 1)
        return (evidence / inflation)[::-1]

    return np.array([of(channel) for channel in range(nu)])


def _act_at_once(evidence: Float[np.ndarray, "nu lag"]) -> bool:
    """Whether each input plainly shows in the same sample or the next."""
    least = np.maximum(_PLAIN_SHARE * evidence.sum(axis=1), _PLAIN_EVIDENCE)
    return bool((evidence[:, :2].sum(axis=1) > least).all())


def _onset(evidence: Float[np.ndarray, " lag"], ny: int) -> int:
    """The first lag that explains more than chance would, or 0 if none does."""
    if evidence.sum() < len(evidence) * ny + 6 * (2 * len(evidence) * ny) ** 0.5:
        return 0
    price = ny + 3 * (2 * ny) ** 0.5
    saved = np.cumsum(np.r_[0, max(price, _LEAST_SHARE * evidence.sum()) - evidence])
    first = np.argmax(np.maximum.accumulate(saved) - saved > price)
    return int(saved[: first or None].argmax())
