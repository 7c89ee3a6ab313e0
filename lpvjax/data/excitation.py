"""What the signals alone show of an experiment: where it cannot tell, and when it began at rest."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_banded

from lpvjax.core.annotations import Tensor
from lpvjax.data.angles import wraps
from lpvjax.data.record import Data
from lpvjax.data.scaling import scale_of

_LOOKED_AT = 20_000  # samples

# A signal that others explain to this share of its variance adds next to nothing of its own.
_DEPENDENT = 1e-3

# A sine with up to a tenth of its size in noise leaves this share in the test for one.
_NOISY_SINE = 0.06


class _Law(NamedTuple):
    """A controller as a sum of delays and first-order filters. Its last pole is integral action."""

    lags: int
    poles: tuple[float, ...]
    own_lags: int  # an input's innovation is what so many of its own past values leave
    spare_rows: int  # that a record needs beyond two for each coefficient


_LAWS = (_Law(8, (0.4, 0.65, 0.8, 0.92, 1.0), 32, 100), _Law(2, (1.0,), 4, 25))

# An on/off controller has up to so many levels, acts within so many samples, and shows in a record
# with so many switches.
_RELAY_LEVELS = 3
_RELAY_LAGS = 3
_LEAST_SWITCHES = 16

# The share of an input's innovation that a controller may leave, and one too small to be noise.
_NOT_FED_BACK = 0.05
_EXACT = 1e-5

# p stands still in a record if it spreads over less than this share of its spread between them.
_STILL = 0.03


def is_constant(signal: np.ndarray) -> bool:
    low = np.nanmin(signal)
    high = np.nanmax(signal)
    return high - low <= 1e-12 * max(high, -low)


def redundant(kind: str, names: Sequence[str], signals: np.ndarray) -> Iterator[str]:
    """Channels that are constant, or a linear function of those before them."""
    scaled = scale_of(signals, centred=True).apply(signals)
    gram = scaled.T @ scaled / len(scaled)
    kept = list[int]()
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


def aliasing(records: Sequence[Data]) -> Iterator[str]:
    """If u changes only once in a slow sensor's period, an aliased pole fits as well."""
    readings = [np.flatnonzero(~np.isnan(record.y).all(axis=1)) for record in records]
    period = int(np.gcd.reduce(np.concat([np.diff(times) for times in readings])))
    if period < 2:
        return
    phases = set()
    for record, times in zip(records, readings, strict=True):
        changes = np.flatnonzero(np.diff(record.u, axis=0).any(axis=1))
        phases.update((np.subtract.outer(changes, times[:1]) % period).ravel().tolist())
    if len(phases) == 1:
        yield (
            f"The outputs are measured only every {period} samples, and the inputs change in step "
            "with that, so the data do not show what happens in between. Keep only the rows that "
            "have an output, or change the inputs at other times too."
        )


def _sines(record: Data) -> Iterator[str]:
    """A sine obeys u(t − k) + u(t + k) = a u(t) + c for every k. Richer signals do not."""

    def is_sine(signal: np.ndarray, shift: int) -> bool:
        middle = signal[shift:-shift]
        sides = signal[: -2 * shift] + signal[2 * shift :]
        return _residuals(sides, middle).var() < _NOISY_SINE

    shifts = np.unique(np.geomspace(1, max(len(record) / 4, 1), 12).astype(int))
    for name, signal in zip(record.u_names, _standardize(record.u).T, strict=True):
        if len(signal) >= 20 and signal.any() and all(is_sine(signal, k) for k in shifts):
            yield (
                f"The input {name} is a single sine or a ramp: it shows the system at one "
                "frequency only. Excite it with steps, noise or several sines."
            )


def feedback(records: Sequence[Data]) -> Iterator[str]:
    """Inputs that a controller computes from the outputs, with nothing added.

    A controller is a relay, or a linear filter of the outputs with gains affine in p. The input's
    own past is no regressor, since it would explain a smooth set point away.
    """
    record = max(records, key=len)[:_LOOKED_AT]
    u, p, y = map(_standardize, (record.u, record.p, record.y))
    is_linear = _follow_a_linear_law(u, p, y)
    for name, signal, follows in zip(record.u_names, u.T, is_linear, strict=True):
        if follows or any(_is_relay(signal, output) for output in y.T):
            yield (
                f"The input {name} seems to be feedback of the output and nothing else, so a fit "
                "shows the controller's inverse and not the plant. Add excitation to the set point "
                f"or to {name}."
            )


