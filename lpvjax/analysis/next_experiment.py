"""What to measure next: where a model's rivals disagree most, with p held still."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lpvjax.analysis.response import points_of, response, resting_outputs
from lpvjax.data.coverage import Coverage
from lpvjax.data.record import Data
from lpvjax.models.forecast import has_band, reliability_of
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS

_HOLDS = (1, 4, 16, 64, 256)  # samples
_LEAST_STEPS = 16  # in an experiment as long as the last
_FREQUENCIES = np.geomspace(1e-4, np.pi, 60)
_MOST_POINTS = 243

# Rivals that differ by less than this share of the usual error leave little to learn.
_WORTH_MEASURING = 0.5


class NextExperiment(NamedTuple):
    """Random steps of one input about one operating point.

    Attributes:
        p: the value of each scheduling signal.
        input: the input's name.
        hold: for how many samples to hold each step.
        output: the name of the output that is in doubt there.
        disagreement: the rivals' RMS distance from the model there, in that output's unit.
        ratio: the same in multiples of the model's usual error.
    """

    p: Mapping[str, float]
    input: str
    hold: int
    output: str
    disagreement: float
    ratio: float

    def __str__(self) -> str:
        where = " and ".join(f"{name} near {value:.4g}" for name, value in self.p.items())
        held = "a new value at every sample" if self.hold == 1 else f"{self.hold} samples each"
        return (
            f"Measure random steps of {self.input}, {held}{f', with {where}' * bool(where)}. There "
            f"rival models differ by {self.disagreement:.2g} in {self.output}, {self.ratio:.2g} "
            "times the usual error."
        )


def next_experiment(model: LPVSS) -> NextExperiment | None:
    """Within the range of p that was seen, for steps of the size that u had."""
    if not (model.nu and has_band(model)):
        return None
    coverage, level, rivals, _ = reliability_of(model)
    if not rivals:
        return None
    assert level is not None
    points = _grid(coverage)
    holds = [hold for hold in _HOLDS if hold == 1 or hold * _LEAST_STEPS <= coverage.samples]
    variance = _squares(model, list(map(as_lpvss, rivals)), coverage, points, holds)
    typical = Data(u=coverage.u_mean, p=coverage.p, y=np.zeros((len(coverage.p), model.ny)))
    ratios = np.sqrt(variance / (coverage.share @ level.along(typical) ** 2)[:, None])
    best = np.unravel_index(np.nan_to_num(ratios).argmax(), ratios.shape)
    if not ratios[best] > _WORTH_MEASURING:
        return None
    hold, point, output, channel = best
    return NextExperiment(
        p=dict(zip(model.p_names, points[point].tolist(), strict=True)),
        input=model.u_names[channel],
        hold=holds[hold],
        output=model.y_names[output],
        disagreement=float(np.sqrt(variance[best])),
        ratio=float(ratios[best]),
    )


def _grid(coverage: Coverage) -> Float[np.ndarray, "points np"]:
    """Over the box of p; or if that has too many corners, where p was."""
    signals = coverage.p.shape[1]
    if 3**signals > _MOST_POINTS:
        return coverage.p
    low, high = coverage.p_range
    axes = np.linspace(low, high, 7 if 7**signals <= _MOST_POINTS else 3).T
    return np.array(list(itertools.product(*axes)))


def _squares(
    model: LPVSS, rivals: list[LPVSS], coverage: Coverage, points: np.ndarray, holds: list[int]
) -> Float[np.ndarray, "holds points ny nu"]:
    """The rivals' mean squared distance from its output, under random steps of one input."""
    steps = np.array(holds)[:, None]
    power = np.sin(steps * _FREQUENCIES / 2) ** 2 / np.sin(_FREQUENCIES / 2) ** 2
    power *= np.gradient(_FREQUENCIES)
    power /= power.sum(axis=1, keepdims=True)
    own = _response(model, points)
    gap = np.mean([abs(_response(rival, points) - own) ** 2 for rival in rivals], axis=0)
    moving = np.einsum("hw,pwyu->hpyu", power, gap) * coverage.u_variance
    resting = np.array(
        [resting_outputs(each, points, coverage.usual_u) for each in (model, *rivals)]
    )
    return moving + np.mean(np.nan_to_num(resting[1:] - resting[0]) ** 2, axis=0)[..., None]


def _response(model: LPVSS, points: np.ndarray) -> Complex[np.ndarray, "points omega ny nu"]:
    return np.asarray(response(model, points_of(model, points), np.exp(1j * _FREQUENCIES)))
