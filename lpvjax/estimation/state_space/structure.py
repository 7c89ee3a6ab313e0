"""Which entries of a model are estimated, and at what values the others are held."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from lpvjax.annotations import ArrayLike
from lpvjax.data.checks import as_real, check_choice
from lpvjax.errors import DataError
from lpvjax.models.linear import Matrices

# A matrix's name in `Matrices` → "varying", "constant", "zero", or values with NaN where free.
# A matrix that is not named varies, and `identify` may choose to simplify it.
Structure = Mapping[str, str | np.ndarray]

# The same as the user gives it, by the names in `LPVSS`.
Rules = Mapping[str, Literal["varying", "constant", "zero"] | ArrayLike]

PUBLIC_NAMES = dict(zip(Matrices._fields, [*"ABCDK", "state_offset", "output_offset"], strict=True))

# "some" leaves them to `structure`.
Offsets = Literal["none", "output", "all", "some"]
OFFSETS = {
    "none": {"b": "zero", "d": "zero"},
    "output": {"b": "zero", "d": "constant"},
    "all": {"b": "varying", "d": "varying"},
}


def as_structure(structure: Rules | None, offsets: bool | Offsets | None) -> Structure:
    """The user's `structure` and `offsets` options as one `Structure`."""
    check_choice("offsets", offsets, (None, True, False, *OFFSETS, "some"))
    if not isinstance(structure, Mapping | None):
        raise DataError('structure must be a dict, such as {"C": "constant", "D": "zero"}.')
    result: dict[str, str | np.ndarray] = {}
    result |= OFFSETS.get(
        "all" if offsets is True else "none" if offsets is False else str(offsets), {}
    )
    inner = {public: name for name, public in PUBLIC_NAMES.items()}
    for public, rule in (structure or {}).items():
        check_choice("A key of structure", public, inner)
        if isinstance(rule, str):
            check_choice(f"structure[{public!r}]", rule, ("varying", "constant", "zero"))
        else:
            rule = np.array(as_real(f"structure[{public!r}]", rule))
            if np.isinf(rule).any():
                raise DataError(
                    f"structure[{public!r}] holds an infinite value. Mark free entries NaN."
                )
            rule = rule[..., None] if public.endswith("offset") else rule
        result[inner[public]] = rule
    return result


def structure_of(m: Matrices) -> Structure:
    """The structure that a model's exact zeros show."""
    return {
        name: "varying"
        if M[1:].any() or (len(M) == 1 and M.any())
        else "constant"
        if M.any()
        else "zero"
        for name, M in m._asdict().items()
    }


def without_entries(structure: Structure) -> Structure:
    """The rules that hold in every state basis."""
    return {name: rule if isinstance(rule, str) else "varying" for name, rule in structure.items()}


def is_zero(structure: Structure, name: str) -> bool:
    rule = structure.get(name, "varying")
    return rule == "zero" if isinstance(rule, str) else not rule.any()


def has_entries(structure: Structure) -> bool:
    return not all(isinstance(rule, str) for rule in structure.values())


def held_values(structure: Structure, like: Matrices) -> Matrices:
    """The held entries in the user's units, and NaN for those to estimate."""

    def values(name: str, shape: tuple[int, ...]) -> np.ndarray:
        rule, held = structure.get(name, "varying"), np.zeros(shape)
        if isinstance(rule, str):
            held[: {"varying": None, "constant": 1, "zero": 0}[rule]] = np.nan
        elif rule.shape == shape:
            held[:] = rule
        elif rule.shape == shape[1:]:
            held[0], held[1:] = rule, 0 * rule
        else:
            shape, given = (s[:-1] if name in "bd" else s for s in (shape, rule.shape))
            raise DataError(
                f"structure[{PUBLIC_NAMES[name]!r}] has shape {given}, not {shape} or {shape[1:]}."
            )
        return held

    return Matrices(*(values(name, M.shape) for name, M in like._asdict().items()))