def _follow_a_linear_law(u: np.ndarray, p: np.ndarray, y: np.ndarray) -> list[bool]:
    """For each input. A short record can show only a simple law."""
    mu = np.c_[np.ones(len(p)), p]
    sources = np.concat([y * signal[:, None] for signal in mu.T], axis=1)
    for law in _LAWS:
        rows = np.arange(law.own_lags, len(y))
        rows = rows[~np.isnan(y[rows[:, None] - np.arange(law.lags + 1)]).any(axis=(1, 2))]
        columns = (law.lags + len(law.poles)) * (mu.shape[1] + sources.shape[1])
        if len(rows) >= 2 * columns + law.spare_rows:
            break
    else:
        return [False] * u.shape[1]
    feedforward = np.c_[p[rows], _controller_regressors(mu, rows, law)]
    past = np.c_[feedforward, _controller_regressors(sources, rows, law)]
    integrals = past[:, -sources.shape[1] :]
    prompt = _residuals(u[rows], np.c_[past, sources[rows]])
    if (prompt.var(axis=0) > 2 * _NOT_FED_BACK).all():  # an innovation's variance is at most 1
        return [False] * u.shape[1]
    delayed = _residuals(u[rows], past)
    by_pi = _residuals(u[rows], np.c_[feedforward, integrals, sources[rows]])
    # A P or PI law is no plant's inverse, unless spare outputs give the plant's state away.
    is_pi = (by_pi.var(axis=0) < 1.1 * prompt.var(axis=0) + 1e-9) & (y.shape[1] <= u.shape[1])
    verdicts = []
    for k, signal in enumerate(u.T):
        own_past = np.c_[feedforward, _past_values(signal, rows, law.own_lags)]
        innovation = _residuals(signal[rows], own_past)
        verdicts.append(_is_fed_back(signal, innovation, delayed[:, k], prompt[:, k], is_pi[k]))
    return verdicts


def _is_relay(u: np.ndarray, y: np.ndarray) -> bool:
    """Whether u has a few levels, and leaves each just when y crosses a threshold of that level.

    A square wave with a fixed period looks the same, and is let pass.
    """
    levels = np.unique(u)
    switches = np.flatnonzero(np.diff(u))
    if len(levels) > _RELAY_LEVELS or len(switches) < _LEAST_SWITCHES:
        return False
    if not np.ptp(switches[2:] - switches[:-2]):
        return False

    def is_threshold(level: float, lag: int) -> bool:
        time = np.arange(max(lag, 1), len(u))
        time = time[(u[time - 1] == level) & ~np.isnan(y[time - lag])]
        sides = (u[time] > level, u[time] < level)
        leaves = max(sides, key=np.sum)
        return _meet_at_a_threshold(y[time - lag][leaves], y[time - lag][~leaves])

    # A plant's feedthrough makes y jump with the switch. A relay has seen y creep up to it.
    lags = range(int(_jumps_at(y, switches)), _RELAY_LAGS)
    return any(all(is_threshold(level, lag) for level in levels) for lag in lags)


def _jumps_at(y: np.ndarray, switches: np.ndarray) -> bool:
    """Whether y moves much further there than in the step before, and than its resolution."""
    steps = np.abs(np.nan_to_num(np.diff(y)))
    resolution = steps[steps > 0].min(initial=np.inf)
    before = max(np.median(steps[switches - 1]), resolution)
    return bool(np.median(steps[switches]) > 3.5 * before)


