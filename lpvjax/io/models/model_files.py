"""Models as versioned JSON. The format is described in docs/files.md.

A few values of a user's function stand for it in a file. Its `role` is "basis" or "schedule": the
model's attribute, and the keyword of `load`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpvjax.core.annotations import LOSSES
from lpvjax.core.checks import as_real
from lpvjax.core.errors import DataError
from lpvjax.data.coverage import Coverage, ErrorLevel, cells_of, principal_axes
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import BasisFunction, PiecewiseLinear, Polynomial, as_basis
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.scheduled import Network, evaluate_schedule
from lpvjax.models.self_scheduled import SelfScheduled, as_schedule
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stateful import Provenance, Reliability, Restraint


def as_values(provenance: Provenance) -> dict[str, Any]:
    coverage, level, rivals, is_white = provenance.reliability()
    return {
        "loss": provenance.loss,
        "restraint": provenance.restraint._asdict(),
        "is_white": is_white,
        "coverage": coverage._asdict(),
        "level": level and level._asdict(),
        "rivals": rivals,
    }


def from_values(
    model: AbstractStateSpace,
    *,
    loss: Any,
    restraint: dict[str, Any],
    is_white: Any,
    coverage: dict[str, Any],
    level: dict[str, Any] | None,
    rivals: tuple[Any, ...],
) -> Provenance:
    """Checked against the model that it is of."""
    found = Reliability(
        Coverage(**coverage), None if level is None else ErrorLevel(**level), rivals, is_white
    )
    held = Restraint(**restraint)
    if restraint.get("pull", 0.0) is None:  # JSON has no infinity
        held = held._replace(pull=math.inf)
    numbers = [*coverage.values(), *(level or {}).values(), held._replace(pull=0.0)]
    is_sound = (
        loss in LOSSES
        and min(held) >= 0
        and isinstance(is_white, bool)
        and all(np.isfinite(number).all() for number in numbers)
        and all(_signals(rival) == _signals(model) for rival in rivals)
        and _has_shapes(found, *_signals(model))
    )
    if not is_sound:
        raise DataError(
            'Its "provenance" is damaged. Without that entry it loads, but has no band.'
        )
    return Provenance.of(loss, found)._replace(restraint=held)


def from_version_4(values: dict[str, Any], ny: int) -> dict[str, Any]:
    """Those knew no restraint and no size of y, and had stretches of time. Each is now a cell."""
    coverage = dict(values["coverage"])
    p = coverage["p"]
    p_range = coverage["p_range"]
    order = np.concat(cells_of(p, p_range, 1))
    coverage |= {name: coverage[name][order] for name in ("p", "u_mean", "u_deviation")}
    axes = principal_axes(p, p_range)
    extent = np.array([(p @ axes).min(axis=0), (p @ axes).max(axis=0)])
    extent += np.array([[-1], [1]]) * coverage["reach"]
    coverage |= {"share": np.full(len(p), 1 / len(p)), "p_axes": axes, "p_extent": extent}
    coverage["y_deviation"] = np.zeros(ny)
    return values | {"coverage": coverage, "restraint": {}}


def _signals(model: Any) -> tuple[int, ...]:
    return (model.nu, model.np, model.ny) if isinstance(model, AbstractStateSpace) else ()


def _has_shapes(found: Reliability, nu: int, n_p: int, ny: int) -> bool:
    cells = len(found.coverage.p)
    signals = 2 * nu + n_p
    features = 1 + signals + n_p
    bins = found.coverage.excitation.shape[1]
    of_cells = [(cells,), (cells, n_p), (cells, nu), (cells, nu)]
    of_ranges = [(2, 3, nu), (2, n_p), (n_p, n_p), (2, n_p)]
    of_coverage = [(), *of_cells, (nu,), (n_p,), *of_ranges, (), (n_p, bins, nu), (ny,)]
    of_level = [(signals,), (signals,), (2, features), (features, ny), (ny,)]
    entries: list[Any] = [*found.coverage, *(found.level or ())]
    return list(map(np.shape, entries)) == of_coverage + of_level * (found.level is not None)


def _values_of(model: Any, role: str) -> dict[str, np.ndarray]:
    """Three sets of arguments for the model's function, and its values there as "functions"."""
    if role == "basis":
        model = as_lpvss(model)._without_delays()
        low, high = (0.0, 1.0) if model.p_range is None else np.asarray(model.p_range)
        arguments = {"p": low + (high - low) * _spread((model.np,))}
    else:
        centre = np.asarray(model.rest_output) if model.lags else 0.0
        arguments = {"source": centre + _spread(model._source_shape), "u": _spread((model.nu,))}
    return arguments | {"functions": _values(getattr(model, role), role, arguments)}


