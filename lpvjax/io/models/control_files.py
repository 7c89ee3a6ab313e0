"""Controllers and Kalman filters as versioned JSON. The formats are described in docs/files.md."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from lpvjax.control.certificate import Certificate
from lpvjax.control.controller import Controller
from lpvjax.control.dynamics import Rule, as_tree, ruled
from lpvjax.control.filtering import Calibration, Prior
from lpvjax.control.law import Law
from lpvjax.control.tracker import Tracker
from lpvjax.errors import DataError
from lpvjax.io.models.float_trials import float_error
from lpvjax.models.predictor import Sample

CONTROLLER = "lpvjax-controller"
FILTER = "lpvjax-filter"
VERSION = 1

_LEVELS = ("noise_covariance", "process_variance", "sensor_variance", "drift_variance")

# A rule is recognised by its values at the training data's means, scaled by these.
_PROBES = (1.0, 0.9, -0.7)


def controller_entries(controller: Controller) -> dict[str, Any]:
    law = _fields(controller._law)
    del law["model"]
    return {"law": _encode(law), "certificate": _encode(_fields(controller.certificate))}


def controller_from(model: Any, entries: dict[str, Any]) -> Controller:
    law = Law(model, **_decode(entries["law"]))
    return Controller(Certificate(**_decode(entries["certificate"])), law)


def filter_entries(tracker: Tracker) -> dict[str, Any]:
    """In place of the training samples that the filter holds, it has what they were for."""
    entries = {
        "tracked": tracker.tracked,
        "rules": _probed(tracker),
        **{name: getattr(tracker, name) for name in _LEVELS},
        "input_variance": tracker._input_variance,
        "prior": tracker._prior._asdict(),
        "calibration": tracker._calibration._asdict(),
        "usual_u": tracker._usual.u,
        "usual_p": tracker._usual.p,
        "float_error": np.asarray(float_error(tracker)),
    }
    return _encode(entries)


def filter_from(model: Any, entries: dict[str, Any], track: Mapping[str, Rule] | None) -> Tracker:
    values = _decode(entries)
    tracked = values["tracked"]
    track = {} if track is None else track
    if not isinstance(track, Mapping) or set(track) != set(tracked):
        rules = ", ".join(f"{name!r}: your_rule" for name in tracked)
        advice = (
            f"A file holds no code, so pass track={{{rules}}}." if rules else "Leave out track."
        )
        raise DataError(f"The filter tracks {list(tracked)}. {advice}")
    tracker = Tracker(
        model=model,
        tracked=tracked,
        **{name: values[name] for name in _LEVELS},
        _rules=tuple(
            as_tree(name, track[name], values["usual_p"], values["usual_u"]) for name in tracked
        ),
        _prior=Prior(**values["prior"]),
        _calibration=Calibration(**values["calibration"]),
        _usual=Sample(values["usual_u"], values["usual_p"]),
        _input_variance=values["input_variance"],
        _example=float(values["float_error"]),
    )
    for name, saved, given in zip(tracked, values["rules"], _probed(tracker), strict=True):
        if not np.allclose(given, saved, rtol=1e-6, atol=0, equal_nan=True):
            raise DataError(
                f"The rule for {name} is not that which the filter was saved with: it moves the "
                f"signal by {given.tolist()} where that did by {saved.tolist()}."
            )
    return tracker


def checksum(document: dict[str, Any]) -> str:
    """Of its values, however they are laid out. A changed gain would keep its certificate."""
    values = json.loads(json.dumps(document), parse_int=float)
    values.pop("checksum", None)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _probed(tracker: Tracker) -> np.ndarray:
    """By how much each rule moves its signal. An input of mean zero would show nothing."""
    u, p, *_ = tracker._usual
    places = tracker._dynamics.tracked
    moves = [
        [ruled(rule, p, scale * (u + np.copysign(1.0, u)))[0] - p[place] for scale in _PROBES]
        for rule, place in zip(tracker._rules, places, strict=True)
    ]
    return np.reshape(np.array(moves), (len(places), len(_PROBES)))


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _encode(value: Any) -> Any:
    """JSON has no infinity, so an array has it as text."""
    if isinstance(value, dict):
        return {name: _encode(item) for name, item in value.items()}
    if isinstance(value, tuple | int | float):
        return value
    numbers = np.asarray(value, dtype=float).ravel().tolist()
    return {"shape": np.shape(value), "values": [x if np.isfinite(x) else str(x) for x in numbers]}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if value.keys() == {"shape", "values"}:
        return np.array([float(x) for x in value["values"]]).reshape(value["shape"])
    return {name: _decode(item) for name, item in value.items()}
