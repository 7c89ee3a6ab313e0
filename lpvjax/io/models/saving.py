"""`save` and `load`, and the files of controllers and filters. docs/files.md has the formats."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from lpvjax.control.certificate import Certificate
from lpvjax.control.controller import Controller
from lpvjax.control.dynamics import Rule, apply_rule, as_tree
from lpvjax.control.filtering import Calibration, StatePrior
from lpvjax.control.law import Law
from lpvjax.control.tracker import Tracker
from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import is_traced
from lpvjax.core.errors import DataError
from lpvjax.core.files import PathLike, check_input, check_output, parsing, write_atomically
from lpvjax.io.models import model_files
from lpvjax.io.models.single_precision import float_error
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import BasisFunction
from lpvjax.models.forecast import Forecasts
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
        "rules": _probe_rules(tracker),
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
        _prior=StatePrior(**values["prior"]),
        _calibration=Calibration(**values["calibration"]),
        _usual=Sample(values["usual_u"], values["usual_p"]),
        _input_variance=values["input_variance"],
        _example=float(values["float_error"]),
    )
    for name, saved, given in zip(tracked, values["rules"], _probe_rules(tracker), strict=True):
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


def _probe_rules(tracker: Tracker) -> np.ndarray:
    """By how much each rule moves its signal. An input of mean zero would show nothing."""
    u, p, *_ = tracker._usual
    places = tracker._dynamics.tracked
    moves = [
        [apply_rule(rule, p, scale * (u + np.copysign(1.0, u)))[0] - p[place] for scale in _PROBES]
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


_VERSIONS = {
    model_files.FORMAT: model_files.VERSION,
    CONTROLLER: VERSION,
    FILTER: VERSION,
}


def save(
    model: AbstractModel | Forecasts | Controller | Tracker,
    path: PathLike,
    *,
    omit_function: bool = False,
) -> None:
    """Write a model, a controller or a filter as JSON, exactly, and with no training samples.

    If that fails, a file already at `path` is left whole. A fitted model takes its band along, for
    which its rivals may first have to be fitted.

    Args:
        model: an `LPVSS`, an `LPVIO`, an `LPVMAX` or a `SelfScheduled`; a fit that has one; or a
            controller or a Kalman filter for one.
        path: the file to write.
        omit_function: allow a model whose basis or schedule is your own function. A file holds no
            code, so give the function to `load`. A filter's rules are always left out.

    Raises:
        DataError: if the model is traced, is a `GreyBox` or holds such a function, or the file
            cannot be written.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.save(model, "model.json")
    """
    subject = model.model if isinstance(model, Forecasts) else model  # type: ignore[attr-defined]
    if not isinstance(subject, AbstractModel | Controller | Tracker):
        hint = " Pass its .model." if hasattr(subject, "model") else ""
        raise DataError(f"save takes a model and then a path, not a {type(model).__name__}.{hint}")
    if is_traced(subject):
        raise DataError("Nothing can be saved inside jit, grad or vmap.")
    check_output(path)
    if isinstance(subject, AbstractModel):
        document = model_files.document_of(subject, omit_function)
    else:
        document = _control_document(subject, omit_function)
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load(
    path: PathLike,
    *,
    basis: BasisFunction | None = None,
    schedule: Callable[[jax.Array, jax.Array], ArrayLike] | None = None,
    track: Mapping[str, Rule] | None = None,
) -> Any:
    """Read a model, a controller or a filter that `save` wrote.

    Args:
        path: the file.
        basis: the basis function, if the file omits one.
        schedule: the schedule function, if the file omits one.
        track: for a filter that tracks signals, the rules that `kalman` was given.

    Returns:
        What was saved, of the same kind.

    Raises:
        DataError: if the file is missing, damaged or of a newer version, or a function is missing
            or is not the one that was omitted.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.2]]], B=[[1.0]], C=[[1.0]])
        >>> lpv.save(model, "model.json")
        >>> print(lpv.load("model.json").A.ravel())
        [0.5 0.2]
    """
    path = check_input(path)
    with parsing(path, "a whole model file"):
        document = json.loads(path.read_bytes())
        kind = _format_of(document, path)
        if track is not None and kind != FILTER:
            raise DataError(f"{path} holds no filter. Leave out track.")
        try:
            if kind == model_files.FORMAT:
                return model_files.model_from(document, basis, schedule)
            if document.get("checksum") != checksum(document):
                raise DataError("It is damaged, or was changed after it was saved.")
            _format_of(document["model"], "Its model")
            model = model_files.model_from(document.pop("model"), basis, schedule)
            if kind == CONTROLLER:
                return controller_from(model, document)
            return filter_from(model, document, track)
        except DataError as error:
            raise DataError(f"Cannot load {path}: {error}") from error


def _control_document(subject: Controller | Tracker, omit_function: bool) -> dict[str, Any]:
    model = model_files.document_of(subject.model, omit_function)
    if isinstance(subject, Controller):
        kind = CONTROLLER
        entries = controller_entries(subject)
    else:
        kind = FILTER
        entries = filter_entries(subject)
    document = {"format": kind, "version": _VERSIONS[kind], **entries, "model": model}
    return document | {"checksum": checksum(document)}


def _format_of(document: Any, source: object) -> str:
    """If it is one that this lpvjax reads, at that version."""
    kind = str(document.get("format")) if isinstance(document, dict) else ""
    if kind not in _VERSIONS:
        raise DataError(f'{source} is not a model file: it lacks "format": "{model_files.FORMAT}".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DataError(f"{source} has no valid format version: {version!r}.")
    if version > _VERSIONS[kind]:
        raise DataError(
            f"{source} has format version {version}, newer than the version {_VERSIONS[kind]} that "
            "this lpvjax reads. Upgrade lpvjax."
        )
    return kind
