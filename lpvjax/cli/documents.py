"""Results in the form that other programs read: JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping

from lpvjax.analysis.validation import Validation
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection.result import Identification
from lpvjax.estimation.self_scheduled.result import SelfScheduledFit
from lpvjax.estimation.updating.update import Update
from lpvjax.models.bases import Basis
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.self_scheduled import SelfScheduled


def of_model(model: LPVSS | SelfScheduled) -> dict[str, object]:
    lpvss = model.lpvss if isinstance(model, SelfScheduled) else model
    boxes: dict[str, object] = {"p_range": None, "p_limits": None}
    boxes |= {name: box[:, : model.np] for name, box in lpvss._boxes.items()}
    return {"nx": model.nx, **model.labels, **boxes, **lpvss._delays._asdict()}


def of_identification(result: Identification | SelfScheduledFit) -> dict[str, object]:
    shared: dict[str, object] = {
        name: _of_scores(getattr(result, name)) for name in ("expected", "simulation", "prediction")
    }
    shared["warnings"] = result.warnings
    shared["set_aside"] = [fault._asdict() for fault in result.set_aside]
    if isinstance(result, SelfScheduledFit):
        return shared | {"tried": result.tried}
    return shared | {
        "expected_time_invariant": _of_scores(result.expected_time_invariant),
        "choices": {name: choice._asdict() for name, choice in result.choices.items()},
        "next_experiment": (advice := result.next_experiment) and advice._asdict(),
        "orders": result.orders and dataclasses.asdict(result.orders),
    }


def of_update(result: Update) -> dict[str, object]:
    scores = {name: _of_scores(getattr(result, name)) for name in ("before", "after")}
    return {**scores, "warnings": result.warnings}


def of_validation(validation: Validation) -> dict[str, object]:
    return {
        "verdict": validation.verdict,
        "reason": validation.reason,
        "simulation": _of_scores(validation.simulation),
        "prediction": _of_scores(validation.prediction),
        "k_step": _of_scores(validation.k_step),
        "horizon": validation.horizon,
        "band": validation.band
        and {name: getattr(validation.band, name) for name in ("held", "outside", "finding")},
        "residuals": {
            name: {"passed": test.passed, "peak": test.peak, "bound": test.bound}
            for name, test in validation.residuals.items()
        },
        "stability": dataclasses.asdict(validation.stability),
        "warnings": validation.warnings,
        "set_aside": [fault._asdict() for fault in validation.set_aside],
    }


def as_json(document: Mapping[str, object]) -> str:
    """Strict JSON. A number that is not finite, such as the RMSE of a diverged run, is null."""
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _of_scores(scores: Scores) -> dict[str, object]:
    return {name: getattr(scores, name) for name in ("fit", "vaf", "rmse", "best_fit_rate")}


def _plain(value: object) -> object:
    if isinstance(value, Basis):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
