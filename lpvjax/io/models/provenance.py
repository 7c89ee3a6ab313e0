"""A model's provenance as plain values for its file, and back."""

from typing import Any

import numpy as np

from lpvjax.annotations import LOSSES
from lpvjax.data.coverage import Coverage
from lpvjax.data.error_level import ErrorLevel
from lpvjax.errors import DataError
from lpvjax.models.provenance import Provenance, Reliability
from lpvjax.models.state_space import AbstractStateSpace


def as_values(provenance: Provenance) -> dict[str, Any]:
    coverage, level, rivals, is_white = provenance.reliability()
    return {
        "loss": provenance.loss,
        "is_white": is_white,
        "coverage": coverage._asdict(),
        "level": level and level._asdict(),
        "rivals": rivals,
    }


def from_values(
    model: AbstractStateSpace,
    *,
    loss: Any,
    is_white: Any,
    coverage: dict[str, Any],
    level: dict[str, Any] | None,
    rivals: tuple[Any, ...],
) -> Provenance:
    """Checked against the model that it is of."""
    found = Reliability(
        Coverage(**coverage), None if level is None else ErrorLevel(**level), rivals, is_white
    )
    numbers = [*coverage.values(), *(level or {}).values()]
    is_sound = (
        loss in LOSSES
        and isinstance(is_white, bool)
        and all(np.isfinite(number).all() for number in numbers)
        and all(_signals(rival) == _signals(model) for rival in rivals)
        and _has_shapes(found, *_signals(model))
    )
    if not is_sound:
        raise DataError(
            'Its "provenance" is damaged. Without that entry it loads, but has no band.'
        )
    return Provenance.of(loss, found)


def _signals(model: Any) -> tuple[int, ...]:
    return (model.nu, model.np, model.ny) if isinstance(model, AbstractStateSpace) else ()


def _has_shapes(found: Reliability, nu: int, n_p: int, ny: int) -> bool:
    stretches = len(found.coverage.p)
    signals = 2 * nu + n_p
    features = 1 + signals + n_p
    bins = found.coverage.excitation.shape[1]
    u, p = (stretches, nu), (stretches, n_p)
    of_coverage = [(), p, u, u, (nu,), (n_p,), (2, 3, nu), (2, n_p), (), (n_p, bins, nu)]
    of_level = [(signals,), (signals,), (2, features), (features, ny), (ny,)]
    entries: list[Any] = [*found.coverage, *(found.level or ())]
    return list(map(np.shape, entries)) == of_coverage + of_level * (found.level is not None)
