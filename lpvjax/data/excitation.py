"""What the signals alone show of an experiment: where it cannot tell, and when it began at rest."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.annotations import Tensor
from lpvjax.data.angles import wraps
from lpvjax.data.record import Data
from lpvjax.data.scaling import scale_of

_LOOKED_AT = 20_000  # samples

# A signal that others explain to this share of its variance adds next to nothing of its own.
_DEPENDENT = 1e-3

# A sine with up to a tenth of its size in noise leaves this share in the test for one.
_NOISY_SINE = 0.06

# A controller's order, and the share of a new input value that it must explain.
_CONTROLLER_LAGS, _FED_BACK = 8, 0.9

# p stands still in a record if it spreads over less than this share of its spread between them.
_STILL = 0.03


def is_constant(signal: np.ndarray) -> bool:
    return np.nanmax(signal) - np.nanmin(signal) <= 1e-12 * np.nanmax(np.abs(signal))


def redundant(kind: str, names: Sequence[str], signals: np.ndarray) -> Iterator[str]:
    """Channels that are constant, or a linear function of those before them."""
    scaled = scale_of(signals, centred=True).apply(signals)
    gram, kept = scaled.T @ scaled / len(scaled), list[int]()
    for channel, name in enumerate(names):
        weights = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, channel])
        if is_constant(signals[:, channel]):
            yield (
                f"The {kind} {name} is constant, so its effect cannot be identified. Vary it, or "
                "leave it out."
            )
        elif gram[channel, channel] - gram[channel, kept] @ weights < _DEPENDENT:
            others = (names[k] for k, w in zip(kept, weights, strict=True) if abs(w) > 0.03)
            yield (
                f"The {kind} {name} duplicates {' and '.join(others)}, or nearly: their effects "
                "cannot be told apart. Vary them separately, or leave one out."
            )
        else:
            kept.append(channel)


def weaknesses(records: Sequence[Data]) -> list[str]:
    """A sentence for each way in which a good fit to these records may mean little."""
    longest = max(records, key=len)[:_LOOKED_AT]
    return [*_sines(longest), *feedback(records), *_leaks(longest), *wraps(records)] + [
        f"The scheduling signal {records[0].p_names[k]} is constant in each record, so only the "
        "frozen behaviour is known, and not what happens while it moves. Add a record in which it "
        "does."
        for k in still_signals(records)
    ]


def still_signals(records: Sequence[Data]) -> list[int]:
    """The scheduling signals that change only from one record to the next."""
    within = np.max([record.p.std(axis=0) for record in records], axis=0)
    between = np.ptp([record.p.mean(axis=0) for record in records], axis=0)
    size = np.abs(records[0].p[0])
    return np.flatnonzero((within < _STILL * between) & (between > 1e-12 * size)).tolist()


def _sines(record: Data) -> Iterator[str]:
    """A sine obeys u(t − k) + u(t + k) = a u(t) + c for every k. Richer signals do not."""

    def is_sine(signal: np.ndarray, shift: int) -> bool:
        middle, sides = signal[shift:-shift], signal[: -2 * shift] + signal[2 * shift :]
        return _regressed(sides, middle[:, None])[1] < _NOISY_SINE

    shifts = np.unique(np.geomspace(1, max(len(record) / 4, 1), 12).astype(int))
    for name, signal in zip(record.u_names, _standardized(record.u).T, strict=True):
        if len(signal) >= 20 and signal.any() and all(is_sine(signal, k) for k in shifts):
            yield (
                f"The input {name} is a single sine or a ramp: it shows the system at one "
                "frequency only. Excite it with steps, noise or several sines."
            )


def feedback(records: Sequence[Data]) -> Iterator[str]:
    """Inputs that a controller computes from the outputs, with nothing added."""
    record = max(records, key=len)[:_LOOKED_AT]
    u, p, y = map(_standardized, (record.u, record.p, record.y))
    sources = np.concat([y, *(y * signal[:, None] for signal in p.T)], axis=1)
    outputs = _history(sources)
    known = ~np.isnan(outputs).any(axis=(1, 2))
    if known.sum() < 10 * outputs[0:1].size + 100:
        return
    for name, history in zip(record.u_names, _history(u)[known].transpose(2, 0, 1), strict=True):
        if _is_fed_back(history, outputs[known], record.ny):
            yield (
                f"The input {name} seems to be feedback of the output and nothing else, so a fit "
                "shows the controller's inverse and not the plant. Add excitation to the set point "
                f"or to {name}."
            )


def _is_fed_back(
    u: Float[np.ndarray, "time lag"], y: Float[np.ndarray, "time lag signal"], ny: int
) -> bool:
    now, past = u[:, 0], u[:, 1:]
    alone = _regressed(now, past)[1]
    # A designed input is held, has few levels, or follows from its own past.
    if alone < 1e-9 or np.mean(now == past[:, 0]) > 0.5 or len(np.unique(now)) < 10:
        return False
    if _regressed(now, np.c_[past, y[:, 1:].reshape(len(u), -1)])[1] < (1 - _FED_BACK) * alone:
        return True  # no plant answers before its input
    # Without that delay, a controller looks like a plant with feedthrough. What tells it is an
    # input that is not white, with either integral action or a plain negative gain.
    weights, left = _regressed(now, np.c_[past, y.reshape(len(u), -1)])
    if left > (1 - _FED_BACK) * alone or alone > 0.8:
        return False
    own, gains = weights[: past.shape[1]], weights[past.shape[1] :].reshape(y.shape[1:])[:, :ny]
    gains = gains[:, np.abs(gains[0]).argmax()]
    z = np.exp(-1j * np.outer(np.linspace(0, np.pi, 65), np.arange(len(gains))))
    size = np.abs(z @ gains) / np.abs(z @ np.r_[1, -own] * gains[0])
    is_resonance = gains[0] > 0 and size.min() < 0.5  # as an accelerometer shows
    is_static = gains[0] < 0 and _regressed(now, y[:, 0])[1] < 0.02
    return bool(is_static or (size[0] > 4 and not is_resonance))


def _leaks(record: Data) -> Iterator[str]:
    """Scheduling signals that rise and fall with an output, from each sample to the next."""

    def agreement(a: np.ndarray, b: np.ndarray) -> float:
        ranks = _standardized(np.c_[a, b].argsort(axis=0, kind="stable").argsort(axis=0) * 1.0)
        return abs(np.mean(ranks.prod(axis=1))) if np.ptp(a) and np.ptp(b) else 0.0

    def follows(p: np.ndarray, y: np.ndarray) -> bool:
        p, y = p[~np.isnan(y)], y[~np.isnan(y)]
        moves = (np.diff(y) != 0) | (np.diff(p) != 0)
        return (
            moves.sum() >= 20
            and agreement(p, y) > 0.99
            and agreement(np.diff(p)[moves], np.diff(y)[moves]) > 0.9
        )

    for p_name, p in zip(record.p_names, record.p.T, strict=True):
        for y_name, y in zip(record.y_names, record.y.T, strict=True):
            if follows(p, y) or follows(p[1:], y[:-1]):
                yield (
                    f"The scheduling signal {p_name} follows the output {y_name} almost exactly. "
                    "If it is computed from it, every fit has seen the answer: leave it out, or "
                    "use fit_self_scheduled."
                )


def resting_input(record: Data) -> Float[np.ndarray, " nu"]:
    """The input before the record's first change."""
    return np.mean(record.u[: _first_change(record.u)], axis=0)


