"""A filter that tracks scheduling signals, tried on the training records with those hidden.

A model's slow errors look like an error in p, and a noise model that predicts them well takes
away the evidence of p too. So where the most likely noise levels fail, they are chosen by how well
p is found, and the deviation is scaled to the errors that are then seen.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.control.dynamics import Rule, apply_rule
from lpvjax.control.filtering import StatePrior
from lpvjax.control.noise import along, settling, stack_samples, windows_of, with_gates
from lpvjax.control.tracker import Tracker
from lpvjax.core.annotations import Tensor
from lpvjax.core.errors import DataError, FitError, warn
from lpvjax.data.record import Data
from lpvjax.models.predictor import Sample
from lpvjax.models.stepping import p_memory

# For one signal, a region is then about as wide as a piece of a fine basis.
_REGIONS = 17

# A reading may take a tracked signal this share of its range beyond what the data had.
_MARGIN = 0.1


def regional_prior(
    plain: Tracker, places: list[int], windows: Sequence[Data], p: Float[np.ndarray, "time np"]
) -> StatePrior:
    """From the states that the filter finds when the signals at these places are measured.

    p is that of all the records, which the windows are parts of.
    """
    dynamics = plain._dynamics
    samples = stack_samples(plain, windows)
    found = along(plain, samples)
    settled = settling(plain, samples)
    own = found.z[:, settled:, : dynamics.own].reshape(-1, dynamics.own)
    tracked = found.p[:, settled:, places].reshape(-1, len(places))

    # The past of a tracked signal is at first the same unknown as its present.
    past = tracked @ np.eye(plain.model.np)[places]
    points = np.hstack([own, tracked, *[past] * p_memory(plain.model)])
    unknown = found.covariance[:, settled:].mean(axis=(0, 1))
    unknown = np.pad(unknown, (0, points.shape[1] - len(unknown)))

    weights = _memberships(tracked / tracked.std(axis=0))
    covariances = [np.cov(points.T, aweights=w, ddof=0) + unknown for w in weights]
    margin = _MARGIN * np.ptp(p, axis=0)
    limits = np.array([p.min(axis=0) - margin, p.max(axis=0) + margin])[:, places]
    return StatePrior(weights @ points, np.array(covariances), tracked.var(axis=0), limits)


def _memberships(points: Float[np.ndarray, "time tracked"]) -> Float[np.ndarray, "regions time"]:
    """Bell-shaped weights about centres, each of which is the farthest point from those before."""
    squares = []
    nearest = (points**2).sum(axis=1)
    for region in range(_REGIONS):
        squares.append(((points - points[nearest.argmax()]) ** 2).sum(axis=1))
        nearest = np.minimum(nearest, squares[-1]) if region else squares[-1]
    width = max(nearest.max(), 1 / _REGIONS**2)  # a signal with few levels leaves no point out
    weights = np.exp(-np.array(squares) / (2 * width))
    return weights / weights.sum(axis=1, keepdims=True)


_WINDOW = 2048
_BUDGET = 12 * _WINDOW
_OVERLAP = 6
_SETTLING = 1 / 6  # the share of a window in which the wrong start may still show

# Even a rule that is exact in training may drift by this share of the signal's standard deviation
# over as many samples. Otherwise the filter would in time stop listening to the outputs.
_LEAST_DRIFT = 0.01

# The few windows cannot tell errors within this factor of their deviation from honest ones.
_HONEST = 2.0

# The factors that are tried on the model's noise, and on the variance of its free run's error as
# sensor noise. An error that lasts n samples counts like n times its variance.
_MODEL_NOISE = (1.0, 1e-2, 1e-4)
_SENSOR_NOISE = (0.0, 1.0, 1e1, 1e2, 1e3)

# The numbers of samples over which a rule's misses are added up, to find its drift.
_HORIZONS = (1, 10, 100, 1000)

# The training data cannot show how the plant in use will differ. A tracked signal's deviation
# allows for a bias of this share of each sensor's range, and for a rule that is off by this share
# of its changes, as with a capacity that has faded.
_SENSOR_BIAS = 0.01
_RULE_ERROR = 0.1

# The share of a signal's standard deviation beyond which it counts as not found.
_LOST = 0.5

Tracked = Float[np.ndarray, "windows time tracked"]


@np.errstate(all="ignore")
def with_tracking(
    plain: Tracker, rules: Mapping[str, Rule], records: Sequence[Data], *, robust: bool
) -> Tracker:
    """From the filter that takes all of p as measured."""
    places = [plain.model.p_names.index(name) for name in rules]
    longest = min(_WINDOW, max(map(len, records)) // 2)
    windows = windows_of(records, longest=longest, budget=_BUDGET, overlap=_OVERLAP)
    settled = slice(int(_SETTLING * len(windows[0])), None)
    drifts = _drifts(rules, places, records)
    tracker = dataclasses.replace(
        plain,
        tracked=tuple(rules),
        drift_variance=drifts[0],
        _rules=tuple(
            _ScaledRule(*pair, np.ones(())) for pair in zip(rules.values(), places, strict=True)
        ),
        _prior=regional_prior(plain, places, windows, np.concat([record.p for record in records])),
        _calibration=plain._calibration._replace(
            p_factor=np.ones(len(places)), p_floor=np.zeros(len(places))
        ),
    )
    spread = np.sqrt(tracker._prior.guess_variance)
    true = np.stack([window.p[settled, places] for window in windows])
    samples = stack_samples(tracker, windows)
    signs = (-1.0) ** np.arange(len(windows))
    samples.p[..., places] += signs[:, None, None] * spread

    def errors(tracker: Tracker, samples: Sample = samples) -> tuple[Tracked, Tracked]:
        """Those of the tracked signals, and their deviations."""
        found = along(tracker, samples)
        return found.p[:, settled, places] - true, found.p_deviation[:, settled, places]

    def cost(tracker: Tracker) -> float:
        return np.nan_to_num(np.mean((errors(tracker)[0] / spread) ** 2), nan=np.inf)

    def with_best_drift(tracker: Tracker) -> Tracker:
        return min((dataclasses.replace(tracker, drift_variance=q) for q in drifts), key=cost)

    tracker = with_best_drift(tracker)
    is_honest = (_mean_square(np.divide(*errors(tracker))) < _HONEST**2).all()
    lasting = np.zeros(plain.model.ny)
    if not is_honest:
        variance, lasting = _free_run_error(plain, windows, settled)
        tracker = with_best_drift(min(_other_noises(tracker, variance), key=cost))
    missed, deviations = errors(tracker)
    faults = _faults(tracker, samples, lasting)
    calibration = tracker._calibration._replace(
        p_floor=sum(_mean_square(errors(*fault)[0] - missed) for fault in faults)
    )
    if not is_honest:
        calibration = calibration._replace(
            sensor_variance=_sensor_variance(tracker, samples, settled),
            p_factor=np.fmax(_mean_square(missed / deviations), 1.0),
        )
    tracker = dataclasses.replace(tracker, _calibration=calibration)
    _judge(tracker, missed, spread)
    tracker = with_gates(tracker, samples, settled.start) if robust else tracker
    return dataclasses.replace(tracker, _rules=tuple(rules.values()))


class _ScaledRule(eqx.Module):
    """A rule whose changes are multiplied by a factor."""

    rule: Rule
    place: int = eqx.field(static=True)
    factor: Float[Tensor, ""]

    def __call__(self, p: Array, u: Array) -> Array:
        return p[self.place] + self.factor * (apply_rule(self.rule, p, u) - p[self.place])


def _faults(
    tracker: Tracker, samples: Sample, lasting: Float[np.ndarray, " ny"]
) -> Iterator[tuple[Tracker, Sample]]:
    """What may differ in use, one at a time: each sensor's zero, and the rate of each rule.

    A `lasting` error of the model acts as a further bias of its output.
    """
    y_spans = np.nanmax(samples.y, axis=(0, 1)) - np.nanmin(samples.y, axis=(0, 1))
    for bias in np.diag(np.hypot(_SENSOR_BIAS * y_spans, np.sqrt(lasting))):
        yield tracker, samples._replace(y=samples.y + bias)
    for bias in np.diag(_SENSOR_BIAS * np.ptp(samples.u, axis=(0, 1))):
        yield tracker, samples._replace(u=samples.u + bias)
    for k, rule in enumerate(tracker._rules):
        rules = list(tracker._rules)
        rules[k] = eqx.tree_at(lambda rule: rule.factor, rule, np.asarray(1 + _RULE_ERROR))
        yield dataclasses.replace(tracker, _rules=tuple(rules)), samples


def _drifts(
    rules: Mapping[str, Rule], places: list[int], records: Sequence[Data]
) -> list[Float[np.ndarray, " tracked"]]:
    """For each horizon, the variance of a random walk that strays as far as the rules do."""
    p = np.concat([record.p for record in records])
    u = np.concat([record.u for record in records])
    has_next = np.concat([np.arange(len(record)) < len(record) - 1 for record in records])
    expected = np.hstack(
        [jax.vmap(apply_rule, (None, 0, 0))(rule, p, u) for rule in rules.values()]
    )
    if not np.isfinite(expected).all():
        sample, signal = np.argwhere(~np.isfinite(expected))[0]
        raise DataError(
            f"The rule for {list(rules)[signal]} is not finite at p = {p[sample].tolist()} and "
            f"u = {u[sample].tolist()}."
        )
    strayed = np.cumsum((np.roll(p[:, places], -1, axis=0) - expected)[has_next], axis=0)
    least = _LEAST_DRIFT**2 * p[:, places].var(axis=0) / len(p)
    return [
        np.maximum(np.mean((strayed[horizon:] - strayed[:-horizon]) ** 2, axis=0) / horizon, least)
        for horizon in _HORIZONS
        if horizon < len(strayed)
    ]


def _free_run_error(
    plain: Tracker, windows: Sequence[Data], settled: slice
) -> tuple[Float[np.ndarray, " ny"], Float[np.ndarray, " ny"]]:
    """Its variance, and the part of that which lasts from one measured sample to the next.

    Where the model does not run free, the error of its prediction stands in.
    """
    samples = stack_samples(plain, windows)
    first_outputs = samples.y.copy()
    first_outputs[:, settled.start // 2 :] = np.nan
    free = samples.y - along(plain, samples._replace(y=first_outputs)).y_hat
    predicted = samples.y - along(plain, samples).y_hat
    runs_free = _mean_square(free[:, settled]) < np.nanvar(samples.y, axis=(0, 1))
    errors = np.where(runs_free, free, predicted)[:, settled]
    columns = (column[~np.isnan(column)] for column in errors.reshape(-1, errors.shape[2]).T)
    lasting = [np.mean(column[1:] * column[:-1]) for column in columns]
    return _mean_square(errors), np.fmax(lasting, 0.0)


def _other_noises(tracker: Tracker, variance: Float[np.ndarray, " ny"]) -> list[Tracker]:
    return [
        dataclasses.replace(
            tracker,
            noise_covariance=of_model * tracker.noise_covariance,
            process_variance=of_model * tracker.process_variance,
            sensor_variance=tracker.sensor_variance + of_sensor * variance,
        )
        for of_model, of_sensor in itertools.product(_MODEL_NOISE, _SENSOR_NOISE)
    ]


def _sensor_variance(tracker: Tracker, samples: Sample, settled: slice) -> Float[np.ndarray, " ny"]:
    """That with which the deviation of y − ŷ is as large as the errors are."""
    found = along(tracker, samples)
    own = tracker._calibration.sensor_variance
    actual = _mean_square((samples.y - found.y_hat)[:, settled])
    of_states = _mean_square(found.y_deviation[:, settled]) - own
    return np.fmax(actual - of_states, own)


def _mean_square(values: np.ndarray) -> np.ndarray:
    """Of each channel, without the missing samples."""
    return np.nansum(values**2, axis=(0, 1)) / np.sum(~np.isnan(values), axis=(0, 1))


def _judge(tracker: Tracker, errors: Tracked, spread: Float[np.ndarray, " tracked"]) -> None:
    if not (np.isfinite(errors).all() and np.isfinite(np.hstack(tracker._calibration[:3])).all()):
        raise FitError(
            f"The filter diverges on these data when it tracks {list(tracker.tracked)}. Check that "
            "each rule gives its signal's next value, and is finite for any value near its range."
        )
    sizes = np.sqrt(_mean_square(errors))
    for name, size, usual in zip(tracker.tracked, sizes, spread, strict=True):
        if size > _LOST * usual:
            warn(
                f"The outputs say little about {name}. Even in the training data it is tracked "
                f"only to {size:.3g}, where its standard deviation is {usual:.3g}."
            )
