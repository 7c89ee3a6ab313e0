"""The units of a state-space fit, and which of its entries are estimated."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import as_real, check_choice, namespace
from lpvjax.core.errors import DataError
from lpvjax.data.scaling import Scale, basis_change, inverse
from lpvjax.models.linear import Matrices


class Frame(NamedTuple):
    """The scales of the three signals and of the state, whose centre is zero."""

    u: Scale
    p: Scale
    y: Scale
    x: Scale

    def scaled(self, m: Matrices) -> Matrices:
        """The model that acts on the scaled signals as `m` does on the raw ones."""
        xp = namespace(self, m)
        change = basis_change(self.p)
        A, B, C, D, K, b, d = (xp.tensordot(change, M, axes=(0, 0)) for M in m)
        constant_term = xp.eye(len(A))[0, :, None, None]
        d = d + D @ self.u.centre[:, None] - constant_term * self.y.centre[None, :, None]
        b = b + B @ self.u.centre[:, None]
        u, y, x = (scale.size[None, None, :] for scale in (self.u, self.y, self.x))
        return Matrices(
            A=A * x / x.mT,
            B=B * u / x.mT,
            C=C * x / y.mT,
            D=D * u / y.mT,
            K=K * y / x.mT,
            b=b / x.mT,
            d=d / y.mT,
        )

    def unscaled(self, m: Matrices) -> Matrices:
        return Frame(*map(inverse, self)).scaled(m)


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
        rule = structure.get(name, "varying")
        held = np.zeros(shape)
        if isinstance(rule, str):
            held[: {"varying": None, "constant": 1, "zero": 0}[rule]] = np.nan
        elif rule.shape == shape:
            held[:] = rule
        elif rule.shape == shape[1:]:
            held[0] = rule
            held[1:] = 0 * rule
        else:
            shape, given = (s[:-1] if name in "bd" else s for s in (shape, rule.shape))
            raise DataError(
                f"structure[{PUBLIC_NAMES[name]!r}] has shape {given}, not {shape} or {shape[1:]}."
            )
        return held

    return Matrices(*(values(name, M.shape) for name, M in like._asdict().items()))