def begins_at_rest(record: Data) -> bool:
    """Whether this is a test with a few steps, before the first of which the outputs lie flat.

    Where u is richer, a free initial state costs nothing, and nothing need be assumed.
    """
    head = _first_change(record.u)
    if not 2 <= head < len(record):
        return False
    # Most of the time u holds still, or ramps, and all in all it does not go far.
    blocks, span = np.array_split(record.u, min(50, len(record))), np.ptp(record.u, axis=0)
    moves = np.abs(np.diff([record.u[0], *(block.mean(axis=0) for block in blocks)], axis=0))
    spread = np.quantile([block.std(axis=0) for block in blocks], 0.8, axis=0)
    if (np.maximum(spread, np.median(moves, axis=0)) > 0.03 * span).any():
        return False
    if (moves.sum(axis=0) > 5 * span).any():
        return False

    def is_flat(y: np.ndarray) -> bool:
        before, y = y[:head][~np.isnan(y[:head])], y[~np.isnan(y)]
        if len(before) < 2 or len(y) < 10:
            return False
        noise = 0.6 * np.median(np.abs(np.diff(y, 2)))
        early, late = (part.mean() for part in np.array_split(before, 2))
        return abs(late - early) <= 8 * noise / len(before) ** 0.5 + 0.02 * np.ptp(y)

    return all(map(is_flat, record.y.T))


def _first_change(u: Tensor) -> int:
    moved = (np.abs(u - u[0]) > 0.1 * np.ptp(u, axis=0)).any(axis=1)
    return int(moved.argmax()) if moved.any() else len(u)


def _standardized(signals: Tensor) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # an output may be missing throughout one record
        return scale_of(signals, centred=True).apply(signals).round(12)


def _history(signals: np.ndarray) -> Float[np.ndarray, "time lag signal"]:
    time = np.arange(_CONTROLLER_LAGS, len(signals))
    return signals[time[:, None] - np.arange(_CONTROLLER_LAGS + 1)]


def _regressed(target: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights beside a constant, and the mean square that is left."""
    known = np.c_[regressors, np.ones(len(target))]
    gram = known.T @ known
    weights = np.linalg.solve(gram + 1e-12 * len(known) * np.eye(len(gram)), known.T @ target)
    return weights[:-1], float(np.mean((target - known @ weights) ** 2))
