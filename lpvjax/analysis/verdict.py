"""From fits, tests and the band to one word, and the sentences that justify it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from lpvjax.analysis.residuals import ResidualTest
from lpvjax.analysis.runs import Run
from lpvjax.analysis.stability import Stability
from lpvjax.data.coverage import Coverage
from lpvjax.data.record import Data
from lpvjax.data.scores import Scores
from lpvjax.models import forecast
from lpvjax.models.forecast import Band
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stateful import INITIAL_SAMPLES

LEVEL = 0.95

Finding = Literal["as expected", "outside", "changed"]

# Beyond chance, a band may miss this share more: after white errors, and for a model that is not
# exact, whose errors change from record to record.
_LEEWAY = {True: 0.03, False: 0.15}

_MUCH_OUTSIDE = 0.02  # a share of the samples


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BandCheck:
    """How the 95 % band of a model's free run did on some records.

    Attributes:
        bands: one for each of the validation's `runs`.
        held: the percentage of each output's samples within the band.
        outside: the percentage of the samples whose u or p the training data did not cover.
        finding: "changed" if the band fails where they did; else "outside" if over 2 % of the
            samples are; else "as expected".
        reason: the same in words.
    """

    bands: tuple[Band, ...]
    held: Float[np.ndarray, " ny"]
    outside: float
    finding: Finding
    reason: str

    def __repr__(self) -> str:
        return self.reason


def check_band(model: AbstractStateSpace, runs: Sequence[Run]) -> BandCheck | None:
    """None for a model that has no band."""
    if not forecast.has_band(model):
        return None
    coverage, level, _, is_white = forecast.reliability_of(model)
    assert level is not None
    records = [run.record for run in runs]
    bands = [forecast.band(model, r.record, r.x0, model._initial_samples, LEVEL) for r in runs]
    low, _, high = (np.concat(edge) for edge in zip(*bands, strict=True))
    y = np.concat([record.y for record in records])
    seen = ~np.isnan(y)
    rounding = 1e-9 * np.where(seen, abs(y), 0).max(axis=0)
    missed = (y < low - rounding) | (y > high + rounding)
    held = 100 * (1 - missed.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))

    strays = [_strays(coverage, record) for record in records]
    after = INITIAL_SAMPLES + int(level.memory.max())
    covered = seen & ~np.concat([_lingering(own, after) for own in strays])[:, None]
    count = np.maximum(covered.sum(axis=0), 1)
    missed_there = (missed & covered).sum(axis=0) / count
    by_chance = 3 * np.sqrt(LEVEL * (1 - LEVEL) * level.memory / count)
    excess = missed_there - (1 - LEVEL + by_chance + _LEEWAY[is_white])

    outside = float(np.concat(strays).any(axis=1).mean())
    shares = " and ".join(
        f"{share:.1f} % of {y}" for share, y in zip(held, model.y_names, strict=True)
    )
    finding: Finding = "as expected"
    reason = f"The 95 % band holds {shares}."
    if outside > _MUCH_OUTSIDE:
        finding = "outside"
        names = np.array([*model.u_names, " and ".join(model.p_names)])
        culprits = ", ".join(names[np.concat(strays).mean(axis=0) > outside / 10])
        reason += (
            f" For {100 * outside:.0f} % of the samples, this record is outside what the training "
            f"data covered, in {culprits}."
        )
    if excess.max() > 0:
        finding = "changed"
        worst = int(excess.argmax())
        reason += (
            f" It misses {100 * missed_there[worst]:.0f} % of {model.y_names[worst]} where u and p "
            "are like those of the training data: the plant has changed, or a signal that is not "
            "measured has."
        )
    return BandCheck(tuple(bands), held, 100 * outside, finding, reason)


def _strays(coverage: Coverage, record: Data) -> Bool[np.ndarray, "time signals"]:
    """For each input, and for p as a whole."""
    return np.c_[coverage.u_outside(np.asarray(record.u)), coverage.p_outside(np.asarray(record.p))]


def _lingering(marks: Bool[np.ndarray, "time signals"], samples: int) -> Bool[np.ndarray, " time"]:
    """Each sample with a mark, and so many after it."""
    time = np.arange(len(marks))
    return time - np.maximum.accumulate(np.where(marks.any(axis=1), time, -np.inf)) <= samples


Verdict = Literal["good", "fair", "poor", "unstable"]

# The fits, in percent, below which a model is poor, and above which it is good whatever is left.
LIMITS = {"simulation": (40.0, 90.0), "prediction": (10.0, np.inf)}


def judge(
    scores: Scores,
    tests: Mapping[str, ResidualTest],
    stability: Stability,
    *,
    short: bool,
    flawed: bool,
    predicts: bool,
) -> tuple[Verdict, str]:
    """The verdict "good", "fair" or "poor" on a run that stayed bounded, by its worst output."""
    fit = float(scores.fit.min())
    (poor, good) = LIMITS[scores.kind]
    is_noise = bool(tests) and all(test.passed for test in tests.values())
    if fit < poor:
        unexplained = "The output is mostly noise, or is driven by a signal that the model lacks."
        return "poor", f"{_reach(scores)} {unexplained if is_noise else _leftover(tests)}"
    reservations = []
    if not predicts:
        reservations.append(
            "Its predictor goes astray. " * bool(tests) + "Use it for simulation only."
        )
    if stability.status == "unstable":
        reservations.append("It is unstable in a part of the scheduling range.")
    if short:
        reservations.append("The data are too short to be sure.")
    if flawed:
        reservations.append("The experiment gives cause for doubt: see the warnings.")
    trusted = (is_noise or fit >= good) and not reservations
    return "good" if trusted else "fair", " ".join(
        [_reach(scores), _leftover(tests), *reservations]
    )


def divergence_verdict(prediction: Scores) -> tuple[Verdict, str]:
    return "unstable", (
        "The simulation diverges, which is right only for an unstable plant measured in closed "
        f"loop. {_reach(prediction)}"
    )


def _reach(scores: Scores) -> str:
    worst = int(scores.fit.argmin())
    what = "simulation" if scores.kind == "simulation" else "one-step prediction"
    others = ", the worst of the outputs" * (len(scores.names) > 1)
    return f"The {what} fits {scores.names[worst]} to {scores.fit[worst]:.1f} %{others}."


def _leftover(tests: Mapping[str, ResidualTest]) -> str:
    if not tests:
        return "The one-step predictor diverges."
    failed = {name: test for name, test in tests.items() if not test.passed}
    if not failed:
        return "The errors pass as noise, so these data show nothing more to model."
    if all(np.abs(test.scores[test.lags > 0]).max() <= test.bound for test in failed.values()):
        return "The errors follow only the present input: D is off, or the loop was closed."
    if "u" in failed:
        return "The errors still follow the input."
    if "mu_u" in failed:
        return "The errors still depend on p."
    return "The errors are not white."
