"""Experiments on a model itself, across its box of p, to which a smaller model is fitted."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from lpvjax.analysis.lyapunov import ROUNDING
from lpvjax.data.record import Data
from lpvjax.errors import DataError, quietly
from lpvjax.estimation.state_space.refine import refine
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices

# Generated records have no fault.
_refine = functools.partial(refine, robust=False, drift=False)

# An experiment lasts this many of the slowest time constant, within these lengths.
_TIME_CONSTANTS, _LENGTHS = 30, (4000, 16_000)

# p passes through this many values in the first half of an experiment, and in the second.
_SLOW, _FAST = 20, 500

_UNSTABLE = (
    "The model is unstable within the box of p, so it has no response there to imitate. Give "
    "data, or a smaller box as low and high."
)


def spread(
    rng: np.random.Generator, box: Float[np.ndarray, "2 np"], count: int
) -> Float[np.ndarray, "points np"]:
    """Points of the box, more of them near its faces, where the dependence on p shows most."""
    return box[0] + (box[1] - box[0]) * rng.beta(0.5, 0.5, (count, box.shape[1]))


class Bench:
    """The model's `p_range` is the box, and `radius` that of its slowest frozen pole there."""

    def __init__(self, model: LPVSS, u_size: np.ndarray, radius: float) -> None:
        if radius > 1 + ROUNDING:
            raise DataError(_UNSTABLE)
        self.model, self.u_size, self.rng = model, u_size, np.random.default_rng(0)
        self.length = int(np.clip(_TIME_CONSTANTS / max(1 - radius, ROUNDING), *_LENGTHS))
        self.slowest = min(1 / max(1 - radius, ROUNDING), self.length / _TIME_CONSTANTS)

    def record(self, model: LPVSS, *, noisy: bool) -> Data:
        """The input has as much power in each octave, from the fastest to the slowest pole's."""
        rng, time = self.rng, np.arange(self.length)
        holds = 2 ** np.arange(int(np.log2(self.slowest)) + 2)
        u = sum(rng.normal(size=(self.length, model.nu))[time // hold] for hold in holds)
        u = u * self.u_size / len(holds) ** 0.5
        knots = np.interp(time, np.linspace(0, self.length, 3), [0, _SLOW, _SLOW + _FAST])
        values = spread(rng, np.asarray(model.p_range), _SLOW + _FAST + 1)
        share = np.minimum(2 * (knots % 1), 1)[:, None]  # half a ramp, and half a rest
        p = (1 - share) * values[knots.astype(int)] + share * values[knots.astype(int) + 1]
        with quietly():
            y = np.asarray(model.simulate(u, p, e=self._noise() if noisy else None))
        early, late = (abs(half).max(axis=0) for half in np.array_split(y, 2))
        if not (late <= 1e3 * early).all():
            raise DataError(_UNSTABLE)
        return Data(u=u, p=p, y=y, **model.labels)

    def imitated(self, start: LPVSS, rules: dict[str, Any]) -> LPVSS:
        """Fitted to the response to u, and then in K alone to the response to the noise."""
        F = self.model.error_filter  # which stays: it acts on the errors, whatever the states are
        full = self.model.replace(error_filter=None)
        start = start.replace(error_filter=None)
        data = self.record(full, noisy=not full.nu)
        # What refine doubts in an experiment or a last digit does not apply to an imitation.
        with quietly():
            if not full.nu:
                found = _refine(start, data, structure=rules).model
                return found.replace(**full._boxes, error_filter=F)
            plant = _refine(start, data, focus="simulation", structure=rules | {"K": "zero"}).model
            noise = {"noise_covariance": full.noise_covariance}
            if np.any(full.K):
                held = from_matrices(matrices(plant)) | {"K": rules["K"]}
                colour = full.simulate(data.u, data.p, e=self._noise()) - data.y
                y = plant.simulate(data.u, data.p) + colour
                observer = _refine(plant, data.with_signals(y=y), structure=held).model
                noise = {"K": observer.K, "noise_covariance": observer.noise_covariance}
        # The generated input has no real size, so the states that it gave are no prior.
        return plant.replace(**noise, state_covariance=None, **full._boxes, error_filter=F)

    def _noise(self) -> np.ndarray:
        covariance = np.asarray(self.model.noise_covariance)
        return self.rng.multivariate_normal(np.zeros(len(covariance)), covariance, self.length)
