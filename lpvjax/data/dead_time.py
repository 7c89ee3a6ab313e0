"""How long each input takes to show in the outputs, by a linear regression."""

from collections.abc import Sequence

import numpy as np

from lpvjax.data.record import Data
from lpvjax.data.scaling import scale_of

_MOST_LAGS, _MOST_COLUMNS, _MOST_ROWS = 200, 500, 4000
_OUTPUT_LAGS = 10

# On a long record every lag is significant. It must also carry this share of its input's effect.
_LEAST_SHARE = 0.002


def dead_times(records: Sequence[Data]) -> tuple[int, ...]:
    """For each input, the samples by which it first acts later than at the next one.

    The outputs are regressed on their own past and on a long past of the inputs. Of each input, the
    latest values are then left out for as long as they explain no more than chance would.
    """
    u, y = (np.concat([getattr(record, name) for record in records]) for name in "uy")
    u, y = (scale_of(signal, centred=True).apply(signal) for signal in (u, y))
    (nu, ny), lengths = (u.shape[1], y.shape[1]), [len(record) for record in records]
    age = np.concat([np.arange(length) for length in lengths])

    def past(signal: np.ndarray, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return signal.take(rows[:, None] - np.minimum(lags, age[rows, None]), axis=0)

    rows = np.flatnonzero(age > 0)[:: 1 + len(y) // _MOST_ROWS]
    outputs = np.nan_to_num(past(y, rows, np.arange(_OUTPUT_LAGS + 1)))
    seen = ~np.isnan(y[rows]).any(axis=1)
    rows, outputs = rows[seen], outputs[seen]
    lags = min(_MOST_LAGS, max(lengths) // 2, min(len(rows) // 4, _MOST_COLUMNS) // max(nu, 1))
    if not nu or lags < 4:
        return (0,) * nu
    inputs = past(u, rows, np.arange(lags)[::-1]).mT
    columns = np.c_[
        np.ones(len(rows)),
        outputs[:, 1:].reshape(len(rows), -1),
        inputs.reshape(len(rows), -1),
        outputs[:, 0],
    ]
    gram = columns.T @ columns + 1e-9 * len(rows) * np.eye(columns.shape[1])

    def of(channel: int) -> int:
        last = np.r_[np.arange(lags) + (channel - nu) * lags - ny, -ny:0] % len(gram)
        order = np.r_[np.setdiff1d(np.arange(len(gram)), last), last]
        root = np.linalg.cholesky(gram[np.ix_(order, order)])
        whitened = np.linalg.solve(root[-ny:, -ny:], root[-ny:, -ny - lags : -ny])
        evidence = (whitened**2).sum(axis=0)[::-1] * (len(rows) - len(gram))  # χ², by lag
        price = ny + 3 * (2 * ny) ** 0.5
        if evidence.sum() < lags * ny + 6 * (2 * lags * ny) ** 0.5:
            return 0  # the input shows no effect at all
        onset = np.cumsum(np.r_[0, max(price, _LEAST_SHARE * evidence.sum()) - evidence])
        first = np.argmax(np.maximum.accumulate(onset) - onset > price)
        return max(int(onset[: first or None].argmax()) - 1, 0)

    return tuple(of(channel) for channel in range(nu))
