"""A slow sensor whose value the logger repeats until the next one comes."""

import numpy as np
from jaxtyping import Float, Int

_LEAST_RUNS = 20
_REGULAR = 0.95  # the share of the runs that must keep to the sensor's period
_SHORTER = 0.03  # the share that may be shorter than it


def repeats(signal: Float[np.ndarray, " time"]) -> Int[np.ndarray, " samples"]:
    """The samples that only repeat the one before. There are none unless they do so regularly.

    A coarse sensor on a slow plant repeats itself too, but for any length, and by single steps.
    """
    is_repeat = np.diff(signal, prepend=np.nan) == 0
    if not is_repeat.any():
        return np.zeros(0, dtype=int)
    firsts = np.flatnonzero(~is_repeat & ~np.isnan(signal))
    lengths = np.diff(firsts)[1:]
    if len(lengths) < _LEAST_RUNS or (period := int(np.quantile(lengths, _SHORTER))) < 2:
        return np.zeros(0, dtype=int)
    # The period need not be a whole number of samples, and two readings may be equal.
    is_regular = (lengths == period + 1) | (lengths % period == 0)
    steps = abs(np.diff(signal[firsts]))
    is_coarse = np.quantile(steps, 0.75) < 1.5 * steps.min()
    return np.flatnonzero(is_repeat & (is_regular.mean() >= _REGULAR) & ~is_coarse)
