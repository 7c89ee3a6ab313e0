"""Measures of how well one signal matches another."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Float

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.data.checks import as_names, as_real, as_signals, namespace
from lpvjax.data.names import by_name, labels_of
from lpvjax.errors import DataError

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

    def known(signal: Tensor) -> Tensor:
        return xp.where(seen, signal, 0.0)

    def mean(signal: Tensor) -> Tensor:
        return known(signal).sum(axis=0) / seen.sum(axis=0)

    def percent(left: Tensor, whole: Tensor) -> Tensor:
        share = left / whole
        return 100 * xp.where(left == 0, 1.0, xp.where(share < 1, 1 - share, 0.0))

    def sizes(signal: Tensor) -> tuple[Tensor, Tensor]:
        """The mean square of each channel, and the sum of the samples' norms."""
        return mean(signal**2), xp.linalg.norm(signal, axis=1).sum()

    with np.errstate(all="ignore"):
        variance, spread = sizes(known(y - mean(y)[None]))
        square, distance = sizes(error := known(y - y_hat))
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
