"""`save` and `load`, for models, controllers and Kalman filters."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax

from lpvjax.annotations import ArrayLike
from lpvjax.control.controller import Controller
from lpvjax.control.dynamics import Rule
from lpvjax.control.tracker import Tracker
from lpvjax.data.checks import is_traced
from lpvjax.errors import DataError
from lpvjax.files import PathLike, check_input, check_output, parsing, write_atomically
from lpvjax.io.models import control_files, model_files
from lpvjax.io.models.control_files import CONTROLLER, FILTER, checksum
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import BasisFunction
from lpvjax.models.forecast import Forecasts

_VERSIONS = {
    model_files.FORMAT: model_files.VERSION,
    CONTROLLER: control_files.VERSION,
    FILTER: control_files.VERSION,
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
                return control_files.controller_from(model, document)
            return control_files.filter_from(model, document, track)
        except DataError as error:
            raise DataError(f"Cannot load {path}: {error}") from error


def _control_document(subject: Controller | Tracker, omit_function: bool) -> dict[str, Any]:
    model = model_files.document_of(subject.model, omit_function)
    if isinstance(subject, Controller):
        kind = CONTROLLER
        entries = control_files.controller_entries(subject)
    else:
        kind = FILTER
        entries = control_files.filter_entries(subject)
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
