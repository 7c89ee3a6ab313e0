"""Models as versioned JSON. The format is described in docs/files.md."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lpvjax.data.checks import as_real
from lpvjax.errors import DataError
from lpvjax.io.models import omitted, provenance
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import BasisFunction, PiecewiseLinear, Polynomial, as_basis
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.input_output import LPVIO
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.network import Network
from lpvjax.models.self_scheduled import SelfScheduled, as_schedule
from lpvjax.models.state_space import AbstractStateSpace

FORMAT = "lpvjax-model"
VERSION = 5

_SHARED = ("dt", "u_names", "p_names", "y_names", "noise_covariance")
_DYNAMICS = ("A", "B", "C", "D", "K", "state_offset", "output_offset")
_POLYNOMIALS = ("a", "b", "c", "d", "f", "offset")
_DELAYS = ("input_delay", "p_lags")

# A kind is a class and the attributes that its constructor takes back as keywords. An attribute
# may be a JSON value, an array, another kind, or a tuple of these.
KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "LPVSS": (
        LPVSS,
        (
            *_SHARED,
            "basis",
            "p_range",
            *_DYNAMICS,
            "state_covariance",
            *_DELAYS,
            "error_filter",
            "p_limits",
        ),
    ),
    "LPVIO": (LPVIO, (*_SHARED, "basis", "p_range", *_POLYNOMIALS, "state_covariance", *_DELAYS)),
    "LPVMAX": (LPVMAX, (*_SHARED, "np", "nb", "nc", "process", "noise")),
    "SelfScheduled": (SelfScheduled, ("lags", "measured", "rest_output", "schedule", "lpvss")),
    "Network": (Network, ("hidden_weight", "hidden_bias", "output_weight", "output_bias")),
    "Polynomial": (Polynomial, ("degree", "centre", "scale", "limit")),
    "PiecewiseLinear": (PiecewiseLinear, ("knots",)),
}

# The keys that each version added to a kind. In an older file they stand at None.
_ADDED: dict[int, dict[str, tuple[str, ...]]] = {
    2: {"LPVSS": _DELAYS, "Polynomial": ("limit",)},
    3: {"LPVSS": ("error_filter",)},
    4: {"LPVSS": ("p_limits",)},
}


def document_of(model: AbstractModel, omit_function: bool) -> dict[str, Any]:
    if isinstance(model, GreyBox):
        raise DataError(
            "A GreyBox is your own code, and a model file holds none. Keep its estimates with "
            "equinox.tree_serialise_leaves(path, model.equations), or save model.frozen(p)."
        )
    document = {"format": FORMAT, "version": VERSION, **_encode(model, omit_function)}
    if isinstance(model, AbstractStateSpace) and model._provenance:
        document["provenance"] = _encode(provenance.as_values(model._provenance), omit_function)
    return document


def model_from(
    document: dict[str, Any], basis: BasisFunction | None, schedule: Callable | None
) -> LPVSS | LPVIO | LPVMAX | SelfScheduled:
    del document["format"]
    version = document.pop("version")
    known = document.pop("provenance", None)
    functions = _Functions(as_basis(basis), None if schedule is None else as_schedule(schedule))
    model = _decode(_migrated(document, version), functions)
    if not isinstance(model, LPVSS | LPVIO | LPVMAX | SelfScheduled):
        raise DataError("It holds no model.")
    if known is not None and isinstance(model, AbstractStateSpace):
        values = _decode(_migrated(known, version), functions, plain=True)
        values = provenance.from_version_4(values, model.ny) if version < 5 else values
        model = model._with_provenance(provenance.from_values(model, **values))
    if functions.unused:
        names = " and ".join(functions.unused)
        raise DataError(f"It was saved without omitting such a function. Leave out {names}.")
    return model


class _Functions:
    """Those that were passed to `load`, by their role."""

    def __init__(self, basis: Callable | None, schedule: Callable | None) -> None:
        self.given = {"basis": basis, "schedule": schedule}
        self.unused = [role for role, function in self.given.items() if function is not None]

    def used(self, role: str) -> Callable | None:
        self.unused = [other for other in self.unused if other != role]
        return self.given.get(role)


def _migrated(value: object, version: int) -> object:
    """With the keys that were added after this version."""
    if isinstance(value, list):
        return [_migrated(item, version) for item in value]
    if not isinstance(value, dict) or "values" in value:
        return value
    kind = str(value.get("kind"))
    later = (kinds.get(kind, ()) for since, kinds in _ADDED.items() if since > version)
    added = {key: None for keys in later for key in keys}
    return added | {name: _migrated(field, version) for name, field in value.items()}


def _encode(value: object, omit_function: bool) -> Any:
    if value is None or isinstance(value, str | int | float):
        return None if value == math.inf else value  # JSON has none, and only a limit can be
    if isinstance(value, tuple | list):
        return [_encode(item, omit_function) for item in value]
    if isinstance(value, dict):
        return {name: _encode(item, omit_function) for name, item in value.items()}
    if isinstance(value, np.ndarray | jax.Array):
        return {"shape": value.shape, "values": np.ravel(value).tolist()}
    kind = next((kind for kind, (cls, _) in KINDS.items() if type(value) is cls), None)
    if kind is None:
        raise DataError(f"A {type(value).__name__} cannot be saved in a model file.")
    cls, names = KINDS[kind]
    fields = {name: getattr(value, name) for name in names}
    # Tree operations bypass the constructor; what it refuses now could never be loaded.
    cls(**fields)
    return {"kind": kind} | {
        name: _omitted(value, name, omit_function)
        if _is_code(field)
        else _encode(field, omit_function)
        for name, field in fields.items()
    }


def _is_code(value: object) -> bool:
    return callable(value) and not any(type(value) is cls for cls, _ in KINDS.values())


def _omitted(model: Any, role: str, allowed: bool) -> dict[str, object]:
    if not allowed:
        raise DataError(
            f"The model's {role} is your own function, and a model file holds no code. Save it "
            "with save(model, path, omit_function=True), and get it back with "
            f"load(path, {role}=your_function)."
        )
    samples = omitted.samples(model, role)
    return {"kind": "omitted"} | {name: _encode(array, allowed) for name, array in samples.items()}


def _decode(value: object, functions: _Functions, role: str = "", *, plain: bool = False) -> Any:
    """The inverse of `_encode`. A `plain` value and its entries may be objects of no kind."""
    if isinstance(value, list):
        return tuple(_decode(item, functions) for item in value)
    if not isinstance(value, dict):
        return value
    if value.keys() == {"shape", "values"}:
        return as_real("An array", value["values"]).reshape(value["shape"])
    if plain and "kind" not in value:
        return {name: _decode(item, functions, plain=True) for name, item in value.items()}
    kind = value.pop("kind", None)
    if kind != "omitted" and kind not in KINDS:
        raise DataError(f"The kind {kind!r} is unknown. A newer lpvjax may read it.")
    fields = {name: _decode(field, functions, name) for name, field in value.items()}
    if kind == "omitted":
        return omitted.recognised(functions.used(role), role, **fields)
    cls, names = KINDS[kind]
    if missing := [name for name in names if name not in fields]:
        raise DataError(f"The {kind} lacks {', '.join(missing)}.")
    if unknown := [name for name in fields if name not in names]:
        raise DataError(f"The {kind} has unknown entries: {', '.join(unknown)}.")
    return cls(**fields)