def _meet_at_a_threshold(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two groups of standardized values lie on either side of one, and close up to it.

    A plant's feedthrough parts them too, but by a gap.
    """
    fewer = min(len(first), len(second))
    if fewer < _LEAST_SWITCHES // 4:
        return False
    low, high = sorted((np.sort(first), np.sort(second)), key=np.median)
    strays = fewer // 50
    gap = high[fewer // 10] - low[-1 - fewer // 10]
    return bool(low[-1 - strays] <= high[strays] and gap < 0.5)


def _is_fed_back(
    u: np.ndarray, innovation: np.ndarray, delayed: np.ndarray, prompt: np.ndarray, is_pi: np.bool_
) -> bool:
    """From what is left of u by its own past, by past outputs, and by present ones too."""
    new = innovation.var()
    if new < 1e-9 or np.mean(np.diff(u) == 0) > 0.5 or len(np.unique(u)) < 10:
        return False
    if delayed.var() < _NOT_FED_BACK * new:
        return True  # no plant answers before its input
    # Without that delay, a controller looks like the inverse of a plant with feedthrough. But that
    # inverse would colour the sensor's noise, where a controller leaves nothing or white noise.
    left = prompt.var()
    is_white = _unpredictable(prompt, 4) > 0.95 * left
    if left > (_NOT_FED_BACK if is_white or is_pi else _EXACT) * new:
        return False
    if is_pi:  # A plant without dynamics looks like a P controller, but no loop makes u white.
        return bool(new < min(0.95, 1 - 6 / len(innovation)) * u.var())
    return not _is_test_signal(u, innovation)


def _is_test_signal(u: np.ndarray, innovation: np.ndarray) -> bool:
    """Whether it is steps, a band-limited signal, or noise that is white or has passed one lag."""
    is_steps = np.median(innovation**2) < 0.2 * innovation.var()
    spectrum = _spectrum(u)
    is_band_limited = spectrum[-2] < 1e-3 * spectrum.max()
    gain = len(u) * np.log(_unpredictable(u, 1) / _unpredictable(u, 8))
    is_one_lag = gain < 20 and np.mean(u[1:] * u[:-1]) > -0.15
    return bool(is_steps or is_band_limited or is_one_lag)


def _spectrum(signal: np.ndarray, length: int = 32) -> np.ndarray:
    """Welch's, one-sided and up to a factor. Importing `scipy.signal` takes longer than a fit."""
    segments = np.lib.stride_tricks.sliding_window_view(signal, length)[:: length // 2]
    centred = segments - segments.mean(axis=1, keepdims=True)
    power = np.mean(np.abs(np.fft.rfft(centred * np.hanning(length + 1)[None, :-1])) ** 2, axis=0)
    power[1:-1] *= 2
    return power


def _leaks(record: Data) -> Iterator[str]:
    """Scheduling signals that rise and fall with an output, from each sample to the next."""

    def agreement(a: np.ndarray, b: np.ndarray) -> float:
        ranks = _standardize(np.c_[a, b].argsort(axis=0, kind="stable").argsort(axis=0) * 1.0)
        return abs(np.mean(ranks.prod(axis=1))) if np.ptp(a) and np.ptp(b) else 0.0

    def follows(p: np.ndarray, y: np.ndarray) -> bool:
        p = p[~np.isnan(y)]
        y = y[~np.isnan(y)]
        moves = (np.diff(y) != 0) | (np.diff(p) != 0)
        return (
            moves.sum() >= 20
            and agreement(p[:: 1 + len(p) // 200], y[:: 1 + len(y) // 200]) > 0.9  # a quick look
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
    blocks = np.array_split(record.u, min(50, len(record)))
    span = np.ptp(record.u, axis=0)
    moves = np.abs(np.diff([record.u[0], *(block.mean(axis=0) for block in blocks)], axis=0))
    spread = np.quantile([block.std(axis=0) for block in blocks], 0.8, axis=0)
    if (np.maximum(spread, np.median(moves, axis=0)) > 0.03 * span).any():
        return False
    if (moves.sum(axis=0) > 5 * span).any():
        return False

    def is_flat(y: np.ndarray) -> bool:
        before = y[:head][~np.isnan(y[:head])]
        y = y[~np.isnan(y)]
        if len(before) < 2 or len(y) < 10:
            return False
        noise = 0.6 * np.median(np.abs(np.diff(y, 2)))
        early, late = (part.mean() for part in np.array_split(before, 2))
        return abs(late - early) <= 8 * noise / len(before) ** 0.5 + 0.02 * np.ptp(y)

    return all(map(is_flat, record.y.T))


def _first_change(u: Tensor) -> int:
    moved = (np.abs(u - u[0]) > 0.1 * np.ptp(u, axis=0)).any(axis=1)
    return int(moved.argmax()) if moved.any() else len(u)


def _standardize(signals: Tensor) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # an output may be missing throughout one record
        return scale_of(signals, centred=True).apply(signals).round(12)


def _past_values(
    signals: np.ndarray, rows: np.ndarray, lags: int
) -> Float[np.ndarray, "row column"]:
    return signals[rows[:, None] - np.arange(1, lags + 1)].reshape(len(rows), -1)


def _controller_regressors(
    signals: np.ndarray, rows: np.ndarray, law: _Law
) -> Float[np.ndarray, "row column"]:
    """The signals' latest values before these rows, and their past through each pole in turn."""
    known = np.nan_to_num(signals)
    filtered = [(1.001 - a) * _through_pole(known, a)[rows - 1] for a in law.poles]
    return np.c_[_past_values(signals, rows, law.lags), *filtered]


def _through_pole(signals: np.ndarray, pole: float) -> np.ndarray:
    """x(t) = pole x(t − 1) + s(t). Importing `scipy.signal` for it takes longer than a fit."""
    bands = np.repeat([[1.0], [-pole]], len(signals), axis=1)
    return solve_banded((1, 0), bands, signals, check_finite=False)


def _unpredictable(signal: np.ndarray, lags: int) -> float:
    """The variance that so many past values leave."""
    rows = np.arange(8, len(signal))
    return _residuals(signal[rows], _past_values(signal, rows, lags)).var()


def _residuals(targets: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Of a regression with a constant, scaled up for the degrees of freedom that it takes."""
    known = np.c_[regressors, np.ones(len(targets))]
    rows, columns = known.shape
    gram = known.T @ known + 1e-12 * rows * np.eye(columns)
    errors = targets - known @ np.linalg.solve(gram, known.T @ targets)
    return errors * (rows / (rows - columns)) ** 0.5
