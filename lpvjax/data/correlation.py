"""What is left in a model's errors: correlation with their own past and with other signals."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtri

from lpvjax.annotations import SameLibrary, Tensor
from lpvjax.data.checks import namespace

# How far back `is_uncorrelated` looks, and how often it may fail white noise.
_LAGS, _FALSE_ALARMS = 20, 0.005


def scores(
    errors: Float[np.ndarray, "time ny"], signals: Float[np.ndarray, "time n"], lags: range
) -> Float[np.ndarray, "lags ny n"]:
    """Σ e(t) s(t − lag) over its own deviation: standard normal if e is white and independent of s.

    That holds even if the errors' variance changes along the record. Missing samples are zeros.
    """
    result = np.zeros((len(lags), errors.shape[1], signals.shape[1]))
    squares = errors**2, signals**2
    for row, lag in enumerate(lags):
        late, early = slice(lag, None), slice(0, max(len(errors) - lag, 0))
        variance = squares[0][late].T @ squares[1][early]
        result[row] = errors[late].T @ signals[early] / np.sqrt(variance + 1e-300)
    return result


def bound(tests: int, false_alarms: float) -> float:
    """The score that none of this many exceeds, but for this share of false alarms."""
    return float(-ndtri(false_alarms / (2 * max(tests, 1))))


def correlation_time(errors: Float[Tensor, "time ny"]) -> SameLibrary:
    """How many samples of these errors carry the information of one independent sample.

    It is 1 + 2 Σ ρ(k), summed until the autocorrelation first reaches zero.
    """
    rho = _autocorrelation(errors).mean(axis=1)
    return 1 + 2 * (rho * ((rho <= 0).cumsum() == 0)).sum()


def is_uncorrelated(errors: Float[Tensor, "time ny"]) -> SameLibrary:
    """Box and Pierce's test of each output's errors against their own past. It can be traced."""
    xp = namespace(errors)
    centred = errors - errors.mean(axis=0, keepdims=True)
    lags = range(1 + min(_LAGS, 1 + len(errors) // 4, len(errors) - 1))
    products = [xp.einsum("ty,ty->y", centred[lag:], centred[: len(errors) - lag]) for lag in lags]
    rho = xp.stack(products)[1:] / (products[0][None] + 1e-300)
    return len(errors) * (rho**2).sum() <= chdtri(max(rho.size, 1), _FALSE_ALARMS)


def _autocorrelation(errors: Float[Tensor, "time ny"]) -> Float[SameLibrary, "lags ny"]:
    """From lag 1 on."""
    xp, errors = namespace(errors), errors - errors.mean(axis=0, keepdims=True)
    spectrum = xp.abs(xp.fft.rfft(errors, 2 * len(errors), axis=0)) ** 2
    covariance = xp.fft.irfft(spectrum, axis=0)[: len(errors)]
    return covariance[1:] / (covariance[:1] + 1e-300)
