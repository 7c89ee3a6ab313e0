"""The free run with a band for the measured output."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from lpvjax.core.checks import as_number
from lpvjax.core.errors import DataError, FitError
from lpvjax.data.coverage import Coverage
from lpvjax.data.record import Data
from lpvjax.models.stateful import AbstractStateful, Reliability

Outputs = Float[np.ndarray, "time ny"]

# A fit to two thirds of the data strays from the whole fit by half that one's variance. The whole
# fit's variance counts twice: it flatters the training error, and adds to the next.
_FOLDS_TO_NOISE = 2.0

# A rival that diverges says no more than one that is off by the run's whole span, or by so many
# usual errors.
_FARTHEST = 30.0

_NUDGE = 1e-4  # of the initial state, in its own deviations


class Band(NamedTuple):
    """An estimate and its confidence interval, point by point.

    Attributes:
        low, high: the ends of the interval.
        centre: the model's own value.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(true, 0, snr_db=20)
        >>> low, centre, high = lpv.identify(data, nx=2).forecast(data)
        >>> bool((low <= high).all())
        True
    """

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray


def deviations_for(level: float) -> float:
    """How many standard deviations a band reaches to either side."""
    if as_number("level", level, positive=True) >= 1:
        raise DataError(f"level is a probability below 1, such as 0.95, not {level}.")
    return float(ndtri((1 + level) / 2))


def has_band(model: AbstractStateful) -> bool:
    return model._provenance is not None and model._provenance.reliability().level is not None


def reliability_of(model: AbstractStateful) -> Reliability:
    if model._provenance is None:
        raise DataError(
            "This model does not know its own error. One does that comes from a fit outside jit, "
            "or from its file, until it is changed. To give it a band, pass it to refine with the "
            "records that it was fitted to."
        )
    return model._provenance.reliability()


def band(model: AbstractStateful, record: Data, x0: np.ndarray, samples: int, level: float) -> Band:
    """Of the free run from x0, which the first `samples` outputs gave. Nothing is warned of."""
    reach = deviations_for(level)
    coverage, error_level, rivals, is_white = reliability_of(model)
    if error_level is None:
        raise FitError("The free run diverges even on the training data, so it has no band.")
    centre = model._free_run(record, x0)
    usual = error_level.along(record)
    with np.errstate(all="ignore"):
        squares = np.zeros(centre.shape)
        farthest = np.fmax(np.ptp(centre, axis=0), _FARTHEST * usual)
        for rival in rivals:
            distance = abs(rival._free_run(record, rival._first_state(record, samples)) - centre)
            squares += np.fmin(distance, farthest) ** 2
        spread = np.sqrt(squares / max(len(rivals), 1))
        # Noise is independent of the rivals' errors. What a model lacks may point the same way.
        deviation = np.hypot(usual, _FOLDS_TO_NOISE * spread) if is_white else usual + spread
        variance = deviation**2 + _start_variance(model, record, x0, samples, centre, usual)
        variance += _extrapolation_error(model, record, x0, centre, coverage) ** 2
        half = reach * np.sqrt(variance)
        is_lost = ~np.isfinite(centre + half)
        low = np.where(is_lost, -np.inf, centre - half)
        return Band(low, centre, np.where(is_lost, np.inf, centre + half))


def _extrapolation_error(
    model: AbstractStateful, record: Data, x0: np.ndarray, centre: Outputs, coverage: Coverage
) -> Outputs | float:
    """The part of the run that rests on a u or a p beyond the data, where the plant may level off.

    Rivals of the same form would all agree there.
    """
    u, p = coverage.nearest_visited(np.asarray(record.u), np.asarray(record.p))
    if (u == record.u).all() and (p == record.p).all():
        return 0.0
    return centre - model._free_run(record.with_signals(u=u, p=p), x0)


def _start_variance(
    model: AbstractStateful,
    record: Data,
    x0: np.ndarray,
    samples: int,
    centre: Outputs,
    noise: Outputs,
) -> Outputs | float:
    """What the first outputs leave open of the initial state. With none, that is all of it."""
    if model._state_moment is None:
        return 0.0
    power, axes = np.linalg.eigh(model._state_moment)
    changes = np.pad((axes * np.sqrt(abs(power))).T, [(0, 0), (0, len(x0) - len(power))])
    runs = np.stack([model._free_run(record, x0 + _NUDGE * dx) for dx in changes], axis=2)
    slopes = (runs - centre[..., None]) / _NUDGE
    seen = ~np.isnan(record.y[:samples])
    rows = (slopes[:samples] / noise[:samples, :, None])[seen]
    if not np.isfinite(rows).all():
        return np.inf
    information, axes = np.linalg.eigh(rows.T @ rows)
    return ((slopes @ axes) ** 2 / (1 + abs(information))).sum(axis=2)


class Forecasts:
    """For the result of a fit, which has a `model`."""

    def forecast(self, record: Data, *, samples: int | None = None, level: float = 0.95) -> Band:
        """The free run with a band for the measured output: see `LPVSS.forecast`."""
        return self.model.forecast(record, samples=samples, level=level)  # type: ignore[attr-defined]
