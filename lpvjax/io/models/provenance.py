"""A model's provenance as plain values for its file, and back."""

import math
from typing import Any

import numpy as np

from lpvjax.annotations import LOSSES
from lpvjax.data.coverage import Coverage, cells_of, principal_axes
from lpvjax.data.error_level import ErrorLevel
from lpvjax.errors import DataError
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
    p, p_range = coverage["p"], coverage["p_range"]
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
