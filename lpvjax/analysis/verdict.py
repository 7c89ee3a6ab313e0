"""From fits and tests to one word, and the sentences that justify it."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from lpvjax.analysis.residuals import ResidualTest
from lpvjax.analysis.stability import Stability
from lpvjax.data.scores import Scores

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
    fit, (poor, good) = float(scores.fit.min()), LIMITS[scores.kind]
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


def diverged(prediction: Scores) -> tuple[Verdict, str]:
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