def check_function(
    function: Callable | None, role: str, *, functions: np.ndarray, **arguments: np.ndarray
) -> Callable:
    """The function, if it has the saved values."""
    if function is None:
        raise DataError(
            f"Its {role} is a function. Pass it, as in load(path, {role}=your_function)."
        )
    values = _values(function, role, arguments)
    slack = 1e-5 * abs(functions).max(axis=0)
    if values.shape != functions.shape or (abs(values - functions) > slack).any():
        where = " and ".join(f"{name} = {array.tolist()}" for name, array in arguments.items())
        raise DataError(
            f"{role} is not the function that the model was saved with: at {where} it "
            f"gives {values.tolist()}, not {functions.tolist()}."
        )
    return function


def _spread(shape: tuple[int, ...]) -> np.ndarray:
    return np.linspace(0.13, 0.91, 3 * np.prod(shape)).reshape(3, *shape)


def _values(function: Callable, role: str, arguments: dict[str, np.ndarray]) -> np.ndarray:
    if role == "basis":
        values = function(arguments["p"])
    else:
        pairs = zip(*map(jnp.asarray, (arguments["source"], arguments["u"])), strict=True)
        values = [evaluate_schedule(function, source, u) for source, u in pairs]
    return np.nan_to_num(np.asarray(values), posinf=0.0, neginf=0.0)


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
        document["provenance"] = _encode(as_values(model._provenance), omit_function)
    return document


def model_from(
    document: dict[str, Any], basis: BasisFunction | None, schedule: Callable | None
) -> LPVSS | LPVIO | LPVMAX | SelfScheduled:
    del document["format"]
    version = document.pop("version")
    known = document.pop("provenance", None)
    functions = _Functions(as_basis(basis), None if schedule is None else as_schedule(schedule))
    model = _decode(_migrate(document, version), functions)
    if not isinstance(model, LPVSS | LPVIO | LPVMAX | SelfScheduled):
        raise DataError("It holds no model.")
    if known is not None and isinstance(model, AbstractStateSpace):
        values = _decode(_migrate(known, version), functions, plain=True)
        values = from_version_4(values, model.ny) if version < 5 else values
        model = model._with_provenance(from_values(model, **values))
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


def _migrate(value: object, version: int) -> object:
    """With the keys that were added after this version."""
    if isinstance(value, list):
        return [_migrate(item, version) for item in value]
    if not isinstance(value, dict) or "values" in value:
        return value
    kind = str(value.get("kind"))
    later = (kinds.get(kind, ()) for since, kinds in _ADDED.items() if since > version)
    added = {key: None for keys in later for key in keys}
    return added | {name: _migrate(field, version) for name, field in value.items()}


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
        name: _omit(value, name, omit_function)
        if _is_code(field)
        else _encode(field, omit_function)
        for name, field in fields.items()
    }


def _is_code(value: object) -> bool:
    return callable(value) and not any(type(value) is cls for cls, _ in KINDS.values())


def _omit(model: Any, role: str, allowed: bool) -> dict[str, object]:
    if not allowed:
        raise DataError(
            f"The model's {role} is your own function, and a model file holds no code. Save it "
            "with save(model, path, omit_function=True), and get it back with "
            f"load(path, {role}=your_function)."
        )
    samples = _values_of(model, role)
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
        return check_function(functions.used(role), role, **fields)
    cls, names = KINDS[kind]
    missing = [name for name in names if name not in fields]
    if missing:
        raise DataError(f"The {kind} lacks {', '.join(missing)}.")
    unknown = [name for name in fields if name not in names]
    if unknown:
        raise DataError(f"The {kind} has unknown entries: {', '.join(unknown)}.")
    return cls(**fields)
