"""Measures of a model's errors: their size, and their correlation with the past."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtri

from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.checks import as_names, as_real, as_signals, by_name, labels_of, namespace
from lpvjax.core.errors import DataError

# A run has diverged once its error is this many times the range of the output.
_DIVERGED = 100.0


class Scores(eqx.Module):
    """How well a simulation or a prediction matches the outputs.

    Percentages stop at 0, which is also the score of a run that diverged.

    Attributes:
        fit: 100 (1 − ‖y − ŷ‖ / ‖y − ȳ‖) for each output.
        vaf: 100 (1 − var(y − ŷ) / var(y)) for each output.
        rmse: the root mean square error of each output; infinite if the run diverged.
        best_fit_rate: Cox and Tóth's 100 (1 − meanₜ ‖y − ŷ‖ / meanₜ ‖y − ȳ‖), over all outputs.
        kind: what ŷ is, such as "simulation" or "prediction".
        names: the outputs' names.

    Example:
        >>> print(lpv.score([1, -1], [0.9, -0.9]))
        simulation of y1: fit 90.00 %, VAF 99.00 %, RMSE 0.1
    """

    fit: Float[Tensor, " ny"]
    vaf: Float[Tensor, " ny"]
    rmse: Float[Tensor, " ny"]
    best_fit_rate: Float[Tensor, ""]
    kind: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __str__(self) -> str:
        return "\n".join(
            f"{self.kind} of {name}: fit {fit:.2f} %, VAF {vaf:.2f} %, RMSE {rmse:.3g}"
            for name, fit, vaf, rmse in zip(self.names, self.fit, self.vaf, self.rmse, strict=True)
        )


def score(
    y: ArrayLike, y_hat: ArrayLike, *, kind: str = "simulation", names: Iterable[str] | None = None
) -> Scores:
    """Compare a model's output with the measured one. It works under `jit`.

    Args:
        y: the measured outputs. Samples that are NaN are left out.
        y_hat: the model's outputs, of the same shape.
        kind: a label for what `y_hat` is, used in print.
        names: one name an output.

    Returns:
        The fit, VAF and RMSE of each output, and the best fit rate over all.

    Raises:
        DataError: if the signals differ in shape, or `y` is infinite.

    Example:
        >>> lpv.score([1, -1, np.nan], [0.5, -0.5, 7]).fit
        array([50.])
    """
    y_hat = as_real("y_hat", by_name("y_hat", y_hat, labels_of(y) or ()))
    (y,) = as_signals({"y": y}, may_miss="y")
    y_hat = y_hat[:, None] if y_hat.ndim == 1 else y_hat
    if y_hat.shape != y.shape:
        raise DataError(f"y_hat has shape {y_hat.shape}, but y has {y.shape}.")
    xp = namespace(y, y_hat)
    seen = ~xp.isnan(y)

    def zero_missing(signal: Tensor) -> Tensor:
        return xp.where(seen, signal, 0.0)

    def mean(signal: Tensor) -> Tensor:
        return zero_missing(signal).sum(axis=0) / seen.sum(axis=0)

    def percent(left: Tensor, whole: Tensor) -> Tensor:
        share = left / whole
        return 100 * xp.where(left == 0, 1.0, xp.where(share < 1, 1 - share, 0.0))

    def sizes(signal: Tensor) -> tuple[Tensor, Tensor]:
        """The mean square of each channel, and the sum of the samples' norms."""
        return mean(signal**2), xp.linalg.norm(signal, axis=1).sum()

    with np.errstate(all="ignore"):
        variance, spread = sizes(zero_missing(y - mean(y)[None]))
        error = zero_missing(y - y_hat)
        square, distance = sizes(error)
        return Scores(
            fit=percent(xp.sqrt(square), xp.sqrt(variance)),
            vaf=percent(mean((error - mean(error)[None]) ** 2), variance),
            rmse=xp.where(xp.isnan(square), xp.inf, xp.sqrt(square)),
            best_fit_rate=percent(distance, spread),
            kind=kind,
            names=as_names("y", names, y.shape[1]),
        )


@np.errstate(all="ignore")
def diverges(y: Tensor, y_hat: Tensor) -> bool:
    """Whether a run strays far from the outputs, where those are known."""
    span = np.fmax.reduce(y, axis=0) - np.fmin.reduce(y, axis=0)
    return not (np.isnan(y) | (np.abs(y_hat - y) < _DIVERGED * span)).all()


# How far back `is_uncorrelated` looks, and how often it may fail white noise.
_LAGS = 20
_FALSE_ALARMS = 0.005


def scores(
    errors: Float[np.ndarray, "time ny"], signals: Float[np.ndarray, "time n"], lags: range
) -> Float[np.ndarray, "lags ny n"]:
    """Σ e(t) s(t − lag) over its own deviation: standard normal if e is white and independent of s.

    That holds even if the errors' variance changes along the record. Missing samples are zeros.
    """
    result = np.zeros((len(lags), errors.shape[1], signals.shape[1]))
    squares = errors**2, signals**2
    for row, lag in enumerate(lags):
        late = slice(lag, None)
        early = slice(0, max(len(errors) - lag, 0))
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
    xp = namespace(errors)
    errors = errors - errors.mean(axis=0, keepdims=True)
    spectrum = xp.abs(xp.fft.rfft(errors, 2 * len(errors), axis=0)) ** 2
    covariance = xp.fft.irfft(spectrum, axis=0)[: len(errors)]
    return covariance[1:] / (covariance[:1] + 1e-300)
