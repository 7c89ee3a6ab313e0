"""Where a run may start: the training states, in regions of the tracked signals."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.control.filtering import Prior
from lpvjax.control.tracker import Tracker
from lpvjax.control.windows import along, settling, stacked
from lpvjax.data.record import Data
from lpvjax.models.stepping import p_memory

# For one signal, a region is then about as wide as a piece of a fine basis.
_REGIONS = 17

# A reading may take a tracked signal this share of its range beyond what the data had.
_MARGIN = 0.1


def regional_prior(
    plain: Tracker, places: list[int], windows: Sequence[Data], p: Float[np.ndarray, "time np"]
) -> Prior:
    """From the states that the filter finds when the signals at these places are measured.

    p is that of all the records, which the windows are parts of.
    """
    dynamics = plain._dynamics
    samples = stacked(plain, windows)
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
    return Prior(weights @ points, np.array(covariances), tracked.var(axis=0), limits)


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
